"""Explicit Runge-Kutta steps for ẏ = F(c(t), y), and their exact derivative in reverse.

A step has the stages Yᵢ = y + h Σⱼ aᵢⱼ kⱼ, with the slopes kᵢ = F(c(tᵢ), Yᵢ), and ends at
y + h Σᵢ bᵢ kᵢ. If λ is the derivative of a loss by that end, then going back through the stages,

    k̄ᵢ = h (bᵢ λ + Σⱼ aⱼᵢ Ȳⱼ),   Ȳᵢ = k̄ᵢ ∂F/∂y,   c̄(tᵢ) = k̄ᵢ ∂F/∂c,

and the derivative by y is λ + Σᵢ Ȳᵢ. One pass gives it for all coefficients c at all times.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from math import ceil
from typing import NamedTuple, Protocol

import numpy as np

from netket_vmcs.errors import NonFiniteError

from .panels import Panels
from .steppers import RungeKutta

_CHECKPOINTS = 32
"""A run keeps this many states. The backward pass repeats the steps between two of them."""
_STORED_STAGES = 100
"""Repeated steps keep their stages if there are at most this many, and else new checkpoints."""
_MOST_PARTS = 4
"""A step that errs too much is split into at most this many parts, which may be split again."""
_MOST_STEPS = 500_000


class ReversibleODE(Protocol):
    """`ansatz.differentiable.DifferentiableEquations` explains these members."""

    explicit: type[RungeKutta]

    def velocity(self, factors: np.ndarray, flat: np.ndarray) -> np.ndarray: ...

    def pull_back(
        self, factors: np.ndarray, flat: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]: ...

    def is_physical(self, flat: np.ndarray) -> bool: ...


class Tape(NamedTuple):
    """The times `edges` between all steps, and the `states` at a few edges, by their index."""

    edges: list[float]
    states: dict[int, np.ndarray]


class ReversibleRun:
    """The steps of `ode` with the coefficients of one `table` on `panels`."""

    def __init__(self, ode: ReversibleODE, panels: Panels, table: np.ndarray) -> None:
        self._ode, self._pair = ode, ode.explicit
        self._panels, self._table = panels, table
        self._fractions = np.append(self._pair.C, 1)

    def forwards(
        self, y: np.ndarray, edges: np.ndarray, allowed: float,
        visit: Callable[[float, np.ndarray], None],
    ) -> Tape:  # fmt: skip
        """Take the steps between `edges`, and split those that err by more than is `allowed`.

        `visit` is called with the time and the state at the start, and after each step. It may
        raise to end the run.

        Raises:
            NonFiniteError: The state has diverged.
        """
        tape = Tape([edges[0]], {})
        stride = ceil(max(len(edges) - 1, 1) / _CHECKPOINTS)
        last: tuple[np.ndarray, np.ndarray] | None = None
        visit(edges[0], y)
        for count, stop in enumerate(edges[1:].tolist()):
            if count % stride == 0:
                tape.states[len(tape.edges) - 1] = y
            waiting = [stop]
            while waiting:
                t, end = tape.edges[-1], waiting[-1]
                factors = self._factors(t, end)[2]
                # The last slope of a step is the first of the next, unless a coefficient jumps.
                if last is None or (np.abs(last[0] - factors[0]) > 1e-14 * abs(last[0])).any():
                    last = factors[0], self._ode.velocity(factors[0], y)
                with np.errstate(all="ignore"):
                    stages, slopes = self._stages(factors, y, end - t, last[1])
                    slopes[-1] = self._ode.velocity(factors[-1], stages[-1])
                    excess = (end - t) * np.abs(self._pair.error_rate(slopes)).max() / allowed
                if excess <= 1:
                    y, last = stages[-1].copy(), (factors[-1], slopes[-1])
                    tape.edges.append(waiting.pop())
                    if not self._ode.is_physical(y):
                        raise NonFiniteError(end)
                    visit(end, y)
                elif end - t < 1e-13 * np.ptp(edges) or len(tape.edges) > _MOST_STEPS:
                    raise NonFiniteError(t)
                else:
                    parts = np.fmin(excess ** (1 / self._pair.order), _MOST_PARTS)
                    waiting += np.linspace(end, t, max(ceil(parts), 2) + 1)[1:-1].tolist()
        return tape

    def backwards(
        self, tape: Tape, source: Callable[[float, np.ndarray], np.ndarray | float]
    ) -> np.ndarray:
        """Return the derivative of a loss by the table.

        `source` gives the loss's own derivative by the state at the end of a step.
        """
        gradient = np.zeros_like(self._table)

        def reverse(
            edges: Sequence[float], states: dict[int, np.ndarray], later: np.ndarray
        ) -> None:
            for first, last in reversed([*pairwise([*states, len(edges) - 1])]):
                stretch, y = edges[first : last + 1], states[first]
                if (last - first) * len(self._fractions) > _STORED_STAGES:
                    reverse(stretch, self._checkpoints(stretch, y), later)
                    continue
                steps = []
                for t, end in pairwise(stretch):
                    stages = self._stages(self._factors(t, end)[2], y, end - t)[0]
                    steps.append((t, end, stages))
                    y = stages[-1]
                for t, end, stages in reversed(steps):
                    later += source(end, stages[-1])
                    self._step_back(t, end, stages, later, gradient)

        if tape.states:
            reverse(*tape, np.zeros_like(tape.states[0]))
        return gradient

    def _factors(self, t: float, end: float) -> tuple[int, np.ndarray, np.ndarray]:
        """Return a step's panel, the weights of its nodes, and the coefficients at each stage."""
        panel = self._panels.containing(t)
        weights = self._panels.weights(panel, t + (end - t) * self._fractions)
        return panel, weights, weights @ self._table[panel]

    def _stages(
        self, factors: np.ndarray, y: np.ndarray, step: float, first: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the Yᵢ followed by the step's end, and the kᵢ followed by room for one more."""
        stages, slopes = np.empty((len(factors), len(y))), np.empty((len(factors), len(y)))
        stages[0], slopes[0] = y, self._ode.velocity(factors[0], y) if first is None else first
        for i, row in enumerate(self._pair.A[1:], start=1):
            stages[i] = y + (step * row[:i]) @ slopes[:i]
            slopes[i] = self._ode.velocity(factors[i], stages[i])
        stages[-1] = y + (step * self._pair.B) @ slopes[:-1]
        return stages, slopes

    def _checkpoints(self, edges: Sequence[float], y: np.ndarray) -> dict[int, np.ndarray]:
        """Repeat the steps between `edges`, and keep evenly spaced states."""
        stride = max(ceil(len(edges) / _CHECKPOINTS), _STORED_STAGES // len(self._fractions))
        states = {0: y}
        for index in range(1, (len(edges) - 2) // stride * stride + 1):
            t, end = edges[index - 1 : index + 1]
            y = self._stages(self._factors(t, end)[2], y, end - t)[0][-1].copy()
            if index % stride == 0:
                states[index] = y
        return states

    def _step_back(
        self, t: float, end: float, stages: np.ndarray, later: np.ndarray, gradient: np.ndarray
    ) -> None:
        """Carry λ = `later` back through one step in place, and add to the table's `gradient`."""
        panel, weights, factors = self._factors(t, end)
        pair = self._pair
        by_stage, by_factors = np.empty((len(pair.B), len(later))), np.zeros_like(factors)
        for i in reversed(range(len(pair.B))):
            by_slope = pair.B[i] * later
            if i + 1 < len(pair.B):
                by_slope += pair.A[i + 1 :, i] @ by_stage[i + 1 :]
            by_stage[i], by_factors[i] = self._ode.pull_back(
                factors[i], stages[i], (end - t) * by_slope
            )
        later += by_stage.sum(axis=0)
        gradient[panel] += weights.T @ by_factors
