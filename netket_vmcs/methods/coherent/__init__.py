"""The paper's ansatz: a signed mixture of product states, which are called components.

It is evolved by the Dirac-Frenkel equation T θ̇ = F, with T = ⟨∂ρ, ∂ρ⟩ and F = ⟨∂ρ, Lρ⟩.

| To read about | Open |
|---|---|
| what `solve` calls, and the error estimate | `method.py`, `levels.py` |
| the state | `ansatz.py`, `layouts/` |
| T and F in JAX, with their formulas | `integrals/tensor.py`, `integrals/force.py` |
| the same as Numba's loops, which a CPU usually runs | `loops/tensor.py`, `loops/force.py` |
| which of those two is used | `equations/choice.py` |
| steady states | `steady.py` |
| every tuned number | `tuning.py` |
"""
