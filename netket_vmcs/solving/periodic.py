"""The cycle that a periodic drive leads to, and the average over it."""

from dataclasses import replace
from math import ceil

import numpy as np

from netket_vmcs.methods.interface import QUADRATURE
from netket_vmcs.operators import checks
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.pulses import Pauses
from netket_vmcs.operators.reading.pulses import read_pulses
from netket_vmcs.operators.types import Pulses, Times

from .solution import Quantity, Solution

_FEWEST_SAMPLES, _MOST_SAMPLES, _PER_TIME_SCALE = 128, 8192, 8
"""The bounds on the samples of a period, and their number in each of the fastest time scales."""
_TOO_FAST = "The cycle changes too fast for its samples. Pass a shorter `max_step`."


class Cycle:
    """The sampling of one period.

    Attributes:
        model: The model with its pulses. `times` are on its axis.
        times: An even grid over the period, the times that the user has asked for, and both sides
            of each pulse.
    """

    def __init__(
        self, model: Model, period: float, times: Times | None, pulses: Pulses | None
    ) -> None:
        peaks = len(model.peak_times(0, period))
        wanted = max(
            _PER_TIME_SCALE * period * model.fastest_rate, 2 * period / model.max_step, 32 * peaks
        )
        count = 2 * ceil(np.clip(wanted, _FEWEST_SAMPLES, _MOST_SAMPLES) / 2)
        grid = np.linspace(0, period, count + 1)
        self._asked = grid if times is None else checks.increasing_times(times, "times")
        if self._asked[0] < 0 or self._asked[-1] > period * (1 + 1e-12):
            raise ValueError(f"`times` must lie within one period, from 0 to {period:g}.")
        self._asked = self._asked.clip(max=period)
        marks = np.union1d([0, period], self._asked)
        self.model = read_pulses(model.sampled_at(grid), pulses, marks, period)
        self._pauses = getattr(self.model, "pauses", Pauses(np.zeros(0), np.zeros(0)))
        # The values jump at a pulse, so the fine and the coarse grid hold both of its sides.
        self._grids = [
            np.union1d(self._pauses.after(own), self._pauses.edges) for own in (grid, grid[::2])
        ]
        self.times = np.union1d(self._grids[0], self._pauses.after(self._asked))

    def averaged(self, solution: Solution) -> Solution:
        """Average a solution at `times` over the period. That solution becomes the `cycle`."""
        reached = np.asarray(solution.times)
        pauses = replace(self._pauses, period=None)
        clock = np.array([pauses.locate(t)[0] for t in reached])
        on_grids = [np.isin(reached, grid) for grid in self._grids]

        def average(quantity: Quantity) -> Quantity:
            fine, coarse = (_mean(quantity.values[on], clock[on]) for on in on_grids)
            errors = {part: np.array(error.mean()) for part, error in quantity.errors.items()}
            is_whole = len(reached) == len(self.times)
            errors[QUADRATURE] = np.array(abs(fine - coarse) if is_whole else np.inf)
            return quantity._replace(values=fine, errors=errors)

        return replace(
            solution,
            quantities={name: average(quantity) for name, quantity in solution.quantities.items()},
            times=None,
            cycle=solution.at_times(pauses.after(self._asked), self._asked),
            remedies=solution.remedies | {QUADRATURE: _TOO_FAST},
        )


def _mean(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Average by the trapezoid rule, which converges fastest for a periodic function."""
    return np.array(np.trapezoid(values, times) / np.ptp(times) if np.ptp(times) else values[0])
