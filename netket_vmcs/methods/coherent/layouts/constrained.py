"""Components that cover the lattice, with copies under the symmetries that rotate the spins."""

from collections.abc import Collection
from dataclasses import dataclass
from math import isqrt

import numpy as np

from netket_vmcs.ansatz.products import Products
from netket_vmcs.numerics.memory import RUNTIME_BYTES
from netket_vmcs.operators.algebra.strings import Sites

from .base import Components
from .constraints import Constraints
from .full_lattice import FullLattice


@dataclass(frozen=True, eq=False)
class Constrained(FullLattice):
    """A layout in which some parameters follow from the others, as its `constraints` say.

    The state holds all copies, so that only its equations need to know of the constraints.
    """

    constraints: Constraints

    shrinking = "use a smaller lattice"

    @property
    def n_images(self) -> int:
        return self.symmetry.order * self.constraints.n_copies

    def constraints_for(self, dim: int) -> Constraints:
        return self.constraints

    def unconstrained(self) -> FullLattice:
        return FullLattice.of(self.symmetry)

    def idle_offsets(self, distances: np.ndarray, count: int, dim: int, seed: int) -> np.ndarray:
        first = self._first_offsets(distances, count // self.constraints.n_copies, dim, seed)
        return self.constraints.rotations.applied(first).reshape(1, count, *first.shape[1:])

    def starting_from(
        self, start: Products, count: int, distances: np.ndarray, seed: int
    ) -> Components:
        """Represent a `start` that has the symmetries, with `count` free components per copy."""
        constraints = self.constraints
        n_terms, _, n_axes = start.vectors.shape
        is_uniform = (
            n_terms <= constraints.n_uniform and constraints.are_uniform(start.vectors).all()
        )
        count = count if is_uniform else max(count, n_terms)
        offsets = self._first_offsets(
            distances, count + constraints.n_uniform, isqrt(n_axes + 1), seed
        )
        weights = np.zeros(len(offsets))
        vectors = offsets + self._centre(start, len(offsets))
        occupied = slice(count * is_uniform, count * is_uniform + n_terms)
        weights[occupied], vectors[occupied] = start
        rows = constraints.all_copies(np.column_stack([weights, vectors.reshape(len(weights), -1)]))
        return self.holding(rows[:, 0], rows[:, 1:].reshape(len(rows), -1, n_axes))

    def peak_bytes(self, count: int, dim: int, supports: Collection[Sites] = ()) -> float:
        each = self.component_size(dim)
        size = self.n_parameters(self.constraints.n_free_components(count), dim)
        applied = 6 * count * len(supports) * dim**4
        return RUNTIME_BYTES + 8.0 * (size**2 + applied + 8 * each * (each + self.n_images))

    def n_parameters(self, count: int, dim: int) -> int:
        uniform_size = int(self.constraints.uniform_columns.max()) + 1
        return count * self.component_size(dim) + self.constraints.n_uniform * uniform_size

    def total(self, count: int) -> int:
        return self.constraints.n_copies * (count + self.constraints.n_uniform)

    def _first_offsets(self, distances: np.ndarray, count: int, dim: int, seed: int) -> np.ndarray:
        """Return the idle offsets of the first copy, (count, N, A)."""
        return super().idle_offsets(distances, count, dim, seed)[0]

    def _centre(self, start: Products, count: int) -> np.ndarray:
        """Return the start's means (count, N, A), as sublattice averages for uniform components."""
        centre = np.tile(np.tensordot(*start, axes=1), (count, 1, 1))
        centre[count - self.constraints.n_uniform :] = self.constraints.smoothed(centre[0])
        return centre
