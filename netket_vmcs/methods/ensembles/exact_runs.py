"""The runs of ansatz="exact" for sites that are alike, and what they are expected to cost."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from netket_vmcs.ansatz.products import Products
from netket_vmcs.dynamics.evolution import Stepping
from netket_vmcs.dynamics.monitor import Monitor
from netket_vmcs.methods.estimate import band
from netket_vmcs.methods.interface import (
    STEADY_STATE,
    Approximation,
    Caveat,
    LimitReached,
    Task,
)
from netket_vmcs.methods.runs import fine_steps
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.numerics.memory import fits_in_memory, require_bytes
from netket_vmcs.operators.algebra.basis import bloch_vector_of_ket, filled_up

from .basis import Basis, Sectors
from .exact import (
    MatrixByKinds,
    SymmetricMatrix,
    initial_matrix,
    sectors_for,
    stationary_states,
)
from .responses import shifts_by
from .runs import Runner, integrate, with_generator
from .settling import low_moments
from .state import GeneratorByKinds
from .tuning import TUNING

_BYTES_PER_STATE = 1500
"""The generator, its making and a stepper's stages take this much for each element."""
_SETTLING_TIMES = 30.0
"""A state is expected to settle within this many of the sites' times of relaxation."""
_WORTH_A_CHECK = 10.0
"""The work that it is worth to see a state come to rest."""
_METASTABLE = Caveat(
    "This state is metastable: another start ends in another branch, and the passage between them "
    "is too slow to resolve. The values are those of this branch, and `error` spans the gap.",
    is_lasting=True,
)


