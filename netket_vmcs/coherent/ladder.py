"""The sequence of ever larger mixtures that a problem is run with."""

from dataclasses import replace
from math import ceil
from typing import NamedTuple, cast

import numpy as np

from ..ansatz.interface import Ansatz, Ladder, Options, Products, Rung, Task, Verdict
from ..ansatz.memory import available_bytes
from .ansatz import SHIFT, UNEQUAL_SITES, Coherent
from .arrangement import choose_layout
from .patches import Patches
from .slow_modes import slowest_rate
from .tying import ordered_start, takes_order, tied_layout
from .whole import Whole

MAX_PARAMETERS = 2500
_FIRST_FRACTION = 0.6
_GROWTH, _CONTINUED = 1.5, 1.25
_WEIGHT_FACTORS = (0.8, 1.25)
_STEP_SHARE = 2e-3
_SMALL_RUN = 300
_EARLIER_RUN = 0.4
"""`comparisons/accuracy/calibration.py` measures how well it serves."""
_MORE_PATCHES, _MOST_HOPEFUL = 3, 0.8
"""Patches are given up if the trend of their drift misses `tol` for so many more runs."""
_FEWEST = 3
"""Fewer components on the whole lattice are no better than patches."""


class _Settings(NamedTuple):
    """Successive rungs differ in K, the seed, the metric, the shift and the patch, so that they
    do not share an error of any one of them."""

    n_components: int
    patch_size: int | None
    n_parameters: int
    seed: int
    weight_factor: float
    diag_shift: float


