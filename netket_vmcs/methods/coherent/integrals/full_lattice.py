"""The integrals of the paper's ansatz, in which each component covers the whole lattice.

These integrals serve gradients, and take all the parameters that a `VMCSState` shows. The equations
of motion are in `constrained`. The tables have no axes of patches, since there is only one patch.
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
    images = take(with_unit(vectors), group, axis=1).transpose(2, 3, 0, 1)
    images = images.reshape(*images.shape[:2], -1)  # (N, D, K|G|)
    image_weights = jnp.repeat(weights, len(group)) / len(group)
    overlaps = product_overlaps(vectors - metric.centre, images, metric)
    return weights @ jnp.prod(overlaps, axis=0) @ image_weights


def metric_of(mean: EitherArray, weights: EitherArray, centred: EitherArray) -> Metric:
    """Build the metric, scaled so that the product of the sites' `mean` states has a norm of 1."""
    centre = centred * mean
    xp = mean.__array_namespace__()
    scale = xp.exp(xp.log1p((mean - centre) ** 2 @ weights).sum() / len(mean))
    return Metric(weights, centre, scale)
