"""The exact method, which holds the full state of a small system as an ansatz.

| To read about | Open |
|---|---|
| what `solve` calls, and what it is expected to cost | `method.py`, `forecast.py` |
| the state, as a density matrix or as a ket | `moments.py`, `kets.py`, `base.py` |
| the equations of motion, and their sparse matrices | `equations.py`, `embedding.py` |
| cycles, spectra and gaps, and gradients | `cycle.py`, `responses.py`, `gradients.py` |
| every tuned number | `tuning.py` |
"""
