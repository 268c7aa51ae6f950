"""The rules of "auto", on made-up methods whose errors fall with their work in known ways."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from netket_vmcs.methods.interface import (
    TRUNCATION,
    Approximation,
    Conclusive,
    Cost,
    Divergence,
    NoResult,
    Refusal,
    Unsuited,
)
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.solving.attempt import Ending
from netket_vmcs.solving.scheduler import Scheduler
from netket_vmcs.solving.solver import compare_attempts


def found(error):
    return Approximation(np.zeros((1, 1)), {TRUNCATION: np.full((1, 1), error)}, [], {})


def spend(budget, work):
    """Work in a hundred steps. The time is up once the whole call has worked for `max_seconds`."""
    for _ in range(100):
        budget.charge(work / 100)
        if budget.parent.work > budget.max_seconds:
            budget.run_out_of_time()
        budget.check()


def refining(error_at, first=0.01):
    """Each run takes twice the work of the last, and has the error `error_at(work)`."""

    def approximations(budget):
        for level in range(60):
            spend(budget, first * 2**level)
            error = error_at(first * 2**level)
            yield Divergence({}) if np.isnan(error) else found(error)

    return approximations


def exact(work):
    def approximations(budget):
        spend(budget, work)
        yield found(1e-12)

    return Cost(work, "exact", is_exact=True), approximations


def typical(work, approximations):
    return Cost(work, "typical"), approximations


def scheduled(methods, tol=1e-3, max_seconds=180, **options):
    assessments = [(SimpleNamespace(name=name), cost) for name, (cost, _) in methods.items()]
    task, budget = SimpleNamespace(tol=tol, origin=None), Budget.starting_now(max_seconds)

    def start(method, own):
        return methods[method.name][1](own)

    return Scheduler(assessments, start, task, np.array([tol]), **options).run(budget), budget.work


def work_by_name(scheduler):
    return {attempt.method.name: attempt.work for attempt in scheduler.attempts}


def test_a_method_that_stagnates_makes_way_after_a_small_part_of_the_others_work():
    scheduler, work = scheduled({"flat": typical(8, refining(lambda _: 0.1)), "exact": exact(50)})
    assert scheduler.best.method.name == "exact" and 52 < work < 62


def test_a_hopeless_cost_does_not_come_before_a_method_that_has_no_estimate_yet():
    late = refining(lambda work: np.inf if work < 30 else 1e-4, first=5)
    methods = {"late": typical(20, late), "hopeless": typical(1e9, refining(lambda _: 1, 200))}
    scheduler, _ = scheduled(methods)
    assert scheduler.best.is_converged and work_by_name(scheduler)["hopeless"] == 0


@pytest.mark.parametrize(("error", "is_converged"), [(0.5, False), (2.0, True)])
def test_only_a_method_that_has_lost_no_value_can_contradict_another(error, is_converged):
    def giving(values, errors):
        return lambda budget: iter([Approximation(values, {TRUNCATION: errors}, [], {})])

    rough = giving(np.ones((2, 1)), np.array([[0.05], [error]]))
    good = giving(np.zeros((2, 1)), np.full((2, 1), 5e-4))
    scheduler, _ = scheduled({"rough": typical(1, rough), "good": typical(2, good)})
    compare_attempts(*scheduler.ranked)
    assert scheduler.best.is_converged == is_converged


def test_a_method_that_is_about_to_converge_keeps_its_turn():
    quick = typical(8, refining(lambda work: 2e-2 / work))
    scheduler, work = scheduled({"quick": quick, "exact": exact(80)})
    assert scheduler.best.is_converged and work_by_name(scheduler) == {"quick": work, "exact": 0}


def test_it_returns_to_a_method_if_the_others_do_worse():
    slow = typical(8, refining(lambda work: 1e-2 / work**0.3))
    worse = typical(60, refining(lambda _: 0.1, first=2))
    scheduler, _ = scheduled({"slow": slow, "worse": worse}, tol=1e-4)
    work = work_by_name(scheduler)
    assert scheduler.best.method.name == "slow" and work["slow"] > 80 and 2 <= work["worse"] < 40


def test_a_run_that_keeps_a_better_method_waiting_is_given_up():
    stiff = typical(8, refining(lambda _: 1e-4, first=1000))
    scheduler, work = scheduled({"stiff": stiff, "exact": exact(30)})
    assert scheduler.best.is_converged and work < 61


@pytest.mark.parametrize(("first_work", "best"), [(0, "flat"), (100, "long")])
def test_a_first_run_that_is_known_to_be_long_is_not_given_up(first_work, best):
    long = Cost(30, "typical", first_work=first_work), refining(lambda _: 1e-4, first=120)
    scheduler, _ = scheduled({"flat": typical(8, refining(lambda _: 0.2)), "long": long})
    assert scheduler.best.method.name == best


def test_a_method_whose_run_was_given_up_begins_anew_if_its_rival_fails():
    def sudden(budget):
        for work, error in [(0.1, 0.1), (0.2, 2e-3), (30, 1e-4)]:
            spend(budget, work)
            yield found(error)

    rival = Cost(20, "sampling", least_work=1), lambda _: iter([found(0.5)])
    best = scheduled({"sudden": typical(8, sudden), "rival": rival})[0].best
    assert best.was_cut and [run["error"] for run in best.records] == [0.1, 2e-3, 1e-4]


def test_a_rough_answer_comes_before_an_exact_run_that_may_not_fit():
    def late(budget):
        spend(budget, 400)
        yield found(0)

    sampling = Cost(1e5, "sampling", least_work=1), refining(lambda work: 0.3 / work**0.5, first=1)
    diverging = typical(8, refining(lambda _: np.nan))
    methods = {"late": (exact(120)[0], late), "sampling": sampling, "diverging": diverging}
    scheduler, _ = scheduled(methods)
    assert scheduler.best.method.name == "sampling" and scheduler.best.excess < np.inf


def test_an_iterator_that_ends_lets_the_others_run_unless_it_is_conclusive():
    def conclusive(budget):
        yield found(0.1)
        raise Conclusive

    ended, _ = scheduled({"one": typical(1, lambda _: iter([found(0.1)])), "exact": exact(5)})
    assert ended.best.is_converged and ended.attempts[0].ending is Ending.EXHAUSTED
    final, work = scheduled({"one": typical(1, conclusive), "exact": exact(5)})
    assert not work and final.best.ending is Ending.CONCLUSIVE


def test_an_exact_method_comes_first_if_it_is_wanted_and_fits():
    quick = typical(1, refining(lambda _: 1e-4))
    for work, name in [(50, "exact"), (150, "quick")]:
        scheduler, _ = scheduled({"quick": quick, "exact": exact(work)}, wants_exact=True)
        assert scheduler.best.method.name == name


def test_refusals_name_their_reason_and_a_remedy_only_if_nothing_is_left():
    def unsuited(budget):
        raise Unsuited("It shows late.", "Do this.")

    methods = {"no": (Refusal("It cannot.", "Do that."), None), "late": typical(1, unsuited)}
    text = scheduled(methods | {"exact": exact(5)})[0].explanation
    assert "late: refused. It shows late.\n" in text and text.endswith("no: refused. It cannot.")
    with pytest.raises(Unsuited, match=r"It shows late\. Do this\."):
        scheduled(methods)
    with pytest.raises(NoResult, match=r"^It cannot\. Do that\.$"):
        scheduled({"no": methods["no"]})


@settings(max_examples=30)
@given(
    errors=st.lists(st.floats(1e-4, 1), min_size=2, max_size=2),
    exponents=st.lists(st.floats(0.3, 1), min_size=2, max_size=2),
)
def test_it_does_nearly_as_well_as_the_best_method_alone(errors, exponents):
    """A run doubles the work, so that losing one costs at most a factor of 2 in the error."""
    trends = [lambda w, e=e, p=p: e / w**p for e, p in zip(errors, exponents, strict=True)]
    methods = {"a": typical(8, refining(trends[0])), "b": typical(60, refining(trends[1]))}
    alone = min(max(scheduled({name: methods[name]})[0].best.excess, 1) for name in methods)
    assert scheduled(methods)[0].best.excess <= 2.01 * alone
