# test_distribution.py builds the library again, so it is left to `.ci/run packages`.
bilevel_add_python_test(package.installed test_installed.py)
bilevel_add_python_test(package.docs test_docs.py)
set_tests_properties(package.installed package.docs PROPERTIES LABELS package)
