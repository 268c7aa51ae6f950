"""Steady states in ordered phases and at a first-order transition, against exact values.

The models are the XYZ model with Jx = 0.9 and Jz = 1, and the Ising model at V = 10, on periodic
squares. The observables are ⟨σz⟩, and ⟨σx σx⟩ of the nearest and of the farthest sites.
"""

import time
import warnings
from itertools import combinations
from typing import Any

import numpy as np

import netket_vmcs as vmcs
from comparisons import models
from comparisons.accuracy import plaquettes
from comparisons.common import Study, table


def steady(side: int, model: str, value: float, **options: Any) -> dict[str, Any]:
    shape = [side] * 2
    case = (
        models.xyz(shape, value, shared=False) if model == "XYZ" else models.ising(shape, value, 10)
    )
    lind, hilbert = case.lind, case.hilbert
    sites = [(0,), (0, 1), (0, side // 2 * (side + 1))]
    obs = {on: models.local(hilbert, "xx" if on[1:] else "z", [on], 1) for on in sites}
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        result = vmcs.steadystate(lind, obs, show_progress=False, **options)
    return {
        "values": list(result.expect.values()),
        "estimate": max(result.error.values()),
        "converged": result.converged,
        "used": result.ansatz,
        "metastable": any("metastable" in str(warning.message) for warning in caught),
        "seconds": time.perf_counter() - began,
        "runs": [[run["ansatz"], run["n_parameters"], run["error"]] for run in result.runs],
    }


def row(point: dict[str, Any], *figures: Any) -> list[Any]:
    case = f"{point['model']} {point['side']}×{point['side']}, {point['value']:g}"
    outcome = "metastable" if point["metastable"] else point["converged"]
    columns = [case, f"{point['ansatz']}: {point['used']}", point["tol"], outcome]
    return [*columns, *point["values"], point["estimate"], *figures, point["seconds"]]


def main(study: Study) -> None:
    header = ["case, Jy or g", "ansatz", "tol", "converged", *plaquettes.NAMES, "estimate"]
    small = {"side": 3, "model": "XYZ", "value": 1.2, "tol": 5e-2 if study.quick else 2e-3}
    exact, found = (study.point(steady, **small, ansatz=a) for a in ("exact", "coherent"))
    rows = []
    if exact and found:
        rows.append(row(found, *[np.abs(np.subtract(found["values"], exact["values"])).max()] * 2))
    for model, value in plaquettes.POINTS * (not study.quick):
        means, errors = plaquettes.steady_values(model, value)
        tol, ansaetze = (1e-2, ("coherent", "auto")) if model == "XYZ" else (2e-2, ("auto",))
        for ansatz in ansaetze:
            if found := study.point(
                steady, side=4, model=model, value=value, tol=tol, ansatz=ansatz
            ):
                distance = np.abs(found["values"] - means)
                rows.append(row(found, distance.max(), max(0.0, *distance - 2 * errors)))
    table([*header, "error", "beyond two standard errors", "seconds"], rows)
    if study.quick:
        return

    rows, options = [], {"tol": 2e-2, "ansatz": "auto"}
    for side in (6, 8):
        case = {"side": side, "model": "XYZ", "value": 1.2, **options, "max_seconds": 480}
        points = list(filter(None, (study.point(steady, **case, seed=s) for s in range(3))))
        gaps = (np.subtract(a["values"], b["values"]) for a, b in combinations(points, 2))
        spread = max((np.abs(gap).max() for gap in gaps), default="")
        rows += [row(point, spread) for point in points]
    for g in (3.0, 6.0, 9.0):
        found = study.point(steady, side=8, model="Ising", value=g, **options)
        rows += [row(found, "")] if found else []
    table([*header, "between seeds", "seconds"], rows)


if __name__ == "__main__":
    main(Study("ordered", __doc__))
