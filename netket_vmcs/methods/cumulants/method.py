"""Selected cumulants as a `Method`."""

from collections.abc import Sequence
from typing import cast

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.differentiable import DifferentiableEquations
from netket_vmcs.ansatz.equations import Equations
from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.ansatz.products import Products
from netket_vmcs.dynamics.relaxation import NewtonRelaxation
from netket_vmcs.errors import NonFiniteError
from netket_vmcs.methods.capabilities import MIXED_OPTIONS, FitOptions, StateOptions, TrialRun
from netket_vmcs.methods.interface import (
    Approximation,
    Approximations,
    Cost,
    Refusal,
    Task,
    refuse_foreign_start,
)
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.operators.algebra.strings import Dims
from netket_vmcs.operators.algebra.terms import Terms
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.probes import Probes, probes_of_each_kick, probes_of_each_term
from netket_vmcs.operators.symmetry.group import Group

from .ansatz import Cumulants, measurable_sites
from .equations import CumulantEquations
from .gradients import DifferentiableCumulants
from .levels import FixedSets, SetRefinement
from .modes.modes import ModeRefinement, Search
from .modes.slowest_rate import slowest_rate
from .selection.requests import Requests
from .selection.selection import Selection, first_set, next_size
from .starts import initial_cumulants
from .tuning import TUNING

_TYPICAL_WORK = 8.0
"""This is about the work for a large lattice with short correlations."""
_LAST_RUN_SHARE = 0.1
"""A run with the final set takes about this share of the work of choosing that set."""


class CumulantMethod:
    """The method of ansatz="cumulants". It follows most protocols of `capabilities`."""

    name = Cumulants.name
    state_types: tuple[type[Ansatz], ...] = (Cumulants,)
    relaxation = NewtonRelaxation
    looks_ahead = True
    start_of = staticmethod(initial_cumulants)
    slowest_rate = staticmethod(slowest_rate)

    def assess(self, task: Task) -> Cost | Refusal:
        return self.assess_kicks(task, probe_dim=1)

    def approximations(self, task: Task, budget: Budget) -> Approximations:
        refinement = SetRefinement(task, budget)
        fixed = task.warm_start
        yield from refinement.repeating(fixed) if isinstance(fixed, FixedSets) else refinement

    def assess_gradients(self, task: Task) -> Cost | Refusal:
        if isinstance(cost := self.assess(task), Refusal):
            return cost
        return cost._replace(work=_LAST_RUN_SHARE * cost.work)

    def differentiable(
        self, task: Task, structure: Model, end: Ansatz, warm_start: object
    ) -> DifferentiableEquations:
        start = cast(Cumulants, end) if task.times is None else initial_cumulants(task)
        sets = FixedSets.ending_with(cast(Cumulants, end).strings, warm_start)
        return DifferentiableCumulants(start, sets, structure.pieces, task.tol)

    def assess_kicks(self, task: Task, probe_dim: int) -> Cost | Refusal:
        limit = measurable_sites(task.model.hilbert.shape) - (probe_dim > 1)
        if task.observables.longest > limit:
            return Refusal(
                f"An observable is a product over {task.observables.longest} sites, and cumulants "
                f"give products over up to {limit}.",
                "Use ansatz='coherent', or a shorter product.",
            )
        if refusal := refuse_foreign_start(task, self.name):
            return refusal
        return Cost(_TYPICAL_WORK, "cumulants are quick where correlations are short")

    def probes(self, kicks: Sequence[Terms], group: Group, dims: Dims) -> Probes:
        """Keep the symmetries, if there are any, by giving each image of a kick its own probe."""
        if group.order == 1:
            return probes_of_each_kick(kicks, group, dims, single=False)
        return probes_of_each_term(kicks, group, dims)

    def assess_modes(self, task: Task) -> Cost | Refusal:
        return self.assess(task)

    def modes(self, task: Task, budget: Budget, count: int, only_rates: bool) -> Approximations:
        yield from ModeRefinement(task, budget, count, only_rates)

    def describe_search(self, found: Approximation) -> str:
        return found.warm_start.description if isinstance(found.warm_start, Search) else ""

    def initial_state(
        self, start: Products, group: Group, dims: Dims, seed: int, options: StateOptions
    ) -> Ansatz | Refusal:
        if options != StateOptions(n_strings=options.n_strings):
            return MIXED_OPTIONS
        return Cumulants.starting_from(start, group, dims, options.n_strings)

    def equations(self, state: Ansatz, model: Model, options: FitOptions) -> Equations:
        if options != FitOptions():
            raise ValueError(
                "`metric`, `diag_shift` and `backend` belong to the fit of components, and "
                "cumulants need no fit. Leave them out, or build the state with "
                "ansatz='coherent'."
            )
        return CumulantEquations(model, cast(Cumulants, state))

    def prepared(
        self, equations: Equations, state: Ansatz, observables: Observables, trial: TrialRun
    ) -> tuple[Equations, bool]:
        """Grow the set up to `n_strings`, choosing the strings from ever better trial runs."""
        assert isinstance(equations, CumulantEquations) and isinstance(state, Cumulants)
        model = equations.model
        table = equations.hierarchy.table
        start = equations.start.with_flat(state.flat())
        lattice = start.strings.lattice
        diverges = False
        limit = start.n_strings or TUNING.driver_strings + TUNING.strings_per_mean * lattice.n_means
        strings = first_set(start.strings, model, limit)
        requests = Requests(lattice, observables)
        while not strings.is_complete and (size := next_size(len(strings), limit)):
            tried = CumulantEquations(model, start.on(strings), table)
            try:
                trial.run(tried)
                diverges = False
            except NonFiniteError:
                diverges = True  # The states up to there still show which strings are missing.
            selection = Selection(tried, requests, trial.only_the_end, size - len(strings))
            larger, _ = selection.next_set()
            if len(larger) == len(strings):
                break
            strings = larger
            table = tried.hierarchy.table
        if strings is start.strings:
            return equations, False
        return CumulantEquations(model, start.on(strings), table), diverges
