"""NetKet's neural density matrix on the same Liouvillian: error against wall time.

The network's observables are summed exactly over its 512 × 512 matrix, off the clock, so that
sampling noise in the measurement does not count against it.
"""

import time
import warnings
from typing import Any

import jax
import matplotlib.pyplot as plt
import netket as nk
import numpy as np

import netket_vmcs as vmcs
from comparisons import models, runs
from comparisons.accuracy import exact
from comparisons.common import Study, largest_error, table

SETTINGS = {"density": 2, "samples": 500, "rate": 0.02, "shift": 0.01}
"""The best of three on a ring of 4. From the default first weights, a rate of 0.03 diverged."""


def network(
    shape: tuple[int, ...], density: int, samples: int, rate: float, shift: float, seconds: float
) -> dict[str, Any]:
    case, truth = models.ising(shape, 2.0), exact.steady_values(shape, 2.0)
    state = nk.vqs.MCMixedState(
        nk.sampler.MetropolisLocal(case.lind.hilbert, n_chains=50),
        nk.models.NDM(alpha=density, beta=density, kernel_init=jax.nn.initializers.normal(0.1)),
        n_samples=samples,
        n_discard_per_chain=2,
        seed=0,
        sampler_seed=0,
    )
    sr = nk.optimizer.SR(nk.optimizer.qgt.QGTJacobianDense, diag_shift=shift)
    optimizer = nk.optimizer.Sgd(rate)
    driver = nk.SteadyState(case.lind, optimizer, variational_state=state, preconditioner=sr)
    matrices = {name: o.to_dense() for name, o in case.observables().items()}
    elapsed, curve = 0.0, []
    while elapsed < seconds:
        start = time.perf_counter()
        driver.run(min(1 + driver.step_count // 4, 100), show_progress=False)
        elapsed += time.perf_counter() - start
        rho = np.asarray(state.to_matrix())
        values = {name: np.sum(matrix.T * rho).real for name, matrix in matrices.items()}
        curve.append([elapsed, largest_error(values, truth)])
    return {"curve": curve, "iterations": driver.step_count}


def mixture(shape: tuple[int, ...], K: int, metric: str) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore", category=vmcs.AccuracyWarning):
        run = runs.steady(models.ising(shape, 2.0), K, metric=metric, cold=True)
    return {"error": largest_error(run["expect"], exact.steady_values(shape, 2.0)), **run}


if __name__ == "__main__":
    study = Study("neural", __doc__)
    shape, seconds = ((3,), 0.1) if study.quick else ((3, 3), 600)
    (figure, ax), rows = plt.subplots(figsize=(6, 4)), []
    point = study.point(network, shape=shape, seconds=seconds, **SETTINGS)
    curve = np.array(point["curve"])
    ax.loglog(*curve.T, label="NetKet's NDM")
    rows.append(
        [f"NDM, its best of {point['iterations']} iterations", *curve[np.nanargmin(curve[:, 1])]]
    )
    for metric, style in (("auto", "ko-"), ("husimi", "ks:")):
        counts = (6,) if study.quick else (2, 4, 10, 20)
        points = [study.point(mixture, shape=shape, K=K, metric=metric) for K in counts]
        curve = [[point["seconds"], point["error"]] for point in points]
        ax.loglog(*np.transpose(curve), style, mfc="none", label=f"vMCS, {metric}, K = 2 to 20")
        rows += [[f"vMCS, {metric}, K = {K}", *x] for K, x in zip(counts, curve, strict=True)]
    ax.set(xlabel="seconds", ylabel="largest error in the steady ⟨σ⟩")
    ax.legend(fontsize=8)
    study.save_figure(figure)
    table(["method", "seconds", "smallest error"], rows)
