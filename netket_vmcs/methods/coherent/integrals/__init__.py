"""The integrals of the method, as pure JAX functions of arrays.

Shapes use K components on each of P patches of n sites, windows of E sites, Q partner
patches with G images each, and Bloch vectors of A = d² − 1 entries.
"""
