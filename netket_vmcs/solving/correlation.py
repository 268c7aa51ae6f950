"""Correlations in time, and their spectra."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import ceil
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..ansatz.interface import Ladder
from ..coherent.slow_modes import slowest_rate
from ..drivers.monitor import warn_of_cut_off
from ..operators import checks
from ..operators.reading import read_operator
from ..operators.strings import Strings
from ..operators.types import (
    AnsatzName,
    LiouvillianLike,
    Name,
    NamedOperators,
    OperatorLike,
    QobjEvoLike,
    Times,
    Values,
)
from ..state.initial import StateLike
from .fourier import SpectrumClimb
from .outcome import Outcome, mention_relative, reason_of, result_or_warning
from .problem import MAX_SECONDS, Effort, Problem, SymmetryChoice, model_and_start
from .refinement import Climb
from .response import Correlator, Kicks, Source, given_source, in_turn
from .results import Result

Operators: TypeAlias = OperatorLike | Sequence[OperatorLike] | NamedOperators
"""One operator, or a list or a dictionary of them."""

_SAMPLING = 0.5
"""The first spacing of a correlation's samples, in units of the fastest time scale."""
_FIRST_SAMPLES, _MOST_SAMPLES, _SLOWEST = 400, 200_000, 1e5


def correlation(
    lindbladian: LiouvillianLike | QobjEvoLike,
    taus: Times,
    a: Operators,
    b: Operators,
    c: Operators | None = None,
    *,
    tol: float = 1e-3,
    initial_state: StateLike = None,
    c_ops: QobjEvoLike | None = None,
    ansatz: AnsatzName = "auto",
    symmetries: SymmetryChoice = "auto",
    max_parameters: int | None = None,
    max_seconds: float = MAX_SECONDS,
    max_step: float | None = None,
    show_progress: bool = True,
) -> Result:
    """⟨a(τ) b(0)⟩ = Tr(a exp(Lτ) b ρ), or with a third operator ⟨a(0) b(τ) c(0)⟩.

    The arguments that are not listed are those of `solve`. `ansatz` cannot be "coherent".

    Args:
        lindbladian: As for `solve`, or a `Qobj` with `c_ops`. For a steady state it is constant.
        taus: The increasing delays, from 0 up.
        a: An operator, which may be a sum over the lattice. Lists or dictionaries for `a`, `b`
            or `c` ask for several correlations, which share their runs.
        initial_state: ρ, at the time 0. By default it is the steady state.

    Returns:
        A `Result` whose `expect` is a complex array over `taus`, or a list or a dictionary of
        them. Its `state` is ρ.
    """
    effort = Effort.read(tol, max_parameters, max_seconds, 0, ansatz)
    if (taus := checks.increasing_times(taus, "taus"))[0] < 0:
        raise ValueError("`taus` must not be negative. ⟨a(−τ) b(0)⟩ is ⟨b†(τ) a†(0)⟩ conjugated.")
    model, start = model_and_start(lindbladian, c_ops, initial_state, taus)
    if is_steady := initial_state is None:
        model.require_constant()
    times = np.union1d(taus, [0, taus[-1] or 1e-3 / model.pace])
    problem = Problem.read(model, start, times, None, symmetries, max_step)
    slots = {"measured": a, "left": b} if c is None else {"right": a, "measured": b, "left": c}
    problem, kicks = _with_correlators(problem, slots)

    def attempt(kind: type[Ladder], deadline: float) -> Outcome:
        if is_steady:
            source = kicks.steady_source(problem, effort, kind, deadline, show_progress)
        else:
            source = given_source(problem, kind)
        response = kicks.problem(problem, source, kind, connected=False)
        climb = Climb(response, effort, kind)
        climb.ascend(None, show_progress, deadline, None)
        kept = np.isin(times[: climb.run.n_times], taus)
        arrays = (climb.run.values[:, kept], climb.error[:, kept])
        mention_relative(response, effort, climb)
        warn_of_cut_off(0 if is_steady else climb.run.top_level)
        reason = reason_of(response, effort, climb)
        return _outcome(slots, source, [climb], *arrays, reason, times=taus[: kept.sum()])

    return result_or_warning(*in_turn(problem, effort, "correlation", kicks.probe, attempt)[:2])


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

    Returns:
        A `Result` whose `expect` is an array over `omegas`, or a list or a dictionary of them.
    """
    effort = Effort.read(tol, max_parameters, max_seconds, 0, ansatz)
    omegas = checks.real_numbers(omegas, "omegas")
    model, start = model_and_start(lindbladian, c_ops, initial_state)
    model.require_damped("a spectrum")
    # A first guess: the sites' own damping takes a correlation down to `tol`.
    rate = float(model.damping.min()) if model.damping.min() else model.dissipation.mean() / 2
    likely = max(np.log(2 / (rate * effort.tol)), 4) / rate
    first = _grid(likely, _SAMPLING / model.pace)[: _FIRST_SAMPLES + 1]
    problem = Problem.read(model, start, first, None, symmetries)
    problem, kicks = _with_correlators(problem, slots := {"measured": a, "left": b})

    def attempt(kind: type[Ladder], deadline: float) -> Outcome:
        finer = replace(effort, tol=effort.tol * rate / 2)
        source = kicks.steady_source(problem, finer, kind, deadline, show_progress)
        response, climbs = kicks.problem(problem, source, kind, True), list[SpectrumClimb]()
        slowest = slowest_rate(model, source.state.core.ansatz)
        times: np.ndarray | None = first
        while times is not None:
            climb = SpectrumClimb(replace(response, times=times), effort, kind, unit=rate / 2)
            climb.omegas, climb.slowest = omegas, slowest
            climb.ascend(climbs[-1].ladder if climbs else None, show_progress, deadline, None)
            if not (is_usable := climb.is_whole and climb.excess < np.inf) and climbs:
                break
            climbs.append(climb)
            times = _better_grid(climb, likely) if is_usable else None
        mention_relative(response, effort, best := climbs[-1])
        reason = reason_of(replace(response, times=best.task.times), effort, best)
        missed = np.nan_to_num(best.tail()[0] + best.sampling_error(), nan=np.inf, posinf=np.inf)
        if (reason is None or len(climbs) > 2) and (missed > best.tolerances).any():
            reason = (
                f"The correlation has not decayed by τ = {best.step * best.run.n_times:.3g}. A "
                "conserved quantity makes a peak without width; else raise `max_seconds`."
            )
        error = np.maximum(best.error, missed[:, None])
        return _outcome(slots, source, climbs, best.spectra(), error, reason, omegas=omegas)

    return result_or_warning(*in_turn(problem, effort, "spectrum", kicks.probe, attempt)[:2])


def _grid(duration: float, step: float) -> np.ndarray:
    return step * np.arange(min(2 * ceil(duration / step / 2), _MOST_SAMPLES) + 1)


def _better_grid(climb: SpectrumClimb, likely: float) -> np.ndarray | None:
    """None if the last is good enough, or if none is to be had. `likely` is a guessed duration."""
    allowed = np.maximum(climb.tolerances, climb.error.max(axis=1)) / 2
    (tails, rate), duration = climb.tail(), climb.step * (climb.run.n_times - 1)
    too_short, too_coarse = (tails / allowed).max(), (climb.sampling_error() / allowed).max()
    if max(too_short, too_coarse) <= 1 or climb.run.n_times > _MOST_SAMPLES:
        return None
    if duration > _SLOWEST * likely:
        return None
    if too_short > 1:
        more = np.clip(np.log(2 * too_short) / rate, duration / 2, 4 * duration)
        duration = max(duration + more, likely)
    is_coarse = too_coarse > 1 and too_short <= 1
    step = climb.step / 2 if is_coarse else climb.longest_step(allowed * 8 / duration)
    return _grid(duration, step)


def _with_correlators(problem: Problem, slots: Mapping[str, Operators]) -> tuple[Problem, Kicks]:
    names = _names(slots)

    def read(slot: str, name: Any) -> Strings:
        given: Any = slots.get(slot, 1)
        operator = given[name] if isinstance(given, Mapping | list | tuple) else given
        return read_operator(operator, problem.model.hilbert)

    correlators = [Correlator(*(read(s, name) for s in Correlator._fields)) for name in names]
    obs = {name: c.measured for name, c in zip(names, correlators, strict=True)}
    return replace(problem, obs=obs), Kicks(correlators)


def _names(slots: Mapping[str, Operators]) -> list[Name]:
    given = [
        list(operators if isinstance(operators, Mapping) else range(len(operators)))
        for operators in slots.values()
        if isinstance(operators, Mapping | list | tuple)
    ]
    if any(not names or set(names) != set(given[0]) for names in given):
        raise ValueError(
            "Lists of operators must be equally long and not empty, and dictionaries must have "
            "the same keys. A single operator goes with all."
        )
    return given[0] if given else ["the correlation"]


def _like(slots: Mapping[str, Operators], rows: np.ndarray) -> Values:
    """In the form in which the operators were given."""
    if any(isinstance(operators, Mapping) for operators in slots.values()):
        return dict(zip(_names(slots), rows, strict=True))
    return list(rows) if any(isinstance(o, list | tuple) for o in slots.values()) else rows[0]


def _outcome(
    slots: Mapping[str, Operators], source: Source, climbs: Sequence[Climb], values: np.ndarray,
    errors: np.ndarray, reason: str | None, times: np.ndarray | None = None,
    omegas: np.ndarray | None = None,
) -> Outcome:  # fmt: skip
    if reason and not source.converged:
        reason += " The steady state itself is not accurate enough: see what vmcs.steadystate says."
    runs = [*source.runs, *(record for climb in climbs for record in climb.records)]
    arrays = (_like(slots, values), _like(slots, errors))
    name = climbs[-1].kind.name
    result = Result(times, *arrays, reason is None, source.state, runs, None, name, omegas=omegas)
    return Outcome(result, reason, None)
