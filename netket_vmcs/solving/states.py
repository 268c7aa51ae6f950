"""Wrap a method's states for the user, with what a later call or a measurement needs of them."""

from collections.abc import Sequence

import numpy as np

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.capabilities import Incomplete, RandomSample, noise_factor_of
from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.methods.interface import TRUNCATION, Task, combined
from netket_vmcs.operators.frames import is_identity
from netket_vmcs.operators.representatives import Representatives
from netket_vmcs.state.core import Core
from netket_vmcs.state.estimate import StateEstimate
from netket_vmcs.state.past import Past
from netket_vmcs.state.vmcs_state import VMCSState

from .attempt import Attempt
from .problem import Effort, Problem

LATER_SHARE = 0.1
"""A state that is completed after the call has ended gets this share of `max_seconds` for that."""


def plain_state(problem: Problem, state: Ansatz, error: float) -> VMCSState:
    """Wrap a `state` of which only the `error` in a Bloch vector is known."""
    return VMCSState.from_core(_core(problem, state, 0, error, StateEstimate(error), None))


def states_of_attempt(
    problem: Problem, effort: Effort, task: Task, attempt: Attempt, past: Past | None
) -> list[VMCSState]:
    """Return the states that `problem` keeps, in the laboratory's frame.

    Args:
        past: That of the state at the last of the problem's times, if it is known.
    """
    found, previous = attempt.found, attempt.previous
    reported = problem.reported_times
    reached = np.zeros(1) if reported is None else reported[: found.values.shape[1]]
    kept = slice(0 if problem.keeps_states else -1, None)
    times = reached[kept]

    hidden = {part: error for part, error in found.errors.items() if part not in found.shown_parts}
    biases = _least_errors(combined(hidden) + np.zeros(found.values.shape), task.observables)
    errors = (found.error / np.maximum(task.observables.sizes, 1e-300)[:, None]).max(axis=0)
    states: Sequence[Ansatz] = _in_laboratory(problem, found.states, times)
    earlier: Sequence[Ansatz | None] = [None] * len(states)
    is_truncated = not found.shown_parts and np.any(found.errors.get(TRUNCATION, 0))
    if is_truncated and previous is not None and previous.values.shape == found.values.shape:
        earlier = _in_laboratory(problem, previous.states, times)
    pairs = np.zeros(len(times)) if found.pair_errors is None else found.pair_errors[-len(times) :]
    numbers = np.transpose([errors[kept], biases[kept], pairs]).tolist()
    # A check against a protocol takes longer than wrapping a state, so each class has only one.
    examples = {type(state): state for state in states}.values()
    is_random = any(isinstance(state, RandomSample) for state in examples)
    last = found.states[-1] if isinstance(found.states[-1], Incomplete) else None
    weight, converged = found.earlier_weight, attempt.is_converged
    wrapped = []
    for t, state, before, own in zip(times.tolist(), states, earlier, numbers, strict=True):
        error, bias, pair_bias = own
        own_past = past if past is None or reported is None else past.shortened(t - reached[0])
        if last is not None and isinstance(state, Incomplete):
            seconds = LATER_SHARE * effort.max_seconds
            state = state.with_rest(own_past.as_rest(task.tol, seconds) if own_past else last.rest)
        estimate = StateEstimate(bias, effort.tol, before, weight, pair_bias, converged)
        error *= noise_factor_of(state) if is_random else 1
        core = _core(problem, state, effort.seed, error, estimate, own_past)
        wrapped.append(VMCSState.from_core(core, problem.model.clock(t)))
    return wrapped


def _least_errors(errors: np.ndarray, observables: Observables) -> np.ndarray:
    """Return the error (T,) of a single string that the `errors` (M, T) of observables imply.

    A band is at least the observable's size times the method's estimate for any string. What it
    has beyond that, it may have gathered from all of its strings.
    """
    varies = observables.sizes > 0
    if not varies.any():
        return np.full(errors.shape[1], np.inf)
    by_sizes = errors[varies] / observables.sizes[varies, None]
    by_bounds = errors[varies] / observables.bounds[varies, None]
    return np.maximum(by_sizes.min(axis=0), by_bounds.max(axis=0))


def _core(
    problem: Problem, state: Ansatz, seed: int, error: float, estimate: StateEstimate,
    past: Past | None,
) -> Core:  # fmt: skip
    model = problem.model
    convertible = model.has_equal_sites and not isinstance(model.hilbert, Representatives)
    return Core(
        model.hilbert, state, "auto", seed, convertible, model.couplings, error,
        estimate=estimate, past=past,
    )  # fmt: skip


def _in_laboratory(problem: Problem, states: Sequence[Ansatz], times: np.ndarray) -> list[Ansatz]:
    """Take the `states` at `times` out of the problem's rotating frame, if it has one."""
    if (frame := problem.frame) is None:
        return list(states)
    rows = zip(states, frame.unitaries(times), strict=True)
    return [state if is_identity(u) else state.rotated(u) for state, u in rows]
