"""The results of the paper, beside exact solvers."""
