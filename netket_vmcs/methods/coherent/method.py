"""The paper's ansatz as a `Method`: ever more components, and the error of each level."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.equations import Equations
from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.ansatz.products import Products
from netket_vmcs.dynamics.evolution import Stepping
from netket_vmcs.errors import NonFiniteError
from netket_vmcs.methods.capabilities import MIXED_OPTIONS, FitOptions, StateOptions, TrialRun
from netket_vmcs.methods.interface import (
    Approximations,
    Cost,
    Divergence,
    Refusal,
    Task,
    refuse_foreign_start,
)
from netket_vmcs.methods.runs import Runs
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.operators.algebra.strings import Dims
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.symmetry.automorphisms import listable
from netket_vmcs.operators.symmetry.group import Group

from .ansatz import UNEQUAL_SITES, Coherent
from .equations.dispatch import component_equations
from .layouts.find_constraints import fits_order
from .layouts.ordered import Ordered
from .levels import Level, Levels
from .steady import component_relaxation
from .tuning import TUNING

_SUITED, _UNSUITED = 8.0, 60.0
"""The typical work where all sites interact alike, and that for other models."""


class CoherentMethod:
    """The method of ansatz="coherent". It is also `Drivable`."""

    name = Coherent.name
    why_no_gradients = "its ill-conditioned fit amplifies any change in the parameters"
    state_types: tuple[type[Ansatz], ...] = (Coherent,)
    relaxation = staticmethod(component_relaxation)

    def assess(self, task: Task) -> Cost | Refusal:
        model, limit = task.model, task.max_parameters or TUNING.max_parameters
        if not model.has_equal_sites:
            return Refusal(UNEQUAL_SITES)
        if refusal := refuse_foreign_start(task, self.name):
            return refusal
        if task.origin and task.origin.state.group is not task.group:
            return Refusal(
                "The components of `initial_state` are averaged over symmetries that this problem "
                "lacks. Give the call that made it the `symmetries` that both share."
            )
        if model.is_collective:
            return Cost(_SUITED, "all sites interact alike, which makes components cheap")
        if not fits_order(model, limit) and model.order is not None:
            return Cost(np.inf, "the lattice orders, and is too large for components to cover it")
        return Cost(_UNSUITED * task.entangling_factor, "each step factorises a dense matrix")

    def approximations(self, task: Task, budget: Budget) -> Approximations:
        if not task.is_group_given and (group := listable(task.group)) is not task.group:
            task = replace(task, group=group, observables=task.observables.under(group))
        # The steady state that each level has led to, in this task or in a similar one.
        settled = task.warm_start if isinstance(task.warm_start, _Settled) else _Settled()
        if guess := _guess_for_slow_modes(task, budget):
            means = Products(np.ones(1), guess[0].site_means()[None])
            task = replace(task, start=means, slowest_rate=lambda model, state, period=None: np.inf)
            settled = _Settled()
        levels = Levels(task)
        runs = Runs(task, budget, partial(component_relaxation, accepts_scatter=True))
        while not runs.is_unsettled:
            level, state = levels.next()
            key = (level, levels.layout.total(1))
            options = FitOptions(diag_shift=level.diag_shift, backend=task.backend)
            state = settled.get(key, state)
            equations = component_equations(state, task.model, options, level.weight_factor)
            is_ordered = isinstance(equations.template.layout, Ordered)
            settings = level._asdict() | {"backend": equations.backend}
            try:
                run = runs.integrate(equations, _stepping(task, levels.drifts, is_ordered))
            except NonFiniteError:
                if not levels.drifts:
                    raise
                yield Divergence(settings)
                continue
            del equations  # Its matrices must go before those of the next level are made.
            levels.drifts.append(float(run.drift.max()))
            if task.times is None:
                settled[key] = cast(Coherent, run.states[-1])
            # All levels miss alike what many neighbours share, unless they are collective too.
            factor = 1 if task.model.is_collective else task.model.neighbour_factor
            left_out = _left_out(task, levels, factor, run.drift, is_ordered)
            if guess is not None:
                left_out = np.maximum(
                    left_out, _distance(task, run.states[-1], guess[0]) + guess[1]
                )
            weights = (factor, factor * TUNING.earlier_level)
            found = runs.approximation(run, settings, left_out, weights)
            yield replace(found, warm_start=settled)

    def initial_state(
        self, start: Products, group: Group, dims: Dims, seed: int, options: StateOptions
    ) -> Ansatz | Refusal:
        if options.n_strings is not None:
            return MIXED_OPTIONS
        if len(set(dims)) > 1:
            return Refusal(UNEQUAL_SITES)
        return Coherent.starting_from(start, group, seed, options.n_components, options.patch_size)

    def equations(self, state: Ansatz, model: Model, options: FitOptions) -> Equations:
        return component_equations(cast(Coherent, state), model, options)

    def prepared(
        self, equations: Equations, state: Ansatz, observables: Observables, trial: TrialRun
    ) -> tuple[Equations, bool]:
        return equations, False


class _Settled(dict[tuple[Level, int], Coherent]):
    """The steady state of each level, by its settings and the number of copies in its layout."""


def _stepping(task: Task, drifts: list[float], is_ordered: bool) -> Stepping:
    """Make the time steps as good as the ansatz, of which the last level's drift tells."""
    step_tol = TUNING.step_share * drifts[-1] if drifts else task.tol / 5
    step_tol = min(max(step_tol, task.tol / 50), task.tol / 2.5, 4e-4)
    if task.times is not None:
        return Stepping(step_tol, task.tol / 3)
    # The steps' errors vanish at a fixed point, and go on adding up in a state that fluctuates.
    return Stepping(step_tol, task.tol / 2 if is_ordered else np.inf)


def _left_out(
    task: Task, levels: Levels, factor: float, drift: np.ndarray, is_ordered: bool
) -> np.ndarray:
    """Estimate the error in a Bloch vector from the residual that the latest level has gathered."""
    if len(levels.drifts) > 1 and not levels.misses_order:
        share = TUNING.ordered_error_over_drift if is_ordered else TUNING.error_over_drift
        return share * factor * drift
    # One level alone gives no estimate. But an ordered one is slow, and errs below its drift.
    return drift if is_ordered and task.times is None else drift + np.inf


def _guess_for_slow_modes(task: Task, budget: Budget) -> tuple[Ansatz, float] | None:
    """Ask for a rough steady state, and its error, if the model has a very slow mode.

    Components cannot follow a mode that is slower than their own error. They then start from the
    Bloch vectors of that state, and their distance from it counts as error.
    """
    if task.times is not None or task.origin is not None:
        return None
    model, start = task.model, task.start
    state = Coherent.starting_from(start, task.group, 0, len(start.weights), None)
    is_slow = model.is_weakly_damped or task.slowest_rate(model, state) * model.settling_time < 0.05
    return task.rough_steady_state(budget) if is_slow else None


def _distance(task: Task, first: Ansatz, second: Ansatz) -> float:
    """Return the largest difference of two states, in the means and the measured strings."""
    changes = [first.site_means() - second.site_means()]
    for batch in task.observables.batches:
        if batch[0].shape[1] <= second.measurable_sites:
            changes.append(first.string_values(*batch) - second.string_values(*batch))
    return max(float(np.abs(change).max()) for change in changes)
