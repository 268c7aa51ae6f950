"""The limit of ẏ = A y for long times, where very slow modes lie beside conserved quantities.

An implicit step δ = (1/Δt − A)⁻¹ A y moves a mode of the rate Γ by the share ΓΔt/(1 + ΓΔt) of its
distance. A small δ therefore shows no small distance, and only a δ that is no larger than rounding
can make it shows rest. Anything larger that does not fall is a slow mode, and gets longer steps.

Rounding is taken to change each entry of A by a fixed share of the largest, but by no more than its
own size. Its effect on δ is found by solving for it. That is far below ε‖A‖Δt wherever a slow
rate is a product of small entries, and not a difference of large ones.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

Solve: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""Multiplies a vector, or each column of a matrix, by (s − A)⁻¹. It gives NaN if that fails."""

_EPSILON = float(np.finfo(float).eps)
_MARGIN = 10.0
"""A change is believed if it is this many times what rounding is expected to make."""
_GROWTH, _MOST_LENGTHS, _MOST_STEPS = 100.0, 12, 60
"""Each Δt is `_GROWTH` times the last. There are at most so many of them, and steps with each."""
_SLOW = 0.5
"""A change that is over this share of the last one calls for longer steps."""
_LARGEST_MISFIT = 0.01
"""Factors are of no use if they get the slow modes wrong by more than this share."""
_DAMPED = 1e-6
"""A mode is not slow if two steps leave less than this share of it."""
_DRAWS = 3
"""The effect of rounding is the largest of this many random ones."""


class LongTimeLimit(NamedTuple):
    """What the variables relax to.

    Attributes:
        values: The variables, (n,).
        distance: An estimate of how far any of them still is from its limit.
        solve: That of the longest step that was taken.
    """

    values: np.ndarray
    distance: float
    solve: Solve


def long_time_limit(
    matrix: sparse.csr_array, start: np.ndarray, factorise: Callable[[float], Solve], step: float,
    slowest_rate: float,
) -> LongTimeLimit:  # fmt: skip
    """Take ever longer implicit steps from `start`, until nothing but rounding moves it.

    Args:
        factorise: Returns the `Solve` for a shift s = 1/Δt.
        step: The first Δt, which is short enough for rounding to move nothing far.
        slowest_rate: A mode this slow is expected. If the steps cannot be made long enough to show
            it, `distance` is what it could hide.
    """
    steps = _Steps(matrix, start, factorise(1 / step), step)
    steps.take()
    if steps.is_at_rest and steps.is_unique:
        return LongTimeLimit(steps.values, steps.resolution + steps.error, steps.solve)
    for _ in range(_MOST_LENGTHS):
        if steps.is_at_rest and slowest_rate * steps.step > 1:
            break
        longer = steps.step * _GROWTH
        if not steps.adopt(factorise(1 / longer), longer):
            break
        changes = steps.take()
        steps.error += _oscillation(changes)
    hidden = steps.resolution / (slowest_rate * steps.step) if steps.is_at_rest else np.inf
    return LongTimeLimit(
        steps.values, max(hidden + steps.next_size + steps.error, _EPSILON), steps.solve
    )


class _Steps:
    """Implicit steps of one length at a time, with what rounding does to them.

    Attributes:
        values: The variables after the steps so far.
        error: What those steps have added to their error.
        next_size: The largest change in the step that was last computed.
        resolution: The smallest such change that is believed. A step within it is not taken.
    """

    def __init__(
        self, matrix: sparse.csr_array, start: np.ndarray, solve: Solve, step: float
    ) -> None:
        self.values = start
        self.solve, self.step = solve, step
        self.error = 0.0
        self.next_size, self.resolution = np.inf, 0.0
        self._matrix = matrix
        self._uncertainty = abs(matrix).minimum(_EPSILON * abs(matrix).max())
        self._draws = np.random.default_rng(0).normal(size=(len(start), _DRAWS))
        # Random vectors, of which only what is conserved or slow is left.
        self._slow = solve(solve(self._draws / step) / step)
        self._misfit = 0.0

    @property
    def is_at_rest(self) -> bool:
        """Whether the step that was last computed is within rounding."""
        return self.next_size <= self.resolution

    @property
    def is_unique(self) -> bool:
        """Whether the first steps take any other start to a multiple of the same variables."""
        along = np.outer(self.values, self.values.conj() @ self._slow)
        left = self._slow - along / np.vdot(self.values, self.values)
        return bool(np.abs(left).max() < _DAMPED)

    def adopt(self, solve: Solve, step: float) -> bool:
        """Go on with longer steps, unless their shift has been lost in the rounding of `solve`."""
        slow = self._slow
        misfit = np.abs(solve(slow / step - self._matrix @ slow) - slow).max() / np.abs(slow).max()
        if not misfit < _LARGEST_MISFIT:
            return False
        self.solve, self.step = solve, step
        self._misfit = misfit
        return True

    def take(self) -> list[np.ndarray]:
        """Step until the variables are at rest, or their changes fall slowly. Return those."""
        changes: list[np.ndarray] = []
        while len(changes) < _MOST_STEPS:
            change = self.solve(self._matrix @ self.values)
            size = float(np.abs(change).max())
            noise = self._noise(np.abs(self.values) + np.abs(change)) + self._misfit * size
            self.next_size, self.resolution = size, _MARGIN * noise
            if not size > self.resolution:
                break
            self.values = self.values + change
            self.error += noise
            changes.append(change)
            if len(changes) > 1 and np.linalg.norm(change) > _SLOW * np.linalg.norm(changes[-2]):
                break
        return changes

    def _noise(self, sizes: np.ndarray) -> float:
        """Estimate what rounding adds to a step of variables of these `sizes`."""
        velocities = (self._uncertainty @ sizes)[:, None] * self._draws
        return float(np.abs(self.solve(velocities)).max() + _EPSILON * sizes.max())


def _oscillation(changes: list[np.ndarray]) -> float:
    """Return the size of a slow oscillation that the steps have averaged away, or 0.

    A decay goes on in one direction, while each step round an oscillation turns from the last.
    """
    turns = [
        np.vdot(before, after).real < _SLOW * np.linalg.norm(before) * np.linalg.norm(after)
        for before, after in pairwise(changes[:3])
    ]
    return float(np.abs(changes[0]).max()) if len(turns) == 2 and all(turns) else 0.0
