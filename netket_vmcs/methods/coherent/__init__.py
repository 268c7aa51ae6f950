"""The paper's ansatz: a signed mixture of product states, which are called components.

It is evolved by the Dirac-Frenkel equation T θ̇ = F, with T = ⟨∂ρ, ∂ρ⟩ and F = ⟨∂ρ, Lρ⟩.

| To read about | Open |
|---|---|
| what `solve` calls, and the error estimate | `method.py`, `levels.py` |
| the state | `ansatz.py`, `layouts/` |
| T and F in JAX, with their formulas | `integrals/tensor.py`, `integrals/force.py` |
| the same as Numba's loops, for pair terms and no patches | `loops/tensor.py`, `loops/force.py` |
| the same by differentiation, where all sites interact alike | `integrals/collective.py` |
| which of those three is used | `equations/dispatch.py` |
| steady states | `steady.py` |
| every tuned number | `tuning.py` |
"""
