"""The factors of a model's pieces in time: their integrals, and the steps that resolve them."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.integrate import cumulative_trapezoid, solve_ivp
from scipy.interpolate import CubicHermiteSpline

from netket_vmcs.errors import NonFiniteError
from netket_vmcs.operators.algebra.terms import Terms, site_rates
from netket_vmcs.operators.linear_form import Factors, with_linear_form
from netket_vmcs.operators.model import Model

_FEWEST_KNOTS = 50
"""The factors of a driven model are integrated in at least this many steps."""
_ACCURACY = 1e-4
"""Each of those steps errs by at most this share of `tol`, in radians."""


class Schedule:
    """L(t) = Σ fₖ(t) `pieces[k]` with f₀ = 1, from `start` to `end`.

    Args:
        repeats: Whether the model is periodic, with the period `end` − `start`.
        check_time: Is called at each evaluation of the model's factors, and may raise.

    Attributes:
        samples: The factors (n, K) at times that resolve them.
    """

    def __init__(
        self, model: Model, start: float, end: float, repeats: bool, tol: float,
        check_time: Callable[[], None],
    ) -> None:  # fmt: skip
        self._start, self._jumps_between = start, model.jumps_between
        self._period = end - start if repeats or model.is_constant else None

        def integrated(pieces: list[Terms], factors: Factors) -> tuple[np.ndarray, ...]:
            self.pieces = pieces
            rates = np.array([site_rates(p, model.hilbert.size).sum(axis=0) for p in pieces])
            scale = _ACCURACY * tol / np.maximum(rates.max(axis=1), 1e-300)
            knots, integrals = _integrated(model, factors, start, end, scale, check_time)
            return rates, knots, integrals, np.array([*map(factors, knots)])

        rates, knots, integrals, self.samples = with_linear_form(model, integrated)
        self._integrals = CubicHermiteSpline(knots, integrals, self.samples)
        # A drive that changes quickly needs short steps even if it is weak.
        sizes = np.abs(self.samples)
        changes = np.abs(np.diff(self.samples, axis=0, prepend=self.samples[:1]))
        changes = (changes / np.maximum(sizes.max(axis=0), 1e-300)).max(axis=1)
        # No step exceeds one radian, so a rate of at least 1/`max_step` enforces that limit.
        least = np.maximum(1 / model.longest_steps(knots), 1e-9 / (end - start))
        fastest = np.maximum((sizes @ rates).max(axis=1), least)
        radians = cumulative_trapezoid(fastest, knots, initial=0) + changes.cumsum()
        self._radians = knots, radians

    def factors(self, t: float) -> np.ndarray:
        """Return the fₖ(t), (K,)."""
        return self._integrals(self._within(np.array(t))[1], 1)

    def weights(self, times: np.ndarray) -> np.ndarray:
        """Return ∫ fₖ dt from each of `times` to the next, (steps, K)."""
        if len(self.pieces) == 1:
            return np.diff(times)[:, None]
        periods, rest = self._within(times)
        whole = self._integrals(self._radians[0][-1])
        return np.diff(self._integrals(rest), axis=0) + np.outer(np.diff(periods), whole)

    def radians(self, times: np.ndarray) -> np.ndarray:
        """Return the integral of the fastest rate up to each of `times`."""
        periods, rest = self._within(times)
        return np.interp(rest, *self._radians) + periods * self._radians[1][-1]

    def nodes(self, stops: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends of steps of at most `step` radians, and the index of each of `stops`.

        The number of steps between two stops is even, so every second node makes a grid too.
        """
        knots, own = self._radians
        # No step spans a jump of the factors, so that gates which commute are applied exactly.
        jumps = np.setdiff1d(self._jumps_between(stops[0], stops[-1]), stops)
        places = np.arange(len(stops)) + jumps.searchsorted(stops)
        stops = np.sort(np.append(stops, jumps))
        radians = self.radians(stops)
        counts = 2 * np.maximum(np.ceil(np.diff(radians) / (2 * step)), 1).astype(int)
        index = np.append(0, counts.cumsum())
        wanted = np.interp(np.arange(index[-1] + 1), index, radians)
        periods, rest = np.divmod(wanted, own[-1]) if self._period else (0, wanted)
        nodes = np.interp(rest, own, knots) + periods * (self._period or 0)
        nodes[index] = stops
        return nodes, index[places]

    def _within(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split `times` into a number of periods and a time in the first."""
        if self._period is None:
            return np.zeros_like(times), times
        periods, rest = np.divmod(times - self._start, self._period)
        return periods, self._start + rest


def mean_rates(model: Model, start: float, end: float) -> np.ndarray:
    """Return the `site_rates` (3, N) of `model`, roughly averaged from `start` to `end`."""
    if model.function is not None:
        return model.rates.mean(axis=0)
    sizes = np.abs([*map(model.factors, np.linspace(start, end, 17))]).mean(axis=0)
    return np.tensordot(sizes, model.rates, axes=1)


def _integrated(
    model: Model, factors: Factors, start: float, end: float, atol: np.ndarray,
    check_time: Callable[[], None],
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Return knots, and ∫ fₖ dt up to each, between which a cubic is accurate."""
    if model.is_constant:
        return np.array([start, end]), np.array([[0], [end - start]])

    def checked(t: float, _: np.ndarray) -> np.ndarray:
        check_time()
        if not np.isfinite(values := factors(t)).all():
            raise NonFiniteError(t)
        return values

    knots, integrals = [np.array([start])], [np.zeros((1, len(atol)))]
    longest = min((end - start) / _FEWEST_KNOTS, model.max_step)
    for span in pairwise(np.union1d([start, end], model.peak_times(start, end))):
        options = {"atol": atol, "rtol": 1e-12, "first_step": min(longest, span[1] - span[0]) / 4}
        part = solve_ivp(checked, span, integrals[-1][-1], "RK23", max_step=longest, **options)
        if not part.success:
            raise NonFiniteError(part.t[-1])
        knots.append(part.t[1:])
        integrals.append(part.y.T[1:])
    return np.concatenate(knots), np.concatenate(integrals)
