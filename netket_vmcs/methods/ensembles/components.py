"""The state and the equations of ansatz="coherent" for sites that are alike.

The state is ρ = Σ cₖ ρ(xₖ), where ρ(x) has the Bloch vectors x on all sites of each kind. Terms on
up to two sites act on such a product as a drift and a diffusion, which is of the size 1/N and may
be negative:

    L ρ(x) = v(x)·∇ρ + ½ D(x):∇∇ρ

The components follow the flow v − ½ ∇·D, which keeps the length of a conserved spin, and spread so
that they cover the state. The weights then take up what is left, by the Dirac-Frenkel principle.
The overlap of two products, one number to the power N, is a Gaussian in the limit of large N. It is
given the width of the cloud of components, so that the equations look alike at every N.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from scipy.linalg import LinAlgError, block_diag, cho_factor, cho_solve, expm
from scipy.stats import norm, qmc

from netket_vmcs.ansatz.base import Arrays, Plain
from netket_vmcs.methods.interface import Task
from netket_vmcs.numerics.budget import dense_work
from netket_vmcs.numerics.steppers import Accuracy, AdaptiveStepper, EighthOrder, Stepper
from netket_vmcs.operators.algebra.basis import site_basis

from .kinds import ByKinds, Kinds, Legs
from .state import GeneratorByKinds, SymmetricEquations, SymmetricState
from .tuning import TUNING

_USUAL_COUNT = 200
"""The tuned numbers are for this many components."""
_ROUNDING = 1e-12
_THINNEST = 0.05
"""The cloud spreads as if each of its variances were at least this share of the largest."""
_STEEPNESS = 2.0
"""The spreading has halved where a squared Bloch vector exceeds that of a pure state by 1/this."""
_LARGEST_WEIGHTS, _FARTHEST = 1e5, 100.0
"""A run has diverged once Σ|c|, or an entry of a Bloch vector, exceeds this."""


@dataclass(frozen=True, eq=False)
class UniformProducts(SymmetricState):
    """A signed mixture. Each row of `values` has a weight, and then each kind's Bloch vector."""

    record_name = "ensemble components"
    form = "components"

    @classmethod
    def around_start(cls, task: Task, kinds: Kinds, count: int, directions: "Directions") -> Self:
        """Represent the product that `task` starts from, with idle components around it."""
        points = _in_unit_ball(count, directions.size, task.seed) * TUNING.first_radius
        vectors = np.array([directions.moved(point) for point in points])
        return cls(
            task.group, task.dims, np.column_stack([np.eye(count, 1), vectors]).ravel(), kinds
        )

    @cached_property
    def rows(self) -> np.ndarray:
        """The `values`, with a row for each component."""
        return self.values.reshape(-1, _columns(self.kinds)[-1].stop)

    def held_moments(self, legs: Legs) -> np.ndarray:
        vectors = [_with_unit(self.rows[:, own]) for own in _columns(self.kinds)]
        factors = [part for leg, kind in enumerate(legs) for part in (vectors[kind], [0, leg + 1])]
        return np.einsum(self.rows[:, 0], [0], *factors, list(range(1, len(legs) + 1)))

    def own_record(self) -> tuple[dict[str, Plain], Arrays]:
        return {}, {}

    @classmethod
    def own_fields(cls, settings: Mapping[str, Any], arrays: Arrays, kinds: Kinds) -> tuple[()]:
        return ()


class Directions:
    """The ways in which the Bloch vectors of a product can move, in units of its projection noise.

    Args:
        only_turned: The kinds whose spin keeps its length, so that a pure state stays pure.

    Attributes:
        size: The number of directions.
    """

    def __init__(self, kinds: Kinds, vectors: list[np.ndarray], only_turned: set[int]) -> None:
        self._parts: list[tuple[np.ndarray, np.ndarray]] = []
        for kind, vector in enumerate(vectors):
            noise = kinds.counts[kind] ** -0.5
            if kind in only_turned and np.linalg.norm(vector) > 1 - _ROUNDING:
                axes = np.linalg.svd(vector[None])[2][1:] * noise
                self._parts.append((vector, np.cross(axes[:, None], np.eye(3))))
            else:
                self._parts.append((vector, noise * np.eye(len(vector))))
        self.size = sum(len(moves) for _, moves in self._parts)

    def moved(self, amounts: np.ndarray) -> np.ndarray:
        """Return all kinds' Bloch vectors after moving by `amounts` (size,)."""
        found = []
        for vector, moves in self._parts:
            move, amounts = np.tensordot(amounts[: len(moves)], moves, 1), amounts[len(moves) :]
            found.append(expm(move) @ vector if move.ndim == 2 else vector + move)
        return np.concatenate(found)


