"""The equations of motion of a set of cumulants under a model.

The cumulants are orthogonal directions, so T is diagonal and the Dirac-Frenkel equation gives each
its own rate of change.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from netket_vmcs.ansatz.equations import Residuals, SmoothEquations
from netket_vmcs.errors import DivergenceError
from netket_vmcs.operators.algebra.terms import Terms
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.symmetry.permutations import require_invariant

from .ansatz import Cumulants
from .conservation import may_conserve
from .hierarchy.dropped_strings import DroppedStrings, survey_dropped
from .hierarchy.products import Screen
from .hierarchy.quarter_rotation import build_hierarchy
from .hierarchy.reach import Reach
from .hierarchy.table import Table
from .history import History
from .strings.keys import LETTER_BITS
from .tuning import TUNING

_UNPHYSICAL = 1.5
"""The history ends once a mean or covariance is this many times its bound d − 1."""
DIVERGED = 4.0
"""The run ends once a mean or covariance is this many times its bound d − 1."""


class CumulantEquations(SmoothEquations):
    """The equations κ̇ = Σ coefficient × κ κ … of one set of strings.

    Attributes:
        hierarchy: The lists of products.
        history: A few states of the run, up to where it became unphysical.
    """

    drift_limit = 0.15
    remedy = "Raise `n_strings`, or in an ordered phase use ansatz='coherent'"
    start: Cumulants

    def __init__(
        self, model: Model, start: Cumulants, table: Table | None = None,
        screen: Screen | None = None,
        check_time: Callable[[], None] = lambda: None,
    ) -> None:  # fmt: skip
        super().__init__(model, start)
        self.max_step_error = TUNING.max_step_error
        strings = start.strings
        table = table or Table(strings.lattice, model.pieces, np.abs(start.means).sum(axis=0) > 0)
        self.hierarchy = build_hierarchy(model, strings, table, screen, check_time)
        self.history = History()
        self.work = TUNING.listing_calls * self.hierarchy.work_per_call
        is_response = strings.codes.max(axis=1) >> LETTER_BITS >= model.hilbert.size
        self._short = np.flatnonzero((strings.lengths <= 2) & ~is_response)
        self._is_physical = True
        self._fastest_rate = model.fastest_rate
        self._lost = 0.0
        self._loaded: float | None = None

    @cached_property
    def may_conserve(self) -> bool:
        return may_conserve(self.model, self.start.strings.lattice)

    def velocity(self, t: float, flat: np.ndarray) -> np.ndarray:
        self.evaluations += 1
        self.work += len(self.start.weights) * self.hierarchy.work_per_call
        terms = flat.reshape(self.start.values.shape)
        packed = self._packed_at(t, terms)
        return np.concatenate([self.hierarchy.velocity(packed, values) for values in terms])

    def residuals(self, t: float, flat: np.ndarray) -> Residuals:
        """Measure the residual as the rate at which cumulants just outside the set would grow."""
        strings = self.start.strings
        terms = flat.reshape(self.start.values.shape)
        coefficients = self.coefficients(t, terms)
        shares = np.abs(self.start.weights)

        def squared_norm(dropped: DroppedStrings) -> float:
            lengths = np.count_nonzero(dropped.codes, axis=1)
            return float(
                (dropped.n_images * TUNING.metric_weight**lengths) @ dropped.feed**2 @ shares
            )

        table = self.hierarchy.table
        reach = Reach.of(
            strings, table, np.abs(coefficients).max(axis=0), np.abs(terms).max(axis=0)
        )
        parts = survey_dropped(
            strings, table, coefficients, terms, 0 * terms, squared_norm, reach=reach
        )
        self._lost = sum(parts) / reach.share
        local = (self._lost / self.start.group.n_sites) ** 0.5 / TUNING.metric_weight
        return Residuals(self._lost**0.5, self.change(t, flat), local)

    def change(self, t: float, flat: np.ndarray) -> float:
        """Return the norm of Lρ, reusing the last residual, which takes much longer to find."""
        strings = self.start.strings
        rates = self.velocity(t, flat).reshape(self.start.values.shape)
        self.evaluations -= 1
        weights = strings.n_images * TUNING.metric_weight**strings.lengths
        return float(np.abs(self.start.weights) @ rates**2 @ weights + self._lost) ** 0.5

    def jacobian(self, t: float, flat: np.ndarray) -> sparse.csr_array:
        terms = flat.reshape(self.start.values.shape)
        packed = self._packed_at(t, terms)
        return sparse.block_diag([self.hierarchy.jacobian(packed, row) for row in terms], "csr")

    def accept(self, t: float, flat: np.ndarray) -> None:
        # No mean or covariance of a state exceeds d − 1.
        terms = flat.reshape(self.start.values.shape)
        size = np.abs(terms[:, self._short]).max() / (max(self.start.dims) - 1)
        self._is_physical &= size < _UNPHYSICAL
        if self._is_physical or len(self.history.times) < 2:
            self.history.add(t, flat, self._packed_at(t, terms) / self._fastest_rate)
        if size > DIVERGED:
            raise DivergenceError(t)

    def coefficients(self, t: float, terms: np.ndarray, index: int | None = None) -> np.ndarray:
        """Return `Table.coefficients` for each row of `terms` (K, n): (K, 2E), single precision.

        Args:
            index: If the state has this index in the `history`, they stand for the whole interval
                before it.
        """
        packed = self._packed_at(t, terms)
        if index is not None and not self.model.is_constant:
            packed = self._fastest_rate * self.history.typical_drive(
                index, packed / self._fastest_rate
            )
        table = self.hierarchy.table
        means = terms[:, : len(table.live)].astype(float)
        return np.array([table.coefficients(packed, row) for row in means], np.float32)

    def _packed_at(self, t: float, terms: np.ndarray) -> np.ndarray:
        """Return `Table.pack` of the Liouvillian at `t`, after widening the table if need be."""
        model = self.model
        table = self.hierarchy.table
        means = terms[:, : len(table.live)]
        if not table.live.all() and means[:, ~table.live].any():
            self._widen(table.pieces, table.live | means.any(axis=0))
        if model.is_constant:
            return self.hierarchy.table.packed[0]
        if t != self._loaded and model.function is None:
            self._packed, self._loaded = model.factors(t) @ table.packed, t
        elif t != self._loaded:
            now = model.terms(t)
            require_invariant(now, self.start.group.generators, t)
            if (packed := self.hierarchy.table.pack(now)) is None:
                self._widen([*table.pieces, now], self.hierarchy.table.live)
                packed = self.hierarchy.table.packed[-1]
            self._packed, self._loaded = packed, t
        return self._packed

    def _widen(self, pieces: Sequence[Terms], live: np.ndarray) -> None:
        strings = self.start.strings
        self.hierarchy = build_hierarchy(self.model, strings, Table(strings.lattice, pieces, live))
