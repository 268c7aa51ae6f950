"""Average over random models, such as disorder or noise that is static within a shot."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from netket_vmcs.methods.capabilities import SamplesDraws
from netket_vmcs.methods.interface import (
    Approximation,
    Approximations,
    Conclusive,
    Method,
    NoResult,
)
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.operators.checks import positive_integer
from netket_vmcs.operators.types import (
    AnsatzName,
    BackendName,
    NamedOperators,
    Pulses,
    Seed,
    Times,
)
from netket_vmcs.state.initial import StateLike

from .averages.draws import Draw, RandomProblems, Series, without_symmetries
from .averages.each import EachSolved
from .branches import Branches, with_absorbing_state
from .problem import MAX_SECONDS, TOL, Effort, SymmetryChoice, read_times
from .refinement import is_refined
from .results import Result
from .scheduler import Scheduler
from .solution import Solution
from .solver import compare_attempts, solution_of
from .sweeps.parallel import Call
from .sweeps.points import PointStore, identity


@dataclass(repr=False)
class AverageResult(Result):
    """A `Result` of `average`. Its `state` is the mixture of the draws' final states.

    Attributes:
        n_draws: The number of draws that `expect` is the average of.
        failures: The error message of each draw that has failed, by its number. Draw k is that of
            `np.random.default_rng([seed, k])`.
    """

    n_draws: int = field(default=0, kw_only=True)
    failures: dict[int, str] = field(default_factory=dict, kw_only=True)


def average(
    draw: Draw,
    obs: NamedOperators | None = None,
    tol: float = TOL,
    *,
    times: Times | None = None,
    initial_state: StateLike = None,
    pulses: Pulses | None = None,
    min_draws: int = 1,
    max_draws: int | None = None,
    out: str | os.PathLike[str] | None = None,
    ansatz: AnsatzName = "auto",
    backend: BackendName = "auto",
    symmetries: SymmetryChoice = "auto",
    max_parameters: int | None = None,
    max_seconds: float = MAX_SECONDS,
    max_step: float | None = None,
    seed: Seed = 0,
    show_progress: bool = True,
) -> AverageResult:
    """Average the dynamics of random models, or without `times` their steady states.

    It draws until the error is within `tol`. That error holds the spread of the draws, as the part
    "sampling", and the mean of their own errors. A function in `obs` is applied to the averages.
    A draw that raises an exception is listed in `failures`, and the result then warns that it has
    not converged. The arguments that are not listed are those of `solve`.

    Args:
        draw: Takes a NumPy `Generator`, which must be its only source of randomness. It returns a
            model, or a dictionary with the "model" and any of "initial_state", "pulses" and "obs".
        min_draws: Make at least this many draws. An event of the probability p needs about 3/p to
            be seen, and the spread of the other draws does not show it.
        max_draws: Make at most this many draws.
        out: A folder in which each draw is saved when it is done. A later call that finds its
            draws there goes on from them.
        ansatz: With "trajectories" or the kets of "mps", each draw gets one trajectory, and with
            "wigner" or "dtwa" one batch of samples. Any other solves each in full.
        max_seconds: The time for all draws together.
        seed: The seed of the draws, and of their trajectories.

    Examples:
        >>> def draw(rng):
        ...     return vmcs.Lindbladian(hamiltonian + rng.normal() * sigmaz(hilbert, 0), jumps)
        >>> result = vmcs.average(draw, tol=0.02, times=times, initial_state=[1, 0, 0])
        >>> print(result.converged, result.expect["z"].round(1))
        True [ 0.  -0.4 -0.5 -0.5 -0.4]
    """
    effort = Effort.read(tol, max_parameters, max_seconds, seed, ansatz, backend)
    budget = Budget.starting_now(effort.max_seconds, show_progress)
    limits = _read_limits(min_draws, max_draws)
    if max_step is not None and times is None:
        raise ValueError("`max_step` is for dynamics. Pass `times`, or leave it out.")
    shared = {"initial_state": initial_state, "obs": obs, "times": read_times(times)}
    pulses = list(pulses) if isinstance(pulses, Iterator) else pulses
    shared |= {"pulses": pulses, "symmetries": symmetries, "max_step": max_step}
    problems = RandomProblems(draw, effort.seed, shared)
    return averaged(problems, effort, budget, PointStore(out), limits, stacklevel=3)


def averaged(
    problems: RandomProblems, effort: Effort, budget: Budget, store: PointStore,
    limits: tuple[int, float], stacklevel: int,
) -> AverageResult:  # fmt: skip
    """Average `problems`, together with any other processes, and issue the warnings."""
    call = Call(lambda: identity(problems.first, effort, "average"))
    solution, fields = _solve(problems, effort, replace(budget, sharing=call.share), store, limits)
    solution, fields = call.first_to_finish((replace(solution, neighbour=None), fields))
    for note in store.notes():
        warnings.warn(note, stacklevel=stacklevel)
    return solution.warn(stacklevel).result(kind=AverageResult, **fields)


def _read_limits(min_draws: int, max_draws: int | None) -> tuple[int, float]:
    fewest = positive_integer(min_draws, "min_draws")
    most = np.inf if max_draws is None else positive_integer(max_draws, "max_draws")
    if fewest > most:
        raise ValueError(f"`min_draws` is {fewest}, above `max_draws`. Lower it to {most} or less.")
    return fewest, most


def _solve(
    problems: RandomProblems, effort: Effort, budget: Budget, store: PointStore,
    limits: tuple[int, float],
) -> tuple[Solution, dict[str, Any]]:  # fmt: skip
    """Let the scheduler choose between solving each draw in full, and sampling it once.

    Return the solution, and the further fields of an `AverageResult`.
    """
    # The first draw stands for all, without the frame and the symmetries that only it may have.
    first = problems.first
    typical = replace(first, allows_frame=False)
    typical = without_symmetries(typical) if first.symmetries is None else typical
    task, tolerances = typical.task(replace(effort, stream=1))
    # Only a full solution checks whether a steady state lies in one of several branches.
    can_sample = Branches.if_distinct(first) is None
    series: dict[Method, Series] = {}
    in_full = []
    for method in effort.methods(first.task(effort)[0]):
        if can_sample and isinstance(method, SamplesDraws):
            series[method] = Series(problems, effort, store, limits)
        else:
            in_full.append(method)
    if in_full:
        own = Series(problems, effort, store, limits)
        series[EachSolved(in_full, first, effort, own)] = own

    def start(method: Method, own_budget: Budget) -> Approximations:
        draws = series[method]
        if isinstance(method, SamplesDraws):
            approximations = method.over_draws(task, own_budget, draws)
        else:
            approximations = method.approximations(task, own_budget)
        for found in approximations:
            assert isinstance(found, Approximation)
            found = draws.with_tally(found, task)
            yield draws.with_failures(found, task)
            if is_refined(first.readout(found), tolerances):
                raise Conclusive

    assessments = [(method, method.assess(task)) for method in series]
    scheduler = Scheduler(assessments, start, task, tolerances, readout=first.readout)
    try:
        best = scheduler.run(budget).best
    except NoResult:
        for failures in filter(None, (draws.failures for draws in series.values())):
            raise ValueError(
                f"No draw could be solved. The first ended with {failures[min(failures)]}"
            ) from None
        raise
    compare_attempts(*scheduler.ranked)
    if isinstance(best.method, SamplesDraws):
        best.best = with_absorbing_state(best.found, task)
    solution = solution_of(scheduler, typical, effort, task, budget, None)
    fields = {"n_draws": best.found.settings["n_draws"], "failures": series[best.method].failures}
    return solution.as_asked(typical), fields
