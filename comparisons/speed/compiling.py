"""The first result of each method on a new machine, and in a later process. Run it on a quiet one.

The model is the paper's. Each time is from a process of its own, once the operators exist. Later
processes find Numba's code on disk, and JAX's too if `JAX_COMPILATION_CACHE_DIR` names a folder.
"""

import os
import time
import warnings
from tempfile import TemporaryDirectory
from typing import Any
from unittest import mock

import netket_vmcs as vmcs
from comparisons import models, runs
from comparisons.common import Study, table
from comparisons.speed.benchmark import qutip_mesolve

# name: (the lattice, the duration, the settings)
CASES: dict[str, tuple[list[int], float, dict[str, Any]]] = {
    "exact, ring of 8": ([8], 6, {"ansatz": "exact"}),
    "cumulants, 8×8": ([8, 8], 12, {"ansatz": "cumulants"}),
    "trajectories, 3×3": ([3, 3], 2, {"ansatz": "trajectories", "tol": 0.1}),
    "wigner, 4×4": ([4, 4], 1, {"ansatz": "wigner", "tol": 0.1}),
    "mps, ring of 16": ([16], 2, {"ansatz": "mps", "tol": 1e-2}),
    "coherent by Numba, 3×3": ([3, 3], 21, {"backend": "numba"}),
    "coherent by JAX, 3×3": ([3, 3], 21, {"backend": "jax"}),
}


def solved(name: str, process: str) -> dict[str, Any]:
    """Time the same call twice. `process` only names the point."""
    shape, duration, settings = CASES[name]
    case, seconds = models.ising(shape, 2.0), []
    problem = (case.lind, case.initial_state, runs.output_times(duration))
    for _ in range(2):
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=vmcs.AccuracyWarning):
            vmcs.solve(*problem, **settings, show_progress=False)
        seconds.append(time.perf_counter() - began)
    return {"first call": seconds[0], "second call": seconds[1]}


if __name__ == "__main__":
    study, rows = Study("compiling", __doc__), []
    unit = study.isolated(qutip_mesolve, shape=(3,) if study.quick else (3, 3), rtol=None)
    for name in list(CASES)[: 1 if study.quick else None]:
        with TemporaryDirectory() as folder:
            caches = {"NUMBA_CACHE_DIR": folder, "JAX_COMPILATION_CACHE_DIR": f"{folder}/jax"}
            with mock.patch.dict(os.environ, caches):
                first, later = (
                    study.isolated(solved, name=name, process=p) for p in ("1st", "2nd")
                )
        if first and later:
            rows.append([name, first["first call"], later["first call"], later["second call"]])
    print("qutip.mesolve on 3×3 takes", unit.get("seconds"))
    table(["case", "on a new machine", "in a later process", "in the same process"], rows)
