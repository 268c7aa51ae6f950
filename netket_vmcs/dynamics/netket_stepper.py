"""NetKet's ODE solvers, as a `Stepper`."""

import warnings
from collections.abc import Callable
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from netket.experimental.dynamics import AbstractSolver, Integrator

from netket_vmcs.ansatz.equations import Equations
from netket_vmcs.errors import AccuracyWarning, NonFiniteError
from netket_vmcs.numerics.steppers import Accuracy
from netket_vmcs.numerics.threads import require_unforked

ErrorNorm: TypeAlias = Literal["euclidean", "maximum", "qgt"] | Callable[..., jax.Array] | None


class NetKetStepper:
    """One of `netket.experimental.dynamics`' solvers, which lands on every output time.

    Up to the time `careful_until`, which is the end of the equations' `transient`, each step of a
    fixed size is taken in adaptive pieces.
    """

    interpolates = False
    last_error = 0.0
    t: float
    y: np.ndarray
    _integrator: Integrator

    def __init__(
        self, equations: Equations, t: float, y: np.ndarray, solver: AbstractSolver,
        norm: ErrorNorm, careful_until: float,
    ) -> None:  # fmt: skip
        require_unforked()
        self._equations = equations
        self._solver, self._norm = solver, norm
        self._careful_until = t if solver.adaptive else careful_until
        self._has_warned = False
        self._start_from(t, y)

    @property
    def dt(self) -> float:
        return float(self._integrator.dt)

    def advance(self, limit: float) -> None:
        if self.t < self._careful_until:
            end = self._snap(min(self.t + self.dt, limit), limit)
            pieces = self._equations.stepper(self.t, self.y, self.dt / 10, Accuracy(2e-5))
            while pieces.t < end:
                pieces.advance(end)
            self._start_from(end, pieces.y)
            return
        integrator = self._integrator
        accepted = False
        while not accepted:
            # NetKet's step control would otherwise be compiled anew at every step.
            with jax.disable_jit():
                accepted = integrator.step(max_dt=limit - self.t)
            if integrator.errors or not np.isfinite(integrator.y).all():
                raise NonFiniteError(self.t)
        self.t, self.y = self._snap(float(integrator.t), limit), np.asarray(integrator.y)
        if "MIN_DT" in str(integrator.warnings.name) and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"At t = {self.t:.3g} the `ode_solver` is at the lower end of its `dt_limits`, "
                "where it accepts steps whatever their error. Lower that limit, or use the "
                "default solver.",
                AccuracyWarning,
                stacklevel=2,
            )

    def at(self, t: float) -> np.ndarray:
        return self.y

    def along(self, times: np.ndarray) -> np.ndarray:
        raise NotImplementedError("NetKet's solvers give the state only at the ends of steps.")

    def _snap(self, t: float, limit: float) -> float:
        return limit if limit - t < 1e-9 * self.dt else t

    def _start_from(self, t: float, y: np.ndarray) -> None:
        self.t, self.y = t, y
        equations, solver = self._equations, self._solver

        def velocity(t: float, y: jax.Array, stage: int = 0) -> jax.Array:
            with jax.disable_jit(False):
                return jnp.asarray(equations.velocity(float(t), np.asarray(y)))

        def on_the_state(x: jax.Array) -> jax.Array:
            return jnp.asarray(equations.error_norm(self.y, np.asarray(x)))

        def on_parameters(x: jax.Array) -> jax.Array:
            return self._norm(equations.start.rates(np.asarray(x)))  # type: ignore[misc,operator]

        norm = on_parameters if callable(self._norm) else self._norm
        norm = on_the_state if norm == "qgt" else norm
        self._integrator = Integrator(
            velocity, solver, t, jnp.asarray(y), solver.adaptive, solver.integrator_params, norm
        )
