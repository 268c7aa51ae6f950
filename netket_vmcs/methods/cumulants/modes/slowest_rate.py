"""Estimate the slowest rate of relaxation near a state of any method.

It is read off the linearised equations of the state's means and two-site cumulants.
"""

import numpy as np
from scipy import sparse

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.products import Products
from netket_vmcs.methods.cumulants.ansatz import Cumulants
from netket_vmcs.methods.cumulants.equations import CumulantEquations
from netket_vmcs.operators.model import Model

_LARGEST = 1500
"""With more two-site cumulants than this, the Jacobian is not diagonalised."""
_CONSERVED, _UNKNOWN = 1e-11, 1e-6
"""The first share of the fastest rate counts as zero, and the second stands for an unknown rate."""


def slowest_rate(model: Model, state: Ansatz) -> float:
    """Estimate the slowest nonzero rate near `state`, or use the damping of a well-damped model."""
    damping, group = float(model.damping.min()), state.group
    if model.is_well_damped:
        return damping
    pairs = np.unique(group.to_first(np.transpose(sparse.triu(model.couplings).nonzero())), axis=0)
    if (np.square(state.dims)[pairs] - 1).prod(axis=1).sum() > _LARGEST:
        return (
            damping if damping > _CONSERVED * model.fastest_rate else _UNKNOWN * model.fastest_rate
        )
    means = state.site_means()
    closure = Cumulants.starting_from(Products(np.ones(1), means[None]), group, state.dims)
    for pair in pairs[:, None]:
        codes, (moments,) = closure.strings.lattice.strings_on(pair), state.pair_moments(pair)
        closure = closure.on(closure.strings.including(codes))
        covariances = moments - np.outer(moments[:, 0], moments[0])
        closure.values[0, closure.strings.find(codes)] = covariances[1:, 1:].ravel()
    jacobian = CumulantEquations(model, closure).jacobian(0.0, closure.flat())
    rates = np.abs(np.linalg.eigvals(jacobian.toarray()))
    return float(rates[rates > _CONSERVED * model.fastest_rate].min(initial=model.fastest_rate))
