"""Read an initial state into an exact signed mixture of product states."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import netket as nk
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from netket_vmcs.ansatz.given import GivenKets
from netket_vmcs.ansatz.kets import MAX_DIAGONALISED, density_matrix, eigenkets, is_pure, pure_ket
from netket_vmcs.ansatz.products import Products, image_overlaps
from netket_vmcs.methods.interface import CorrelatedStart
from netket_vmcs.operators.algebra.basis import (
    bloch_vector,
    bloch_vector_of_ket,
    coherent_ket,
    filled_up,
)
from netket_vmcs.operators.algebra.strings import Dims, Sites, dimension
from netket_vmcs.operators.checks import (
    boson_sites,
    finite_number,
    require_same_space,
    site_dimensions,
)
from netket_vmcs.operators.reading.operators import is_qobj, require_same_subsystems, sparse_matrix
from netket_vmcs.operators.representatives import Representatives
from netket_vmcs.operators.types import Hilbert, Matrix

from .core import Core
from .entangled import TooEntangled, decompose

_TOLERANCE = 1e-6
"""An initial state may miss being normalised, Hermitian and positive by this much."""
_MOST_AMPLITUDES = 2**26
"""One of NetKet's states is written out only if it has up to this many elements."""

_Plain: TypeAlias = ArrayLike | Matrix | Sequence[ArrayLike | Matrix]
StateLike: TypeAlias = "_Plain | Mixture | nk.vqs.VariationalState | None"
"""A Bloch vector, ket or density matrix: for all sites, for each, or for the whole system. Or
one of NetKet's variational states, or the `VMCSState` of an earlier result."""


@dataclass
class Mixture:
    """An initial state Σ pᵢ ρᵢ.

    Attributes:
        parts: Pairs (pᵢ, ρᵢ), with each state in any form that `initial_state` takes.

    Examples:
        >>> start = vmcs.Mixture([(0.75, [0, 0, 1]), (0.25, [0, 0, -1])])
        >>> print(vmcs.solve(lind, start, times).expect["z"][0].round(2))
        0.5
    """

    parts: Iterable[tuple[float, StateLike]]

    def __post_init__(self) -> None:
        self.parts = [(finite_number(p, "probability"), state) for p, state in self.parts]
        probabilities = [p for p, _ in self.parts]
        if abs(sum(probabilities) - 1) > _TOLERANCE or min(probabilities) < 0:
            raise ValueError(
                f"The probabilities {probabilities} must not be negative, and must sum to 1."
            )


def read_start(state: StateLike, hilbert: Hilbert) -> tuple[Products, CorrelatedStart | None]:
    """Read an initial state as a mixture of products, and a correlated start if it is one.

    A `VMCSState` that is no exact product, and a state that is too entangled for a short mixture,
    give the product of their site means and a `CorrelatedStart`. For any other state, the mixture
    is exact and the second result is None.
    """
    core = core_of(state, hilbert)
    if core is not None and (core.error or not core.is_product):
        return core.as_start()
    try:
        return read_initial_state(state, hilbert), None
    except TooEntangled:
        given = GivenKets.of(_kets(state, hilbert), hilbert.shape)
        return Products(np.ones(1), given.site_means()[None]), CorrelatedStart(given)


def core_of(state: StateLike, hilbert: Hilbert) -> Core | None:
    """Return the content of a `VMCSState` that fits `hilbert`, or None for any other state."""
    if not isinstance(core := getattr(state, "core", None), Core):
        return None
    _require_fits(core.hilbert, hilbert)
    return core


def _kets(state: Any, hilbert: Hilbert) -> np.ndarray:
    """Return rows φₖ such that the state is Σ |φₖ⟩⟨φₖ|."""
    if isinstance(state, Mixture):
        return np.vstack([p**0.5 * _kets(part, hilbert) for p, part in state.parts if p > 0])
    dims = hilbert.shape
    try:
        products = read_initial_state(state, hilbert)
    except TooEntangled:
        matrix = _density_matrix(_as_array(_from_netket(state, dims)))
    else:
        if is_pure(products, dims):
            return pure_ket(products, dims)[None]
        _require_diagonalisable(dimension(dims))
        matrix = sparse.csr_array(density_matrix(products, dims))
    if matrix.shape[1] == 1:
        return matrix.toarray().T
    occupied = np.unique(matrix.nonzero()[0])
    _require_diagonalisable(len(occupied))
    probabilities, kets = eigenkets(matrix[occupied][:, occupied].toarray())
    rows = np.zeros((len(kets), matrix.shape[0]), complex)
    rows[:, occupied] = np.sqrt(probabilities)[:, None] * kets
    return rows


