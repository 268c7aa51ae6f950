"""A ladder of one rung, and a forecast of how long that takes."""

from dataclasses import replace
from math import prod

import numpy as np

from ..ansatz.interface import Ansatz, Ladder, Options, Origin, Rung, Task, Verdict
from ..ansatz.memory import available_bytes
from ..operators.liouvillian import hamiltonian_of
from ..operators.symmetry import Group
from .kets import MAX_AMPLITUDES, Ket, is_pure
from .moments import MAX_MOMENTS, Moments, entries_per_row
from .whole import Exact

_STEP_ERROR = 1e-5
_LARGEST_EXPONENTIAL = 2500
# Seconds on one core of a laptop. They only choose between methods, so they can be rough.
_CALL, _ENTRY, _BUILT_ENTRY, _DENSE_FLOP = 2e-5, 1.2e-9, 6e-8, 3e-11


class ExactLadder(Ladder):
    name = Exact.name
    images_per_site = 48
    limit = "`max_seconds`"
    needs_second_run = False

    def __init__(self, task: Task, neighbour: Ladder | None = None) -> None:
        super().__init__(task)
        self._is_done = False

    @classmethod
    def refusal(cls, task: Task, probe: int = 1) -> str | None:
        if _kind(task) is None or (probe > 1 and (probe * prod(task.dims)) ** 2 > MAX_MOMENTS):
            return (
                f"{task.model.hilbert} is too large for ansatz='exact', which takes up to "
                f"{MAX_MOMENTS} elements of a density matrix, or {MAX_AMPLITUDES} of a ket if "
                "there is no dissipation. Use ansatz='auto'."
            )
        n_kept = len(task.times) if task.keeps_states and task.times is not None else 0
        if 16 * _size(task) * n_kept > available_bytes():
            return "The exact states at all times do not fit in memory. Ask for fewer times."
        if _size(task) > (task.max_parameters or np.inf):
            return (
                f"The exact state has about {_size(task):.0f} parameters. Raise `max_parameters`."
            )
        return None

    @classmethod
    def starting_at(cls, origin: Origin, group: Group, kind: type[Exact] = Moments) -> Exact:
        if kind is Ket and isinstance(origin.state, Ket):
            return replace(origin.state, group=group)
        return Moments.of(origin.state, group, origin.probes)

    @classmethod
    def forecast(cls, task: Task) -> float:
        # A few hundred equations are quick even if they are stiff.
        return 0.0 if _size(task) <= 1100 else min(_seconds(task))

    def next_rung(self) -> Rung | None:
        task, kind = self.task, _kind(self.task)
        if self._is_done or kind is None:
            return None
        self._is_done, (by_steps, by_exponentials) = True, _seconds(task)
        if task.origin is None:
            start = kind.starting_from(task.start, task.group, task.dims)
        else:
            start = self.starting_at(task.origin, task.group, kind)
        equations = start.equations(task.model, Options())
        equations.takes_exponentials = by_exponentials < max(by_steps, 0.1)
        budget = min(task.tol / 3, _STEP_ERROR)
        return Rung(
            equations, budget / 10, budget, {"n_parameters": equations.start.flat().size}, False
        )

    def review(self, end: Ansatz, drift: np.ndarray) -> Verdict:
        return Verdict(np.zeros(len(drift)), (), True)


def _kind(task: Task) -> type[Exact] | None:
    n_states, origin = prod(task.dims), task.origin
    if (
        32 < n_states <= MAX_AMPLITUDES
        and task.model.is_closed
        and task.model.function is None
        and (is_pure(task.start, task.dims) if origin is None else isinstance(origin.state, Ket))
    ):
        return Ket
    return Moments if n_states**2 <= MAX_MOMENTS else None


def _size(task: Task) -> float:
    n_states = prod(task.dims)
    return 2 * n_states if _kind(task) is Ket else n_states**2 / task.group.order


def _seconds(task: Task) -> tuple[float, float]:
    """By explicit steps, and by the dense exponential of the generator."""
    model, size, times = task.model, _size(task), task.times
    pieces = model.pieces[:1] if model.function else model.pieces
    per_row = entries_per_row(pieces)
    if _kind(task) is Ket:
        per_row = entries_per_row([{s: hamiltonian_of(m) for s, m in p.items()} for p in pieces])
    entries = size * (per_row + 10)
    duration = 15 / max(model.damping.mean(), model.pace / 300)
    duration = duration if times is None else np.ptp(times) + duration * bool(task.period)
    evaluations = (
        50 + 8 * duration * model.rates[:, :2].sum() / len(model.rates) ** bool(model.function) / 2
    )
    each = _CALL + entries * (_BUILT_ENTRY if model.function else _ENTRY)
    by_steps = entries * _BUILT_ENTRY + evaluations * each
    if not model.is_constant or size > _LARGEST_EXPONENTIAL:
        return by_steps, np.inf
    n_lengths = 10 if times is None else len(np.unique(np.diff(times).astype(np.float32)))
    return by_steps, n_lengths * (
        _CALL * 10 + (8 + np.log2(evaluations)) * 2 * size**3 * _DENSE_FLOP
    )
