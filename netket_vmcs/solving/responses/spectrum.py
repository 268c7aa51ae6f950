"""Spectra, from a resolvent or as Fourier transforms of sampled correlations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from numpy.typing import ArrayLike

from netket_vmcs.methods.capabilities import FollowsKicks, SolvesResolvent
from netket_vmcs.methods.interface import (
    QUADRATURE,
    TIME_STEPS,
    TRUNCATION,
    Approximation,
    Approximations,
    Caveat,
    Conclusive,
    Divergence,
    LimitReached,
    Method,
    Task,
)
from netket_vmcs.numerics.budget import Budget, OutOfBudget
from netket_vmcs.numerics.fourier import (
    exponential_tails,
    largest_stride,
    sampling_error,
    transform,
)
from netket_vmcs.operators import checks
from netket_vmcs.operators.reading.models import read_model
from netket_vmcs.operators.types import AnsatzName, LiouvillianLike, QobjEvoLike
from netket_vmcs.solving.problem import (
    MAX_SECONDS,
    Effort,
    Problem,
    SymmetryChoice,
)
from netket_vmcs.solving.refinement import approximations_of, is_refined
from netket_vmcs.solving.results import Result
from netket_vmcs.state.initial import StateLike

from .kicks import Operators, Response

_FIRST_STEP = 0.5
"""The first spacing of a correlation's samples, in units of the fastest time scale."""
_FIRST_SAMPLES, _MOST_SAMPLES = 400, 200_000
_LONGEST = 1e5
"""A correlation is followed for at most this many times the first guess of its duration."""
_NOISE = 3
"""A correlation is taken to have decayed once it is below this many times its steps' error."""


def spectrum(
    lindbladian: LiouvillianLike | QobjEvoLike,
    omegas: ArrayLike,
    a: Operators,
    b: Operators,
    *,
    tol: float = 1e-3,
    initial_state: StateLike = None,
    c_ops: QobjEvoLike | None = None,
    ansatz: AnsatzName = "auto",
    symmetries: SymmetryChoice = "auto",
    max_parameters: int | None = None,
    max_seconds: float = MAX_SECONDS,
    show_progress: bool = True,
) -> Result:
    """S(ω) = 2 Re ∫₀^∞ (⟨a(τ) b(0)⟩ − ⟨a⟩⟨b⟩) exp(−iωτ) dτ in the steady state, as in QuTiP.

    The elastic peak 2π⟨a⟩⟨b⟩δ(ω) is left out. The other arguments are those of `correlation`,
    except that `initial_state` is the start that relaxes, as in `steadystate`.

    Args:
        omegas: The angular frequencies ω.
        a: An operator, or a list or a dictionary of them, and `b` likewise. With σ⁺ and σ⁻, S is
            the spectrum of the emitted light.

    Returns:
        A `Result` whose `expect` is an array over `omegas`, or a list or a dictionary of them.

    Examples:
        >>> result = vmcs.spectrum(lind, [-2, 0, 2], sigmap(hilbert, 0), sigmam(hilbert, 0))
        >>> print(result.expect.round(2))
        [0.28 0.5  0.28]
    """
    effort = Effort.read(tol, max_parameters, max_seconds, 0, ansatz)
    budget = Budget.starting_now(effort.max_seconds, show_progress)
    omegas = checks.real_numbers(omegas, "omegas")
    model = read_model(lindbladian, None, c_ops)
    model.require_damped("a spectrum")
    # A first guess: the sites' own damping takes a correlation down to `tol`.
    rate = float(model.damping.min()) if model.damping.min() else model.dissipation.mean() / 2
    duration = max(np.log(2 / (rate * effort.tol)), 4) / rate
    first = _grid(duration, _FIRST_STEP / model.fastest_rate)[: _FIRST_SAMPLES + 1]
    problem = Problem.read(model, initial_state, first, None, symmetries)
    response = Response(problem, effort, {"measured": a, "left": b}, "spectrum", True, omegas)

    def approximations(method: FollowsKicks, budget: Budget) -> Approximations:
        # An error ε in a correlation that decays at `rate` makes one of 2ε/rate in its spectrum.
        source = response.steady_source(method, effort.tol * rate / 2, budget)
        task = response.kicked(method, source, connected=True)
        lasting = replace(task, times=np.array([0, duration]))
        if isinstance(method, SolvesResolvent) and (
            found := method.spectrum(lasting, omegas, budget)
        ):
            yield found
            return
        slowest = task.slowest_rate(model, source.core.ansatz)
        sampling = _Sampling(omegas, response.tolerances, duration, slowest)
        yield from sampling.spectra(method, replace(task, tol=task.tol * rate / 2), budget)

    return response.solution(approximations, budget).warn().result(response.form, omegas=omegas)


