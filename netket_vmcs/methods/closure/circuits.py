"""A circuit closes within its light cone: carry each string backwards through its gates.

This applies if each pulse, and the free evolution between them, is a product of gates that commute.
Each gate acts exactly, with no time steps. Where a sum of strings grows long, its smallest
coefficients are dropped. No channel enlarges an operator, so their sum bounds the error.
"""

from collections import defaultdict
from itertools import pairwise
from math import prod

import numpy as np
from scipy import sparse

from netket_vmcs.methods.interface import Task
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.operators.algebra.basis import filled_up, letter_norms
from netket_vmcs.operators.algebra.strings import Dims, Sites
from netket_vmcs.operators.algebra.terms import scaled
from netket_vmcs.operators.gates import commuting_gates
from netket_vmcs.operators.pulses import PulsedModel

from .search import NotClosed
from .tuning import TUNING

_DROPPED_SHARE = 1 / 20
"""One gate may use up this share of the error that is still allowed."""


class Circuit:
    """The layers of gates that lead from the start of a task through its output times.

    Raises:
        NotClosed: The task is no such circuit.
    """

    def __init__(self, task: Task) -> None:
        model = task.model
        if not isinstance(model, PulsedModel) or not model.free.is_constant or task.times is None:
            raise NotClosed
        self._task = task
        stops = np.union1d(task.times, model.jumps_between(*task.times[[0, -1]]))
        self._n_layers = stops.searchsorted(task.times).tolist()
        self._layers: list[_Layer] = []
        known: dict[tuple[bytes, str], _Layer] = {}
        for start, end in pairwise(stops.tolist()):
            middle = (start + end) / 2
            if (key := (model.factors(middle).tobytes(), f"{end - start:.12g}")) not in known:
                known[key] = _Layer(scaled(model.terms(middle), end - start), task.dims)
            self._layers.append(known[key])

    def moments(self, strings: np.ndarray, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
        """Return the moments (n, T) of `strings` (n, N), and bounds on their errors.

        Raises:
            NotClosed: The light cone holds too many strings.
        """
        task, observables = self._task, self._task.observables
        ratios = np.maximum(observables.sizes, 1) / np.maximum(observables.bounds, 1e-300)
        allowed = task.tol * min(ratios.min(), 1) / 2
        limit = task.max_parameters or TUNING.most_carried
        norms = filled_up([*map(letter_norms, task.dims)])
        values, errors = np.zeros((2, len(strings), len(self._n_layers)))
        # The last time comes first, so that a light cone which is too large shows at once.
        for column, n_layers in [*enumerate(self._n_layers)][::-1]:
            vectors, layers = self._after_local_layers(self._layers[:n_layers])
            for row, string in enumerate(strings):
                carried = _Sum(string, task.dims, norms, allowed)
                for layer in layers[::-1]:
                    for sites, gate in layer.acting_on(carried.support()):
                        budget.charge(carried.apply(sites, gate))
                        budget.check()
                        if len(carried.coefficients) > limit:
                            raise NotClosed
                values[row, column] = task.start.weights @ carried.values_in(vectors)
                errors[row, column] = carried.dropped
        return values, errors

    def _after_local_layers(self, layers: list["_Layer"]) -> tuple[np.ndarray, list["_Layer"]]:
        """Let the first layers act on the start while it stays a mixture of products.

        Return its vectors (K, N, D), each with a 1 at the front, and the other layers.
        """
        vectors = np.pad(self._task.start.vectors, [(0, 0), (0, 0), (1, 0)], constant_values=1)
        for count, layer in enumerate(layers):
            if any(len(sites) > 1 for sites in layer.gates):
                return vectors, layers[count:]
            for (site,), gate in layer.gates.items():
                own = vectors[:, site, : gate.shape[0]]
                own[:] = own @ gate.T
        return vectors, []


class _Layer:
    """The commuting `gates` of one stretch of time."""

    def __init__(self, terms: dict[Sites, np.ndarray], dims: Dims) -> None:
        if (gates := commuting_gates(terms, dims)) is None:
            raise NotClosed
        self.gates = gates
        self._on_site = defaultdict(list)
        for sites in gates:
            for site in sites:
                self._on_site[site].append(sites)

    def acting_on(self, support: list[int]) -> list[tuple[Sites, sparse.csr_array]]:
        """Return the gates that touch `support`. Any other could act first, and so does nothing."""
        touching = {sites for site in support for sites in self._on_site[site]}
        return [(sites, self.gates[sites]) for sites in sorted(touching)]


class _Sum:
    """A sum of n strings, whose letters are held only for the sites that it has reached.

    Args:
        norms: The norm (N, D) of each basis operator.
        allowed: The most that may be `dropped`.
    """

    def __init__(self, string: np.ndarray, dims: Dims, norms: np.ndarray, allowed: float) -> None:
        self._dims, self._norms, self._allowed = dims, norms, allowed
        self._sites: list[int] = np.flatnonzero(string).tolist()
        self._letters = string[self._sites, None]
        self.coefficients = np.ones(1)
        self.dropped = 0.0
        # Equal strings are found by a random linear hash of 64 bits.
        self._weights = np.random.default_rng(0).integers(2**62, size=len(dims)) * 2 + 1
        self._keys = self._weights[self._sites] @ self._letters

    def support(self) -> list[int]:
        return np.compress(self._letters.any(axis=1), self._sites).tolist()

    def apply(self, sites: Sites, gate: sparse.csr_array) -> float:
        """Carry the sum backwards through one gate, and return the work."""
        if new := [site for site in sites if site not in self._sites]:
            self._sites += new
            self._letters = np.pad(self._letters, [(0, len(new)), (0, 0)])
        rows = [*map(self._sites.index, sites)]
        shape = [self._dims[site] ** 2 for site in sites]
        words = np.array(np.unravel_index(np.arange(prod(shape)), shape), np.uint8)
        hashes = self._weights[[*sites]] @ words
        before = np.ravel_multi_index(tuple(self._letters[rows]), shape)
        counts = np.diff(gate.indptr)[before]
        sources = np.repeat(np.arange(len(before)), counts)
        entries = np.arange(len(sources)) + np.repeat(
            gate.indptr[before] + counts - counts.cumsum(), counts
        )
        after = gate.indices[entries]
        keys = (self._keys - hashes[before])[sources] + hashes[after]
        values = self.coefficients[sources] * gate.data[entries]
        work = TUNING.work_per_gate + TUNING.work_per_carried * len(sources)
        if (counts > 1).any():
            keys, first, index = np.unique(keys, return_index=True, return_inverse=True)
            values, sources, after = np.bincount(index, values), sources[first], after[first]
        if (counts != 1).any():
            self._letters = self._letters.take(sources, axis=1)
        self._letters[rows] = words[:, after]
        self._keys, self.coefficients = keys, values
        if len(values) > TUNING.always_carried and (counts > 1).any():
            self._drop_smallest()
        return work

    def values_in(self, vectors: np.ndarray) -> np.ndarray:
        """Return the sum's values (K,) in the products with these `vectors` (K, N, D)."""
        moments = np.tile(self.coefficients, (len(vectors), 1))
        for site, letters in zip(self._sites, self._letters, strict=True):
            moments *= vectors[:, site, letters]
        return moments.sum(axis=1)

    def _drop_smallest(self) -> None:
        sizes = np.abs(self.coefficients)
        for site, letters in zip(self._sites, self._letters, strict=True):
            if self._dims[site] > 2:
                sizes *= self._norms[site, letters]
        order = sizes.argsort()
        totals = np.append(0, sizes[order].cumsum())
        count = int(totals.searchsorted(_DROPPED_SHARE * (self._allowed - self.dropped))) - 1
        self.dropped += totals[count]
        kept = order[count:]
        self._letters = self._letters.take(kept, axis=1)
        self._keys, self.coefficients = self._keys[kept], self.coefficients[kept]
