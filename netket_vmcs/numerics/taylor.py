"""Take long steps of ẏ = Σ fₖ(t) Aₖ y, each by the Taylor series of y.

Within a step the factors fₖ are polynomials through samples. Each further term of the series then
costs one product with the matrices, and all terms come from one compiled call. That takes fewer
products than a Runge-Kutta pair, and far fewer calls from Python.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from scipy import sparse

from netket_vmcs.errors import NonFiniteError

from .compiling import compiled
from .steppers import ODE, Accuracy, Outlook

_DEGREE = 12
_NODES = (1 + chebyshev.chebpts2(_DEGREE + 1) * (1 - 1e-9)) / 2
"""The samples' places within a step. None lies on an end, where a factor may jump."""
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, _DEGREE))
_TO_POWERS = np.transpose(
    [
        np.pad(Chebyshev.basis(n, [0, 1]).convert(kind=Polynomial).coef, (0, _DEGREE - n))
        for n in range(_DEGREE + 1)
    ]
)
_USUAL_TERMS, _MOST_TERMS = 40, 56
"""The steps are sized for the first number of terms, and one that needs the second is halved."""
_SERIES_SHARE = 0.01
"""The share of a step's allowed error at which its series ends. A few more terms cost little."""
_ROUNDING = 1e-15
_MOST_NOISE = 1e-3
"""At most this share of a factor's change is put down to the rounding of the samples' times."""
_SHORTEST_STEP = 16
"""No step spans fewer floating-point numbers than this, unless it is cut short."""
_WORK_PER_TRIAL, _WORK_PER_ENTRY = 1e-4, 1e-9
"""The work of one trial of a step, and of one entry of a matrix in one term."""


class LinearSystem:
    """The `matrices` Aₖ side by side, with the function that gives their `factors` at a time.

    The first factor is always 1.

    Attributes:
        norms: The largest absolute row sum of each matrix.
    """

    def __init__(
        self, matrices: Sequence[sparse.csr_array], factors: Callable[[float], np.ndarray]
    ) -> None:
        self.factors = factors
        self.norms = np.array([abs(matrix).sum(axis=1).max() for matrix in matrices])
        stacked = sparse.csr_array(sparse.hstack(matrices, format="csr"))
        # Unsigned indices spare the compiled loop a test for negative ones.
        self.arrays = (
            stacked.indptr.astype(np.uint32),
            stacked.indices.astype(np.uint32),
            stacked.data.astype(float),
        )


