"""The equations of components that cover the lattice, for the free parameters of `Constraints`.

The flat parameters are H copies of K rows, each a weight and N Bloch vectors. The state is
symmetric, so only one side of an overlap must be averaged over the group. A uniform component has
few distinct images, so an overlap with one on either side needs only the group elements `few`.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from netket_vmcs.methods.coherent.layouts.constraints import Constraints
from netket_vmcs.numerics.devices import jit_of_many_operations
from netket_vmcs.numerics.threads import unless_forked

from .force import force_blocks
from .full_lattice import metric_of
from .overlaps import Images, Metric, TermBatch, take, with_unit
from .projection import FitSettings, Motion, Penalty, row_factors, solve_shifted
from .residual import overlap_of_changes
from .tensor import tensor_blocks, tied_blocks


class LatticeTables(NamedTuple):
    """The tables of a layout that covers the lattice."""

    constraints: Constraints
    penalty: Penalty
    group: Array  # (G, N)
    few: Array  # (G′, N) an element for each way in which the group permutes the sublattices
    images: Images  # with a leading axis of copies


@jax.jit
def motion(
    flat: Array, lattice: LatticeTables, terms: Sequence[TermBatch], settings: FitSettings
) -> Motion:
    """Solve the regularised Dirac-Frenkel equation (T + ε) θ̇ = F + ε v₀, keeping Σc = 1."""
    constraints = lattice.constraints
    rows, mean, metric = _unpack(flat, lattice, settings)
    tensor, norm = geometric_tensor(rows, lattice, metric)
    shift = settings.shift * norm * lattice.penalty.shift
    solve = partial(solve_shifted, tensor, shift)
    drive = force(rows, lattice, terms, metric)
    velocity, captured = lattice.penalty.fit(solve, drive, shift, rows, mean, constraints, settings)
    return Motion(velocity, captured, norm)


def geometric_tensor(rows: Array, lattice: LatticeTables, metric: Metric) -> tuple[Array, Array]:
    """Return T of the free parameters, and ‖ρ‖²."""
    constraints = lattice.constraints
    matrices, permutations = constraints.rotations
    weights, offsets = _first_copy(rows, constraints, metric)
    n_free = len(weights) - constraints.n_uniform
    n_axes = offsets.shape[-1]

    def averaged(blocks: Array) -> Array:
        """Average blocks (H, K, C, L, C′) over the copies, and rotate their columns back."""
        if len(matrices) > 1:
            columns = blocks[..., 1:].reshape(len(matrices), -1, n_axes) @ matrices
            columns = columns.reshape(*blocks.shape[:-1], -1)
            blocks = jnp.concatenate([blocks[..., :1], columns], axis=-1)
        return blocks.mean(axis=0)

    def scaled(blocks: Array, left: Array, right: Array) -> tuple[Array, Array]:
        """Scale `blocks` by the weights, and return them as a matrix, with their part of ‖ρ‖²."""
        first, second = row_factors(left, blocks.shape[1]), row_factors(right, blocks.shape[3])
        matrix = blocks.reshape(len(first), -1) * first[:, None] * second
        return matrix, left @ blocks[:, 0, :, 0] @ right

    rotated = offsets @ matrices.mT[:, None]
    free, uniform = slice(n_free), slice(n_free, None)
    each = jax.vmap(tensor_blocks, (None, 0, 0, None))
    blocks = averaged(each(offsets[free], rotated[:, free], lattice.images, metric))
    tensor, norm = scaled(blocks, weights[free], weights[free])
    if not constraints.n_uniform:
        return tensor, norm

    members = constraints.spreading[1::n_axes, 1::n_axes]
    sources = take(jnp.asarray(permutations), lattice.few, axis=1)
    tied_of = jax.vmap(tied_blocks, (None, 0, 0, None, None, None))
    found = []
    for part, ties in ((free, jnp.eye(len(members))), (uniform, members)):
        blocks = tied_of(offsets[part], rotated[:, uniform], sources, ties, members, metric)
        found.append(scaled(averaged(blocks), weights[part], weights[uniform]))
    (mixed, mixed_norm), (tied, tied_norm) = found
    return jnp.block([[tensor, mixed], [mixed.T, tied]]), norm + 2 * mixed_norm + tied_norm


def force(rows: Array, lattice: LatticeTables, terms: Sequence[TermBatch], metric: Metric) -> Array:
    """Return F of the free parameters."""
    found = []
    for weights, offsets, image_weights, images in _sides(rows, lattice, metric):
        kets = with_unit(images).transpose(1, 2, 0)
        along_weights, along_vectors = force_blocks(offsets, image_weights, kets, terms, metric)
        along_vectors = weights[:, None] * along_vectors.reshape(len(weights), -1)
        found.append(jnp.column_stack([along_weights, along_vectors]))
    return lattice.constraints.summed(jnp.concatenate(found))


@unless_forked
@jit_of_many_operations
def squared_change(
    flat: Array, lattice: LatticeTables, terms: Sequence[TermBatch],
    subsets: Sequence[tuple[Array, Array]], settings: FitSettings,
) -> Array:  # fmt: skip
    """Return ‖Lρ‖², in the same metric as `motion`."""
    rows, _, metric = _unpack(flat, lattice, settings)
    metric = metric._replace(nudge=1e-6)
    total = jnp.zeros(())
    for weights, offsets, image_weights, images in _sides(rows, lattice, metric):
        right = image_weights, images - metric.centre
        total += overlap_of_changes((weights, offsets), right, terms, subsets, metric)
    return total


def _unpack(
    flat: Array, lattice: LatticeTables, settings: FitSettings
) -> tuple[Array, Array, Metric]:
    """Return the rows (HK, NA + 1), the state's means (N, A) and the metric."""
    rows = flat.reshape(settings.home.shape[1:])
    summed = (rows[:, 0] @ rows[:, 1:]).reshape(lattice.group.shape[1], -1)
    mean = take(summed, lattice.group).mean(axis=0)
    return rows, mean, metric_of(mean, settings.weights, settings.centred)


