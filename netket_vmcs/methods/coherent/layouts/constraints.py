"""The constraints that say which of a mixture's parameters are free, and how the others follow."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np

from netket_vmcs.operators.model import Model
from netket_vmcs.operators.symmetry.spin_rotations import SpinRotations

A = TypeVar("A", np.ndarray, jax.Array)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Constraints:
    """Linear constraints on the components, from spin rotations and from uniformity.

    The components come in H copies of K, one copy for each of the `rotations`. In each copy the
    last `n_uniform` are uniform: they are alike on all sites with the same label.

    A row is a weight and N Bloch vectors. The free parameters are the rows of the first copy, with
    the weights summed over all copies, and with one vector for each label in the uniform ones. The
    methods that convert between rows and free parameters take JAX's arrays too.

    Attributes:
        labels: The sublattice of each site, (N,). All symmetries permute the sublattices.
        spreading: The matrix (NA + 1, F) that takes a uniform component's F free parameters to
            its row.
    """

    rotations: SpinRotations
    labels: np.ndarray
    n_uniform: int = field(default=0, metadata={"static": True})
    spreading: Any = None

    def __post_init__(self) -> None:
        if self.spreading is None and isinstance(self.labels, np.ndarray):
            columns = self.uniform_columns
            object.__setattr__(self, "spreading", np.eye(columns.max() + 1)[columns])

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

    def n_free_components(self, count: int) -> int:
        """Return the number of non-uniform components in a copy, if all copies total `count`."""
        return count // self.n_copies - self.n_uniform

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

    def first_copy(self, rows: A) -> A:
        """Return the first K of the HK `rows`, with the summed weights of all copies."""
        if self.n_copies == 1:
            return rows
        factors = np.where(np.arange(rows.shape[1]) == 0, self.n_copies, 1.0)
        return rows[: len(rows) // self.n_copies] * factors

    def all_copies(self, first: A) -> A:
        """Return the HK rows of all copies from the K rows of `first_copy`."""
        if self.n_copies == 1:
            return first
        xp = first.__array_namespace__()
        vectors = xp.reshape(first[:, 1:], (len(first), len(self.labels), -1))
        copies = self.rotations.applied(vectors)
        weights = xp.concatenate([first[:, :1] / self.n_copies] * self.n_copies)
        return xp.concatenate([weights, copies.reshape(len(weights), -1)], axis=1)

    def summed(self, first: A) -> A:
        """Sum, for each free parameter, the entries of the first copy's K rows that it sets."""
        if not self.n_uniform:
            return first.ravel()
        free, uniform = first[: -self.n_uniform], first[-self.n_uniform :] @ self.spreading
        return first.__array_namespace__().concatenate([free.ravel(), uniform.ravel()])

    def spread(self, free: A) -> A:
        """Return the first copy's K rows from the free parameters. `summed` is its transpose."""
        n_shared = self.n_uniform * self.spreading.shape[1]
        rows = free[: len(free) - n_shared].reshape(-1, len(self.spreading))
        if not self.n_uniform:
            return rows
        uniform = free[-n_shared:].reshape(self.n_uniform, -1) @ self.spreading.T
        return free.__array_namespace__().concatenate([rows, uniform])


def has_pair_terms(model: Model) -> bool:
    """Tell whether every term acts on at most two sites, as Numba's loops and constraints need.

    A function of time may come up with terms on more sites, so it does not count.
    """
    return model.function is None and max(map(len, model.supports), default=0) <= 2
