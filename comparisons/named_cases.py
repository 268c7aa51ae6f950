"""Cases with an independent answer. The methods' constants were chosen on those in `TUNING`."""

from functools import partial as case

import numpy as np
from netket.graph import Chain, Honeycomb, Square, Triangular

from comparisons.solvable import (
    DOWN,
    UP,
    copies,
    ising,
    long_ring,
    plus,
    power_law,
    pulsed,
    rydberg,
    shaken,
    shared_decay,
    swept,
    without_field,
    xxz,
    xyz,
)  # fmt: skip

STEADY = None
TUNING = {
    "Ising ring 8, g=1": case(ising, [8], 1, 2, 1, 6),
    "Ising ring 7, g=3, V=4": case(ising, [7], 3, 4, 1, 4),
    "Ising ring 6, V=8": case(ising, [6], 2, 8, 1, 3),
    "Ising ring 6, steady": case(ising, [6], 1.5, 2, 1, STEADY),
    "Ising chain 6": case(ising, [6], 2, 2, 1, 5, False),
    "Ising ring 6, γ=0.1": case(ising, [6], 2, 2, 0.1, 4),
    "disordered chain 5": case(ising, [5], 2, 2, 1, 6, False, 1),
    "disordered chain 5, steady": case(ising, [5], 1, 3, 1, STEADY, False, 2),
    "XYZ ring 6, Jy=2": case(xyz, 6, 2, 1, 5),
    "XYZ ring 8, Jy=1.2": case(xyz, 8, 1.2, 1, 6),
    "XYZ ring 5, steady": case(xyz, 5, 2.5, 1, STEADY),
    "Rydberg chain 5, V=8": case(rydberg, [5], 2, 8, 0, 4, 0.5),
    "Rydberg chain 5, steady": case(rydberg, [5], 1.5, 4, 2, STEADY),
    "XXZ 5, dephased": case(xxz, 5, 0.5, 1, 0.1, 6),
    "XXZ 5, steady": case(xxz, 5, 0.5, 0.5, 0, STEADY),
    "closed: Ising ring 8": case(ising, [8], 2, 2, 0, 2),
    "closed: Ising ring 5": case(ising, [5], 1, 2, 0, 5),
    "closed: weak couplings, long": case(ising, [7], 4, 0.1, 0, 30),
    "pulsed: Rydberg 2×3 swept": case(swept, [2, 3], 2 * np.pi, 2.3, 1.55, 0.02),
    "pulsed: Ising ring 7": lambda: pulsed(ising([7], 1, 2, 1, 6), 2.93, 0.01, np.pi),
    "long: 100 periods of a drive": lambda: shaken(
        plus(ising([6], 0, 0.4, 0.1, 20), 5 * np.pi), 10 * np.pi, 0.5
    ),
    "long: dephased Heisenberg chain 5": case(xxz, 5, 1, 0, 0.05, 100),
    "long: precession": lambda: plus(ising([6], 0, 0.05, 0.002, 60), 3.0),
    "slow: pumped, steady": lambda: plus(
        ising([5], 0.02, 1, 2e-5, STEADY, False), 0.5, dephasing=0.5, pump=1e-5
    ),
    "slow: hopping, steady": case(xxz, 5, 1, 0, 1, STEADY, 0.002),
    "slow: weak decay, steady": case(ising, [5], 1, 2, 1e-3, STEADY, False),
    "slow: Zeno dynamics": lambda: plus(ising([6], 0.1, 1, 0, 300, start=UP), dephasing=2),
    "stiff: one site drained": lambda: plus(ising([5], 2, 2, 1, 3, False), decay=[0, 0, 0, 0, 1e6]),
    "shared decay, steady": lambda: shared_decay(
        ising([5], 1, 0, 0, STEADY, start=[UP] + [DOWN] * 4), 0.5
    ),
    "large: ring 64, g=2": case(long_ring, 64, 2.0),
    "large: ring 48, g=1, steady": case(long_ring, 48, 1.0, True),
    "large: 6×6 without a field": case(without_field, Square(6), 0.25, 1, 4),
    "large: random chain 30": case(without_field, Chain(30, pbc=False), 0.5, 1, 4, 1),
    "large: closed ring 40": case(without_field, Chain(40), 0.3, 0, 6),
    "large: triangular 6×6": case(without_field, Triangular([6, 6], pbc=True), 0.1, 0.5, 4),
    "large: 10 Ising triples": lambda: copies(ising([3], 2, 3, 1, 5, False), 10),
    "large: 8 XYZ squares, steady": lambda: copies(xyz(4, 2, 1, STEADY), 8),
    "large: 16 pulsed pairs": lambda: copies(
        pulsed(ising([2], 1, 4, 0.5, 5, False), 1.37, 0.005, 2), 16
    ),
    "large: 15 slow pairs, steady": lambda: copies(
        plus(xxz(2, 0, 0, 1, STEADY, 0.003), decay=[1e-5, 0], pump=[0, 3e-6]), 15
    ),
    "large: 16 stiff pairs": lambda: copies(
        plus(ising([2], 2, 4, 1, 3, False), decay=[0, 1e5]), 16
    ),
    "large: all pairs of 6×10, 1/r": case(power_law, [6, 10], 1, 2, 1, 4),
}
HELD_OUT = {
    "Ising ring 7, g=0.7, V=3": case(ising, [7], 0.7, 3, 1, 6),
    "Ising 2×3 open": case(ising, [2, 3], 2.5, 4, 1, 4, False),
    "Ising ring 7, γ=0.3": case(ising, [7], 1, 2, 0.3, 5),
    "disordered chain 6": case(ising, [6], 1.5, 2, 1, 4, False, 7),
    "XYZ ring 7, Jy=0.3": case(xyz, 7, 0.3, 1, 5),
    "XYZ ring 6, steady": case(xyz, 6, 1.5, 1, STEADY),
    "XXZ 6, Δ=1.5": case(xxz, 6, 1.5, 0.4, 0, 5),
    "closed: Ising ring 6": case(ising, [6], 3, 1, 0, 4),
    "closed: XYZ chain 5": case(xyz, 5, 1.8, 0, 4, False),
    "pulsed: Rydberg chain 5 swept": case(swept, [5], 4, 1.5, 2, 0.1),
    "long: shaken ring 5": lambda: shaken(ising([5], 0, 1, 0.3, 60), 6.0, 1.0),
    "slow: dephased XXZ 5, steady": case(xxz, 5, 2, 0.8, 3, STEADY, 0.01),
    "slow: Rydberg chain 5, steady": case(rydberg, [5], 0.01, 3, 0, STEADY, 1e-4, 0.5),
    "stiff: strong dephasing": lambda: plus(ising([5], 300, 2, 0.2, 3, start=DOWN), dephasing=1e5),
    "large: ring 40, g=1": case(long_ring, 40, 1.0),
    "large: ring 100, g=3": case(long_ring, 100, 3.0),
    "large: honeycomb 32": case(without_field, Honeycomb([4, 4], pbc=True), 0.4, 0.7, 5),
    "large: random 6×6": case(without_field, Square(6, pbc=False), 0.15, 1, 3, 2),
    "large: 8 Rydberg squares": lambda: copies(rydberg([2, 2], 2, 3, 1, 4), 8),
    "large: 10 closed triples": lambda: copies(xyz(3, 1.6, 0, 8, False), 10),
    "large: 12 weakly damped triples, steady": lambda: copies(
        ising([3], 1, 2, 1e-4, STEADY, False), 12
    ),
    "large: all pairs of a chain of 40, 1/√r": case(power_law, [40], 0.5, 1.2, 0.7, 3),
    "large: all pairs of 3×4×4, 1/r²": case(power_law, [3, 4, 4], 2, 0.8, 0.4, 2),
}
QUICK = {"Ising ring 3": case(ising, [3], 2, 2, 1, 1)}
