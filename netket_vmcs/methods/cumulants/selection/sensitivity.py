"""The sensitivity λ: how much a change in each cumulant changes what is measured later."""

from collections.abc import Callable
from math import ceil, exp
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from netket_vmcs.methods.cumulants.hierarchy.hierarchy import Hierarchy
from netket_vmcs.methods.cumulants.tuning import TUNING

_STABLE_STEP = 1.8
"""A step times a low estimate of the largest eigenvalue is at most this. 2.8 would be unstable."""


class Stretches(NamedTuple):
    """The S time intervals between the states of a run's history.

    Attributes:
        asked: Whether the observables at the end of each interval are wanted.
        fastest_decay: The largest rate of decay of λ that is assumed where it is extrapolated.
    """

    durations: np.ndarray
    asked: np.ndarray
    fastest_decay: float


def sensitivity(
    hierarchy: Hierarchy, coefficients: np.ndarray, stretches: Stretches, weights: np.ndarray,
    memory: np.ndarray, check_time: Callable[[], None], effects: np.ndarray, signed: np.ndarray,
) -> float:  # fmt: skip
    """Write to `effects` (S, n) the squared effect of a unit source of each cumulant by interval.

    That is `memory` × ∫ λ² dt if the source fluctuates, and (∫ λ dt)² if it is constant. The larger
    counts. λ is carried backwards by the linear part of the equations, with the `coefficients`
    (S, 2E). It starts from four random sums of the strings with `weights`, so that one pass serves
    for any number of observables. `signed` (S, n, 4) gets ∫ λ dt for each of those sums.
    The result is the longest time step that is stable for that linear part.
    """
    rng = np.random.default_rng(0)
    shape = (len(weights), 4)
    strongest = coefficients[np.abs(coefficients).sum(axis=1).argmax()]
    probes = rng.standard_normal(shape, np.float32)
    for _ in range(6):
        probes = hierarchy.apply_transpose(strongest, probes / (np.linalg.norm(probes) or 1))
    longest_step = _STABLE_STEP / (float(np.linalg.norm(probes)) or 1e-30)

    probes = np.zeros(shape, np.float32)
    for s, duration in reversed(list(enumerate(stretches.durations.tolist()))):
        if stretches.asked[s]:
            signs = rng.integers(2, size=shape, dtype=np.int8)
            probes += weights[:, None] * (signs - np.float32(0.5))
        n_steps = ceil(min(duration / longest_step, TUNING.steps_back))
        dt = min(duration / max(n_steps, 1), longest_step)
        first = _squares(probes)
        varying, lasting = dt / 2 * first, dt / 2 * probes
        for step in range(1, n_steps + 1):
            check_time()
            moved = probes
            for order in (4, 3, 2, 1):
                moved = hierarchy.apply_transpose(coefficients[s] * np.float32(dt / order), moved)
                moved += probes
            # An unstable mean field must not swamp everything else.
            probes = moved / max(np.abs(moved).max() / 30, 1)
            share = dt / 2 if step == n_steps else dt
            varying += share * _squares(probes)
            lasting += share * probes
        if (left := duration - n_steps * dt) > 1e-9 * dt and first.any():
            # The rest of a long stretch is taken to go on decaying as its first steps did.
            rate = -np.log(_squares(probes).sum() / first.sum() + 1e-30) / (2 * n_steps * dt)
            decay = float(np.clip(rate, 0, stretches.fastest_decay)) * left
            varying += _squares(probes) * float(left * exprel(-2 * decay))
            lasting += probes * float(left * exprel(-decay))
            probes *= exp(-decay)
        effects[s] = np.maximum(memory * varying, TUNING.lasting_push * _squares(lasting))
        signed[s] = lasting
    return longest_step


def _squares(probes: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", probes, probes)
