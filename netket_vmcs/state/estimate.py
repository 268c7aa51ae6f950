"""Estimate the error of anything that is computed from the state of a result."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from netket_vmcs.ansatz.base import Ansatz, Measure
from netket_vmcs.ansatz.capabilities import RandomSample
from netket_vmcs.operators.model import coupling_distances

_WARNED_ABOVE = 2.0
"""A measurement warns if its estimated error is this many times `tol`, for its size. That allows
for cautious estimates, which only a converged result is known to have."""
_MOST_CLUSTERS, _CLUSTER_MOMENTS = 8, 256
"""A start is judged on so many clusters of nearby sites, each with up to so many moments."""
_FURTHER_SITE = 0.5
"""Each site of a string beyond the second lets its error count this share, in a start."""


@dataclass(frozen=True, eq=False)
class StateEstimate:
    """What the call that made a state knows of that state's errors.

    Attributes:
        bias: The least error of any string. It leaves out what `RandomSample.own_error` shows.
        tol: The error in a string that the call has aimed for.
        earlier: The same state from the run before, if the ansatz is truncated.
        weight: The share of the difference from `earlier` that counts for one or two sites. For
            more it counts in full, since the call has not judged those.
        pair_bias: The least error of a string on several sites, if that is above the `bias`.
        converged: Whether the method has met `tol`, without a caveat of its own.
    """

    bias: float = 0.0
    tol: float = np.inf
    earlier: Ansatz | None = None
    weight: float = 1.0
    pair_bias: float = 0.0
    converged: bool = True

    @property
    def worst_bias(self) -> float:
        """The larger of `bias` and `pair_bias`."""
        return max(self.bias, self.pair_bias)

    def deviation(
        self, state: Ansatz, measure: Measure, value: np.ndarray, n_sites: int
    ) -> np.ndarray:
        """Estimate how far the `value` of `measure(state)` is off, apart from the `bias`.

        Args:
            n_sites: The most sites of any string that the measurement depends on.
        """
        error = np.zeros(np.shape(value))
        if isinstance(state, RandomSample):
            error = error + state.own_error(measure)
        if self.earlier is None:
            return error
        return error + (self.weight if n_sites <= 2 else 1) * np.abs(value - measure(self.earlier))

    def error(
        self, state: Ansatz, deviation: np.ndarray, n_sites: int, size: float = 1.0
    ) -> np.ndarray:
        """Return the whole error of a measurement that is `size` times as large as one string."""
        if n_sites > 1:
            deviation = np.maximum(deviation, size * self.pair_bias)
        if self.earlier is not None:
            return np.maximum(deviation, size * self.bias)
        unseen = state.unseen_error if isinstance(state, RandomSample) else 0.0
        return np.maximum(deviation, size * unseen) + size * self.bias

    def is_worth_a_warning(self, error: float, size: float = 1.0) -> bool:
        """Tell whether a measurement of this `size` is less accurate than was asked for."""
        return not error <= (_WARNED_ABOVE if self.converged else 1) * self.tol * max(size, 1)

    def bias_as_start(self, state: Ansatz, couplings: sparse.csr_array | None) -> float:
        """Return the `bias` of the strings that a later model can soon turn into a mean."""
        worst = self.worst_bias
        if self.earlier is None or couplings is None:
            return worst
        for sites in _clusters(state, couplings):
            change = np.abs(state.site_moments(sites) - self.earlier.site_moments(sites))
            lengths = np.count_nonzero(np.indices(change.shape), axis=0)
            shares = self.weight * _FURTHER_SITE ** np.maximum(lengths - 2, 0)
            worst = max(worst, float((shares * change).max()))
        return worst


def _clusters(state: Ansatz, couplings: sparse.csr_array) -> Iterator[list[int]]:
    """Yield some sites that no symmetry relates, each with those that are nearest to it."""
    first = state.group.first
    for site in first[np.unique(np.linspace(0, len(first) - 1, _MOST_CLUSTERS).astype(int))]:
        nearest = np.argsort(coupling_distances(couplings, site), kind="stable")[:4]
        sizes = np.cumprod(np.square(np.take(state.dims, nearest)))
        yield nearest[: max(np.count_nonzero(sizes <= _CLUSTER_MOMENTS), 1)].tolist()