class TaylorSteps:
    """An explicit solver for `AdaptiveStepper`, whose `last_error` bounds what a step leaves out.

    Args:
        ode: Supplies the norm of an error, and is charged the work.
    """

    interpolates = fits_drive = True
    outlook: Outlook | None = None

    def __init__(
        self, system: LinearSystem, ode: ODE, t: float, y: np.ndarray, dt: float, accuracy: Accuracy
    ) -> None:
        self._system, self._ode = system, ode
        self.t, self.y, self.dt = t, y, dt
        self.accuracy = accuracy
        self.last_error = 0.0
        self._error_per_entry = ode.error_norm(y, np.ones(len(y)))
        self._terms = np.empty((_MOST_TERMS, len(y)))
        self._sizes = np.empty(_MOST_TERMS)
        self._weighted = np.empty(len(system.norms) * len(y))
        self._begin, self._n_terms = t, 0

    def advance(self, limit: float) -> None:
        accuracy, most = self.accuracy, self._ode.max_step_error
        shortest = _SHORTEST_STEP * math.ulp(self.t or limit)
        while self.dt > shortest:
            end = min(self.t + self.dt, limit)
            if self._try_step(end, min(accuracy.each, most, accuracy.share_of(end - self.t))):
                return
        # Times cannot place a jump of a factor more closely, so this step may exceed its share.
        if not self._try_step(min(self.t + shortest, limit), most):
            raise NonFiniteError(self.t)

    def at(self, t: float) -> np.ndarray:
        return self.y if t == self.t else self.along(np.array([t]))[0]

    def along(self, times: np.ndarray) -> np.ndarray:
        places = (times - self._begin) / (self.t - self._begin)
        return np.vander(places, self._n_terms, increasing=True) @ self._terms[: self._n_terms]

    def _try_step(self, end: float, allowed: float) -> bool:
        """Step to `end` if the error is `allowed`, and in any case choose the next `dt`."""
        ode, step = self._ode, end - self.t
        ode.work += _WORK_PER_TRIAL
        powers, misfit = self._polynomials(step, allowed)
        growth = 0.9 * (allowed / (misfit + 1e-300)) ** (1 / _DEGREE)
        if not misfit <= allowed:
            self.dt = step * (growth if growth > 0.2 else 0.2)
            return False
        count, rest = self._expand(powers, _SERIES_SHARE * allowed)
        sizes = self._sizes[:count]
        # Large terms cancel, and only a shorter step can lessen the rounding that they leave.
        rounding = _ROUNDING * self._error_per_entry * (sizes.max() - sizes[0])
        if not (count < _MOST_TERMS and rounding <= allowed):
            self.dt = step / 2
            return False
        growth = min(growth, (_USUAL_TERMS / count) ** 1.5, (allowed / (rounding + 1e-300)) ** 0.05)
        # A step that the caller has cut short is no reason for a shorter one.
        self.dt = max(step * min(growth, 10), self.dt * (growth > 1))
        self._begin, self._n_terms = self.t, count
        self.t, self.y = end, self._terms[:count].sum(axis=0)
        self.last_error = misfit + rest + rounding
        return True

    def _polynomials(self, step: float, allowed: float) -> tuple[np.ndarray, float]:
        """Return the factors times `step` in powers (terms, K) of its share, and their error."""
        system = self._system
        if len(system.norms) == 1:
            return np.full((1, 1), step), 0.0
        samples = np.array([*map(system.factors, (self.t + step * _NODES).tolist())])
        if not np.isfinite(samples).all():
            return samples, np.inf
        series = step * _TO_SERIES @ samples
        sizes = np.abs(series)
        by_times = min(8 * math.ulp(self.t) / step, _MOST_NOISE) * sizes[1:].max(axis=0)
        sizes *= sizes > by_times + 10 * _ROUNDING * sizes[0]
        errors = sizes @ system.norms * self._ode.error_norm(self.y, self.y)
        # Negligible orders are dropped, since as powers they would be large and cancel.
        tails = errors[::-1].cumsum()[::-1]
        count = max(np.count_nonzero(tails > _SERIES_SHARE * allowed), 1)
        return _TO_POWERS[:count, :count] @ series[:count], tails[min(count, _DEGREE - 1)]

    def _expand(self, powers: np.ndarray, allowed: float) -> tuple[int, float]:
        """Fill in the terms until the rest is `allowed`, and return their number and that rest."""
        system = self._system
        self._terms[0] = self.y
        reach = (np.abs(powers) @ system.norms)[::-1].cumsum()[::-1] * self._error_per_entry
        count, rest = _expand(
            *system.arrays, powers, reach, allowed, self._terms, self._sizes, self._weighted
        )
        self._ode.work += count * _WORK_PER_ENTRY * (len(system.arrays[2]) + len(self._weighted))
        return count, rest


@compiled
def _expand(
    starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, powers: np.ndarray,
    reach: np.ndarray, allowed: float, terms: np.ndarray, sizes: np.ndarray, weighted: np.ndarray,
) -> tuple[int, float]:  # fmt: skip
    """Fill `terms` by (n + 1) yₙ₊₁ = Σₖ Aₖ Σⱼ fₖⱼ yₙ₋ⱼ, and `sizes` with their largest entries.

    The series that ends at yₙ misses the equation by Σⱼ `reach[j]` |yₙ₋ⱼ| at most, where `reach[j]`
    sums ‖Aₖ‖ |fₖᵢ| over i ≥ j. The integral of that is the rest. Unlike the last term alone, it
    is not misled by a term that happens to vanish.
    """
    most, length = terms.shape
    n_powers, n_pieces = powers.shape
    rest = np.inf
    for n in range(most):
        size = 0.0
        for i in range(length):
            size = max(size, abs(terms[n, i]))
        sizes[n] = size
        rest = 0.0
        for j in range(min(n + 1, n_powers)):
            rest += reach[j] * sizes[n - j] / (n + 1)
        if rest <= allowed or n + 1 == most:
            return n + 1, rest
        for k in range(n_pieces):
            own = weighted[k * length : (k + 1) * length]
            for i in range(length):
                own[i] = powers[0, k] * terms[n, i]
            for j in range(1, min(n + 1, n_powers) if k else 1):
                factor, earlier = powers[j, k], terms[n - j]
                for i in range(length):
                    own[i] += factor * earlier[i]
        for i in range(length):
            total = 0.0
            for place in range(starts[i], starts[i + 1]):
                total += entries[place] * weighted[columns[place]]
            terms[n + 1, i] = total / (n + 1)
    return most, rest
