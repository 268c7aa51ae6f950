"""The geometric tensor T = ⟨∂ρ, ∂ρ⟩ as a Numba loop, the counterpart of `integrals.tensor`.

With P_g the product of the sites' overlaps of an image g of component k with component l,

    T_kl = mean over g of ∂_k ∂_l (c_k c_l P_g),

where ∂_k is along the free parameters of the bra, and ∂_l along those of the ket.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

from netket_vmcs.methods.coherent.layouts.constraints import Constraints
from netket_vmcs.numerics.compiling import compiled, in_threads

from .blas import Product, factorise, set_product
from .images import NUDGE, Pairs, Vectors


class _PairBatch(NamedTuple):
    """Pairs of components, and the M meetings: the pairs of sites that some image superposes.

    Attributes:
        meetings: The left copy, both sites, and the columns of their vectors in a block, (M, 5).
        images: The row of `meetings` for each image and site, (HG, N).
        table: Memory for each meeting's overlap o, its summed P_g, and ∂ ln o on both sides.
        block: Memory for one block of T.
    """

    pairs: np.ndarray
    meetings: np.ndarray
    images: np.ndarray
    table: np.ndarray
    block: Product

    @classmethod
    def of(cls, pairs: Pairs, constraints: Constraints) -> "_PairBatch":
        n_copies, n_sites = constraints.rotations.permutations.shape
        n_axes = constraints.rotations.matrices.shape[-1]
        every = np.broadcast_arrays(
            np.arange(n_copies)[:, None, None], pairs.sources, np.arange(n_sites)
        )
        shape = (n_copies, n_sites, n_sites)
        distinct, images = np.unique(np.ravel_multi_index(every, shape), return_inverse=True)
        h, j, i = np.unravel_index(distinct, shape)
        columns = 1 + n_axes * np.array([np.arange(n_sites), constraints.labels])
        left, right = columns[pairs.n_uniform // 2], columns[min(pairs.n_uniform, 1)]
        meetings = np.column_stack(
            [h, j, i, left[constraints.rotations.permutations[h, j]], right[i]]
        )
        tables = (meetings.astype(np.uint32), images.reshape(-1, n_sites).astype(np.uint32))
        block = Product.of_size(left.max() + n_axes, right.max() + n_axes, images.size // n_sites)
        return cls(pairs.components, *tables, np.zeros((len(h), 2 + 2 * n_axes)), block)


class Tensor:
    """The geometric tensor T of the free parameters, with a solver for (T + ε) x = b."""

    def __init__(self, by_thread: list[list[Pairs]], constraints: Constraints, count: int) -> None:
        columns = constraints.uniform_columns
        self._rotations = constraints.rotations.matrices
        sizes = np.repeat(
            [len(columns), columns.max() + 1],
            [count - constraints.n_uniform, constraints.n_uniform],
        )
        self._weight_rows = (np.cumsum(sizes) - sizes).astype(np.uint32)
        self._matrix = np.zeros((sizes.sum(), sizes.sum()))
        self._diagonal = np.einsum("ii->i", self._matrix)
        self._has_factor = False
        self._overlaps = np.ix_(*[self._weight_rows.astype(int)] * 2)
        self._counts = 2 * np.triu(np.ones((count, count))) - np.eye(count)
        self._by_thread = [[_PairBatch.of(p, constraints) for p in own] for own in by_thread]

    def update(self, sites: Vectors) -> float:
        """Compute the blocks of T on and above the diagonal, and return ‖ρ‖²."""
        weights = sites.weights
        to_right = sites.vectors[..., 1:] * sites.slopes
        to_left = to_right[0] @ self._rotations[:, None]
        to_both = (self._rotations.mT * sites.slopes**2).copy()
        fixed = (weights, sites.vectors, to_left, to_right, to_both, self._weight_rows)
        loop = _loop(len(sites.slopes))

        def fill(batches: list[_PairBatch]) -> None:
            for batch in batches:
                loop(*fixed, *batch, self._matrix)

        in_threads(fill, self._by_thread)
        return float(weights @ (self._matrix[self._overlaps] * self._counts) @ weights)

    def factorise(self, shift: np.ndarray) -> None:
        """Overwrite T with the Cholesky factor of T + ε."""
        self._diagonal += shift + 1e-12 * self._diagonal
        self._has_factor = factorise(self._matrix)

    def solve(self, right_sides: np.ndarray) -> np.ndarray:
        """Return (T + ε)⁻¹ `right_sides`, or NaN if the factorisation has failed."""
        if not self._has_factor:
            return np.nan * right_sides
        # For two columns, this takes half the time of LAPACK's solver.
        halfway = (dtrsv(self._matrix.T, column, lower=True) for column in right_sides.T)
        return np.array([dtrsv(self._matrix.T, x, lower=True, trans=True) for x in halfway]).T


@cache
def _loop(n_axes: int) -> Callable[..., None]:
    """Compile the loop for Bloch vectors of `n_axes` = A entries."""

    def fill_blocks(
        weights: np.ndarray, vectors: np.ndarray, to_left: np.ndarray, to_right: np.ndarray,
        to_both: np.ndarray, rows: np.ndarray, pairs: np.ndarray, meetings: np.ndarray,
        images: np.ndarray, table: np.ndarray, block: Product, tensor: np.ndarray,
    ) -> None:  # fmt: skip
        """Fill the blocks of `pairs`. The arrays `to_…` are derivatives of a site's overlap o."""
        left, right, out = block.left, block.right, block.out
        for pair in range(len(pairs)):
            k, n = pairs[pair, 0], pairs[pair, 1]
            for m in range(len(meetings)):
                h, j, i = meetings[m, 0], meetings[m, 1], meetings[m, 2]
                overlap = 0.0
                for a in range(n_axes + 1):
                    overlap += vectors[h, k, j, a] * vectors[0, n, i, a]
                overlap += NUDGE if -NUDGE / 2 < overlap < NUDGE / 2 else 0.0
                table[m, 0], table[m, 1] = overlap, 0.0
                inverse = 1 / overlap
                for a in range(n_axes):
                    table[m, 2 + a] = weights[k] * inverse * to_left[h, n, i, a]
                    table[m, 2 + n_axes + a] = weights[n] * inverse * to_right[h, k, j, a]

            for g in range(len(images)):
                product = 1.0 / len(images)
                for i in range(images.shape[1]):
                    product *= table[images[g, i], 0]
                for a in range(left.shape[1]):
                    left[g, a] = 0.0
                for a in range(right.shape[1]):
                    right[g, a] = 0.0
                left[g, 0], right[g, 0] = product, 1.0
                for i in range(images.shape[1]):
                    m = images[g, i]
                    row, column = meetings[m, 3], meetings[m, 4]
                    table[m, 1] += product
                    for a in range(n_axes):
                        left[g, row + a] += product * table[m, 2 + a]
                        right[g, column + a] += table[m, 2 + n_axes + a]
            set_product(block)

            for m in range(len(meetings)):
                h, row, column = meetings[m, 0], meetings[m, 3], meetings[m, 4]
                matched = table[m, 1]
                once = weights[k] * weights[n] * matched / table[m, 0]
                for a in range(n_axes):
                    twice = matched * table[m, 2 + a]
                    for b in range(n_axes):
                        out[row + a, column + b] += (
                            once * to_both[h, a, b] - twice * table[m, 2 + n_axes + b]
                        )
            row, column = rows[k], rows[n]
            for a in range(out.shape[0]):
                for b in range(out.shape[1]):
                    tensor[row + a, column + b] = out[a, b]

    return compiled(fill_blocks)
