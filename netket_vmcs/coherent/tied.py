"""Components that cover the lattice, with copies under the symmetries that turn the spins."""

from collections.abc import Collection
from dataclasses import dataclass
from math import isqrt

import numpy as np

from ..ansatz.interface import Products
from ..ansatz.memory import RUNTIME_BYTES
from ..operators.models import Model
from ..operators.strings import Sites
from .components import Components
from .equations import ComponentEquations
from .host import HostEquations
from .ties import Ties
from .whole import Whole


@dataclass(frozen=True, eq=False)
class Tied(Whole):
    """The state holds all copies, so that only its equations need to know of the ties."""

    bound_by: Ties

    shrinking = "use a smaller lattice"

    @property
    def n_images(self) -> int:
        return self.symmetry.order * self.bound_by.n_copies

    def ties(self, dim: int) -> Ties:
        return self.bound_by

    def untied(self) -> Whole:
        return Whole.of(self.symmetry)

    def equations(self, model: Model) -> type[ComponentEquations]:
        return HostEquations

    def idle_offsets(self, distances: np.ndarray, count: int, dim: int, seed: int) -> np.ndarray:
        first = self._first_offsets(distances, count // self.bound_by.n_copies, dim, seed)
        return self.bound_by.turns.applied(first).reshape(1, count, *first.shape[1:])

    def starting_from(
        self, start: Products, count: int, distances: np.ndarray, seed: int
    ) -> Components:
        """With `count` free components in each copy. The `start` must have the symmetries."""
        ties, (n_terms, _, n_axes) = self.bound_by, start.vectors.shape
        is_uniform = n_terms <= ties.n_uniform and ties.are_uniform(start.vectors).all()
        count = count if is_uniform else max(count, n_terms)
        offsets = self._first_offsets(distances, count + ties.n_uniform, isqrt(n_axes + 1), seed)
        weights, vectors = np.zeros(len(offsets)), offsets + self._centre(start, len(offsets))
        occupied = slice(count * is_uniform, count * is_uniform + n_terms)
        weights[occupied], vectors[occupied] = start
        rows = ties.all_copies(np.column_stack([weights, vectors.reshape(len(weights), -1)]))
        return self.holding(rows[:, 0], rows[:, 1:].reshape(len(rows), -1, n_axes))

    def peak_bytes(self, count: int, dim: int, supports: Collection[Sites] = ()) -> float:
        ties, each = self.bound_by, self.n_free(dim)
        size = self.n_parameters(count // ties.n_copies - ties.n_uniform, dim)
        applied = 6 * count * len(supports) * dim**4
        return RUNTIME_BYTES + 8.0 * (size**2 + applied + 8 * each * (each + self.n_images))

    def n_parameters(self, count: int, dim: int) -> int:
        ties = self.bound_by
        return count * self.n_free(dim) + ties.n_uniform * (int(ties.uniform_columns.max()) + 1)

    def total(self, count: int) -> int:
        return self.bound_by.n_copies * (count + self.bound_by.n_uniform)

    def _first_offsets(self, distances: np.ndarray, count: int, dim: int, seed: int) -> np.ndarray:
        return super().idle_offsets(distances, count, dim, seed)[0]

    def _centre(self, start: Products, count: int) -> np.ndarray:
        """The start's Bloch vectors, smoothed for the uniform components."""
        ties, centre = self.bound_by, np.tile(np.tensordot(*start, axes=1), (count, 1, 1))
        centre[count - ties.n_uniform :] = ties.smoothed(centre[0])
        return centre
