"""The integrals of components that cover the lattice, as Numba loops, for terms on up to two sites.

On a CPU they stand in for the JAX functions of the same names in `integrals`, which explain the
formulas. They take each pair of components once, keep their work in the cache, follow
`Constraints`, and are compiled once for all shapes. The number of a site's basis operators is a
constant to them, so that the short loops unroll.
"""
