"""Overlaps of product states, and the arrays that all the integrals share."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

EitherArray: TypeAlias = Any
"""An array of JAX, or one of NumPy where the `loops` share the code."""


class Metric(NamedTuple):
    """The inner product of two sites, o = (1 + Σ_a w_a x_a x′_a)/scale, where x = m − centre.

    The integrals divide by o, so `nudge` is added to an overlap with |o| < `nudge`/2. In that rare
    case an integral errs by about `nudge`. `without_nudge` cancels this error.
    """

    weights: EitherArray  # (A,)
    centre: EitherArray  # (E, A)
    scale: EitherArray = 1.0
    nudge: Array | float = 1e-8


class Images(NamedTuple):
    """The symmetry images of the patches that reach into one window. Index n means "outside"."""

    partner: Array  # (Q,) the patch that the images are of
    share: Array  # (Q, G) the factor on an image's weight, 0 for padding
    source: Array  # (Q, G, E) the partner's site that lands on each site of the window
    target: Array  # (Q, G, n) the patch's site on which each site of the partner lands
    matches: Array  # (Q, S, n, n) the images that put site j on site i, padded with G


class TermBatch(NamedTuple):
    """All the terms of the Liouvillian that act on r sites."""

    sites: EitherArray  # (T, r)
    matrices: EitherArray  # (T, Dʳ, Dʳ)


def with_unit(vectors: Array) -> Array:
    """Prepend a 1 to Bloch vectors (…, A), which gives the vectors (1, m) of shape (…, D)."""
    return jnp.concatenate([jnp.ones_like(vectors[..., :1]), vectors], axis=-1)


def with_outside(array: Array, axis: int) -> Array:
    """Append a zero along `axis`, which is the entry that the tables' padding points to."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, 1)
    return jnp.pad(array, widths)


def take(array: Array, indices: Array, axis: int = 0) -> Array:
    """Apply `jnp.take` to indices known to be in range, which compiles to less code."""
    return jnp.take(array, indices, axis=axis, mode="clip")


def outer_product(vectors: Array) -> Array:
    """Return the product states (T, Dʳ, R) of the `vectors` (T, r, D, R) on r sites."""
    product = vectors[:, 0]
    for leg in range(1, vectors.shape[1]):
        product = product[:, :, None] * vectors[:, leg, None]
        product = product.reshape(len(vectors), -1, vectors.shape[-1])
    return product


def covectors(offsets: Array, metric: Metric) -> Array:
    """Return the vectors (…, E, D) whose dot product with (1, m′) is the overlap with `offsets`."""
    weighted = offsets * metric.weights
    first = 1 - jnp.sum(weighted * metric.centre, axis=-1, keepdims=True)
    return jnp.concatenate([first, weighted], axis=-1) / metric.scale


def nudges(overlaps: Array, metric: Metric) -> Array:
    """Return what to add to the overlaps to make them safe to divide by."""
    return jnp.where(jnp.abs(overlaps) < jnp.abs(metric.nudge) / 2, metric.nudge, 0.0)


def without_nudge(integral: Callable[[Metric], Any], metric: Metric, nudge: float = 3e-6) -> Any:
    """Average `integral` over ±`nudge`. The errors cancel, as it is linear in each overlap."""
    both = jax.lax.map(lambda x: integral(metric._replace(nudge=x)), jnp.array([nudge, -nudge]))
    return jax.tree.map(lambda pair: pair.mean(axis=0), both)


def product_overlaps(left: Array, right: Array, metric: Metric) -> Array:
    """Return the sites' overlaps (E, K, R) of offsets (K, E, A) with vectors (E, D, R)."""
    bras = covectors(left, metric).transpose(1, 2, 0)
    return jnp.einsum("eak,ear->ekr", bras, right)
