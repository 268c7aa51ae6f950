"""The methods that run in JAX, on a GPU and on the CPU of the same machine.

Each point has a process of its own, with default settings, so the CPU takes Numba's loops where
they apply. The first of its two calls includes JAX's compilation.
"""

import os
from typing import Any
from unittest import mock

import jax
import numpy as np

import netket_vmcs as vmcs
from comparisons import models, runs
from comparisons.common import Study, largest_error, table
from comparisons.speed import wigner
from comparisons.speed.cumulants import unit


def components(side: int, K: int | None, duration: float) -> dict[str, Any]:
    """The paper's model by `TDVP`: `K` components on the whole lattice, or the default patches."""
    case, patches = models.ising((side, side), 2.0), None if K else "auto"
    first, later = (runs.dynamics(case, duration, K, 0, patches) for _ in range(2))
    return _both(first, later)


def samples(side: int, model: str, duration: float) -> dict[str, Any]:
    """Phase-space samples with cumulants, for two of the models of `speed.wigner`."""
    array = wigner.dipoles([side, side], duration)
    if model == "Ising":
        array = wigner.damped_ising(side, 1, duration)
    given = (array.spins.lindbladian(), array.start, array.times, array.observables(), wigner.TOL)
    first, later = (
        wigner.timed(lambda: vmcs.solve(*given, ansatz="wigner", **wigner.QUIET)) for _ in range(2)
    )
    return _both(first, later) | {key: later[key] for key in ("converged", "samples", "estimate")}


def _both(first: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    seconds = {"first": first["seconds"], "later": later["seconds"]}
    return seconds | {"expect": later["expect"], "device": jax.devices()[0].device_kind}


def on(platform: str, case: str, **settings: Any) -> dict[str, Any]:
    """Measure a `case`. The `platform` only names the point."""
    return (components if case == "components" else samples)(**settings)


CASES = {
    "3×3, K = 10": {"case": "components", "side": 3, "K": 10, "duration": 21},
    "8×8, K = 6": {"case": "components", "side": 8, "K": 6, "duration": 12},
    "8×8, K = 16": {"case": "components", "side": 8, "K": 16, "duration": 1},
    "8×8, patches": {"case": "components", "side": 8, "K": None, "duration": 3},
    "Ising, 10×10": {"case": "samples", "side": 10, "model": "Ising", "duration": 1.25},
    "dipolar, 10×10": {"case": "samples", "side": 10, "model": "dipolar", "duration": 1.0},
}
QUICK = {
    "components": {"case": "components", "side": 2, "K": 2, "duration": 0.2},
    "samples": {"case": "samples", "side": 2, "model": "dipolar", "duration": 0.1},
}

if __name__ == "__main__":
    study, rows = Study("gpu", __doc__), []
    if jax.default_backend() == "cpu" and not study.quick:
        raise SystemExit("JAX has found no GPU. Install its build for CUDA, on a machine with one.")
    # This process has reserved most of the GPU, so the others must take only what they need.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    print("QuTiP's time is", study.point(unit, side=2 if study.quick else 3).get("seconds"))
    # This fills Numba's cache on disk for the processes that follow.
    runs.dynamics(models.ising((4,), 2.0), 0.2, 2, backend="numba")
    for name, settings in (QUICK if study.quick else CASES).items():
        gpu = study.isolated(on, platform="gpu", **settings)
        with mock.patch.dict(os.environ, JAX_PLATFORMS="cpu"):
            cpu = study.isolated(on, platform="cpu", **settings)
        if gpu and cpu:
            times = [point[key] for point in (cpu, gpu) for key in ("first", "later")]
            difference = largest_error(cpu["expect"], gpu["expect"])
            rows.append([name, *times, np.divide(cpu["later"], gpu["later"]), difference])
    table(["case", "CPU, first", "later", "GPU, first", "later", "CPU / GPU", "difference"], rows)
