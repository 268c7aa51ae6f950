"""Ways to take a time step, behind one interface."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.integrate import DOP853, RK23, RK45, Radau
from scipy.linalg import expm

from ..ansatz.interface import Equations
from ..errors import NonFiniteError

DEFAULT_TOLERANCE = 2e-4
_LASTING = 0.5
"""The error that stays, over the estimate, which is that of a method of lower order."""
_DENSE_JACOBIAN, _NUMERICAL_JACOBIAN = 1500, 300
_TRIAL_STEPS, _MANY_STEPS, _IMPLICIT_GAIN = 30, 1500, 8


class Stepper(Protocol):
    """Attributes:
    t: The time that has been reached, `y` the parameters there, and `dt` the next step.
    last_error: What the last step has added to the error of the state, as far as is known.
    """

    t: float
    y: np.ndarray
    interpolates: bool
    last_error: float

    @property
    def dt(self) -> float: ...

    def advance(self, limit: float) -> None:
        """Take one step that ends at `limit` or before."""

    def at(self, t: float) -> np.ndarray:
        """The parameters at a time within the last step."""


class Accuracy(NamedTuple):
    """What is asked of the steps of a run that ends at `horizon`.

    Attributes:
        each: The error that one step may make.
        total: What the errors may add up to, if they are forgotten at the rate `fading`.
    """

    each: float
    total: float = np.inf
    fading: float = 1.0
    horizon: float = np.inf

    def lasting(self, step: float) -> float:
        """A step's share of the total. A jump in a drive needs some however short the step is."""
        return self.total * (self.fading * step + 1e-6)


class _SciPyStepper:
    """One of SciPy's solvers with dense output."""

    interpolates, last_error = True, 0.0
    t: float
    y: np.ndarray
    f: np.ndarray
    h_abs: float
    _between: Callable[[float], np.ndarray] | None
    step: Callable[[], object]
    dense_output: Callable[[], Callable[[float], np.ndarray]]

    @property
    def dt(self) -> float:
        return float(self.h_abs)

    def advance(self, limit: float) -> None:
        if not np.isfinite(self.f).all():
            raise NonFiniteError(self.t)
        self.t_bound, self.status, self._between = limit, "running", None
        self.step()
        if self.status == "failed":
            raise NonFiniteError(self.t)

    def at(self, t: float) -> np.ndarray:
        if t == self.t:
            return self.y
        self._between = self._between or self.dense_output()
        return self._between(t)


class _RungeKutta(_SciPyStepper):
    """An explicit pair, its error measured on the state."""

    E: np.ndarray
    shortness: float

    def __init__(
        self, equations: Equations, t: float, y: np.ndarray, dt: float, accuracy: Accuracy
    ) -> None:
        super().__init__(equations.velocity, t, y, np.inf, first_step=dt)  # type: ignore[call-arg]
        self.accuracy, self._equations = accuracy, equations

    def _estimate_error_norm(self, slopes: np.ndarray, step: float, scale: np.ndarray) -> float:
        equations, accuracy = self._equations, self.accuracy
        with np.errstate(all="ignore"):
            error = step * self._error_rate(slopes)
            norm = equations.error_norm(self.y, error) / min(
                accuracy.each, equations.loosest_step_tol
            )
            if accuracy.total < np.inf and norm < 1:
                # The true error is smaller than the estimate by the step over the time scale.
                turn = np.linalg.norm(slopes[-1] - slopes[0]) / (
                    np.linalg.norm(slopes[0]) or 1e-300
                )
                share = _LASTING * min(1, self.shortness * turn)
                self.last_error = share * equations.lasting_error(self.y, error)
                norm = max(norm, self.last_error / accuracy.lasting(step))
        return norm if np.isfinite(norm) else np.inf

    def _error_rate(self, slopes: np.ndarray) -> np.ndarray:
        return self.E @ slopes


class _ThirdOrder(_RungeKutta, RK23):
    """A regularised velocity is not smooth enough for higher orders to pay, and at late times
    this method covers more time for each evaluation before it turns unstable."""

    shortness = 4.0


class _FifthOrder(_RungeKutta, RK45):
    shortness = 1.0


class _EighthOrder(_RungeKutta, DOP853):
    """For exact states, whose steps are the only error and are therefore made fine."""

    shortness = 1.0

    def _error_rate(self, slopes: np.ndarray) -> np.ndarray:
        """The estimate of fifth order, scaled down by how much it beats that of third."""
        fifth, third = self.E5 @ slopes, self.E3 @ slopes
        return fifth * np.sqrt(fifth @ fifth / (fifth @ fifth + 0.01 * third @ third or 1))


