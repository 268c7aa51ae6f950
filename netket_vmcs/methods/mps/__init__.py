"""Matrix products: a density operator, or kets that jump, on sites that are put in a row.

| To read about | Open |
|---|---|
| what `solve` calls, and what it is expected to cost | `method.py` |
| the order of the sites | `row.py` |
| the model as a matrix product operator | `generator.py` |
| one time step, by the Dirac-Frenkel principle | `sweeps.py` |
| what a density operator adds to that: its norm and its start | `density.py` |
| what kets add: their jumps | `kets.py` |
| one run through the output times | `runs.py` |
| refining the bond dimension and the step, and the errors | `levels.py` |
| the same for an average over kets | `samples.py` |
| a steady state by relaxation | `relaxation.py` |
| a steady state by growing the chain, without any time steps | `growth.py` |
| the states, and how they are measured | `states.py` |
| every tuned number | `tuning.py` |
"""
