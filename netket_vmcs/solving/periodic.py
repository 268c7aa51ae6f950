"""The cycle that a periodic drive leads to, and the average over it."""

from dataclasses import replace
from math import ceil

import numpy as np

from netket_vmcs.methods.interface import QUADRATURE, combined
from netket_vmcs.operators import checks
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.types import Times, Values

from .report import Report

_FEWEST_SAMPLES, _MOST_SAMPLES, _PER_TIME_SCALE = 128, 8192, 8
"""The bounds on the samples of a period, and their number in each of the fastest time scales."""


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

    def averaged(self, report: Report, tol: float) -> Report:
        """Average a result at `times` over the period. That result becomes the `cycle`."""
        result, shortfall = report.result, report.shortfall
        assert result.times is not None
        on_grid, asked = (np.isin(result.times, times) for times in (self._grid, self._asked))
        expect = {name: _mean(values[on_grid]) for name, values in result.expect.items()}
        parts = {
            part: {name: float(error.mean()) for name, error in errors.items()}
            for part, errors in result.error_parts.items()
        }
        for name, values in result.expect.items():
            change = abs(expect[name] - _mean(values[on_grid][::2]))
            parts[QUADRATURE][name] = change if on_grid.sum() == len(self._grid) else np.inf
            if change > max(tol, result.error[name].max()) and shortfall is None:
                shortfall = (
                    f"The cycle changes too fast for its samples, so the error of {name!r} is "
                    f"{change:.1e} from {QUADRATURE!r}. Pass a shorter `max_step`."
                )
        error = {name: float(combined({p: e[name] for p, e in parts.items()})) for name in expect}

        def at_asked(named: Values) -> Values:
            return {name: values[asked] for name, values in named.items()}

        cycle = replace(
            result,
            times=result.times[asked],
            expect=at_asked(result.expect),
            error=at_asked(result.error),
            error_parts={part: at_asked(errors) for part, errors in result.error_parts.items()},
        )
        average = replace(result, times=None, expect=expect, error=error, error_parts=parts)
        average.converged, average.cycle = shortfall is None, cycle
        return Report(average, shortfall, report.notes)


def _mean(values: np.ndarray) -> complex:
    """Average by the trapezoid rule, which converges fastest for a periodic function."""
    return (np.trapezoid(values) / (len(values) - 1) if len(values) > 1 else values[0]).item()