class _Implicit(_SciPyStepper, Radau):
    """SciPy keeps its error estimate to itself, so the tolerance is counted in full."""

    def __init__(
        self, equations: Equations, t: float, y: np.ndarray, dt: float, accuracy: Accuracy
    ) -> None:
        def jacobian(t: float, y: np.ndarray) -> np.ndarray | sparse.csc_array:
            matrix = equations.jacobian(t, y)
            if len(y) <= _DENSE_JACOBIAN:
                return matrix.toarray()
            # The fast part is enough for the iteration, and has sparse factors.
            return sparse.csc_array(matrix * (abs(matrix) > 0.01 * abs(matrix).max()))

        self.accuracy = accuracy
        finest = accuracy.total / 1000 if equations.is_smooth else np.inf
        self.last_error = min(accuracy.each / 2, equations.loosest_step_tol, finest)
        options = {"jac": jacobian if equations.is_smooth else None, "first_step": dt}
        super().__init__(
            equations.velocity, t, y, np.inf, rtol=1e-9, atol=self.last_error, **options
        )


class AdaptiveStepper:
    """Explicit steps, and implicit ones for as long as those are much longer."""

    interpolates = True

    def __init__(
        self, equations: Equations, t: float, y: np.ndarray, dt: float, accuracy: Accuracy
    ) -> None:
        self._equations, self.t, self.y, self.last_error = equations, t, y, 0.0
        smooth = _EighthOrder if equations.is_linear else _FifthOrder
        self._explicit = smooth if equations.is_smooth else _ThirdOrder
        self._method: _RungeKutta | _Implicit = self._explicit(equations, t, y, dt, accuracy)
        self._since, self._n_steps, self._wait, self._explicit_step = t, 0, 3 * _TRIAL_STEPS, 0.0

    @property
    def dt(self) -> float:
        return self._method.dt

    def set_tolerance(self, each: float) -> None:
        self._method.accuracy = self._method.accuracy._replace(each=each)

    def advance(self, limit: float) -> None:
        if self._n_steps == (_TRIAL_STEPS if self._explicit_step else self._wait):
            self._choose((self.t - self._since) / self._n_steps)
        method = self._method
        method.advance(limit)
        self.t, self.y, self.last_error = method.t, method.y, method.last_error
        self._n_steps += 1

    def at(self, t: float) -> np.ndarray:
        return self._method.at(t)

    def _choose(self, mean_step: float) -> None:
        accuracy, self._since, self._n_steps = self._method.accuracy, self.t, 0
        here = (self._equations, self.t, self.y)
        if not self._explicit_step:
            is_far = np.inf > accuracy.horizon > self.t + _MANY_STEPS * mean_step
            if is_far and self._may_be_stiff(mean_step):
                self._method, self._explicit_step = _Implicit(*here, mean_step, accuracy), mean_step
        elif max(mean_step, self.dt) < _IMPLICIT_GAIN * self._explicit_step:
            self._method = self._explicit(*here, self._explicit_step, accuracy)
            self._explicit_step, self._wait = 0.0, 4 * self._wait

    def _may_be_stiff(self, step: float) -> bool:
        """Whether the fastest rate limits the steps, and the Jacobian can be factorised."""
        model, size = self._equations.model, len(self.y)
        if step * model.pace < 0.05:
            return False
        if not self._equations.is_smooth:
            return size <= _NUMERICAL_JACOBIAN
        return size <= _DENSE_JACOBIAN or model.rates[:, 1].max() < 0.01 * model.pace


class ExponentialStepper:
    """Steps of any length for constant linear equations, by the dense exponential."""

    interpolates, last_error = False, 0.0

    def __init__(self, equations: Equations, t: float, y: np.ndarray) -> None:
        self.t, self.y, self.dt = t, y, np.inf
        self._generator = equations.jacobian(t, y).toarray()
        self._norm = np.abs(self._generator).sum(axis=1).max()

    def advance(self, limit: float) -> None:
        step = limit - self.t
        if abs(step - self.dt) > 1e-14 * max(abs(limit), abs(self.t)):
            self.dt, self._propagator = step, expm(self._generator * step)
        self.last_error = self._norm * (abs(step - self.dt) + 1e-15 * step)
        self.t, self.y = limit, self._propagator @ self.y

    def at(self, t: float) -> np.ndarray:
        return self.y
