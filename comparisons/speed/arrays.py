"""Arrays of atoms with all pairs coupled: by their light, or by 1/r⁶ with some atoms missing.

Times are in units of Y, as in `cumulants.py`. Each case has a new process and an empty cache.
"""

import time
import warnings
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import netket_vmcs as vmcs
from comparisons import models
from comparisons.common import Point, Study, largest_error, table
from comparisons.peers import closures
from comparisons.speed.cumulants import unit

Z_4X4 = [1, 0.60528, 0.25247, -0.03275, -0.24868, -0.4062, -0.51939, -0.60077, -0.65997, -0.70388]
Z_4X4 += [-0.73723, -0.76324, -0.78404, -0.80106, -0.81527, -0.82732]
"""At the spacing 0.3 up to t = 3, by an independent implementation of the hierarchy. Good to
about 3e-3."""


def output_times(duration: float) -> np.ndarray:
    return np.linspace(0, duration, round(20 * duration) + 1)


def rydberg(side: int, seed: int, **options: Any) -> Point:
    began = time.perf_counter()
    lind, obs = models.rydberg_array(side, seed)
    found, _ = solved((lind, [0, 0, -1], np.linspace(0, 4, 41), obs), began, **options)
    return found | {"case": f"Rydberg {side}×{side}, seed {seed}"}


def free_space(side: int, spacing: float, duration: float, names: str, **options: Any) -> Point:
    began, times = time.perf_counter(), output_times(duration)
    lind, obs = models.free_space(side, spacing)
    arguments = (lind, [0, 0, 1], times, {name: obs[name] for name in names.split()})
    found, result = solved(arguments, began, **options)
    if (side, spacing, duration) == (4, 0.3, 3):
        found["error"] = np.abs(result.expect["z"][::4] - Z_4X4).max()
    if "emission" in names:
        found["emission"] = [result.times, result.expect["emission"], result.error["emission"]]
    return found | {"case": f"free space {side}×{side}, spacing {spacing}"}


def solved(arguments: tuple, began: float, **options: Any) -> tuple[Point, vmcs.Result]:
    """`began` is when the building of `solve`'s `arguments` did."""
    built = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=vmcs.AccuracyWarning):
        result = vmcs.solve(*arguments, show_progress=False, **options)
    found = {
        "building": built - began,
        "seconds": time.perf_counter() - built,
        "converged": result.converged,
        "used": result.ansatz,
        "estimate": result.largest_error,
        "runs": [[run[k] for k in ("n_parameters", "error", "seconds")] for run in result.runs],
    }
    if result.state.hilbert_physical.size <= 9:
        found["error"] = largest_error(result.expect, vmcs.reference.mesolve(*arguments).expect)
    return found, result


def closure(order: int, side: int, spacing: float, duration: float) -> Point:
    began, times = time.perf_counter(), output_times(duration)
    values = closures.emission(*models.dipole_couplings(side, spacing), times, order)
    return {"seconds": time.perf_counter() - began, "emission": values}


def beside_the_closures(study: Study, bursts: list[Point]) -> None:
    """The `bursts` are of one array, the longest last."""
    (figure, ax), rows = plt.subplots(figsize=(5.5, 3.8)), []
    array = {key: bursts[-1][key] for key in ("side", "spacing", "duration")}
    usual = [*filter(None, (study.point(closure, order=order, **array) for order in (2, 3)))]
    for point, style in zip(usual, ("k:", "k--"), strict=False):
        times = output_times(point["duration"])
        ax.plot(times, point["emission"], style, label=f"order {point['order']}")
    for burst in reversed(bursts):
        times, values, error = np.array(burst["emission"])
        ax.plot(times, values, label=f"selected cumulants, to t = {times[-1]:g}")
        ax.fill_between(times, values - error, values + error, alpha=0.3)
        for point in usual:
            distance = abs(point["emission"][: len(times)] - values).max()
            rows.append([times[-1], values.max(), point["order"], point["seconds"], distance])
    ax.set(xlabel="γt", ylabel="emission rate of one atom, over γ")
    ax.legend()
    study.save_figure(figure)
    table(["up to t", "peak", "order", "its seconds", "its largest distance"], rows)


def main(study: Study) -> None:
    small, forced = 2 if study.quick else 3, {"ansatz": "cumulants"}
    Y = study.isolated(unit, side=small).get("seconds", np.nan)
    atoms, light = partial(study.uncached, rydberg, tol=5e-3), partial(study.uncached, free_space)
    few = {"side": small, "duration": 3, "names": "z emission", "tol": 2e-3, **forced}
    points = [atoms(side=small, seed=0, **forced)]
    if study.quick:
        bursts = [light(spacing=0.3, **few)]
    else:
        points += [atoms(side=10, seed=seed) for seed in (0, 1)]
        points += [light(spacing=spacing, **few) for spacing in (0.2, 0.3)]
        points.append(light(side=4, spacing=0.3, duration=3, names="z", tol=5e-3))
        many = {"side": 10, "spacing": 0.3, "names": "emission", "tol": 2e-2, "max_seconds": 550}
        bursts = [light(duration=duration, **many) for duration in (0.7, 1.5)]

    rows = []
    for p in filter(None, points + bursts):
        figures = [p["converged"], p["used"], p["runs"][-1][0], p["estimate"], p.get("error", "")]
        costs = [p["building"], p["seconds"], p["seconds"] / Y, p["peak_gb"]]
        rows.append([p["case"], *figures, *costs])
    columns = ["converged", "ansatz", "strings", "estimate", "error", "building", "seconds"]
    table(["case", *columns, "over Y", "GB"], rows)
    print(f"\nY = {Y:.1f} s")
    if all(bursts):
        beside_the_closures(study, bursts)


if __name__ == "__main__":
    main(Study("arrays", __doc__))
