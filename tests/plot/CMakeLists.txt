bilevel_add_python_test(plot test_plot.py)
