"""Phase-space samples as a `Method`: plain ones first, and then ever more with cumulants."""

from collections.abc import Iterator
from functools import partial
from math import ceil
from operator import itemgetter

import numpy as np

from netket_vmcs.ansatz.averaged import Averaged
from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.methods.capabilities import Draws, InLaboratory, Record
from netket_vmcs.methods.interface import (
    TIME_STEPS,
    TRUNCATION,
    Approximation,
    Approximations,
    Cost,
    LimitReached,
    Refusal,
    Task,
    only_the_start,
)
from netket_vmcs.methods.schedule import mean_rates
from netket_vmcs.numerics.budget import Budget, OutOfBudget
from netket_vmcs.numerics.sampling import CONFIDENCE, FEWEST, Sampler
from netket_vmcs.numerics.threads import with_one_blas_thread
from netket_vmcs.operators.symmetry.group import Group

from .couplings import OTHER_TERMS, Couplings, can_hold
from .noise import initial_noise
from .plan import Plan, lengths_for
from .pool import Pool
from .rounds import Rounds
from .state import Batch, WignerSamples
from .tuning import TUNING

_FIRST_ROUNDS, _GROWTH = 4, 1.3
"""The first approximation has this many rounds. Beyond `FEWEST` they grow by this factor."""
_REPEATED = 2
"""This many rounds are repeated with shorter steps."""
_MOST_HALVINGS = 4
_WORK_PER_DRAW = 2e-4
"""The work of reading one term of a random model."""


class WignerMethod:
    """The method of ansatz="wigner"."""

    name = WignerSamples.name
    why_no_gradients = "its samples are random, and some may diverge"
    state_types: tuple[type[Ansatz], ...] = (WignerSamples, Batch)

    def assess(self, task: Task) -> Cost | Refusal:
        if refusal := _refusal(task):
            return refusal
        model, n_sites = task.model, len(task.dims)
        times = np.asarray(task.times)
        rates = mean_rates(model, times[0], times[-1])
        n_steps = rates.sum(axis=0).max() * np.ptp(times) / TUNING.first_step + len(times)
        plan = self._plan(task, TUNING.short_noise)
        each = plan.work(n_sites, 2 * n_sites**2, n_steps, len(times))
        if not plan.lengths or task.observables.longest > 2:
            return Cost(np.inf, "plain samples have no error estimate", least_work=each)
        least = (_FIRST_ROUNDS + _REPEATED) * each
        if n_sites < TUNING.fewest_sites or rates[2].mean() > rates[1].mean():
            reason = "the samples are meant for many spins with weak damping"
            return Cost(np.inf, reason, least_work=least)
        count = (CONFIDENCE * TUNING.typical_spread / task.tol) ** 2
        count = max(count, FEWEST * plan.n_correlated)
        work = TUNING.handicap + count / plan.n_correlated * each
        return Cost(work, f"about {count:.2g} samples with cumulants are needed", least_work=least)

    def approximations(self, task: Task, budget: Budget) -> Approximations:
        return self.over_draws(task, budget, None)

    def over_draws(self, task: Task, budget: Budget, draws: Draws | None) -> Approximations:
        sampler = Sampler(budget, self.name, task.seed, task.stream)
        plan = self._plan(task, lengths_for(Couplings.of(task.model.pieces, len(task.dims))))
        found = None
        try:
            if plan.lengths and draws is None:
                # Plain samples are quick, and give values even if the time ends soon after them.
                plain = Pool(task, plan._replace(lengths=()))
                yield (found := next(_refined(plain, sampler, None, n_repeated=0)))
            while True:
                pool = Pool(task, plan)
                for found in _refined(pool, sampler, draws):
                    yield found
                    if (plan := _mended(pool, found)) != pool.plan:
                        break
        except OutOfBudget:
            if found is None and draws is None and budget.seconds_left <= 0:
                yield only_the_start(task, _start(task, plan), budget, 3 * len(task.dims))
            raise

    def _plan(self, task: Task, lengths: tuple[float, ...]) -> Plan:
        """Return the plan with cumulants, or without them if they do not fit."""
        plan = Plan.for_sites(len(task.dims), lengths)
        return plan if plan.fits(task) else plan._replace(lengths=())


