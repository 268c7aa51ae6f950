"""Find how finely the time steps must resolve a drive's coefficient."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.signal import find_peaks

_SCAN = 2049
"""The number of evenly spaced times at which a coefficient is scanned for peaks."""


def find_peak_times(
    coefficients: Sequence[Callable[[float], float]], start: float, end: float
) -> np.ndarray:
    """Find the times of the coefficients' peaks and dips, so that no step skips a pulse."""
    times, found = np.linspace(start, end, _SCAN), [np.zeros(0, int)]
    for coefficient in coefficients:
        values = np.nan_to_num([coefficient(t) for t in times], posinf=0, neginf=0)
        if np.ptp(values):
            found += [find_peaks(v, prominence=1e-3 * np.ptp(values))[0] for v in (values, -values)]
    return times[np.unique(np.concatenate(found))]


def sample_spacing(coefficient: object) -> float:
    """Return the knot spacing of a QuTiP or SciPy interpolation, or infinity for other functions.

    It is at least 1/20 of the mean spacing: a few close knots mark a jump, and should not slow
    the run.
    """
    if type(coefficient).__name__ == "InterCoefficient":
        knots = coefficient.__reduce__()[1][0]  # type: ignore[index]
    elif type(coefficient).__module__.startswith("scipy.interpolate"):
        knots = getattr(coefficient, "x", getattr(coefficient, "t", None))
        knots = getattr(coefficient, "get_knots", list)() if knots is None else knots
    else:
        return np.inf
    gaps = np.diff(np.unique(knots))
    return float(max(gaps.min(), gaps.mean() / 20)) if len(gaps) else np.inf
