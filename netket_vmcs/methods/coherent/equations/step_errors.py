"""The size of a time step's error in a mixture of product states, in NumPy or in JAX."""

from dataclasses import dataclass, field

import jax
import numpy as np

from netket_vmcs.methods.coherent.integrals.overlaps import EitherArray
from netket_vmcs.methods.coherent.layouts.base import Components
from netket_vmcs.methods.coherent.tuning import TUNING


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StepErrors:
    """The norms of a time step's `error` in the `flat` parameters.

    Attributes:
        averaging: The matrix `Layout.averaging`, (O, Pn).
        share: The factor on a component's weight in each of its images.
        strictness: A factor on `norm`.
        pairs: The images (G, 2) of a pair of near sites. There are none on patches.
        shape: The shape of the rows of parameters, (P, K, nA + 1).
    """

    averaging: EitherArray
    share: EitherArray
    strictness: EitherArray
    pairs: EitherArray
    shape: tuple[int, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, components: Components, pair: np.ndarray, strictness: float) -> "StepErrors":
        """Build the norms for states shaped like `components`, with one `pair` of near sites."""
        layout = components.layout
        has_pairs = layout.covers_lattice and layout.n_sites > 1
        pairs = layout.group[:, pair] if has_pairs else np.zeros((0, 2), int)
        shape = (*components.weights.shape, components.vectors[0, 0].size + 1)
        return cls(layout.averaging, float(layout.share), float(strictness), pairs, shape)

    def norm(self, flat: EitherArray, error: EitherArray) -> EitherArray:
        """Return the error in the Bloch vectors, plus that in the parameters at a lower weight."""
        weights = self._rows(flat)[..., 0]
        importance = (self.share * weights) ** 2 + (TUNING.typical_weight / 3) ** 2
        squares = self._rows(error) ** 2
        means = self._in_means(flat, error)
        parameters = self.share**2 * squares[..., 0] + importance * squares[..., 1:].sum(axis=-1)
        total = parameters.sum() / TUNING.parameter_slack**2 + (means**2).sum()
        return self.strictness * (total / len(self.averaging)) ** 0.5

    def in_observables(self, flat: EitherArray, error: EitherArray) -> EitherArray:
        """Return the largest error in the Bloch vectors and in the moments of the pair of sites."""
        largest = abs(self._in_means(flat, error)).max()
        if not len(self.pairs):
            return largest
        change = self._moments(flat + error) - self._moments(flat)
        return flat.__array_namespace__().maximum(largest, abs(change).max())

    def _rows(self, flat: EitherArray) -> EitherArray:
        n_patches, count, size = self.shape
        return flat[: n_patches * count * size].reshape(self.shape)

    def _in_means(self, flat: EitherArray, error: EitherArray) -> EitherArray:
        right, wrong = self._rows(flat), self._rows(error)
        summed = wrong[:, None, :, 0] @ (right + wrong) + right[:, None, :, 0] @ wrong
        means = (self.averaging @ summed[..., 1:].reshape(self.averaging.shape[1], -1)).ravel()
        return means + error[wrong.size :] if len(error) > wrong.size else means

    def _moments(self, flat: EitherArray) -> EitherArray:
        (rows,) = self._rows(flat)
        vectors = rows[:, 1:].reshape(len(rows), self.averaging.shape[1], -1)[:, self.pairs]
        first = (rows[:, :1, None] * vectors[:, :, 0]).reshape(-1, vectors.shape[-1])
        return first.T @ vectors[:, :, 1].reshape(first.shape) / len(self.pairs)
