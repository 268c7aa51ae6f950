"""The dynamics of the 3×3 lattice with K = 10, beside `qutip.mesolve`."""

from typing import Any

import numpy as np

from comparisons import models, runs
from comparisons.accuracy import exact
from comparisons.common import Study, largest_error, table
from comparisons.paper.figures import panels


def dynamics(shape: tuple[int, ...], g: float, metric: str, seed: int) -> dict[str, Any]:
    return runs.dynamics(models.ising(shape, g), 21, 10, seed, correlations=False, metric=metric)


if __name__ == "__main__":
    study = Study("paper_3x3", __doc__)
    shape, times, rows = (4,) if study.quick else (3, 3), runs.output_times(21), []
    figure, grid = panels(3)
    for g, axes in zip(exact.FIELDS, grid, strict=True):
        truth = exact.curves(shape, g, 21)
        rows.append([g])
        for metric, ax in axes.items():
            values = study.point(dynamics, shape=shape, g=g, metric=metric, seed=0)["expect"]
            rows[-1].append(largest_error(values, truth))
            for a in "xyz":
                ax.plot(times, values[a], lw=2.5, label=f"⟨σ{a}⟩, vMCS")
            lines = ax.plot(times, np.transpose([truth[a] for a in "xyz"]), "k--", lw=0.9)
            lines[0].set_label("qutip.mesolve")
            text = f"g = {g:g}γ, largest error {rows[-1][-1]:.1e}"
            ax.text(0.97, 0.92, text, ha="right", transform=ax.transAxes)
            ax.set_xlabel("γt" if axes is grid[-1] else None)
    grid[0]["auto"].legend(loc=(0.6, 0.15), fontsize=8)
    study.save_figure(figure)
    table(["g", "default metric", "the paper's metric"], rows)
