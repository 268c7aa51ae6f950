"""A closed set of moments as a `Method`: one approximation, which is exact if the set closes."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from netket_vmcs.ansatz.base import FEW_SITES, Ansatz
from netket_vmcs.ansatz.products import Products
from netket_vmcs.methods.interface import (
    START,
    STEADY_STATE,
    TRUNCATION,
    Approximation,
    Approximations,
    Caveat,
    Conclusive,
    Cost,
    LimitReached,
    Refusal,
    Task,
    Unsuited,
)
from netket_vmcs.methods.runs import Runs, fine_steps
from netket_vmcs.numerics.budget import Budget, OutOfBudget
from netket_vmcs.numerics.memory import RUNTIME_BYTES, host_bytes
from netket_vmcs.operators.absorbing import is_stationary
from netket_vmcs.operators.algebra.basis import filled_up, half_rotation_signs
from netket_vmcs.operators.algebra.strings import Dims, dimension
from netket_vmcs.operators.algebra.terms import Terms
from netket_vmcs.operators.probes import Probes, probes_of_each_kick
from netket_vmcs.operators.symmetry.group import Group

from .circuits import Circuit
from .dynamics import MomentEquations, leaked
from .kicks import kicked_moments
from .links import LinkTable
from .search import ClosedSet, NotClosed, closed_set, grow, strings_of
from .state import ClosedMoments, KnownStrings, as_rows, is_odd, keys_of
from .steady import relax
from .tuning import TUNING

_NOT_CLOSED = Refusal(
    "The equations of the observables do not close on few enough strings.",
    "Ask for other observables, or use ansatz='auto'.",
)
_ROUNDING = 1e-12
"""The gates of a circuit are exact to about this."""
_OSCILLATES = Caveat(
    "Some motion may never die down, so there may be no steady state. The values are averages over "
    "a long time. Look at the dynamics.",
    is_lasting=True,
)


class ClosureMethod:
    """The method of ansatz="closure"."""

    name = ClosedMoments.name
    why_no_gradients = "its equations have no adjoint"
    state_types: tuple[type[Ansatz], ...] = (ClosedMoments,)

    def assess(self, task: Task) -> Cost | Refusal:
        return self.assess_kicks(task, probe_dim=1)

    def assess_kicks(self, task: Task, probe_dim: int) -> Cost | Refusal:
        model = task.model
        if task.origin or task.period or task.keeps_states or model.function:
            return Refusal(
                "A closure takes no earlier result as its start, no `period` and no function of "
                "time, and gives no density matrices.",
                "Use ansatz='auto'.",
            )
        is_dense = len(model.supports) > TUNING.terms_per_site * model.hilbert.size
        if is_dense or model.bosons or max(task.dims) > 16 or len(task.dims) > TUNING.most_sites:
            return _NOT_CLOSED
        if dimension(task.dims) ** 2 <= TUNING.always_closed:
            return Cost(TUNING.after_cumulants, "all strings together are few")
        with suppress(NotClosed):
            return _Search(task, _strings_of(task), is_kicked=probe_dim > 1).forecast()
        with suppress(NotClosed):
            Circuit(task)
            return Cost(TUNING.after_cumulants, "a circuit may close within its light cone")
        return _NOT_CLOSED

    def probes(self, kicks: Sequence[Terms], group: Group, dims: Dims) -> Probes:
        return probes_of_each_kick(kicks, Group.of(None, len(dims)), dims, single=False)

    def approximations(self, task: Task, budget: Budget) -> Approximations:
        search = _Search(task, _strings_of(task), is_kicked=task.probes is not None)
        try:
            closed = search.closed_set(budget)
        except Unsuited:
            yield _circuit(task, budget)
            raise Conclusive from None
        if task.probes is None:
            values, error = _product_moments(task.start, closed.strings), 0.0
        else:
            before = partial(_moments_before_kick, task, budget)
            values, error = kicked_moments(
                closed.strings, task.probes, task.model.hilbert.size, before
            )
        strings = KnownStrings(closed.strings, search.is_even)
        start = ClosedMoments(task.group, task.dims, values, strings)
        solve = _steady_state if task.times is None else _dynamics
        found = solve(task, search, closed, start, budget)
        yield found.with_error(START, error * task.observables.bounds[:, None])
        if closed.leaks.any():
            raise LimitReached("the strings that strong terms link", can_be_raised=False)
        raise Conclusive


def _strings_of(task: Task) -> np.ndarray:
    """Return the strings (n, N) of the task's observables."""
    batches = (as_rows(*batch, len(task.dims)) for batch in task.observables.batches)
    return np.concatenate([np.zeros((0, len(task.dims)), np.uint8), *batches])


