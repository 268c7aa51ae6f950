"""One run of a matrix product through the output times of a task."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from netket_vmcs.methods.interface import LimitReached, Task
from netket_vmcs.methods.schedule import Schedule
from netket_vmcs.numerics.budget import OutOfBudget
from netket_vmcs.numerics.memory import fits_in_memory
from netket_vmcs.numerics.threads import with_one_blas_thread
from netket_vmcs.operators.algebra.basis import site_matrices
from netket_vmcs.operators.symmetry.group import Group

from .generator import Generator
from .row import Row
from .states import MatrixProduct
from .sweeps import Diverged, Precision, Sweeps
from .tuning import TUNING

Events: TypeAlias = Mapping[float, Callable[[Sweeps], bool]]
"""What to do at some times between the nodes. Each tells whether it has changed the state."""

_LEAST_TOL_FOR_SINGLE, _MOST_SITES_FOR_SINGLE = 1e-3, 100
"""Dynamics has single precision from this `tol` on, and up to this many sites."""
_LEAST_BOND_FOR_THREADS = 100
"""The matrices of smaller bonds are too small for BLAS to gain from threads."""
_SHARE_OF_TOL = 1e-3
"""The series of an exponential, and the channels of the generator, err by this share of `tol`."""


class Level(NamedTuple):
    """The settings of a run.

    Attributes:
        step: The longest time step, in units of the fastest time scale.
        is_coarse: Whether the run leaves out every second node of the grid for that `step`.
    """

    bond: int
    step: float
    is_coarse: bool = False


class Run(NamedTuple):
    """The results at T output times, which are fewer than the task's if the time has run out.

    Attributes:
        values: Those of the M observables, and then of the `Readings.watched` moments, (M + W, T).
        states: The state at the last time, or at each if the task keeps them.
        n_sound: The number of times before the run has diverged. Later ones repeat the last state.
        is_limited: Whether the bond dimension has limited the run, and not only the cutoff.
        floor: The error of a string from rounding, the cutoff and the series, which runs may share.
    """

    values: np.ndarray
    states: list[MatrixProduct]
    top_level: float
    n_sound: int
    is_limited: bool
    floor: float
    work: float


class Readings:
    """Measures the observables of a task, on states that have no symmetry.

    Attributes:
        task: The same task without its group.
        row: The order of its sites, with any probes at the end.
        allowed: The error (M, 1) that each observable may have.
        width: The `Row.width`.
    """

    def __init__(self, task: Task) -> None:
        self.allowed = task.tol * np.maximum(task.observables.sizes, 1)[:, None]
        if task.group.order > 1:
            group = Group.of(None, len(task.dims))
            task = replace(task, group=group, observables=task.observables.under(group))
        self.task = task
        own = row_of(task)
        self._neighbours = np.column_stack([own.sites[:-1], own.sites[1:]])
        self.width = own.width(task.model.couplings)
        self.row = own.with_more(len(task.dims))

    def values(self, state: MatrixProduct, t: float) -> np.ndarray:
        """Return the observables at the time `t`, and then the `watched` moments, (M + W,)."""
        return np.append(state.measure(self.task.observables.at(t)), self.watched(state))

    def watched(self, state: MatrixProduct) -> np.ndarray:
        """Return the moments of all neighbours in the row, which stand for any string."""
        if not len(self._neighbours):
            return state.site_means().ravel()
        return state.pair_moments(self._neighbours).ravel()

    def top_level(self, state: MatrixProduct) -> float:
        """Return the largest probability of a boson's highest level."""
        bosons = self.task.model.bosons
        matrices = (site_matrices(state.site_moments([i])[1:], state.dims[i]) for i in bosons)
        return max((float(matrix[-1, -1].real) for matrix in matrices), default=0.0)


