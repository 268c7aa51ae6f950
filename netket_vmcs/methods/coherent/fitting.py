"""Fit components to the few-site moments of a state of another ansatz."""

import warnings
from dataclasses import replace
from math import ceil, log
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.optimize import minimize

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.capabilities import products_of
from netket_vmcs.errors import AccuracyWarning
from netket_vmcs.numerics.threads import unless_forked
from netket_vmcs.operators.model import coupling_distances

from .ansatz import Coherent
from .layouts.base import Components, Layout
from .layouts.full_lattice import FullLattice
from .layouts.patches import patches_if_large
from .layouts.windows import nearest_sites
from .tuning import TUNING

_CLUSTER_MOMENTS = 256
"""The cluster that is fitted around a site has at most this many moments."""
_PARTNERS = 40
"""The fit includes the pairs that a site forms within this many of its nearest sites."""
_SITE_WEIGHT = 0.5
"""The weight of an n-site moment in the fit is this number to the power n."""
_ITERATIONS = 1500
"""The most iterations of the fit."""
_MISFIT = 0.02
"""A larger error in a two-site correlation gets a warning."""


class _Clusters(NamedTuple):
    """The C clusters of m sites that are fitted, and the I images of patches that overlap them.

    Attributes:
        cluster: The cluster that each image overlaps, (I,).
        patch: The patch that each image comes from, (I,).
        place: The index in the patch of each site of the cluster, (I, m), or n if it is outside.
        target: The central moments to be fitted, (C, Dᵐ).
        weight: The weight of each moment in the fit, (Dᵐ,).
    """

    cluster: np.ndarray
    patch: np.ndarray
    place: np.ndarray
    target: np.ndarray
    weight: np.ndarray


def first_guess(state: Ansatz, couplings: sparse.csr_array | None, seed: int) -> Coherent:
    """Return components for `products_of(state)`, laid out for the `couplings` if given."""
    start = products_of(state)
    dim = state.dims[0]
    if couplings is None:
        return Coherent.starting_from(start, state.group, seed, None, "auto")
    distances = coupling_distances(couplings)
    n_terms = len(start.weights)
    full = FullLattice.of(state.group)
    layout = full if n_terms > 1 else patches_if_large(state.group, distances, dim, None)
    count = ceil(TUNING.fitted_components * layout.component_count(dim)) + n_terms - 1
    offsets = layout.idle_offsets(distances, count, dim, seed)
    weights = np.zeros(offsets.shape[:2])
    means = state.site_means()
    if layout.covers_lattice:
        weights[0, :n_terms], offsets[0, :n_terms] = start.weights, start.vectors - means
    return Coherent(layout.around(means, offsets, weights), 0, seed, count, layout.patch_size)


def fitted(state: Ansatz, couplings: sparse.csr_array | None, seed: int) -> Coherent:
    """Fit components to the central moments of `state` on small clusters and on pairs of sites.

    The fit is by least squares, and keeps the Bloch vectors exactly. Without `couplings`, or on one
    site, the result is the `first_guess`.
    """
    guess = first_guess(state, couplings, seed)
    if couplings is None or state.group.n_sites == 1:
        return guess
    old = guess.components
    means = state.site_means()
    layout = old.layout
    distances = coupling_distances(couplings)
    n_near = min(layout.patches.shape[1], _PARTNERS)
    first = layout.symmetry.first
    near = np.array([nearest_sites(distances, site, n_near) for site in first])
    pairs = np.column_stack([np.repeat(first, near.shape[1] - 1), near[:, 1:].ravel()])
    size = max(int(log(_CLUSTER_MOMENTS + 0.5, state.dims[0] ** 2)), 1)
    clusters = [_clusters(state, layout, sites) for sites in (pairs, near[:, :size])]
    centre = layout.around(means, 0 * old.vectors, old.weights).vectors

    def unflatten(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights, offsets = x[: old.weights.size], x[old.weights.size :]
        return weights.reshape(old.weights.shape), offsets.reshape(old.vectors.shape)

    @unless_forked
    @jax.jit
    @jax.value_and_grad
    def loss(x: np.ndarray, clusters: list[_Clusters]) -> Array:
        misfits = [_misfit(*unflatten(x), layout.share, c).ravel() for c in clusters]
        return jnp.sum(jnp.concatenate(misfits) ** 2)

    options = {"maxiter": _ITERATIONS, "maxcor": 30, "ftol": 1e-15, "gtol": 1e-10}
    x = np.append(old.weights, old.vectors - centre)
    x = minimize(loss, x, (jax.device_put(clusters),), "L-BFGS-B", True, options=options).x
    misfit = np.abs(_misfit(*unflatten(x), layout.share, clusters[0])).max() / _SITE_WEIGHT**2
    if misfit > _MISFIT:
        warnings.warn(
            f"This needs the state as components, whose two-site correlations are off by up to "
            f"{misfit:.1g}. To have components from the start, solve with ansatz='coherent'.",
            AccuracyWarning,
            stacklevel=2,
        )
    return replace(guess, components=_with_means(layout, *unflatten(x), means))


def _with_means(
    layout: Layout, weights: np.ndarray, offsets: np.ndarray, means: np.ndarray
) -> Components:
    """Build the components, shifted so that the state has exactly the Bloch vectors `means`."""
    weights = weights / weights.sum() if layout.covers_lattice else weights
    found = layout.around(means, offsets, weights).site_means()
    return layout.around(2 * means - found, offsets, weights)


def _clusters(state: Ansatz, layout: Layout, sites: np.ndarray) -> _Clusters:
    n_patches, n = layout.patches.shape
    n_letters = state.dims[0] ** 2
    where = np.full((n_patches, layout.n_sites), n)
    np.put_along_axis(where, layout.patches, np.arange(n), axis=1)
    means = state.site_means()
    images, targets = [], []
    for index, cluster in enumerate(sites):
        places = where[:, layout.group[:, cluster]]
        patch, element = np.nonzero((places < n).any(axis=-1))
        images.append((np.full(len(patch), index), patch, places[patch, element]))
        moments = state.site_moments(cluster)
        for site in cluster:
            centring = np.eye(n_letters)
            centring[1:, 0] = -means[site]
            moments = np.tensordot(moments, centring, axes=(0, 1))
        targets.append(moments.ravel())
    weight = _SITE_WEIGHT ** np.count_nonzero(np.indices(moments.shape), axis=0).ravel()
    weight[0] = layout.covers_lattice  # On patches, the background keeps the trace.
    cluster, patch, place = map(np.concatenate, zip(*images, strict=True))
    return _Clusters(cluster, patch, place, np.array(targets), weight)


def _misfit(weights: np.ndarray, offsets: np.ndarray, share: float, clusters: _Clusters) -> Array:
    """Return the weighted errors of the components' central moments on the clusters, (C, Dᵐ)."""
    padded = jnp.pad(offsets, [(0, 0), (0, 0), (0, 1), (1, 0)]).at[..., 0].set(1)
    product = share * weights[clusters.patch][..., None]
    for place in clusters.place.T:
        factor = padded[clusters.patch, :, place]
        product = (product[..., None] * factor[:, :, None]).reshape(*factor.shape[:2], -1)
    moments = jax.ops.segment_sum(product.sum(axis=1), clusters.cluster, len(clusters.target))
    return clusters.weight * (moments - clusters.target)
