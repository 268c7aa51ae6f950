"""The squared norm ⟨Lρ, Lρ⟩, at a cost linear in the number of terms.

For two product states, split each site's space into the state's own vector and the vectors
orthogonal to the other state's. L applied to either state is then a sum over the subsets of its
terms' sites on which it lies in the second part. Different subsets are orthogonal, so the
double sum over terms becomes a single sum over subsets.
"""

from collections.abc import Sequence
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .overlaps import Metric, TermBatch, nudges, outer_product, take, with_unit


def subset_tables(supports: Sequence[np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
    """List the distinct subsets (U, s) of the terms' sites, for each size s from 1 up.

    Each list comes with an index array, which gives the row of every choice of s sites of a term.
    The array is ordered by batch, then by choice, then by term.
    """
    tables = []
    for size in range(1, max((sites.shape[1] for sites in supports), default=0) + 1):
        chosen = [sites[:, legs] for sites in supports for legs in _choices(sites, size)]
        subsets, index = np.unique(np.concatenate(chosen), axis=0, return_inverse=True)
        tables.append((subsets, index.ravel()))
    return tables


def squared_norm_of_change(
    weights: Array,
    offsets: Array,
    group: Array,
    terms: Sequence[TermBatch],
    tables: Sequence[tuple[Array, Array]],
    metric: Metric,
) -> Array:
    """Return ‖Lρ‖², for weights (K,) and offsets (K, N, A) from the metric's centre."""
    images = take(offsets, group, axis=1).reshape(-1, *offsets.shape[1:])
    right = jnp.repeat(weights, len(group)) / len(group), images
    return overlap_of_changes((weights, offsets), right, terms, tables, metric)


def overlap_of_changes(
    bra: tuple[Array, Array], ket: tuple[Array, Array], terms: Sequence[TermBatch],
    tables: Sequence[tuple[Array, Array]], metric: Metric,
) -> Array:  # fmt: skip
    """Return ⟨L bra, L ket⟩ of two mixtures, each as its weights and offsets from the centre."""
    # Coordinates in which the metric is Euclidean, so that both sides are treated alike.
    root = jnp.sqrt(metric.weights)
    frames = jnp.eye(len(root) + 1).at[1:, 1:].set(jnp.diag(root))
    frames = jnp.tile(frames, (len(metric.centre), 1, 1)).at[:, 1:, 0].set(-root * metric.centre)
    frames /= jnp.sqrt(metric.scale)

    def prepare(x: Array) -> tuple[Array, list[Array]]:
        """Return the sites' vectors (N, D, R), and each term applied to them, (T, D, …, D, R)."""
        vectors = with_unit(x + metric.centre).transpose(1, 2, 0)
        applied = []
        for sites, matrices in terms:
            tensor = matrices @ outer_product(take(vectors, sites))
            for leg in range(sites.shape[1]):
                tensor = tensor.reshape(len(sites), len(root) + 1, -1, len(x))
                tensor = jnp.einsum("tab,tbcr->tcar", take(frames, sites[:, leg]), tensor)
            applied.append(tensor.reshape(len(sites), *(len(root) + 1,) * sites.shape[1], -1))
        return frames @ vectors, applied

    right, right_applied = prepare(ket[1])

    def one_component(left: Array, left_applied: list[Array]) -> Array:
        # The split needs overlaps that agree with the vectors, so a vector is nudged instead.
        nudge = nudges(jnp.sum(left * right, axis=1), metric) / jnp.sum(right**2, axis=1)
        left = left + jax.lax.stop_gradient(nudge[:, None] * right)
        overlaps = jnp.sum(left * right, axis=1)
        inverse = 1 / overlaps
        u = _split(left_applied, left, right * inverse[:, None], terms, tables)
        v = _split(right_applied, right, left * inverse[:, None], terms, tables)
        total = u[0] * v[0]
        for a, b, (subsets, _) in zip(u[1:], v[1:], tables, strict=True):
            total += jnp.sum(jnp.sum(a * b, axis=1) * take(inverse, subsets).prod(axis=1), axis=0)
        return jnp.dot(total * jnp.prod(overlaps, axis=0), ket[0])

    lefts = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0)[..., None], prepare(bra[1]))
    return bra[0] @ jax.lax.map(lambda left: one_component(*left), lefts)


def _choices(sites: np.ndarray | Array, size: int) -> list[tuple[int, ...]]:
    return list(combinations(range(sites.shape[1]), size))


def _split(
    applied: list[Array],
    own: Array,
    dual: Array,
    terms: Sequence[TermBatch],
    tables: Sequence[tuple[Array, Array]],
) -> list[Array]:
    """Return the part of L|own⟩ on each subset: (R,) for the empty one, then (U, Dˢ, R) by size."""
    by_size: list[list[Array]] = [[] for _ in range(len(tables) + 1)]
    for tensor, (sites, _) in zip(applied, terms, strict=True):
        parts: dict[tuple[int, ...], Array] = {(): tensor}
        for leg in range(sites.shape[1]):
            own_leg, dual_leg = take(own, sites[:, leg]), take(dual, sites[:, leg])
            for kept, part in list(parts.items()):
                axis = len(kept) + 1
                spread = [other for other in range(1, part.ndim - 1) if other != axis]
                along = jnp.sum(part * jnp.expand_dims(dual_leg, spread), axis=axis, keepdims=True)
                parts[kept] = along.squeeze(axis)
                parts[(*kept, leg)] = part - along * jnp.expand_dims(own_leg, spread)
        for size, found in enumerate(by_size):
            shape = (len(sites), own.shape[1] ** size, -1)
            found += [parts[legs].reshape(shape) for legs in _choices(sites, size)]
    empty = sum((part.sum(axis=(0, 1)) for part in by_size[0]), jnp.zeros(dual.shape[-1]))
    return [empty] + [
        jax.ops.segment_sum(jnp.concatenate(found), index, len(subsets))
        for found, (subsets, index) in zip(by_size[1:], tables, strict=True)
    ]
