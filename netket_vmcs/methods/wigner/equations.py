"""The equations of a batch of S samples, as dense arrays in JAX with the samples on the last axis.

A sample has a vector mᵢ on each site, and may have the cumulants Cᵢⱼᵘᵛ of all pairs. Those of three
sites are dropped. In the terms of `couplings`, with the mean field hᵢᵃ = Σₖ Kᵢₖᵃᵇ mₖᵇ,

    ∂t mᵢᵘ   = (Aᵢ mᵢ + bᵢ)ᵘ + 2 εᵤₐₗ [hᵢᵃ mᵢˡ + Σₖ Kᵢₖᵃᵇ Cᵢₖˡᵇ],
    ∂t Cᵢⱼᵘᵛ = Hᵢⱼᵘᵛ + Hⱼᵢᵛᵘ + 4 εᵤₐₗ εᵥᵦₘ Gᵢⱼᵃᵇ (mᵢˡ mⱼᵐ + Cᵢⱼˡᵐ),
    Hᵢⱼᵘᵛ    = Aᵢᵘˡ Cᵢⱼˡᵛ + 2 εᵤₐₗ [hᵢᵃ Cᵢⱼˡᵛ + mᵢˡ Σₖ Kᵢₖᵃᵇ Cₖⱼᵇᵛ
               + Kᵢⱼᵃᵇ (mᵢˡ (δᵦᵥ − mⱼᵇ mⱼᵛ) − mⱼᵇ Cᵢⱼˡᵛ − mⱼᵛ Cᵢⱼˡᵇ)].
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .couplings import Couplings

T = TypeVar("T")
Vectors: TypeAlias = tuple[jax.Array, ...]
"""The three components of each site's vector in each sample, each (N, S)."""

_XYZ = range(3)
AXES = tuple(product(_XYZ, repeat=2))
"""The axes (u, v) of the cumulants, in the order in which they are held."""
_matmul = partial(jnp.tensordot, axes=1, precision="highest")


class Correlated(NamedTuple):
    """Samples with `vectors`, and with `cumulants` (N, N, S) for each of `AXES`. Cᵢᵢ is zero."""

    vectors: Vectors
    cumulants: tuple[jax.Array, ...]


def plain_velocity(couplings: Couplings, vectors: Vectors) -> Vectors:
    """Return ∂t m without cumulants, for the `couplings` at one time."""
    turned = cross(_mean_field(couplings, vectors), vectors)
    return tuple(_locally(couplings, vectors, u) + 2 * turned[u] for u in _XYZ)


def correlated_velocity(couplings: Couplings, samples: Correlated) -> Correlated:
    """Return ∂t m and ∂t C, for dense `couplings` at one time."""
    m = samples.vectors
    C = dict(zip(AXES, samples.cumulants, strict=True))
    K = {axes: matrix[..., None] for axes, matrix in couplings.fields.items()}
    m_i, m_j = [x[:, None] for x in m], [x[None] for x in m]
    h = _mean_field(couplings, m)

    def times_K(arrays: Sequence[jax.Array], multiply: Any = jnp.multiply) -> list[Any]:
        """Return Σᵦ Kᵃᵇ `arrays[b]` for each a."""
        return [sum(multiply(K[a, b], arrays[b]) for b in _XYZ if (a, b) in K) for a in _XYZ]

    from_j = times_K(m_j)
    from_others = [h[a][:, None] - from_j[a] for a in _XYZ]
    KC = [times_K([C[row, b] for b in _XYZ]) for row in _XYZ]
    torque = [sum(sign * KC[row][a] for a, row, sign in _turns(u)) for u in _XYZ]
    H = {}
    for v in _XYZ:
        column = [C[u, v] for u in _XYZ]
        products = times_K(column, lambda matrix, array: _matmul(matrix[..., 0], array))
        source = [products[a] + K.get((a, v), 0) - from_j[a] * m_j[v] for a in _XYZ]
        turned, fed = cross(from_others, column), cross(source, m_i)
        for u in _XYZ:
            local = sum(couplings.local[u, 1 + x, :, None, None] * column[x] for x in _XYZ)
            H[u, v] = local + 2 * (turned[u] + fed[u] - m_j[v] * torque[u])

    def shared(u: int, v: int) -> Any:
        terms = []
        for (a, row, sign), (b, column, other) in product(_turns(u), _turns(v)):
            if (a, b) in couplings.shared:
                moment = m_i[row] * m_j[column] + C[row, column]
                terms.append(4 * sign * other * couplings.shared[a, b][..., None] * moment)
        return sum(terms)

    H = _stored(H, couplings.local[0, 0, 0])
    is_pair = ~jnp.eye(len(m[0]), dtype=bool)[..., None]
    cumulants = ((H[u, v] + H[v, u].swapaxes(0, 1) + shared(u, v)) * is_pair for u, v in AXES)
    turned = cross(h, m)
    totals = [jnp.broadcast_to(x, C[0, 0].shape).sum(axis=1, dtype=m[0].dtype) for x in torque]
    vectors = (_locally(couplings, m, u) + 2 * (turned[u] + totals[u]) for u in _XYZ)
    return Correlated(tuple(vectors), tuple(cumulants))


