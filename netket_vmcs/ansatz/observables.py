"""Operators, prepared for being measured often on states with one symmetry group."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from netket_vmcs.operators.algebra.basis import site_rotations
from netket_vmcs.operators.algebra.strings import Strings
from netket_vmcs.operators.frames import Frame
from netket_vmcs.operators.symmetry.group import Group


class Observables:
    """M operators, as a constant plus a matrix times the values of their distinct strings.

    Attributes:
        batches: For each length r, the strings' sites and letters, each (T, r).
        matrix: The coefficients, (M, all strings).
        sizes: How much each value can change if each string's does by 1, signs being random.
        bounds: The same if the signs agree.
        emphasis: How much more than the means they weigh, when strings are chosen.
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
        """The most sites of a string."""
        return max((sites.shape[1] for sites, _ in self.batches), default=0)

    def under(self, group: Group) -> "Observables":
        """Prepare the same operators for states with another group."""
        return Observables(self.operators, group)

    def at(self, t: float) -> "Observables":
        """As they are at the time `t`."""
        return self

    def combine(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """The operators' values (M,) from those of each batch's strings."""
        return self.constants + self.matrix @ np.concatenate([np.zeros(0), *values])

    def numbers(self, values: np.ndarray) -> list[np.ndarray]:
        """The rows of `values`, real where the operator is Hermitian."""
        pairs = zip(values, self.is_hermitian, strict=True)
        return [row.real if is_real else row for row, is_real in pairs]


class RotatingObservables(Observables):
    """The laboratory's operators, for states in a rotating frame. Their strings stay the same."""

    def __init__(self, operators: Sequence[Strings], group: Group, frame: Frame) -> None:
        super().__init__(operators, group)
        self._frame, self._letters = frame, []
        # At times that have nothing to do with any period, whatever can mix has mixed.
        generic = frame.t0 + np.array([0.37, 1e3 / 7, 1e7 / 13]) / np.abs(frame.hamiltonians).max()
        reach = sum(np.abs(site_rotations(frame.unitaries(t))) for t in generic) > 1e-13
        origins, done = [np.zeros(0, int)], 0
        for k, (sites, letters) in enumerate(self.batches):
            origin, new = variants_of(sites, letters, np.asarray(reach))
            self.batches[k] = (sites[origin], new)
            self._letters.append(letters[origin])
            origins.append(origin + done)
            done += len(sites)
        self.matrix = self.matrix[:, np.concatenate(origins)]

    def under(self, group: Group) -> Observables:
        return RotatingObservables(self.operators, group, self._frame)

    def at(self, t: float) -> Observables:
        rotations = site_rotations(self._frame.unitaries(t))
        pairs = zip(self.batches, self._letters, strict=True)
        weights = [rotations[sites, old, new].prod(axis=1) for (sites, new), old in pairs]
        self._weights = np.concatenate([np.zeros(0), *weights])
        return self

    def combine(self, values: Sequence[np.ndarray]) -> np.ndarray:
        return super().combine([self._weights * np.concatenate([np.zeros(0), *values])])


def variants_of(
    sites: np.ndarray, letters: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """All strings in which each letter a is replaced by a b with `reach[site, a, b]`.

    Returns the row that each comes from, and its letters.
    """
    origin = np.arange(len(sites))
    for leg in range(sites.shape[1]):
        rows, new = np.nonzero(reach[sites[origin, leg], letters[:, leg]])
        origin, letters = origin[rows], letters[rows]
        letters[:, leg] = new
    return origin, letters