def _require_diagonalisable(size: int) -> None:
    if size > 2 * MAX_DIAGONALISED:
        raise ValueError(
            f"`initial_state` is entangled, and has a mixed part on {size} basis states, which is "
            "too large to diagonalise. Pass it as a vmcs.Mixture of kets."
        )


def _from_netket(state: Any, dims: Dims) -> Any:
    """Return the ket or the density matrix of one of NetKet's states, and any other as it is."""
    if not isinstance(state, nk.vqs.VariationalState):
        return state
    is_mixed = isinstance(state, nk.vqs.VariationalMixedState)
    space = state.hilbert_physical if is_mixed else state.hilbert
    _require_same_sites(space, dims)
    if dimension(dims) ** (1 + is_mixed) > _MOST_AMPLITUDES:
        raise ValueError(
            f"`initial_state` is a NetKet state on {space}, which is too large to be written out. "
            "Start from a product state, or use fewer sites."
        )
    array = np.asarray(state.to_matrix() if is_mixed else state.to_array()[:, None])
    if not space.constrained:
        return array
    levels = np.asarray(space.states_to_local_indices(space.all_states()))
    places = np.ravel_multi_index(tuple(levels.T), dims)
    columns = places if is_mixed else np.zeros(1, int)
    whole = np.zeros((dimension(dims), dimension(dims) if is_mixed else 1), array.dtype)
    whole[np.ix_(places, columns)] = array
    return whole


def read_initial_state(state: StateLike, hilbert: Hilbert) -> Products:
    """Read an initial state into weights (K,) and Bloch vectors (K, N, A)."""
    return Products(*_read(state, hilbert))


def default_start(dims: Dims, bosons: Sites) -> Products:
    """Return the product of the vacuum on the `bosons`, and of the last level on other sites."""
    kets = (np.eye(dim)[0 if site in bosons else -1] for site, dim in enumerate(dims))
    return Products(np.ones(1), filled_up([*map(bloch_vector_of_ket, kets)])[None])


def _read(state: Any, hilbert: Hilbert) -> tuple[np.ndarray, np.ndarray]:
    dims, bosons = site_dimensions(hilbert), boson_sites(hilbert)
    if isinstance(state, Products):
        return state
    if isinstance(state, Mixture):
        parts = [(p, *_read(part, hilbert)) for p, part in state.parts if p > 0]
        weights = np.concatenate([p * c for p, c, _ in parts])
        return weights / weights.sum(), np.concatenate([m for _, _, m in parts])
    if isinstance(core := getattr(state, "core", None), Core):
        _require_fits(core.hilbert, hilbert)
        if not core.is_product:
            raise ValueError(
                "A correlated VMCSState can start vmcs.solve and its relatives, but is no part of "
                "a new state. Hand the state itself to a driver, or pass its `to_qobj()`."
            )
        return np.ones(1), core.ansatz.site_means()[None]
    if state is None:
        return default_start(dims, bosons)
    if isinstance(hilbert, Representatives):
        return np.ones(1), _on_each_kind(state, hilbert)[None]
    require_same_subsystems(state, dims, "initial state")
    state = _from_netket(state, dims)
    array = _as_array(state)
    n_sites = len(dims)
    dim = dims[0]
    size = dimension(dims)
    shape: tuple[int, ...] = () if array is None else array.shape
    is_boson = np.isin(range(n_sites), bosons).tolist()

    # A matrix can have the shape of one row for each site. A density matrix has trace 1 and
    # rows that cannot all have length 1, which tells the two apart.
    could_be_rows = shape[:1] == (n_sites,) and len(shape) == 2 and shape[1] in (3, dim)
    is_rows = could_be_rows and (shape != (dim, dim) or _has_unit_rows(array))
    if not is_rows and n_sites > 1 and shape in ((size,), (size, 1), (size, size)):
        return decompose(_density_matrix(array), dims)
    if not is_rows and shape in ((3,), (dim,), (dim, 1), (dim, dim)) and len(set(dims)) == 1:
        return np.ones(1), _on_each_site(array, dim, is_boson)
    if len(shape) == 1 or is_qobj(state) or sparse.issparse(state) or len(state) != n_sites:
        raise ValueError(
            f"`initial_state` does not fit {n_sites} sites of dimension {sorted(set(dims))}. Give "
            "a Bloch vector, a ket or a density matrix: as a list with one for each site, for the "
            "whole system, or for one site if all have the same dimension."
        )
    return np.ones(1), filled_up([*map(_site_vector, map(_as_array, state), dims, is_boson)])[None]


