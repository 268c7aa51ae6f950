"""Interacting chains and ladders, and the exact steady state of the driven XXZ chain."""

from itertools import combinations
from typing import Any

import numpy as np

from comparisons.solvable import DOWN, UP, Spins, Term, each_site, everywhere
from comparisons.weak_damping import grid

SWEEP_TIMES = [0, 0.25, 1.75, 2]


def xxz_bonds(n: int, anisotropy: float) -> list[Term]:
    couplings = {"xx": 1.0, "yy": 1.0, "zz": anisotropy}
    return [(J, word, (i, i + 1)) for word, J in couplings.items() for i in range(n - 1)]


def driven(n: int, anisotropy: float, dephasing: float = 0.0) -> Spins:
    """H = Σ (XX + YY + Δ ZZ), with σ⁺ on the first site and σ⁻ on the last."""
    jumps = [[(1.0, "+", (0,))], [(1.0, "-", (n - 1,))], *each_site(n, dephasing=dephasing)]
    return Spins(n, xxz_bonds(n, anisotropy), jumps, None, None)


def transport(spins: Spins) -> dict[Any, Any]:
    """⟨σz⟩ of each site, and the current 1 − ⟨σz⟩₀ that enters the chain."""
    profile = {f"z{i}": spins.operator([(1, "z", (i,))]) for i in range(spins.n)}
    return profile | {"current": 1 - profile["z0"]}


def exact_profile(n: int, anisotropy: float) -> np.ndarray:
    """⟨σz⟩ in the steady state of `driven` without dephasing (Prosen, PRL 107, 137201).

    It is ρ = S S†, where S is a matrix product of the generators of the quantum group of the chain,
    with a complex spin s. The populations need only the diagonal of its doubled bond.
    """
    angle = np.arccos(anisotropy + 0j) or 1e-6
    spin = np.arctan(4j * np.sin(angle)) / angle
    k = np.arange(n // 2 + 1)

    def squared(x: np.ndarray) -> np.ndarray:
        return np.abs(np.sin(angle * x) / np.sin(angle)) ** 2

    up = np.diag(squared(spin - k)) + np.diag(squared(2 * spin - k[:-1]), 1)
    down = np.diag(squared(spin - k)) + np.diag(squared(k[1:]), -1)
    lefts, rights = [np.eye(len(k))[0]], [np.eye(len(k))[0]]
    for _ in range(n - 1):
        lefts.append(lefts[-1] @ (up + down) / np.sum(lefts[-1] @ (up + down)))
        rights.append((up + down) @ rights[-1] / np.sum((up + down) @ rights[-1]))
    pairs = zip(lefts, rights[::-1], strict=True)
    return np.array([a @ (up - down) @ b / (a @ (up + down) @ b) for a, b in pairs])


def neel(n: int, duration: float = 1.25) -> Spins:
    """A Néel state on a Heisenberg chain, with the jumps 0.1 Z."""
    start = np.array([UP, DOWN] * n)[:n]
    return Spins(n, xxz_bonds(n, 1.0), each_site(n, dephasing=0.01), start, duration)


def contact(n: int, duration: float = 4.0) -> Spins:
    """The quantum contact process at Ω = 6, from all sites active."""
    terms = [(6.0, word, (i, i + 1)) for word in ("xn", "nx") for i in range(n - 1)]
    return Spins(n, terms, each_site(n, decay=1.0), UP, duration)


def rydberg_sweep(shape: list[int], is_noisy: bool = True) -> Spins:
    """An antiferromagnetic sweep of atoms with the interaction 4π/r⁶, in microseconds."""
    places = grid(*shape)
    n = len(places)
    terms = [
        (4 * np.pi / np.sum((places[i] - places[j]) ** 2) ** 3, "nn", (i, j))
        for i, j in combinations(range(n), 2)
    ]
    jumps = each_site(n, decay=0.01) + [[term] for term in everywhere(n, 0.2, "n")]

    def rabi(t: float) -> float:
        return np.interp(t, SWEEP_TIMES, [0, 2.8 * np.pi, 2.8 * np.pi, 0])

    def detuning(t: float) -> float:
        return np.interp(t, SWEEP_TIMES, np.pi * np.array([-12, -12, 6, 6]))

    drives = [(everywhere(n, 0.5, "x"), rabi), (everywhere(n, -1, "n"), detuning)]
    return Spins(n, terms, jumps * is_noisy, DOWN, 2.0, drives)


def rydberg_observables(spins: Spins) -> dict[str, Any]:
    """The mean ⟨n⟩, and the mean ⟨σz σz⟩ of neighbours."""
    bonds = [on for strength, _, on in spins.hamiltonian if strength > 12]
    return {
        "n": spins.operator(everywhere(spins.n, 1 / spins.n, "n")),
        "zz": spins.operator([(1 / len(bonds), "zz", bond) for bond in bonds]),
    }
