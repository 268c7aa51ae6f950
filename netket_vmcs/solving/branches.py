"""A steady state that may be only metastable, beside another branch or an absorbing state.

A lattice that is damped on every site has one steady state. The time to leave a branch can grow
exponentially with its size, and no residual shows that. A start in another branch does.
"""

from dataclasses import replace

import numpy as np

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.products import Products
from netket_vmcs.methods import registry
from netket_vmcs.methods.interface import STEADY_STATE, Approximation, Caveat, Task
from netket_vmcs.operators.absorbing import farthest_state, is_stationary
from netket_vmcs.operators.mean_field import are_related
from netket_vmcs.operators.symmetry.automorphisms import listable
from netket_vmcs.operators.symmetry.spin_rotations import find_spin_rotations

from .attempt import Attempt
from .problem import Problem

_ANOTHER_BRANCH = 0.1
"""Bloch vectors that differ by more are in different branches, whatever their errors."""
_METASTABLE = Caveat(
    "This state is metastable: another start ends in another branch, and the steady state is some "
    "mixture of the two. The values are those of this branch, and `error` spans the gap. For a "
    "branch itself, follow the dynamics with vmcs.solve.",
    is_lasting=True,
)

_LONG_LIVED = Caveat(
    "This state may be only long-lived: another steady state exists, a product state that the "
    "lattice can fall into and hardly leaves. The values are those of the long-lived state, which "
    "is what a large lattice shows, and `error` spans the gap. For its lifetime, use "
    "ansatz='exact' on a few sites.",
    is_lasting=True,
)


class Branches:
    """The branches of the mean field, with their images under the symmetries of the start."""

    def __init__(self, problem: Problem) -> None:
        assert problem.model.order is not None
        labels, branches = problem.model.order
        group = listable(problem.group)
        patterns = np.unique([labels, *labels[group.generators]], axis=0)
        rotations = find_spin_rotations(problem.model.pieces, group, *problem.start)
        images = [rotations.applied(branch[patterns]) for branch in branches]
        # (B, images, N, A)
        self._images = np.reshape(images, (len(branches), -1, *problem.start.vectors.shape[1:]))

    @classmethod
    def if_distinct(cls, problem: Problem) -> "Branches | None":
        """Return them for a steady state, unless a symmetry relates them all to each other."""
        if problem.times is not None or problem.model.order is None:
            return None
        branches = cls(problem)
        return None if are_related(branches._images) else branches

    def farthest_from(self, end: Ansatz) -> Products:
        """Return the branch that is farthest from `end`, as a start with those symmetries."""
        gaps = np.linalg.norm(self._images.mean(axis=1) - end.site_means(), axis=(1, 2))
        images = self._images[gaps.argmax()].round(9)
        distinct, counts = np.unique(images, axis=0, return_counts=True)
        return Products(counts / counts.sum(), distinct)


def with_other_branch(attempt: Attempt, other: Approximation, sizes: np.ndarray) -> Approximation:
    """Count the difference from the steady state of another start, unless errors explain it."""
    found = attempt.found
    difference = np.abs(found.values - other.values)
    explained = np.minimum(2 * (found.error + other.error), _ANOTHER_BRANCH * sizes[:, None])
    difference *= difference > explained
    found = found.with_error(STEADY_STATE, difference)
    shown = attempt.readout(replace(found, errors={STEADY_STATE: difference}))
    is_metastable = (shown.error > attempt.tolerances[:, None]).any()
    return found.with_caveat(_METASTABLE) if is_metastable else found


def with_absorbing_state(found: Approximation, task: Task) -> Approximation:
    """Count the difference from a distinct absorbing state, if a truncation may have missed it."""
    if task.is_dynamics or not found.is_truncated:
        return found
    model = task.model.averaged(task.period) if task.period else task.model
    states = model.absorbing_states
    if found.states[-1].name == registry.ENSEMBLES:
        # A rate of 1/N on each of N sites is no slow way out.
        states = [own for own in states if is_stationary(model.pieces[0], own, task.dims)]
    if (state := farthest_state(states, found.states[-1].site_means())) is None:
        return found
    difference = np.abs(found.values - task.observables.of_product(state)[:, None])
    return found.with_error(STEADY_STATE, difference).with_caveat(_LONG_LIVED)
