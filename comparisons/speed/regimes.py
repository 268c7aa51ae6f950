"""Which method reaches tol = 3e-2 soonest, against the size of a lattice and its damping.

The model is the Ising model on an open chain or rectangle, with J = 1 between neighbours and a
field of 2 along x, from all down to t = 4. Where couplings fall like 1/rᵅ, their sum on a site is
at most that of four neighbours. Each run has one core.
"""

import time
import warnings
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import netket_vmcs as vmcs
from comparisons import weak_damping
from comparisons.common import Study, table
from comparisons.solvable import DOWN, Spins, each_site, edges, everywhere

# The shape of each lattice, and the α of its couplings.
LATTICES = [(shape, None) for shape in ([2, 3], [3, 3], [4, 4], [6, 6], [10, 10], [100])]
LATTICES += [([4, 4], 3), ([10, 10], 3), ([100], 1)]
RATES = (10, 1, 0.1, 0.01)
METHODS = ("exact", "cumulants", "coherent", "trajectories", "mps", "wigner")
TOL, MAX_SECONDS, SECOND_ROUND = 3e-2, 10, 60
"""If no method converges in `MAX_SECONDS`, "auto" gets the seconds of `SECOND_ROUND`."""


def race(shape: list[int], alpha: float | None, gamma: float) -> dict[str, Any]:
    """Time each method that converges. None gets much longer than the best so far has taken."""
    array = weak_damping.Array(weak_damping.grid(*shape), alpha or np.inf, {"zz": 1.0}, 4, 1.0)
    array.strength = min(4 / array.couplings.sum(axis=1).max(), 1)
    array.fields, array.decay, array.start = {"x": 2}, gamma, DOWN
    arguments, seconds = (array.spins.lindbladian(), DOWN, array.times, None, TOL), {}
    # The likeliest method comes first, so that the others are given up sooner.
    weak = ("exact", "trajectories", "mps", "wigner", "cumulants", "coherent")
    for ansatz in METHODS if gamma >= 1 else weak:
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
    figure, ax = plt.subplots(figsize=(11, 3.6))
    for row, column in np.ndindex(len(cells), len(cells[0])):
        best = min(seconds := cells[row][column], key=seconds.get, default=None)
        colour = "0.9" if best is None else f"C{METHODS.index(best)}"
        ax.add_patch(plt.Rectangle((column - 0.48, row - 0.47), 0.96, 0.94, fc=colour, alpha=0.4))
        text = "none" if best is None else f"{best}\n{seconds[best]:.2g} s"
        ax.text(column, row, text, ha="center", va="center", fontsize=9)
    names = ["×".join(map(str, s)) + (f", α = {alpha}" if alpha else "") for s, alpha in LATTICES]
    ax.set_xticks(range(len(cells[0])), names[: len(cells[0])])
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
    points = [
        [study.point(race, shape=shape, alpha=alpha, gamma=rate) for shape, alpha in LATTICES[few]]
        for rate in RATES[few]
    ]
    cells = [point for row in points for point in row if point]
    rows = [[p["shape"], p["alpha"], p["gamma"], *map(p["seconds"].get, METHODS)] for p in cells]
    table(["shape", "α", "rate", *METHODS], rows)
    if all(map(all, points)):
        study.save_figure(figure_of([[point["seconds"] for point in row] for row in points]))
