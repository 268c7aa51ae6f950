"""The paper's ansatz as a `Method`: which tasks it takes, at what cost, and from what start."""

from dataclasses import replace
from typing import cast

import numpy as np

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.equations import Equations
from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.ansatz.products import Products
from netket_vmcs.methods.capabilities import (
    MIXED_OPTIONS,
    FitOptions,
    Guess,
    StateOptions,
    TrialRun,
)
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
from netket_vmcs.operators.types import BackendName

from .ansatz import UNEQUAL_SITES, Coherent
from .equations.dispatch import component_equations
from .layouts.find_constraints import fits_order
from .refinement import Refinement
from .steady import component_relaxation
from .tuning import TUNING

_COLLECTIVE_WORK, _ORDERED_WORK, _OTHER_WORK = 8.0, 30.0, 600.0
"""The typical work where all sites interact alike, for an ordered steady state, and otherwise."""
_FIRST_WORK = 5e-4
"""The first run for an ordered steady state takes about this work times N³, on 6×6 and 8×8."""
_FEW_ORBITS = 25
"""With more orbits of sites, the parameters grow in proportion, and the work like their cube."""
_SHORT_RANGE = 5.0
"""About the radians of the couplings that components follow well. No study has tuned it."""


class CoherentMethod:
    """The method of ansatz="coherent", evaluated by the user's `backend`."""

    name = Coherent.name
    why_no_gradients = "its ill-conditioned fit amplifies any change in the parameters"
    state_types: tuple[type[Ansatz], ...] = (Coherent,)
    relaxation = staticmethod(component_relaxation)

    def __init__(self, backend: BackendName = "auto") -> None:
        self.backend = backend

    def assess(self, task: Task) -> Cost | Refusal:
        model = task.model
        if not model.has_equal_sites:
            return UNEQUAL_SITES
        if refusal := refuse_foreign_start(task, self.name):
            return refusal
        if task.origin and task.origin.state.group is not task.group:
            return Refusal(
                "The components of `initial_state` are averaged over symmetries that this "
                "problem lacks.",
                "Give the call that made it the `symmetries` that both share.",
            )
        if model.is_collective:
            return Cost(_COLLECTIVE_WORK, "all sites interact alike, which makes components cheap")
        limit = task.max_parameters or TUNING.max_parameters
        if not fits_order(model, limit) and model.order is not None:
            return Cost(np.inf, "the lattice orders, and is too large for components to cover it")
        if task.times is None and model.order is not None:
            reason = "a sum of products holds the branches of an ordered phase"
            return Cost(_ORDERED_WORK, reason, first_work=_FIRST_WORK * task.group.n_sites**3)
        size_factor = max(len(task.group.first) / _FEW_ORBITS, 1) ** 3
        work = _OTHER_WORK * size_factor * _entangling_factor(task)
        return Cost(work, "each step factorises a dense matrix")

    def with_backend(self, backend: BackendName) -> "CoherentMethod":
        return CoherentMethod(backend)

    def needs_guess(self, task: Task) -> bool:
        """Tell whether the state relaxes too slowly for components, whose error hides a slow mode.

        The components then start from the Bloch vectors of a guess, and their final distance from
        the guess counts as error.
        """
        if task.times is not None or task.origin is not None:
            return False
        model, start = task.model, task.start
        state = Coherent.starting_from(start, _listed(task).group, 0, len(start.weights), None)
        if model.is_weakly_damped:
            return True
        return task.slowest_rate(model, state) * model.settling_time < 0.05

    def approximations(self, task: Task, budget: Budget) -> Approximations:
        task = _listed(task)
        if isinstance(task.warm_start, Guess):
            means = Products(np.ones(1), task.warm_start.state.site_means()[None])
            task = replace(task, start=means, slowest_rate=lambda model, state, period=None: np.inf)
        return iter(Refinement(task, budget, self.backend))

    def initial_state(
        self, start: Products, group: Group, dims: Dims, seed: int, options: StateOptions
    ) -> Ansatz | Refusal:
        if options.n_strings is not None:
            return MIXED_OPTIONS
        if len(set(dims)) > 1:
            return UNEQUAL_SITES
        return Coherent.starting_from(start, group, seed, options.n_components, options.patch_size)

    def equations(self, state: Ansatz, model: Model, options: FitOptions) -> Equations:
        return component_equations(cast(Coherent, state), model, options)

    def prepared(
        self, equations: Equations, state: Ansatz, observables: Observables, trial: TrialRun
    ) -> tuple[Equations, bool]:
        return equations, False


def _entangling_factor(task: Task) -> float:
    """Return how many times their typical work components are expected to take.

    Correlations spread for the duration or until the dissipation ends them. Once they have crossed
    a few bonds, each further radian of the couplings multiplies the work by e.
    """
    duration = np.ptp(np.asarray(task.times)) if task.is_dynamics else np.inf
    duration = min(duration, 1 / (task.model.dissipation.mean() or 1e-300))
    return float(np.exp(np.clip(task.model.coupling_scale * duration - _SHORT_RANGE, 0, 20)))


def _listed(task: Task) -> Task:
    """Return the task under a subgroup, if a group that was searched for is too large to list."""
    if task.origin or task.group.is_listed or (group := listable(task.group)) is task.group:
        return task
    return replace(task, group=group, observables=task.observables.under(group))