@dataclass(frozen=True)
class _Sampling:
    """Refines the grid of times, around the method's own refinement on each grid.

    Attributes:
        duration: The first guess of how long the correlations last.
        slowest: A rate of the model at which a faint part of a correlation may linger.
    """

    omegas: np.ndarray
    tolerances: np.ndarray
    duration: float
    slowest: float

    def spectra(self, method: Method, task: Task, budget: Budget) -> Approximations:
        """Yield ever better spectra, each (M, W), starting on the grid `task.times`."""
        is_first_grid = True
        while True:
            grid = np.asarray(task.times)
            limit = "the accuracy of the steady state"
            last: Approximation | None = None
            better: np.ndarray | None = None
            try:
                for found in approximations_of(method, task, budget):
                    if isinstance(found, Divergence):
                        yield found
                        continue
                    if not is_first_grid and found.values.shape[1] < len(grid):
                        raise OutOfBudget  # The grid before has gone further.
                    last, spectrum = found, self._transformed(found, last, grid[1])
                    is_enough = is_refined(spectrum, self.tolerances)
                    better, spectrum = self._with_quadrature(spectrum, found, grid[1])
                    yield spectrum
                    if is_enough:
                        break
            except LimitReached as reached:
                limit = str(reached)
            except Conclusive:
                pass  # That holds for this grid only.
            if last is None or better is None:
                raise LimitReached(limit)
            task = replace(task, times=better, warm_start=last.warm_start)
            is_first_grid = False

    def _transformed(
        self, found: Approximation, before: Approximation | None, step: float
    ) -> Approximation:
        """Return the spectra, whose errors are twice the largest in C(τ) times how long they last.

        An error lasts about as long as the correlation, ∫ |C| dτ / max |C|. The truncation error
        may last longer, as the change since the run `before` tells.
        """
        values, errors = transform(found.values, step, self.omegas), {}
        lifetimes = step * np.maximum(_over_peak(np.abs(found.values).sum(axis=1), found.values), 1)
        for part, error in found.errors.items():
            lasting = lifetimes
            if part == TRUNCATION and before is not None:
                change = found.values - before.values[:, : found.values.shape[1]]
                in_spectrum = np.abs(transform(change, step, self.omegas)).max(axis=1)
                lasting = np.maximum(lifetimes, _over_peak(in_spectrum, change) / 2)
            errors[part] = np.where(
                np.isnan(values), np.inf, (2 * lasting * error.max(axis=1))[:, None]
            )
        return replace(found, values=values, errors=errors)

    def _with_quadrature(
        self, spectrum: Approximation, found: Approximation, step: float
    ) -> tuple[np.ndarray | None, Approximation]:
        """Count the tail and the spacing of the samples, and return a better grid if need be."""
        tails, rates = exponential_tails(found.values, step)
        lingering = np.abs(found.values[:, -1]) - _NOISE * found.errors[TIME_STEPS][:, -1]
        tails = np.maximum(tails, 2 * lingering / self.slowest)
        coarseness = np.nan_to_num(sampling_error(found.values, step, self.omegas), nan=np.inf)
        allowed = np.maximum(self.tolerances, spectrum.error.max(axis=1)) / 2
        spectrum = spectrum.with_error(QUADRATURE, (tails + coarseness)[:, None])
        if any(caveat.is_lasting for caveat in found.caveats) or np.isinf(allowed).any():
            return None, spectrum
        n_times = found.values.shape[1]
        duration = step * (found.values.shape[1] - 1)
        too_short, too_coarse = (tails / allowed).max(), (coarseness / allowed).max()
        if max(too_short, too_coarse) <= 1:
            return None, spectrum
        message = (
            f"The correlation has not decayed by τ = {duration:.3g}, or its samples are too far "
            "apart. A conserved quantity makes a peak without width."
        )
        if n_times > _MOST_SAMPLES or duration > _LONGEST * self.duration:
            return None, spectrum.with_caveat(Caveat(message, is_lasting=True))
        if too_short > 1:
            more = np.log(2 * too_short) / rates[tails.argmax()]
            duration = max(duration + np.clip(more, duration / 2, 4 * duration), self.duration)
            step *= largest_stride(found.values, allowed * 8 / duration)
        else:
            step /= 2
        return _grid(duration, step), spectrum.with_caveat(Caveat(message))


def _over_peak(numbers: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Divide each of `numbers` (M,) by the largest size in its row of `rows` (M, T)."""
    return numbers / np.maximum(np.abs(rows).max(axis=1), 1e-300)


def _grid(duration: float, step: float) -> np.ndarray:
    """Return an odd number of evenly spaced times, so that every second one ends alike."""
    return step * np.arange(min(2 * ceil(duration / step / 2), _MOST_SAMPLES) + 1)
