"""How time and memory grow with the sites N, the components K and the group's size."""

import time
import warnings
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import netket_vmcs as vmcs
from comparisons import models
from comparisons.common import Study, table
from netket_vmcs.operators.reading.netket_models import as_model


def ring(n: int, K: int, n_images: int, patch_size: int | None) -> dict[str, Any]:
    """One evaluation of the equations, on a ring with `n_images` of its translations."""
    case = models.ising([n], 2.0)
    group = [np.roll(np.arange(n), shift) for shift in range(0, n, n // n_images)]
    state = vmcs.VMCSState(case.hilbert, K, case.initial_state, group, patch_size=patch_size)
    driver = vmcs.TDVP(case.lind, state)
    with warnings.catch_warnings(action="ignore", category=vmcs.AccuracyWarning):
        driver.run(0, show_progress=False)
    laps = np.diff([(driver.ode(), time.perf_counter())[1] for _ in range(8)])
    estimate = state.core.ansatz.components.layout.peak_bytes(K, 2, as_model(case.lind).supports)
    return {
        "ms": 1e3 * np.median(laps),
        "n_parameters": state.n_parameters,
        "estimate_gb": estimate / 1e9,
    }


SERIES = {
    "N (K = 6)": ("n", [(n, 6, n, None) for n in (16, 48, 160)]),
    "N (K = 22, patches of 5)": ("n", [(n, 22, n, 5) for n in (16, 128, 1024)]),
    "K (N = 16)": ("K", [(16, K, 16, None) for K in (6, 20, 64)]),
    "|G| (N = 64, K = 6)": ("n_images", [(64, 6, size, None) for size in (1, 8, 64)]),
}

if __name__ == "__main__":
    study = Study("scaling", __doc__)
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    rows, names = [], ("n", "K", "n_images", "patch_size")
    for label, (varied, cases) in (
        {"N": ("n", [(4, 6, 4, None)])} if study.quick else SERIES
    ).items():
        points = [study.isolated(ring, **dict(zip(names, case, strict=True))) for case in cases]
        for ax, key in zip(axes, ("ms", "peak_gb"), strict=True):
            ax.loglog([p[varied] for p in points], [p[key] for p in points], "o-", label=label)
        keys = (varied, "n_parameters", "ms", "peak_gb", "estimate_gb")
        rows += [[label, *(p[key] for key in keys)] for p in points]
    axes[0].set(xlabel="N, K or |G|", ylabel="milliseconds for one evaluation")
    axes[1].set(xlabel="N, K or |G|", ylabel="peak memory in GB", yscale="linear", ylim=(0, None))
    axes[1].legend(fontsize=8, title="varying")
    study.save_figure(figure)
    table(["varying", "value", "parameters", "ms", "peak GB", "estimated GB"], rows)
