"""SciPy's and NetKet's ODE solvers, behind one interface."""

from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from netket.experimental.dynamics import Integrator
from scipy.integrate import RK23

from .equations import Equations

DEFAULT_TOLERANCE = 2e-4


class NonFiniteError(FloatingPointError, RuntimeError):
    """The integration met NaN or infinity. The state and the logs hold the last good step."""

    def __init__(self, t: float) -> None:
        super().__init__(t)

    def __str__(self) -> str:
        return (
            f"The equations are not finite beyond t = {self.args[0]:.6g}. The state and the logs "
            "hold the last good step. Check time-dependent coefficients; if they are finite, use "
            "the default `ode_solver` and `metric`, or raise `diag_shift`."
        )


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


class AdaptiveStepper(RK23):
    """Bogacki-Shampine with dense output, its error measured on the state.

    The regularised velocity is not smooth enough for higher orders to pay, and at late times
    this method covers more time for each evaluation before it turns unstable.
    """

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
        self.t_bound, self.status = limit, "running"
        self.step()
        if self.status == "failed":
            raise NonFiniteError(self.t)

    def at(self, t: float) -> np.ndarray:
        return self.y if t == self.t else self.dense_output()(t)

    def _estimate_error_norm(self, slopes: np.ndarray, step: float, scale: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            norm = self._equations.error_norm(self.y, step * self.E @ slopes) / self.tolerance
        return norm if np.isfinite(norm) else np.inf


class NetKetStepper:
    """One of `netket.experimental.dynamics`' solvers, which lands on every output time."""

    interpolates = False

    def __init__(self, equations: Equations, t: float, y: np.ndarray, solver: Any) -> None:
        self.t, self.y = t, y

        def velocity(t: float, y: Any, stage: int = 0) -> Any:
            return jnp.asarray(equations.velocity(float(t), np.asarray(y)))

        self._integrator = Integrator(
            velocity, solver, t, jnp.asarray(y), solver.adaptive, solver.integrator_params
        )

    @property
    def dt(self) -> float:
        return float(self._integrator.dt)

    def advance(self, limit: float) -> None:
        accepted = False
        while not accepted:
            accepted = self._integrator.step(max_dt=limit - self.t)
            if self._integrator.errors or not np.isfinite(self._integrator.y).all():
                raise NonFiniteError(self.t)
        t = float(self._integrator.t)
        self.t = limit if limit - t < 1e-9 * self.dt else t
        self.y = np.asarray(self._integrator.y)

    def at(self, t: float) -> np.ndarray:
        return self.y
