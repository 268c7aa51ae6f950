"""The runs of ansatz="cumulants" for sites that are alike, from the mean field to high orders."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from netket_vmcs.ansatz.capabilities import products_of
from netket_vmcs.ansatz.products import Products
from netket_vmcs.dynamics.evolution import Stepping
from netket_vmcs.errors import NonFiniteError
from netket_vmcs.methods.estimate import band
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
_NUDGE = 0.05
"""A mean field at rest is moved this share of the way to a random state, to see if it returns."""
_MEAN_FIELD_TOL, _SLOWER = 1e-3, 30.0
"""The mean field settles to this change, in case it is so many times slower than its sites."""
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
            if self.seeks_rest and not outcome.has_diverged:
                outcome = outcome._replace(found=_with_rare_parts(task, outcome.found, rivals))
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
        random = other_starts(task, self.scales)
        direction = next(random).vectors

        def stable(end: CentralMoments | None) -> CentralMoments | None:
            # A start with a symmetry can end in an unstable state that has it too.
            if end is None:
                return None
            nudged = (1 - _NUDGE) * _product_of(end).vectors + _NUDGE * direction
            return self._mean_field(
                generator, Products(np.ones(1), nudged), budget, _MEAN_FIELD_TOL
            )

        if (own := stable(self._mean_field(generator, task.start, budget))) is None:
            return task.start, []
        moments = low_moments(own)

        def differs(end: CentralMoments | None) -> bool:
            return bool(end and np.abs(low_moments(end) - moments).max() > TUNING.other_branch)

        starts = islice(random, TUNING.n_other_starts)
        ends = filter(differs, (self._mean_field(generator, start, budget) for start in starts))
        rivals = [end for end in map(stable, ends) if end and differs(end)]
        if not self.is_unique:
            return task.start, rivals
        is_broken = np.linalg.norm(own.broken_means()) > _MEAN_FIELD_TOL
        return _product_of(own) if is_broken else products_of(own), rivals

    def _mean_field(
        self, generator: GeneratorByKinds, start: Products, budget: Budget,
        tol: float = TUNING.other_branch,
    ) -> CentralMoments | None:  # fmt: skip
        """Let the mean field settle roughly. Return None if it does not."""
        state = CentralMoments.of_products(self.task, self.kinds, 1, start)
        equations = MomentEquations(generator, replace(state, phases=self.phases(generator)))
        times = np.zeros(1) if self.task.period else None
        rough = replace(self.task, times=times, tol=tol, keeps_states=False)
        shortest = self.scales.shortest
        relaxer = partial(
            Settling, period=rough.period, longest=_SLOWER * shortest, shortest=shortest
        )
        quiet = replace(budget.part(), show_progress=False)
        outcome = integrate(rough, quiet, equations, Stepping(tol / 1000), {}, relaxer)
        end = outcome.found.states[-1]
        assert isinstance(end, CentralMoments)
        return None if outcome.has_diverged or outcome.found.caveats else end


def _product_of(state: CentralMoments) -> Products:
    """Return the product of a state's Bloch vectors, before any average over phases."""
    return Products(np.ones(1), replace(state, phases=None).site_means()[None])


def _with_rare_parts(
    task: Task, found: Approximation, rivals: list[CentralMoments]
) -> Approximation:
    """Count the far tails of a state at rest, and its difference from other branches."""
    state = found.states[-1]
    assert isinstance(state, CentralMoments)
    tails = np.full(found.values.shape[1], state.beyond_all_orders())
    found = found.with_error(STEADY_STATE, band(task, tails))
    if not rivals:
        return found
    values = np.transpose([rival.measure(task.observables) for rival in rivals])
    gaps = np.abs(found.values[:, :, None] - values[:, None]).max(axis=2)
    return found.with_error(STEADY_STATE, gaps).with_caveat(_METASTABLE)
