"""Write a state of the whole system exactly as a signed mixture of product states."""

from itertools import combinations, product
from typing import Any

import numpy as np
from scipy import sparse

from netket_vmcs.operators.algebra.basis import (
    along_axes,
    bloch_vector,
    bloch_vector_of_ket,
    filled_up,
    to_moments,
)
from netket_vmcs.operators.algebra.strings import Dims, dimension

MAX_COMPONENTS = 300
"""An initial state may be decomposed into at most this many product states."""
_NEGLIGIBLE = 1e-12
"""Matrix elements and weights below this are dropped from the decomposition."""


class TooEntangled(ValueError):
    """A state is no mixture of up to `MAX_COMPONENTS` products."""


def decompose(state: Any, dims: Dims) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights (K,) and Bloch vectors (K, N, A) of a sparse ket or density matrix."""
    is_ket = state.shape[1] == 1
    # A ket is a tensor with an index for each site; a density matrix has a pair for each.
    entries = sparse.coo_array(state)
    vectors = np.zeros((len(dims), max(dims) ** 2 - 1))
    entangled: list[int] = []
    for site, dim in enumerate(dims):
        local, rest = _split_off(entries, dimension(dims[site + 1 :]), dim, is_ket)
        vectors[site, : dim**2 - 1] = bloch_vector(local)
        if rest is None:
            entangled.append(site)
        else:
            entries = rest
    if not entangled:
        return np.ones(1), vectors[None]

    if entries.nnz > (MAX_COMPONENTS if is_ket else MAX_COMPONENTS**2):
        raise _too_entangled(entangled)
    matrix = sparse.coo_array(entries @ entries.conj().T if is_ket else entries)
    own = tuple(dims[site] for site in entangled)
    weights, partial = _from_coherences(matrix, own)
    if dimension(own) ** 2 < len(weights):
        weights, partial = _from_frame(matrix.toarray(), own)
    if len(weights) > MAX_COMPONENTS:
        raise _too_entangled(entangled)
    full = np.tile(vectors, (len(weights), 1, 1))
    full[:, entangled, : partial.shape[-1]] = partial
    return weights / weights.sum(), full


def _too_entangled(sites: list[int]) -> TooEntangled:
    return TooEntangled(
        f"The initial state correlates the sites {sites}, and needs more than {MAX_COMPONENTS} "
        "components. Start from a product, a few basis states, or a Mixture of such states, or "
        "use vmcs.solve with ansatz='exact' or 'trajectories'."
    )


def _split_off(
    entries: sparse.coo_array, stride: int, dim: int, is_ket: bool
) -> tuple[np.ndarray, sparse.coo_array | None]:
    """Return one site's density matrix, and the state of the others if the two form a product."""

    def separate(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        index = index.astype(int)
        return index // stride % dim, index // (stride * dim) * stride + index % stride

    (row, other_row), (column, other_column) = separate(entries.row), separate(entries.col)
    size = entries.shape[0] // dim
    others, place = np.unique(other_row * size + other_column, return_inverse=True)
    unfolded = np.zeros((dim, 1 if is_ket else dim, len(others)), dtype=complex)
    unfolded[row, column, place] = entries.data
    rows, columns = divmod(others, size)
    if is_ket:
        local = unfolded[:, 0] @ unfolded[:, 0].conj().T
        factor = np.linalg.eigh(local)[1][:, -1:]
        rest = factor[:, 0].conj() @ unfolded[:, 0]
    else:
        factor = local = unfolded[..., rows == columns].sum(axis=-1)
        rest = np.trace(unfolded)
    if np.linalg.norm(unfolded - factor[..., None] * rest) > 1e-10:
        return local, None
    kept = np.abs(rest) > _NEGLIGIBLE * np.abs(rest).max()
    shape = (size, 1 if is_ket else size)
    return local, sparse.coo_array((rest[kept], (rows[kept], columns[kept])), shape=shape)


def _from_coherences(matrix: sparse.coo_array, dims: Dims) -> tuple[np.ndarray, np.ndarray]:
    """Expand with one component per population, and 2h per coherence |a⟩⟨b| across h sites.

    The product of the states |aᵢ⟩ + exp(iθ)|bᵢ⟩ holds |a⟩⟨b| as its h-th harmonic in θ.
    """
    levels = np.eye(max(dims))
    weights: list[float] = []
    vectors = []
    for row, column, value in zip(matrix.row, matrix.col, matrix.data, strict=True):
        if row > column or abs(value) < _NEGLIGIBLE or len(weights) > MAX_COMPONENTS:
            continue
        a, b = (np.array(np.unravel_index(index, dims)) for index in (row, column))
        h = int(np.sum(a != b))
        for step in range(max(2 * h, 1)):
            phase = np.exp(1j * (np.pi * step - np.angle(value)) / max(h, 1))
            kets = levels[a] + phase * levels[b] * (a != b)[:, None]
            vectors.append(filled_up([*map(bloch_vector_of_ket, map(np.resize, kets, dims))]))
            weights.append((-1) ** step * abs(value) * 2**h / max(2 * h, 1))
    return np.array(weights), np.array(vectors)


def _from_frame(matrix: np.ndarray, dims: Dims) -> tuple[np.ndarray, np.ndarray]:
    """Expand in all products of d² pure states that span the operators of a site."""
    frames = [*map(_frame, dims)]
    inverses = (np.linalg.inv(np.column_stack([np.ones(len(f)), f]).T) for f in frames)
    weights = along_axes(inverses, to_moments(matrix, dims).real).ravel()
    kept = np.abs(weights) > _NEGLIGIBLE
    return weights[kept], np.array([*map(filled_up, product(*frames))])[kept]


def _frame(dim: int) -> np.ndarray:
    levels = np.eye(dim)
    mixed = [a + phase * b for a, b in combinations(levels, 2) for phase in (1, 1j)]
    return np.array([bloch_vector_of_ket(ket) for ket in [*levels, *mixed]])
