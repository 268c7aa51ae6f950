"""Operators, prepared for being measured often on states with one symmetry group."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from netket_vmcs.operators.algebra.basis import site_rotations
from netket_vmcs.operators.algebra.ranges import value_range
from netket_vmcs.operators.algebra.strings import Strings
from netket_vmcs.operators.frames import Frame
from netket_vmcs.operators.symmetry.group import Group


class Observables:
    """M operators, as a constant plus a matrix times the values of their distinct strings.

    Attributes:
        batches: For each length r, the strings' sites and basis indices (letters), each (T, r).
        matrix: The coefficients, (M, all strings).
        sizes: √(Σ |coefficient|²), (M,): the effect of unit errors of random sign in the strings.
        bounds: Σ |coefficient|, (M,): the largest effect of such errors.
        emphasis: The extra weight of these operators when cumulant strings are selected.
    """

    emphasis = 1.0

    def __init__(self, operators: Sequence[Strings], group: Group) -> None:
        self.operators = operators
        self.is_hermitian = np.array([operator.is_hermitian for operator in operators], dtype=bool)
        self.constants = np.array([operator.terms.get((), 0j) for operator in operators])
        by_length = defaultdict(list)
        for row, operator in enumerate(operators):
            for string in filter(None, operator.terms):
                by_length[len(string)].append((string, row, operator.terms[string]))

        self.batches: list[tuple[np.ndarray, np.ndarray]] = []
        blocks = [sparse.csr_array((len(operators), 0), dtype=complex)]
        for terms in by_length.values():
            factors, rows, coefficients = map(np.array, zip(*terms, strict=True))
            factors[..., 0] = group.to_first(factors[..., 0])
            distinct, columns = np.unique(factors, axis=0, return_inverse=True)
            self.batches.append((distinct[..., 0], distinct[..., 1]))
            shape = (len(operators), len(distinct))
            blocks.append(sparse.csr_array((coefficients, (rows, columns.ravel())), shape=shape))
        self.matrix = sparse.hstack(blocks, format="csr")
        self.sizes = np.sqrt((abs(self.matrix) ** 2).sum(axis=1))
        self.bounds = abs(self.matrix).sum(axis=1)

    @property
    def longest(self) -> int:
        """The largest number of sites in any string."""
        return max((sites.shape[1] for sites, _ in self.batches), default=0)

    def under(self, group: Group) -> "Observables":
        """Prepare the same operators for states with another group."""
        return Observables(self.operators, group)

    def at(self, t: float) -> "Observables":
        """Return the observables at time `t`. Only those in a rotating frame depend on it."""
        return self

    def combine(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Return the operators' values (M,) from those of each batch's strings."""
        return self.constants + self.matrix @ np.concatenate([np.zeros(0), *values])

    def combine_along(self, values: Sequence[np.ndarray], times: np.ndarray) -> np.ndarray:
        """Do the same at each of T `times`, for values with a last axis of that length: (M, T)."""
        strings = np.concatenate([np.zeros((0, len(times))), *values])
        return self.constants[:, None] + self.matrix @ (self._weights_at(times) * strings)

    def of_product(self, means: np.ndarray) -> np.ndarray:
        """Return the operators' values (M,) in the product of the Bloch vectors `means` (N, A)."""
        return self.combine(
            [means[sites, letters - 1].prod(axis=1) for sites, letters in self.batches]
        )

    def beyond_range(self, values: np.ndarray) -> np.ndarray:
        """Return how far `values` (M, T) lie outside what their operators can have in any state."""
        low, high = self._ranges
        return np.maximum(np.maximum(low - values.real, values.real - high), 0)

    @cached_property
    def _ranges(self) -> np.ndarray:
        return np.transpose([*map(value_range, self.operators)])[..., None]

    def _weights_at(self, times: np.ndarray) -> np.ndarray:
        """Return a factor on each string's value at each time, in a shape that broadcasts."""
        return np.ones(1)

    def numbers(self, values: np.ndarray) -> list[np.ndarray]:
        """Return the rows of `values`, real where the operator is Hermitian."""
        pairs = zip(values, self.is_hermitian, strict=True)
        return [row.real if is_real else row for row, is_real in pairs]


class RotatingObservables(Observables):
    """Laboratory operators for states in a rotating frame, as strings with varying weights."""

    def __init__(self, operators: Sequence[Strings], group: Group, frame: Frame) -> None:
        super().__init__(operators, group)
        self._frame = frame
        self._letters = []
        reach = sum(np.abs(site_rotations(unitaries)) for unitaries in frame.samples()) > 1e-13
        origins = [np.zeros(0, int)]
        done = 0
        for k, (sites, letters) in enumerate(self.batches):
            origin, new = variants_of(sites, letters, np.asarray(reach))
            self.batches[k] = (sites[origin], new)
            self._letters.append(letters[origin])
            origins.append(origin + done)
            done += len(sites)
        self.matrix = self.matrix[:, np.concatenate(origins)]

    def under(self, group: Group) -> Observables:
        """Prepare the same operators, in the same frame, for states with another group."""
        return RotatingObservables(self.operators, group, self._frame)

    def at(self, t: float) -> Observables:
        """Set the strings' weights for time `t`, in place, and return these observables."""
        self._weights = self._weights_at(np.array([t]))[:, 0]
        return self

    def _weights_at(self, times: np.ndarray) -> np.ndarray:
        unitaries = self._frame.unitaries(times)
        rotations = site_rotations(np.concatenate(unitaries))
        rotations = rotations.reshape(*unitaries.shape[:2], *rotations.shape[1:])
        pairs = zip(self.batches, self._letters, strict=True)
        weights = [rotations[:, sites, old, new].prod(axis=2).T for (sites, new), old in pairs]
        return np.concatenate([np.zeros((0, len(times))), *weights])

    def combine(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Return the operators' values (M,) at the time last passed to `at`."""
        return super().combine([self._weights * np.concatenate([np.zeros(0), *values])])


def variants_of(
    sites: np.ndarray, letters: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """List all strings in which each letter a is replaced by some b with `reach[site, a, b]`.

    Return the row of `sites` (T, r) that each comes from, (V,), and its letters, (V, r).
    """
    origin = np.arange(len(sites))
    for leg in range(sites.shape[1]):
        rows, new = np.nonzero(reach[sites[origin, leg], letters[:, leg]])
        origin, letters = origin[rows], letters[rows]
        letters[:, leg] = new
    return origin, letters
