"""Pauli propagation by the package `bloqade-ppvm`, for the paper's model on a square.

Each of σx, σy and σz is evolved backwards, as a sum of Pauli strings. The sum is merged under the
translations after each step, and strings with coefficients below a cut-off are dropped.

`bloqade-ppvm` holds NumPy back, so this script needs nothing else and can have an environment of
its own. `square.py` draws what it has stored.
"""

import time
from typing import Any

import numpy as np
import ppvm

from comparisons.common import Study
from comparisons.peers.cases import CASES, TIMES

SETTINGS = [
    [(1e-2, 1), (1e-3, 1), (3e-4, 1), (1e-4, 1), (1e-5, 2)],
    [(1e-3, 1), (1e-5, 4), (1e-7, 16), (1e-9, 64)],
]
"""For each case, the cut-offs with their steps. Without a field, the steps make the error."""


def bloch_vectors(
    side: int, g: float, V: float, times: np.ndarray, cutoff: float, steps: int
) -> np.ndarray:
    """From +x, (3, T). There are so many second-order `steps` between the evenly spaced `times`."""
    sites, dt = np.arange(side**2).reshape(side, side), times[1] / steps
    bonds = np.stack([sites, np.roll(sites, 1, 0), sites, np.roll(sites, 1, 1)], axis=-1)
    group, values = ppvm.TranslationGroup.torus_2d(side, side), []
    every, bonds = sites.ravel().tolist(), bonds.ravel().tolist()

    def damp(operator: ppvm.PauliSum) -> None:
        """ppvm decays towards σz = +1, so σy and σz have the other sign here."""
        for site in every:
            operator.amplitude_damping(site, -np.expm1(-dt / 2), truncate=False)

    for letter, sign in zip("XYZ", (1, -1, -1), strict=True):
        operator = ppvm.PauliSum.new(side**2, (f"{letter}0", sign), min_abs_coeff=cutoff)
        values.append([operator.trace("X?*")])
        for _ in times[1:]:
            for _ in range(steps):
                operator.rx(*every, theta=g * dt / 2)
                damp(operator)
                operator.rzz(*bonds, theta=V * dt / 4)
                damp(operator)
                operator.rx(*every, theta=g * dt / 2)
                operator.symmetry_merge(group)
            values[-1].append(operator.trace("X?*"))
    return np.array(values)


def propagated(side: int, g: float, V: float, cutoff: float, steps: int) -> dict[str, Any]:
    began = time.perf_counter()
    values = bloch_vectors(side, g, V, TIMES, cutoff, steps)
    return {"seconds": time.perf_counter() - began, "values": values}


if __name__ == "__main__":
    study = Study("pauli", __doc__)
    for (g, V), settings in zip(CASES, SETTINGS, strict=True):
        for cutoff, steps in settings[: 1 if study.quick else None]:
            study.point(propagated, side=8, g=g, V=V, cutoff=cutoff, steps=steps)
