"""A steady state, by evolving two density operators of different bond dimensions until they rest.

The state at rest does not depend on the length of the steps unless it is truncated, so they can be
long. The two operators start from different states if the model should forget its start. Their
difference then also shows a relaxation that is too slow to be seen as a drift.
"""

from functools import partial
from math import ceil

import numpy as np

from netket_vmcs.ansatz.products import Products
from netket_vmcs.methods.interface import (
    STEADY_STATE,
    TRUNCATION,
    Approximation,
    Approximations,
    Divergence,
    Task,
)
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.numerics.threads import with_one_blas_thread

from .density import DensityFollower, DensitySweeps, of_products
from .levels import error_band
from .runs import Level
from .states import DensityProduct
from .sweeps import Diverged
from .tuning import TUNING

_STRETCHES = 3
"""Each approximation adds this many equally long stretches of time."""
_LONGER = 1.5
"""The stretches get this many times longer while the state drifts without slowing down enough."""
_SLOWING = 0.6
"""They are long enough if the drift shrinks to this share from each to the next."""
_MOST_DIVERGENCES = 4


class Relaxing:
    """One density operator on its way to rest.

    Attributes:
        values: Its `Readings.values`, (M + W, 1).
        distance: How far those may still be from rest, (M + W, 1).
        slowing: The ratio of its drift in one stretch of time to that in the stretch before.
    """

    def __init__(self, follower: DensityFollower, state: DensityProduct, level: Level) -> None:
        self.state, self.level = state, level
        self.values = follower.values(state, 0.0)[:, None]
        self.distance = np.full(self.values.shape, np.inf)
        self.slowing = 1.0
        self._follower = follower

    def advance(self, duration: float, budget: Budget) -> None:
        """Go on for `_STRETCHES` times the `duration`. If that diverges, nothing has changed."""
        follower = self._follower
        sweeps = DensitySweeps(self.state, follower.precision(self.level), follower.dtype)
        sweeps.use(follower.generator.at(np.ones(1), follower.dtype))
        n_steps = ceil(duration * follower.task.model.fastest_rate / self.level.step)
        history = [self.values[:, 0]]
        for _ in range(_STRETCHES):
            for _ in range(n_steps):
                budget.check()
                work = sweeps.work
                sweeps.step(duration / n_steps)
                budget.charge(sweeps.work - work)
            state = follower.state(sweeps)
            history.append(follower.values(state, 0.0))
        drifts = np.diff(history, axis=0)
        # The jitter of the truncation has no direction, and so makes no large ratio.
        watched = drifts[:, len(follower.allowed) :].real
        ratios = np.vecdot(watched[1:], watched[:-1]) / (np.vecdot(watched, watched)[:-1] + 1e-300)
        rounding = 30 * np.finfo(follower.dtype).eps
        self.slowing = float(ratios.max()) if np.abs(watched[-1]).max() > rounding else 0.0
        self.state, self.values = state, history[-1][:, None]
        self.distance = np.maximum(np.abs(drifts[-1]), np.abs(drifts[-2]) / 2)[:, None] + rounding
        # The later drifts form a geometric series, of which twice the sum is counted.
        series = self.slowing / (1 - self.slowing) if self.slowing < 1 else np.inf
        self.distance *= max(2 * series, 1)


def relaxed(task: Task, budget: Budget) -> Approximations:
    """Yield ever better steady states."""
    follower = DensityFollower(task, budget.check)
    model = task.model
    lower = Level(follower.next_bond(None), TUNING.relaxing_step)
    pair = [
        Relaxing(follower, _other_start(follower), lower),
        Relaxing(follower, follower.start, _finer(follower, lower)),
    ]
    duration = max(model.settling_time, 3 * TUNING.relaxing_step / model.fastest_rate)
    waiting = pair
    n_divergences = 0
    while n_divergences <= _MOST_DIVERGENCES:
        try:
            for own in waiting:
                with_one_blas_thread(partial(own.advance, duration, budget))
        except Diverged:
            yield Divergence(own.state.settings)
            n_divergences += 1
            pair[0].level = pair[1].level
            pair[1].level = _finer(follower, pair[1].level)
            waiting = pair
            continue
        rough, fine = pair
        change = np.abs(fine.values - rough.values)
        truncation = error_band(task, TUNING.over_change * change)
        rough_distance, distance = (error_band(task, own.distance) for own in pair)
        errors = {TRUNCATION: truncation, STEADY_STATE: distance}
        settings = fine.state.settings | {"step": fine.level.step}
        yield Approximation(
            fine.values[: len(truncation)], errors, [fine.state], settings,
            top_level=follower.top_level(fine.state), next_work=1.0,
        )  # fmt: skip
        # Neither needs to be nearer to rest than a fraction of what the truncation leaves.
        enough = np.maximum(follower.allowed, truncation).max(axis=1, keepdims=True) / 4
        own_distances = zip(pair, (rough_distance, distance), strict=True)
        waiting = [own for own, left in own_distances if (left > enough).any() and own.slowing > 0]
        if any(own.slowing > _SLOWING for own in waiting):
            duration *= _LONGER
        if not waiting:
            rough.level = _finer(follower, fine.level)
            pair, waiting = [fine, rough], [rough]


def _finer(follower: DensityFollower, level: Level) -> Level:
    """Raise the bond dimension and shorten the steps, so that a comparison shows both errors."""
    return Level(follower.next_bond(level.bond), level.step / TUNING.bond_factor**0.5)


def _other_start(follower: DensityFollower) -> DensityProduct:
    """Return a start far from the task's, unless no site relaxes and the start may thus matter."""
    task, start = follower.task, follower.start
    if not task.model.damping.any():
        return start
    means = start.site_means()
    vectors = np.zeros(means.shape)
    vectors[:, 2] = -np.copysign(0.5, means[:, 2].sum())
    return of_products(Products(np.ones(1), vectors[None]), task.dims, follower.row)
