"""Take time steps of an ordinary differential equation, with SciPy's solvers.

SciPy measures a step's error on the variables. The explicit steppers here ask the equations for
that norm instead, since an error in redundant parameters does not change the state.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import sparse
from scipy.integrate import DOP853, RK23, RK45, OdeSolution, Radau
from scipy.linalg import expm

from netket_vmcs.errors import NonFiniteError

from .budget import dense_work

DENSE_JACOBIAN = 1500
"""Implicit steps factorise the Jacobian as a dense matrix up to this size."""
_TRUE_OVER_ESTIMATED = 0.5
"""An embedded pair estimates the error of its lower order, and the true error is this share."""
_TRIAL_STEPS = 30
"""The trial of implicit steps is judged by their mean length over this many steps."""
_MANY_STEPS = 1500
"""Implicit steps are tried only if this many explicit ones would still be needed."""
_IMPLICIT_GAIN = 8
"""Implicit steps are kept only if they are this many times longer than explicit ones."""
_WORK_PER_FACTORISATION = 2e-3
"""The least work of a factorisation in an implicit step, with its share of a Jacobian."""
_MOST_GROWTH = 9.9
"""A step that grows by more than this factor has met SciPy's bound of 10, and not its tolerance."""
_HIGHEST_TERM = 1e-3
"""DOP853's interpolant errs by about this share of its last coefficient, or 1/8 of that term."""

Jacobian: TypeAlias = Callable[[float, np.ndarray], sparse.csr_array]


class ODE(Protocol):
    """The equation ẏ = `velocity(t, y)`. `ansatz.equations.Equations` explains the members."""

    max_step_error: float
    work: float

    def velocity(self, t: float, flat: np.ndarray) -> np.ndarray: ...

    def error_norm(self, flat: np.ndarray, error: np.ndarray) -> float: ...

    def observable_error(self, flat: np.ndarray, error: np.ndarray) -> float: ...


class Stepper(Protocol):
    """An integrator that takes one step at a time.

    Attributes:
        t: The time that has been reached.
        y: The variables at that time.
        interpolates: Whether `at` gives the variables between the ends of a step.
        last_error: The error that the last step has added to the state, or 0 if it is unknown.
    """

    t: float
    y: np.ndarray
    interpolates: bool
    last_error: float

    @property
    def dt(self) -> float:
        """The size of the next step."""

    def advance(self, limit: float) -> None:
        """Take one step that ends at `limit` or before."""

    def at(self, t: float) -> np.ndarray:
        """Return the variables at a time within the last step."""

    def along(self, times: np.ndarray) -> np.ndarray:
        """Return the variables (T, P) at increasing `times` within the last step."""


class Accuracy(NamedTuple):
    """The tolerances for the steps of a run.

    Attributes:
        each: The error that one step may make.
        total: The largest allowed sum of the errors of all steps.
        decay_rate: The rate at which earlier errors are forgotten.
        horizon: The time at which the run ends.
    """

    each: float
    total: float = np.inf
    decay_rate: float = 1.0
    horizon: float = np.inf

    def share_of(self, step: float) -> float:
        """Return a step's share of `total`. A jump in a drive needs some, however short it is."""
        return self.total * (self.decay_rate * step + 1e-6)


class Outlook(NamedTuple):
    """The limits on the steps to come.

    Attributes:
        limit: A time that no step may pass.
        longest: The longest step.
        stop: The next time at which the state is wanted. Steps may pass it.
    """

    limit: float
    longest: float
    stop: float

    def limit_from(self, t: Any, xp: Any = np) -> Any:
        """Return the latest end of a step from `t`, which leaves no very short step to `limit`."""
        left = self.limit - t
        is_last = left <= self.longest * (1 + 1e-9)
        return xp.where(is_last, self.limit, t + xp.minimum(self.longest, left / 2))


class Stiffness(NamedTuple):
    """The properties of the equations that implicit steps need.

    Attributes:
        fastest_rate: The rate that limits explicit steps, if the equations are stiff.
        jacobian: ∂ẏ/∂y, or None to take it by finite differences.
    """

    fastest_rate: float
    jacobian: Jacobian | None


