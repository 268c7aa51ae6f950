"""The factors of a model's pieces in time: their integrals, and the steps that resolve them."""

from collections.abc import Callable
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy.integrate import cumulative_trapezoid, solve_ivp
from scipy.interpolate import CubicHermiteSpline
from scipy.linalg import qr

from netket_vmcs.errors import NonFiniteError
from netket_vmcs.operators.algebra.terms import Terms, site_rates
from netket_vmcs.operators.model import Model

Factors: TypeAlias = Callable[[float], np.ndarray]

_FEWEST_KNOTS = 50
"""The factors of a driven model are integrated in at least this many steps."""
_ACCURACY = 1e-4
"""Each of those steps errs by at most this share of `tol`, in radians."""


class Schedule:
    """L(t) = Σ fₖ(t) `pieces[k]` with f₀ = 1, from `start` to `end`.

    Args:
        repeats: Whether the model goes on after `end` as it did after `start`.
        check_time: Is called whenever the model is, and may raise.

    Attributes:
        samples: The factors (n, K) at times that resolve them.
    """

    def __init__(
        self, model: Model, start: float, end: float, repeats: bool, tol: float,
        check_time: Callable[[], None],
    ) -> None:  # fmt: skip
        self._start, self._period = start, end - start if repeats or model.is_constant else None
        while True:
            self.pieces, factors = _linear_form(model)
            rates = np.array([site_rates(p, model.hilbert.size).sum(axis=0) for p in self.pieces])
            scale = _ACCURACY * tol / np.maximum(rates.max(axis=1), 1e-300)
            try:
                knots, integrals = _integrated(model, factors, start, end, scale, check_time)
                break
            except _NewTerm as new:
                model = model.also_at(*new.args)
        self.samples = np.array([*map(factors, knots)])
        self._integrals = CubicHermiteSpline(knots, integrals, self.samples)
        # A drive that changes quickly needs short steps even if it is weak.
        sizes = np.abs(self.samples)
        changes = np.abs(np.diff(self.samples, axis=0, prepend=self.samples[:1]))
        changes = (changes / np.maximum(sizes.max(axis=0), 1e-300)).max(axis=1)
        fastest = np.maximum((sizes @ rates).max(axis=1), 1e-9 / (end - start))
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
        (knots, own), radians = self._radians, self.radians(stops)
        counts = 2 * np.maximum(np.ceil(np.diff(radians) / (2 * step)), 1).astype(int)
        index = np.append(0, counts.cumsum())
        wanted = np.interp(np.arange(index[-1] + 1), index, radians)
        periods, rest = np.divmod(wanted, own[-1]) if self._period else (0, wanted)
        nodes = np.interp(rest, own, knots) + periods * (self._period or 0)
        nodes[index] = stops
        return nodes, index

    def _within(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split `times` into a number of periods and a time in the first."""
        if self._period is None:
            return np.zeros_like(times), times
        periods, rest = np.divmod(times - self._start, self._period)
        return periods, self._start + rest


class _NewTerm(Exception):
    """A function of time is no combination of its samples at the time that is the argument."""


def _linear_form(model: Model) -> tuple[list[Terms], Factors]:
    """Return pieces and their factors. For a function of time they are a basis of its samples."""
    if (function := model.function) is None:
        return model.pieces, model.factors
    shapes = {sites: tensor.shape for piece in model.pieces for sites, tensor in piece.items()}

    def flat(terms: Terms) -> np.ndarray:
        parts = (terms.get(sites, np.zeros(shape)).ravel() for sites, shape in shapes.items())
        return np.concatenate([np.zeros(1), *parts])

    samples = np.transpose([*map(flat, model.pieces)])
    triangle, order = qr(samples, mode="r", pivoting=True)
    sizes = np.abs(np.diagonal(triangle))
    chosen = order[: np.count_nonzero(sizes > 1e-10 * sizes[0])]
    basis, known = samples[:, chosen], dict[float, np.ndarray]()
    inverse = np.linalg.pinv(basis)

    def factors(t: float) -> np.ndarray:
        if t not in known:
            vector = flat(terms := function(t))
            known[t] = np.append(1, inverse @ vector)
            misfit = np.linalg.norm(basis @ known[t][1:] - vector)
            if terms.keys() - shapes.keys() or misfit > 1e-8 * sizes[0]:
                raise _NewTerm(t)
        return known[t]

    return [{}, *(model.pieces[k] for k in chosen)], factors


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