class PlainWignerMethod(WignerMethod):
    """The method of ansatz="dtwa", which is discrete truncated Wigner without any cumulants."""

    name = "dtwa"

    def assess(self, task: Task) -> Cost | Refusal:
        return _refusal(task) or Cost(np.inf, "'wigner' begins with it", least_work=np.inf)

    def _plan(self, task: Task, lengths: tuple[float, ...]) -> Plan:
        return Plan.for_sites(len(task.dims))


def _refusal(task: Task) -> Refusal | None:
    if not task.is_dynamics:
        reason = "Phase-space samples follow the dynamics, and find no steady state or cycle."
        return Refusal(reason, "Use ansatz='auto'.")
    if set(task.dims) != {2}:
        return Refusal("Phase-space samples take only sites with two levels.", "Use ansatz='auto'.")
    if task.origin is not None or task.start.weights.min() < 0:
        is_averaged = task.origin is not None and task.origin.state.name == Averaged.name
        remedy = "Solve for all times in one call." if is_averaged else "Use ansatz='auto'."
        return Refusal("Phase-space samples start from a mixture of product states.", remedy)
    if not all(map(can_hold, task.model.pieces)):
        return OTHER_TERMS
    if not (plan := Plan.for_sites(len(task.dims))).fits(task):
        return Refusal(
            f"A sample has {plan.n_parameters(len(task.dims))} parameters, and a run with those "
            "exceeds `max_parameters` or the memory.",
            "Raise that limit, or store fewer states.",
        )
    return None


def _start(task: Task, plan: Plan) -> WignerSamples:
    """Return the initial state, as one batch of plain samples."""
    means, _ = initial_noise(task.start, np.random.default_rng(task.seed), plan.n_plain)
    return WignerSamples.of([Batch(Group.of(None, len(task.dims)), task.dims, means)], 1)


def _refined(
    pool: Pool, sampler: Sampler, draws: Draws | None, n_repeated: int = _REPEATED
) -> Iterator[Approximation]:
    """Add ever more rounds to `pool`, and yield its average after each few."""
    task, plan, budget = pool.task, pool.plan, sampler.budget
    name = f"samples {plan}"
    n_threads = plan.n_threads(len(task.dims))

    def run(rounds: Rounds, number: int, in_laboratory: InLaboratory | None = None) -> Record:
        return rounds.run(partial(sampler.generator, number), number < n_repeated, in_laboratory)

    def of_draw(own: Task, number: int, in_laboratory: InLaboratory) -> Record:
        if refusal := _refusal(own):
            raise ValueError(str(refusal))
        record = run(Rounds(own, plan, sampler.check_time), number, in_laboratory)
        return record | {"work": record["work"] + _WORK_PER_DRAW * len(own.model.supports)}

    rounds = Rounds(task, plan, sampler.check_time) if draws is None else None
    count = _FIRST_ROUNDS
    while True:
        before = pool.count
        if draws is not None:
            records = draws.results(of_draw, name, count, budget, n_threads)
        else:
            assert rounds is not None
            records = sampler.results(partial(run, rounds), range(before, count), name, n_threads)
        try:
            # The threads of BLAS would wait actively after each measurement, and slow XLA's.
            with_one_blas_thread(partial(sampler.add_all, records, pool.add, itemgetter("work")))
        except (OutOfBudget, LimitReached):
            # So few rounds with cumulants say less than the plain samples before them.
            is_too_few = not before and plan.lengths and draws is None
            if pool.count > before and not is_too_few:
                yield pool.approximation()
            raise
        if pool.count:
            yield pool.approximation()
        count = 2 * count if count < FEWEST else 4 * ceil(_GROWTH * pool.count / 4)


def _mended(pool: Pool, found: Approximation) -> Plan:
    """Return the plan with shorter noise or shorter steps if `found` needs them."""
    task, plan = pool.task, pool.plan
    if plan.lengths == TUNING.long_noise and pool.lost.mean.max() > TUNING.most_lost:
        return plan._replace(lengths=TUNING.short_noise)
    truncation = found.errors[TRUNCATION]
    # Where samples with cumulants diverge, shorter steps would not mend them.
    counts = np.isfinite(truncation) | (not plan.lengths)
    allowed = np.maximum(
        task.tol * np.maximum(task.observables.sizes, 1),
        np.nan_to_num(truncation, posinf=0).max(axis=1),
    )
    is_coarse = (counts & (found.errors[TIME_STEPS] > TUNING.step_share * allowed[:, None])).any()
    if is_coarse and plan.step > TUNING.first_step / 2**_MOST_HALVINGS:
        return plan._replace(step=plan.step / 2)
    return plan