def _first_copy(rows: Array, constraints: Constraints, metric: Metric) -> tuple[Array, Array]:
    """Return the weights (K,), and the offsets (K, N, A) from the metric's centre."""
    first = constraints.first_copy(rows)
    return first[:, 0], first[:, 1:].reshape(len(first), *metric.centre.shape) - metric.centre


def _sides(rows: Array, lattice: LatticeTables, metric: Metric) -> list[tuple[Array, ...]]:
    """Return the bra and the ket of the overlaps, for the free and for any uniform components.

    The bra is the weights and offsets of `_first_copy`. The ket is ρ as a mixture of the R images
    that this bra needs, with weights (R,) and Bloch vectors (R, N, A).
    """
    constraints = lattice.constraints
    weights, offsets = _first_copy(rows, constraints, metric)
    copies = rows.reshape(constraints.n_copies, len(weights), -1)
    n_free = len(weights) - constraints.n_uniform
    free, uniform = slice(n_free), slice(n_free, None)

    def images(part: slice, group: Array) -> tuple[Array, Array]:
        own = copies[:, part].reshape(-1, rows.shape[1])
        vectors = take(own[:, 1:].reshape(len(own), *metric.centre.shape), group, axis=1)
        shares = jnp.repeat(own[:, 0], len(group)) / len(group)
        return shares, vectors.reshape(len(shares), *metric.centre.shape)

    if not constraints.n_uniform:
        return [(weights, offsets, *images(free, lattice.group))]
    both = zip(images(free, lattice.group), images(uniform, lattice.few), strict=True)
    return [
        (weights[free], offsets[free], *map(jnp.concatenate, both)),
        (weights[uniform], offsets[uniform], *images(slice(None), lattice.few)),
    ]
