"""How much a change in each cumulant matters to what is measured later."""

from collections.abc import Callable

import numpy as np
from scipy.special import exprel

from .hierarchy import Hierarchy

_STEPS_BACK = 6
_STABLE_STEP = 1.8
"""Times the largest eigenvalue, of which a few powers give a low estimate. 2.8 is unstable."""


def sensitivity(
    hierarchy: Hierarchy, coefficients: np.ndarray, durations: np.ndarray, weights: np.ndarray,
    asked: np.ndarray, check_time: Callable[[], None],
) -> np.ndarray:  # fmt: skip
    """∫ λ² dt over each of the S stretches of a run, (S, n).

    λ is carried backwards by the linear part of the equations, with the `coefficients` (S, 2E).
    At the end of each stretch that is `asked` about, it gets four random sums of the strings with
    `weights`. One such pass serves for any number of observables.
    """
    rng, shape = np.random.default_rng(0), (len(weights), 4)
    strongest = coefficients[np.abs(coefficients).sum(axis=1).argmax()]
    probes = rng.standard_normal(shape, np.float32)
    for _ in range(6):
        probes = hierarchy.pulled_back(strongest, probes / (np.linalg.norm(probes) or 1))
    longest_step = _STABLE_STEP / (float(np.linalg.norm(probes)) or 1e-30)

    probes, integrals = (
        np.zeros(shape, np.float32),
        np.zeros((len(durations), len(weights)), np.float32),
    )
    for s in reversed(range(len(durations))):
        if asked[s]:
            probes += weights[:, None] * (
                rng.integers(2, size=shape, dtype=np.int8) - np.float32(0.5)
            )
        n_steps = int(np.ceil(min(durations[s] / longest_step, _STEPS_BACK)))
        dt = min(durations[s] / max(n_steps, 1), longest_step)
        squares = first = np.einsum("ij,ij->i", probes, probes)
        for _ in range(n_steps):
            check_time()
            moved = probes
            for order in (4, 3, 2, 1):
                moved = hierarchy.pulled_back(coefficients[s] * np.float32(dt / order), moved)
                moved += probes
            # An unstable mean field must not swamp everything else.
            probes = moved / max(np.abs(moved).max() / 30, 1)
            integrals[s] += dt / 2 * squares
            squares = np.einsum("ij,ij->i", probes, probes)
            integrals[s] += dt / 2 * squares
        if (left := durations[s] - n_steps * dt) > 1e-9 * dt and first.any():
            # The rest of a long stretch is taken to go on decaying as its first steps did.
            decay = max(-np.log(squares.sum() / first.sum() + 1e-30), 0) * left / (n_steps * dt)
            integrals[s] += squares * left * exprel(-decay)
            probes *= np.float32(np.exp(-decay / 2))
    return integrals
