"""A closed set of moments as a `Method`: one approximation, which is exact if the set closes."""

from contextlib import suppress

import numpy as np

from netket_vmcs.ansatz.base import FEW_SITES, Ansatz
from netket_vmcs.ansatz.partly_known import PartlyKnown, Rest, as_rows, is_odd, keys_of
from netket_vmcs.ansatz.products import Products
from netket_vmcs.methods.estimate import band
from netket_vmcs.methods.interface import (
    STEADY_STATE,
    TIME_STEPS,
    TRUNCATION,
    Approximation,
    Approximations,
    Caveat,
    Cost,
    LimitReached,
    Refusal,
    Task,
    Unsuited,
    cut_short,
)
from netket_vmcs.numerics.budget import Budget, OutOfBudget
from netket_vmcs.numerics.memory import RUNTIME_BYTES, available_bytes
from netket_vmcs.operators.algebra.basis import filled_up, half_rotation_signs
from netket_vmcs.operators.algebra.strings import dimension

from .dynamics import follow, leaked
from .links import LinkTable
from .search import ClosedSet, NotClosed, closed_set, grow, strings_of
from .steady import relax
from .tuning import TUNING

_NOT_CLOSED = (
    "The equations of the observables do not close on few enough strings. Ask for other "
    "observables, or use ansatz='auto'."
)
_OSCILLATES = Caveat(
    "Some motion may never die down, so there may be no steady state. The values are averages over "
    "a long time. Look at the dynamics.",
    is_lasting=True,
)


class ClosureMethod:
    """The method of ansatz="closure"."""

    name = PartlyKnown.name
    why_no_gradients = "its equations have no adjoint"
    state_types: tuple[type[Ansatz], ...] = ()

    def assess(self, task: Task) -> Cost | Refusal:
        model = task.model
        if task.origin or task.period or task.keeps_states or model.function:
            return Refusal(
                "A closure takes no earlier result as its start, no `period` and no function of "
                "time, and gives no density matrices. Use ansatz='auto'."
            )
        is_dense = len(model.supports) > TUNING.terms_per_site * model.hilbert.size
        if is_dense or model.bosons or max(task.dims) > 16 or len(task.dims) > TUNING.most_sites:
            return Refusal(_NOT_CLOSED)
        if dimension(task.dims) ** 2 <= TUNING.always_closed:
            return Cost(TUNING.after_cumulants, "all strings together are few")
        try:
            return _Search(task).forecast()
        except NotClosed:
            return Refusal(_NOT_CLOSED)

    def approximations(self, task: Task, budget: Budget) -> Approximations:
        search = _Search(task)
        try:
            closed = search.closed_set(budget)
        except NotClosed:
            raise Unsuited(_NOT_CLOSED) from None
        assert task.state_by_others is not None
        values = _initial_moments(task.start, closed.strings)
        rest = Rest(task.state_by_others, task.tol)
        start = PartlyKnown(task.group, task.dims, values, closed.strings, search.is_even, rest)
        solve = _steady_state if task.times is None else _dynamics
        yield solve(task, search, closed, start, budget)
        if closed.leaks.any():
            raise LimitReached("the strings that strong terms link", can_be_raised=False)


