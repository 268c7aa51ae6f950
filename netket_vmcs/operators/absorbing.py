"""Find product states that a model flows into and hardly leaves, such as the empty lattice.

An active lattice reaches such a state only by a rare fluctuation of all its sites. A truncated
ansatz lacks such fluctuations, so it comes to rest in a long-lived state with no sign of error.

The search is among the states that are alike on all sites of one dimension. If one of those is
steady, it is a fixed point of the mean field averaged over the sites, though often an unstable one.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import reduce

import numpy as np

from .algebra.basis import along_axes, bloch_vector_of_ket, filled_up, site_matrices
from .algebra.strings import ROUNDING, Dims, String, string_of
from .algebra.terms import Terms
from .mean_field import mean_field

_STARTS = 8
"""Newton's method starts from the first level, the last level and this many random states."""
_NEWTON_STEPS = 20
_MOST_UNKNOWNS = 100
"""If the Bloch vectors have more entries than this, only the first and last levels are tested."""
_NEARLY_PURE = 0.05
"""A fixed point is tested if its Bloch vectors are this close to those of a pure state σ."""
_LEAK = 0.1
"""The state σ absorbs if its outflow ‖Lσ‖ is below this share of its inflow ‖L†σ‖."""
_DISTINCT = 0.1
"""Bloch vectors that differ by more than this belong to different states."""


def find_absorbing_states(terms: Terms, dims: Dims) -> list[np.ndarray]:
    """Return the Bloch vectors (N, A) of each absorbing state that is found."""
    kinds, kind_of = np.unique(dims, return_inverse=True)
    cuts = np.cumsum(kinds**2 - 1)[:-1]
    rng = np.random.default_rng(0)
    kets = [[*np.eye(d)[[0, -1]], *rng.normal(size=(_STARTS, d, 2)) @ [1, 1j]] for d in kinds]
    points = np.hstack([[*map(bloch_vector_of_ket, own)] for own in kets])
    if points.shape[1] <= _MOST_UNKNOWNS:
        points = _fixed_points(mean_field(terms, kind_of, kinds), points)
    else:
        points = points[:2]
    found = []
    for point in points[np.unique(points.round(2) + 0.0, axis=0, return_index=True)[1]]:
        matrices = map(site_matrices, np.split(point, cuts), kinds)
        pure = [bloch_vector_of_ket(np.linalg.eigh(matrix)[1][:, -1]) for matrix in matrices]
        if np.abs(np.concatenate(pure) - point).max() < _NEARLY_PURE:
            bases = [_basis_along(np.append(1, vector)) for vector in pure]
            out, into = (_flow(terms, [bases[k] for k in kind_of], back) for back in (False, True))
            if out < _LEAK * into:
                found.append(filled_up(pure)[kind_of])
    return found


def is_stationary(terms: Terms, vectors: np.ndarray, dims: Dims) -> bool:
    """Tell whether the product state with the Bloch `vectors` (N, A) is exactly steady."""
    pairs = zip(vectors, dims, strict=True)
    bases = [_basis_along(np.append(1, vector[: dim**2 - 1])) for vector, dim in pairs]
    largest = max((np.abs(tensor).max() for tensor in terms.values()), default=0)
    return bool(_flow(terms, bases, is_adjoint=False) <= ROUNDING * largest)


def farthest_state(states: list[np.ndarray], means: np.ndarray) -> np.ndarray | None:
    """Return the one of `states` that is farthest from the Bloch vectors `means`, if distinct."""
    distances = [np.abs(state - means).max() for state in states]
    return states[np.argmax(distances)] if max(distances, default=0) > _DISTINCT else None


def _fixed_points(velocity: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    """Take Newton's steps from all `points` at once, and return those that have converged."""
    size = points.shape[1]
    step = np.zeros(points.shape)
    shifts = 1e-6 * np.eye(size + 1, size, -1)
    for _ in range(_NEWTON_STEPS):
        rates = velocity((points[:, None] + shifts).reshape(-1, size)).reshape(-1, size + 1, size)
        slopes = (rates[:, 1:] - rates[:, :1]) / 1e-6
        step = (rates[:, :1] @ np.linalg.pinv(slopes, 1e-9))[:, 0]
        points = points - step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
    return points[np.abs(step).max(axis=1) < 1e-4]


def _basis_along(vector: np.ndarray) -> np.ndarray:
    """Return orthonormal rows, of which the first is parallel to `vector`."""
    basis, length = np.linalg.qr(vector[:, None], mode="complete")
    return basis.T * np.sign(length[0])


def _flow(terms: Terms, bases: list[np.ndarray], is_adjoint: bool) -> float:
    """Return ‖Lσ‖ or ‖L†σ‖, for the product σ of the first vector of each site's basis."""
    amounts: dict[String, float] = defaultdict(float)
    for sites, tensor in terms.items():
        own = [bases[site] for site in sites]
        state = reduce(np.kron, [basis[0] for basis in own])
        matrix = tensor.reshape(len(state), -1)
        change = state @ matrix if is_adjoint else matrix @ state
        change = along_axes(own, change.reshape(tensor.shape[: len(sites)]))
        for letters in np.argwhere(np.abs(change) > ROUNDING * np.abs(matrix).max()).tolist():
            amounts[string_of(sites, letters)] += change[tuple(letters)]
    return float(np.linalg.norm(list(amounts.values())))
