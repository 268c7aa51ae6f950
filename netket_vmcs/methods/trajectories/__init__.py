"""Quantum trajectories: ρ is the average of kets that evolve under G and jump at random times.

`method` is the entry. `kets` applies operators to one ket, `trajectory` follows one ket through a
task, and `dynamics` and `steady` turn many of those into values with errors.
"""
