"""The equations of a model with full permutation symmetry, with terms on up to two sites.

Components that are alike on all sites then stay so. Each has a weight and one Bloch vector,
and overlaps are powers, so that many components cost little at any N.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import comb

import jax
import jax.numpy as jnp
from jax import Array

from netket_vmcs.methods.coherent.tuning import TUNING

from .overlaps import TermBatch, with_unit
from .projection import FitSettings, Motion, keep_trace, regulariser, solve_shifted


@jax.jit
def motion(flat: Array, tables: None, terms: Sequence[TermBatch], settings: FitSettings) -> Motion:
    """Return the motion of the first site, copied to all others, with ‖Lρ‖². It needs no tables."""
    size = len(settings.weights) + 1
    whole = flat.reshape(settings.home.shape[1:])
    rows = whole[:, :size]
    n = (whole.shape[1] - 1) // (size - 1)
    one_site, two_sites = (batch.matrices[0] for batch in terms)
    settings = settings._replace(home=settings.home[..., :size])
    mean = rows[:, 0] @ rows[:, 1:]
    root = jnp.sqrt(settings.weights)
    centre = settings.centred * mean
    # In this frame the metric is Euclidean, and the mean's own overlap is 1.
    frame = jnp.diag(jnp.append(1, root)).at[1:, 0].set(-root * centre)
    frame /= jnp.linalg.norm(frame @ with_unit(mean))

    def parts(row: Array) -> tuple[Array, Array, Array]:
        """Return a site's state, and the terms applied to one site and to a pair."""
        site = with_unit(row[1:])
        pair = (two_sites @ jnp.kron(site, site)).reshape(len(site), -1)
        return frame @ site, frame @ one_site @ site, frame @ pair @ frame.T

    def overlap(left: Array, right: Array) -> Array:
        return left[0] * right[0] * (parts(left)[0] @ parts(right)[0]) ** n

    def element(left: Array, right: Array) -> Array:
        r = parts(left)[0]
        s, a, b = parts(right)
        o = r @ s
        rate = n * o * (r @ a) + comb(n, 2) * (r @ b @ r)
        return left[0] * right[0] * rate * o ** (n - 2)

    def squared_element(left: Array, right: Array) -> Array:
        """Return ⟨L left, L right⟩, with pairs of terms grouped by how many sites they cover."""
        (r, p, q), (s, a, b) = parts(left), parts(right)
        covering = (
            n * (p @ a),
            comb(n, 2) * (2 * ((p @ s) * (r @ a) + p @ b @ r + a @ q @ s) + jnp.sum(q * b)),
            comb(n, 3) * 3 * ((p @ s) * (r @ b @ r) + (r @ a) * (s @ q @ s) + 2 * s @ q @ b @ r),
            comb(n, 4) * 6 * (s @ q @ s) * (r @ b @ r),
        )
        total = sum(x * (r @ s) ** (n - size) for size, x in enumerate(covering, start=1))
        return left[0] * right[0] * total

    def all_pairs(function: Callable[[Array, Array], Array]) -> Array:
        return jax.vmap(jax.vmap(function, (None, 0)), (0, None))(rows, rows)

    tensor = all_pairs(jax.jacfwd(jax.grad(overlap), 1)).swapaxes(1, 2).reshape(rows.size, -1)
    force = all_pairs(jax.grad(element)).sum(axis=1).ravel()
    shift, v0 = regulariser(rows.at[:, 1:].add(-mean), jnp.ones(()), settings)
    shift = (shift.reshape(rows.shape) * jnp.where(jnp.arange(rows.shape[1]) == 0, 0.25, n)).ravel()
    norm = all_pairs(overlap).sum()
    shift = TUNING.collective_shift * shift * norm
    v0 = TUNING.collective_pull * v0
    solve = partial(solve_shifted, tensor, shift)
    is_weight = jnp.zeros(rows.shape).at[:, 0].set(1).ravel()
    velocity, captured = keep_trace(solve, force, shift, v0, is_weight)
    velocity = velocity.reshape(rows.shape)
    velocity = jnp.column_stack([velocity[:, 0], jnp.tile(velocity[:, 1:], n)]).ravel()
    return Motion(velocity, captured, norm, all_pairs(squared_element).sum())