class _Search:
    """The seeds of a task, which are the strings of its observables, and the set that they lead to.

    Attributes:
        is_even: Whether the model and the start are invariant under a rotation by π about z. A
            string that changes its sign then has the value 0, and is no seed.
        places: For each string of the observables, its row in the set, or −1 if it is 0.
    """

    def __init__(self, task: Task) -> None:
        self._task, self._table, n_sites = task, LinkTable(task.model), len(task.dims)
        signs = filled_up([*map(half_rotation_signs, task.dims)])[:, 1:]
        self.is_even = self._table.keeps_signs and not task.start.vectors[:, signs < 0].any()
        batches = (as_rows(*batch, n_sites) for batch in task.observables.batches)
        strings = np.concatenate([np.zeros((0, n_sites), np.uint8), *batches])
        is_seed = ~(self.is_even & is_odd(strings, task.dims))
        index = {bytes(n_sites): 0}
        self.places = np.full(len(strings), -1)
        self.places[is_seed] = [index.setdefault(k, len(index)) for k in keys_of(strings[is_seed])]
        self.seeds = strings_of(index)[1:]
        memory = (available_bytes() - RUNTIME_BYTES) / (3 * n_sites + 3000)
        most = max(TUNING.most_strings, TUNING.strings_per_pair * n_sites**2)
        self._limit = min(most, memory, task.max_parameters or np.inf)

    def forecast(self) -> Cost:
        """Follow a few seeds for a while, and extrapolate the size of the set."""
        task, (weakest, tried) = self._task, self._trials()
        n_sites, model = len(task.dims), task.model
        longest = max((np.count_nonzero(s, axis=1).max() for s in tried), default=0)
        size = max(map(len, tried), default=0)
        size = size * len(self.seeds) if size < TUNING.always_closed else 2 * n_sites**2
        work = size * (TUNING.work_per_lookup * self._table.n_terms + 5 * TUNING.work_per_link)
        if task.times is None:
            work += TUNING.work_per_factorised * size**1.5
        else:
            n_calls = 100 + 20 * np.ptp(task.times) * model.rates.sum(axis=(0, 1)).max()
            work += n_calls * (2e-5 + 10 * TUNING.work_per_entry * size)
        work *= 1 + bool(weakest) * (10 + len(self.seeds) / 3)
        reason = f"the equations {'nearly ' * bool(weakest)}close on about {size} strings"
        return Cost(work if longest > FEW_SITES else max(work, TUNING.after_cumulants), reason)

    def closed_set(self, budget: Budget) -> ClosedSet:
        """Find the whole set."""

        def charge(work: float) -> None:
            budget.charge(work)
            budget.check()

        weakest, dims = self._trials()[0], self._task.dims
        return closed_set(self._table, self.seeds, weakest, self._limit, charge, dims)

    def _trials(self) -> tuple[float, list[np.ndarray]]:
        """Return how weak a link must be to be left out, and the start of the sets of a few seeds.

        None is left out if that closes. Otherwise those are that could hardly add up to `tol`.
        """
        task, model, table = self._task, self._task.model, self._table
        # Of each word, the seed nearest to the middle is tried, since sets grow fastest there.
        offsets = np.abs(np.arange(len(task.dims)) - len(task.dims) / 2)
        inwards = self.seeds[np.argsort(-(self.seeds > 0).astype(float) @ offsets, kind="stable")]
        words = {seed[seed > 0].tobytes(): seed for seed in inwards}
        seeds = [words[word] for word in sorted(words, key=len)[::-1][: TUNING.trial_words]]
        duration = 1 / max(model.damping.min(), 0.01 * model.fastest_rate)
        weak = task.tol / (duration if task.times is None else np.ptp(task.times) or duration)
        may_drop = model.is_constant and table.strengths.min(initial=np.inf) <= weak
        for weakest in (0.0, weak)[: 1 + may_drop]:
            with suppress(NotClosed):
                arguments = (weakest, self._limit, lambda work: None, 2 * TUNING.always_closed)
                return weakest, [strings_of(grow(table, s[None], *arguments)[0]) for s in seeds]
        raise NotClosed

    def of_observables(self, moments: np.ndarray) -> np.ndarray:
        """Pick the observables' strings (strings, T) from the identity and the seeds, (T, S)."""
        return (moments[:, self.places] * (self.places >= 0)).T


def _initial_moments(start: Products, strings: np.ndarray) -> np.ndarray:
    padded = np.pad(start.vectors, [(0, 0), (0, 0), (1, 0)], constant_values=1)
    moments = np.ones((len(padded), len(strings)))
    for site, letters in enumerate(strings.T):
        moments *= padded[:, site, letters]
    return start.weights @ moments


def _dynamics(
    task: Task, search: _Search, closed: ClosedSet, start: PartlyKnown, budget: Budget
) -> Approximation:
    course, observables = follow(task, closed, start, len(search.seeds), budget), task.observables
    times = np.asarray(task.times)[: len(course.moments)]
    values = observables.combine_along([search.of_observables(np.array(course.moments))], times)
    errors = {
        TRUNCATION: np.zeros(values.shape),
        TIME_STEPS: band(task, np.array(course.step_errors)),
    }
    found = Approximation(values, errors, [course.end], {"n_parameters": len(closed.strings)})
    if closed.leaks.any():
        try:
            bounds = search.of_observables(leaked(closed, len(search.seeds), times, budget))
            found = found.with_error(TRUNCATION, abs(observables.matrix) @ bounds)
        except OutOfBudget:
            found = found.with_error(TRUNCATION, np.array(np.inf))
    if times[-1] < (last := np.asarray(task.times)[-1]):
        return found.with_caveat(cut_short(budget, times[-1], last))
    return found


def _steady_state(
    task: Task, search: _Search, closed: ClosedSet, start: PartlyKnown, budget: Budget
) -> Approximation:
    limit, observables = relax(closed, start.values, len(search.seeds), budget), task.observables
    values = observables.combine([search.of_observables(limit.moments[None])[:, 0]])[:, None]
    errors = {
        TRUNCATION: abs(observables.matrix) @ search.of_observables(limit.leaked[None]),
        STEADY_STATE: limit.distance * observables.bounds[:, None],
    }
    settings, caveats = {"n_parameters": len(closed.strings)}, [_OSCILLATES] * limit.may_oscillate
    return Approximation(values, errors, [start.with_flat(limit.moments)], settings, caveats)
