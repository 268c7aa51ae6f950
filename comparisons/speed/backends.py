"""The paper's ansatz by Numba's loops and by JAX. Run it on a quiet machine.

Each row has a process of its own, whose clock starts once the model's operators exist.
"""

from typing import Any

import numpy as np

from comparisons import models, runs
from comparisons.common import Study, table
from comparisons.speed.benchmark import qutip_mesolve, score


def small(shape: tuple[int, ...], backend: str, cache: str) -> dict[str, Any]:
    """The benchmark with K = 10, for six seeds. `cache` only names the point."""
    case, options = models.ising(shape, 2.0), {"correlations": False, "backend": backend}
    found = [runs.dynamics(case, 21, 10, seed, **options) for seed in range(6)]
    first, *later = (run["seconds"] for run in found)
    error = max(score(list(run["expect"].values()), shape) for run in found)
    return {"first": first, "later": np.median(later), "error": error}


def through_solve(shape: tuple[int, ...], backend: str) -> dict[str, Any]:
    run = runs.solved(models.ising(shape, 2.0), 21, ansatz="coherent", backend=backend)
    return {"first": run["seconds"], "error": score(list(run["expect"].values()), shape)}


def large(shape: tuple[int, ...], backend: str) -> dict[str, Any]:
    """K = 6 on the whole lattice, to t = 12."""
    case, options = models.ising(shape, 2.0), {"correlations": False, "backend": backend}
    first, later = (runs.dynamics(case, 12, 6, 0, None, **options)["seconds"] for _ in range(2))
    return {"first": first, "later": later}


def ordered(shape: tuple[int, ...], backend: str) -> dict[str, Any]:
    """The XYZ model at Jy = 1.2 to t = 2, with rotated copies and uniform components."""
    case = models.xyz(shape, 1.2, shared=False)
    case.initial_state = [0, 0, -1]
    first, later = (runs.dynamics(case, 2, backend=backend)["seconds"] for _ in range(2))
    return {"first": first, "later": later}


if __name__ == "__main__":
    study, rows = Study("backends", __doc__), []
    three, four, eight = [(4,)] * 3 if study.quick else [(3, 3), (4, 4), (8, 8)]
    unit = study.isolated(qutip_mesolve, shape=three, rtol=None).get("seconds", np.nan)
    points = [("3×3, empty cache", study.uncached(small, shape=three, backend="numba", cache="no"))]
    # This fills the cache on disk for the processes that follow.
    runs.solved(models.ising((4,), 2.0), 1, ansatz="coherent", backend="numba")
    for backend in ("numba", "jax"):
        points.append(("3×3", study.isolated(small, shape=three, backend=backend, cache="yes")))
        if not study.quick:
            points.append(
                ("3×3, solve", study.isolated(through_solve, shape=three, backend=backend))
            )
            points.append(("8×8", study.isolated(large, shape=eight, backend=backend)))
            points.append(("4×4 XYZ", study.isolated(ordered, shape=four, backend=backend)))
    for name, point in points:
        times = [point.get(key, np.nan) for key in ("first", "later")]
        rows.append(
            [name, point.get("backend"), *times, *np.divide(unit, times), point.get("error")]
        )
    print("qutip.mesolve on 3×3 takes", unit)
    table(["case", "backend", "first", "later", "QuTiP / first", "QuTiP / later", "error"], rows)
