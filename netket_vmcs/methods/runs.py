"""Integrate a method's equations for a task, and make an `Approximation` of each run.

This is a tool for methods that have equations of motion. The method decides what to run next, and
estimates what it has left out. `Runs` does what is the same for all of them.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from netket_vmcs.ansatz.base import Plain
from netket_vmcs.ansatz.equations import Equations
from netket_vmcs.dynamics.cycle import CycleRelaxation
from netket_vmcs.dynamics.evolution import Stepping
from netket_vmcs.dynamics.relaxation import Relaxation
from netket_vmcs.numerics.budget import Budget, OutOfBudget

from .estimate import band, truncation_band
from .integration import Integration, Relaxer, Run
from .interface import (
    STEADY_STATE,
    TIME_STEPS,
    TRUNCATION,
    Approximation,
    Caveat,
    Conclusive,
    Task,
    combined,
    cut_short,
)

_FIRST_RUN_SHARE = 0.3
"""A first run makes way for a second after this share of the time."""
_FINE_STEPS = 1e-5
"""The errors of `fine_steps` add up to at most this, however large `tol` is."""
_RESOLVED = 6e-4
"""An ansatz that leaves out less than this, or than `tol`, is not to blame for a restless state."""


def fine_steps(task: Task) -> Stepping:
    """Return the time steps for equations that leave nothing out, whose only error those are."""
    total = min(task.tol / 3, _FINE_STEPS)
    return Stepping(total / 10, np.inf if task.times is None else total, np.inf)


class Runs:
    """The runs of one method for one task.

    An error estimate usually takes two runs. Part of the times with an estimate are worth more
    than all of them without, so a first run that would leave no time for a second is cut short,
    and the later runs end where it did.

    Args:
        steady: Makes the method's way to a steady state.
        cycle: Its way to the cycle of a periodic drive.
    """

    def __init__(
        self, task: Task, budget: Budget, steady: Relaxer = Relaxation,
        cycle: Callable[..., CycleRelaxation] = CycleRelaxation,
    ) -> None:  # fmt: skip
        self._task = task
        self._budget = budget
        self._times = task.times
        self._relaxer: Relaxer = partial(cycle, period=task.period) if task.period else steady
        self._seconds = budget.seconds_left
        self._earlier: list[np.ndarray] = []
        self._has_estimate = self._is_unsettled = self._was_restless = False

    def check_budget(self) -> None:
        """Raise `OutOfBudget` in work between runs. The first estimate may take some overtime."""
        if self._has_estimate:
            self._budget.check()
        self._budget.check_overtime()

    def require_settled(self) -> None:
        """Raise `Conclusive` if the runs show that there is no steady state for any method."""
        if self._is_unsettled:
            raise Conclusive

    def integrate(self, equations: Equations, stepping: Stepping, is_only: bool = False) -> Run:
        """Run `equations` through the task. With `is_only`, no time is saved for a second run.

        Raises:
            NonFiniteError: The equations have diverged.
            OutOfBudget: The run was cut short, and an earlier one is better.
        """
        seconds = np.inf if is_only or self._earlier else _FIRST_RUN_SHARE * self._seconds
        integration = Integration(self._task, self._budget, equations, stepping)
        run = integration.run(self._times, self._relaxer, seconds)
        n_times = run.values.shape[1]
        if run.is_cut and self._earlier and (self._has_estimate or n_times == 1):
            raise OutOfBudget
        if run.is_cut and self._times is not None:
            self._times = self._times[:n_times]
            self._earlier = [values[:, :n_times] for values in self._earlier]
        return run

    def approximation(
        self, run: Run, settings: Mapping[str, Plain], left_out: np.ndarray,
        weights: Sequence[float | np.ndarray] = (),
    ) -> Approximation:  # fmt: skip
        """Estimate the errors of the latest `run`.

        Args:
            left_out: The method's estimate (T,) of what its truncation does to a Bloch vector or a
                two-site correlation. It is infinite if unknown, and zero only if exact.
            weights: How much of the difference from each earlier run counts, the latest first.
                Each is a number, or one for each time.
        """
        task = self._task
        pairs = zip(weights, self._earlier, strict=False)
        differences = [weight * (run.values - values) for weight, values in pairs]
        errors = {
            TRUNCATION: truncation_band(task, left_out, run.lowest_eigenvalue, differences),
            TIME_STEPS: band(task, run.step_error),
            STEADY_STATE: band(task, np.full(len(left_out), run.distance)),
        }
        self._earlier.insert(0, run.values)
        self._has_estimate = bool(np.isfinite(combined(errors)).all())
        is_restless = run.failure is not None and left_out.max() < max(_RESOLVED, task.tol)
        is_sure = self._was_restless or not left_out.any()
        self._is_unsettled = (is_restless and is_sure) or bool(run.failure and task.model.is_closed)
        self._was_restless = is_restless
        caveats = [Caveat(run.failure, self._is_unsettled)] if run.failure else []
        if run.is_cut or self._times is not task.times:
            caveats = [self._cut_caveat()]
        weight = float(np.ravel(weights[0])[-1]) if len(weights) else 1.0
        found = Approximation(run.values, errors, run.states, settings, caveats)
        return replace(found, top_level=run.top_level, earlier_weight=weight)

    def _cut_caveat(self) -> Caveat:
        task = self._task
        if task.times is None or self._times is None or task.period:
            return cut_short(self._budget)
        return cut_short(self._budget, *map(task.model.clock, (self._times[-1], task.times[-1])))