class _Search:
    """The seeds, which are the wanted `strings` (n, N), and the set that they lead to in a task.

    Args:
        is_kicked: Whether the strings are followed after a kick. That may break the symmetry of the
            start, and gives moments that no bound on the weak links holds for.

    Attributes:
        is_even: Whether the model and the start are invariant under a rotation by π about z. A
            string that changes its sign then has the value 0, and is no seed.
        places: For each of the `strings`, its row in the set, or −1 if it is 0.
    """

    def __init__(self, task: Task, strings: np.ndarray, is_kicked: bool = False) -> None:
        self._task, self._is_kicked = task, is_kicked
        self._table = LinkTable(task.model.pieces, task.dims)
        n_sites = len(task.dims)
        signs = filled_up([*map(half_rotation_signs, task.model.hilbert.shape)])[:, 1:]
        is_even = self._table.keeps_signs and not task.start.vectors[:, signs < 0].any()
        self.is_even = is_even and not is_kicked
        is_seed = ~(self.is_even & is_odd(strings, task.dims))
        index = {bytes(n_sites): 0}
        self.places = np.full(len(strings), -1)
        self.places[is_seed] = [index.setdefault(k, len(index)) for k in keys_of(strings[is_seed])]
        self.seeds = strings_of(index)[1:]
        memory = (host_bytes() - RUNTIME_BYTES) / (3 * n_sites + 3000)
        most = max(TUNING.most_strings, TUNING.strings_per_pair * n_sites**2)
        self._limit = min(most, memory, task.max_parameters or np.inf)

    def forecast(self) -> Cost:
        """Follow a few seeds for a while, and extrapolate the size of the set."""
        task = self._task
        weakest, tried = self._trials()
        n_sites = len(task.dims)
        model = task.model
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
        """Find the whole set, or raise `Unsuited` if it does not close."""

        def charge(work: float) -> None:
            budget.charge(work)
            budget.check()

        try:
            weakest = self._trials()[0]
            return closed_set(
                self._table, self.seeds, weakest, self._limit, charge, self._task.dims
            )
        except NotClosed:
            raise Unsuited(*_NOT_CLOSED) from None

    def _trials(self) -> tuple[float, list[np.ndarray]]:
        """Return how weak a link must be to be left out, and the start of the sets of a few seeds.

        None is left out if that closes. Otherwise those are that could hardly add up to `tol`.
        """
        task = self._task
        model = self._task.model
        table = self._table
        # Of each word, the seed nearest to the middle is tried, since sets grow fastest there.
        offsets = np.abs(np.arange(len(task.dims)) - len(task.dims) / 2)
        inwards = self.seeds[np.argsort(-(self.seeds > 0).astype(float) @ offsets, kind="stable")]
        words = {seed[seed > 0].tobytes(): seed for seed in inwards}
        seeds = [words[word] for word in sorted(words, key=len)[::-1][: TUNING.trial_words]]
        duration = 1 / max(model.damping.min(), 0.01 * model.fastest_rate)
        weak = task.tol / (duration if task.times is None else np.ptp(task.times) or duration)
        has_weak = table.strengths.min(initial=np.inf) <= weak
        may_drop = has_weak and model.is_constant and not self._is_kicked
        for weakest in (0.0, weak)[: 1 + may_drop]:
            with suppress(NotClosed):
                arguments = (weakest, self._limit, lambda work: None, 2 * TUNING.always_closed)
                return weakest, [strings_of(grow(table, s[None], *arguments)[0]) for s in seeds]
        raise NotClosed

    def of_wanted(self, moments: np.ndarray) -> np.ndarray:
        """Pick the wanted strings (n, T) from the identity and the seeds, (T, S)."""
        return (moments[:, self.places] * (self.places >= 0)).T


