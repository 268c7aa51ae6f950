"""Find how finely the time steps must resolve a drive's coefficient."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import find_peaks

_SCAN = 2049
"""The number of evenly spaced times at which a coefficient is scanned for peaks."""
_COMPOSED = ("SumCoefficient", "MulCoefficient", "ConjCoefficient", "NormCoefficient")
"""These classes of QuTiP's are made of other coefficients, and of nothing else."""


def find_peak_times(
    coefficients: Sequence[Callable[[float], float]], start: float, end: float, also: ArrayLike
) -> np.ndarray:
    """Find the times of the coefficients' peaks and dips, so that no step skips a pulse.

    The scan looks at evenly spaced times, and at those in `also`.
    """
    times = np.union1d(np.linspace(start, end, _SCAN), also)
    table = np.array([[coefficient(t) for coefficient in coefficients] for t in times.tolist()])
    return times[peaks_in(table)]


def peaks_in(table: np.ndarray) -> np.ndarray:
    """Return the rows of `table` (T, K) at which any column has a peak or a dip."""
    found = [np.zeros(0, int)]
    for values in np.nan_to_num(table.T, posinf=0, neginf=0):
        if np.ptp(values):
            found += [find_peaks(v, prominence=1e-3 * np.ptp(values))[0] for v in (values, -values)]
    return np.unique(np.concatenate(found))


def sample_spacing(coefficient: object) -> float:
    """Return the knot spacing of a QuTiP or SciPy interpolation, or infinity for other functions.

    The result is at least 1/20 of the mean spacing: a few close knots mark a jump, and should not
    slow the run. A composite object of QuTiP's, such as a product of coefficients or a `QobjEvo`,
    has the finest spacing of its parts.
    """
    if type(coefficient).__name__ == "InterCoefficient":
        knots = coefficient.__reduce__()[1][0]  # type: ignore[index]
    elif type(coefficient).__module__.startswith("scipy.interpolate"):
        knots = getattr(coefficient, "x", getattr(coefficient, "t", None))
        knots = getattr(coefficient, "get_knots", list)() if knots is None else knots
    else:
        return min(map(sample_spacing, _parts_of(coefficient)), default=np.inf)
    gaps = np.diff(np.unique(knots))
    return float(max(gaps.min(), gaps.mean() / 20)) if len(gaps) else np.inf


def is_constant(coefficient: object) -> bool:
    """Tell whether one of QuTiP's coefficients was made from plain numbers alone."""
    if type(coefficient).__name__ in _COMPOSED:
        return all(map(is_constant, filter(_is_compiled, _parts_of(coefficient))))
    return type(coefficient).__name__ == "ConstantCoefficient"


def _is_compiled(value: object) -> bool:
    """Tell whether `value` is a `QobjEvo`, one of its elements, or one of QuTiP's coefficients."""
    return type(value).__module__.startswith("qutip.core.cy.")


def _parts_of(value: object) -> list[object]:
    """Return the members of one of QuTiP's compiled objects. Only its pickled form shows them."""
    return _flattened(value.__reduce__()) if _is_compiled(value) else []


def _flattened(nested: object) -> list[object]:
    if isinstance(nested, tuple | list):
        return [leaf for item in nested for leaf in _flattened(item)]
    return [nested]