class ComponentEquations(SymmetricEquations):
    """The flow of the components, and the Dirac-Frenkel equations of their weights."""

    def __init__(self, generator: GeneratorByKinds, start: UniformProducts, n_directions: int):
        super().__init__(generator, start)
        self._shape = count, n_columns = start.rows.shape
        self._width = TUNING.kernel_width * (_USUAL_COUNT / count) ** (1 / (2 + n_directions))
        self._noise = start.kinds.counts_by_letter**-0.5
        self._in_purities = block_diag(
            *(np.ones((d**2 - 1, 1)) / (d - 1) for d in start.kinds.dims)
        )
        self._work = 3e-4 + count**2 * (3e-8 + 2e-10 * n_columns**2) + dense_work(count) / 3

    def velocity(self, t: float, flat: np.ndarray) -> np.ndarray:
        self.evaluations += 1
        self.work += self._work
        rows = flat.reshape(self._shape)
        try:
            return self._rates(self.generator.at(t), rows[:, 0], rows[:, 1:]).ravel()
        except LinAlgError:
            return np.full(len(flat), np.nan)  # A trial step has gone too far.

    def error_norm(self, flat: np.ndarray, error: np.ndarray) -> float:
        rows = error.reshape(self._shape)
        # Weights that err in turn up and down hardly change the state.
        return float(max(np.abs(rows[:, 1:]).max(), rows[:, 0].std() / 10))

    def observable_error(self, flat: np.ndarray, error: np.ndarray) -> float:
        rows, changes = flat.reshape(self._shape), error.reshape(self._shape)
        offsets = rows[:, 1:] - rows[:, 1:].mean(axis=0)
        return float(np.abs(changes[:, 0] @ offsets + rows[:, 0] @ changes[:, 1:]).max())

    def stepper(self, t: float, flat: np.ndarray, dt: float, accuracy: Accuracy) -> Stepper:
        return AdaptiveStepper(self, t, flat, dt, accuracy, EighthOrder)

    def is_plausible(self, flat: np.ndarray) -> bool:
        sizes = np.abs(flat.reshape(self._shape))
        return bool(sizes[:, 0].sum() < _LARGEST_WEIGHTS and sizes[:, 1:].max() < _FARTHEST)

    def _rates(self, terms: ByKinds, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        drift, diffusion, divergence = _drift_and_diffusion(self.generator.kinds, terms, x)
        # From here on, lengths are in units of each kind's projection noise.
        noise = self._noise
        offsets, diffusion = (x - x.mean(axis=0)) / noise, diffusion / np.outer(noise, noise)
        variances, axes = np.linalg.eigh(offsets.T @ offsets / len(x))
        # This stands for |D|, and unlike that is smooth, so that the steps can be long.
        squares = diffusion @ diffusion
        traces = np.trace(squares, 0, 1, 2)[:, None, None]
        sizes = squares / np.sqrt((traces + traces.mean()) / 4 + 1e-300)
        # Outside the states D grows quickly, and the components would run away.
        outside = (x**2 @ self._in_purities - 1).clip(0).max(axis=1)
        sizes /= 1 + (_STEEPNESS * outside[:, None, None]) ** 2
        slopes = offsets @ (axes / (variances + _THINNEST * variances[-1])) @ axes.T
        detour = TUNING.spreading / 2 * (sizes @ slopes[..., None])[..., 0] - divergence / noise / 2
        whitening = axes / np.sqrt(variances + variances[-1]) / self._width
        places, rest = offsets @ whitening, -detour @ whitening
        of_weights = _fitted_weights(weights, places, rest, whitening.T @ diffusion @ whitening)
        return np.column_stack([of_weights, drift + detour * noise])


def _fitted_weights(
    weights: np.ndarray, places: np.ndarray, drift: np.ndarray, diffusion: np.ndarray
) -> np.ndarray:
    """Solve T ċ = F with Σ ċ = 0, for the overlaps T = exp(−|ξ − ξ′|²/2) of the `places` ξ (K, n).

    F is the overlap with Σ c (`drift`·∇ + ½ `diffusion`:∇∇)ρ. It is quadratic in ξ, times T.
    """
    count = len(places)
    halves = (places**2).sum(axis=1) / 2
    overlaps = np.exp(places @ places.T - halves[:, None] - halves)
    pulled = (diffusion @ places[..., None])[..., 0]
    constant = ((pulled / 2 - drift) * places).sum(axis=1) - np.trace(diffusion, 0, 1, 2) / 2
    factors = np.column_stack([constant, drift - pulled, diffusion.reshape(count, -1) / 2])
    squares = (places[:, :, None] * places[:, None]).reshape(count, -1)
    powers = np.column_stack([np.ones(count), places, squares])
    force = (overlaps @ (weights[:, None] * factors) * powers).sum(axis=1)
    overlaps.flat[:: count + 1] += TUNING.shift
    factor = cho_factor(overlaps.T, overwrite_a=True, check_finite=False)
    free, uniform = cho_solve(
        factor, np.column_stack([force, np.ones(count)]), check_finite=False
    ).T
    return free - uniform * free.sum() / uniform.sum()


def _drift_and_diffusion(
    kinds: Kinds, terms: ByKinds, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return v (K, n), D (K, n, n) and ∇·D (K, n) at the Bloch vectors `x` (K, n)."""
    columns = [slice(own.start - 1, own.stop - 1) for own in _columns(kinds)]
    sites = [_with_unit(x[:, own]) for own in columns]
    drift, divergence = np.zeros_like(x), np.zeros_like(x)
    diffusion = np.zeros((*x.shape, x.shape[1]))
    for legs, tensor in terms.items():
        if len(legs) == 1:
            drift[:, columns[legs[0]]] += sites[legs[0]] @ tensor[1:].T
            continue
        for (k, n), own in {legs[::-1]: tensor.transpose(1, 0, 3, 2), legs: tensor}.items():
            first, second = sites[k], sites[n]
            by_first, by_second = (
                np.tensordot(second, own, (1, 3)),
                np.tensordot(first, own, (1, 2)),
            )
            pair = (by_first @ first[:, None, :, None])[..., 0]
            drift[:, columns[k]] += (kinds.counts[n] - (k == n)) * pair[:, 1:, 0]
            diffusion[:, columns[k], columns[n]] += _connected(pair, first, second)
            # This is the derivative of that block by the second site's vector, which may be both.
            slopes = by_second + by_first if k == n else by_second
            slopes = _connected(np.moveaxis(slopes[..., 1:], -1, 0), first, second)
            total = np.einsum("bkab->ka", slopes) - (second.shape[1] - 1) * pair[:, 1:, 0]
            divergence[:, columns[k]] += total - pair[:, 0, 1:] if k == n else total
    return drift, diffusion, divergence


def _connected(pair: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the part of a change `pair` (…, K, D, D) of two sites that correlates them."""
    alone = pair[..., 1:, :1] * second[:, None, 1:] + first[:, 1:, None] * pair[..., :1, 1:]
    return pair[..., 1:, 1:] - alone


def _columns(kinds: Kinds) -> list[slice]:
    """Return the columns of each kind's Bloch vector in a row of `UniformProducts`."""
    ends = np.cumsum([1, *(len(site_basis(dim)) - 1 for dim in kinds.dims)]).tolist()
    return [slice(*pair) for pair in pairwise(ends)]


def _with_unit(vectors: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(vectors)), vectors])


def _in_unit_ball(count: int, size: int, seed: int) -> np.ndarray:
    """Return `count` points that fill a ball of `size` dimensions evenly, the first its centre."""
    steps = np.arange(count)
    if size == 2:
        angles = np.pi * (3 - 5**0.5) * steps + seed
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        directions = norm.ppf(qmc.Halton(size, seed=seed).random(count))
        directions /= np.linalg.norm(directions, axis=1)[:, None]
    return (steps / count)[:, None] ** (1 / size) * directions