class Follower(Readings, ABC):
    """What all runs of one task share.

    Args:
        check_time: Is called at each step, and may raise to end the run.
    """

    is_complex: bool
    generator: Generator

    def __init__(self, task: Task, check_time: Callable[[], None]) -> None:
        super().__init__(task)
        self.times = np.array([0, task.model.settling_time]) if task.times is None else task.times
        start, end = self.times[[0, -1]]
        end = end if end > start else start + 1e-3 / task.model.fastest_rate
        self.schedule = Schedule(task.model, start, end, False, task.tol, check_time)
        self._check_time = check_time
        self._pieces = [*map(self.row.terms, self.schedule.pieces)]
        radians = float(self.schedule.radians(np.array([end]))[0]) if task.is_dynamics else 1e4
        self._channel_cutoff = max(_SHARE_OF_TOL * task.tol / max(radians, 1), 1e-12)
        is_single = task.tol >= _LEAST_TOL_FOR_SINGLE and len(task.dims) <= _MOST_SITES_FOR_SINGLE
        real = np.dtype(np.float32 if is_single and task.is_dynamics else float)
        self.dtype = np.result_type(real, np.complex64) if self.is_complex else real
        self._rounding = float(np.spacing(np.ones((), real)))

    @abstractmethod
    def started(self, precision: Precision) -> Sweeps:
        """Return the initial state, ready for `Sweeps.use`."""

    @abstractmethod
    def state(self, sweeps: Sweeps) -> MatrixProduct:
        """Return the state that `sweeps` holds now, or raise `Diverged`."""

    def next_bond(self, bond: int | None) -> int:
        """Return the bond dimension that follows `bond`, or raise `LimitReached`."""
        wanted = TUNING.first_bond if bond is None else int(np.ceil(TUNING.bond_factor * bond))
        limit = self.task.max_parameters or np.inf
        while bond is None and wanted > 2 and self._n_parameters(wanted + wanted // 2) > limit:
            wanted -= 1
        if self._n_parameters(wanted) > limit:
            raise LimitReached(f"`max_parameters` (now {limit})")
        n_copies = 4 + max(self.generator.widths) + 6 * len(self.times) * self.task.keeps_states
        if not fits_in_memory(16 * n_copies * self._n_parameters(wanted)):
            raise LimitReached("the memory")
        return wanted

    def _n_parameters(self, bond: int) -> float:
        return n_parameters(self.row.dims(self.task.dims), bond, self.is_complex)

    def precision(self, level: Level) -> Precision:
        """Tighten the cutoff with the bond and the series with the step, so that each shows."""
        least = 4 * self._rounding
        tol = min(self.task.tol, 0.1)
        cutoff = TUNING.cutoff * tol * min(TUNING.first_bond / level.bond, 1) ** 2
        series = _SHARE_OF_TOL * tol * min(level.step * (1 + level.is_coarse), 1)
        return Precision(level.bond, max(cutoff, least), max(series, least))

    def nodes(self, level: Level) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends of all steps, and the index of each output time among them."""
        nodes, stops = self.schedule.nodes(self.times, level.step)
        return (nodes[::2], stops // 2) if level.is_coarse else (nodes, stops)

    def run(
        self, level: Level, charge: Callable[[float], None] = lambda work: None,
        events: Events | None = None, may_end_early: bool = False,
    ) -> Run:  # fmt: skip
        """Follow the task through its times.

        Args:
            charge: Is given the work of each step.
            may_end_early: Whether to return the times that were reached if the time runs out.
        """

        def run() -> Run:
            return self._run(level, charge, events or {}, may_end_early)

        return with_one_blas_thread(run) if level.bond < _LEAST_BOND_FOR_THREADS else run()

    def _run(
        self, level: Level, charge: Callable[[float], None],
        events: Events, may_end_early: bool,
    ) -> Run:  # fmt: skip
        nodes = np.union1d(self.nodes(level)[0], [*events])
        sweeps = self.started(self.precision(level))
        states = [self.state(sweeps)]
        values, top_level = [self.values(states[0], self.times[0])], self.top_level(states[0])
        steps = zip(nodes[1:], np.diff(nodes), self.schedule.weights(nodes), strict=True)
        used = np.array(np.nan)
        n_sound = len(self.times)
        try:
            for t, duration, weights in steps:
                self._check_time()
                work = sweeps.work
                factors = weights / duration
                if not np.allclose(used, factors, 1e-11, 0):
                    is_similar = np.allclose(used, factors, 0.5, 0)
                    sweeps.use(self.generator.at(used := factors, self.dtype), is_similar)
                sweeps.step(duration)
                if t in events and events[t](sweeps):
                    used = np.array(np.nan)
                charge(sweeps.work - work)
                if t == self.times[len(values)]:
                    states = [*states[: len(states) * self.task.keeps_states], self.state(sweeps)]
                    values.append(self.values(states[-1], t))
                    top_level = max(top_level, self.top_level(states[-1]))
        except Diverged:
            n_sound = len(values)
            values += [self.values(states[-1], t) for t in self.times[n_sound:]]
            states += states[-1:] * (len(self.times) - n_sound) * self.task.keeps_states
        except OutOfBudget:
            if not may_end_early:
                raise
        rounding = self._rounding * (10 + len(nodes) * len(self.task.dims)) ** 0.5
        found = (np.transpose(values), states, top_level, n_sound)
        floor = 3 * (rounding + sweeps.precision.cutoff + sweeps.precision.series)
        return Run(*found, sweeps.is_limited, floor, sweeps.work)


def first_step(tol: float) -> float:
    """Return the first step to try, in units of the fastest time scale. It errs with its square."""
    return min(TUNING.step_over_root * tol**0.5, TUNING.longest_step)


def row_of(task: Task) -> Row:
    """Return the order of the model's sites. A start that is a matrix product keeps its own."""
    if task.origin is not None and isinstance(task.origin.state, MatrixProduct):
        return task.origin.state.row
    return Row.of(task.model.couplings)


def n_parameters(dims: tuple[int, ...], bond: float, is_ket: bool) -> float:
    """Return the number of real values in a matrix product, for the `dims` of a row."""
    logs = np.log(dims) * (2 - is_ket)
    to_left = np.append(0, logs.cumsum())
    bonds = np.exp(np.minimum(np.minimum(to_left, to_left[-1] - to_left), np.log(bond)))
    return (1 + is_ket) * float(np.sum(bonds[:-1] * np.exp(logs) * bonds[1:]).round())
