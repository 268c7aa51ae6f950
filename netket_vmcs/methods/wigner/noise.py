"""The noise of the samples: at the start, and as damping takes it away.

A spin with the Bloch vector n has the covariance 1 − n nᵀ. Plain samples carry all of that as
noise. Samples with cumulants carry λ² of it, and their equations account for the rest. Any noise
without a mean leaves the average state as it is, so no choice here adds an error of its own.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from netket_vmcs.ansatz.products import Products

from .couplings import Couplings
from .equations import Vectors, at_factors, cross

_ALONG_Z = 1e-6


def initial_noise(
    start: Products, rng: np.random.Generator, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw `count` products from a mixture. Return their vectors and noise, each (3, N, `count`).

    Vector and noise add up to ±1 along each of three axes: the vector's own, the direction across
    it that is nearest to z, and the third. Ising couplings then see the true values of σz.
    """
    terms = rng.choice(len(start.weights), count, p=start.weights)
    lengths = np.linalg.norm(start.vectors, axis=2, keepdims=True)
    along = np.where(lengths > 0, start.vectors / np.maximum(lengths, 1e-300), [0, 0, 1])
    third = np.cross(along, [0, 0, 1])
    third = np.where(np.linalg.norm(third, axis=2, keepdims=True) > _ALONG_Z, third, [0, 1, 0])
    third /= np.linalg.norm(third, axis=2, keepdims=True)

    def of_samples(array: np.ndarray) -> np.ndarray:
        return array.astype(np.float32).T[..., terms if len(array) > 1 else [0]]

    length = of_samples(lengths)[0]
    uniform = 2 * rng.random((3, len(length), count), np.float32) - 1
    noise = of_samples(along) * (np.copysign(1, length - uniform[0]) - length)
    noise += of_samples(third) * np.copysign(1, uniform[1])
    noise += of_samples(np.cross(third, along)) * np.copysign(1, uniform[2])
    return np.broadcast_to(of_samples(start.vectors), noise.shape), noise


class SharedField(NamedTuple):
    """Random fields whose covariance between different sites is the G of one piece.

    Attributes:
        roots: Square roots (2, 3N, 3N) of the covariance, for a positive and a negative factor.
        on_site: The covariance (2, N, 3, 3) of the noise that this gives a single spin.
    """

    roots: np.ndarray
    on_site: np.ndarray


def shared_fields(couplings: Couplings) -> dict[int, SharedField]:
    """Return the fields of each piece that has a G. Each has the least variance on single sites."""
    fields = {}
    n_pieces, *_, n_sites = couplings.local.shape
    blocks = couplings.dense().shared if couplings.shared else {}
    for piece in (k for k in range(n_pieces) if any(block[k].any() for block in blocks.values())):
        by_axes = np.zeros((3, n_sites, 3, n_sites))
        for (a, b), block in blocks.items():
            by_axes[a, :, b] = block[piece]
        matrix = by_axes.reshape(3 * n_sites, -1)
        is_used = np.asarray(matrix.any(axis=0))
        values, vectors = np.linalg.eigh(matrix)
        spreads = np.sqrt([values - values[0], values[-1] - values])
        roots = is_used[:, None] * vectors * spreads[:, None]
        used = is_used.reshape(3, -1).T
        across = 4 * (used.sum(axis=1, keepdims=True) - used)[..., None] * np.eye(3)
        on_site = np.multiply.outer([-values[0], values[-1]], across)
        fields[piece] = SharedField(roots.astype(np.float32), on_site.astype(np.float32))
    return fields


@jax.jit
def kicks(
    couplings: Couplings, fields: dict[int, SharedField], weights: jax.Array, vectors: Vectors,
    bits: jax.Array,
) -> tuple[Vectors, Vectors]:  # fmt: skip
    """Return the noise that one step adds to all samples, and what it adds to plain ones.

    The first makes up for local damping. By Einstein's relation, it keeps ⟨mᵘ mᵛ⟩ = δᵤᵥ if it has
    the covariance −(A + Aᵀ + b nᵀ + n bᵀ), where n is the mean of the plain `vectors`. The second
    includes the shared fields, for which samples with cumulants have a term in their equations.

    Args:
        weights: The integral of each piece's factor over the step, (P,).
        bits: Random bytes, (1 + number of `fields`, N, S).
    """
    local = at_factors(couplings._replace(fields={}, shared={}), weights).local.transpose(2, 0, 1)
    mean = jnp.stack([x.mean(axis=1) for x in vectors], axis=1)
    mean /= jnp.maximum(jnp.linalg.norm(mean, axis=1, keepdims=True), 1)
    half = local[..., 1:] + local[..., :1] * mean[:, None]
    covariance = -half - half.mT
    signs = jnp.stack([jnp.float32(bits >> a & 1) * 2 - 1 for a in range(3)], axis=1)
    own = _with_covariance(covariance, signs[0])
    if not fields:
        return own, own
    field = jnp.zeros_like(signs[0])
    for own_signs, (piece, (roots, on_site)) in zip(signs[1:], fields.items(), strict=True):
        side, size = jnp.int32(weights[piece] < 0), jnp.abs(weights[piece])
        flat = jnp.asarray(roots)[side] @ own_signs.reshape(roots.shape[1], -1)
        field += 2 * jnp.sqrt(size) * flat.reshape(field.shape)
        covariance -= size * jnp.asarray(on_site)[side]
    return own, tuple(map(jnp.add, _with_covariance(covariance, signs[0]), cross(field, vectors)))


def _with_covariance(covariance: jax.Array, signs: jax.Array) -> Vectors:
    """Mix independent `signs` (3, N, S) so that they have a `covariance` (N, 3, 3).

    This is Cholesky's factorisation, cut so that no variance is exceeded if the matrix is not
    positive. It is written out, since JAX's batched linear algebra on a CPU can hang if several
    threads call it at once.
    """
    rows: list[list[jax.Array]] = []
    for u in range(3):
        row: list[jax.Array] = []
        for a in range(u + 1):
            left = jnp.sqrt(jnp.maximum(covariance[:, u, u] - sum(x**2 for x in row), 0))
            if a < u:
                rest = covariance[:, u, a] - sum(x * rows[a][k] for k, x in enumerate(row))
                left = jnp.where(rows[a][a] > 0, jnp.clip(rest / rows[a][a], -left, left), 0)
            row.append(left)
        rows.append(row)
    terms = ([x[:, None] * signs[a] for a, x in enumerate(row)] for row in rows)
    return tuple(reduce(jnp.add, own) for own in terms)
