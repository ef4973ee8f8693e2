# Keeps the benchmark working, and checks on small grids that the SciPy baselines and the command find the same loss.
bilevel_add_python_test(bench.baselines bench.py ARGS --quick scipy-linear-256 scipy-bilinear)
