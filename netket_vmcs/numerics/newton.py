"""Solve f(y) = 0 by pseudo-transient continuation: implicit Euler steps that grow into Newton's.

A step solves (1/Δt − J) δ = f, where J = ∂f/∂y. A mode that is a million times slower costs only
a few more steps. Each step keeps every conserved quantity that is linear in y, so the result is
the state that the start relaxes to. A mode that is too slow even for the longest step makes it
small without being near rest, so `FixedPointSearch.settle` looks at what the steps have left.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgWarning, lu_factor, lu_solve
from scipy.sparse.linalg import LinearOperator, gmres

from .budget import dense_work, product_work
from .memory import fits_in_memory
from .slow_modes import Solve, long_time_limit

_GROWTH = 4.0
"""Each Δt is this many times longer than the one before."""
_LARGEST_CHANGE = 0.15
"""A step changes no variable by more than this, unless the equations are linear."""
_MAX_STEPS = 100
_LONGEST_STEP = 1e9
"""Δt times the fastest rate. Beyond it, rounding would move the conserved quantities."""
_CHEAP_LU, _LARGEST_LU = 700, 6000
"""GMRES gets dense LU factors always up to the first size, and never beyond the second."""
_LEAST_COSINE = 0.35
"""Successive steps around an undamped oscillation have a smaller cosine than this."""


class SmoothODE(Protocol):
    """ẏ = f(y) with a Jacobian. `ansatz.equations.SmoothEquations` explains the members."""

    work: float

    @property
    def is_linear(self) -> bool: ...

    @property
    def may_conserve(self) -> bool: ...

    def velocity(self, t: float, flat: np.ndarray) -> np.ndarray: ...

    def jacobian(self, t: float, flat: np.ndarray) -> sparse.csr_array: ...

    def rough_inverse(self, shift: float, before_work: Callable[[float], None]) -> Solve | None: ...


class FixedPointSearch:
    """A search for the zero of a velocity, to within `tol` in each variable.

    Args:
        fastest_rate: The largest rate in the equations.
        damping: A rate at which every variable is known to relax, or zero.
        after_product: Is called after each product with the Jacobian, and may raise.
        before_work: Is called with the work of a factorisation before it is made, and may raise.
        slowest_rate: The slowest rate that is plausible, if that is below `damping`.

    Attributes:
        path: The time and the variables after each step.
    """

    def __init__(
        self, ode: SmoothODE, tol: float, fastest_rate: float, damping: float,
        after_product: Callable[[], None], before_work: Callable[[float], None],
        slowest_rate: float = np.inf,
    ) -> None:  # fmt: skip
        self._ode = ode
        self._tol = tol
        self._after_product = after_product
        self._fastest_rate, self._damping = fastest_rate, damping
        self._longest = min(_LONGEST_STEP, 2e12 * tol) / fastest_rate
        self._slowest_rate, self._before_work = slowest_rate, before_work
        self._solver = ShiftedSolver(before_work, lambda s: ode.rough_inverse(s, before_work))
        self.path: list[tuple[float, np.ndarray]] = []

    def run(self, t: float, flat: np.ndarray, first_step: float) -> float:
        """Return the size of the last correction, or infinity if no fixed point was found."""
        # Where everything is damped, there is no oscillation to be mistaken for rest.
        is_damped = self._damping * self._longest > 1
        step = self._longest
        last = np.zeros(len(flat))
        end = None
        largest = np.inf if is_damped and self._ode.is_linear else _LARGEST_CHANGE
        for count in range(_MAX_STEPS):
            change = self._step(t, flat, step)
            is_longest = step == self._longest
            size = np.nan if change is None else float(np.abs(change).max())
            if count == 0 and not size <= (largest if is_damped else self._tol):
                if self._ode.may_conserve:
                    return np.inf  # Long steps would not keep what is conserved.
                # It is too far for Newton's method. Any lasting oscillation must be passed through.
                step = first_step if is_damped else 0.1 / self._fastest_rate
                if self._ode.is_linear and change is not None:
                    end = flat + change
                continue
            if change is None:
                return np.inf
            bends = change @ last < _LEAST_COSINE * np.linalg.norm(change) * np.linalg.norm(last)
            if bends and not is_damped and min(size, np.abs(last).max()) > self._tol:
                return np.inf
            # Only a step that follows a slow mode stands for the time that it spans.
            t += step if size > self._tol and step < self._longest else first_step
            flat = flat + change * min(1, largest / (size or 1))
            last = change
            if end is not None and np.abs(end - flat).max() < self._tol:
                # Nothing has oscillated on the way to where the first, long step had led.
                flat, step, end = end, self._longest, None
            self.path.append((t, flat))
            if is_longest and size < self._tol / 10:
                rounding = 1e-14 * self._longest * self._fastest_rate
                return size if is_damped else max(size, rounding)
            step = min(step * _GROWTH, self._longest) if size < largest else step
        return np.inf

    @property
    def is_conclusive(self) -> bool:
        """Whether every variable is damped, and fast enough for the longest step to show it."""
        return min(self._damping, self._slowest_rate) * self._longest > 1

    def settle(self) -> float:
        """After `run`, return how far slow modes may still take the end of `path`.

        Linear equations are followed through those modes, which adds to `path`. Others are
        linearised, and how far that leads counts as distance. If there are too many to factorise,
        the distance is what the velocity that is left would move at `slowest_rate`.
        """
        ode = self._ode
        t, flat = self.path[-1]
        velocity = ode.velocity(t, flat)
        size = len(flat)
        if not (_can_factorise(size) if ode.is_linear else self._solver.has_factors):
            rounding = np.finfo(float).eps * self._fastest_rate
            return max(np.abs(velocity).max(), rounding) / self._slowest_rate
        matrix = ode.jacobian(t, flat)
        start = flat
        if not ode.is_linear:
            # One more variable, which stays 1, carries the constant part of the velocity.
            constant = sparse.csr_array((velocity - matrix @ flat)[:, None])
            matrix = sparse.csr_array(sparse.hstack([matrix, constant]))
            matrix.resize(size + 1, size + 1)
            start = np.append(flat, 1)

        def factorise(shift: float) -> Solve:
            self._before_work(dense_work(size))
            ode.work += dense_work(size)
            return partial(lu_solve, _factors(matrix, shift), check_finite=False)

        limit = long_time_limit(matrix, start, factorise, self._longest, self._slowest_rate)
        if not ode.is_linear:
            return limit.distance + float(np.abs(limit.values - start).max())
        self.path.append((t, limit.values))
        return limit.distance

    def _step(self, t: float, flat: np.ndarray, step: float) -> np.ndarray | None:
        """Solve (1/Δt − J) δ = f for δ by GMRES. Return None if that fails."""
        ode = self._ode
        velocity = ode.velocity(t, flat)
        jacobian = ode.jacobian(t, flat)
        work = product_work(jacobian.nnz * ode.is_linear, len(flat))

        def apply(x: np.ndarray) -> np.ndarray:
            ode.work += work
            self._after_product()
            if ode.is_linear:
                return x / step - jacobian @ x
            # The equations are polynomials, so a wide central difference is accurate.
            h = 1e-4 / (np.abs(x).max() or 1)
            difference = ode.velocity(t, flat + h * x) - ode.velocity(t, flat - h * x)
            return x / step - difference / (2 * h)

        # What is left over could move the slowest mode by this over its rate.
        left = self._tol / 20 * max(1 / step, min(self._damping / 100, self._slowest_rate))
        before = self._solver.work
        change = self._solver.solve(apply, jacobian, 1 / step, velocity, left)
        ode.work += self._solver.work - before
        return change


class ShiftedSolver:
    """Solves systems (s − J) x = b by GMRES, which starts from the diagonal or from LU factors.

    The factors are kept for as long as they serve the following systems.

    Args:
        before_work: Is called with the work of a factorisation before it is made, and may raise.
        rough_inverse: Gives a preconditioner for a shift s, or None. It is asked if the diagonal
            fails on a system that is too large to factorise.

    Attributes:
        work: That of all factorisations so far.
    """

    def __init__(
        self, before_work: Callable[[float], None],
        rough_inverse: Callable[[float], Solve | None] = lambda shift: None,
    ) -> None:  # fmt: skip
        self._before_work, self._rough_inverse = before_work, rough_inverse
        self._has_failed = False
        self.work = 0.0
        self._factors: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def has_factors(self) -> bool:
        """Whether some system has been factorised."""
        return self._factors is not None

    def solve(
        self, apply: Callable[[np.ndarray], np.ndarray], jacobian: sparse.csr_array, shift: float,
        right: np.ndarray, left_over: float,
    ) -> np.ndarray | None:  # fmt: skip
        """Return x, or None if the residual does not fall to `left_over`.

        Args:
            apply: Multiplies by s − J.
            jacobian: J, or its leading part.
        """
        n = len(right)

        def solve(inverse: Solve, rounds: int) -> np.ndarray | None:
            system, guess = (LinearOperator((n, n), f, dtype=float) for f in (apply, inverse))
            found, failed = gmres(
                system, right, rtol=0, atol=left_over, restart=60, maxiter=rounds, M=guess
            )
            return None if failed else found

        if n > _CHEAP_LU and self._factors is None:
            # A rate that is small only on the diagonal must not be trusted.
            diagonal = np.abs(jacobian.diagonal()) + shift
            off_diagonal = abs(jacobian).max(axis=1).toarray().ravel() / 10
            rates = np.maximum(diagonal, np.minimum(off_diagonal, np.median(diagonal)))
            can_factorise = _can_factorise(n)
            if not self._has_failed and (found := solve(lambda x: x / rates, 3)) is not None:
                return found
            if not can_factorise:
                self._has_failed = True
                return solve(self._rough_inverse(shift) or (lambda x: x / rates), 20)
        elif n > _CHEAP_LU and (found := solve(partial(lu_solve, self._factors), 1)) is not None:
            return found
        self._before_work(dense_work(n))
        self._factors = _factors(jacobian, shift)
        self.work += dense_work(n)
        return solve(partial(lu_solve, self._factors), 3)


def _can_factorise(size: int) -> bool:
    return size <= _CHEAP_LU or (size <= _LARGEST_LU and fits_in_memory(24 * size**2))


def _factors(jacobian: sparse.csr_array, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the dense LU factors of s − J. If that is singular, they give infinite solutions."""
    shifted = (shift * sparse.eye_array(jacobian.shape[0]) - jacobian).toarray(order="F")
    with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
        return lu_factor(shifted, overwrite_a=True)
