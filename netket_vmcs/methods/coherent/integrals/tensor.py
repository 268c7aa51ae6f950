"""The geometric tensor T = ⟨∂ρ, ∂ρ⟩, in closed form.

Let o_i be the overlap on site i of component k with the image g of component l, and P_g = Π_i o_i
times that image's share. For unit weights, the block of T between the two components is

    T_kl = Σ_g P_g (U_g V_gᵀ + ∂_k ∂_l ln P_g),    U_g = (1, ∂_k ln P_g),    V_g = (1, ∂_l ln P_g),

where ∂ is along the Bloch vectors, and the 1 is for the weight. The first part is a matrix product.
The second is an A × A correction for each pair of sites that g puts on top of each other.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .overlaps import Images, Metric, nudges, take, with_outside, with_unit


def tensor_blocks(left: Array, right: Array, images: Images, metric: Metric) -> Array:
    """Return T between the components of two patches, for unit weights: (K, nA + 1, K, nA + 1).

    A component's parameters are its weight, then its Bloch vectors.

    Args:
        left: The offsets from the metric's centre, (K, n, A).
        right: The offsets of the partner patch, (K, n, A).
        images: The partner's row of the tables.
    """
    n_components, n_sites, n_axes = left.shape
    weights = metric.weights / metric.scale
    left, right = with_outside(left, 1), with_outside(right, 1)
    # Both parts of T read one table, since their terms in 1/o² cancel only if they round alike.
    table = 1 / metric.scale + jnp.einsum("kia,lja->klij", left * weights, right)
    table += nudges(table, metric)
    left, right = left * weights, right * weights

    sites = jnp.arange(n_sites)
    source = images.source[:, :n_sites]
    flat = table.reshape(n_components, n_components, -1)
    by_left_site = take(flat, sites * (n_sites + 1) + source, axis=2)  # (K, K, G, n)
    by_right_site = take(flat, images.target * (n_sites + 1) + sites, axis=2)
    product = images.share * jnp.prod(by_left_site, axis=-1)

    def derivatives(vectors: Array, overlaps: Array) -> Array:
        return with_unit((vectors * (1 / overlaps)[..., None]).reshape(*product.shape, -1))

    blocks = jnp.einsum(
        "klgi,klgj->klij",
        product[..., None] * derivatives(take(right, source, axis=1)[None], by_left_site),
        derivatives(take(left, images.target, axis=1)[:, None], by_right_site),
    )

    # Columns are spread out by products with 0s and 1s, which keeps the last axis contiguous.
    site_of = np.pad(np.repeat(np.eye(n_sites), n_axes, axis=1), [(0, 0), (1, 0)])
    axis_of = np.pad(np.tile(np.eye(n_axes), n_sites), [(0, 0), (1, 0)])
    matched = take(with_outside(product, 2), images.matches, axis=2).sum(axis=2)  # (K, K, n, n)
    inverse = 1 / table[:, :, :-1, :-1]
    once, twice = ((matched * inverse**power @ site_of)[:, :, :, None] for power in (1, 2))
    of_right = (right[:, :-1].mT @ site_of)[None, :, None]
    crossed = of_right * (left[:, :-1] @ axis_of)[:, None, :, None]
    correction = once * (weights[:, None] * axis_of) - twice * crossed
    correction = correction.reshape(n_components, n_components, n_sites * n_axes, -1)
    return (blocks + jnp.pad(correction, [(0, 0), (0, 0), (1, 0), (0, 0)])).swapaxes(1, 2)


def tied_blocks(
    left: Array, right: Array, source: Array, rows: Array, columns: Array, metric: Metric
) -> Array:
    """Return T for unit weights, (K, RA + 1, L, CA + 1), where several sites share one vector.

    Args:
        left: The offsets from the metric's centre, (K, N, A).
        right: The offsets of the right components, (L, N, A).
        source: The right site that each of a few images puts on each left site, (G, N).
        rows: 1 where a left site has one of R shared vectors, (N, R).
        columns: 1 where a right site has one of C shared vectors, (N, C).
    """
    weights = metric.weights / metric.scale
    images = take(right, source, axis=1)
    overlaps = 1 / metric.scale + jnp.einsum("kia,lgia->klgi", left * weights, images)
    overlaps += nudges(overlaps, metric)
    product = jnp.prod(overlaps, axis=-1) / len(source)
    landing = take(columns, source)
    by_left = images * weights / overlaps[..., None]  # ∂ ln o, (K, L, G, N, A)
    by_right = left[:, None, None] * weights / overlaps[..., None]
    u = with_unit(jnp.einsum("klgia,ir->klgra", by_left, rows).reshape(*product.shape, -1))
    v = with_unit(jnp.einsum("klgia,gic->klgca", by_right, landing).reshape(*product.shape, -1))
    second = jnp.diag(weights) / overlaps[..., None, None]
    second -= by_left[..., None] * by_right[..., None, :]
    correction = jnp.einsum("klg,klgiab,gic,ir->kralcb", product, second, landing, rows)
    correction = correction.reshape(len(left), u.shape[-1] - 1, len(right), -1)
    blocks = jnp.einsum("klg,klgx,klgy->kxly", product, u, v)
    return blocks + jnp.pad(correction, [(0, 0), (1, 0), (0, 0), (1, 0)])
