"""The constraints that say which of a mixture's parameters are free, and how the others follow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netket_vmcs.operators.model import Model
from netket_vmcs.operators.symmetry.spin_rotations import SpinRotations


@dataclass(frozen=True, eq=False)
class Constraints:
    """Linear constraints on the components, from spin rotations and from uniformity.

    The components come in H copies of K, one copy for each of the `rotations`. In each copy the
    last `n_uniform` are uniform: they are alike on all sites with the same label.

    A row is a weight and N Bloch vectors. The free parameters are the rows of the first copy, with
    the weights of all copies, and with one vector for each label in the uniform ones.

    Attributes:
        labels: The sublattice of each site, (N,). All symmetries permute the sublattices.
    """

    rotations: SpinRotations
    labels: np.ndarray
    n_uniform: int = 0

    @classmethod
    def none(cls, n_sites: int, n_axes: int) -> "Constraints":
        """Return the constraints that leave every parameter free."""
        return cls(SpinRotations.trivial(n_sites, n_axes), np.zeros(n_sites, int))

    @property
    def n_copies(self) -> int:
        """The number H of copies of each component, itself included."""
        return len(self.rotations.matrices)

    @cached_property
    def uniform_columns(self) -> np.ndarray:
        """The index of each entry of a uniform component's row among its free parameters."""
        n_axes = self.rotations.matrices.shape[-1]
        return np.append(0, 1 + n_axes * self.labels[:, None] + np.arange(n_axes))

    def few_images(self, group: np.ndarray) -> np.ndarray:
        """Return one element of `group` for each way in which it permutes the sublattices."""
        return group[np.sort(np.unique(self.labels[group], axis=0, return_index=True)[1])]

    def smoothed(self, vectors: np.ndarray) -> np.ndarray:
        """Average `vectors` (…, N, A) over each sublattice, keeping their shape."""
        members = self.labels == np.unique(self.labels)[:, None]
        return (members / members.sum(axis=1, keepdims=True) @ vectors)[..., self.labels, :]

    def are_uniform(self, vectors: np.ndarray) -> np.ndarray:
        """Tell for each component of `vectors` (K, N, A) whether it is constant on sublattices."""
        return np.abs(vectors - self.smoothed(vectors)).max(axis=(1, 2)) < 1e-10

    def first_copy(self, rows: np.ndarray) -> np.ndarray:
        """Return the first K of the HK `rows`, with the summed weights of all copies."""
        first = rows[: len(rows) // self.n_copies].copy()
        first[:, 0] *= self.n_copies
        return first

    def all_copies(self, first: np.ndarray) -> np.ndarray:
        """Return the HK rows of all copies from the K rows of `first_copy`."""
        if self.n_copies == 1:
            return first
        vectors = self.rotations.applied(first[:, 1:].reshape(len(first), len(self.labels), -1))
        weights = np.tile(first[:, 0] / self.n_copies, self.n_copies)
        return np.column_stack([weights, vectors.reshape(len(weights), -1)])

    def summed(self, first: np.ndarray) -> np.ndarray:
        """Sum, for each free parameter, the entries of the first copy's K rows that it sets."""
        n_free = len(first) - self.n_uniform
        if not self.n_uniform:
            return first.ravel()
        return np.append(first[:n_free], first[n_free:] @ self._spreading)

    def spread(self, free: np.ndarray) -> np.ndarray:
        """Return the first copy's K rows from the free parameters. `summed` is its transpose."""
        columns, n_shared = self.uniform_columns, self.n_uniform * self._spreading.shape[1]
        rows = free[: len(free) - n_shared].reshape(-1, len(columns))
        if not self.n_uniform:
            return rows
        return np.concatenate([rows, free[-n_shared:].reshape(self.n_uniform, -1)[:, columns]])

    @cached_property
    def _spreading(self) -> np.ndarray:
        return np.eye(self.uniform_columns.max() + 1)[self.uniform_columns]


def has_pair_terms(model: Model) -> bool:
    """Tell whether every term acts on at most two sites, as Numba's loops and constraints need.

    A function of time may come up with terms on more sites, so it does not count.
    """
    return model.function is None and max(map(len, model.supports), default=0) <= 2