class ExactRuns(Runner):
    """The exact solution of one task."""

    @property
    def takes_start(self) -> bool:
        """Whether the start of the task can be represented, or does not matter."""
        return self.task.origin is None or self.is_unique or isinstance(self.held, SymmetricMatrix)

    @cached_property
    def sectors(self) -> Sectors | None:
        """The elements that the task needs, or None if they are too many."""
        return with_generator(self.task, self.kinds, self._sectors_of)

    def forecast(self) -> float:
        """Return the expected work."""
        assert self.sectors is not None
        work = TUNING.work_per_state * self.sectors.size
        if not self.seeks_rest:
            return work + self._work_to_follow(float(np.ptp(np.asarray(self.task.times))))
        settling = self._work_to_settle
        steady = self._work_to_factorise if self._solves_directly else settling
        return work + steady + (0 if self.request is None else 2 * settling)

    def solved(self, budget: Budget) -> Approximation:
        """Return the only run that is needed."""
        return with_generator(self.task, self.kinds, partial(self._solved, budget=budget))

    def _solved(self, generator: GeneratorByKinds, budget: Budget) -> Approximation:
        request = self.request
        sectors, state, matrices = self._prepared(generator, budget)
        equations_of = partial(
            MatrixByKinds, generator, matrices=matrices, is_narrow=_is_narrow(sectors)
        )
        if request is None and self.task.times is not None:
            return self._followed(self.task, equations_of(state), budget)
        source = Approximation(np.zeros((0, 1)), {}, [state], {"n_parameters": len(state.basis)})
        if self.seeks_rest:
            source = self._steady(equations_of(state), matrices[0], budget)
        return (
            source if request is None else self.responses(generator, source, equations_of, budget)
        )

    def _followed(self, task: Task, equations: MatrixByKinds, budget: Budget) -> Approximation:
        """Follow the state through the times of `task`, or until it has settled."""
        stepping = fine_steps(task) if task.is_dynamics else Stepping(TUNING.finest_step_error)
        outcome = integrate(task, budget, equations, stepping, {}, self.relaxer())
        if outcome.has_diverged:
            raise LimitReached("the accuracy of its arithmetic", can_be_raised=False)
        return outcome.found

    def _steady(
        self, equations: MatrixByKinds, matrix: sparse.csr_array, budget: Budget
    ) -> Approximation:
        task, start = replace(self.task, times=None), equations.start
        assert isinstance(start, SymmetricMatrix)
        if not self._solves_directly:
            return self._followed(task, equations, budget)
        budget.spend(self._work_to_factorise)
        basis = start.basis
        starts = [start.elements, *(self._extremes(basis) if self.is_unique else ())]
        (before, last), *others = (
            [SymmetricMatrix.of(task, basis, elements) for elements in pair]
            for pair in stationary_states(matrix, basis, starts, self.is_unique)
        )
        values = last.measure(task.observables)[:, None]
        rivals = [before, *(pair[1] for pair in others)]
        gaps = [np.abs(low_moments(last) - low_moments(rival)).max() for rival in rivals]
        changes = [np.abs(values - rival.measure(task.observables)[:, None]) for rival in rivals]
        error = np.max(
            [*changes, band(task, np.array([max(*gaps, TUNING.finest_step_error)]))], axis=0
        )
        monitor = Monitor(warn=False)
        monitor.bind(equations)
        monitor.diagnose(0.0, last)
        caveats = [_METASTABLE] if max(gaps) > TUNING.other_branch else []
        settings = {"n_parameters": len(basis)}
        found = Approximation(values, {STEADY_STATE: error}, [last], settings, caveats)
        return replace(found, top_level=monitor.top_level)

    def _extremes(self, basis: Basis) -> Iterator[np.ndarray]:
        """Yield the elements of all sites in their first level, in their last, and fully mixed."""
        for level, length in ((0, 1), (-1, 1), (0, 0)):
            vectors = filled_up([bloch_vector_of_ket(np.eye(dim)[level]) for dim in self.task.dims])
            start = Products(np.ones(1), length * vectors[None])
            yield initial_matrix(replace(self.task, start=start, origin=None), basis).elements

    def _sectors_of(self, generator: GeneratorByKinds) -> Sectors | None:
        shifts = self.request and shifts_by(self.kinds, self.parts(generator))
        return sectors_for(self.task, generator, self.is_unique, shifts)

    def _prepared(
        self, generator: GeneratorByKinds, budget: Budget
    ) -> tuple[Sectors, SymmetricMatrix, list[sparse.csr_array]]:
        """List the elements, and return them with the start and the matrix of each piece."""
        sectors = self._sectors_of(generator)
        size = np.inf if sectors is None else sectors.size
        require_bytes(_BYTES_PER_STATE * size, "Use ansatz='auto'.")
        assert sectors is not None
        budget.spend(TUNING.work_per_state * size / 2)
        basis = sectors.listed()
        task = replace(self.task, origin=None) if self.is_unique else self.task
        return sectors, initial_matrix(task, basis), [*map(basis.matrix, generator.pieces)]

    @property
    def _solves_directly(self) -> bool:
        """Whether the steady state comes from a factorisation, and not from the dynamics.

        Only the dynamics shows whether a state that is not unique comes to rest at all.
        """
        if self.task.period or self.task.model.is_closed:
            return False
        extra = 0.0 if self.is_unique else _WORTH_A_CHECK
        return self._work_to_factorise + extra < self._work_to_settle

    @property
    def _work_to_settle(self) -> float:
        damping = self.scales.damping
        return self._work_to_follow(
            _SETTLING_TIMES * (1 / damping if damping else self.scales.longest)
        )

    @property
    def _work_to_factorise(self) -> float:
        assert self.sectors is not None
        across = self.sectors.cross_section
        fits = fits_in_memory(100 * self.sectors.size * across**0.5 + 500 * across**2)
        return TUNING.work_per_flop * across**3 if fits else np.inf

    def _work_to_follow(self, duration: float) -> float:
        """Return the work of one run. The rates of the elements grow with the number of sites."""
        assert self.sectors is not None
        model, size = self.task.model, self.sectors.size
        pieces = [*map(self.kinds.generator, model.pieces)]
        rates = [sum(self.kinds.n_sets(k) * np.abs(t).max() for k, t in p.items()) for p in pieces]
        factors = np.ones(len(pieces)) / len(pieces)
        if not model.function:
            ends = np.zeros(2) if self.task.times is None else self.task.times[[0, -1]]
            factors = np.abs([*map(model.factors, np.linspace(ends[0], ends[1], 33))]).mean(axis=0)
        n_calls = 4 * duration * float(factors @ rates)
        n_entries = 4 * size * sum(len(legs) + 1 for piece in pieces for legs in piece)
        explicit = n_calls * (TUNING.work_per_call + TUNING.work_per_entry * n_entries)
        implicit = 1 + 50 * TUNING.work_per_state * size
        return min(explicit, implicit) if _is_narrow(self.sectors) else explicit


def _is_narrow(sectors: Sectors) -> bool:
    return sectors.cross_section <= TUNING.widest_implicit
