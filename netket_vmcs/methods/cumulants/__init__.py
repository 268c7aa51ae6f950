"""Selected cumulants: the means and a chosen set of cumulants, with all others taken as zero.

| To read about | Open |
|---|---|
| what `solve` and the drivers call | `method.py` |
| the sequence of sets | `levels.py` |
| the error estimate | `truncation.py`, `selection/forward.py` |
| the state | `ansatz.py`, `strings/` |
| the equations of motion | `equations.py`, `hierarchy/products.py` |
| the choice of the strings | `selection/selection.py`, `hierarchy/dropped_strings.py` |
| correlated and kicked initial states | `starts.py` |
| gaps, and gradients | `modes/modes.py`, `gradients.py` |
| every tuned number | `tuning.py` |
"""
