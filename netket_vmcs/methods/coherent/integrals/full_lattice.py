"""The equations of the paper's ansatz, in which each component covers the whole lattice.

The flat parameters are K rows of a weight and N Bloch vectors. The tables are those of a single
patch, without its axes.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from netket_vmcs.numerics.threads import unless_forked

from .force import force_blocks
from .overlaps import EitherArray, Images, Metric, TermBatch, product_overlaps, take, with_unit
from .projection import (
    Motion,
    Settings,
    keep_trace,
    regulariser,
    row_factors,
    solve_shifted,
    weight_mask,
)
from .residual import squared_norm_of_change
from .tensor import tensor_blocks


def geometric_tensor(weights: Array, vectors: Array, images: Images, metric: Metric) -> Array:
    """Return T = ⟨∂ρ, ∂ρ⟩, of shape (K(NA + 1),)*2, for weights (K,) and vectors (K, N, A)."""
    offsets = vectors - metric.centre
    blocks = tensor_blocks(offsets, offsets, images, metric)
    factors = row_factors(weights, blocks.shape[1])
    return blocks.reshape(len(factors), -1) * factors * factors[:, None]


def force(
    weights: Array, vectors: Array, group: Array, terms: Sequence[TermBatch], metric: Metric
) -> Array:
    """Return F = ⟨∂ρ, Lρ⟩, of shape (K(NA + 1),), for weights (K,) and vectors (K, N, A)."""
    images = _images(weights, vectors, group)
    along_weights, along_vectors = force_blocks(vectors - metric.centre, *images, terms, metric)
    along_vectors = weights[:, None] * along_vectors.reshape(len(weights), -1)
    return jnp.column_stack([along_weights, along_vectors]).ravel()


def squared_norm(weights: Array, vectors: Array, group: Array, metric: Metric) -> Array:
    """Return ‖ρ‖² = ⟨ρ, ρ⟩ for weights (K,) and Bloch vectors (K, N, A)."""
    image_weights, images = _images(weights, vectors, group)
    overlaps = product_overlaps(vectors - metric.centre, images, metric)
    return weights @ jnp.prod(overlaps, axis=0) @ image_weights


def metric_of(mean: EitherArray, weights: EitherArray, centred: EitherArray) -> Metric:
    """Build the metric, scaled so that the product of the sites' `mean` states has a norm of 1."""
    centre, xp = centred * mean, mean.__array_namespace__()
    scale = xp.exp(xp.mean(xp.log1p((mean - centre) ** 2 @ weights)))
    return Metric(weights, centre, scale)


@unless_forked
@jax.jit
def motion(flat: Array, images: Images, terms: Sequence[TermBatch], settings: Settings) -> Motion:
    """Solve the regularised Dirac-Frenkel equation (T + ε) θ̇ = F + ε v₀, keeping Σc = 1."""
    weights, vectors, mean = _unpack(flat, images.source, settings)
    metric = metric_of(mean, settings.weights, settings.centred)
    tensor = geometric_tensor(weights, vectors, images, metric)
    drive = force(weights, vectors, images.source, terms, metric)

    offsets = jnp.column_stack([weights, (vectors - mean).reshape(len(weights), -1)])
    norm = squared_norm(weights, vectors, images.source, metric)
    shift, v0 = regulariser(offsets, images.share[0], settings)
    solve = partial(solve_shifted, tensor)
    return Motion(*keep_trace(solve, drive, shift * norm, v0, weight_mask(offsets)), norm)


@unless_forked
@jax.jit
def squared_change(
    flat: Array,
    group: Array,
    terms: Sequence[TermBatch],
    subsets: Sequence[tuple[Array, Array]],
    settings: Settings,
) -> Array:
    """Return ‖Lρ‖², in the same metric as `motion`."""
    weights, vectors, mean = _unpack(flat, group, settings)
    metric = metric_of(mean, settings.weights, settings.centred)._replace(nudge=1e-6)
    return squared_norm_of_change(weights, vectors - metric.centre, group, terms, subsets, metric)


def _unpack(flat: Array, group: Array, settings: Settings) -> tuple[Array, Array, Array]:
    """Return the weights (K,), the components' vectors (K, N, A) and the state's means (N, A)."""
    rows = flat.reshape(settings.home.shape[1:])
    weights, vectors = rows[:, 0], rows[:, 1:].reshape(len(rows), group.shape[1], -1)
    return weights, vectors, take(jnp.tensordot(weights, vectors, axes=1), group).mean(axis=0)


def _images(weights: Array, vectors: Array, group: Array) -> tuple[Array, Array]:
    """Return the weights (R,) and the vectors (N, D, R) of all images of all components."""
    images = take(with_unit(vectors), group, axis=1).transpose(2, 3, 0, 1)
    return jnp.repeat(weights, len(group)) / len(group), images.reshape(*images.shape[:2], -1)