class CoherentLadder(Ladder):
    """Components cannot follow a mode that is slower than their own error. Where there is one,
    they start from the Bloch vectors of the task's scout, and are no surer than it is.

    Attributes:
        settled: The steady state that each setting last led to.
    """

    name = Coherent.name
    images_per_site = 12

    def __init__(self, task: Task, neighbour: Ladder | None = None) -> None:
        super().__init__(task)
        self.settled: dict[tuple[_Settings, int], Coherent] = {}
        if isinstance(neighbour, CoherentLadder):
            self.settled = neighbour.settled
        self._budget = task.max_parameters or MAX_PARAMETERS
        self.limit = f"`max_parameters` (now {self._budget})"
        self._start, self._scouted = task.start, None
        self._origin = cast(Coherent, task.origin.state) if task.origin else None
        may_scout = task.times is None and task.origin is None
        if may_scout and _has_slow_modes(task) and (scouted := task.scout()):
            self._start = Products(np.ones(1), scouted[0].site_means()[None])
            self._scouted, self.settled = scouted, {}
        self._layout = choose_layout(task.model, task.group, self._start.vectors)
        if self._origin is not None:
            self._layout = self._origin.components.layout.untied()
        elif type(self._layout) is Whole or takes_order(task.model, self._budget):
            self._layout = tied_layout(task.model, task.group, self._start)
        self._first_level, self._error_over_drift = 0, 0.0
        self._tried: list[_Settings] = []
        self._drifts: list[float] = []

    @classmethod
    def refusal(cls, task: Task, probe: int = 1) -> str | None:
        state = task.origin.state if task.origin else None
        if isinstance(state, Coherent) and state.group is not task.group:
            return (
                "The components of `initial_state` are averaged over symmetries that this problem "
                "lacks. Give the call that made it the `symmetries` that both share."
            )
        return super().refusal(task) if task.model.has_equal_sites else UNEQUAL_SITES

    def next_rung(self) -> Rung | None:
        task, settings = self.task, self._next_settings()
        if settings is None:
            return None
        self._tried.append(settings)
        state = self.settled.get(self._key()) or self._first_state(settings.seed)
        options = Options(diag_shift=settings.diag_shift)
        # Time steps need only be as good as the ansatz, of which the last run tells.
        step_tol = _STEP_SHARE * self._drifts[-1] if self._drifts else task.tol / 5
        step_tol = min(max(step_tol, task.tol / 50), task.tol / 2.5, 4e-4)
        equations = state.equations(task.model, options, settings.weight_factor)
        equations.is_scouted = self._scouted is not None
        self._error_over_drift, self._wanders = equations.error_over_drift, equations.wanders
        total_error = task.tol / (2 if equations.wanders and task.times is None else 3)
        return Rung(equations, step_tol, total_error, settings._asdict())

    def review(self, end: Ansatz, drift: np.ndarray) -> Verdict:
        if self.task.times is None and isinstance(end, Coherent):
            self.settled[self._key()] = end
        self._drifts.append(float(drift.max()))
        # Two small runs can agree by chance, and a third costs little.
        is_enough = len(self._drifts) > 2 or self._tried[-1].n_parameters > _SMALL_RUN
        # All runs miss alike what many neighbours share, unless the components are collective too.
        crowding = 1 if self.task.model.is_collective else self.task.model.crowding
        error = self._error_over_drift * crowding * drift
        if len(self._drifts) == 1 or self._cuts_order_off():
            # One run in an ordered phase takes long, and errs by well under its drift.
            error = drift if self._wanders and self.task.times is None else drift + np.inf
        if self._scouted is not None:
            scouted, its_error = self._scouted
            error = np.maximum(error, _distance(self.task, end, scouted) + its_error)
        return Verdict(error, (crowding, crowding * _EARLIER_RUN), is_enough)

    def _first_state(self, seed: int) -> Coherent:
        if self._origin is None:
            model, is_steady = self.task.model, self.task.times is None
            start = (ordered_start(model, self._layout) if is_steady else None) or self._start
            return Coherent.laid_out(self._layout, start, self._count, model, seed)
        state = replace(self._origin, seed=seed, n_components=self._count)
        more = self._count - state.components.count
        return state.extended(more) if more else state

    def _key(self) -> tuple[_Settings, int]:
        return self._tried[-1], self._layout.total(1)

    def _cuts_order_off(self) -> bool:
        """Patches cannot hold the steady state of an ordered lattice, and would not notice."""
        is_ordered = self.task.times is None and self.task.model.order is not None
        return is_ordered and not self._layout.covers_lattice

    def _patches_stall(self) -> bool:
        if self._layout.covers_lattice or self._origin or len(self._drifts) < 2:
            return False
        trend = min(self._drifts[-1] / (self._drifts[-2] or 1), _MOST_HOPEFUL)
        return self._error_over_drift * self._drifts[-1] * trend**_MORE_PATCHES > self.task.tol

    def _next_settings(self) -> _Settings | None:
        task, n_runs = self.task, len(self._tried)
        if n_runs and self._cuts_order_off():
            self.limit += ", which is too small for components that can hold long-range order"
            return None
        if self._patches_stall():
            self._layout = tied_layout(task.model, task.group, self._start)
            self._first_level = n_runs
        level, layout = n_runs - self._first_level, self._layout
        dim, n_initial = task.model.hilbert.shape[0], len(self._start.weights)
        if self._origin is not None:
            n_initial = ceil(self._origin.components.count * _CONTINUED**level)
        elif isinstance(layout, Patches) and level % 2:
            layout = self._layout = layout.widened(task.model.distances)
        growth = _GROWTH ** (level if layout.covers_lattice else level // 2 + 1.3)
        wanted = ceil(_FIRST_FRACTION * growth * layout.component_count(dim))
        affordable = (self._budget - layout.n_parameters(0, dim)) // layout.n_free(dim)
        if level == 0:
            # Leave room for a second run, without which there is no estimate of the error.
            affordable = int(affordable / _GROWTH)
        count = self._count = max(
            min(n_initial - 1 + wanted * (not self._origin), affordable), n_initial, 2
        )
        size, total = layout.n_parameters(count, dim), layout.total(count)
        fits = layout.peak_bytes(total, dim, task.model.supports) < available_bytes()
        is_larger = size > 1.15 * self._tried[-1].n_parameters if level else count >= _FEWEST
        if n_runs and not (fits and is_larger and size <= self._budget):
            return None
        return _Settings(
            total,
            None if layout.covers_lattice else layout.patches.shape[1],
            size,
            task.seed + n_runs,
            _WEIGHT_FACTORS[n_runs % 2],
            SHIFT * layout.shift_factor(level, self._drifts[-1] if level else 0, task.tol),
        )


def _has_slow_modes(task: Task) -> bool:
    model = task.model
    start = Coherent.starting_from(task.start, task.group, 0, len(task.start.weights), None)
    return model.is_weakly_damped or slowest_rate(model, start) * model.settling_time < 0.05


def _distance(task: Task, first: Ansatz, second: Ansatz) -> float:
    """In the Bloch vectors, and in the strings of the observables."""
    changes = [first.site_means() - second.site_means()]
    for batch in task.observables.batches:
        if batch[0].shape[1] <= second.measurable_sites:
            changes.append(first.string_values(*batch) - second.string_values(*batch))
    return max(float(np.abs(change).max()) for change in changes)