def _require_same_sites(space: Hilbert, dims: Dims) -> None:
    if space.shape != dims:
        raise ValueError(
            f"`initial_state` is on {space}, which does not fit the {len(dims)} sites of "
            "this model. Use a state of the same space."
        )


def _require_fits(space: Hilbert, hilbert: Hilbert) -> None:
    if isinstance(space, Representatives) or isinstance(hilbert, Representatives):
        require_same_space(space, hilbert, "initial state")
    _require_same_sites(space, hilbert.shape)


def _on_each_kind(state: Any, hilbert: Representatives) -> np.ndarray:
    """Read the state of one site, or a list with one for each kind, into Bloch vectors (N, A)."""
    n_kinds, whole = len(hilbert.counts), _as_array(state)
    is_list = whole is None or (whole.ndim > 1 and not is_qobj(state) and len(whole) == n_kinds)
    # As on a lattice, a square array is one ket for each kind only if its rows have the length 1.
    if is_list and whole is not None and whole.shape == (n_kinds, n_kinds):
        is_list = _has_unit_rows(whole)
    arrays = [*map(_as_array, state)] if is_list else [whole] * n_kinds
    advice = "On Ensembles, `initial_state` is that of one site, or a list with one for each kind."
    if len(arrays) != n_kinds:
        raise ValueError(f"There are {len(arrays)} states for {n_kinds} kinds. {advice}")
    vectors = []
    for kind, (array, space) in enumerate(zip(arrays, hilbert.spaces, strict=True)):
        try:
            vectors.append(_site_vector(array, space.shape[0], bool(boson_sites(space))))
        except ValueError as error:
            raise ValueError(f"For kind {kind}: {error} {advice}") from None
    return filled_up(vectors)[hilbert.kind_of_site]


def _on_each_site(array: Any, dim: int, bosons: list[bool]) -> np.ndarray:
    vectors = {is_boson: _site_vector(array, dim, is_boson) for is_boson in set(bosons)}
    return np.array([[vectors[is_boson] for is_boson in bosons]])


def asymmetry(weights: np.ndarray, vectors: np.ndarray, permutation: np.ndarray) -> str | None:
    """Describe how `permutation` changes a mixture of products. Return None if it does not."""
    means = np.tensordot(weights, vectors, axes=1)
    for site in np.flatnonzero(np.abs(means - means[permutation]).max(axis=1) > 1e-9):
        return f"site {site} and site {permutation[site]} start in different states"
    if len(weights) == 1:
        return None
    # Few-site correlations must count even where a mixed state's purity is minute.
    sites = np.arange(len(permutation))
    damping = min(1, 4 / len(permutation)) ** 0.5
    padded = np.concatenate([np.ones((*vectors.shape[:2], 1)), damping * vectors], axis=-1)
    same, moved = image_overlaps(weights, padded, np.array([sites, permutation]))
    if same - moved > 1e-13 * np.abs(weights).sum() ** 2 * same:
        site = np.flatnonzero(sites != permutation)[0]
        return f"its correlations change when site {site} moves to site {permutation[site]}"
    return None


