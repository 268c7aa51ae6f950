"""Evolve a matrix product by the Dirac-Frenkel principle, one site at a time (TDVP).

A sweep evolves each site's tensor forwards, within the orthonormal bases of the blocks on its two
sides, and then the bond to the next site backwards (Haegeman et al., 2016). At each bond it drops
the least Schmidt vectors, and adds some that the generator's channels lead to. The bonds thus grow
as they need to, also for couplings of long range.

A tensor x[l, s, r] has a left bond, a site and a right bond. An environment E[l', w, l] holds each
channel w of the generator within a block's basis. Each sweep runs from left to right, and then
mirrors the chain.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from .tuning import TUNING

_MOST_TERMS, _LARGEST_TERM = 30, 30.0
"""An exponential is made in two halves if its series is longer, or has a relatively larger term."""
_MOST_HALVINGS = 6
_KRYLOV_VECTORS = 40
_FEWEST_ADDED = 4
"""A bond that is below its limit gets at least this many further vectors."""


class Diverged(Exception):
    """The matrix product is no longer finite, or far from any physical state."""


class Precision(NamedTuple):
    """How closely a sweep follows the state.

    Attributes:
        bond: The largest bond dimension.
        cutoff: Singular values below this share of the norm are dropped.
        series: An exponential's series ends with a term below this share of the norm.
    """

    bond: int
    cutoff: float
    series: float


class Sweeps:
    """A matrix product that is changed in place.

    Args:
        tensors: Those of the start, in any gauge and precision.

    Attributes:
        work: The work done so far.
        is_limited: Whether any bond has lost a vector only because of `Precision.bond`.
    """

    def __init__(self, tensors: list[np.ndarray], precision: Precision, dtype: np.dtype) -> None:
        self.precision = precision
        self.work = 0.0
        self.is_limited = False
        self._dtype = dtype
        self._rng = np.random.default_rng(0)
        self._flop = TUNING.work_per_flop * {"f": 1 / 4, "c": 1 / 2}[dtype.kind] * dtype.itemsize
        self._is_mirrored = self._has_bases = False
        self._environments: list[np.ndarray] = []
        self._restart(tensors)

    @property
    def tensors(self) -> list[np.ndarray]:
        """The tensors in the order of the row."""
        return mirrored(self._tensors) if self._is_mirrored else list(self._tensors)

    def use(self, operator: list[np.ndarray], is_similar: bool = False) -> None:
        """Take the generator's tensors W[w, s', s, w'], and prepare the bases for them.

        Args:
            is_similar: Whether it differs so little from the last one that the bases can stay.
        """
        self._operator = operator
        if is_similar and self._has_bases:
            environments = self._environments
            for i in range(len(self._tensors) - 1, 0, -1):
                x, tensor = self._site(i, is_evolving=False)
                w = _site_matrix(tensor.transpose(3, 1, 2, 0))
                environments[i] = _extended(environments[i + 1], w, np.ascontiguousarray(x.T))
            self.work += len(self._tensors) * TUNING.work_per_site / 5
            return
        ends = np.eye(2, dtype=self._dtype).reshape(2, 1, 2, 1)
        first, last = ends[::-1] if self._is_mirrored else ends
        self._environments = [first] * len(self._tensors) + [last]
        for _ in range(1 if self._has_bases else 2):
            self._sweep(0.0)
        self._has_bases = True

    def step(self, duration: float) -> None:
        """Apply the exponential of `duration` times the generator, to second order."""
        self._sweep(duration / 2)
        self._sweep(duration / 2)

    def approach_rest(self, duration: float) -> None:
        """Make one implicit Euler step of this `duration` on each site, and none backwards.

        That follows no time, but it leaves a state at rest as it is, and it removes slow modes.
        """
        self._sweep(duration, is_implicit=True)

    def _restart(self, tensors: list[np.ndarray]) -> None:
        """Hold these `tensors`, in the order of the row. `use` must be called next."""
        tensors = list(tensors)
        for place in range(len(tensors) - 1):
            basis, rest = np.linalg.qr(_as_matrix(tensors[place]))
            tensors[place] = basis.reshape(*tensors[place].shape[:2], -1)
            tensors[place + 1] = np.tensordot(_normalised(rest), tensors[place + 1], 1)
        tensors[-1] = _normalised(tensors[-1])
        self._tensors = [tensor.astype(self._dtype) for tensor in mirrored(tensors)]
        self._is_mirrored = True
        self._has_bases = False

    def _at_place(
        self, place: int, x: np.ndarray, is_evolving: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the tensor `x` at this `place` of the row, and the generator's tensor there."""
        return x, self._operator[place]

    def _passed(self, place: int, basis: np.ndarray) -> None:
        """Take note of the new tensor at this `place` of the row, as a sweep leaves it."""

    def _place(self, i: int) -> int:
        """Return the place in the row of the `i`th site of a sweep."""
        return len(self._tensors) - 1 - i if self._is_mirrored else i

    def _site(self, i: int, is_evolving: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the tensors of the state and of the generator at the `i`th site of a sweep."""
        x, tensor = self._at_place(self._place(i), self._tensors[i], is_evolving)
        return x, tensor.transpose(3, 1, 2, 0) if self._is_mirrored else tensor

    def _sweep(self, duration: float, is_implicit: bool = False) -> None:
        tensors, environments = self._tensors, self._environments
        n_sites = len(tensors)
        # A bond needs no more vectors than the sites to its right have states.
        states_beyond = np.exp(np.log([x.shape[1] for x in tensors[::-1]]).cumsum().clip(max=20))
        for i in range(n_sites):
            x, tensor = self._site(i, is_evolving=bool(duration))
            w = _site_matrix(tensor)
            left, right = environments[i], environments[i + 1]
            flops = 2 * x.size * (left.shape[1] * (len(x) + len(w)) + right[0].size)
            self.work += TUNING.work_per_site + 5 * flops * self._flop
            if duration:
                advanced = self._solved if is_implicit else self._evolved
                x = advanced(partial(_on_site, left, w, right), x, duration, flops)
            if i == n_sites - 1:
                tensors[i] = x
                break
            basis = self._basis(x, left, w, round(states_beyond[n_sites - 2 - i]))
            tensors[i] = basis.reshape(*x.shape[:2], -1)
            self._passed(self._place(i), tensors[i])
            bond = basis.conj().T @ _as_matrix(x)
            environments[i + 1] = left = _extended(left, w, tensors[i])
            if duration and not is_implicit:
                bond = self._evolved(partial(_on_bond, left, right), bond, -duration, flops // 3)
            following = tensors[i + 1]
            merged = bond @ following.reshape(len(following), -1)
            tensors[i + 1] = merged.reshape(-1, *following.shape[1:])
        self._tensors, self._environments = mirrored(tensors), environments[::-1]
        self._is_mirrored = not self._is_mirrored

    def _basis(self, x: np.ndarray, left: np.ndarray, w: np.ndarray, n_beyond: int) -> np.ndarray:
        """Return orthonormal columns (l s, k) for the block that ends with the site of `x`."""
        matrix, limit = _as_matrix(x), self.precision.bond
        vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
        n_kept = int(np.count_nonzero(values > self.precision.cutoff))
        size = min(n_kept + max(n_kept // 4, _FEWEST_ADDED), len(matrix), n_beyond)
        if size > limit:
            size = limit
            room = limit - max(limit // 8, min(2, limit // 2))
            self.is_limited |= n_kept > room
            n_kept = min(n_kept, room)
        vectors = vectors[:, : min(n_kept, size)]
        if size <= n_kept:
            return vectors
        # Only the terms that cross the bond count. The others would outweigh them on a long chain.
        reached = _with_left(left, w, x).reshape(len(matrix), -1, x.shape[2])[:, 1:-1]
        reached = reached.reshape(len(matrix), -1)
        reached = reached - vectors @ (vectors.conj().T @ reached)
        probes = self._rng.standard_normal((len(matrix), size - n_kept), np.float32)
        return np.linalg.qr(np.hstack([vectors, reached @ (probes.T @ reached).conj().T]))[0]

    def _evolved(
        self, apply: Callable[[np.ndarray], np.ndarray], x: np.ndarray, duration: float,
        flops: int, n_halvings: int = 0,
    ) -> np.ndarray:  # fmt: skip
        """Return exp(`duration` A) x with the norm 1, by the Taylor series about the mean of A."""
        x = _normalised(x)
        image = apply(x)
        mean = np.vdot(x, image)
        term = (image - mean * x) * float(duration)
        total = x + term
        for order in range(2, _MOST_TERMS):
            self.work += TUNING.work_per_product + flops * self._flop
            size = float(np.vdot(term, term).real) ** 0.5
            if size < self.precision.series:
                return _normalised(total)
            if not size < _LARGEST_TERM:
                break
            term = (apply(term) - mean * term) * float(duration / order)
            total += term
        if n_halvings == _MOST_HALVINGS:
            raise Diverged
        for _ in range(2):
            x = self._evolved(apply, x, duration / 2, flops, n_halvings + 1)
        return x

    def _solved(
        self, apply: Callable[[np.ndarray], np.ndarray], x: np.ndarray, duration: float, flops: int
    ) -> np.ndarray:
        """Solve for an implicit step about the mean of A, as far as one cycle of GMRES gets."""
        x = _normalised(x)
        image = apply(x)
        mean = np.vdot(x, image)

        def product(flat: np.ndarray) -> np.ndarray:
            self.work += 8 * TUNING.work_per_product + flops * self._flop
            return (1 / duration + mean) * flat - apply(flat.reshape(x.shape)).ravel()

        matrix = LinearOperator((x.size, x.size), product, dtype=x.dtype)
        options = {"rtol": 0.02, "restart": _KRYLOV_VECTORS, "maxiter": 1}
        change, _ = gmres(matrix, (image - mean * x).ravel(), **options)
        return _normalised(x + change.reshape(x.shape))


def mirrored(tensors: list[np.ndarray]) -> list[np.ndarray]:
    """Return the same matrix product from right to left."""
    return [np.ascontiguousarray(tensor.T) for tensor in reversed(tensors)]


def _site_matrix(tensor: np.ndarray) -> np.ndarray:
    """Arrange a generator's W[w, s', s, w'] as the matrix (s' w', w s)."""
    return tensor.transpose(1, 3, 0, 2).reshape(-1, tensor.shape[0] * tensor.shape[2])


def _with_left(left: np.ndarray, w: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Apply the environment `left` and the `_site_matrix` `w` to `x`. Return (l', s' w', r)."""
    product = left.reshape(-1, len(x)) @ x.reshape(len(x), -1)
    return w @ product.reshape(len(left), -1, x.shape[2])


def _extended(left: np.ndarray, w: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return the environment of the block that ends with the tensor `basis`."""
    matrix = _as_matrix(basis)
    product = matrix.conj().T @ _with_left(left, w, basis).reshape(len(matrix), -1)
    return product.reshape(len(product), -1, len(product))


def _on_site(left: np.ndarray, w: np.ndarray, right: np.ndarray, x: np.ndarray) -> np.ndarray:
    product = _with_left(left, w, x).reshape(x.shape[0] * x.shape[1], -1)
    return (product @ right.reshape(len(right), -1).T).reshape(x.shape)


def _on_bond(left: np.ndarray, right: np.ndarray, bond: np.ndarray) -> np.ndarray:
    product = (left.reshape(-1, len(bond)) @ bond).reshape(len(left), -1)
    return product @ right.reshape(len(right), -1).T


def _as_matrix(x: np.ndarray) -> np.ndarray:
    return x.reshape(-1, x.shape[2])


def _normalised(x: np.ndarray) -> np.ndarray:
    if not 0 < (norm := float(np.vdot(x, x).real) ** 0.5) < np.inf:
        raise Diverged
    return x * (1 / norm)
