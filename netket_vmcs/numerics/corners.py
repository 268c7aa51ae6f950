"""Find the jumps and kinks of a drive, which the error estimate of a Runge-Kutta step overlooks.

Across a jump, the error of such a step can be a hundred times its estimate. The drive is cheap to
evaluate, so each step is ended where a polynomial no longer fits it.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

_DEGREE = 12
_NODES = (1 + chebyshev.chebpts2(_DEGREE + 1)) / 2
_TO_LAST_TERMS = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _DEGREE))[-2:]
_SHORTEST_STEP = 32
"""No step is cut to fewer floating-point numbers than this."""
_OVER_TAILS = 4.0
"""The few stages of a step misjudge a kink by about this many times the series' last terms."""
_ROUNDING = 1e-13


def smooth_step(
    factors: Callable[[float], np.ndarray], rates: np.ndarray, t: float, end: float,
    allowed: Callable[[float], float],
) -> tuple[float, float]:  # fmt: skip
    """Return how far up to `end` a step from `t` may go, and the error that the drive adds to it.

    Args:
        factors: Gives the K factors of the Liouvillian's pieces at a time.
        rates: How fast each piece changes the state, (K,).
        allowed: Gives the largest such error of a step, from the step's length.
    """

    def misfit(end: float) -> tuple[float, float]:
        """Return the error of a step, and that of misplacing its end by one unit of time."""
        times = np.minimum(t + (end - t) * _NODES, end)
        samples = np.array([*map(factors, times.tolist())]) * rates
        change = float(np.ptp(samples, axis=0).sum())
        noise = _ROUNDING * np.abs(samples).max() + change * min(math.ulp(end) / (end - t), 1e-3)
        tails = float(np.abs(_TO_LAST_TERMS @ samples).sum() - 8 * noise)
        return _OVER_TAILS * (end - t) * max(tails, 0), change

    if end <= t:
        return end, 0.0
    with np.errstate(invalid="ignore"):
        error, change = misfit(end)
        # The integrator reports a coefficient that is not finite.
        if not allowed(end - t) < error < np.inf:
            return end, error if error < np.inf else 0.0
        shortest = max(_SHORTEST_STEP * math.ulp(end), allowed(0) / change)
        good, bad, error_if_good = t, end, 0.0
        while bad - good > shortest and error_if_good < allowed(good - t) / 4:
            middle = (good + bad) / 2
            own = misfit(middle)[0]
            if own <= allowed(middle - t):
                good, error_if_good = middle, own
            else:
                bad, error = middle, own
    return (good, error_if_good) if good > t else (bad, error if error < np.inf else 0.0)
