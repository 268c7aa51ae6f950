"""Draw configurations from the diagonal of a density matrix."""

import warnings

import numpy as np

from netket_vmcs.errors import AccuracyWarning

from .base import Ansatz
from .capabilities import GivesShots, Incomplete

_NOTICEABLE, _TOO_NEGATIVE = 1e-3, 0.1
"""Negative probabilities that add up to the first are warned of, and to the second refused."""
_CHUNK = 2**22
"""Samples are drawn in groups whose temporary arrays have about this many numbers."""


def shots_of(state: Ansatz, rng: np.random.Generator, count: int) -> np.ndarray:
    """Return `GivesShots.sample` of `state`, or raise a ValueError if it has none."""
    state = state.rest.state() if isinstance(state, Incomplete) else state
    if not isinstance(state, GivesShots):
        raise ValueError(
            f"A state of ansatz={state.name!r} holds correlations among a few sites at a "
            "time, and the probability of a configuration depends on all. For samples, solve "
            "with ansatz='exact', 'trajectories', 'mps' or 'coherent'."
        )
    return state.sample(rng, count)


def draw_indices(rng: np.random.Generator, probabilities: np.ndarray, count: int) -> np.ndarray:
    """Draw `count` indices, with `probabilities` that need not sum to 1 exactly."""
    total = probabilities.cumsum(dtype=float)
    return total.searchsorted(rng.random(count) * total[-1], "right")


def draw_from_products(
    rng: np.random.Generator, weights: np.ndarray, levels: np.ndarray, permutations: np.ndarray,
    count: int,
) -> np.ndarray:  # fmt: skip
    """Draw (`count`, N) from p(s) = Σₖ `weights[k]` Πᵢ `levels[k, i, sᵢ]`, averaged over a group.

    The weights are signed, so no term can be drawn first. Each site is drawn from its probabilities
    given the sites before it. Negative ones are set to 0, and the sum of those is kept track of.
    """
    n_terms, n_sites, _ = levels.shape
    shots = []
    negative = 0.0
    size = max(_CHUNK // (n_terms * len(permutations)), 1)
    for own in np.diff([*range(0, count, size), count]):
        shares = np.tile(np.repeat(weights, len(permutations)) / len(permutations), (own, 1))
        drawn = np.empty((own, n_sites), int)
        for site in range(n_sites):
            table = levels[:, permutations[:, site]].reshape(shares.shape[1], -1)
            given = shares @ table
            negative -= given.clip(max=0).sum() / count
            total = given.clip(0).cumsum(axis=1)
            drawn[:, site] = (total <= rng.random((own, 1)) * total[:, -1:]).sum(axis=1)
            shares *= table.T[drawn[:, site]] / np.take_along_axis(given, drawn[:, [site]], axis=1)
        shots.append(drawn)
    remedy = "use more components, or ansatz='exact' or 'trajectories'"
    check_negative(negative, "The components give", remedy)
    return np.concatenate(shots)


def check_negative(negative: float, subject: str, remedy: str) -> None:
    """Warn of, or refuse, shots that have left out `negative` probabilities of this sum."""
    message = (
        f"{subject} some configurations negative probabilities, about {negative:.1g} in all. For "
        f"samples, {remedy}."
    )
    if negative > _TOO_NEGATIVE:
        raise ValueError(message)
    if negative > _NOTICEABLE:
        warnings.warn(f"{message} These samples leave them out.", AccuracyWarning, stacklevel=6)
