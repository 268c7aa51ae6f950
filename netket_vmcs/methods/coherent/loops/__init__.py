"""The integrals of components that cover the lattice, as Numba loops, for terms on up to two sites.

On a CPU they replace the JAX modules of the same names in `integrals`. They take each pair of
components once for T and ‖Lρ‖², keep their work in the cache, follow `Constraints`, and are
compiled once for all lattices. The number of a site's basis operators is a compile-time constant,
so that the short loops unroll.
"""
