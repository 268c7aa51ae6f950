"""Run a task with ever more components, and estimate the error of each run."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from netket_vmcs.ansatz.base import Plain
from netket_vmcs.dynamics.evolution import Stepping
from netket_vmcs.errors import NonFiniteError
from netket_vmcs.methods.capabilities import FitOptions, Guess
from netket_vmcs.methods.estimate import neighbour_factor
from netket_vmcs.methods.integration import Run
from netket_vmcs.methods.interface import (
    SAMPLING,
    TRUNCATION,
    Approximation,
    Approximations,
    Divergence,
    LimitReached,
    Task,
)
from netket_vmcs.methods.runs import Runs
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.operators.types import BackendName

from .ansatz import Coherent
from .equations.dispatch import component_equations
from .layouts.find_constraints import ordered_start
from .layouts.ordered import Ordered
from .levels import Level, Levels
from .pooling import Pool
from .steady import component_relaxation
from .tuning import TUNING


class Settled(dict[tuple[Level, int], Coherent]):
    """The steady state of each level, by its settings and the number of copies in its layout."""


class Refinement:
    """The approximations of one task.

    Each run has more components than the last. Only an ordered steady state may repeat a size, and
    then averages the runs in a `Pool`.

    The task's warm start may be the `Settled` states of a similar task, which are then updated. Or
    it may be a `Guess`, and then a run's distance from the guess counts as error.
    """

    def __init__(self, task: Task, budget: Budget, backend: BackendName) -> None:
        self._task = task
        self._backend = backend
        self._settled = task.warm_start if isinstance(task.warm_start, Settled) else Settled()
        self._guess = task.warm_start if isinstance(task.warm_start, Guess) else None
        self._levels = Levels(task, backend)
        self._pool = Pool(task.group.n_sites)
        self._runs = Runs(task, budget, partial(component_relaxation, pool=self._pool))

    def __iter__(self) -> Approximations:
        task, levels = self._task, self._levels
        planned = None
        while True:
            self._runs.require_settled()
            level, state = planned or levels.next()
            planned = None
            key = (level, levels.layout.total(1))
            options = FitOptions(diag_shift=level.diag_shift, backend=self._backend)
            state = self._settled.get(key, state)
            equations = component_equations(state, task.model, options, level.weight_factor)
            is_ordered = isinstance(equations.template.layout, Ordered)
            settings = level._asdict() | {"backend": equations.backend}
            n_pooled = len(self._pool)
            try:
                run = self._runs.integrate(equations, self._stepping(is_ordered))
            except NonFiniteError as error:
                if task.model.fails_at(error.args[0]):
                    raise
                yield Divergence(settings)
                continue
            del equations  # Free these matrices before those of the next level are made.
            levels.drifts.append(float(run.drift.max()))
            if task.times is None:
                self._settled[key] = cast(Coherent, run.states[-1])
            if len(self._pool) == n_pooled:
                found = self._single(run, settings, is_ordered)
            else:
                found = self._pooled(run, settings)
                planned = self._next_in_pool(found)
                if planned is not None:
                    growth = planned[0].n_parameters / level.n_parameters
                    found = replace(found, next_work=growth**2)
            yield replace(found, warm_start=self._settled)

    def _next_in_pool(self, last: Approximation) -> tuple[Level, Coherent] | None:
        """Plan a run of the same size if the noise exceeds the bias, and else a larger one."""
        if self._task.origin is not None:
            return None  # Runs from one given state would not be independent.
        bias, noise = (last.errors[part].max(initial=0) for part in (TRUNCATION, SAMPLING))
        is_first = len(self._pool) == 1
        is_noisy = noise > bias
        # The second run is always larger, so that the spread includes the effect of the size.
        if is_first or not is_noisy or self._bias > self._task.tol:
            with suppress(LimitReached):
                return self._levels.next()
        return self._levels.again() if is_first or is_noisy else None

    def _stepping(self, is_ordered: bool) -> Stepping:
        """Match the error of the time steps to that of the ansatz, judged by the last drift."""
        tol = self._task.tol
        drifts = self._levels.drifts
        step_tol = TUNING.step_share * drifts[-1] if drifts else tol / 5
        step_tol = min(max(step_tol, tol / 50), tol / 2.5, 4e-4)
        if self._task.times is not None:
            return Stepping(step_tol, tol / 3)
        # The steps' errors vanish at a fixed point, and go on adding up in a state that fluctuates.
        return Stepping(step_tol, min(tol / 2, TUNING.steady_step_error) if is_ordered else np.inf)

    def _single(self, run: Run, settings: dict[str, Plain], is_ordered: bool) -> Approximation:
        """Estimate the error from the run's drift, and from its differences from earlier runs."""
        factor = self._neighbour_factor
        left_out = run.drift + np.inf
        if len(self._levels.drifts) > 1 and not self._levels.misses_order:
            share = TUNING.ordered_error_over_drift if is_ordered else TUNING.error_over_drift
            left_out = share * factor * run.drift
        weights = (factor, factor * TUNING.earlier_level)
        return self._runs.approximation(run, settings, self._with_guess(run, left_out), weights)

    def _pooled(self, run: Run, settings: dict[str, Plain]) -> Approximation:
        """Estimate the error of a run that has ended at the average of the pool."""
        # A first run has no other to compare with. Runs are slow, so its drift serves as a bound.
        bias = self._bias if len(self._pool) > 1 else max(self._bias, run.drift.max())
        left_out = self._with_guess(run, np.array([bias]))
        found = self._runs.approximation(replace(run, distance=0.0), settings, left_out)
        for part, error in self._pool.errors(self._task.observables, run.values[:, 0]).items():
            found = found.with_error(part, error)
        return found

    @property
    def _bias(self) -> float:
        """The error in a Bloch vector that more runs of the same size would leave in the pool."""
        return self._bias_over_drift * self._neighbour_factor * self._pool.drift

    @cached_property
    def _bias_over_drift(self) -> float:
        are_related = ordered_start(self._task.model, self._levels.layout) is not None
        return TUNING.related_error_over_drift if are_related else TUNING.other_error_over_drift

    @property
    def _neighbour_factor(self) -> float:
        """A factor on the error for correlations among many neighbours, which all levels miss.

        It is 1 for a collective model, whose components hold those correlations.
        """
        return 1 if self._task.model.is_collective else neighbour_factor(self._task.model)

    def _with_guess(self, run: Run, left_out: np.ndarray) -> np.ndarray:
        """Raise `left_out` to the guess's error plus its distance, in Bloch vectors and strings."""
        if self._guess is None:
            return left_out
        state = run.states[-1]
        guess, error = self._guess
        changes = [state.site_means() - guess.site_means()]
        for batch in self._task.observables.batches:
            if batch[0].shape[1] <= guess.measurable_sites:
                changes.append(state.string_values(*batch) - guess.string_values(*batch))
        return np.maximum(left_out, max(np.abs(change).max() for change in changes) + error)
