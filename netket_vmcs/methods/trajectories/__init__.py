"""Quantum trajectories: ρ is the average of kets that evolve under G and jump at random times.

| To read about | Open |
|---|---|
| what `solve` calls, and what it is expected to cost | `method.py`, `forecast.py` |
| the state, and the kets that trajectories start from | `ensemble.py`, `starts.py` |
| one trajectory, its jumps and its time steps | `trajectory.py`, `channels.py` |
| applying operators to a ket | `kets/` |
| the average over trajectories, and its errors | `average.py`, `dynamics.py`, `errors.py` |
| steady states and cycles | `steady.py`, `controls.py` |
| drawing samples on all cores and processes | `netket_vmcs/numerics/sampling.py` |
| every tuned number | `tuning.py` |
"""
