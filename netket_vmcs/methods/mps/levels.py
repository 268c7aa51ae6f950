"""Refine the bond dimension and the step of runs that are not random, and estimate their errors.

The discarded weight says little about observables, so every estimate comes from comparing runs. The
run with the smaller of two bond dimensions is also repeated with steps of twice the length. That
change counts in full, since a step is not of second order while the bonds grow.
"""

from functools import partial

import numpy as np

from netket_vmcs.methods.estimate import band, spread_in_time
from netket_vmcs.methods.interface import (
    TIME_STEPS,
    TRUNCATION,
    Approximation,
    Approximations,
    Caveat,
    Task,
    cut_short,
)
from netket_vmcs.numerics.budget import Budget, OutOfBudget

from .runs import Follower, Level, Readings, Run, first_step
from .tuning import TUNING

_SHORTEST_STEP = 1e-3
_LARGEST_SHORTENING = 4.0
"""The step is divided by at most this from one approximation to the next."""


def refined(task: Task, follower: Follower, budget: Budget) -> Approximations:
    """Yield ever better approximations of the dynamics of `task`."""
    run = partial(follower.run, charge=budget.charge)
    lower = Level(follower.next_bond(None), first_step(task.tol))
    before = run(lower, may_end_early=True)
    yield _without_estimate(task, before, budget)
    if before.values.shape[1] < len(follower.times):
        raise OutOfBudget
    bond = follower.next_bond(lower.bond)
    earlier = np.zeros(before.values.shape)
    while True:
        coarse, now = run(lower._replace(is_coarse=True)), run(lower._replace(bond=bond))
        change = np.abs(now.values - before.values)
        factor = over_change(follower, change, earlier) if now.is_limited else TUNING.over_change
        seen = np.maximum(factor * change, TUNING.over_earlier_change * earlier * now.is_limited)
        errors = {
            TRUNCATION: error_band(task, seen, min(now.n_sound, before.n_sound)),
            TIME_STEPS: error_band(task, np.abs(before.values - coarse.values), coarse.n_sound),
        }
        errors[TIME_STEPS] += now.floor * task.observables.bounds[:, None]
        settings = now.states[-1].settings | {"step": lower.step}
        yield Approximation(
            now.values[: len(follower.allowed)], errors, now.states, settings,
            top_level=now.top_level, next_work=TUNING.bond_factor**2,
            least_exponent=TUNING.exponent / follower.width,
        )  # fmt: skip
        step = better_step(follower, lower, errors)
        if now.n_sound < len(follower.times):
            # Either the bonds or the steps may be to blame for a divergence.
            step = min(step, lower.step / TUNING.bond_factor)
        if step == lower.step or (errors[TRUNCATION] > follower.allowed).any():
            if not before.is_limited and change.max() <= now.floor:
                return
            lower, bond = lower._replace(bond=bond), follower.next_bond(bond)
            earlier = change * (before.n_sound == len(follower.times))
        before = now if step == lower.step else run(lower._replace(step=step))
        lower = lower._replace(step=step)


def over_change(readings: Readings, change: np.ndarray, earlier: np.ndarray | None = None) -> float:
    """Return the ratio of a run's truncation error to its `change` since the run before.

    The later changes are taken to shrink as this one has since the `earlier` one. Without that, the
    width of the row says how slowly they do, and it also limits the ratio.
    """
    if earlier is None or not earlier.any():
        return max(TUNING.over_change, readings.width)
    ratio = min(float(np.linalg.norm(change) / np.linalg.norm(earlier)), 0.99)
    most = TUNING.over_change * readings.width
    return float(np.clip(ratio / (1 - ratio), TUNING.over_change, most))


def error_band(task: Task, change: np.ndarray, n_sound: int | None = None) -> np.ndarray:
    """Turn a `change` (M + W, T) of a run's values into an error (M, T).

    An observable may agree between two runs by chance, so the watched moments give it a floor. The
    error is infinite after the first `n_sound` times.
    """
    n_rows = len(task.observables.sizes)
    floor = band(task, TUNING.over_watched * change[n_rows:].max(axis=0))
    error = np.maximum(spread_in_time(task, change[:n_rows]), floor)
    if n_sound is not None:
        error[:, n_sound:] = np.inf
    return error


def better_step(follower: Follower, level: Level, errors: dict[str, np.ndarray]) -> float:
    """Return a shorter step than that of `level` if its error matters, and else the same."""
    is_known = np.isfinite(errors[TRUNCATION])
    # The two runs also truncate differently, which no shorter step would mend.
    truncation = errors[TRUNCATION].max(axis=1, where=is_known, initial=0, keepdims=True)
    allowed = np.maximum(TUNING.step_share * follower.allowed, truncation)
    excess = np.max(errors[TIME_STEPS] / allowed, where=is_known, initial=0)
    if excess <= 1 or level.step <= _SHORTEST_STEP:
        return level.step
    # Close output times may have made the steps shorter than was asked for.
    longest = np.diff(follower.schedule.radians(follower.nodes(level)[0])).max()
    return float(min(level.step, longest) / np.clip(1.2 * excess**0.5, 1.5, _LARGEST_SHORTENING))


def _without_estimate(task: Task, run: Run, budget: Budget) -> Approximation:
    """Report a first run, which has nothing to be compared with."""
    values = run.values[: len(task.observables.sizes)]
    error = np.full(values.shape, np.inf)
    error[:, 0] = run.floor * task.observables.bounds
    times = np.asarray(task.times)
    caveats: list[Caveat] = []
    if values.shape[1] < len(times):
        caveats = [cut_short(budget, *map(task.model.clock, times[[values.shape[1] - 1, -1]]))]
    errors = {TRUNCATION: error, TIME_STEPS: np.zeros(error.shape)}
    settings = run.states[-1].settings
    return Approximation(values, errors, run.states, settings, caveats, top_level=run.top_level)
