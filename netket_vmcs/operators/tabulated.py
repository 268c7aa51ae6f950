"""A driven model whose coefficients are cubic splines through a table of samples."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import qr

from .algebra.terms import Terms, combine
from .drives import peaks_in
from .model import Model
from .types import Hilbert, Times

_ROUNDING = 1e-11
"""A waveform that differs by this share from a combination of others counts as that."""


@dataclass
class TabulatedModel(Model):
    """A model whose `factors` are one `spline` with K columns."""

    spline: CubicSpline = field(kw_only=True)

    def factors(self, t: float) -> np.ndarray:
        return self.spline(t)

    def _find_peaks(self, start: float, end: float, also: Times) -> np.ndarray:
        knots = self.spline.x
        peaks = knots[peaks_in(self.spline(knots))]
        return peaks[(start < peaks) & (peaks < end)]


def tabulated(
    hilbert: Hilbert, constant: Terms, driven: Sequence[tuple[Terms, np.ndarray]], times: np.ndarray
) -> TabulatedModel:
    """Return the model with `driven` generators, each given with its factors at the `times`.

    Many of those are multiples or sums of a few, as for one laser on many atoms. The model has a
    piece only for each of those few.
    """
    driven = [(terms, wave) for terms, wave in driven if terms and wave.any()]
    waves = np.reshape([wave for _, wave in driven], (len(driven), len(times))).T
    changes = waves - waves[0]
    varying = np.flatnonzero(changes.any(axis=0))
    shapes = changes[:, varying] / np.abs(changes[:, varying]).max(axis=0)
    if len(varying):
        triangle, order = qr(shapes, mode="r", pivoting=True)
        sizes = np.abs(np.diagonal(triangle))
        shapes = shapes[:, order[: np.count_nonzero(sizes > _ROUNDING * sizes[0])]]
    weights = np.linalg.lstsq(shapes, changes)[0]
    weights *= np.abs(weights) > _ROUNDING * np.abs(changes).max(axis=0)

    def summed(row: np.ndarray, first: Terms) -> Terms:
        used = ((driven[k][0], row[k]) for k in np.flatnonzero(row))
        parts = ((sites, x * tensor) for terms, x in used for sites, tensor in terms.items())
        return combine([*first.items(), *parts])

    pieces = [summed(waves[0], constant), *(summed(row, {}) for row in weights)]
    spline = CubicSpline(times, np.column_stack([np.ones(len(times)), shapes]))
    coefficients = [partial(_column, spline, k) for k in range(1, len(pieces))]
    return TabulatedModel(hilbert, pieces, [*coefficients], spline=spline)


def _column(spline: CubicSpline, index: int, t: float) -> float:
    return float(spline(t)[index])
