"""Start from a state that has cumulants of its own, perhaps after kicks."""

from dataclasses import dataclass

import numpy as np

from netket_vmcs.methods.interface import Task
from netket_vmcs.operators.probes import Probes

from .ansatz import Cumulants
from .hierarchy.dropped_strings import DroppedStrings, survey_dropped
from .hierarchy.hierarchy import Hierarchy
from .hierarchy.table import Table
from .strings.sets import Lattice, StringSet

_NEGLIGIBLE = 1e-9
"""A string that a kick changes by no more than this is not added to the start's set."""


def initial_cumulants(task: Task) -> Cumulants:
    """Represent the start of `task`, with all the strings that are known not to be zero."""
    if task.origin is None:
        return Cumulants.starting_from(task.start, task.group, task.dims)
    state = task.origin.state
    assert isinstance(state, Cumulants)
    if task.probes is not None:
        return Kicked.of(state, task.probes)
    if not task.group.matches(state.term_group):
        state = state.on(state.strings.unfolded(Lattice(task.group, state.dims)))
    return Cumulants(task.group, state.strings, state.weights, state.values)


@dataclass(frozen=True, eq=False, kw_only=True)
class Kicked(Cumulants):
    """The state `before`, after a kick by the term S of `table`.

    With Z the generating function of the moments, the kick changes that of the cumulants, ln Z, by
    Z⁻¹ S Z. This is the hierarchy's velocity under S. On new strings the `values` hold only the
    linear part of that change, which is enough to choose strings by. `on` adds the rest. `lost` is
    the largest cumulant that the kick gives to a string that is too long for any set.
    """

    before: Cumulants
    table: Table
    lost: float

    @classmethod
    def of(cls, state: Cumulants, probes: Probes) -> "Kicked":
        """Extend `state` to the sites of `probes`, and add the strings that the kicks create."""
        lattice = Lattice(probes.group, probes.dims)
        strings = StringSet.of_means(lattice).including(state.strings.codes)
        values = np.zeros((len(state.weights), len(strings)))
        values[:, strings.find(state.strings.codes)] = state.values
        before = Cumulants(probes.group, strings, state.weights, values)
        table = Table(lattice, [probes.terms], np.abs(before.means).sum(axis=0) > 0)
        coefficients = np.array([table.coefficients(table.packed[0], m) for m in before.means])

        def digest(dropped: DroppedStrings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            sizes = np.abs(dropped.feed).max(axis=1)
            matters = dropped.fits & (sizes > _NEGLIGIBLE)
            return dropped.codes[matters], dropped.feed[matters], sizes[~dropped.fits]

        parts = survey_dropped(strings, table, coefficients, values, 0 * values, digest)
        codes, feed, lost = map(np.concatenate, zip(*parts, strict=True))
        known = before.on(strings.including(codes))
        known.values[:, known.strings.find(codes)] = feed.T
        fields = (known.group, known.strings, known.weights, known.values)
        return cls(*fields, before=before, table=table, lost=float(lost.max(initial=0)))

    def on(self, strings: StringSet) -> Cumulants:
        """Return the kicked state on `strings`, including the nonlinear part of the kick."""
        state = self.before.on(self.before.strings.including(strings.codes))
        velocity = Hierarchy(state.strings, self.table).velocity
        change = np.array([velocity(self.table.packed[0], values) for values in state.values])
        means = change[:, : strings.lattice.n_means]
        means -= self.weights @ means
        return state.with_flat(state.values + change).on(strings)
