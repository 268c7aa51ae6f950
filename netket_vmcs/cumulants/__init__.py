"""A selected set of the Husimi function's cumulants, for large lattices with short correlations."""
