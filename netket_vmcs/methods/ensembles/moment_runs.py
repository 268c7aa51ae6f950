"""The runs of ansatz="cumulants" for sites that are alike, from the mean field to high orders."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from netket_vmcs.ansatz.products import Products
from netket_vmcs.dynamics.evolution import Stepping
from netket_vmcs.errors import NonFiniteError
from netket_vmcs.methods.interface import (
    STEADY_STATE,
    Approximation,
    Caveat,
    LimitReached,
    Task,
)
from netket_vmcs.numerics.budget import Budget, OutOfBudget
from netket_vmcs.numerics.memory import require_bytes

from .charges import Charges
from .hierarchy import n_moments
from .moments import CentralMoments, MomentEquations
from .runs import Outcome, Runner, integrate, with_generator
from .settling import Settling, low_moments, other_starts
from .state import GeneratorByKinds
from .tuning import TUNING

_MOST_MOMENTS = 300_000
_NUDGE = 1e-3
"""The mean field starts this share of the way to a random state, to let it break a symmetry."""
_MEAN_FIELD_TOL = 1e-3
_METASTABLE = Caveat(
    "This state is metastable: the mean field ends in another branch from another start. The "
    "values are those of this branch, and `error` spans the gap. For a branch itself, follow the "
    "dynamics with vmcs.solve.",
    is_lasting=True,
)


class MomentRuns(Runner):
    """The runs of one task, at rising orders."""

    @property
    def takes_start(self) -> bool:
        """Whether the start of the task can be represented, or does not matter."""
        if self.task.origin is None or self.is_unique:
            return True
        if not isinstance(held := self.held, CentralMoments):
            return False
        # An average over phases goes on as one of its members, if the model cannot tell them.
        shifts = Charges.of(self.kinds, map(self.kinds.generator, self.task.model.pieces)).shifts
        return held.phases is None or not held.phases.sector(shifts).any()

    def outcomes(self, budget: Budget) -> Iterator[Outcome]:
        """Yield a run of each order."""
        task, kinds = self.task, self.kinds
        start, rivals = task.start, list[CentralMoments]()
        if self.seeks_rest:
            start, rivals = with_generator(task, kinds, partial(self._branches, budget=budget))
        for level, order in enumerate(TUNING.orders):
            size = n_moments(kinds.counts, kinds.dims, order)
            if size > (limit := task.max_parameters or _MOST_MOMENTS):
                raise LimitReached(f"`max_parameters` (now {limit})")
            n_terms = len(kinds.counts) ** 2
            require_bytes(
                size * (1e3 * n_terms + 8 * sum(np.square(kinds.dims))), "Use fewer kinds."
            )
            run = partial(self._run, start=start, rivals=rivals, level=level, budget=budget)
            yield with_generator(task, kinds, run)

    def _run(
        self, generator: GeneratorByKinds, start: Products, rivals: list[CentralMoments],
        level: int, budget: Budget,
    ) -> Outcome:  # fmt: skip
        task, request, order = self.task, self.request, TUNING.orders[level]
        state = CentralMoments.of_products(task, self.kinds, order, start)
        state = replace(state, phases=self.phases(generator))
        if isinstance(held := self.held, CentralMoments) and not self.is_unique:
            state = replace(held.with_order(order), group=task.group)
        settings = {"order": order, "n_parameters": len(state.values)}
        outcome = Outcome(Approximation(np.zeros((0, 1)), {}, [state], settings))
        if self.seeks_rest or request is None:
            step_error = min(TUNING.moments_step_error, task.tol / 1e3) / 10**level
            stepping = Stepping(max(0 if self.seeks_rest else step_error, TUNING.finest_step_error))
            own, equations = (
                replace(task, times=None) if request else task,
                MomentEquations(generator, state),
            )
            outcome = integrate(own, budget, equations, stepping, settings, self.relaxer())
            if rivals and not outcome.has_diverged:
                outcome = outcome._replace(found=_with_rivals(task, outcome.found, rivals))
        if request is None or outcome.has_diverged:
            return outcome
        if outcome.is_cut:
            raise OutOfBudget
        return self._responses(generator, outcome.found, budget)

    def _responses(
        self, generator: GeneratorByKinds, source: Approximation, budget: Budget
    ) -> Outcome:
        made: list[MomentEquations] = []

        def equations_of(kicked: CentralMoments) -> MomentEquations:
            made.append(MomentEquations(generator, kicked))
            return made[-1]

        try:
            return Outcome(self.responses(generator, source, equations_of, budget))
        except (OutOfBudget, NonFiniteError) as error:
            if isinstance(error, OutOfBudget) and not made[-1].has_diverged:
                raise
            return Outcome(replace(source, values=source.values[:, :0]), has_diverged=True)

    def _branches(
        self, generator: GeneratorByKinds, budget: Budget
    ) -> tuple[Products, list[CentralMoments]]:
        """Return the state to settle from, and the other branches in which the mean field ends."""
        task = self.task
        first, *others = islice(other_starts(task, self.scales), 1 + TUNING.n_other_starts)
        nudged = (1 - _NUDGE) * np.tensordot(*task.start, axes=1) + _NUDGE * first.vectors
        if (own := self._mean_field(generator, Products(np.ones(1), nudged), budget)) is None:
            return task.start, []
        ends = filter(None, (self._mean_field(generator, start, budget) for start in others))
        gaps = {end: np.abs(low_moments(end) - low_moments(own)).max() for end in ends}
        rivals = [end for end, gap in gaps.items() if gap > TUNING.other_branch]
        settled = Products(np.ones(1), replace(own, phases=None).site_means()[None])
        return settled if self.is_unique else task.start, rivals

    def _mean_field(
        self, generator: GeneratorByKinds, start: Products, budget: Budget
    ) -> CentralMoments | None:
        """Let the mean field settle roughly. Return None if it does not."""
        state = CentralMoments.of_products(self.task, self.kinds, 1, start)
        equations = MomentEquations(generator, replace(state, phases=self.phases(generator)))
        times = np.zeros(1) if self.task.period else None
        rough = replace(self.task, times=times, tol=_MEAN_FIELD_TOL, keeps_states=False)
        relaxer = partial(Settling, period=rough.period, longest=0.0, shortest=self.scales.shortest)
        quiet = replace(budget.part(), show_progress=False)
        outcome = integrate(rough, quiet, equations, Stepping(_MEAN_FIELD_TOL / 100), {}, relaxer)
        end = outcome.found.states[-1]
        assert isinstance(end, CentralMoments)
        return None if outcome.has_diverged or outcome.found.caveats else end


def _with_rivals(task: Task, found: Approximation, rivals: list[CentralMoments]) -> Approximation:
    """Count the difference from other branches."""
    values = np.transpose([rival.measure(task.observables) for rival in rivals])
    gaps = np.abs(found.values[:, :, None] - values[:, None]).max(axis=2)
    return found.with_error(STEADY_STATE, gaps).with_caveat(_METASTABLE)