class _SciPyStepper:
    """A mixin that turns one of SciPy's solvers with dense output into a `Stepper`."""

    interpolates = True
    fits_drive = False
    last_error = 0.0
    outlook: Outlook | None = None
    """The limits on the steps to come, for a subclass that computes its steps in advance."""
    t: float
    y: np.ndarray
    f: np.ndarray
    h_abs: float
    _between: Callable[[np.ndarray], np.ndarray] | None
    step: Callable[[], object]
    dense_output: Callable[[], Callable[[np.ndarray], np.ndarray]]

    @property
    def dt(self) -> float:
        return float(self.h_abs)

    def advance(self, limit: float) -> None:
        if not np.isfinite(self.f).all():
            raise NonFiniteError(self.t)
        self.t_bound = limit
        self.status = "running"
        self._between = None
        before, planned = self.t, self.h_abs
        self.step()
        if self.status == "failed":
            raise NonFiniteError(self.t)
        # A step that the caller has cut very short is no reason for a short one after it.
        if self.t == limit and self.h_abs > _MOST_GROWTH * (limit - before):
            self.h_abs = max(self.h_abs, planned)

    def at(self, t: float) -> np.ndarray:
        return self.y if t == self.t else self.along(np.array([t]))[0]

    def along(self, times: np.ndarray) -> np.ndarray:
        self._between = self._between or self.dense_output()
        return self._between(times).T


class RungeKutta(_SciPyStepper):
    """An embedded explicit pair, whose error is measured in the norm of the equations.

    Attributes:
        order_gain: The true error over the estimated one is about this number times the relative
            change of the velocity during the step.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    E: np.ndarray
    order: int
    n_stages: int
    order_gain = 1.0

    def __init__(self, ode: ODE, t: float, y: np.ndarray, dt: float, accuracy: Accuracy) -> None:
        super().__init__(ode.velocity, t, y, np.inf, first_step=dt)  # type: ignore[call-arg]
        # SciPy's wrappers refer to the solver, which would keep its arrays until a full collection.
        self.fun = self.fun_vectorized = ode.velocity
        self.accuracy = accuracy
        self._ode = ode

    def _estimate_error_norm(self, slopes: np.ndarray, step: float, scale: np.ndarray) -> float:
        """Return the step's error over what is allowed. SciPy accepts the step if it is below 1."""
        ode = self._ode
        with np.errstate(all="ignore"):
            error = step * self.error_rate(slopes)
            norm = ode.error_norm(self.y, error) / min(self.accuracy.each, ode.max_step_error)
            if self.accuracy.total < np.inf and norm < 1:
                self.last_error = self.true_share(slopes) * ode.observable_error(self.y, error)
                norm = max(norm, self.last_error / self.accuracy.share_of(step))
        return norm if np.isfinite(norm) else np.inf

    @classmethod
    def error_rate(cls, slopes: np.ndarray) -> np.ndarray:
        """Estimate a step's error over its length, from the slopes at its stages and its end."""
        return cls.E @ slopes

    @classmethod
    def true_share(cls, slopes: Any) -> Any:
        """Estimate the ratio of the true error to that of `error_rate`, in NumPy or in JAX."""
        first, change = slopes[0], slopes[-1] - slopes[0]
        relative = (change @ change / (first @ first + 1e-300)) ** 0.5
        share = slopes.__array_namespace__().minimum(1, cls.order_gain * relative)
        return _TRUE_OVER_ESTIMATED * share


class Solver(Stepper, Protocol):
    """A stepper that `AdaptiveStepper` can direct. That class explains the members."""

    accuracy: Accuracy
    outlook: Outlook | None
    fits_drive: bool


ExplicitSolver: TypeAlias = Callable[[Any, float, np.ndarray, float, Accuracy], Solver]
"""Makes a `Solver`, as the subclasses of `RungeKutta` do."""


class ThirdOrder(RungeKutta, RK23):
    """The Bogacki-Shampine pair, for velocities that are not smooth enough for higher orders."""

    order_gain = 4.0


class FifthOrder(RungeKutta, RK45):
    """The Dormand-Prince pair."""


