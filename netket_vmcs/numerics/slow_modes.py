"""The limit of ẏ = A y for long times, where very slow modes lie beside conserved quantities.

An implicit step δ = (1/Δt − A)⁻¹ A y moves a mode of the rate Γ by the share ΓΔt/(1 + ΓΔt) of its
distance. A small δ therefore does not imply a small distance. The variables are at rest only if
rounding can explain δ. A larger δ that does not fall belongs to a slow mode, and Δt is increased.

Rounding is taken to change each entry of A by a fixed share of the largest, but by no more than its
own size. The effect on δ is found by a linear solve. This effect is far below ε‖A‖Δt wherever a
slow rate is a product of small entries, and not a difference of large ones.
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
"""A change counts as real if it is this many times the expected effect of rounding."""
_GROWTH = 100.0
"""Each step length Δt is this many times the last."""
_MOST_LENGTHS, _MOST_STEPS = 12, 60
"""At most `_MOST_LENGTHS` step lengths are tried, with at most `_MOST_STEPS` steps of each."""
_SLOW = 0.5
"""A change that is over this share of the last one calls for longer steps."""
_LARGEST_MISFIT = 0.01
"""A factorisation is rejected if it gets the slow modes wrong by more than this share."""
_DAMPED = 1e-6
"""A mode is not slow if two steps leave less than this share of it."""
_DRAWS = 3
"""The effect of rounding is estimated as the largest in this many random trials."""


class LongTimeLimit(NamedTuple):
    """What the variables relax to.

    Attributes:
        values: The variables, (n,).
        distance: An estimate of how far any of them still is from its limit.
        solve: The `Solve` for the longest step that was taken.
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
        slowest_rate: The rate of the slowest mode that is expected. If the steps cannot be made
            long enough to show such a mode, `distance` is how far it could still move.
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
    distance = max(hidden + steps.next_size + steps.error, _EPSILON)
    return LongTimeLimit(steps.values, distance, steps.solve)


class _Steps:
    """Implicit steps of one length at a time, with what rounding does to them.

    Attributes:
        values: The variables after the steps so far.
        error: The error that those steps have added to the variables.
        next_size: The largest change in the step that was last computed.
        resolution: The smallest change that counts as real. A smaller step is not taken.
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
        # Two steps leave only the conserved and the slow parts of the random vectors.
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
        """Step until the variables are at rest or their changes fall slowly. Return the changes."""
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
