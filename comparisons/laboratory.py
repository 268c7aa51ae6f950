"""The weakly damped models of laboratories: a Rydberg sweep, strong couplings, and transport."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import netket as nk
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from comparisons.solvable import DOWN, Spins, each_site, edges, everywhere, xxz

KNOTS = [0, 0.25, 1.75, 2]
"""The sweep's Rabi frequency and detuning are linear between these times, in microseconds."""
RABI, DETUNING = np.pi * np.array([0, 2.8, 2.8, 0]), np.pi * np.array([-12, -12, 6, 6])


def sweep(shape: list[int]) -> tuple[Any, np.ndarray, dict[str, Any]]:
    """Return the Liouvillian, times and observables of Rydberg atoms that order from all down."""
    points = nk.graph.Grid(shape, pbc=False).positions
    n = len(points)
    pairs = [
        (4 * np.pi / np.sum((points[i] - points[j]) ** 2) ** 3, "nn", (i, j))
        for i, j in combinations(range(n), 2)
    ]
    drives = [
        (everywhere(n, 0.5, "x"), lambda t: np.interp(t, KNOTS, RABI)),
        (everywhere(n, -1, "n"), lambda t: np.interp(t, KNOTS, DETUNING)),
    ]
    jumps = each_site(n, decay=0.01) + [[term] for term in everywhere(n, 0.2, "n")]
    problem, bonds = Spins(n, pairs, jumps, DOWN, 2, drives), edges(shape, pbc=False)
    obs = {"n": everywhere(n, 1 / n, "n"), "zz": [(1 / len(bonds), "zz", bond) for bond in bonds]}
    return (
        problem.lindbladian(),
        np.linspace(0, 2, 21),
        {k: problem.operator(o) for k, o in obs.items()},
    )


def square(
    shape: list[int], couplings: dict[str, float], field: float, gamma: float = 1
) -> tuple[Any, dict[str, Any]]:
    """Return a periodic lattice with decay, and ⟨σz⟩, ⟨σx⟩ and two ⟨σx σx⟩ as observables."""
    n, bonds = int(np.prod(shape)), edges(shape)
    terms = [(J, word, bond) for word, J in couplings.items() for bond in bonds]
    problem = Spins(n, terms + everywhere(n, field, "x"), each_site(n, decay=gamma), DOWN, None)
    farthest = int(np.ravel_multi_index(np.floor_divide(shape, 2), shape))
    obs = {"z": ("z", (0,)), "xx": ("xx", (0, 1)), "far": ("xx", (0, farthest))}
    obs |= {"x": ("x", (0,)), "y": ("y", (0,))} if field else {}
    return problem.lindbladian(), {
        name: problem.operator([(1, *word)]) for name, word in obs.items()
    }


def driven_chain(n: int, dephasing: float) -> tuple[Any, dict[Any, Any]]:
    """Return H = Σ (XX + YY) with a bias of 0.8 on its ends, each ⟨σz⟩ and the middle current."""
    problem = replace(xxz(n, 0, 0.8, dephasing, None, hopping=1), start=DOWN)
    middle = (n // 2 - 1, n // 2)
    obs: dict[Any, Any] = {i: problem.operator([(1, "z", (i,))]) for i in range(n)}
    obs["current"] = problem.operator([(2, "xy", middle), (-2, "yx", middle)])
    return problem.lindbladian(), obs


def driven_chain_answer(n: int, dephasing: float) -> dict[Any, float]:
    """Solve for Cᵢⱼ = ⟨cᵢ† cⱼ⟩ of the same chain as fermions, with the hopping 2."""
    hopping = sparse.diags_array([2.0, 2.0], offsets=[-1, 1], shape=(n, n))
    one = sparse.eye_array(n)
    ends, gains = np.isin(np.arange(n), [0, n - 1]) / 2, np.zeros((n, n))
    gains[0, 0], gains[-1, -1] = 0.9, 0.1
    decay = np.add.outer(ends, ends) + 4 * dephasing * (1 - np.eye(n))
    generator = 1j * (sparse.kron(hopping, one) - sparse.kron(one, hopping)) - sparse.diags_array(
        decay.ravel()
    )
    matrix = spsolve(sparse.csc_array(generator), -gains.ravel()).reshape(n, n)
    current = -8 * matrix[n // 2 - 1, n // 2].imag
    return {**dict(enumerate(2 * matrix.diagonal().real - 1)), "current": current}
