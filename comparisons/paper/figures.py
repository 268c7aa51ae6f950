"""The two kinds of figure that the paper has, with its metric beside the default."""

import warnings
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import netket_vmcs as vmcs
from comparisons import models, runs
from comparisons.accuracy import trajectories
from comparisons.common import Study, table

TITLES = {"auto": "default metric", "husimi": "the paper's metric"}


def panels(rows: int = 1) -> tuple[Any, list[dict[str, Any]]]:
    """A figure with one column for each metric."""
    size = (9, 0.9 + 2.5 * rows)
    figure, axes = plt.subplots(rows, 2, figsize=size, sharex=True, sharey="row", squeeze=False)
    for ax, title in zip(axes[0], TITLES.values(), strict=True):
        ax.set_title(title)
    return figure, [dict(zip(TITLES, row, strict=True)) for row in axes]


def steady(shape: tuple[int, ...], g: float, K: int, metric: str) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore", category=vmcs.AccuracyWarning):
        return runs.steady(models.ising(shape, g), K, metric=metric)


def steady_state_against_field(study: Study, shape: tuple[int, ...], names: str) -> None:
    """K = 16 against the committed trajectories. A quick run uses a small ring instead."""
    sampled, means, errors = trajectories.steady_values(shape)
    fields = sampled[:1] if study.quick else np.union1d(sampled, np.arange(1, 9) / 2)
    settings = {"shape": (4,), "K": 6} if study.quick else {"shape": shape, "K": 16}
    figure, (axes,) = panels()
    found, rows = {}, []
    for metric, ax in axes.items():
        points = [study.point(steady, g=float(g), metric=metric, **settings) for g in fields]
        found[metric] = values = np.array([[p["expect"][a] for a in "xyz"] for p in points])
        for a, name in enumerate(names):
            ax.plot(fields, values[:, a], ".-", color=f"C{a}", label=f"⟨σ{name}⟩, vMCS")
            label = "qutip.mcsolve" if name == names[-1] else None
            ax.errorbar(sampled, means[:, a], errors[:, a], fmt="ko", ms=4, mfc="none", label=label)
        ax.set_xlabel("g/γ")
        shared = np.isin(sampled, fields)
        pulls = np.abs(values[np.isin(fields, sampled)] - means[shared]) / errors[shared]
        settled, seconds = ([p[key] for p in points] for key in ("converged", "seconds"))
        rows.append(
            [metric, np.sqrt(np.mean(pulls**2)), pulls.max(), sum(settled), np.median(seconds)]
        )
    axes["auto"].legend(fontsize=7)
    study.save_figure(figure)
    table(["metric", "rms of difference/error bar", "largest", "converged", "median seconds"], rows)
    print(f"\nThe error bars reach {errors.max():.1e}.")
    print(f"The metrics differ by up to {np.abs(found['auto'] - found['husimi']).max():.1e}.")
