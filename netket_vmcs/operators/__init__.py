"""Translate NetKet and QuTiP operators into a `Model` of real local terms.

A model passes through the folder in this order: `reading/` reads and checks the operators,
`algebra/` expands them into strings and local terms, `model.py` holds the terms and what follows
from them, and `symmetry/` finds the permutations and rotations that leave them invariant.
"""
