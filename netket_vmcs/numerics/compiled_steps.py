"""Take the steps of `ThirdOrder` in one compiled call of JAX, from one output time to the next.

The call returns every step that it has accepted, and `CompiledSteps` hands those out one at a time.
So logs, callbacks and budgets see the same steps as with any other stepper.

The loop is written here because Diffrax's step controllers pass their norm only the scaled error.
The norm of a redundant parametrisation needs the state too, and the summed error needs the slopes.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from math import ceil
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from netket_vmcs.errors import NonFiniteError

from .devices import jit_of_many_operations
from .panels import Panels
from .steppers import ODE, Accuracy, Outlook, ThirdOrder

MOST_STEPS = 64
"""One call takes at most this many steps, and a drive has at most this many panels."""
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 10.0
"""The safety factor on the next step size, and the bounds on its change, all as in SciPy."""
_DRIVE_SHARE = 1e-3
"""A polynomial stands in for a drive if its error is below this share of a step's tolerance."""
_STAGES = np.vstack([np.pad(ThirdOrder.A, [(0, 0), (0, 1)]), np.append(ThirdOrder.B, 0)])
_FRACTIONS = np.append(ThirdOrder.C, 1)


class System(Protocol):
    """The equation ẏ = F(c, y) as JAX functions. It must be hashable, and `arrays` is a pytree."""

    def motion(self, y: Array, factors: Array, arrays: Any) -> Any:
        """Return a tuple that begins with F, for the Liouvillian's `factors` c."""

    def errors(self, y: Array, error: Array, arrays: Any) -> tuple[Array, Array]:
        """Return `ODE.error_norm` and `ODE.observable_error`."""


class Drive(NamedTuple):
    """The K factors as Chebyshev `series` on `count` panels of one `width`, from `start` on."""

    start: Any
    width: Any
    count: Any
    series: Any  # (MOST_STEPS, terms, K)

    @classmethod
    def of(cls, start: float, width: float, series: np.ndarray) -> "Drive":
        """Pad the `series`, so that any number of panels shares the compiled code."""
        padded = np.zeros((MOST_STEPS, *series.shape[1:]))
        padded[: len(series)] = series
        return cls(float(start), float(width), len(series), padded)

    @classmethod
    def constant(cls, factors: np.ndarray) -> "Drive":
        """Hold the same `factors` at all times."""
        return cls.of(0, 1, Panels.constant_series(factors))

    def at(self, t: Array) -> Array:
        """Return the factors (K,)."""
        place = (t - self.start) / self.width
        panel = jnp.clip(jnp.floor(place), 0, self.count - 1)
        angle = jnp.arccos(jnp.clip(2 * (place - panel) - 1, -1, 1))
        return jnp.cos(angle * np.arange(self.series.shape[1])) @ self.series[panel.astype(int)]


class StepEnd(NamedTuple):
    """The start of a run of steps, or the end of one of them.

    Attributes:
        dt: The size of the next step.
        error: The step's `Stepper.last_error`.
        attempts: The number of times that the step was tried.
    """

    t: Any
    y: Any
    slope: Any
    dt: Any
    error: Any = 0.0
    attempts: Any = 0


class Path(NamedTuple):
    """The first `count` of the stacked `points` were reached. `motion` is the last evaluation."""

    count: Any
    points: StepEnd
    motion: Any


@partial(jit_of_many_operations, static=("system", "capacity"))
def take_steps(
    system: System, capacity: int, arrays: Any, drive: Drive, start: StepEnd, accuracy: Accuracy,
    outlook: Outlook, n_steps: int,
) -> Path:  # fmt: skip
    """Take up to `n_steps` steps, until `outlook.stop` is reached or no step is short enough.

    If `n_steps` is 0, only the motion at the start is evaluated, by the same compiled code.
    """

    def attempt(carry: tuple[StepEnd, Path, Array]) -> tuple[StepEnd, Path, Array]:
        here, path, _ = carry
        end = jnp.minimum(here.t + here.dt, outlook.limit_from(here.t, jnp))
        step = end - here.t

        def stage(i: Array, found: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            y = here.y + step * (jnp.asarray(_STAGES)[i] @ found[0])
            motion = system.motion(y, drive.at(here.t + step * jnp.asarray(_FRACTIONS)[i]), arrays)
            return found[0].at[i].set(motion[0]), y, motion

        slopes = jnp.zeros((len(_STAGES), len(here.y))).at[0].set(here.slope)
        first, last = jnp.where(n_steps > 0, jnp.array([1, len(_STAGES)]), jnp.arange(2))
        slopes, y, motion = jax.lax.fori_loop(first, last, stage, (slopes, here.y, path.motion))

        norm, seen = system.errors(here.y, step * (ThirdOrder.E @ slopes), arrays)
        error = ThirdOrder.true_share(slopes) * seen * (accuracy.total < np.inf)
        norm /= accuracy.each
        norm = jnp.where(norm < 1, jnp.maximum(norm, error / accuracy.share_of(step)), norm)
        is_accepted = (norm < 1) & (n_steps > 0)
        factor = jnp.nan_to_num(_SAFETY * norm ** (-1 / ThirdOrder.order), nan=0, posinf=np.inf)
        dt = step * jnp.clip(factor, _LEAST_FACTOR, jnp.where(here.attempts, 1, _MOST_FACTOR))

        reached = StepEnd(end, y, slopes[-1], dt, error, here.attempts + 1)
        points = jax.tree.map(lambda rows, row: rows.at[path.count].set(row), path.points, reached)
        choices = reached._replace(attempts=0), here._replace(dt=dt, attempts=here.attempts + 1)
        here = jax.tree.map(partial(jnp.where, is_accepted), *choices)
        # The gap between two times can be a subnormal number, which XLA takes for zero.
        count = path.count + is_accepted
        shortest = 2e-15 * jnp.abs(here.t) + 1e-300
        can_go_on = (dt > shortest) & jnp.isfinite(here.slope).all()
        goes_on = (count < n_steps) & (here.t < outlook.stop) & can_go_on
        return here, Path(count, points, motion), goes_on

    start = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), start)
    shapes = jax.eval_shape(system.motion, start.y, drive.series[0, 0], arrays)
    points = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape), x.dtype), start)
    empty = Path(jnp.zeros((), int), points, jax.tree.map(jnp.zeros_like, shapes))
    return jax.lax.while_loop(lambda carry: carry[2], attempt, (start, empty, jnp.array(True)))[1]


