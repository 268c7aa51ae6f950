"""Read and check a user's list of pulses."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from netket_vmcs.operators.algebra.terms import Terms, lindblad_terms
from netket_vmcs.operators.checks import finite_number, require_same_space
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.pulses import Pulse, with_pulses
from netket_vmcs.operators.types import Generator, Pulses

from .bosons import find_bosons
from .models import read_model
from .operators import is_qobj, read_operator

_ROUNDING = 1e-12
"""A pulse is at an output time, or at that of another pulse, if they differ by this share."""


def read_pulses(
    model: Model, pulses: Pulses | None, times: np.ndarray, period: float | None = None
) -> Model:
    """Return `model` with the `pulses`, for a run through the output `times`.

    Without any pulse that does something, that is `model` itself.
    """
    known: dict[int, Terms] = {}
    bosons = set(model.bosons)
    read = []
    for time, place, operator in in_order(pulses, times):
        if id(operator) not in known:
            own = read_pulse(operator, model, place)
            known[id(operator)] = own.pieces[0]
            bosons |= set(own.bosons)
        if terms := known[id(operator)]:
            read.append(Pulse(time, terms))
    if not read:
        return model
    free = replace(model, bosons=tuple(sorted(bosons)))
    return with_pulses(free, read, float(np.ptp(times)), period)


def in_order(pulses: Pulses | None, times: np.ndarray) -> list[tuple[float, int, Any]]:
    """Check the pulses' times. Return each with its place in the list and its operator, sorted."""
    entries = list(pulses) if isinstance(pulses, Iterable) and not is_qobj(pulses) else [pulses]
    if pulses is None or not entries:
        return []
    if not all(isinstance(entry, tuple | list) and len(entry) == 2 for entry in entries):
        raise TypeError("`pulses` must be a list of pairs (time, operator), as in [(1.0, A)].")
    given = np.array([finite_number(time, "the time of a pulse") for time, _ in entries])  # type: ignore[misc]
    rounding = _ROUNDING * np.abs(times[[0, -1]]).max()
    # Rounding must not decide whether a pulse comes before an output, or before another pulse.
    distinct = np.unique(given)
    for marks in (distinct[np.diff(distinct, prepend=-np.inf) > rounding], times):
        nearest = marks[marks.searchsorted(given - rounding).clip(max=len(marks) - 1)]
        given = np.where(np.abs(nearest - given) <= rounding, nearest, given)
    for time in given[(given < times[0]) | (given > times[-1])]:
        raise ValueError(
            f"A pulse at t = {time:g} lies outside the times from {times[0]:g} to {times[-1]:g}. "
            "Extend those, or leave the pulse out."
        )
    order = np.argsort(given, kind="stable").tolist()
    return [(float(given[place]), place, entries[place][1]) for place in order]  # type: ignore[index]


def read_pulse(operator: Any, model: Model, place: int) -> Model:
    """Read the generator of the pulse at this `place` in the list, on the space of `model`."""
    try:
        return _as_model(operator, model)
    except (TypeError, ValueError) as error:
        raise type(error)(f"In pulses[{place}]: {error}") from None


def _as_model(operator: Any, model: Model) -> Model:
    hilbert = model.hilbert
    if isinstance(operator, Generator):
        require_same_space(operator.hilbert.physical, hilbert, "channel")
        return read_model(operator)
    if is_qobj(operator) and operator.issuper:
        if (own := read_model(operator)).hilbert.shape != hilbert.shape:
            require_same_space(own.hilbert, hilbert, "channel")
        return own
    strings = read_operator(operator, hilbert, "pulse", is_term=True)
    try:
        terms = lindblad_terms(strings)
    except ValueError as error:
        if strings.is_hermitian:
            raise
        raise ValueError(
            "The operator is not Hermitian. A pulse A acts as exp(−iA), so give the gate's "
            "generator. For noise, give a vmcs.Lindbladian."
        ) from error
    return Model(hilbert, [terms], bosons=find_bosons([strings], hilbert.shape))
