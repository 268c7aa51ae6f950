"""Choose the times at which the coefficients are evaluated, and a model that shows their effect.

JAX evaluates the coefficients into a table, at times that stay fixed. The solver sees only that
table, and returns the derivative by it. JAX then applies the chain rule to the parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from netket_vmcs.numerics.panels import Panels
from netket_vmcs.operators.model import Model

from .parts import Parts, varies_in_time
from .variation import Params

_FEWEST_PANELS = 16
"""The times are divided into at least this many panels, so that a pulse has room to move."""
_ALLOWED_SHARE, _MOST_ALLOWED = 1e-2, 1e-5
"""The polynomials may err by this share of `tol`, and by at most `_MOST_ALLOWED` radians."""
_NUDGE = 0.1
"""The model from which the ansatz is chosen turns each site by about this many radians more."""
_ANY_TIMES = np.append(0, 0.618034 * np.geomspace(1e-4, 1e4, 9))
"""A coefficient counts as constant if it is the same at these times."""


@dataclass(frozen=True)
class Sampling:
    """The times of a table (panels, nodes, K) of the factors. A steady state has no `panels`."""

    parts: Parts
    panels: Panels | None

    @classmethod
    def resolving(
        cls, parts: Parts, params: Params, times: np.ndarray | None, tol: float, max_step: float,
        check_time: Callable[[], None],
    ) -> "Sampling":  # fmt: skip
        """Resolve the coefficients at `params`, and also their derivative by the parameters.

        `check_time` is called before each evaluation, and may raise.
        """
        if times is None:
            return cls(parts, None)
        times = times if len(times) > 1 else times[0] + np.arange(2) * 1e-6 * max(abs(times[0]), 1)
        times = np.union1d(times, parts.structure.jump_times)
        span = float(np.ptp(times))
        _, tangents = parts.with_tangents(np.linspace(times[0], times[-1], 2048), params)
        sizes = np.abs(tangents).max(axis=0)
        scales = np.append(parts.rates.max(axis=1), 1 / np.where(sizes > 0, span * sizes, np.inf))

        def in_radians(t: np.ndarray) -> np.ndarray:
            check_time()
            values, tangents = parts.with_tangents(t, params)
            parts.require_finite(t, values)
            parts.require_finite(t, tangents, "derivative of the ")
            return np.hstack([values, tangents]) * scales

        longest = min(span / _FEWEST_PANELS, max_step)
        allowed = min(_ALLOWED_SHARE * tol, _MOST_ALLOWED)
        return cls(parts, Panels.resolving(in_radians, times, longest, allowed))

    @property
    def times(self) -> np.ndarray:
        """The times of all values of a table, (panels × nodes,)."""
        return _ANY_TIMES if self.panels is None else self.panels.nodes.ravel()

    def table(self, params: Params) -> jax.Array:
        """Evaluate the factors. JAX can trace this."""
        return self._as_table(self.parts.factors(self.times, params))

    def scan(self, params: Params) -> jax.Array:
        """Evaluate the factors at the many times that `misfit` checks. JAX can trace this."""
        times = np.zeros(0) if self.panels is None else self.panels.scan
        return self.parts.factors(times, jax.lax.stop_gradient(params))

    def require_valid(self, table: np.ndarray) -> None:
        """Raise a ValueError unless the factors are physical, and for a steady state constant."""
        self.parts.require_physical(self.times, np.concatenate(table))
        if self.panels is None:
            self._require_constant(table[0])

    def model(self, table: np.ndarray) -> Model:
        """Return the plain model that a table stands for."""
        panels = self.panels

        def factors_at(t: float) -> np.ndarray:
            assert panels is not None
            panel = panels.containing(t)
            return panels.weights(panel, np.array([t]))[0] @ table[panel]

        return self.parts.model(np.concatenate(table), factors_at)

    def memory(self, table: np.ndarray) -> float:
        """Estimate the time over which the effect of a change in the coefficients accumulates."""
        dissipation = self.model(table).dissipation.mean()
        span = np.inf if self.panels is None else np.ptp(self.panels.edges)
        return float(min(span, 1 / (dissipation or 1e-300)))

    def distance(self, change: np.ndarray, memory: float) -> float:
        """Return by about how many radians a `change` in a table can turn any site."""
        sizes = memory * np.abs(change).max(axis=(0, 1))
        if self.panels is not None:
            sizes = np.minimum(sizes, np.diff(self.panels.edges) @ np.abs(change).mean(axis=1))
        return float((sizes @ self.parts.rates).max())

    def misfit(self, table: np.ndarray, scan: np.ndarray) -> float:
        """Return by about how many radians the polynomials miss the coefficients."""
        if self.panels is None:
            return 0.0
        self.parts.require_physical(self.panels.scan, scan)
        return float((self.panels.misfit(table, scan) @ self.parts.rates).max())

    def nudged(self, params: Params) -> np.ndarray:
        """Return the table at `params`, with every coefficient moved a little and at random.

        An ansatz that is accurate for this table also describes the response to each part, even to
        one that is switched off at `params`. A coefficient moves by a constant, and also as the
        parameters would move it, since that change may be in resonance with the system.
        """
        parts = self.parts
        values, tangents = parts.with_tangents(self.times, params)
        self.require_valid(table := self._as_table(values))
        parts.require_finite(self.times, tangents, "derivative of the ")
        if self.panels is None:
            self.model(table).require_damped("the steady state")
            self._require_constant(tangents)
        rng = np.random.default_rng(0)
        signs = rng.choice([-1, 1], len(parts.rates))
        sizes = np.sqrt(np.mean(tangents**2, axis=0))
        shapes = tangents / np.where(sizes > 0, sizes, 1) * varies_in_time(tangents)
        offsets = np.where(parts.is_dissipative, 0.5 - shapes.min(axis=0), 0.5 * signs)
        shapes += offsets * rng.uniform(1, 2, len(offsets))
        shapes /= np.sqrt(np.mean(shapes**2, axis=0))
        # Parts that act on the same site share its nudge.
        crowding = np.sqrt(np.count_nonzero(parts.rates[1:], axis=0))
        strengths = np.append(0, (parts.rates[1:] * crowding).max(axis=1)) * self.memory(table)
        return table + self._as_table(shapes * _NUDGE / np.where(strengths > 0, strengths, np.inf))

    def _as_table(self, rows: Params) -> Params:
        return rows.reshape(1 if self.panels is None else len(self.panels.nodes), -1, rows.shape[1])

    def _require_constant(self, samples: np.ndarray) -> None:
        self.parts.require_constant(np.flatnonzero(varies_in_time(samples)))
