"""Spectra and gaps from the exact generator."""

from dataclasses import replace

import numpy as np

from netket_vmcs.methods.estimate import band
from netket_vmcs.methods.interface import (
    QUADRATURE,
    START,
    TRUNCATION,
    Approximation,
    Caveat,
    Task,
)
from netket_vmcs.numerics.budget import Budget, OutOfBudget
from netket_vmcs.numerics.eigenvalues import ModeSearch, NoModeFound, with_conjugates
from netket_vmcs.numerics.memory import fits_in_memory
from netket_vmcs.numerics.resolvent import laplace_transform, linked_blocks, transform_work

from .equations import exact_equations
from .forecast import forecast_work
from .moments import Moments

_ROUNDING = 1e-13
"""The relative error of a kicked state, even if the state before the kick has none."""
_QUICK = 0.3
"""Below this work, the resolvent is used without a forecast for following the correlation."""

_PEAK_WITHOUT_WIDTH = Caveat(
    "Part of the correlation has not decayed at any time. A conserved quantity makes a peak "
    "without width, which the values leave out. Look at vmcs.correlation.",
    is_lasting=True,
)


def spectrum_by_resolvent(
    task: Task, kicked: Moments, omegas: np.ndarray, budget: Budget
) -> Approximation | None:
    """Return S(ω) = 2 Re c·(iω − A)⁻¹ y, or None if following the correlation is less work."""
    assert task.origin is not None
    observables = task.observables
    y = kicked.values
    matrix = exact_equations(kicked, task.model, check_time=budget.check).jacobian(0.0, y)
    rows = np.zeros((len(y), len(observables.sizes)), complex)
    places = np.concatenate([[], *(kicked.rows_of(*batch) for batch in observables.batches)])
    np.add.at(rows, places.astype(int), observables.matrix.T.toarray())
    blocks = linked_blocks(matrix, rows.T, y)
    work = sum(transform_work(len(block), len(omegas)) for block in blocks)
    allowed = max(_QUICK, min(forecast_work(task)[0], budget.max_seconds / 2))
    if work > allowed or not fits_in_memory(100 * max(map(len, blocks), default=0) ** 2):
        return None
    budget.spend(work)
    values, lasting = np.zeros((rows.shape[1], len(omegas))), np.zeros(rows.shape[1])
    lifetimes = np.zeros(len(omegas))
    for block in blocks:
        part = laplace_transform(matrix[block][:, block].toarray(), rows[block].T, y[block], omegas)
        values += 2 * part.values.real
        lasting += part.lasting
        lifetimes = np.maximum(lifetimes, part.lifetimes)
    of_start = band(task, np.array([task.origin.error]))
    rounding = _ROUNDING * observables.sizes[:, None] * (1 + task.model.fastest_rate * lifetimes)
    errors = {START: 2 * of_start * lifetimes, QUADRATURE: 2 * rounding * lifetimes}
    has_peak = (lasting > 3 * of_start[:, 0] + 1e4 * _ROUNDING * observables.sizes).any()
    settings = {"n_parameters": sum(map(len, blocks))}
    return Approximation(values, errors, [kicked], settings, [_PEAK_WITHOUT_WIDTH] * bool(has_peak))


def slowest_eigenvalues(
    task: Task, steady: Approximation, unreduced: Moments, count: int, budget: Budget
) -> Approximation:
    """Return `steady` with the slowest eigenvalues as its values. `unreduced` has no symmetries.

    If the search is cut short, the gap lies between 0 and the slowest rate that has been found.
    """
    model = task.model

    def spend(work: float) -> None:
        budget.check()
        budget.spend(work)

    search = ModeSearch(model.settling_time, model.fastest_rate, budget.max_seconds / 3, spend)
    # The mean rate of all modes stands in until one of them has been found.
    values, errors = np.array([-model.dissipation.sum() * 4 / 3]), np.zeros(1)
    caveats = []
    try:
        equations = exact_equations(unreduced, model, check_time=budget.check)
        # The first moment is the trace, whose row is zero.
        for found in search.eigenvalues(equations.jacobian(0.0, unreduced.flat())[1:, 1:], count):
            values, errors = found
    except OutOfBudget as error:
        cause, remedy = f"`max_seconds` (now {budget.max_seconds:g}) ran out", "Raise it."
        if isinstance(error, NoModeFound):
            cause, remedy = "Arnoldi's method failed", "Try ansatz='cumulants'."
        message = f"{cause} before all modes were searched, so the gap may be smaller. {remedy}"
        errors = np.abs(values)
        caveats = [Caveat(message, is_lasting=True)]
    slowest = with_conjugates(values, model.fastest_rate)[None, :count]
    needed = values.real >= slowest.real.min()
    truncation = {TRUNCATION: np.full(slowest.shape, errors[needed].max())}
    return replace(steady, values=slowest, errors=truncation, caveats=caveats)
