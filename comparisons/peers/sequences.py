"""The back end for Pulser, beside Pulser's own with QuTiP, and beside `emu-sv` if it is installed.

Pulser's back ends give no error. Theirs is taken as 2.5 standard errors of their trajectories.
"""

import time
import warnings
from importlib.util import find_spec
from typing import Any

import numpy as np
from pulser import NoiseModel
from pulser.backend import EmulationConfig, Occupation
from pulser_simulation import QutipBackendV2

from comparisons import sequences
from comparisons.common import Study, table
from netket_vmcs.pulser import VMCSBackend

TAGS = ("occupation", "correlation_matrix", "energy")
NOISES = {
    "Doppler, amplitude": {"temperature": 50, "amp_sigma": 0.03},
    "those and dephasing": {"temperature": 50, "amp_sigma": 0.03, "dephasing_rate": 0.05},
}


def flat(results: Any) -> np.ndarray:
    return np.concatenate([np.ravel(getattr(results, tag)).real for tag in TAGS])


def agreement(name: str, n_trajectories: int) -> dict[str, Any]:
    sequence, options = (sequences.FIXED | sequences.RANDOM)[name]()
    config = EmulationConfig(observables=sequences.observables(name), **options)
    is_random = name in sequences.RANDOM
    tol = 0.3 / n_trajectories**0.5 if is_random else 1e-3
    backend = VMCSBackend(sequence, config=config, tol=tol, show_progress=False)
    ours = flat(backend.run())
    np.random.seed(0)
    runs = range(n_trajectories if is_random else 1)
    theirs = np.array([flat(QutipBackendV2(sequence, config=config).run()) for _ in runs])
    # QuTiP's default tolerances leave an error of about this much.
    their_error = 2.5 * theirs.std(axis=0) / len(theirs) ** 0.5 + 1e-4 * np.maximum(abs(ours), 1)
    difference = np.abs(ours - theirs.mean(axis=0))
    return {
        "used": backend.result.ansatz,
        "converged": backend.result.converged,
        "difference": difference[:-2].max(),
        "over the errors": (difference / (flat(backend.errors) + their_error)).max(),
    }


def speed(name: str, shape: list[int], noise: str, count: int) -> dict[str, Any]:
    """Time `count` trajectories of a sweep of 2 µs. Ours makes at least as many."""
    sequence = sequences.sweep(*shape, duration=2000)
    options = {"observables": [Occupation()], "noise_model": NoiseModel(**NOISES[noise])}
    options |= {"n_trajectories": count}
    if name == "emu-sv":
        import emu_sv

        backend = emu_sv.SVBackend(sequence, config=emu_sv.SVConfig(log_level=40, **options))
    elif name == "QuTiP":
        backend = QutipBackendV2(sequence, config=EmulationConfig(**options))
    else:
        config = EmulationConfig(**options)
        VMCSBackend(
            sequence, config=config.with_changes(n_trajectories=1), tol=0.9, show_progress=False
        ).run()
        backend = VMCSBackend(sequence, config=config, tol=0.1, show_progress=False)
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        density = np.mean(np.real(np.asarray(backend.run().occupation[-1])))
    seconds = time.perf_counter() - began
    count = backend.result.n_draws if name == "ours" else count
    return {"trajectories": count, "seconds": seconds, "each": seconds / count, "density": density}


if __name__ == "__main__":
    study = Study("sequences", __doc__)
    names = [*sequences.FIXED, *sequences.RANDOM][: 1 if study.quick else None]
    points = [study.point(agreement, name=name, n_trajectories=100) for name in names]
    keys = ["name", "used", "converged", "difference", "over the errors"]
    table(keys, [[*map(point.get, keys)] for point in points if point])
    plain, dephased = NOISES
    runs = [("ours", [3, 4], plain, 100), ("QuTiP", [3, 4], plain, 4)]
    # With dephasing, Pulser's back end is too slow for 3×4 atoms.
    runs += [("ours", [3, 3], dephased, 100), ("QuTiP", [3, 3], dephased, 4)]
    runs += [
        ("ours", [4, 4], plain, 100),
        *[("emu-sv", [4, 4], plain, 2)] * bool(find_spec("emu_sv")),
    ]
    if study.quick:
        runs = [(name, [1, 2], noise, 2) for name, _, noise, _ in runs[:2]]
    points = [study.point(speed, name=n, shape=s, noise=x, count=c) for n, s, x, c in runs]
    keys = ["name", "shape", "noise", "trajectories", "seconds", "each", "density"]
    table(keys, [[*map(point.get, keys)] for point in points if point])
