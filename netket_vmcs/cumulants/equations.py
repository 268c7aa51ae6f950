"""A model and a set of cumulants, bound into an ordinary differential equation.

The cumulants are orthogonal directions, so T is diagonal and the Dirac-Frenkel equation gives each
its own rate of change.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from ..ansatz.interface import Ansatz, Equations, Fit, Rehearsal
from ..ansatz.observables import Observables
from ..errors import DivergenceError, NonFiniteError
from ..operators.groups import require_invariant
from ..operators.liouvillian import Terms
from ..operators.models import Model
from .conservation import may_remember
from .history import History
from .keys import LETTER_BITS
from .reach import Reach
from .requests import Requests
from .rim import Rim, survey_rim
from .selection import Selection, first_set, next_size
from .table import Table
from .twins import build_hierarchy
from .wiring import Screen

if TYPE_CHECKING:
    from .ansatz import Cumulants

_STRINGS_PER_MEAN, _DEFAULT_STRINGS = 100, 2000
_JITTER, _STEP_TOLS = 0.1, (1e-8, 3e-5)
"""An explicit method jitters at its tolerance, which must stay below the small cumulants."""
_METRIC_WEIGHT = 0.15
"""The w of the residual: a string on n sites weighs wⁿ."""
_UNPHYSICAL, _DIVERGED = 1.5, 4.0


class CumulantEquations(Equations):
    """Attributes: `history` holds the run, up to where it became unphysical."""

    is_smooth = True
    drift_limit = 0.15
    remedy = "Raise `n_strings`, or in an ordered phase use ansatz='coherent'"
    start: "Cumulants"

    def __init__(
        self, model: Model, start: "Cumulants", table: Table | None = None,
        screen: Screen | None = None, small: float | None = None,
        check_time: Callable[[], None] = lambda: None,
    ) -> None:  # fmt: skip
        """`small` is the size of the smallest cumulants that matter, if that is known."""
        super().__init__(model, start)
        small = small or np.median(np.abs(start.values)) or np.inf
        self.loosest_step_tol = float(np.clip(_JITTER * small, *_STEP_TOLS))
        strings = start.strings
        table = table or Table(strings.lattice, model.pieces, np.abs(start.means).sum(axis=0) > 0)
        self.hierarchy = build_hierarchy(model, strings, table, screen, check_time)
        self.history = History()
        is_response = strings.codes.max(axis=1) >> LETTER_BITS >= model.hilbert.size
        self._short, self._is_physical = np.flatnonzero((strings.lengths <= 2) & ~is_response), True
        self._pace, self._lost = model.pace, 0.0
        self._loaded: float | None = None

    @cached_property
    def may_remember(self) -> bool:
        return may_remember(self.model, self.start.strings.lattice)

    def velocity(self, t: float, flat: np.ndarray) -> np.ndarray:
        self.evaluations += 1
        terms = flat.reshape(self.start.values.shape)
        packed = self._packed_at(t, terms)
        return np.concatenate([self.hierarchy.velocity(packed, values) for values in terms])

    def fit(self, t: float, flat: np.ndarray) -> Fit:
        """The residual is the rate at which the cumulants just outside the set would grow."""
        strings, terms = self.start.strings, flat.reshape(self.start.values.shape)
        coefficients, shares = self.coefficients(t, terms), np.abs(self.start.weights)

        def squared_norm(rim: Rim) -> float:
            lengths = np.count_nonzero(rim.codes, axis=1)
            return float((rim.n_images * _METRIC_WEIGHT**lengths) @ rim.feed**2 @ shares)

        table = self.hierarchy.table
        reach = Reach.of(
            strings, table, np.abs(coefficients).max(axis=0), np.abs(terms).max(axis=0)
        )
        parts = survey_rim(
            strings, table, coefficients, terms, 0 * terms, squared_norm, reach=reach
        )
        self._lost = sum(parts) / reach.share
        local = (self._lost / self.start.group.n_sites) ** 0.5 / _METRIC_WEIGHT
        return Fit(self._lost**0.5, self.change(t, flat), local)

    def change(self, t: float, flat: np.ndarray) -> float:
        """With the residual that was last found, which takes much longer."""
        strings, rates = self.start.strings, self.velocity(t, flat).reshape(self.start.values.shape)
        self.evaluations -= 1
        weights = strings.n_images * _METRIC_WEIGHT**strings.lengths
        return float(np.abs(self.start.weights) @ rates**2 @ weights + self._lost) ** 0.5

    def jacobian(self, t: float, flat: np.ndarray) -> sparse.csr_array:
        terms = flat.reshape(self.start.values.shape)
        packed = self._packed_at(t, terms)
        return sparse.block_diag([self.hierarchy.jacobian(packed, row) for row in terms], "csr")

    def error_norm(self, flat: np.ndarray, error: np.ndarray) -> float:
        return float(np.abs(error).max())

    def passed(self, t: float, flat: np.ndarray) -> None:
        # No mean or covariance of a state exceeds d − 1.
        terms = flat.reshape(self.start.values.shape)
        size = np.abs(terms[:, self._short]).max() / (self.start.dim - 1)
        self._is_physical &= size < _UNPHYSICAL
        if self._is_physical or len(self.history.times) < 2:
            self.history.add(t, flat, self._packed_at(t, terms) / self._pace)
        if size > _DIVERGED:
            raise DivergenceError(t)

    def forget(self) -> None:
        self.history = History()

    def prepared(self, state: Ansatz, observables: Observables, rehearsal: Rehearsal) -> Equations:
        """Grow the set up to `n_strings`, by what ever better rehearsals feed and feel."""
        start, table = self.start.with_flat(state.flat()), self.hierarchy.table
        lattice, diverges, small = start.strings.lattice, False, None
        limit = start.n_strings or _DEFAULT_STRINGS + _STRINGS_PER_MEAN * lattice.n_means
        strings = first_set(start.strings, self.model, limit)
        requests = Requests(lattice, observables)
        while not strings.is_complete and (size := next_size(len(strings), limit)):
            trial = CumulantEquations(self.model, start.on(strings), table, small=small)
            try:
                rehearsal.run(trial)
                diverges = False
            except NonFiniteError:
                diverges = True  # What it went through before tells which strings it lacked.
            chosen = Selection(trial, requests, rehearsal.only_the_end, size - len(strings))
            if len(chosen.strings) == len(strings):
                break
            strings, small, table = chosen.strings, chosen.small, trial.hierarchy.table
        if strings is start.strings:
            return self
        equations = CumulantEquations(self.model, start.on(strings), table, small=small)
        equations.may_diverge = diverges
        return equations

    def coefficients(self, t: float, terms: np.ndarray) -> np.ndarray:
        """The table's, for each term: (K, 2E), in single precision."""
        packed, table = self._packed_at(t, terms), self.hierarchy.table
        means = terms[:, : len(table.live)].astype(float)
        return np.array([table.coefficients(packed, row) for row in means], np.float32)

    def _packed_at(self, t: float, terms: np.ndarray) -> np.ndarray:
        """The Liouvillian for `Table.coefficients`. The table is widened if it does not fit."""
        model, table = self.model, self.hierarchy.table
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
