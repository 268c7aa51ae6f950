"""A ladder that chooses its strings for the slowest modes as well as for the steady state."""

from typing import NamedTuple

import numpy as np

from ..ansatz.eigenvalues import distinct_rows, slowest_modes
from ..ansatz.interface import Ansatz, Ladder, Task, Verdict
from .ansatz import Cumulants
from .equations import CumulantEquations
from .keys import LETTER, LETTER_BITS
from .ladder import CumulantLadder
from .rim import Rim, survey_rim
from .sectors import Linearisation, Sectors
from .selection import fading_rates

_STEADY_SHARE = 0.3
"""Of the new strings."""
_SPARE_MODES, _MARGIN, _NOTHING = 2, 3.0, 1e-12
_LONGEST_LIFE = 3.0
"""A string that is outside the set is taken to be this much faster than the mode, at least."""


class _Mode(NamedTuple):
    value: complex
    sector: int
    vector: np.ndarray


class ModeLadder(CumulantLadder):
    """Attributes:
    count: How many distinct modes are wanted.
    eigenvalues: The slowest of the last run, with a few to spare.
    shifts: How far the strings just outside the set would move each of the `count`.
    """

    count = 1

    def __init__(self, task: Task, neighbour: Ladder | None = None) -> None:
        super().__init__(task)
        # The slowest mode may live on strings that a symmetry keeps out of the steady state.
        self._first = [self._first[-1].on_supports(task.model.supports, self._budget)]
        self._sectors = Sectors(task.model, task.group)
        self._rates = np.full(len(self._sectors), -np.inf)

    @classmethod
    def of_count(cls, count: int) -> "type[ModeLadder]":
        return type(cls.__name__, (cls,), {"count": count})

    def review(self, end: Ansatz, drift: np.ndarray) -> Verdict:
        assert isinstance(end, Cumulants) and self._last is not None
        linear = Linearisation(self._sectors, end)
        modes = self._slowest(linear)
        self.eigenvalues = np.array([mode.value for mode in modes])
        room, verdict = self._room(self._last), super().review(end, drift)
        assert self._selection is not None
        codes, self.shifts = self._wanted(self._last, end, linear, modes[: self.count + 1], room)
        chosen = self._selection.strings
        wider = chosen.including(codes[: len(end.strings) + room - len(chosen)])
        self._selection.strings = chosen.completed(len(end.strings) + room) or wider
        self._selection.screen = None
        if not self.shifts.any():
            return verdict
        error = verdict.error + np.inf if len(self.sets) == 1 else verdict.error
        return Verdict(error, verdict.doubt, len(self.sets) >= self._runs_wanted)

    def _room_for_the_run(self, last: CumulantEquations) -> int:
        return int(_STEADY_SHARE * self._room(last))

    def _slowest(self, linear: Linearisation) -> list[_Mode]:
        """Sectors are solved again for as long as their last rates leave them a chance."""
        model, count = self.task.model, self.count + _SPARE_MODES
        modes, changes = list[_Mode](), [0.0]
        for sector in np.argsort(self._rates, kind="stable").tolist():
            bar = -modes[self.count - 1].value.real if len(modes) >= self.count else np.inf
            if len(changes) > 3 and self._rates[sector] - _MARGIN * max(changes) > bar:
                break
            matrix, kept = linear.matrix(sector)
            if not len(kept):
                continue
            values, vectors = slowest_modes(
                matrix, count, model.settling_time, self.task.check_time
            )
            changes.append(abs(values[0].real + self._rates[sector]))
            self._rates[sector] = -values[0].real
            modes += map(_Mode, values, [sector] * len(values), vectors.T)
            rows = distinct_rows(np.array([mode.value for mode in modes]), model.pace)
            modes = [modes[row] for row in rows[:count]]
        return modes

    def _wanted(
        self, equations: CumulantEquations, end: Cumulants, linear: Linearisation,
        modes: list[_Mode], room: int,
    ) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
        """The best strings to add, by second-order perturbation theory, and `shifts`."""
        if end.strings.is_complete:
            return end.strings.codes[:0], np.zeros(len(modes))
        right, left = np.swapaxes([self._by_orbit(linear, mode) for mode in modes], 0, 1)
        rates = fading_rates(self.task.model, end.strings.lattice)
        decays = np.array([-mode.value.real for mode in modes])

        def digest(rim: Rim) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            own = (rates[rim.codes >> LETTER_BITS, rim.codes & LETTER] * (rim.codes > 0)).sum(1)
            lifetimes = 1 / np.maximum(own[:, None] - decays, own[:, None] / _LONGEST_LIFE)
            effects = (rim.felt * (rim.feed**2 + rim.echo)).reshape(len(own), 2, len(modes))
            effects = effects.sum(axis=1) * lifetimes**2
            best = np.argsort(-effects.sum(axis=1), kind="stable")[:room]
            return rim.codes[best], effects[best].sum(axis=1), effects.sum(axis=0)[None]

        coefficients = np.repeat(equations.coefficients(0.0, end.values), 2 * len(modes), axis=0)
        lanes = np.concatenate([right.real, right.imag]), np.tile(np.abs(left) ** 2, (2, 1))
        table = equations.hierarchy.table
        parts = survey_rim(end.strings, table, coefficients, *lanes, digest, are_changes=True)
        codes, scores, effects = map(np.concatenate, zip(*parts, strict=True))
        best = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores > _NOTHING**2)]
        shifts = np.sqrt(effects.sum(axis=0))
        return codes[best], shifts * (shifts > _NOTHING)

    def _by_orbit(self, linear: Linearisation, mode: _Mode) -> tuple[np.ndarray, np.ndarray]:
        """The mode's size on each orbit with the phase of one member, and its weight there."""
        model, (matrix, kept) = self.task.model, linear.matrix(mode.sector)
        count = self.count + _SPARE_MODES
        _, lefts = slowest_modes(matrix.T.tocsr(), count, model.settling_time, self.task.check_time)
        overlaps = np.abs(mode.vector @ lefts)
        left = lefts[:, overlaps.argmax()] / max(overlaps.max(), 1e-6)
        orbit, members = linear.orbit[kept], np.bincount(linear.orbit)
        squares = [np.bincount(orbit, np.abs(x) ** 2, len(members)) for x in (mode.vector, left)]
        phases = np.ones(len(members), complex)
        phases[orbit[::-1]] = np.exp(1j * np.angle(mode.vector[::-1]))
        return np.sqrt(squares[0] / members) * phases, np.sqrt(squares[1] * members)
