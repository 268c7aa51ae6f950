"""The three methods for sites that are alike, which share their names with those for lattices."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.dynamics.evolution import Stepping
from netket_vmcs.methods.capabilities import Correlators
from netket_vmcs.methods.interface import (
    Approximations,
    Conclusive,
    Cost,
    LimitReached,
    Refusal,
    Task,
    remedy_for_start,
)
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.operators.algebra.strings import Strings, dimension
from netket_vmcs.operators.representatives import Representatives

from .basis import locally_changed
from .components import ComponentEquations, Directions, UniformProducts
from .estimates import compared
from .exact import SymmetricMatrix
from .exact_runs import ExactRuns
from .hierarchy import n_moments
from .kinds import Kinds
from .moment_runs import MomentRuns
from .moments import CentralMoments
from .runs import Outcome, integrate, with_generator
from .state import MOST_SITES, GeneratorByKinds
from .tuning import TUNING

_LARGEST_MATRIX, _LARGEST_KET = 2**12, 2**20
"""A lattice with up to this many basis states is left to the methods that hold all of its sites."""
_FEWEST_ALIKE = 4
"""So is one that has no kind with this many sites."""
_MOST_COMPONENTS = 3200


class _Responding(ABC):
    """What the two methods share that also take lattices, and that find responses."""

    def is_for(self, task: Task, request: Correlators | None = None) -> bool:
        model = task.model
        if isinstance(model.hilbert, Representatives):
            return True
        is_small = dimension(task.dims) <= (_LARGEST_KET if model.is_closed else _LARGEST_MATRIX)
        if is_small or not model.couplings.nnz or not (kinds := Kinds.of(task)):
            return False
        if max(kinds.counts) < _FEWEST_ALIKE:
            return False
        kicks = [kick for _, *own in (request.operators if request else ()) for kick in own]
        return all(_is_symmetric(kick, kinds) for kick in kicks)

    def assess(self, task: Task) -> Cost | Refusal:
        return self.assess_responses(task, None)

    def assess_responses(self, task: Task, request: Correlators | None) -> Cost | Refusal:
        if task.observables.longest > MOST_SITES:
            return Refusal(
                f"An observable is a product over more than {MOST_SITES} sites.", "Ask about fewer."
            )
        return self._assess(task, _kinds_of(task), request)

    def approximations(self, task: Task, budget: Budget) -> Approximations:
        return self.responses(task, None, budget)

    def responses(self, task: Task, request: Correlators | None, budget: Budget) -> Approximations:
        return self._approximations(task, _kinds_of(task), request, budget)

    @abstractmethod
    def _assess(self, task: Task, kinds: Kinds, request: Correlators | None) -> Cost | Refusal: ...

    @abstractmethod
    def _approximations(
        self, task: Task, kinds: Kinds, request: Correlators | None, budget: Budget
    ) -> Approximations: ...


class ExactEnsembles(_Responding):
    """The method of ansatz="exact" that uses the permutations of the sites."""

    name = "exact"
    state_types: tuple[type[Ansatz], ...] = (SymmetricMatrix,)

    def _assess(self, task: Task, kinds: Kinds, request: Correlators | None) -> Cost | Refusal:
        runs = ExactRuns(task, kinds, request)
        if not runs.takes_start:
            return _foreign_start(task)
        if (sectors := runs.sectors) is None:
            return Refusal(
                f"The symmetric density matrix has over {TUNING.max_states} elements, or a kind "
                "has too many states.",
                "Use ansatz='auto'.",
            )
        if sectors.size > (task.max_parameters or np.inf):
            reason = f"The symmetric density matrix has {sectors.size:.0f} elements."
            return Refusal(reason, "Raise `max_parameters`.")
        reason = f"the symmetric density matrix has {sectors.size:.0f} elements"
        return Cost(runs.forecast(), reason, is_exact=True)

    def _approximations(
        self, task: Task, kinds: Kinds, request: Correlators | None, budget: Budget
    ) -> Approximations:
        yield ExactRuns(task, kinds, request).solved(budget)
        raise Conclusive


class EnsembleMoments(_Responding):
    """The method of ansatz="cumulants" that has the number of sites as a parameter."""

    name = "cumulants"
    state_types: tuple[type[Ansatz], ...] = (CentralMoments,)

    def _assess(self, task: Task, kinds: Kinds, request: Correlators | None) -> Cost | Refusal:
        if not MomentRuns(task, kinds, request).takes_start:
            return _foreign_start(task)
        if (least := n_moments(kinds.counts, kinds.dims, 2)) > (task.max_parameters or np.inf):
            return Refusal(f"There are {least} moments of second order.", "Raise `max_parameters`.")
        size = n_moments(kinds.counts, kinds.dims, 4)
        work = TUNING.typical_work * (1 + size * len(kinds.counts) ** 2 / 1e4)
        return Cost(work, f"sites that are alike have {size} moments up to the fourth order")

    def _approximations(
        self, task: Task, kinds: Kinds, request: Correlators | None, budget: Budget
    ) -> Approximations:
        return compared(task, lambda own: MomentRuns(own, kinds, request).outcomes(budget), request)


class EnsembleComponents:
    """The method of ansatz="coherent" for `Ensembles`. A lattice has its own collective layout."""

    name = "coherent"
    state_types: tuple[type[Ansatz], ...] = (UniformProducts,)

    def is_for(self, task: Task, request: Correlators | None = None) -> bool:
        return isinstance(task.model.hilbert, Representatives)

    def assess(self, task: Task) -> Cost | Refusal:
        kinds = _kinds_of(task)
        if task.origin is not None:
            return _foreign_start(task)
        is_simple = (
            len(task.start.weights) == 1 and max(map(len, task.model.supports), default=0) <= 2
        )
        size = sum(dim**2 - 1 for dim in kinds.dims)
        if not task.is_dynamics or not is_simple or size > TUNING.most_directions:
            return Refusal(
                "On Ensembles, components follow the dynamics from one product state, under terms "
                f"on up to two sites, if all kinds' Bloch vectors have up to "
                f"{TUNING.most_directions} entries together.",
                "Use ansatz='auto'.",
            )
        if (least := TUNING.first_components * (1 + size)) > (task.max_parameters or np.inf):
            return Refusal(
                f"The fewest components have {least} parameters.", "Raise `max_parameters`."
            )
        return Cost(2 * TUNING.typical_work * size, f"each component has {1 + size} parameters")

    def approximations(self, task: Task, budget: Budget) -> Approximations:
        return compared(task, lambda own: self._outcomes(own, budget))

    def _outcomes(self, task: Task, budget: Budget) -> Iterator[Outcome]:
        kinds, count = _kinds_of(task), TUNING.first_components
        size = 1 + sum(dim**2 - 1 for dim in kinds.dims)

        def run(generator: GeneratorByKinds) -> Outcome:
            spins = {kind for kind, dim in enumerate(kinds.dims) if dim == 2}
            kept = spins - locally_changed(kinds, generator.pieces)
            directions = Directions(kinds, kinds.vectors_of(task.start.vectors[0]), kept)
            start = UniformProducts.around_start(task, kinds, count, directions)
            equations = ComponentEquations(generator, start, directions.size)
            total = TUNING.components_steps_share * task.tol * TUNING.first_components / count
            outcome = integrate(
                task, budget, equations, Stepping(total, total), {"n_components": count}
            )
            # The steps' errors are overestimated, and the change from run to run includes them.
            return outcome._replace(found=replace(outcome.found, errors={}))

        while count * size <= (limit := task.max_parameters or _MOST_COMPONENTS * size):
            yield with_generator(task, kinds, run)
            count *= 2
        raise LimitReached(f"`max_parameters` (now {limit})")


def _kinds_of(task: Task) -> Kinds:
    """Return the kinds of a task that a method `is_for`."""
    kinds = Kinds.of(task)
    assert kinds is not None
    return kinds


def _is_symmetric(operator: Strings, kinds: Kinds) -> bool:
    """Tell whether averaging an operator over the exchanges of sites leaves its norm as it is."""
    averaged = kinds.operator(operator).items()
    norm = sum(kinds.n_sets(legs) * np.sum(np.abs(tensor) ** 2) for legs, tensor in averaged)
    return bool(np.isclose(norm, np.sum(np.abs([*operator.terms.values()]) ** 2), 1e-12, 0))


def _foreign_start(task: Task) -> Refusal:
    assert task.origin is not None
    return Refusal(
        "Its form for sites that are alike cannot go on from this `initial_state`.",
        remedy_for_start(task.origin.state),
    )