def require_symmetric(
    weights: np.ndarray, vectors: np.ndarray, permutations: Iterable[np.ndarray]
) -> None:
    """Raise a ValueError if one of the `permutations` changes the mixture of product states."""
    for permutation in permutations:
        if reason := asymmetry(weights, vectors, permutation):
            raise ValueError(
                f"The initial state is not invariant under `symmetries`: {reason}. Pass the "
                "subgroup that keeps it, which vmcs.find_symmetries finds."
            )


def _as_array(state: Any) -> Any:
    """Return a dense or sparse array, or None for a list of Qobjs or of unequal shapes."""
    if is_qobj(state):
        state = sparse_matrix(state)
    if sparse.issparse(state):
        array = state.toarray() if state.shape[0] <= 64 else sparse.csr_array(state)
    elif isinstance(state, list | tuple) and (
        any(map(is_qobj, state)) or len({np.shape(entry) for entry in state}) > 1
    ):
        return None
    else:
        array = np.asarray(state)
    if array.dtype.kind not in "iufc" or array.ndim == 0:
        raise TypeError(
            f"`initial_state` must hold Bloch vectors, kets or density matrices, got {state!r}."
        )
    if not np.isfinite(array.data if sparse.issparse(array) else array).all():
        raise ValueError("`initial_state` holds NaN or infinity. Give finite numbers.")
    return array


def _has_unit_rows(array: np.ndarray) -> bool:
    return np.allclose(np.linalg.norm(array, axis=1), 1, atol=_TOLERANCE)


def _site_vector(array: Any, dim: int, bosons: bool) -> np.ndarray:
    shape = np.shape(array)
    if shape == (3,) and not (dim == 3 and (bosons or np.iscomplexobj(array))):
        return _from_direction(array, dim)
    if shape not in ((dim,), (dim, 1), (dim, dim)):
        raise ValueError(
            f"A site's initial state has the shape {shape}. Give a Bloch vector (3,), "
            f"a ket ({dim},) or a density matrix ({dim}, {dim})."
        )
    return bloch_vector(_density_matrix(array).toarray())


def _from_direction(vector: np.ndarray, dim: int) -> np.ndarray:
    if np.any(vector.imag):
        raise ValueError(f"The Bloch vector {vector} is complex. Give three real numbers.")
    vector = vector.real.astype(float)
    length = np.linalg.norm(vector)
    if length > 1 + _TOLERANCE:
        raise ValueError(
            f"The Bloch vector {vector} has length {length:.7g}, and no state is longer than 1. "
            "Divide it by its length."
        )
    if dim == 2:
        return vector
    if length < 1 - _TOLERANCE:
        raise ValueError(
            f"Beyond spin 1/2 a vector names a coherent state, so {vector} must have length 1. "
            "For a mixed state, give a density matrix."
        )
    if dim == 3:
        warnings.warn(
            "Three real numbers are read as the direction of a spin 1, not as a ket. To be "
            "unambiguous, give a ket as a Qobj, a column or a complex array.",
            stacklevel=2,
        )
    x, y, z = vector
    return bloch_vector_of_ket(coherent_ket(dim, np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)))


def _density_matrix(array: Any) -> Any:
    """Check and normalise a state. Return its sparse density matrix, or a large ket as a column."""
    matrix = sparse.csr_array(array.reshape(array.shape[0], -1), dtype=complex)
    is_ket = matrix.shape[1] == 1
    trace = np.sum(np.abs(matrix.data) ** 2) if is_ket else matrix.trace()
    if abs(trace - 1) > _TOLERANCE:
        raise ValueError(
            f"An initial {'ket has the squared norm' if is_ket else 'matrix has the trace'} "
            f"{trace.real:.7g}. Normalise it to 1."
        )
    if is_ket:
        matrix = matrix / np.sqrt(trace)
        return matrix @ matrix.conj().T if matrix.shape[0] <= 64 else matrix
    occupied = np.unique(matrix.nonzero()[0])
    if abs(matrix - matrix.conj().T).max() > _TOLERANCE or (
        len(occupied) <= 1024
        and np.linalg.eigvalsh(matrix[occupied][:, occupied].toarray())[0] < -_TOLERANCE
    ):
        raise ValueError(
            "An initial density matrix is not Hermitian, or has a negative eigenvalue. "
            "Give a physical state."
        )
    return matrix / trace