class EighthOrder(RungeKutta, DOP853):
    """Hairer's DOP853, for very small tolerances."""

    @classmethod
    def error_rate(cls, slopes: np.ndarray) -> np.ndarray:
        """Scale the fifth-order estimate down by about its ratio to the third-order estimate."""
        fifth, third = cls.E5 @ slopes, cls.E3 @ slopes
        return fifth * np.sqrt(fifth @ fifth / (fifth @ fifth + 0.01 * third @ third or 1))

    def dense_output(self) -> Callable[[np.ndarray], np.ndarray]:  # type: ignore[override]
        """Interpolate within the last step, or take it again in parts if that is inaccurate.

        Once fast modes have decayed, a step can go far beyond the limit of stability. Its end is
        then still accurate, but its interpolation is not, as the term of highest order shows.
        """
        whole = DOP853.dense_output(self)
        error = _HIGHEST_TERM * self._ode.error_norm(self.y, whole.F[-1])
        if not error > max(min(self.accuracy.each, self._ode.max_step_error), 1e-12):
            return whole
        ends = np.linspace(self.t_old, self.t, 4)
        inner = EighthOrder(self._ode, self.t_old, self.y_old, ends[1] - ends[0], self.accuracy)
        times, parts = [inner.t], []
        for end in ends[1:]:
            while inner.t < end:
                inner.advance(end)
                times.append(inner.t)
                parts.append(inner.dense_output())
        return OdeSolution(times, parts)


