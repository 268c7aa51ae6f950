"""Call every measurement of a state, and compare it with the same on the true density matrix."""

import warnings
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from netket.operator.spin import sigmax, sigmaz

import netket_vmcs as vmcs
from comparisons.solvable import MATRICES

from .cases import REFERENCE_ERROR

_N_SHOTS = 200
_REFUSALS = ("The mean spin is 0", "For samples", "products over up to", "needs about")
"""A measurement that is refused in one of these words has not crashed."""


class Measurement(NamedTuple):
    """A function of a state, its true value, and how many times `tol` it may be off by."""

    function: Callable[[Any], Any]
    answer: Any = None
    size: float = 1.0


def judge(state: vmcs.VMCSState, matrix: np.ndarray | None, copies: int, tol: float) -> dict:
    """Measure `state`, whose first copy has the density `matrix`, if that is known.

    Return the largest true `error` over `tol` of the measurements that issue no warning, the mean
    share of their entries that `error_of` has `covered`, and the share that have `warned`.
    """
    quiet, covered, warned = 0.0, list[float](), list[bool]()
    for function, answer, size in _measurements(state, matrix, copies):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                value = function(state)
            except ValueError as error:
                if not any(words in str(error) for words in _REFUSALS):
                    raise
                continue
            warned.append(any(w.category is vmcs.AccuracyWarning for w in caught))
            if answer is None:
                continue
            errors = np.abs(value - answer) / size
            if function is _mean_of_shots:
                errors -= 4 / _N_SHOTS**0.5
            else:
                band = state.error_of(function) / size + REFERENCE_ERROR
                covered.append(float(np.mean(errors <= band)))
        quiet = max(quiet, float(errors.max()) / tol * (not warned[-1]))
    return {"error": quiet, "covered": np.mean(covered or [np.nan]), "warned": np.mean(warned)}


def _mean_of_shots(state: vmcs.VMCSState) -> float:
    return state.sample(n_samples=_N_SHOTS, seed=0)[:, 0].mean()


def _measurements(state: Any, matrix: np.ndarray | None, copies: int) -> list[Measurement]:
    hilbert = state.hilbert_physical
    n, positions, waves = hilbert.size // copies, np.arange(hilbert.size)[:, None], [[0], [2.0]]
    few, angles = list(range(min(n, 4))), np.linspace(0.3, 2, hilbert.size)
    pair = sigmax(hilbert, 0) @ sigmaz(hilbert, n - 1)
    local = {
        "magnetization": lambda s: s.magnetization()[:n],
        "correlations": lambda s: s.correlations()[:n, :n],
        "matrix": lambda s: s.reduced_density_matrix(few),
        "purity of two": lambda s: s.purity([0, 1]),
        "expect": lambda s: s.expect(pair).mean.real,
        "marginal": lambda s: 2 * np.pi * s.husimi(0.3, 0.3, site=0),
        "shots": _mean_of_shots,
    }
    whole = {
        "structure factor": lambda s: s.structure_factor(waves, positions, "x"),
        "squeezing": lambda s: s.spin_squeezing(),
    }
    # On a large lattice these would fit components to the state first, which takes long.
    if hilbert.size <= 12 or state.ansatz == "closure":
        whole["purity"] = lambda s: s.purity()
        whole["husimi"] = lambda s: (2 * np.pi) ** n * s.husimi(angles, angles)
    answers = {} if matrix is None else _answers(matrix, n, angles[:n], np.ravel(waves))
    sizes = {"structure factor": n**0.5, "squeezing": n**0.5 * max(answers.get("squeezing", 1), 1)}
    return [
        Measurement(
            f, answers.get(name) if name in local or copies == 1 else None, sizes.get(name, 1)
        )
        for name, f in (local | whole).items()
    ]


def _answers(matrix: np.ndarray, n: int, angles: np.ndarray, waves: np.ndarray) -> dict[str, Any]:
    def on(site: int, letter: str) -> np.ndarray:
        return reduce(np.kron, [np.eye(2**site), MATRICES[letter], np.eye(2 ** (n - 1 - site))])

    def reduced(count: int) -> np.ndarray:
        return np.einsum("ikjk->ij", matrix.reshape((2**count, 2 ** (n - count)) * 2))

    spins = np.array([[on(site, letter) for letter in "xyz"] for site in range(n)])
    means = np.einsum("iakl,lk->ia", spins, matrix).real
    pairs = np.einsum("iakl,jblk->ijab", spins, spins @ matrix).real
    phases = np.exp(1j * np.outer(waves, np.arange(n)))
    kets = np.transpose([np.cos(angles / 2), np.exp(1j * angles) * np.sin(angles / 2)])
    ket, total = reduce(np.kron, kets), means.sum(axis=0)
    answers = {
        "magnetization": means,
        "correlations": pairs,
        "matrix": reduced(min(n, 4)),
        "purity of two": np.sum(np.abs(reduced(2)) ** 2),
        "expect": pairs[0, n - 1, 0, 2],
        "marginal": np.vdot(kets[0], reduced(1) @ kets[0]).real,
        "shots": means[0, 2],
        "structure factor": np.einsum("ki,ij,kj->k", phases, pairs[..., 0, 0], phases.conj()).real
        / n,
        "purity": np.sum(np.abs(matrix) ** 2),
        "husimi": np.vdot(ket, matrix @ ket).real,
    }
    if np.linalg.norm(total) > 1e-6:
        across = np.linalg.svd(total[None])[2][1:]
        least = np.linalg.eigvalsh(across @ pairs.sum(axis=(0, 1)) @ across.T)[0]
        answers["squeezing"] = n * least / (total @ total)
    return answers
