"""The moments that a closed set relaxes to, by implicit Euler steps that are very long."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from netket_vmcs.numerics.budget import Budget

from .search import ClosedSet
from .tuning import TUNING

_UNIQUE_STEP, _CONSERVING_STEP = 1e14, 1e8
"""The step, in units of the fastest time scale. Rounding moves a conserved quantity in proportion
to it, so it is shorter if there may be one."""
_MOST_STEPS, _LARGEST_DENSE = 12, 1500
"""At most this many steps are taken, and the eigenvalues of at most this many moments are found."""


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


def relax(closed: ClosedSet, start: np.ndarray, n_seeds: int, budget: Budget) -> Limit:
    """Find the limit of exp(A t) `start`."""
    matrix, size = closed.matrices[0], len(start)
    if not n_seeds:
        return Limit(start, 0.0, np.zeros(1), may_oscillate=False)
    rate, free = abs(matrix).max() or 1.0, undamped_moments(matrix)
    is_unique = np.count_nonzero(free) == 1
    step = (_UNIQUE_STEP if is_unique else _CONSERVING_STEP) / rate
    budget.check_overtime(work := TUNING.work_per_factorised * size**1.5)
    budget.charge(work)
    factors = splu(sparse.csc_array(sparse.eye_array(size - 1) / step - matrix[1:, 1:]))
    # A mode that is too slow even for these steps shows in the difference between two starts.
    other = np.append(1, np.random.default_rng(0).uniform(-1, 1, size - 1))
    moments, changes = np.column_stack([start, other if is_unique else start]), [np.inf]
    while len(changes) <= _MOST_STEPS and changes[-1] > 1e-15 * (1 if is_unique else step * rate):
        moments[1:] += (change := factors.solve((matrix @ moments)[1:]))
        changes.append(np.abs(change).max())
    is_slow = changes[-1] > 1e-13 * (1 if is_unique else step * rate / 100)
    ratio = min(changes[-1] / changes[-2], 0.999) if is_slow else 0
    distance = max(changes[-1] / (1 - ratio), np.ptp(moments, axis=1).max(), 1e-15)
    leaked = np.zeros(n_seeds + 1)
    for seed in range(n_seeds if closed.leaks.any() else 0):
        budget.check_overtime()
        leaked[seed + 1] = closed.leaks[1:] @ np.abs(
            factors.solve(np.eye(1, size - 1, seed)[0], "T")
        )
    return Limit(moments[:, 0], distance, leaked, _may_oscillate(matrix[free][:, free], rate))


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