class _Implicit(_SciPyStepper, Radau):
    """Radau IIA. SciPy does not expose the error estimate, so `last_error` is the tolerance."""

    lu: Callable[..., Any]
    solve_lu: Callable[..., Any]

    def __init__(
        self, ode: ODE, t: float, y: np.ndarray, dt: float, accuracy: Accuracy,
        jacobian: Jacobian | None,
    ) -> None:  # fmt: skip
        self.accuracy = accuracy
        self._ode = ode
        self.last_error = min(accuracy.each / 2, ode.max_step_error)
        if jacobian is not None:
            self.last_error = min(self.last_error, accuracy.total / 1000)
        matrix = jacobian and (lambda t, y: _factorisable(jacobian(t, y)))
        options = {"rtol": 1e-9, "atol": self.last_error, "jac": matrix, "first_step": dt}
        super().__init__(ode.velocity, t, y, np.inf, **options)
        # On NaN, SciPy's linear algebra raises a ValueError, which would not pass for a divergence.
        self.lu, self.solve_lu = self._on_finite(self.lu), self._on_finite(self.solve_lu)

    def _on_finite(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Make `function` raise a NonFiniteError if its last argument is not finite."""

        def checked(*arguments: Any) -> Any:
            last = arguments[-1]
            if not np.isfinite(last.data if sparse.issparse(last) else last).all():
                raise NonFiniteError(self.t)
            return function(*arguments)

        return checked

    def advance(self, limit: float) -> None:
        before = self.nlu
        super().advance(limit)
        each = _WORK_PER_FACTORISATION + dense_work(min(len(self.y), DENSE_JACOBIAN))
        self._ode.work += (self.nlu - before) * each


def _factorisable(matrix: sparse.csr_array) -> np.ndarray | sparse.csc_array:
    """Return a small Jacobian as a dense matrix, and only the large entries of a large one."""
    if matrix.shape[0] <= DENSE_JACOBIAN:
        return matrix.toarray()
    # These entries have sparse factors, and suffice for Newton's iteration.
    return sparse.csc_array(matrix * (abs(matrix) > 0.01 * abs(matrix).max()))


class AdaptiveStepper:
    """Takes `explicit` steps, and with a `stiffness` implicit ones while those are much longer."""

    interpolates = True
    outlook: Outlook | None = None
    """The limits on the steps to come, which the caller may set before each step."""

    def __init__(
        self, ode: ODE, t: float, y: np.ndarray, dt: float, accuracy: Accuracy,
        explicit: ExplicitSolver, stiffness: Stiffness | None = None,
    ) -> None:  # fmt: skip
        self._ode = ode
        self.t, self.y, self.last_error = t, y, 0.0
        self._explicit, self._stiffness = explicit, stiffness
        self._solver: Solver = explicit(ode, t, y, dt, accuracy)
        self._since, self._n_steps = t, 0
        self._wait = 3 * _TRIAL_STEPS
        self._explicit_step = 0.0  # While the steps are implicit, the last mean explicit step.

    @property
    def dt(self) -> float:
        return self._solver.dt

    @property
    def accuracy(self) -> Accuracy:
        """The tolerances for the steps to come."""
        return self._solver.accuracy

    @property
    def fits_drive(self) -> bool:
        """Whether the next step fits polynomials to a drive, and so sees its jumps and kinks."""
        return self._solver.fits_drive and self._n_steps != self._wait

    def set_tolerance(self, each: float) -> None:
        """Change `Accuracy.each` for the steps to come."""
        self._solver.accuracy = self._solver.accuracy._replace(each=each)

    def advance(self, limit: float) -> None:
        is_due = self._n_steps == (_TRIAL_STEPS if self._explicit_step else self._wait)
        if is_due and self._stiffness is not None:
            self._choose_solver(self._stiffness, (self.t - self._since) / self._n_steps)
        solver = self._solver
        solver.outlook = self.outlook
        solver.advance(limit)
        self.t, self.y, self.last_error = solver.t, solver.y, solver.last_error
        self._n_steps += 1

    def at(self, t: float) -> np.ndarray:
        return self._solver.at(t)

    def along(self, times: np.ndarray) -> np.ndarray:
        return self._solver.along(times)

    def _choose_solver(self, stiffness: Stiffness, mean_step: float) -> None:
        """Try implicit steps if the fastest rate limits the explicit ones, or give them up."""
        self._since, self._n_steps = self.t, 0
        accuracy = self._solver.accuracy
        here = (self._ode, self.t, self.y)
        if not self._explicit_step:
            is_far = np.inf > accuracy.horizon > self.t + _MANY_STEPS * mean_step
            if is_far and mean_step * stiffness.fastest_rate >= 0.05:
                self._solver = _Implicit(*here, mean_step, accuracy, stiffness.jacobian)
                self._explicit_step = mean_step
        elif max(mean_step, self.dt) < _IMPLICIT_GAIN * self._explicit_step:
            self._solver = self._explicit(*here, self._explicit_step, accuracy)
            self._explicit_step = 0.0
            self._wait = 4 * self._wait


class ExponentialStepper:
    """Takes steps of any length for ẏ = A y with a constant A, by the dense exp(A Δt)."""

    interpolates = False
    last_error = 0.0

    def __init__(self, ode: ODE, generator: np.ndarray, t: float, y: np.ndarray) -> None:
        self._ode = ode
        self._generator = generator
        self.t, self.y, self.dt = t, y, np.inf
        self._norm = np.abs(generator).sum(axis=1).max()
        self._before = (t, y)
        self._propagators: dict[float, np.ndarray] = {}

    def advance(self, limit: float) -> None:
        step = limit - self.t
        self._before = (self.t, self.y)
        self.dt, propagator = self._propagator(self.t, limit)
        self.last_error = self._norm * (abs(step - self.dt) + 1e-15 * step)
        self.t, self.y = limit, propagator @ self.y

    def at(self, t: float) -> np.ndarray:
        return self.y

    def along(self, times: np.ndarray) -> np.ndarray:
        t, y = self._before
        found = []
        for later in times.tolist():
            t, y = later, self._propagator(t, later)[1] @ y
            found.append(y)
        return np.array(found)

    def _propagator(self, start: float, end: float) -> tuple[float, np.ndarray]:
        """Return Δt = `end` − `start` up to rounding, and exp(A Δt). The last two are kept."""
        for step, propagator in self._propagators.items():
            if abs(end - start - step) <= 1e-14 * max(abs(end), abs(start)):
                return step, propagator
        self._propagators = dict([*self._propagators.items()][-1:])
        n_products = 8 + np.log2(1 + self._norm * (end - start))
        self._ode.work += 2 * n_products * dense_work(len(self.y))
        self._propagators[end - start] = expm(self._generator * (end - start))
        return end - start, self._propagators[end - start]
