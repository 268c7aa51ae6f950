"""Phase-space samples: discrete truncated Wigner, and samples that carry their pair cumulants.

| To read about | Open |
|---|---|
| what `solve` calls, and what it is expected to cost | `method.py` |
| the sizes of a run, and the lengths of its noise | `plan.py` |
| the model as dense arrays | `couplings.py` |
| the equations of motion, in JAX | `equations.py` |
| the noise at the start, and under damping | `noise.py` |
| following one batch of samples | `rounds.py` |
| the average over batches, and its errors | `pool.py` |
| the state | `state.py` |
| every tuned number | `tuning.py` |
"""
