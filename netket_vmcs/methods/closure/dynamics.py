"""The equations of a closed set, and a bound on what the links that it leaves out can do."""

from math import ceil

import numpy as np
from scipy import sparse
from scipy.integrate import cumulative_trapezoid
from scipy.sparse.linalg import expm_multiply

from netket_vmcs.ansatz.equations import MatrixEquations, Residuals
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.operators.model import Model

from .search import ClosedSet
from .state import ClosedMoments
from .tuning import TUNING

_COLUMNS = 16
"""This many observables are carried backwards at once."""


class MomentEquations(MatrixEquations):
    """The equations of a `ClosedSet`."""

    def __init__(
        self, model: Model, start: ClosedMoments, matrices: list[sparse.csr_array]
    ) -> None:
        super().__init__(model, start)
        self.matrices = matrices
        self.work_per_call = 2e-5 + TUNING.work_per_entry * sum(m.nnz for m in matrices)

    def residuals(self, t: float, flat: np.ndarray) -> Residuals:
        return Residuals(
            0.0, float(np.linalg.norm(self.velocity(t, flat)) / np.linalg.norm(flat)), 0.0
        )


def leaked(closed: ClosedSet, n_seeds: int, times: np.ndarray, budget: Budget) -> np.ndarray:
    """Bound what the weak links do to the identity and each seed, (T, S).

    If w(τ) = exp(Aᵀτ) e is a seed carried backwards, its error at t is at most ∫ |w(τ)|·leaks dτ.
    """
    backwards = closed.matrices[0].T.tocsr()
    span = float(np.ptp(times))
    count = max(ceil(span * abs(backwards).sum(axis=1).max()), 8)
    rates = np.zeros((count + 1, n_seeds + 1))
    for first in range(0, n_seeds + 1, _COLUMNS):
        own = rates[:, first : first + _COLUMNS]
        weights = np.eye(len(closed.leaks), own.shape[1], -first)
        for row in own:
            budget.check()
            budget.charge(15 * TUNING.work_per_entry * backwards.nnz * own.shape[1])
            row[:] = closed.leaks @ np.abs(weights)
            weights = expm_multiply(backwards * (span / count), weights)
    bounds = cumulative_trapezoid(rates, dx=span / count, axis=0, initial=0)
    return bounds[np.linspace(0, span, count + 1).searchsorted(times - times[0]).clip(max=count)]
