"""Test, wherever a gradient is taken, that the table of the coefficients carries all of it.

JAX differentiates each coefficient at the fixed times of the table. This misses whatever the
parameters do between those times. Above all it misses a jump that they move: the derivative of
`where(t < T, a, b)` by T is zero at every single time, though that of its integral is a − b.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .parts import varies_in_time
from .sampling import Sampling
from .variation import Moving, Params, Variation

_GRID, _ZOOMS = 16, 25
"""The search for a jump divides an interval into `_GRID` parts, and goes on within four of them."""
_STEPS = np.array([0, 1, -1, 1 / 8, -1 / 8])
"""The parameters take a long and a short step to either side."""
_LEAST_JUMP, _ROUNDING = 1e-4, 1e-12
"""A jump counts if it exceeds `_LEAST_JUMP` times its coefficient, and if the rate that it changes
exceeds `_ROUNDING` times the fastest rate."""


class Evidence(NamedTuple):
    """How the D coefficients that depend on time respond to the parameters.

    Attributes:
        times: The times of the table, followed by those that the search for jumps has found, (T,).
        moved: The coefficients at these times after each of `_STEPS`, (5, T, D).
        tangents: The coefficients' derivatives at the times of the table, and then of the scan.
    """

    times: jax.Array | np.ndarray
    moved: jax.Array | np.ndarray
    tangents: jax.Array | np.ndarray


class Smoothness:
    """JAX collects the `evidence` at some parameters, and `misfit` judges it without JAX."""

    def __init__(self, sampling: Sampling) -> None:
        self._sampling, self._parts = sampling, sampling.parts
        self._rates = sampling.parts.rates[sampling.parts.driven].max(axis=1)
        self.evidence = jax.jit(self._evidence, static_argnums=1)

    def misfit(self, evidence: Evidence) -> float:
        """Return the share of a coefficient's derivative that the table's polynomials may miss.

        Raises:
            ValueError: The parameters move a jump, or a steady state's coefficient would vary.
        """
        times, moved, tangents = map(np.asarray, evidence)
        panels = self._sampling.panels
        if panels is None:
            self._parts.require_constant(self._parts.driven[varies_in_time(tangents)])
            return 0.0
        self._refuse_moving_jumps(times, moved)
        at_nodes, scanned = np.split(tangents, [panels.nodes.size])
        missed = panels.misfit(at_nodes.reshape(*panels.nodes.shape, -1), scanned)
        # The derivative of a coefficient that hardly responds is only rounding.
        sizes = np.abs(tangents).max(axis=0) + 1e-6 * np.abs(moved[0]).max(axis=0)
        return float((missed / np.where(sizes > 0, sizes, 1)).max() / np.ptp(panels.edges))

    def _refuse_moving_jumps(self, times: np.ndarray, moved: np.ndarray) -> None:
        """Raise a ValueError if the parameters move a jump of a coefficient in time."""
        # A second difference shrinks with the step, even at a kink, unless it spans a jump.
        # A step may leave the parameters' domain, as at a square root of zero.
        with np.errstate(invalid="ignore"):
            bends = np.abs(moved[1::2] + moved[2::2] - 2 * moved[0])
        long, short = np.where(np.isfinite(bends), bends, 0)
        sizes, jumps = np.abs(moved[0]).max(axis=0), short.max(axis=0)
        is_jump = (jumps > long.max(axis=0) / 2) & (jumps > _LEAST_JUMP * sizes)
        is_felt = jumps * self._rates > _ROUNDING * self._parts.rates.max()
        for column in np.flatnonzero(is_jump & is_felt)[:1]:
            t = self._parts.structure.clock(times[short[:, column].argmax()])
            raise ValueError(
                f"The coefficient of {self._parts.name(self._parts.driven[column])} jumps near "
                f"t = {t:g} when the parameters change, and the "
                "gradient would miss that. Smooth the edge, for example with jax.nn.sigmoid."
            )

    def _evidence(self, params: Params, moving: Moving) -> Evidence:
        """Evaluate the coefficients for a change in the `moving` leaves of `params`."""
        sampling = self._sampling
        factors = self._parts.driven_factors
        variation = Variation(params, moving)
        times: jax.Array = jnp.asarray(sampling.times)
        compared = sampling.times
        if sampling.panels is not None:
            times = jnp.append(times, self._sharpest_times(sampling.panels.nodes, params))
            compared = np.append(compared, sampling.panels.scan)
        moved = jax.lax.map(lambda steps: factors(times, variation.moved(steps)), _STEPS)
        _, tangents = variation.value_and_tangent(
            partial(factors, compared), self._parts.is_reverse_only
        )
        return Evidence(times, moved, tangents)

    def _sharpest_times(self, nodes: np.ndarray, params: Params) -> jax.Array:
        """Return a time in each panel, and one at each edge, that is within rounding of any jump.

        As an interval shrinks, its fourth differences vanish unless they span a jump.
        """
        bounds = nodes[:, [0, -1]].ravel()

        def zoom(_: int, interval: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            start, length = interval
            times = start[:, None] + length[:, None] * np.linspace(0, 1, _GRID + 1)
            values = self._parts.driven_factors(times.ravel(), params).reshape(*times.shape, -1)
            roughness = jnp.abs(jnp.diff(values, 4, axis=1)) @ self._rates
            return start + length * roughness.argmax(axis=1) / _GRID, length * 4 / _GRID

        start, length = jax.lax.fori_loop(0, _ZOOMS, zoom, (bounds[:-1], np.diff(bounds)))
        return start + length / 2
