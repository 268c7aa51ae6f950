"""Groups of site permutations and spin rotations, and the search for those of a model."""
