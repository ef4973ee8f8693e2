bilevel_add_test(checkpoint SOURCES test_checkpoint.c LIBRARIES bilevel_test_support RANKS 1 3)
bilevel_add_python_test(checkpoint_kill test_kill.py)
bilevel_add_python_test(checkpoint_format test_format.py)
