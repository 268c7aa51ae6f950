"""Exact results for the paper's model, from `qutip.mesolve`, which the other scripts compare with.

Correlations on a ring are short, so a ring of 10 stands in for any longer one. The difference
from a ring of 9, which this script prints, indicates the error of that.
"""

from typing import Any

import numpy as np

import netket_vmcs as vmcs
from comparisons import models
from comparisons.common import Study, largest_error, stored, table
from comparisons.runs import output_times

FIELDS = (1.0, 2.0, 3.0)

STEADY_4X4 = {"x": 0.27012, "y": 0.39845, "z": -0.20365}
STEADY_4X4_ERROR = {"x": 0.00115, "y": 0.00030, "z": 0.00029}
"""At g = 2, with standard errors: one long quantum trajectory of an independent split-step
solver (step 0.04, 50 blocks). `trajectories.py` checks it with QuTiP, to a lower precision."""


def ising(shape: tuple[int, ...], g: float, duration: float) -> dict[str, Any]:
    case = models.ising(shape, g)
    problem = (case.lind, case.initial_state, output_times(duration), case.observables(True))
    return {"expect": vmcs.reference.mesolve(*problem, method="tsit5", rtol=1e-5, atol=1e-9).expect}


def curves(shape: tuple[int, ...], g: float, duration: float) -> dict[str, np.ndarray]:
    """The committed values at `output_times(duration)`, or new ones for a small lattice."""
    if np.prod(shape) < 9:
        return ising(shape, g, duration)["expect"]
    if g == 0:
        return without_field(2 * len(shape), output_times(duration))
    shape = (10,) if len(shape) == 1 else shape
    (point,) = (p for p in stored("exact") if (tuple(p["shape"]), p["g"]) == (tuple(shape), g))
    return {k: np.array(v[: len(output_times(duration))]) for k, v in point["expect"].items()}


def steady_values(shape: tuple[int, ...], g: float) -> dict[str, float]:
    """⟨σ⟩ in the steady state. On a ring, the exponential tail of the curves is extrapolated."""
    if shape == (4, 4):
        return STEADY_4X4
    if np.prod(shape) < 9:
        return vmcs.reference.steadystate(models.ising(shape, g).lind).expect
    values, steady = curves(shape, g, 12 if len(shape) == 1 else 21), {}
    for name in "xyz":
        a, b, c = values[name][-11::5]
        ratio = (c - b) / (b - a) if abs(b - a) > 1e-5 else 0
        steady[name] = c + (c - b) * ratio / (1 - ratio) * (0 < ratio < 0.9)
    return steady


def without_field(neighbours: int, t: np.ndarray) -> dict[str, np.ndarray]:
    """For g = 0 each neighbour turns ⟨σ⁺⟩ one way while it is up, and the other way once down."""
    turn = 2j / neighbours
    stay = np.exp(-(1 + 2 * turn) * t)
    factor = np.exp(turn * t) * (1 + stay + (1 - stay) / (1 + 2 * turn)) / 2
    coherence = np.exp(-t / 2) * factor**neighbours
    return {"x": coherence.real, "y": -coherence.imag, "z": np.exp(-t) - 1}


if __name__ == "__main__":
    study = Study("exact", __doc__)
    square, short, long = [(2, 2), (3,), (4,)] if study.quick else [(3, 3), (9,), (10,)]
    rows = []
    for g in FIELDS:
        study.point(ising, shape=square, g=g, duration=21)
        rings = [study.point(ising, shape=shape, g=g, duration=12) for shape in (short, long)]
        rows.append([g, largest_error(rings[0]["expect"], rings[1]["expect"])])
    table(["g", f"ring of {long[0]} less ring of {short[0]}"], rows)
