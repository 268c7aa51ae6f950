"""The force F = ⟨∂ρ, Lρ⟩, in closed form.

For ρ = Σ_r c_r ρ_r, with r running over all images of all components, and L = Σ_t L_t,

    F_k = ∂_k (c_k Σ_r c_r P_kr Σ_t φ_krt),    P_kr = Π_i o_i.

Here o_i is the overlap of ρ_k and ρ_r on site i, and φ_krt is ⟨ρ_k, L_t ρ_r⟩ on the sites of term
t, divided by their overlaps. The derivative ∂_k acts on the weight and the vectors of the bra only.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .overlaps import Metric, TermBatch, covectors, nudges, outer_product, take


def force_blocks(
    left: Array, weights: Array, right: Array, terms: Sequence[TermBatch], metric: Metric
) -> tuple[Array, Array]:
    """Return ⟨left_k, Lρ⟩ of shape (K,), and its derivative along the left vectors, (K, E, A).

    These are the entries of F for components of unit weight.

    Args:
        left: The offsets from the metric's centre, (K, E, A).
        weights: The weights of the R product states that make up ρ.
        right: The vectors (1, m) on the sites of those product states, (E, D, R).
    """
    bras, through_bras = jax.vjp(lambda x: covectors(x, metric).transpose(1, 2, 0), left)
    overlaps: Any = sum(bras[:, a, :, None] * right[:, a, None, :] for a in range(right.shape[1]))
    overlaps += nudges(overlaps, metric)  # (E, K, R)
    inverse = 1 / overlaps
    product = weights * jnp.prod(overlaps, axis=0)

    gradient = jnp.zeros_like(bras)
    # Row e sums the terms that leave site e alone. The last row sums all of them.
    rates = jnp.zeros((len(right) + 1, *product.shape))
    for sites, matrices in terms:
        bra, through_bra = jax.vjp(lambda b, s=sites: outer_product(take(b, s)), bras)
        ket = outer_product(take(right, sites))
        others = product
        for leg in sites.T:
            others = others * take(inverse, leg)
        elements = jnp.einsum("tbk,tbr->tkr", matrices.mT @ bra, ket) * others
        elsewhere = jnp.all(sites != jnp.arange(len(rates))[:, None, None], axis=-1)
        rates += jnp.tensordot(elsewhere.astype(float), elements, axes=1)
        gradient += through_bra(matrices @ jnp.einsum("tbr,tkr->tbk", ket, others))[0]
    gradient += jnp.einsum("ear,ekr->eak", right, rates[:-1] * inverse)
    return rates[-1].sum(axis=-1), through_bras(gradient)[0]
