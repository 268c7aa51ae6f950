"""SciPy's and NetKet's ODE solvers, behind one interface."""

from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from netket.experimental.dynamics import AbstractSolver, Integrator
from scipy.integrate import RK23, RK45

from ..ansatz.interface import Equations
from ..errors import NonFiniteError

DEFAULT_TOLERANCE = 2e-4


class Stepper(Protocol):
    """Attributes: the time `t` that has been reached, the parameters `y` there, the next `dt`."""

    t: float
    y: np.ndarray
    interpolates: bool

    @property
    def dt(self) -> float: ...

    def advance(self, limit: float) -> None:
        """Take one step that ends at `limit` or before."""

    def at(self, t: float) -> np.ndarray:
        """The parameters at a time within the last step."""


class AdaptiveStepper(RK23.__base__):  # type: ignore[name-defined]
    """One of SciPy's Runge-Kutta pairs with dense output, its error measured on the state."""

    interpolates = True

    def __init__(
        self, equations: Equations, t: float, y: np.ndarray, dt: float, tolerance: float,
        max_step: float = np.inf,
    ) -> None:  # fmt: skip
        super().__init__(equations.velocity, t, y, np.inf, max_step, first_step=dt)
        self.tolerance, self._equations = tolerance, equations

    @property
    def dt(self) -> float:
        return float(self.h_abs)

    def advance(self, limit: float) -> None:
        if not np.isfinite(self.f).all():
            raise NonFiniteError(self.t)
        self.t_bound, self.status = limit, "running"
        self.step()
        if self.status == "failed":
            raise NonFiniteError(self.t)

    def at(self, t: float) -> np.ndarray:
        return self.y if t == self.t else self.dense_output()(t)

    def _estimate_error_norm(self, slopes: np.ndarray, step: float, scale: np.ndarray) -> float:
        tolerance = min(self.tolerance, self._equations.loosest_step_tol)
        with np.errstate(all="ignore"):
            norm = self._equations.error_norm(self.y, step * self.E @ slopes) / tolerance
        return norm if np.isfinite(norm) else np.inf


class _ThirdOrder(AdaptiveStepper, RK23):
    """A regularised velocity is not smooth enough for higher orders to pay, and at late times
    this method covers more time for each evaluation before it turns unstable."""


class _FifthOrder(AdaptiveStepper, RK45):
    pass


def adaptive_stepper(
    equations: Equations, t: float, y: np.ndarray, dt: float, tolerance: float,
    max_step: float = np.inf,
) -> AdaptiveStepper:  # fmt: skip
    kind = _FifthOrder if equations.is_smooth else _ThirdOrder
    return kind(equations, t, y, dt, tolerance, max_step)


class NetKetStepper:
    """One of `netket.experimental.dynamics`' solvers, which lands on every output time.

    Components that have just been given weight move very fast. Up to the time `careful_until`,
    each step of a fixed size is therefore taken in adaptive pieces.
    """

    interpolates = False
    t: float
    y: np.ndarray
    _integrator: Integrator

    def __init__(
        self,
        equations: Equations,
        t: float,
        y: np.ndarray,
        solver: AbstractSolver,
        careful_until: float,
    ) -> None:
        self._equations, self._solver = equations, solver
        self._careful_until = t if solver.adaptive else careful_until
        self._start_from(t, y)

    @property
    def dt(self) -> float:
        return float(self._integrator.dt)

    def advance(self, limit: float) -> None:
        if self.t < self._careful_until:
            end = self._snap(min(self.t + self.dt, limit), limit)
            pieces = adaptive_stepper(self._equations, self.t, self.y, self.dt / 10, 2e-5)
            while pieces.t < end:
                pieces.advance(end)
            self._start_from(end, pieces.y)
            return
        accepted = False
        while not accepted:
            # NetKet's step control would otherwise be compiled anew at every step.
            with jax.disable_jit():
                accepted = self._integrator.step(max_dt=limit - self.t)
            if self._integrator.errors or not np.isfinite(self._integrator.y).all():
                raise NonFiniteError(self.t)
        self.t, self.y = (
            self._snap(float(self._integrator.t), limit),
            np.asarray(self._integrator.y),
        )

    def at(self, t: float) -> np.ndarray:
        return self.y

    def _snap(self, t: float, limit: float) -> float:
        return limit if limit - t < 1e-9 * self.dt else t

    def _start_from(self, t: float, y: np.ndarray) -> None:
        def velocity(t: float, y: jax.Array, stage: int = 0) -> jax.Array:
            with jax.disable_jit(False):
                return jnp.asarray(self._equations.velocity(float(t), np.asarray(y)))

        solver, self.t, self.y = self._solver, t, y
        self._integrator = Integrator(
            velocity, solver, t, jnp.asarray(y), solver.adaptive, solver.integrator_params
        )