class CompiledODE(ODE, Protocol):
    """An equation whose steps `take_steps` can take."""

    def steps(self, drive: Drive, start: StepEnd, accuracy: Accuracy, outlook: Outlook) -> Path:
        """Call `take_steps` for any number of steps, and return its arrays on the host."""

    def count_evaluations(self, count: int) -> None:
        """Note that a step has taken `count` evaluations of the velocity."""


class CompiledSteps(ThirdOrder):
    """A `ThirdOrder` stepper that computes its steps in advance, in JAX.

    Args:
        factors: Gives the Liouvillian's factors (K,) at a time. It may be any Python function,
            since polynomials stand in for it. SciPy takes any step across a jump or a kink.
        rates: How fast each piece of the Liouvillian changes the state, (K,).
    """

    def __init__(
        self, factors: Callable[[float], np.ndarray], rates: np.ndarray, ode: CompiledODE,
        t: float, y: np.ndarray, dt: float, accuracy: Accuracy,
    ) -> None:  # fmt: skip
        super().__init__(ode, t, y, dt, accuracy)
        self._factors, self._rates = factors, rates
        self._compiled = ode
        self._ahead = deque[StepEnd]()
        self._taken_for = accuracy
        # All calls for a stretch of time share one drive, so their number changes no step.
        self._stretch: tuple[Drive, Outlook] | None = None

    def advance(self, limit: float) -> None:
        is_current = self._taken_for == self.accuracy
        if is_current and not self._ahead and self._stretch and self.t < self._stretch[1].stop:
            self._ahead = self._steps_ahead(*self._stretch)
        if not (is_current and self._ahead and self._ahead[0].t <= limit):
            self._stretch, self._taken_for = self._next_stretch(limit), self.accuracy
            self._ahead = self._steps_ahead(*self._stretch) if self._stretch else deque()
        if not self._ahead:
            return super().advance(limit)
        point = self._ahead.popleft()
        self._between = partial(_hermite, StepEnd(self.t, self.y, self.f, self.dt), point)
        self.t, self.y, self.f, self.h_abs = float(point.t), point.y, point.slope, point.dt
        self.last_error = float(point.error)
        self._compiled.count_evaluations(int(point.attempts) * self.n_stages)

    def _next_stretch(self, limit: float) -> tuple[Drive, Outlook] | None:
        """Return the drive from now on and the limits of its use, or None if no polynomial fits."""
        outlook = self.outlook or Outlook(limit, np.inf, limit)
        if len(self._rates) == 1:
            drive = Drive.constant(np.ones(1))
        else:
            drive, end = self._drive(outlook)
            if not drive.count:
                return None
            outlook = outlook._replace(limit=end)
        return drive, Outlook(*map(float, outlook._replace(stop=min(outlook.stop, outlook.limit))))

    def _steps_ahead(self, drive: Drive, outlook: Outlook) -> deque[StepEnd]:
        """Return the steps of one compiled call."""
        start = StepEnd(float(self.t), self.y, self.f, self.dt)
        path = self._compiled.steps(drive, start, Accuracy(*map(float, self.accuracy)), outlook)
        if not path.count:
            raise NonFiniteError(self.t)
        return deque(map(StepEnd, *(rows[: path.count].copy() for rows in path.points)))

    def _drive(self, outlook: Outlook) -> tuple[Drive, float]:
        """Sample the factors on panels no longer than a step, and return where the last ends."""
        span = outlook.limit - self.t
        count = max(ceil(span / outlook.longest * (1 - 1e-9)), 1)
        edges = self.t + span / count * np.arange(min(count, MOST_STEPS) + 1)
        edges[-1] = outlook.limit if count <= MOST_STEPS else edges[-1]
        found = []
        for nodes in Panels(edges).nodes.tolist():
            series = Panels.series(np.array([*map(self._factors, nodes)]))
            error = span / count * Panels.series_error(series) @ self._rates
            if not error < _DRIVE_SHARE * self.accuracy.each:
                break
            found.append(series)
        series = np.reshape(found, (-1, *series.shape))
        return Drive.of(self.t, span / count, series), edges[len(found)]


def _hermite(before: StepEnd, after: StepEnd, times: np.ndarray) -> np.ndarray:
    """Return the cubic (P, T) through both ends of a step, which is SciPy's dense output too."""
    step = after.t - before.t
    x = (times - before.t) / step
    ends = np.array([before.y, after.y, before.slope, after.slope])
    rising = x**2 * (3 - 2 * x)
    return ends.T @ [1 - rising, rising, step * x * (1 - x) ** 2, step * x**2 * (x - 1)]
