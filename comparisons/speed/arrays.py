"""Arrays of atoms with all pairs coupled: by their light, or by 1/r⁶ with some atoms missing.

Times are in units of Y, as in `cumulants.py`. Each case has a new process and an empty cache.
"""

import time
import warnings
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import netket_vmcs as vmcs
from comparisons import models
from comparisons.common import Study, empty_cache, isolated, largest_error, table
from comparisons.peers import closures
from comparisons.speed.cumulants import unit

SPACING = 0.3
Z_4X4 = [1, 0.60528, 0.25247, -0.03275, -0.24868, -0.4062, -0.51939, -0.60077, -0.65997, -0.70388]
Z_4X4 += [-0.73723, -0.76324, -0.78404, -0.80106, -0.81527, -0.82732]
"""Up to t = 3, by an independent implementation of the hierarchy. Good to about 3e-3."""


def problem(model: str, side: int, duration: float, names: str, seed: int) -> tuple[Any, ...]:
    """The first arguments of `solve`."""
    if model == "Rydberg":
        lind, obs = models.rydberg_array(side, seed)
        return lind, [0, 0, -1], np.linspace(0, duration, 41), obs
    lind, obs = models.free_space(side, SPACING)
    return lind, [0, 0, 1], np.linspace(0, duration, 31), {k: obs[k] for k in names.split()}


@isolated
def solved(case: tuple, **options: Any) -> dict[str, Any]:
    began, arguments = time.perf_counter(), problem(*case)
    built = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=vmcs.AccuracyWarning):
        result = vmcs.solve(*arguments, show_progress=False, **options)
    found = {"building": built - began, "seconds": time.perf_counter() - built}
    found |= {
        "converged": result.converged,
        "used": result.ansatz,
        "estimate": result.largest_error,
    }
    found["runs"] = [[run[k] for k in ("n_parameters", "error", "seconds")] for run in result.runs]
    if case[1] <= 3:
        found["error"] = largest_error(result.expect, vmcs.reference.mesolve(*arguments).expect)
    elif case[:2] == ("free space", 4):
        found["error"] = np.abs(result.expect["z"][::2] - Z_4X4).max()
    if "emission" in result.expect:
        found["emission"] = [result.times, result.expect["emission"], result.error["emission"]]
    return found


def closure(order: int, side: int, duration: float) -> dict[str, Any]:
    began, times = time.perf_counter(), np.linspace(0, duration, 31)
    values = closures.emission(*models.dipole_couplings(side, SPACING), times, order)
    return {"seconds": time.perf_counter() - began, "emission": [times, values]}


def main(study: Study) -> None:
    small, large = (2, 2) if study.quick else (3, 10)
    Y = study.point(unit, side=small).get("seconds", np.nan)
    cases: list[tuple[tuple, dict[str, Any]]] = [
        (("free space", small, 3, "z emission", 0), {"tol": 2e-3, "ansatz": "cumulants"}),
        (("Rydberg", small, 4, "", 0), {"tol": 5e-3, "ansatz": "cumulants"}),
        (("free space", 4, 3, "z", 0), {"tol": 5e-3}),
        (("Rydberg", 10, 4, "", 0), {"tol": 5e-3}),
        (("free space", 10, 0.4, "emission", 0), {"tol": 2e-2, "max_seconds": 460}),
        (("free space", 10, 1.5, "emission", 0), {"tol": 2e-2, "max_seconds": 460}),
    ]
    (figure, ax), rows, points = plt.subplots(figsize=(5.5, 3.8)), [], []
    for case, options in cases[: 2 if study.quick else None]:
        with empty_cache():
            points += filter(None, [study.point(solved, case=case, **options)])
    for p in points:
        figures = [p["converged"], p["used"], p["runs"][-1][0], p["estimate"], p.get("error", "")]
        rows.append(
            [p["case"], *figures, p["building"], p["seconds"], p["seconds"] / Y, p["peak_gb"]]
        )
    columns = ["converged", "ansatz", "strings", "estimate", "error", "building", "seconds"]
    table(["case", *columns, "over Y", "GB"], rows)
    print(f"\nY = {Y:.1f} s")

    rows = []
    for p in (p for p in points if p["case"][:2] == ["free space", large]):
        times, values, error = np.array(p["emission"])
        for order in (2, 3):
            if usual := study.point(closure, order=order, side=large, duration=p["case"][2]):
                curve = np.array(usual["emission"][1])[: len(times)]
                rows.append([times[-1], order, usual["seconds"], abs(curve - values).max()])
                if p is points[-1]:
                    ax.plot(times, curve, {2: "k:", 3: "k--"}[order], label=f"order {order}")
        rows.append([times[-1], "peak", "", values.max()])
        ax.plot(times, values, label=f"selected cumulants, to t = {times[-1]:g}")
        ax.fill_between(times, values - error, values + error, alpha=0.3)
        ax.legend()
    ax.set(xlabel="γt", ylabel="emission rate of one atom, over γ")
    study.save_figure(figure)
    table(["up to t", "order", "seconds", "largest distance from the selected set"], rows)


if __name__ == "__main__":
    main(Study("arrays", __doc__))
