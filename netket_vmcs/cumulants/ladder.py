"""The sequence of ever larger sets of strings that a problem is run with."""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from ..ansatz.interface import Ansatz, Ladder, Origin, Plain, Rung, Task, Verdict
from ..ansatz.memory import RUNTIME_BYTES, available_bytes
from ..operators.symmetry import Group
from .ansatz import Cumulants, measurable_sites
from .equations import CumulantEquations
from .origins import starting_at
from .requests import Requests
from .selection import Selection, first_set, next_size
from .strings import StringSet

# `comparisons/accuracy/calibration.py` measures how well these serve.
_DROPPED = 0.2
"""The error, over the effect of the dropped terms that `Selection` finds."""
_STILL_COUNTS = 4.0
"""The difference from an earlier run counts in full unless the dropped terms fell by more."""
_LEAST_DOUBT, _VANISHED = 0.05, 1e-6
"""Products feed strings beyond the rim too, so only a fall to nothing is believed in full."""
_LEAKED = 10
"""A leak from a conserved quantity lasts, and looks smaller than it is from a few states."""
_GROWN, _LONG_RANGE = 400, 0.1
"""From this size on, divergence or so large a correlation at a distance is no accident."""
_LARGE, _STEP_SHARE = 10, 0.05
_BYTES_PER_STRING, _BYTES_PER_VALUE = 600, 500


class CumulantLadder(Ladder):
    """Starts from mean field, or from the last set but one of its neighbour.

    Attributes:
        sets: Those of the runs that did not diverge.
        end: The state that the last of them ended in.
    """

    name = Cumulants.name
    images_per_site = 48

    def __init__(self, task: Task, neighbour: Ladder | None = None) -> None:
        super().__init__(task)
        self._start = (
            Cumulants.starting_from(task.start, task.group, task.model.hilbert.shape)
            if task.origin is None
            else starting_at(task.origin, task.group)
        )
        self.end, self._origin = self._start, self._start if task.origin else None
        lattice = self._start.strings.lattice
        self._budget = (task.max_parameters or np.inf) / len(self._start.weights)
        self.limit = f"`max_parameters` (now {task.max_parameters})"
        self._requests, self._dropped = Requests(lattice, task.observables), list[float]()
        self._last: CumulantEquations | None = None
        self._selection: Selection | None = None
        self.sets: list[StringSet] = []
        # The last is tried first, and the one before it if that diverges.
        means = StringSet.of_means(lattice)
        self._first = [means, first_set(means, task.model, self._budget)]
        if task.times is not None and len(task.times) == 1:
            self._first = [self._start.strings]
        self._runs_wanted, self._n_diverged = 3, 0
        if isinstance(neighbour, CumulantLadder):
            self._start = neighbour.end if task.times is None else self._start
            self._first += neighbour.sets[-2:-1]
            self._runs_wanted -= len(neighbour.sets) > 1
        self.needs_second_run = not self._first[-1].is_complete

    @classmethod
    def refusal(cls, task: Task, probe: int = 1) -> str | None:
        limit = measurable_sites(task.model.hilbert.shape) - (probe > 1)
        if task.observables.longest <= limit:
            return super().refusal(task)
        return (
            f"An observable is a product over {task.observables.longest} sites, and cumulants "
            f"give products over up to {limit}. Use ansatz='coherent', or a shorter product."
        )

    @classmethod
    def starting_at(cls, origin: Origin, group: Group) -> Cumulants:
        return starting_at(origin, group)

    def next_rung(self) -> Rung | None:
        task = self.task
        if not self.sets and self._first:
            equations = CumulantEquations(task.model, self._start.on(self._first.pop()))
        else:
            assert self._last is not None
            selection = self._selection or self._select(self._last)
            if len(selection.strings) == len(self._last.start.strings):
                return None
            # The last run's lists must go before the next are made.
            table, self._last = self._last.hierarchy.table, None
            start = self._start.on(selection.strings)
            equations = CumulantEquations(
                task.model, start, table, selection.screen, selection.small, task.check_time
            )
        self._last, self._selection = equations, None
        record: dict[str, Plain] = {"n_parameters": equations.start.values.size}
        return Rung(equations, _STEP_SHARE * task.tol, task.tol / 3, record, watches_residual=False)

    def diverged(self) -> None:
        assert self._last is not None
        self._n_diverged += len(self._last.start.strings) > _GROWN
        self.is_lost |= self._n_diverged > 1

    def review(self, end: Ansatz, drift: np.ndarray) -> Verdict:
        assert isinstance(end, Cumulants) and self._last is not None
        times = self.task.times
        selection = self._selection = self._select(self._last)
        is_cycle = self.task.period is not None
        dropped = selection.error_at(None if times is None else times[: len(drift)], is_cycle)
        if (times is None or is_cycle) and self._last.may_remember:
            dropped *= _LEAKED
        falls = [dropped.max() / (earlier or 1e-300) for earlier in self._dropped[:3]]
        doubt = [min(1, _STILL_COUNTS * fall) for fall in falls]
        if falls and falls[0] > _VANISHED:
            doubt[0] = max(doubt[0], _LEAST_DOUBT)
        self._dropped.insert(0, dropped.max())
        self.sets, self.end = [*self.sets, end.strings], end
        is_exact, (far, n_coupled) = not dropped.any(), _far_correlation(end, self.task)
        tends_to_order = not is_exact and self.task.model.order is not None
        # Rare passages decide the weights of coexisting branches, and all sets miss them alike.
        is_mixed = tends_to_order and (times is None or is_cycle)
        limit = min(_LONG_RANGE, self.task.tol) if is_mixed else _LONG_RANGE
        self.is_lost |= len(end.strings) > _GROWN and n_coupled >= _LARGE and far > limit
        if len(self.sets) == 1 and not is_exact:
            dropped += np.inf
        error = np.maximum(_DROPPED * dropped, far * is_mixed)
        # A small set cannot reach the distances at which order shows.
        is_grown = len(end.strings) > _GROWN or not tends_to_order
        return Verdict(error, doubt, is_exact or (is_grown and len(self.sets) >= self._runs_wanted))

    def _select(self, last: CumulantEquations) -> Selection:
        task, count = self.task, self._room_for_the_run(last)
        only_the_end = task.times is None
        return Selection(last, self._requests, only_the_end, count, task.check_time, self._origin)

    def _room_for_the_run(self, last: CumulantEquations) -> int:
        return self._room(last)

    def _room(self, last: CumulantEquations) -> int:
        """For more strings, in the next set."""
        size, n_terms = len(last.start.strings), len(last.start.weights)
        each = 4 * last.hierarchy.n_bytes / size + _BYTES_PER_STRING + _BYTES_PER_VALUE * n_terms
        if (affordable := (available_bytes() - RUNTIME_BYTES) / each) < min(self._budget, 3 * size):
            self._budget, self.limit = affordable, "the memory"
        return (next_size(size, self._budget) or size) - size


def _far_correlation(state: Cumulants, task: Task) -> tuple[float, int]:
    """The largest cumulant of the first site with the farthest, and how many sites it reaches."""
    reached = breadth_first_order(task.model.couplings, 0, return_predecessors=False)
    if len(reached) == 1:
        return 0.0, 1
    pair = np.array([[0, reached[-1]]])
    moments = state.pair_moments(pair)[0]
    return float(np.abs(moments - np.outer(moments[:, 0], moments[0])).max()), len(reached)
