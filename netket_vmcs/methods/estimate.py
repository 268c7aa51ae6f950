"""Turn an error in a Bloch vector into an error band for each observable.

`comparisons/accuracy/calibration.py` measures how well the bands cover the true errors.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from netket_vmcs.operators.algebra.terms import coordination
from netket_vmcs.operators.model import Model

from .interface import Task

_FEW_NEIGHBOURS = 6
"""Above this coordination number, an ansatz's error is taken to grow in proportion to it (see the
`power_law` cases of `comparisons/named_cases.py`)."""
_LOST = 1.0
"""A value is lost if it has changed between two runs by this many times its operator's bound."""


@dataclass(frozen=True)
class BandTuning:
    """The constants of the error bands. `accuracy.heuristics` switches each off in turn.

    Attributes:
        negativity: A negative eigenvalue −λ of two sites counts as an error of this times λ.
        random_signs: Up to this error the strings of a sum are taken to err with random signs.
            Beyond it their signs are taken to agree more and more.
        memory: For how many of the fastest time scales an error goes on counting.
        often_enough: A kind of jump that has been seen this often is taken to act only locally.
    """

    negativity: float = 0.5
    random_signs: float = 0.01
    memory: float = 8.0
    often_enough: int = 2


TUNING = BandTuning()


def neighbour_factor(model: Model) -> float:
    """Return the factor by which an error grows when those of many neighbours share a sign."""
    return max(coordination(model.couplings) / _FEW_NEIGHBOURS, 1)


def band(task: Task, error: np.ndarray, signs_agree: bool = False) -> np.ndarray:
    """Scale the `error` ε(t) of a single string, (T,), to the observables: (M, T).

    An observable Σ aₛ Bₛ errs by ε √(Σ|aₛ|²) if the errors of its strings have random signs, and
    by ε Σ|aₛ| if their signs agree, as they do in an ordered phase or where they are large.
    """
    sizes, bounds = task.observables.sizes[:, None], task.observables.bounds[:, None]
    known = np.where(np.isinf(error), 0, error)
    factors = bounds if signs_agree else np.clip(sizes * known / TUNING.random_signs, sizes, bounds)
    return spread_in_time(task, np.where(np.isinf(error), np.inf, known * factors))


def spread_in_time(task: Task, error: np.ndarray) -> np.ndarray:
    """Return the largest error(s) exp(−(t − s) r / `memory`) for s ≤ t, with r the fastest rate.

    Two curves can cross by chance, so a small difference at one time does not make a small error.
    No time takes anything from later ones: a run that fails late has been right until then.
    """
    if task.times is None or not error.any():
        return error
    gaps = np.diff(task.times[: error.shape[1]]) * task.model.fastest_rate / TUNING.memory
    exponents = np.append(0, np.cumsum(np.minimum(gaps, 700)))
    with np.errstate(divide="ignore"):
        logs = np.log(error)
    return np.maximum(error, np.exp(np.maximum.accumulate(logs + exponents, axis=1) - exponents))


def truncation_band(
    task: Task, left_out: np.ndarray, lowest_eigenvalue: np.ndarray,
    differences: Iterable[np.ndarray],
) -> np.ndarray:  # fmt: skip
    """Estimate the truncation error (M, T) as the largest of three independent signs of one.

    Runs can agree with each other and be wrong together, so their differences alone do not do.

    Args:
        left_out: The method's estimate (T,) of the effect on a string of what it has left out.
        lowest_eigenvalue: That of the state of any two coupled sites, (T,).
        differences: Those from earlier runs, each (M, T), scaled by how much they still count.
    """
    own = np.maximum(left_out, -TUNING.negativity * lowest_eigenvalue)
    error = band(task, own, signs_agree=bool(left_out.any()) and task.model.order is not None)
    if differences := list(differences):
        change = np.abs(differences).max(axis=0)
        error = np.maximum(error, spread_in_time(task, change))
        bounds = task.observables.bounds[:, None]
        largest = (change / np.maximum(bounds, 1e-300)).max(initial=0)
        # In a steady state, a value that has been lost has had time to spoil all the others.
        if not task.is_dynamics and largest > _LOST:
            error = np.maximum(error, largest * bounds)
    return error
