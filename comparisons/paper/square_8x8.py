"""The dynamics of the 8×8 lattice with the paper's ansatz, at K = 2, 4 and 6.

No exact solver reaches it. The errors are distances from the reference of `vmcs.cross_validate`,
which are cumulants with an error estimate of their own.
"""

import warnings
from typing import Any

import numpy as np

import netket_vmcs as vmcs
from comparisons import models, runs
from comparisons.common import Study, largest_error, table
from comparisons.paper.figures import panels


def dynamics(shape: tuple[int, ...], K: int, metric: str, seed: int) -> dict[str, Any]:
    return runs.dynamics(
        models.ising(shape, 2.0), 12, K, seed, None, correlations=False, metric=metric
    )


def refined(shape: tuple[int, ...], seed: int) -> dict[str, Any]:
    case = models.ising(shape, 2.0)
    problem = (case.lind, case.initial_state, runs.output_times(12), case.observables())
    with warnings.catch_warnings(action="ignore", category=vmcs.AccuracyWarning):
        found = vmcs.cross_validate(
            *problem, solver="cumulants", max_seconds=90, seed=seed, show_progress=False
        )
    solved = {"error": found.max_difference, "estimate": max(map(max, found.result.error.values()))}
    return {"expect": found.reference.expect, "error": found.reference.error, "solved": solved}


if __name__ == "__main__":
    study = Study("paper_8x8", __doc__)
    shape, times, rows = (4,) if study.quick else (8, 8), runs.output_times(12), []
    best = study.point(refined, shape=shape, seed=0)
    figure, grid = panels(3)
    for metric in grid[0]:
        for K in (6,) if study.quick else (2, 4, 6):
            point = study.point(dynamics, shape=shape, K=K, metric=metric, seed=0)
            values = point["expect"]
            error = largest_error(values, best["expect"])
            rows.append([metric, K, error, values["x"][-1], point["warned"], point["seconds"]])
            for a, axes in zip("xyz", grid, strict=True):
                axes[metric].plot(times, values[a], label=f"K = {K}, error {error:.0e}")
        for a, axes in zip("xyz", grid, strict=True):
            centre, error = np.array(best["expect"][a]), np.array(best["error"][a])
            axes[metric].plot(times, centre, "k--", lw=0.9, label="cumulants")
            axes[metric].fill_between(times, centre - error, centre + error, color="k", alpha=0.2)
            axes["auto"].set_ylabel(f"⟨σ{a}⟩")
        grid[0][metric].legend()
        grid[-1][metric].set_xlabel("γt")
    study.save_figure(figure)
    table(["metric", "K", "error", "σx at t = 12", "warned", "seconds"], rows)
    estimate = max(map(max, best["error"].values()))
    print(f"\ncumulants: σx = {best['expect']['x'][-1]:.4f} at t = 12, estimate {estimate:.1e}")
    print("components through solve:", best["solved"])
