"""How well phase-space samples know their own error, on drawn models with weak damping.

`comparisons.weak_damping` draws the models. The constants were chosen on seeds below `FIRST_SEED`.
Where the answer is from trajectories, one of its standard errors is taken off each error.
"""

import warnings
from typing import Any

import numpy as np

import netket_vmcs as vmcs
from comparisons import weak_damping
from comparisons.common import Study, table

FIRST_SEED, SIZE, TOL, MAX_SECONDS = 1000, 200, 3e-2, 15


def answer(seed: int) -> dict[str, Any]:
    return weak_damping.draw(seed).truth()


def judged(array: weak_damping.Array, truth: dict[str, Any], tol: float) -> dict[str, Any]:
    given = (array.spins.lindbladian(), array.start, array.times, array.observables(), tol)
    options = {"max_seconds": MAX_SECONDS, "show_progress": False}
    with warnings.catch_warnings(action="ignore"):
        result, plain = (vmcs.solve(*given, ansatz=name, **options) for name in ("wigner", "dtwa"))

    def errors(found: vmcs.Result) -> np.ndarray:
        distances = [np.abs(found.expect[name] - x) for name, x in truth["expect"].items()]
        return np.maximum(np.array(distances) - truth["noise"], 0)[:, 1:]

    error, band = errors(result), np.array([*result.error.values()])[:, 1:]
    return {
        "converged": result.converged,
        "error": error.max(),
        "estimate": band.max(),
        "quiet error": (error * (band <= tol)).max(),
        "covered": np.mean(error <= band),
        "plain error": errors(plain).max(),
    }


def kind_of(array: weak_damping.Array) -> str:
    if array.has_closed_form:
        return "Ising, damped"
    if array.alpha == 0:
        return "all to all"
    return "others, α ≥ 3" if array.alpha >= 3 else "others, α < 3"


def summary(points: list[dict[str, Any]]) -> list[Any]:
    def column(key: str) -> np.ndarray:
        return np.array([point[key] for point in points], float)

    error, converged = column("error"), column("converged") > 0
    return [
        len(points),
        int(converged.sum()),
        (error * converged).max() / TOL,
        column("quiet error").max() / TOL,
        100 * column("covered").mean(),
        np.median(column("estimate") / np.maximum(error, 1e-9)),
        np.median(error),
        np.median(column("plain error")),
    ]


if __name__ == "__main__":
    study = Study("wigner", __doc__)

    def run(seed: int) -> dict[str, Any]:
        truth = study.points.get(f"answer seed={seed}") or answer(seed)
        return judged(weak_damping.draw(seed), truth, 0.3 if study.quick else TOL)

    seeds = [11] if study.quick else range(FIRST_SEED, FIRST_SEED + SIZE)
    for seed in seeds:
        study.point(answer, seed=seed)
    kinds: dict[str, list[dict[str, Any]]] = {"all": []}
    for seed in seeds:
        if point := study.point(run, seed=seed):
            kinds["all"].append(point)
            kinds.setdefault(kind_of(weak_damping.draw(seed)), []).append(point)
    header = ["models", "number", "converged", "their worst error / tol"]
    header += ["worst error / tol where the band is within tol", "% covered", "median band / error"]
    rows = [[kind, *summary(points)] for kind, points in kinds.items() if points]
    table([*header, "median error", "that of plain samples"], rows)
