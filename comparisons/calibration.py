"""How well `solve` and `steadystate` know their own errors, on exactly solvable cases.

The estimator's constants were chosen on the cases in `TUNING`, without looking at `HELD_OUT`.
"""

import time
import warnings
from typing import Any

import exact
import matplotlib.pyplot as plt
import models
import numpy as np
from common import Study, largest_error, table
from models import driven_xxz, ising, rydberg, xyz
from runs import output_times

import netket_vmcs as vmcs

TOL = 1e-3
STEADY = None
# name: (model, arguments, duration)
TUNING = {
    "Ising ring 8, g=1": (ising, ([8], 1.0), 6),
    "Ising ring 7, g=3, V=4": (ising, ([7], 3.0, 4.0), 4),
    "Ising ring 6, V=8": (ising, ([6], 2.0, 8.0), 3),
    "Ising ring 6, steady": (ising, ([6], 1.5), STEADY),
    "Ising chain 6": (ising, ([6], 2.0, 2.0, 1.0, False), 5),
    "Ising ring 64, g=2": (ising, ([64], 2.0), 6),
    "Ising 6×6, g=0": (ising, ([6, 6], 0.0), 4),
    "Ising ring 6, γ=0.1": (ising, ([6], 2.0, 2.0, 0.1), 4),
    "Ising ring 8, γ=0": (ising, ([8], 2.0, 2.0, 0.0), 2),
    "Ising ring 5, γ=0": (ising, ([5], 1.0, 2.0, 0.0), 5),
    "disordered chain 5": (ising, ([5], 2.0, 2.0, 1.0, False, 1), 6),
    "disordered chain 5, steady": (ising, ([5], 1.0, 3.0, 1.0, False, 2), STEADY),
    "disordered ring 4, γ=0.2": (ising, ([4], 2.0, 3.0, 0.2, True, 3), 6),
    "XYZ ring 6, Jy=2": (xyz, ([6], 2.0), 5),
    "XYZ ring 8, Jy=1.2": (xyz, ([8], 1.2), 6),
    "XYZ ring 5, steady": (xyz, ([5], 2.5), STEADY),
    "Rydberg ring 7": (rydberg, ([7], 2.0, 3.0), 5),
    "Rydberg chain 5, V=8": (rydberg, ([5], 2.0, 8.0, 0.0, 0.5, False), 4),
    "Rydberg ring 6, steady": (rydberg, ([6], 1.5, 4.0, 2.0), STEADY),
    "XXZ 4": (driven_xxz, (4, 1.0, 0.8), 8),
    "XXZ 5, dephased": (driven_xxz, (5, 0.5, 1.0, 0.1), 6),
    "XXZ 4, steady": (driven_xxz, (4, 0.5, 0.5), STEADY),
}
HELD_OUT = {
    "Ising ring 7, g=0.7, V=3": (ising, ([7], 0.7, 3.0), 6),
    "Ising 2×3 open": (ising, ([2, 3], 2.5, 4.0, 1.0, False), 4),
    "Ising ring 40, g=1": (ising, ([40], 1.0), 6),
    "Ising ring 7, γ=0.3": (ising, ([7], 1.0, 2.0, 0.3), 5),
    "Ising ring 6, γ=0": (ising, ([6], 3.0, 1.0, 0.0), 4),
    "disordered chain 6": (ising, ([6], 1.5, 2.0, 1.0, False, 7), 4),
    "XYZ ring 7, Jy=0.3": (xyz, ([7], 0.3), 5),
    "XYZ chain 4, γ=0": (xyz, ([4], 1.8, 0.0, False), 4),
    "XYZ ring 6, steady": (xyz, ([6], 1.5), STEADY),
    "Rydberg ring 8": (rydberg, ([8], 1.0, 2.0, 1.0, 0.7), 6),
    "Rydberg 2×2, steady": (rydberg, ([2, 2], 3.0, 6.0, 1.0, 1.0, False), STEADY),
    "XXZ 5, Δ=1.5": (driven_xxz, (5, 1.5, 0.4), 5),
}
QUICK = {"Ising ring 3": (ising, ([3], 2.0), 1), "XYZ ring 3, steady": (xyz, ([3], 2.0), STEADY)}


def case(name: str, seed: int) -> dict[str, Any]:
    build, arguments, duration = {**TUNING, **HELD_OUT, **QUICK}[name]
    model = build(*arguments)
    obs = model.observables(True) | {"z0": models.local(model.hilbert, "z", [(0,)], 1)}
    options, start = {"seed": seed, "show_progress": False}, time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=vmcs.AccuracyWarning):
        if duration is STEADY:
            result = vmcs.steadystate(model.lind, obs, TOL, **options)
        else:
            problem = (model.lind, model.initial_state, output_times(duration), obs)
            result = vmcs.solve(*problem, TOL, **options)
    seconds = time.perf_counter() - start

    if duration is STEADY:
        truth = vmcs.reference.steadystate(model.lind, obs).expect
    elif model.hilbert.size > 10:
        truth = exact.curves(*arguments, duration)
    else:
        truth = vmcs.reference.mesolve(*problem).expect
    shared = truth.keys() & obs.keys()
    covered = [np.abs(result.expect[k] - truth[k]) <= 3 * result.error[k] + 1e-9 for k in shared]
    return {
        "true": largest_error(result.expect, truth),
        "estimate": max(np.max(result.error[k]) for k in shared),
        "covered": np.mean(covered),
        "converged": result.converged,
        "runs": result.runs,
        "seconds": seconds,
    }


def summary(label: str, points: list[dict[str, Any]]) -> list[Any]:
    ratios = np.array([p["estimate"] / p["true"] for p in points])
    converged = [p["true"] for p in points if p["converged"]]
    return [
        label,
        len(points),
        int(np.sum(ratios > 1 / 3)),
        float(np.mean([p["covered"] for p in points])),
        f"{np.median(ratios):.1f} ({ratios.min():.1f} to {ratios.max():.1f})",
        len(converged),
        max(converged, default=0.0),
    ]


if __name__ == "__main__":
    study = Study("calibration", __doc__)
    sets = {"quick": QUICK} if study.quick else {"tuning": TUNING, "held out": HELD_OUT}
    figure, ax = plt.subplots(figsize=(4.6, 4.2))
    rows, summaries = [], []
    for (label, cases), marker in zip(sets.items(), "o^", strict=False):
        points = [study.point(case, name=name, seed=seed) for seed, name in enumerate(cases)]
        if points := [point for point in points if point]:
            summaries.append(summary(label, points))
        for converged, face in ((True, "C0"), (False, "none")):
            errors = [(p["estimate"], p["true"]) for p in points if p["converged"] == converged]
            text = f"{label}, {'converged' if converged else 'not converged'}"
            ax.loglog(*np.reshape(errors, (-1, 2)).T, marker, color="C0", mfc=face, label=text)
        rows += [
            [p[k] for k in ("name", "true", "estimate", "converged", "seconds")] for p in points
        ]
    table(["case", "true error", "estimate", "converged", "seconds"], rows)
    columns = ["true < 3 × estimate", "share of values", "estimate/true", "converged", "worst"]
    table(["set", "cases", *columns], summaries)
    line = np.array([3e-5, 1e-1])
    ax.plot(line, line, "k-", lw=0.7, label="true = estimate")
    ax.plot(line, 3 * line, "k--", lw=0.7, label="true = 3 × estimate")
    ax.set(xlabel="largest estimated error", ylabel="largest true error")
    ax.legend(fontsize=8)
    study.save_figure(figure)
