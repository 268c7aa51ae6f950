"""Hold functions of time as their values at fixed nodes, with a polynomial on each panel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import count, pairwise
from math import ceil

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

_DEGREE = 6
_NODES = chebyshev.chebpts2(_DEGREE + 1) * (1 - 1e-9)
"""The outer nodes lie just within the panel, so a function may jump between two panels."""
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_SCAN = 2048
"""The number of times at which to look for short pulses."""
_BISECTIONS, _MOST_PANELS = 42, 20_000
"""The search for edges takes this many bisections for each, and gives up at this many panels."""


@dataclass(frozen=True)
class Panels:
    """The n intervals between `edges`. A table (n, nodes, K) holds K functions on them."""

    edges: np.ndarray

    @classmethod
    def resolving(
        cls, function: Callable[[np.ndarray], np.ndarray], stops: np.ndarray, longest: float,
        allowed: float,
    ) -> "Panels":  # fmt: skip
        """Find panels that end at all `stops`, and at every jump or kink of a `function`.

        Args:
            function: Gives the values (T, K) at T times.
            longest: The length of the longest panel.
            allowed: The largest allowed time integral of the summed errors of all K polynomials.
        """
        span = stops[-1] - stops[0]
        edges = [stops[0]]
        scan = cls(stops).scan
        scanned = function(scan)

        def resolves(start: float, end: float) -> bool:
            panel = cls(np.array([start, end]))
            within = slice(*scan.searchsorted([start, end]))
            table = function(panel.nodes[0])
            missed = np.abs(panel.weights(0, scan[within]) @ table - scanned[within]).sum(axis=1)
            error = panel._tails(table[None]).sum() + (end - start) * missed.max(initial=0)
            return error <= allowed * ((end - start) / span + 1 / _MOST_PANELS)

        for first, last in pairwise(stops):
            for stop in np.linspace(first, last, ceil((last - first) / longest - 1e-9) + 1)[1:]:
                while (start := edges[-1]) < stop:
                    good, bad = (stop, stop) if resolves(start, stop) else (start, stop)
                    for _ in range(_BISECTIONS * (good < bad)):
                        middle = (good + bad) / 2
                        good, bad = (middle, bad) if resolves(start, middle) else (good, middle)
                    edges.append(good if good > start else bad)
                    if len(edges) > _MOST_PANELS + len(stops):
                        raise ValueError(
                            f"The coefficients change too quickly near t = {start:g} to be "
                            "resolved. Remove fast oscillations by a rotating frame."
                        )
        return cls(np.array(edges))

    @staticmethod
    def series(table: np.ndarray) -> np.ndarray:
        """Return the Chebyshev series (…, terms, K) of the values (…, nodes, K)."""
        return _TO_SERIES @ table

    @staticmethod
    def series_error(series: np.ndarray) -> np.ndarray:
        """Estimate the errors (…, K) of Chebyshev `series` from their last two terms."""
        return np.abs(series[..., -2:, :]).sum(axis=-2)

    @staticmethod
    def constant_series(values: np.ndarray) -> np.ndarray:
        """Return the series (1, terms, K) of K constants."""
        return np.eye(_DEGREE + 1)[None, :, :1] * values

    @cached_property
    def nodes(self) -> np.ndarray:
        """The times (n, nodes) of a table's values."""
        return self.edges[:-1, None] + np.outer(np.diff(self.edges), (_NODES + 1) / 2)

    @cached_property
    def scan(self) -> np.ndarray:
        """Evenly spaced times at which to look for a short pulse that falls between the nodes."""
        return self.edges[0] + np.ptp(self.edges) * (np.arange(_SCAN) + 0.382) / _SCAN

    def containing(self, t: float) -> int:
        """Return the number of the panel that begins at `t`, or else holds it."""
        return min(max(int(self.edges.searchsorted(t, "right")) - 1, 0), len(self.edges) - 2)

    def weights(self, panel: int, times: np.ndarray) -> np.ndarray:
        """Return the matrix (T, nodes) that takes a panel's values to those at `times`."""
        start, end = self.edges[panel : panel + 2]
        angles = np.arccos(np.clip(2 * (times - start) / (end - start) - 1, -1, 1))
        return np.cos(np.outer(angles, np.arange(_DEGREE + 1))) @ _TO_SERIES

    def misfit(self, table: np.ndarray, scanned: np.ndarray) -> np.ndarray:
        """Estimate the integral (K,) of each polynomial's error, given the values at the `scan`."""
        missed = np.abs(self._to_scan @ np.concatenate(table) - scanned).mean(axis=0)
        return np.maximum(self._tails(table), np.ptp(self.edges) * missed)

    @cached_property
    def _to_scan(self) -> sparse.csr_array:
        within = np.split(self.scan, self.scan.searchsorted(self.edges[1:-1]))
        blocks = map(self.weights, count(), within)
        return sparse.block_diag([*map(sparse.coo_array, blocks)], "csr")

    def _tails(self, table: np.ndarray) -> np.ndarray:
        """Integrate the `series_error` of each function over the panels."""
        return np.diff(self.edges) @ self.series_error(self.series(table))
