"""Solve for the state at rest, by implicit Euler steps that grow until they are Newton's.

Such a step solves (1/Δt − J) δ = f. It takes a mode that is a million times slower in a few more
steps. It keeps every conserved quantity that is linear in the parameters, so the result is the
state that the start relaxes to. If there may be others, it makes only a last small correction.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import LinearOperator, gmres

from ..ansatz.interface import Equations

_GROWTH, _LARGEST_CHANGE, _MAX_STEPS = 4.0, 0.15, 100
_LONGEST_STEP = 1e9
"""In units of the fastest time scale. Beyond, rounding would move the conserved quantities."""
_CHEAP_LU, _LARGEST_LU = 700, 6000
_STRAIGHT = 0.35
"""Successive steps around an undamped oscillation have a smaller cosine than this."""


class FixedPoint:
    """Attributes: `path` has the time and the parameters after each step."""

    def __init__(self, equations: Equations, tol: float, after_step: Callable[[], None]) -> None:
        model = equations.model
        self._equations, self._tol, self._after_step = equations, tol, after_step
        self._longest = min(_LONGEST_STEP, 2e12 * tol) / model.pace
        self._damping = float(model.damping.min())
        self._factors: tuple[np.ndarray, np.ndarray] | None = None
        self.path: list[tuple[float, np.ndarray]] = []

    def reach(self, t: float, flat: np.ndarray, first_step: float) -> float:
        """The size of the last correction, or infinity if no state at rest was found."""
        # Where every site is damped, there is no oscillation to be mistaken for rest.
        is_damped = self._damping * self._longest > 1
        step, last = self._longest, np.zeros(len(flat))
        largest = np.inf if is_damped and self._equations.is_linear else _LARGEST_CHANGE
        for count in range(_MAX_STEPS):
            change = self._step(t, flat, step)
            size = np.nan if change is None else float(np.abs(change).max())
            if count == 0 and not size <= (largest if is_damped else self._tol):
                if self._equations.may_remember:
                    return np.inf
                # It is too far for Newton's method. Any lasting oscillation must be passed through.
                step = first_step if is_damped else 0.1 / self._equations.model.pace
                continue
            if change is None:
                return np.inf
            turns = change @ last < _STRAIGHT * np.linalg.norm(change) * np.linalg.norm(last)
            if turns and not is_damped and min(size, np.abs(last).max()) > self._tol:
                return np.inf
            # Only a step that follows a slow mode stands for the time that it spans.
            t += step if size > self._tol and step < self._longest else first_step
            flat, last = flat + change * min(1, largest / (size or 1)), change
            self.path.append((t, flat))
            if step == self._longest and size < self._tol / 10:
                return max(
                    size, 1e-14 * self._longest * self._equations.model.pace * (not is_damped)
                )
            step = min(step * _GROWTH, self._longest) if size < largest else step
        return np.inf

    def _step(self, t: float, flat: np.ndarray, step: float) -> np.ndarray | None:
        equations, n = self._equations, len(flat)
        velocity, jacobian = equations.velocity(t, flat), equations.jacobian(t, flat)

        def apply(x: np.ndarray) -> np.ndarray:
            self._after_step()
            if equations.is_linear:
                return x / step - jacobian @ x
            # The equations are polynomials, so a wide central difference is accurate.
            h = 1e-4 / (np.abs(x).max() or 1)
            return x / step - (
                equations.velocity(t, flat + h * x) - equations.velocity(t, flat - h * x)
            ) / (2 * h)

        def solve(
            precondition: Callable[[np.ndarray], np.ndarray], rounds: int
        ) -> np.ndarray | None:
            # What is left over could move the slowest mode by this over its rate.
            left = self._tol / 20 * max(1 / step, self._damping / 100)
            system, guess = (LinearOperator((n, n), f, dtype=float) for f in (apply, precondition))
            found, failed = gmres(
                system, velocity, rtol=0, atol=left, restart=60, maxiter=rounds, M=guess
            )
            return None if failed else found

        if n > _CHEAP_LU and self._factors is None:
            rates = np.abs(jacobian.diagonal()) + 1 / step
            # A rate that is small only on the diagonal must not be trusted.
            rates = np.maximum(
                rates,
                np.minimum(abs(jacobian).max(axis=1).toarray().ravel() / 10, np.median(rates)),
            )
            change = solve(lambda x: x / rates, 3 if n <= _LARGEST_LU else 20)
            if change is not None or n > _LARGEST_LU:
                return change
        elif n > _CHEAP_LU and (change := solve(partial(lu_solve, self._factors), 1)) is not None:
            return change
        self._factors = lu_factor(np.eye(n) / step - jacobian.toarray(), overwrite_a=True)
        return solve(partial(lu_solve, self._factors), 3)
