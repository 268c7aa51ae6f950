"""The cycle that a periodic drive leads to, and the average over it."""

from dataclasses import replace
from math import ceil

import numpy as np

from netket_vmcs.methods.interface import QUADRATURE
from netket_vmcs.operators import checks
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.types import Times

from .solution import Quantity, Solution

_FEWEST_SAMPLES, _MOST_SAMPLES, _PER_TIME_SCALE = 128, 8192, 8
"""The bounds on the samples of a period, and their number in each of the fastest time scales."""
_TOO_FAST = "The cycle changes too fast for its samples. Pass a shorter `max_step`."


class Cycle:
    """The sampling of one period.

    Attributes:
        times: An even grid over the period, together with the times that the user has asked for.
    """

    def __init__(self, model: Model, period: float, times: Times | None) -> None:
        peaks = len(model.peak_times(0, period))
        wanted = max(
            _PER_TIME_SCALE * period * model.fastest_rate, 2 * period / model.max_step, 32 * peaks
        )
        count = 2 * ceil(np.clip(wanted, _FEWEST_SAMPLES, _MOST_SAMPLES) / 2)
        self._grid = np.linspace(0, period, count + 1)
        self._asked = self._grid if times is None else checks.increasing_times(times, "times")
        if self._asked[0] < 0 or self._asked[-1] > period * (1 + 1e-12):
            raise ValueError(f"`times` must lie within one period, from 0 to {period:g}.")
        self.times = np.union1d(self._grid, self._asked)

    def averaged(self, solution: Solution) -> Solution:
        """Average a solution at `times` over the period. That solution becomes the `cycle`."""
        assert solution.times is not None
        on_grid, asked = (np.isin(solution.times, times) for times in (self._grid, self._asked))

        def average(quantity: Quantity) -> Quantity:
            values = quantity.values[on_grid]
            errors = {part: np.array(error.mean()) for part, error in quantity.errors.items()}
            change = abs(_mean(values) - _mean(values[::2]))
            errors[QUADRATURE] = np.array(change if len(values) == len(self._grid) else np.inf)
            return quantity._replace(values=_mean(values), errors=errors)

        at_asked = {name: quantity.at(asked) for name, quantity in solution.quantities.items()}
        return replace(
            solution,
            quantities={name: average(quantity) for name, quantity in solution.quantities.items()},
            times=None,
            cycle=replace(solution, quantities=at_asked, times=solution.times[asked]),
            remedies=solution.remedies | {QUADRATURE: _TOO_FAST},
        )


def _mean(values: np.ndarray) -> np.ndarray:
    """Average by the trapezoid rule, which converges fastest for a periodic function."""
    return np.array(np.trapezoid(values) / (len(values) - 1) if len(values) > 1 else values[0])
