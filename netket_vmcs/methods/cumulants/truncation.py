"""Estimate the truncation error of each run in a sequence of growing sets.

`Selection` finds the effect of the strings just outside the set. In dynamics that effect is
followed forwards in time, as far as is affordable. Otherwise it is judged for the run as a whole,
and under long-range couplings also where that gives less. The run is also compared with those of
earlier sets, and a difference counts less the more that effect has fallen since.
"""

from typing import NamedTuple, cast

import numpy as np

from netket_vmcs.methods.estimate import spread_in_time
from netket_vmcs.methods.integration import Run
from netket_vmcs.methods.interface import Task
from netket_vmcs.operators.model import Model, coupling_distances

from .ansatz import Cumulants
from .equations import CumulantEquations
from .hierarchy.reach import has_many_couplings
from .selection.selection import Selection
from .starts import Kicked
from .tuning import TUNING

_COMPARED = 3
"""A run is compared with up to this many earlier ones."""


class TruncationError(NamedTuple):
    """The estimates for one run with M observables at T times.

    Attributes:
        of_strings: The least error of the means and of the observables' strings, (T,). It is zero
            only if the run is exact, and infinite for the first.
        of_observables: The error (M, T) of each observable, or zero where it was not followed.
        of_pairs: The error (T,) of correlations that were not asked for, or likewise zero.
        weights: The share (T,) that counts of the difference from each earlier run, latest first.
    """

    of_strings: np.ndarray
    of_observables: np.ndarray
    of_pairs: np.ndarray
    weights: list[np.ndarray]


class _Effect(NamedTuple):
    """Two measures (T,) of what the dropped strings have done in a run.

    Attributes:
        whole: The effect of those so far on all later times, up to a factor.
        followed: The error of a string by each time, or infinity where that is not known.
    """

    whole: np.ndarray
    followed: np.ndarray

    def weight_of(self, earlier: "_Effect") -> np.ndarray:
        """Return the share (T,) of the difference from an `earlier` run that counts as error."""
        whole, followed = (np.maximum(x[: len(self.whole)], 1e-300) for x in earlier)
        weight = TUNING.still_counts * self.whole / whole
        is_known = np.isfinite(self.followed + followed)
        weight[is_known] = TUNING.margin * self.followed[is_known] / followed[is_known]
        return np.minimum(weight, 1)


class Truncation:
    """The judge of the runs for one `task`. `origin` is their full start, if it has cumulants."""

    def __init__(self, task: Task, origin: Cumulants | None) -> None:
        self._task = task
        self._lost_by_kick = origin.lost if isinstance(origin, Kicked) else 0.0
        self._earlier: list[_Effect] = []

    def of(self, run: Run, equations: CumulantEquations, selection: Selection) -> TruncationError:
        """Judge the next run."""
        task = self._task
        times = None if task.times is None else task.times[: len(run.drift)]
        whole = selection.error_at(times, is_cycle=task.period is not None)
        if not task.is_dynamics and equations.may_conserve:
            # A leak from a conserved quantity lasts, and looks too small from a few states.
            whole *= TUNING.leak_factor
        whole = np.maximum(whole, self._lost_by_kick)
        error = TUNING.error_over_dropped * whole
        followed = np.full(len(whole), np.inf)
        of_observables, of_pairs = np.zeros(run.values.shape), np.zeros(len(whole))
        if times is not None and (deviations := selection.deviations_at(times)):
            sizes = np.maximum(task.observables.sizes, 1e-300)[:, None]
            largest = np.vstack([deviations.of_observables / sizes, deviations.of_means]).max(
                axis=0
            )
            followed = spread_in_time(task, largest[None])[0]
            if has_many_couplings(equations.hierarchy.table):
                # The effect of most links is then only scaled from the rest, and often too large.
                followed = np.where(TUNING.margin * followed > error, np.inf, followed)
            known = np.isfinite(followed)
            # Linearised equations can be unstable, so nothing counts beyond the whole effect.
            own = np.minimum(TUNING.margin * deviations.of_observables, sizes * whole)
            of_observables = spread_in_time(task, own * known)
            of_pairs = np.minimum(deviations.of_cumulants, error) * known
            least = TUNING.error_over_dropped * self._lost_by_kick + 1e-9 * whole
            error = np.where(known, np.clip(followed, least, whole), error)
        is_first = not self._earlier
        weights = self._compare(_Effect(whole, followed))
        if whole.any() and is_first:
            error = error + np.inf
        elif whole.any() and not task.is_dynamics and task.model.order is not None:
            # Rare switches between coexisting branches decide their weights, and no set has those.
            order = _far_cumulant(cast(Cumulants, run.states[-1]), task.model)
            # Growing sets lose an order that is there, which must not pass for a falling error.
            error = np.maximum(error, TUNING.lost_order * order)
        return TruncationError(error, of_observables, of_pairs, weights)

    def _compare(self, effect: _Effect) -> list[np.ndarray]:
        """Record the `effect` in the latest run, and return `TruncationError.weights`."""
        weights = [effect.weight_of(earlier) for earlier in self._earlier]
        # Products also feed strings farther out, so the last set counts until the effect vanishes.
        if weights:
            remains = effect.whole > 1e-6 * self._earlier[0].whole[: len(effect.whole)]
            weights[0] = np.maximum(weights[0], TUNING.least_weight * remains)
        self._earlier = [effect, *self._earlier][:_COMPARED]
        return weights


def _far_cumulant(state: Cumulants, model: Model) -> float:
    """Return the largest cumulant of two coupled sites that are as far apart as can be."""
    first = int((np.diff(model.couplings.indptr) > 0).argmax())
    distances = coupling_distances(model.couplings, first)
    farthest = np.where(distances < np.inf, distances, -1).argmax()
    moments = state.pair_moments(np.array([[first, farthest]]))[0]
    return float(np.abs(moments - np.outer(moments[:, 0], moments[0])).max())
