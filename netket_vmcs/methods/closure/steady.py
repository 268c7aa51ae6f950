"""The moments that a closed set relaxes to, by implicit Euler steps that are very long."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from netket_vmcs.methods.interface import Unsuited
from netket_vmcs.numerics.budget import WORK_PER_SECOND, Budget, OutOfBudget
from netket_vmcs.numerics.layers import LayeredFactors, bytes_of, find_layers, work_of
from netket_vmcs.numerics.memory import RUNTIME_BYTES, require_bytes
from netket_vmcs.numerics.slow_modes import Solve, long_time_limit
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.slow_rates import slowest_plausible_rate

from .search import ClosedSet
from .tuning import TUNING

_UNIQUE_STEP, _CONSERVING_STEP = 1e14, 1e8
"""The step, in units of the fastest time scale. Rounding moves a conserved quantity in proportion
to it, so the first is shorter if there may be one."""
_MOST_STEPS = 12
_LARGEST_DENSE = 1500
"""The eigenvalues of at most this many moments are found."""
_ANYWHERE = 2.0
"""The distance of moments of which nothing is known."""
_ADVICE = "Observables on fewer sites need fewer strings."


class Limit(NamedTuple):
    """What the moments relax to.

    Attributes:
        moments: Those of all strings, (n,).
        distance: An estimate of how far any of them still is from its limit.
        leaked: A bound on what the weak links do to the identity and each seed, (S,).
        may_oscillate: Whether an undamped oscillation is possible. `moments` are then its average.
    """

    moments: np.ndarray
    distance: float
    leaked: np.ndarray
    may_oscillate: bool


def relax(
    closed: ClosedSet, model: Model, start: np.ndarray, n_seeds: int, budget: Budget
) -> Limit:
    """Find the limit of exp(A t) `start`. If the time is up first, `start` itself is returned.

    Raises:
        Unsuited: The factorisation takes more work than `max_seconds` allows.
        TooLargeError: Its factors do not fit in memory.
    """
    matrix = closed.matrices[0]
    leaked = np.zeros(n_seeds + 1)
    if not n_seeds:
        return Limit(start, 0.0, leaked, may_oscillate=False)
    rate = abs(matrix).max() or 1.0
    free = undamped_moments(matrix)
    factors = _Factors(matrix, budget)
    try:
        if np.count_nonzero(free) == 1:
            solve: Solve = factors.at(rate / _UNIQUE_STEP)
            moments, distance = _unique_limit(matrix, start, solve)
        else:
            slowest = slowest_plausible_rate(model)
            step = _CONSERVING_STEP / rate
            moments, distance, solve = long_time_limit(matrix, start, factors.at, step, slowest)
        for seed in range(1, n_seeds + 1) if closed.leaks.any() else ():
            budget.check_overtime()
            weights = cast(_Solve, solve).transposed(np.eye(1, len(start), seed)[0])
            leaked[seed] = closed.leaks @ np.abs(weights)
    except OutOfBudget:
        return Limit(start, _ANYWHERE, leaked, may_oscillate=False)
    if not np.isfinite(moments).all():
        return Limit(start, _ANYWHERE, np.zeros(n_seeds + 1), may_oscillate=False)
    distance = distance if distance < _ANYWHERE else _ANYWHERE
    return Limit(moments, distance, leaked, _may_oscillate(matrix[free][:, free], rate))


def _unique_limit(
    matrix: sparse.csr_array, start: np.ndarray, solve: Solve
) -> tuple[np.ndarray, float]:
    """Return the moments that every start relaxes to, and their distance from that limit."""
    # A mode that is too slow even for these steps shows in the difference between two starts.
    other = np.append(1, np.random.default_rng(0).uniform(-1, 1, len(start) - 1))
    moments = np.column_stack([start, other])
    changes = [np.inf]
    while len(changes) <= _MOST_STEPS and changes[-1] > 1e-15:
        moments += (change := solve(matrix @ moments))
        changes.append(np.abs(change).max())
    ratio = min(changes[-1] / changes[-2], 0.999) if changes[-1] > 1e-13 else 0
    return moments[:, 0], max(changes[-1] / (1 - ratio), np.ptp(moments, axis=1).max(), 1e-15)


@dataclass(frozen=True)
class _Solve:
    """Multiplies by (s − A)⁻¹, but leaves out the identity, whose moment stays 1.

    Attributes:
        factors: Those of s − A on the other strings, or None if that is singular.
    """

    factors: SuperLU | LayeredFactors | None

    def __call__(self, right: np.ndarray, trans: str = "N") -> np.ndarray:
        found = np.zeros(right.shape)
        found[1:] = np.nan if self.factors is None else self.factors.solve(right[1:], trans)
        return found

    def transposed(self, right: np.ndarray) -> np.ndarray:
        """Multiply by the transpose instead."""
        return self(right, "T")


class _Factors:
    """Factorises s − A within a budget: by SuperLU, or by layers if its factors would fill in."""

    def __init__(self, matrix: sparse.csr_array, budget: Budget) -> None:
        self._matrix = matrix[1:, 1:]
        self._budget = budget
        size = self._matrix.shape[0]
        layers = find_layers(self._matrix) if size > TUNING.always_sparse else []
        widest = max(map(len, layers), default=0)
        # A layer of a plane has about √size strings.
        self._layers = layers if widest > TUNING.widest_layer * size**0.5 else None
        if self._layers is None:
            return
        require_bytes(RUNTIME_BYTES + bytes_of(layers), _ADVICE)
        if (work := work_of(layers)) > WORK_PER_SECOND * budget.max_seconds:
            raise Unsuited(
                f"The steady state of {size + 1} strings takes about {work:.0f} s on one core.",
                f"Raise `max_seconds` (now {budget.max_seconds:g}). {_ADVICE}",
            )

    def at(self, shift: float) -> _Solve:
        """Factorise for s = `shift`."""
        size = self._matrix.shape[0]
        shifted = sparse.csr_array(shift * sparse.eye_array(size) - self._matrix)
        if self._layers is not None:
            return _Solve(LayeredFactors(shifted, self._layers, self._budget.spend))
        self._budget.spend(TUNING.work_per_factorised * size**1.5)
        try:
            return _Solve(splu(shifted.tocsc()))
        except RuntimeError:
            return _Solve(None)


def undamped_moments(matrix: sparse.csr_array) -> np.ndarray:
    """Return a mask of the moments that a mode without decay could involve.

    The eigenvalues are those of the blocks that are linked both ways. If a block's symmetric part
    is diagonally dominant, such a mode vanishes wherever the dominance is strict. The equation of a
    moment that vanishes then forces a further one to do so, if only one is left in it.
    """
    labels = connected_components(matrix, connection="strong")[1]
    rows, columns = (entries := matrix.tocoo()).coords
    within = entries.data * ((labels[rows] == labels[columns]) & (rows != columns))
    links = sparse.csr_array((within, (rows, columns)), matrix.shape)
    floor = 1e-12 * abs(matrix).max()
    margins = -matrix.diagonal() - abs(links + links.T).sum(axis=1) / 2
    free = (margins <= floor) | np.isin(labels, labels[margins < -floor])
    pattern = (abs(links) > floor).astype(float)
    while (forced := free & (pattern.T @ (~free & (pattern @ free == 1)) > 0)).any():
        free &= ~forced
    return free


def _may_oscillate(matrix: sparse.csr_array, rate: float) -> bool:
    """Tell whether any block may have an eigenvalue on the imaginary axis, other than 0."""
    labels = connected_components(matrix, connection="strong")[1]
    for label in np.flatnonzero(np.bincount(labels) > 1):
        if len(own := np.flatnonzero(labels == label)) > _LARGEST_DENSE:
            return True
        values = np.linalg.eigvals(matrix[own][:, own].toarray()) / rate
        if ((values.real > -1e-10) & (np.abs(values.imag) > 1e-7)).any():
            return True
    return False
