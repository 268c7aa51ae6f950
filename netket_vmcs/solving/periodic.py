"""The cycle that a periodic drive leads to, and the average over it."""

from dataclasses import replace
from math import ceil

import numpy as np

from ..operators import checks
from ..operators.models import Model
from ..operators.types import Times
from .results import Result, by_name

_FEWEST_SAMPLES, _MOST_SAMPLES, _PER_TIME_SCALE = 128, 8192, 8


class Cycle:
    """Attributes: `times` has an even grid over one period, and the times that were asked for."""

    def __init__(self, model: Model, period: float, times: Times | None) -> None:
        peaks = len(model.landmarks(0, period))
        wanted = max(_PER_TIME_SCALE * period * model.pace, 2 * period / model.max_step, 32 * peaks)
        count = 2 * ceil(np.clip(wanted, _FEWEST_SAMPLES, _MOST_SAMPLES) / 2)
        self._grid = np.linspace(0, period, count + 1)
        self._asked = self._grid if times is None else checks.increasing_times(times, "times")
        if self._asked[0] < 0 or self._asked[-1] > period * (1 + 1e-12):
            raise ValueError(f"`times` must lie within one period, from 0 to {period:g}.")
        self.times = np.union1d(self._grid, self._asked)

    def averaged(self, result: Result, tol: float, reason: str | None) -> tuple[Result, str | None]:
        """From the `result` at `times`, which becomes its `cycle`."""
        assert result.times is not None
        on_grid, asked = (np.isin(result.times, times) for times in (self._grid, self._asked))
        expect, error = {}, {}
        for name, values in by_name(result.expect).items():
            fine, coarse = (_mean(values[on_grid][::every]) for every in (1, 2))
            expect[name] = fine
            error[name] = float(max(result.error[name].mean(), abs(fine - coarse)))
            if on_grid.sum() < len(self._grid):
                error[name] = np.inf
            elif abs(fine - coarse) > max(tol, result.error[name].max()) and reason is None:
                reason = "The cycle changes too fast for its samples. Pass a shorter `max_step`."
        parts = ({k: v[asked] for k, v in x.items()} for x in (result.expect, result.error))
        cycle = replace(result, times=result.times[asked])
        cycle.expect, cycle.error = parts
        changes = {"times": None, "expect": expect, "error": error, "converged": reason is None}
        return replace(result, **changes, cycle=cycle), reason  # type: ignore[arg-type]


def _mean(values: np.ndarray) -> complex:
    """By the trapezoid rule, which is the best for a periodic function."""
    return (np.trapezoid(values) / (len(values) - 1) if len(values) > 1 else values[0]).item()
