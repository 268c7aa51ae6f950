"""The slowest rate of relaxation, which the redundant parameters of components do not show.

It is read off the linearised equations of the state's means and two-site cumulants.
"""

import numpy as np
from scipy import sparse

from ..ansatz.interface import Ansatz, Options, Products
from ..cumulants.ansatz import Cumulants
from ..operators.models import Model

_LARGEST = 1500
_CONSERVED, _UNKNOWN = 1e-11, 1e-6
"""Over the fastest rate: one that counts as zero, and one to assume if it cannot be found."""


def slowest_rate(model: Model, state: Ansatz) -> float:
    damping, group = float(model.damping.min()), state.group
    if model.is_well_damped:
        return damping
    pairs = np.unique(group.to_first(np.transpose(sparse.triu(model.couplings).nonzero())), axis=0)
    if len(pairs) * (state.dim**2 - 1) ** 2 > _LARGEST:
        return damping if damping > _CONSERVED * model.pace else _UNKNOWN * model.pace
    means = state.site_means()
    closure = Cumulants.starting_from(Products(np.ones(1), means[None]), group, state.dims)
    if len(pairs):
        codes = closure.strings.lattice.strings_on(pairs)
        closure = closure.on(closure.strings.including(codes))
        products = np.einsum("ta,tb->tab", *means[pairs.T])
        covariances = state.pair_moments(pairs)[:, 1:, 1:] - products
        closure.values[0, closure.strings.find(codes)] = covariances.ravel()
    jacobian = closure.equations(model, Options()).jacobian(0.0, closure.flat())
    rates = np.abs(np.linalg.eigvals(jacobian.toarray()))
    return float(rates[rates > _CONSERVED * model.pace].min(initial=model.pace))
