"""Why the defaults are what they are: change one thing at a time, and measure the error."""

import time
import warnings
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from scipy import integrate, optimize

import netket_vmcs as vmcs
from comparisons import models, runs
from comparisons.accuracy import exact
from comparisons.accuracy.components import against_exact
from comparisons.common import Study, largest_error, table


def steady_by(method: str, shape: tuple[int, ...], K: int) -> dict[str, Any]:
    """Relax to t = 4, then finish by `method`, with at most 5000 evaluations."""
    case = models.ising(shape, 2.0)
    state = vmcs.VMCSState(case.hilbert, K, case.initial_state, case.graph.translation_group())
    driver = vmcs.TDVP(case.lind, state)
    driver.run(4, show_progress=False)
    equations, flat = driver._evolution.equations, state.core.ansatz.flat()
    equations.evaluations, start = 0, time.perf_counter()

    def velocity(y: np.ndarray) -> np.ndarray:
        if equations.evaluations >= 5000:
            raise StopIteration
        return equations.velocity(0.0, y)

    try:
        if method == "explicit":
            relaxing = vmcs.SteadyState(case.lind, variational_state=state)
            relaxing.run(show_progress=False)
            equations.evaluations, flat = relaxing.n_evaluations, state.core.ansatz.flat()
        elif method == "Newton-Krylov":
            flat = optimize.newton_krylov(velocity, flat, f_tol=1e-3)
        else:
            options = {"method": method, "rtol": 1e-3, "atol": 1e-3}
            flat = integrate.solve_ivp(lambda t, y: velocity(y), (0, 16), flat, **options).y[:, -1]
        values = dict(zip("xyz", state.core.ansatz.with_flat(flat).site_means()[0], strict=True))
        error = largest_error(values, exact.steady_values(shape, 2.0))
    except (StopIteration, ValueError, optimize.NoConvergence):
        error = None
    seconds = time.perf_counter() - start
    return {"error": error, "evaluations": equations.evaluations, "seconds": seconds}


def without_dissipation(n: int, K: int) -> dict[str, Any]:
    case = models.ising([n], 2.0, gamma=0.0)
    run, times = runs.dynamics(case, 4, K), runs.output_times(4)
    truth = vmcs.reference.mesolve(case.lind, case.initial_state, times, case.observables()).expect
    errors = np.max([np.abs(run["expect"][a] - truth[a]) for a in "xyz"], axis=0)
    return {"errors": np.maximum.accumulate(errors)[5::5], "warned": run["warned"]}


def main(study: Study) -> None:
    def error(shape: tuple[int, ...], **settings: Any) -> dict[str, Any]:
        shape = (4,) if study.quick else shape
        return study.point(against_exact, shape=shape, g=2.0, duration=6, **settings)

    figure, (by_size, by_count) = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True)
    variants = {
        "K = 6, the paper's metric": {"K": 6, "metric": "husimi"},
        "K = 6, w = 0.03": {"K": 6, "metric": 0.03, "patch_size": None},
        "K = 6, default metric": {"K": 6, "patch_size": None},
        "K = 6, patches of 5": {"K": 6, "patch_size": 5},
        "all defaults": {},
    }
    sizes, rows = (16, 32, 64), []
    for label, settings in variants.items():
        errors = [error((n,), **settings)["error"] for n in sizes]
        by_size.loglog(sizes, errors, "o-", label=label)
        rows.append([label, *errors])
    table(["ring of", *map(str, sizes)], rows)
    by_size.set(xlabel="sites of the ring", ylabel="largest error in ⟨σ⟩")
    by_size.set_xticks(sizes, map(str, sizes))

    counts, rows = (6,) if study.quick else (2, 4, 8, 16, 32), []
    for label, shape, size in (("3×3", (3, 3), None), ("ring of 64, patches of 5", (64,), 5)):
        errors = [error(shape, K=K, patch_size=size)["error"] for K in counts]
        by_count.loglog(counts, errors, "s-", label=label)
        rows.append([label, *errors])
    table(["K", *map(str, counts)], rows)
    by_count.set(xlabel="components K")
    by_count.set_xticks(counts, map(str, counts))
    for ax in (by_size, by_count):
        ax.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        ax.legend(fontsize=7, loc="upper right")
        ax.set_ylim(top=2)
    study.save_figure(figure)

    keys, shifts = ["error", "evaluations", "max_bloch_norm", "weight_sum"], (1e-7, 1e-4, 1e-2)
    points = [error((3, 3), K=6 if study.quick else 10, diag_shift=shift) for shift in shifts]
    table(["diag_shift", *keys], [[p[key] for key in ["diag_shift", *keys]] for p in points])

    shape, K = ((4,), 6) if study.quick else ((3, 3), 10)
    methods, keys = (
        ("explicit", "BDF", "Newton-Krylov"),
        ["method", "error", "evaluations", "seconds"],
    )
    points = [study.point(steady_by, method=method, shape=shape, K=K) for method in methods]
    table(keys, [[point[key] for key in keys] for point in points])

    points = [study.point(without_dissipation, n=4 if study.quick else 8, K=K) for K in counts[-2:]]
    rows = [[point["K"], *point["errors"], point["warned"]] for point in points]
    table(["closed ring, K", "t ≤ 1", "t ≤ 2", "t ≤ 3", "t ≤ 4", "warned"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", vmcs.AccuracyWarning)
    main(Study("defaults", __doc__))
