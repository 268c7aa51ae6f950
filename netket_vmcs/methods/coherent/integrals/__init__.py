"""The inner products T = ⟨∂ρ, ∂ρ⟩, F = ⟨∂ρ, Lρ⟩ and ‖Lρ‖², as pure JAX functions of arrays.

Shapes use K components on each of P patches of n sites, windows of E sites, Q partner patches with
G images each, and Bloch vectors of A = D − 1 = d² − 1 entries. `layouts.windows` explains windows.
"""