def _product_moments(start: Products, strings: np.ndarray) -> np.ndarray:
    """Return the moments of `strings` (n, N) in a mixture of products."""
    padded = np.pad(start.vectors, [(0, 0), (0, 0), (1, 0)], constant_values=1)
    moments = np.ones((len(padded), len(strings)))
    for site, letters in enumerate(strings.T):
        moments *= padded[:, site, letters]
    return start.weights @ moments


def _moments_before_kick(
    task: Task, budget: Budget, strings: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the moments of `strings` in the state that `task` kicks, and their error.

    That state is the task's start, or the steady state of that if a closure has found one.
    """
    assert task.origin is not None
    model, start = task.model, task.start
    dims = model.hilbert.shape
    is_steady = isinstance(task.origin.state, ClosedMoments)
    if not is_steady or all(is_stationary(model.pieces[0], v, dims) for v in start.vectors):
        return _product_moments(start, strings), 0.0
    search = _Search(replace(task, times=None, origin=None), strings)
    closed = search.closed_set(budget)
    limit = relax(closed, model, _product_moments(start, closed.strings), len(search.seeds), budget)
    error = np.inf if limit.may_oscillate else limit.distance + limit.leaked.max()
    return search.of_wanted(limit.moments[None])[:, 0], error


def _dynamics(
    task: Task, search: _Search, closed: ClosedSet, start: ClosedMoments, budget: Budget
) -> Approximation:
    runs = Runs(task, budget)
    equations = MomentEquations(task.model, start, closed.matrices)
    run = runs.integrate(equations, fine_steps(task), is_only=True)
    found = runs.approximation(run, {"n_parameters": len(closed.strings)}, left_out=0 * run.drift)
    if not closed.leaks.any():
        return found
    try:
        times = np.asarray(task.times)[: len(run.drift)]
        bounds = search.of_wanted(leaked(closed, len(search.seeds), times, budget))
    except OutOfBudget:
        return found.with_error(TRUNCATION, np.array(np.inf))
    return found.with_error(TRUNCATION, abs(task.observables.matrix) @ bounds)


def _circuit(task: Task, budget: Budget) -> Approximation:
    strings = _strings_of(task)
    try:
        values, errors = Circuit(task).moments(strings, budget)
    except NotClosed:
        raise Unsuited(*_NOT_CLOSED) from None
    observables = task.observables
    known = KnownStrings(np.pad(strings, [(1, 0), (0, 0)]), is_even=False)
    return Approximation(
        observables.combine_along([values], np.asarray(task.times)),
        {TRUNCATION: abs(observables.matrix) @ (errors + _ROUNDING)},
        [ClosedMoments(task.group, task.dims, np.append(1, values[:, -1]), known)],
        {"n_parameters": len(strings)},
    )


def _steady_state(
    task: Task, search: _Search, closed: ClosedSet, start: ClosedMoments, budget: Budget
) -> Approximation:
    limit = relax(closed, task.model, start.values, len(search.seeds), budget)
    observables = task.observables
    values = observables.combine([search.of_wanted(limit.moments[None])[:, 0]])[:, None]
    errors = {
        TRUNCATION: abs(observables.matrix) @ search.of_wanted(limit.leaked[None]),
        STEADY_STATE: limit.distance * observables.bounds[:, None],
    }
    settings = {"n_parameters": len(closed.strings)}
    caveats = [_OSCILLATES] * limit.may_oscillate
    return Approximation(values, errors, [start.with_flat(limit.moments)], settings, caveats)
