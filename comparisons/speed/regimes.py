"""Which method reaches tol = 1e-2 soonest, against the size of a lattice and its damping.

The model is the Ising model on an open rectangle, with J = 1 on the bonds and a field of 2 along x,
from all down to t = 4. Each run has one core.
"""

import time
import warnings
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import netket_vmcs as vmcs
from comparisons.common import Study, table
from comparisons.solvable import DOWN, Spins, each_site, edges, everywhere

SHAPES = ([2, 3], [3, 3], [3, 4], [4, 4], [6, 6])
RATES = (10, 3, 1, 0.1, 0.01)
METHODS = ("exact", "cumulants", "coherent", "trajectories")
TOL, MAX_SECONDS, SECOND_ROUND = 1e-2, 10, 100
"""If no method converges in `MAX_SECONDS`, "auto" gets the seconds of `SECOND_ROUND`."""


def race(shape: list[int], gamma: float) -> dict[str, Any]:
    """Time each method that converges. None gets much longer than the best so far has taken."""
    n, bonds = int(np.prod(shape)), [(1, "zz", bond) for bond in edges(shape, pbc=False)]
    problem = Spins(n, bonds + everywhere(n, 2, "x"), each_site(n, decay=gamma), DOWN, 4)
    arguments, seconds = (problem.lindbladian(), DOWN, problem.times, None, TOL), {}
    for ansatz in METHODS if gamma >= 3 else ("exact", "trajectories", "cumulants", "coherent"):
        allowed = min([MAX_SECONDS, *(1.5 * s for s in seconds.values())])
        began = time.perf_counter()
        try:
            with warnings.catch_warnings(action="ignore"):
                result = vmcs.solve(
                    *arguments, ansatz=ansatz, max_seconds=allowed, show_progress=False
                )
        except ValueError:
            continue  # The lattice is too large for it.
        seconds |= {ansatz: time.perf_counter() - began} if result.converged else {}
    if not seconds:
        with warnings.catch_warnings(action="ignore"):
            began, options = time.perf_counter(), {"max_seconds": SECOND_ROUND}
            result = vmcs.solve(*arguments, **options, show_progress=False)
        seconds |= {result.ansatz: time.perf_counter() - began} if result.converged else {}
    return {"seconds": seconds}


def figure_of(cells: list[list[dict[str, float]]]) -> Any:
    figure, ax = plt.subplots(figsize=(7, 3.6))
    for row, column in np.ndindex(len(cells), len(cells[0])):
        best = min(seconds := cells[row][column], key=seconds.get, default=None)
        colour = "0.9" if best is None else f"C{METHODS.index(best)}"
        ax.add_patch(plt.Rectangle((column - 0.48, row - 0.47), 0.96, 0.94, fc=colour, alpha=0.4))
        text = "none" if best is None else f"{best}\n{seconds[best]:.2g} s"
        ax.text(column, row, text, ha="center", va="center", fontsize=9)
    ax.set_xticks(range(len(cells[0])), [f"{a}×{b}" for a, b in SHAPES[: len(cells[0])]])
    ax.set_yticks(range(len(cells)), map(str, RATES[: len(cells)]))
    ax.set(xlim=(-0.5, len(cells[0]) - 0.5), ylim=(len(cells) - 0.5, -0.5))
    ax.set(xlabel="lattice", ylabel="decay rate / J")
    return figure


if __name__ == "__main__":
    study = Study("regimes", __doc__)
    few = slice(1 if study.quick else None)
    for name in () if study.quick else METHODS:
        warm = Spins(
            6,
            [(1, "zz", b) for b in edges([6])] + everywhere(6, 2, "x"),
            each_site(6, decay=3),
            DOWN,
            1,
        )
        vmcs.solve(warm.lindbladian(), DOWN, warm.times, tol=0.05, ansatz=name, show_progress=False)
    points = [[study.point(race, shape=s, gamma=rate) for s in SHAPES[few]] for rate in RATES[few]]
    table(
        ["shape", "rate", *METHODS],
        [
            [p["shape"], p["gamma"], *map(p["seconds"].get, METHODS)]
            for row in points
            for p in row
            if p
        ],
    )
    if all(map(all, points)):
        study.save_figure(figure_of([[point["seconds"] for point in row] for row in points]))
