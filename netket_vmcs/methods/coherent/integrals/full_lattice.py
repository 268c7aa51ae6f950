"""The integrals of the paper's ansatz, in which each component covers the whole lattice.

They are for all its parameters, as a `VMCSState` shows them. The equations of motion are in
`constrained`. The tables are those of a single patch, without its axes.
"""

import jax.numpy as jnp
from jax import Array

from .overlaps import EitherArray, Images, Metric, product_overlaps, take, with_unit
from .projection import row_factors
from .tensor import tensor_blocks


def geometric_tensor(weights: Array, vectors: Array, images: Images, metric: Metric) -> Array:
    """Return T = ⟨∂ρ, ∂ρ⟩, of shape (K(NA + 1),)*2, for weights (K,) and vectors (K, N, A)."""
    offsets = vectors - metric.centre
    blocks = tensor_blocks(offsets, offsets, images, metric)
    factors = row_factors(weights, blocks.shape[1])
    return blocks.reshape(len(factors), -1) * factors * factors[:, None]


def squared_norm(weights: Array, vectors: Array, group: Array, metric: Metric) -> Array:
    """Return ‖ρ‖² = ⟨ρ, ρ⟩ for weights (K,) and Bloch vectors (K, N, A)."""
    image_weights, images = _images(weights, vectors, group)
    overlaps = product_overlaps(vectors - metric.centre, images, metric)
    return weights @ jnp.prod(overlaps, axis=0) @ image_weights


def metric_of(mean: EitherArray, weights: EitherArray, centred: EitherArray) -> Metric:
    """Build the metric, scaled so that the product of the sites' `mean` states has a norm of 1."""
    centre, xp = centred * mean, mean.__array_namespace__()
    scale = xp.exp(xp.log1p((mean - centre) ** 2 @ weights).sum() / len(mean))
    return Metric(weights, centre, scale)


def _images(weights: Array, vectors: Array, group: Array) -> tuple[Array, Array]:
    """Return the weights (R,) and the vectors (N, D, R) of all images of all components."""
    images = take(with_unit(vectors), group, axis=1).transpose(2, 3, 0, 1)
    return jnp.repeat(weights, len(group)) / len(group), images.reshape(*images.shape[:2], -1)
