"""The equations of components that differ from a shared background on a patch only.

With B the background's product state, ρ = B + Σ_g Σ_k c_k (g ρ_k − B). In the metric centred
on B, components overlap only where their patches do, and feel only the terms that touch them,
so the cost does not depend on the size of the lattice.

The flat parameters are P × K rows of a weight and n offsets from the background, then the
background's Bloch vector on each orbit of sites. The tables have a leading axis of patches.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from netket_vmcs.numerics.devices import jit_of_many_operations
from netket_vmcs.numerics.threads import unless_forked

from .force import force_blocks
from .overlaps import Images, Metric, TermBatch, product_overlaps, take, with_outside, with_unit
from .projection import FitSettings, Motion, regulariser, row_factors, solve_shifted
from .tensor import tensor_blocks


class Windows(NamedTuple):
    """The index tables of the windows: each patch with the other sites of the terms on it."""

    images: Images
    orbit: Array  # (P, E) the orbit of each site
    place: Array  # (O, 2) a patch that holds a site of each orbit, and the site's place in it


@jax.jit
def motion(
    flat: Array, windows: Windows, terms: Sequence[TermBatch], settings: FitSettings
) -> Motion:
    """Find θ̇. The background follows the mean Bloch vectors, and Dirac-Frenkel fits the rest."""
    rows, offsets, background = _unpack(flat, settings)
    image_weights, images = _reduced_states(flat, windows, settings)
    centres = take(background, windows.orbit)
    n_patches, n_components, n_sites, _ = offsets.shape

    def mean_motion(
        weights: Array, right: Array, batches: Sequence[TermBatch], centre: Array
    ) -> Array:
        metric = Metric(jnp.ones_like(settings.weights), centre)
        _, exact = force_blocks(jnp.zeros_like(centre)[None], weights, right, batches, metric)
        return exact[0] + settings.rate / 2 * (right[:, 1:] @ weights - centre)

    mean_rates = jax.vmap(mean_motion)(image_weights, images, terms, centres)
    mean_rates = mean_rates[windows.place[:, 0], windows.place[:, 1]]

    def one_patch(
        left: Array, weights: Array, right: Array, batches: Sequence[TermBatch], images: Images,
        orbit: Array,
    ) -> tuple[Array, Array]:  # fmt: skip
        metric = Metric(settings.weights, take(background, orbit))
        tensor = jax.vmap(tensor_blocks, (None, 0, 0, None))(
            left, take(offsets, images.partner), images, metric
        )
        # Subtracting B from each component removes the 1 from every overlap.
        tensor = tensor.at[:, :, 0, :, 0].add(-images.share.sum(axis=1)[:, None, None])
        # The offsets move with the background, which adds a term on each site.
        sites, matrices = batches[0]
        matrices = matrices.at[:, 1:, 0].add(-take(mean_rates, take(orbit, sites[:, 0])))
        left = jnp.pad(left, [(0, 0), (0, len(orbit) - n_sites), (0, 0)])
        moving = [TermBatch(sites, matrices), *batches[1:]]
        along_weights, along_vectors = force_blocks(left, weights, right, moving, metric)
        along_vectors = along_vectors[:, :n_sites].reshape(n_components, -1)
        return tensor, jnp.column_stack([along_weights, along_vectors])

    blocks, force = jax.vmap(one_patch)(
        offsets, image_weights, images, terms, windows.images, windows.orbit
    )
    tensor = jnp.zeros((n_patches, n_patches, *blocks.shape[2:]))
    tensor = tensor.at[jnp.arange(n_patches)[:, None], windows.images.partner].add(blocks)
    factors = row_factors(rows[..., 0], rows.shape[-1])
    tensor = tensor.transpose(0, 2, 3, 1, 4, 5).reshape(rows.size, -1) * factors * factors[:, None]
    shift, pull = regulariser(rows, jnp.ones(()), settings)
    fitted = solve_shifted(tensor, shift, force.ravel() * factors + shift * pull)
    return Motion(jnp.concatenate([fitted, mean_rates.ravel()]), None, None)


@unless_forked
@jit_of_many_operations
def probed_norms(
    flat: Array,
    flat_velocity: Array,
    windows: Windows,
    terms: Sequence[TermBatch],
    probes: Array,
    settings: FitSettings,
) -> tuple[Array, Array]:
    """Estimate ‖Lρ − ∂t ρ‖² and ‖Lρ‖² for the reduced state around a patch.

    `probes` (M, E, A) holds random signs on the sites to be included. The mean square of the
    overlap with such product states is the squared norm.
    """
    centres = take(_unpack(flat, settings)[2], windows.orbit)
    left = probes / jnp.sqrt(settings.weights)

    def overlap(weights: Array, right: Array, centre: Array) -> Array:
        metric = Metric(settings.weights, centre)
        return jnp.prod(product_overlaps(left, right, metric), axis=0) @ weights

    def exact(weights: Array, right: Array, batches: Sequence[TermBatch], centre: Array) -> Array:
        return force_blocks(left, weights, right, batches, Metric(settings.weights, centre))[0]

    _, fitted = jax.jvp(
        lambda x: jax.vmap(overlap)(*_reduced_states(x, windows, settings), centres),
        (flat,),
        (flat_velocity,),
    )
    change = jax.vmap(exact)(*_reduced_states(flat, windows, settings), terms, centres)
    return jnp.mean((change - fitted) ** 2), jnp.mean(change**2)


def _unpack(flat: Array, settings: FitSettings) -> tuple[Array, Array, Array]:
    """Return the rows (P, K, nA + 1), their offsets (P, K, n, A) and the background (O, A)."""
    n_axes = len(settings.weights)
    size = settings.home.size
    rows = flat[:size].reshape(settings.home.shape)
    return rows, rows[..., 1:].reshape(*rows.shape[:2], -1, n_axes), flat[size:].reshape(-1, n_axes)


def _reduced_states(flat: Array, windows: Windows, settings: FitSettings) -> tuple[Array, Array]:
    """Return ρ on each window as weights (P, R) and vectors (P, E, D, R), the background last."""
    rows, offsets, background = _unpack(flat, settings)

    def one_window(images: Images, orbit: Array) -> tuple[Array, Array]:
        partners = with_outside(take(offsets, images.partner), 2)
        landed = jax.vmap(lambda x, source: take(x, source, axis=1))(partners, images.source)
        landed = with_outside(landed.reshape(-1, *landed.shape[-2:]), 0)
        weights = (take(rows[..., 0], images.partner)[..., None] * images.share[:, None]).ravel()
        vectors = with_unit(landed + take(background, orbit)).transpose(1, 2, 0)
        return jnp.append(weights, 1 - weights.sum()), vectors

    return jax.vmap(one_window)(windows.images, windows.orbit)