def runge_kutta(
    velocity: Callable[[Couplings, T], T], couplings: Couplings, factors: jax.Array, samples: T
) -> T:
    """Make one step of the classical method of fourth order.

    Args:
        factors: Those of the P pieces at the start, the middle and the end, times the step, (3, P).
    """
    stages = jnp.array([0, 1, 1, 2]), jnp.float32([1, 2, 2, 1]) / 6, jnp.float32([0.5, 0.5, 1, 0])

    def stage(carry: tuple[T, T], constants: tuple[jax.Array, ...]) -> tuple[tuple[T, T], None]:
        (total, trial), (time, weight, advance) = carry, constants
        change = velocity(at_factors(couplings, factors[time]), trial)
        total = jax.tree.map(lambda x, dx: x + weight * dx, total, change)
        return (total, jax.tree.map(lambda x, dx: x + advance * dx, samples, change)), None

    return jax.lax.scan(stage, (samples, samples), stages)[0][0]


def at_factors(couplings: Couplings, factors: jax.Array) -> Couplings:
    """Sum the pieces with their `factors` (P,)."""
    local, fields, shared = jax.tree.map(partial(_matmul, factors), couplings[:3])
    return Couplings(local, fields, shared, couplings.neighbours)


def _mean_field(couplings: Couplings, vectors: Vectors) -> list[jax.Array]:
    fields = [jnp.zeros_like(vectors[0])] * 3
    for (a, b), matrix in couplings.fields.items():
        if (neighbours := couplings.neighbours) is None:
            fields[a] += _matmul(matrix, vectors[b])
        else:
            for strengths, sites in zip(matrix.T, neighbours.T, strict=True):
                fields[a] += strengths[:, None] * vectors[b][sites]
    return fields


def _stored(arrays: T, number: ArrayLike) -> T:
    """Return `arrays`, which XLA must now write to memory. The `number` is any that is finite.

    XLA would otherwise compute H a second time within its transpose, without vector instructions,
    which takes four times as long. On a CPU it fuses across `optimization_barrier` too.
    """
    return jax.lax.cond(
        jnp.isnan(number), partial(jax.tree.map, jnp.zeros_like), lambda x: x, arrays
    )


def _locally(couplings: Couplings, vectors: Vectors, u: int) -> jax.Array:
    """Return (A m + b)ᵘ."""
    row = couplings.local[u, :, :, None]
    return row[0] + row[1] * vectors[0] + row[2] * vectors[1] + row[3] * vectors[2]


def _turns(u: int) -> list[tuple[int, int, int]]:
    """Return a, l and the sign of each εᵤₐₗ that is not zero."""
    return [((u + 1) % 3, (u + 2) % 3, 1), ((u + 2) % 3, (u + 1) % 3, -1)]


def cross(first: Any, second: Any) -> list[Any]:
    """Return the cross product of two vectors whose components are arrays, or 0."""
    return [sum(sign * first[a] * second[b] for a, b, sign in _turns(u)) for u in _XYZ]
