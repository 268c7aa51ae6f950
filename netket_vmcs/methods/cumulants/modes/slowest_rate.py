"""Estimate the slowest rate of relaxation near a state of any method.

It is read off the linearised equations of the state's means and two-site cumulants.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.products import Products
from netket_vmcs.methods.cumulants.ansatz import Cumulants
from netket_vmcs.methods.cumulants.equations import CumulantEquations
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.slow_rates import slowest_plausible_rate

_LARGEST, _LARGEST_MAP = 1500, 300
"""With more two-site cumulants, the Jacobian or the map over a period is not diagonalised."""
_SLICES, _SAMPLES = 61, 33
"""A period has this many slices, and the drive is averaged over this many times in each."""
_CONSERVED = 1e-11
"""A rate below this share of the fastest rate counts as zero."""
_UNKNOWN = 1e-6
"""A rate that cannot be estimated is taken to be this share of the fastest rate."""
_LEEWAY = 100.0
"""`slowest_plausible_rate` is rough, and overrules another estimate only beyond this factor."""


def slowest_rate(model: Model, state: Ansatz, period: float | None = None) -> float:
    """Estimate the slowest nonzero rate near `state`, or use the damping of a well-damped model.

    With a `period`, it is the least |1 − μ|/`period` of the Floquet multipliers μ other than 1.
    If a plausible rate is too slow to be told from zero, what seems conserved is given that rate.
    """
    damping = float(model.damping.min())
    plausible = slowest_plausible_rate(model, period)
    # Strong couplings can detune the fields that turn dephasing into damping.
    if model.is_well_damped and damping < _LEEWAY * plausible:
        return damping if period is None else -np.expm1(-damping * period) / period
    pairs = state.group.distinct_pairs(np.transpose(sparse.triu(model.couplings).nonzero()))
    n_cumulants = (np.square(state.dims)[pairs] - 1).prod(axis=1).sum()
    if n_cumulants > (_LARGEST_MAP if period else _LARGEST):
        is_damped = damping > _CONSERVED * model.fastest_rate
        return min(damping if is_damped else _UNKNOWN * model.fastest_rate, _LEEWAY * plausible)
    means = state.site_means()
    closure = Cumulants.starting_from(Products(np.ones(1), means[None]), state.group, state.dims)
    for pair in pairs[:, None]:
        codes = closure.strings.lattice.strings_on(pair)
        moments = state.pair_moments(pair)[0]
        closure = closure.on(closure.strings.including(codes))
        covariances = moments - np.outer(moments[:, 0], moments[0])
        closure.values[0, closure.strings.find(codes)] = covariances[1:, 1:].ravel()
    equations = CumulantEquations(model, closure)
    zero = _CONSERVED * model.fastest_rate
    if period is None:
        rates = np.abs(np.linalg.eigvals(equations.jacobian(0.0, closure.flat()).toarray()))
    else:
        rates = np.abs(np.linalg.eigvals(_one_period(equations, period)) - 1) / period
        zero = max(zero / 100, 1e-13 / period)
    if plausible < _LEEWAY * zero and (rates <= zero).any():
        return plausible
    return float(rates[rates > zero].min(initial=model.fastest_rate))


def _one_period(equations: CumulantEquations, period: float) -> np.ndarray:
    """Multiply exp(J Δt) over the slices of a period, with the Jacobian J at the state `start`."""
    model, hierarchy = equations.model, equations.hierarchy
    flat = equations.start.flat()
    n_times = _SLICES * _SAMPLES
    times = period * (np.arange(n_times) + 0.5).reshape(_SLICES, -1) / n_times
    if model.function:
        jacobians = (equations.jacobian(t, flat).toarray() for t in times.mean(axis=1))
    else:
        pieces = [hierarchy.jacobian(packed, flat).toarray() for packed in hierarchy.table.packed]
        factors = (np.mean([*map(model.factors, row)], axis=0) for row in times)
        jacobians = (np.tensordot(mean, pieces, axes=1) for mean in factors)
    product = np.eye(len(flat))
    for jacobian in jacobians:
        product = expm(jacobian * period / _SLICES) @ product
    return product
