"""The paper's ansatz as a `Method`: which tasks it takes, at what cost, and from what start."""

from dataclasses import replace
from typing import cast

import numpy as np

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.equations import Equations
from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.ansatz.products import Products
from netket_vmcs.methods.capabilities import MIXED_OPTIONS, FitOptions, StateOptions, TrialRun
from netket_vmcs.methods.interface import (
    Approximations,
    Cost,
    Refusal,
    Task,
    refuse_foreign_start,
)
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.operators.algebra.strings import Dims
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.symmetry.automorphisms import listable
from netket_vmcs.operators.symmetry.group import Group

from .ansatz import UNEQUAL_SITES, Coherent
from .equations.dispatch import component_equations
from .layouts.find_constraints import fits_order
from .refinement import Refinement, Settled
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
        settled = task.warm_start if isinstance(task.warm_start, Settled) else Settled()
        if guess := _guess_for_slow_modes(task, budget):
            means = Products(np.ones(1), guess[0].site_means()[None])
            task = replace(task, start=means, slowest_rate=lambda model, state, period=None: np.inf)
            settled = Settled()
        return iter(Refinement(task, budget, settled, guess))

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
