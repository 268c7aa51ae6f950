"""Make one run of a task."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from netket_vmcs.ansatz.base import Plain
from netket_vmcs.dynamics.evolution import Stepping
from netket_vmcs.dynamics.relaxation import Relaxation
from netket_vmcs.errors import NonFiniteError
from netket_vmcs.methods.capabilities import Correlators
from netket_vmcs.methods.estimate import band
from netket_vmcs.methods.integration import Integration, Relaxer
from netket_vmcs.methods.interface import (
    QUADRATURE,
    STEADY_STATE,
    TIME_STEPS,
    Approximation,
    Caveat,
    Task,
    cut_short,
)
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.operators.linear_form import with_linear_form

from .charges import Charges
from .kinds import Kinds
from .responses import Kickable, Part, follow, parts_of
from .settling import Settling, TimeScales
from .state import GeneratorByKinds, SymmetricEquations, SymmetricState
from .tuning import TUNING

R = TypeVar("R")


class Outcome(NamedTuple):
    """One run. If it `has_diverged`, or was cut short, it holds only the times before that."""

    found: Approximation
    has_diverged: bool = False
    is_cut: bool = False


@dataclass(frozen=True, eq=False)
class Runner:
    """What a method needs to know of a task. With a `request`, that asks for responses."""

    task: Task
    kinds: Kinds
    request: Correlators | None

    @cached_property
    def seeks_rest(self) -> bool:
        """Whether the state has to settle first, into a steady state or a cycle."""
        return self.request.is_steady if self.request else not self.task.is_dynamics

    @cached_property
    def scales(self) -> TimeScales:
        """The time scales of the model, or of its average over a period."""
        model, period = self.task.model, self.task.period
        return TimeScales(model.averaged(period) if period else model, self.kinds)

    @cached_property
    def is_unique(self) -> bool:
        """Whether the state that is sought does not depend on the start."""
        return self.seeks_rest and self.scales.damping > 0

    @cached_property
    def held(self) -> SymmetricState | None:
        """The start, if it is the result of one of these methods and can go on as it is."""
        state = self.task.origin and self.task.origin.state
        if not isinstance(state, SymmetricState) or state.kinds != self.kinds:
            return None
        if np.abs(state.broken_means()).max() < TUNING.noise:
            state = replace(state, phases=None)  # It has that symmetry without any average.
        return state if state.rotations is None else None

    def phases(self, generator: GeneratorByKinds) -> Charges | None:
        """Return the charges whose free phases a unique state is averaged over."""
        return generator.charges if self.is_unique else None

    def parts(self, generator: GeneratorByKinds) -> list[Part]:
        """Split the correlators of the `request`."""
        assert self.request is not None
        return parts_of(self.kinds, self.request, self.phases(generator))

    def responses(
        self, generator: GeneratorByKinds, source: Approximation,
        equations_of: Callable[[Any], SymmetricEquations], budget: Budget,
    ) -> Approximation:  # fmt: skip
        """Kick the state of `source`, and return what the `request` asks for."""
        state = source.states[-1]
        assert isinstance(state, Kickable) and self.request is not None
        times = np.asarray(self.task.times)
        state = replace(state, phases=self.phases(generator))
        values, tails = follow(
            state, equations_of, self.parts(generator), self.request, times, self.scales, budget
        )
        # A state that has not quite settled changes a response by about as much as its moments.
        units = np.maximum(self.task.observables.sizes, 1e-300)[:, None]
        distance = np.max(source.errors.get(STEADY_STATE, 0.0) / units)
        sizes = np.broadcast_to(np.abs(values).max(axis=1, keepdims=True), values.shape)
        errors = {QUADRATURE: tails, TIME_STEPS: TUNING.noise * sizes}
        errors[STEADY_STATE] = np.where(distance < np.inf, min(distance, 1) * sizes, np.inf)
        return replace(source, values=values, errors=errors)

    def relaxer(self) -> Relaxer:
        """Return the way to a steady state or a cycle."""
        if not self.seeks_rest:
            return Relaxation
        scales = self.scales
        return partial(
            Settling, period=self.task.period, longest=scales.longest, shortest=scales.shortest
        )


def with_generator(task: Task, kinds: Kinds, use: Callable[[GeneratorByKinds], R]) -> R:
    """Call `use` with the model by kinds, and again if a function of time shows a new term."""
    return with_linear_form(
        task.model,
        lambda pieces, factors: use(
            GeneratorByKinds(task.model, kinds, [*map(kinds.generator, pieces)], factors)
        ),
    )


def integrate(
    task: Task, budget: Budget, equations: SymmetricEquations, stepping: Stepping,
    settings: Mapping[str, Plain], relaxer: Relaxer = Relaxation,
) -> Outcome:  # fmt: skip
    """Follow `equations` through the times of `task`, or let them settle by the `relaxer`."""
    integration = Integration(task, budget, equations, replace(stepping, residual_every=np.inf))
    settings = {**settings, "n_parameters": equations.start.flat().size}
    try:
        run = integration.run(task.times, relaxer, np.inf)
    except NonFiniteError as error:
        if task.model.fails_at(error.args[0]):
            raise
        values = np.zeros((len(task.observables.sizes), 0))
        return Outcome(Approximation(values, {}, [equations.start], settings), has_diverged=True)
    errors = {STEADY_STATE: band(task, np.full(run.values.shape[1], run.distance))}
    if stepping.total_error < np.inf:
        errors[TIME_STEPS] = band(task, run.step_error, signs_agree=True)
    # A state that has nearly settled says by its error how nearly.
    is_restless = run.failure and not run.distance < TUNING.other_branch
    caveats = [Caveat(str(run.failure))] if is_restless else []
    is_cut = run.is_cut and not equations.has_diverged
    if is_cut:
        ends = np.asarray(task.times)[[run.values.shape[1] - 1, -1]] if task.is_dynamics else ()
        caveats = [cut_short(budget, *map(task.model.clock, ends))]
    found = Approximation(
        run.values, errors, run.states, settings, caveats, top_level=run.top_level
    )
    return Outcome(found, equations.has_diverged, is_cut)
