"""A method that only samples serves the calls for dynamics, on any number of threads."""

import pickle

import numpy as np
import pytest
from helpers import TIMES, ising, largest_difference, space, spins
from sampling_method import DrawnStarts

import netket_vmcs as vmcs
from netket_vmcs.methods import registry
from netket_vmcs.numerics.budget import Budget, OutOfBudget
from netket_vmcs.numerics.sampling import Sampler

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
OPTIONS = {"tol": 0.15, "ansatz": "drawn products", "show_progress": False}
START = vmcs.Mixture([(0.7, [0, 0, 1]), (0.3, [1, 0, 0])])


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(registry, "METHODS", dict(registry.METHODS))
    registry.register(DrawnStarts())


def test_it_matches_qutip_within_its_band_and_its_state_is_measured_saved_and_continued():
    lind = ising(3, V=0)
    obs = spins(space(lind))
    result = vmcs.solve(lind, START, TIMES, obs, **OPTIONS)
    exact = vmcs.reference.mesolve(lind, START, TIMES, obs).expect
    assert result.converged and len(result.runs) > 1
    assert 1e-4 < largest_difference(result.expect, exact) < result.largest_error < 0.15
    state = pickle.loads(pickle.dumps(result.state))
    assert state.expect(obs["zz"]).mean == pytest.approx(result.expect["zz"][-1])
    assert "drawn products" in repr(state)
    with pytest.raises(ValueError, match="For samples"):
        state.sample()
    later = vmcs.solve(lind, state, [0, 1], obs, show_progress=False)
    whole = vmcs.reference.mesolve(lind, START, [0, TIMES[-1], TIMES[-1] + 1], obs).expect
    assert later.converged and abs(later.expect["zz"][-1] - whole["zz"][-1]) < 1e-3


def test_each_point_of_a_sweep_has_its_own_samples():
    found = vmcs.sweep(
        lambda _: ising(3, V=0), [0, 1], times=[0, 1], initial_state=START, **OPTIONS
    )
    assert found.converged.all() and found.expect["z"][0, 0] != found.expect["z"][1, 0]


def means(n_threads, budget=None):
    sampler = Sampler(budget or Budget.starting_now(60), "normal", seed=3)
    found = sampler.means(lambda rng: rng.normal([1, -2], [1, 0.1]), 0.1, 1e-3, n_threads)
    return [(mean.count, *mean.mean, mean.band.max()) for mean in found]


def test_samples_stop_at_the_tolerance_and_do_not_depend_on_the_threads():
    *_, (_, _, _, band_before), (count, first, second, band) = alone = means(1)
    assert means(3) == alone and band <= 0.1 < band_before
    assert abs(first - 1) < band and abs(second + 2) < band / 5
    assert count == pytest.approx((2.5 / 0.1) ** 2, rel=0.3)


def test_samples_are_charged_to_the_budget():
    budget = Budget.starting_now(60).part(allowance=0.1)
    with pytest.raises(OutOfBudget):
        means(2, budget)
    assert 0.1 < budget.work < 0.16 and np.isclose(budget.parent.work, budget.work)
