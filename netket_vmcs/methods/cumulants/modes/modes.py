"""Choose the strings for the slowest modes as well as for the steady state."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, cached_property
from itertools import zip_longest
from typing import NamedTuple, cast

import numpy as np
from scipy.sparse.csgraph import connected_components

from netket_vmcs.ansatz.base import Plain
from netket_vmcs.methods.cumulants.ansatz import Cumulants
from netket_vmcs.methods.cumulants.equations import CumulantEquations
from netket_vmcs.methods.cumulants.hierarchy.dropped_strings import DroppedStrings, survey_dropped
from netket_vmcs.methods.cumulants.hierarchy.products import Screen
from netket_vmcs.methods.cumulants.levels import TOO_FEW_RUNS, SetRefinement
from netket_vmcs.methods.cumulants.selection.selection import Selection, fading_rates
from netket_vmcs.methods.cumulants.strings.keys import LETTER, LETTER_BITS
from netket_vmcs.methods.cumulants.strings.sets import StringSet
from netket_vmcs.methods.cumulants.tuning import TUNING
from netket_vmcs.methods.integration import Run
from netket_vmcs.methods.interface import STEADY_STATE, TRUNCATION, Approximation, Caveat, Task
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.numerics.eigenvalues import (
    EIGENVALUE_ROUNDING,
    ModeSearch,
    distinct_rows,
    with_conjugates,
)
from netket_vmcs.operators.absorbing import farthest_state
from netket_vmcs.operators.jumps import unshared_damping

from .sectors import Linearisation, Sectors

_SPARE_MODES = 2
"""This many modes are found beyond those that are wanted, since their order can change."""
_NEGLIGIBLE = 1e-12
"""A shift of an eigenvalue below this counts as rounding error."""
_ILL_CONDITIONED = 100
"""An eigenvalue is checked if its condition number exceeds this."""
_DEFECTIVE = 1e6
"""A condition number is taken to be at most this."""

_WITHIN_A_BRANCH = Caveat(
    "The mean field has several branches or an absorbing state. Cumulants give the rates within "
    "one, and the passage between them can be far slower. "
    "Compare with ansatz='exact' on a few sites.",
    is_lasting=True,
)
"""The caveat for rates found on an incomplete set where the mean field has several branches."""


class Search(NamedTuple):
    """The `warm_start` of an approximation of modes, which says what modes were searched."""

    description: str


class _Mode(NamedTuple):
    """An eigenvalue of the linearised equations in one sector, and its right eigenvector."""

    value: complex
    sector: int
    vector: np.ndarray


class ModeRefinement(SetRefinement):
    """A refinement of the set whose approximations are the eigenvalues for `FindsModes.modes`.

    The truncation error of an eigenvalue is the largest of its shift by the dropped strings and
    its changes since earlier sets. The error of the steady state moves it too.

    A mode that lies wholly outside the set shows in neither estimate. Its strings are wide, and
    each of their sites adds its own damping. A rate's excess over that sum counts as error.
    """

    def __init__(self, task: Task, budget: Budget, count: int, only_rates: bool) -> None:
        super().__init__(task, budget)
        self._larger: StringSet | None = None
        self._count, self._only_rates = count, only_rates
        self._sectors = Sectors(task.model, task.group)
        self._rates = np.full(len(self._sectors), -np.inf)
        self._spectra: list[np.ndarray] = []
        model = task.model
        self._clusters = connected_components(model.couplings, directed=False)[1]
        self._search = ModeSearch(
            model.settling_time, model.fastest_rate, budget.max_seconds / 6, self._spend
        )

    def _choose_first_sets(self) -> list[StringSet]:
        """Add the strings on the terms' sites: a mode may need some that the steady state lacks."""
        first = super()._choose_first_sets()[-1]
        return [first.on_supports(self.task.model.supports, self._max_strings)]

    def _judge(
        self, run: Run, equations: CumulantEquations, settings: Mapping[str, Plain]
    ) -> tuple[Approximation, Selection]:
        model = self.task.model
        end = cast(Cumulants, run.states[-1])
        linear = Linearisation(self._sectors, end)
        modes = self._slowest(linear)
        room = self._room(equations)
        selection = self._select(equations, int(TUNING.steady_share * room))
        every = end.strings.on_clusters(self._clusters, self._max_strings)
        is_exact = every is not None and len(every) == len(end.strings)
        leading = modes[: self._count + 1]
        lefts = [] if is_exact else [self._left_vector(linear, mode) for mode in leading]
        codes, shifts = self._wanted(equations, end, linear, leading, lefts, room)
        # Away from the fixed point, the Jacobian is off by about the velocity.
        speed = float(np.abs(equations.velocity(0.0, end.flat())).max())
        self._search = self._search._replace(uncertainty=speed)
        modes, rounding = self._conditioned(linear, modes, lefts)
        wide = np.inf if is_exact else self._rate_of_wide_modes(end.strings)
        chosen, _ = selection.next_set()
        size = len(end.strings) + room
        self._larger = chosen.completed(size) or chosen.including(codes[: size - len(chosen)])

        left_out = self._dropped.of(run, equations, selection).of_strings
        self._sets.append(end.strings)
        if shifts.any() and len(self._sets) == 1:
            left_out += np.inf
        steady = self.runs.approximation(run, settings, left_out)
        spectrum = with_conjugates(np.array([mode.value for mode in modes]), model.fastest_rate)
        values = spectrum[None, : self._count]
        # An error in the steady state changes the mean fields by that share of the couplings.
        in_means = (steady.error / self.task.observables.sizes[:, None]).max()
        unsearched = -values[0, -1].real - rounding - wide
        if unsearched > 0 and every is not None and (len(every) <= 4 * size or not len(codes)):
            self._larger = every
        truncation = self._truncation(spectrum, shifts[: self._count])
        errors = {
            TRUNCATION: max(truncation, rounding, unsearched),
            STEADY_STATE: in_means * model.coupling_scale if in_means < np.inf else np.inf,
        }
        parts = {part: np.full(values.shape, error) for part, error in errors.items()}
        found = replace(steady, values=values, errors=parts)
        if (shifts.any() or left_out.any()) and len(self._sets) < self._sets_wanted:
            found = found.with_caveat(TOO_FEW_RUNS)
        search = Search("" if is_exact else _searched(end.strings, wide))
        found = replace(found, warm_start=search)
        if unsearched > 0:
            message = f"{search.description} Use ansatz='exact' on a few sites."
            found = found.with_caveat(Caveat(message))
        is_absorbed = farthest_state(model.absorbing_states, end.site_means()) is not None
        if (shifts.any() and model.order is not None) or (is_absorbed and not is_exact):
            found = found.with_caveat(_WITHIN_A_BRANCH).with_error(TRUNCATION, -spectrum[0].real)
        return found, selection

    def _next_set(self, selection: Selection) -> tuple[StringSet, Screen | None]:
        """Return the set that `_judge` has chosen for the modes, unless the run has diverged."""
        larger, self._larger = self._larger, None
        return selection.next_set() if larger is None else (larger, None)

    def _unjudged(self, run: Run, settings: Mapping[str, Plain]) -> Approximation:
        """Return the slowest damping of a site in place of the gap, with an unknown error."""
        values = np.full((1, 1), -self.task.model.damping.min() + 0j)
        errors = {TRUNCATION: np.full((1, 1), np.inf)}
        return replace(super()._unjudged(run, settings), values=values, errors=errors)

    def _spend(self, work: float) -> None:
        self.runs.check_budget()
        self.budget.spend(work)

    @cached_property
    def _site_damping(self) -> np.ndarray:
        model = self.task.model
        return np.maximum(model.damping, unshared_damping(model.pieces[0], model.hilbert.shape))

    def _rate_of_wide_modes(self, strings: StringSet) -> float:
        """Return about the least rate of a mode on more sites than the set is sure to cover."""
        pairs = [sites for sites in self.task.model.supports if len(sites) == 2]
        has_pairs = len(strings.on_supports(pairs, np.inf)) == len(strings)
        return float(np.sort(self._site_damping)[: 2 + has_pairs].sum())

    def _left_vector(self, linear: Linearisation, mode: _Mode) -> np.ndarray:
        """Return the left eigenvector, scaled so that |left · right| = 1."""
        matrix = linear.matrix(mode.sector)[0]
        left = self._search.left_vector(matrix, mode.value, mode.vector, self._count + _SPARE_MODES)
        return left / max(abs(left @ mode.vector), 1 / _DEFECTIVE)

    def _conditioned(
        self, linear: Linearisation, modes: list[_Mode], lefts: list[np.ndarray]
    ) -> tuple[list[_Mode], float]:
        """Check the eigenvalues that may be ill-conditioned. Return all, and the largest error.

        A check can make a mode faster, so it goes on until the slowest have all been checked.
        """
        waiting = [*zip_longest(modes, lefts)]
        checked: list[tuple[_Mode, float]] = []

        @cache
        def of_sector(sector: int) -> tuple[np.ndarray, np.ndarray]:
            return [*self._search.eigenvalues(linear.matrix(sector)[0], self._count)][-1]

        while waiting and (
            len(checked) < self._count
            or waiting[0][0].value.real > checked[self._count - 1][0].value.real
        ):
            mode, left = waiting.pop(0)
            error = 0.0
            if left is None or np.linalg.norm(left) > _ILL_CONDITIONED:
                values, errors = of_sector(mode.sector)
                row = np.abs(_upper(values) - _upper(mode.value)).argmin()
                mode, error = mode._replace(value=values[row]), float(errors[row])
            checked = sorted([*checked, (mode, error)], key=lambda pair: -pair[0].value.real)
        errors_of_wanted = [error for _, error in checked[: self._count]]
        return [mode for mode, _ in checked + waiting], max(errors_of_wanted, default=0.0)

    def _truncation(self, spectrum: np.ndarray, shifts: np.ndarray) -> float:
        """Return the truncation error of the wanted eigenvalues, and remember their `spectrum`."""
        last = spectrum.real if self._only_rates else spectrum
        estimates = [0.0, last[0].real]  # A mode that grows shows that the set is wrong.
        if shifts.any():
            estimates += [shifts.max(), EIGENVALUE_ROUNDING * self.task.model.fastest_rate]
            for weight, earlier in zip((1, TUNING.earlier_set), self._spectra, strict=False):
                distances = np.abs(last[: self._count, None] - earlier).min(axis=1)
                estimates.append(weight * distances.max())
        self._spectra.insert(0, last)
        return float(max(estimates))

    def _slowest(self, linear: Linearisation) -> list[_Mode]:
        """Find the slowest modes, skipping the sectors that were clearly faster on the last set."""
        count = self._count + _SPARE_MODES
        modes: list[_Mode] = []
        changes = [0.0]
        for sector in np.argsort(self._rates, kind="stable").tolist():
            bar = -modes[self._count - 1].value.real if len(modes) >= self._count else np.inf
            if len(changes) > 3 and self._rates[sector] - TUNING.sector_margin * max(changes) > bar:
                break
            matrix, kept = linear.matrix(sector)
            if not len(kept):
                continue
            values, vectors = self._search.modes(matrix, count)
            size = len(kept)
            self.budget.charge(TUNING.work_per_string * size)
            changes.append(abs(values[0].real + self._rates[sector]))
            self._rates[sector] = -values[0].real
            modes += map(_Mode, values, [sector] * len(values), vectors.T)
            found = np.array([mode.value for mode in modes])
            rows = distinct_rows(found, self.task.model.fastest_rate)
            modes = [modes[row] for row in rows[:count]]
        return modes

    def _wanted(
        self, equations: CumulantEquations, end: Cumulants, linear: Linearisation,
        modes: list[_Mode], lefts: list[np.ndarray], room: int,
    ) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
        """Rank the dropped strings by second-order perturbation theory.

        Return the best of them, and the estimated shift of each mode's eigenvalue by all of them.
        """
        if not lefts:
            return end.strings.codes[:0], np.zeros(len(modes))
        reduced = [_by_orbit(linear, *pair) for pair in zip(modes, lefts, strict=True)]
        right, left = np.swapaxes(reduced, 0, 1)
        rates = fading_rates(self.task.model, end.strings.lattice)
        decays = np.array([-mode.value.real for mode in modes])

        def digest(dropped: DroppedStrings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            by_factor = rates[dropped.codes >> LETTER_BITS, dropped.codes & LETTER]
            own = (by_factor * (dropped.codes > 0)).sum(axis=1)
            lifetimes = 1 / np.maximum(own[:, None] - decays, own[:, None] / TUNING.longest_life)
            effects = dropped.felt * (dropped.feed**2 + dropped.echo)
            effects = effects.reshape(len(own), 2, len(modes)).sum(axis=1) * lifetimes**2
            best = np.argsort(-effects.sum(axis=1), kind="stable")
            best = best[dropped.fits[best]][:room]
            return dropped.codes[best], effects[best].sum(axis=1), effects.sum(axis=0)[None]

        coefficients = np.repeat(equations.coefficients(0.0, end.values), 2 * len(modes), axis=0)
        lanes = np.concatenate([right.real, right.imag]), np.tile(np.abs(left) ** 2, (2, 1))
        table = equations.hierarchy.table
        parts = survey_dropped(end.strings, table, coefficients, *lanes, digest, are_changes=True)
        codes, scores, effects = map(np.concatenate, zip(*parts, strict=True))
        best = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores > _NEGLIGIBLE**2)]
        shifts = np.sqrt(effects.sum(axis=0))
        return codes[best], shifts * (shifts > _NEGLIGIBLE)


def _by_orbit(
    linear: Linearisation, mode: _Mode, left: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Reduce a mode's right and left eigenvectors to one number for each orbit of strings.

    The right one gives the root mean square over the orbit, with the phase of its first member.
    The left one gives its norm on the orbit, times the root of the orbit's size.
    """
    orbit = linear.orbit[linear.matrix(mode.sector)[1]]
    members = np.bincount(linear.orbit)
    squares = [np.bincount(orbit, np.abs(x) ** 2, len(members)) for x in (mode.vector, left)]
    phases = np.ones(len(members), complex)
    phases[orbit[::-1]] = np.exp(1j * np.angle(mode.vector[::-1]))
    return np.sqrt(squares[0] / members) * phases, np.sqrt(squares[1] * members)


def _upper(values: np.ndarray | complex) -> np.ndarray:
    return np.real(values) + 1j * np.abs(np.imag(values))


def _searched(strings: StringSet, wide: float) -> str:
    """Say which modes an incomplete set has searched."""
    return (
        f"The modes were searched among {len(strings)} cumulants on up to {strings.lengths.max()} "
        f"sites, at every wavevector. A wider mode, such as a parity, may decay "
        f"as slowly as {wide:.3g}."
    )
