"""The errors of a set of cumulants, followed forwards in time, against exact kets."""

from itertools import pairwise

import netket as nk
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from netket.operator.spin import sigmax, sigmaz

import netket_vmcs as vmcs
from comparisons import models
from comparisons.awkward import cases
from netket_vmcs.methods.cumulants.hierarchy import dropped_strings
from netket_vmcs.methods.cumulants.selection.forward import interpolated
from netket_vmcs.methods.cumulants.tuning import TUNING

pytestmark = pytest.mark.filterwarnings("ignore::netket_vmcs.AccuracyWarning")
QUIET = {"show_progress": False}


@pytest.fixture(scope="module")
def neel():
    """A closed Heisenberg ring, by too few cumulants and exactly."""
    graph, hilbert = nk.graph.Chain(12), nk.hilbert.Spin(1 / 2, 12)
    lind = vmcs.Lindbladian(nk.operator.Heisenberg(hilbert, graph, sign_rule=False))
    start, obs = [[0, 0, 1], [0, 0, -1]] * 6, {"z": sigmaz(hilbert, 0)}
    problem = (lind, start, np.linspace(0, 0.7, 15), obs)
    with pytest.warns(vmcs.AccuracyWarning):
        rough = vmcs.solve(*problem, ansatz="cumulants", max_parameters=1500, **QUIET)
    return rough, vmcs.solve(*problem, tol=1e-6, ansatz="exact", **QUIET)


def test_what_is_dropped_does_not_count_before_it_has_reached_the_observable(neel):
    rough, exact = neel
    error, band = np.abs(rough.expect["z"] - exact.expect["z"]), rough.error["z"]
    assert (error <= band).all() and error[-1] > 1e-3
    assert band[rough.times < 0.21].max() < 1e-4 and band[-1] < 30 * error[-1]
    assert rough.converged_until >= 0.6 * rough.times[(error > 1e-3).argmax() - 1]


def test_correlations_that_were_not_asked_for_have_an_error_of_their_own(neel, tmp_path):
    rough, exact = neel
    rough.state.save(tmp_path / "state")
    error = np.abs(rough.state.correlations() - exact.state.correlations())
    for state in (rough.state, vmcs.VMCSState.load(tmp_path / "state")):
        band = state.error_of(lambda own: own.correlations())
        assert (error <= band)[error > 1e-6].mean() > 0.9
        assert band.min() >= state.core.estimate.pair_bias > np.median(error[error > 1e-6]) / 3


def test_following_the_errors_does_not_widen_the_bands_under_long_range_couplings(monkeypatch):
    lind, obs = models.rydberg_array(4, 0)
    problem = (lind, [0, 0, -1], np.linspace(0, 4, 9), obs)
    options = {"ansatz": "cumulants", "max_parameters": 900, "tol": 1e-5} | QUIET

    def errors():
        runs = vmcs.solve(*problem, **options).runs
        return np.array([run["error"] for run in runs if run.get("until") is None][1:])

    followed = errors()
    monkeypatch.setitem(vars(TUNING), "steps_forward", 0)
    assert len(followed) > 2 and (followed <= 1.2 * errors()).all()


@pytest.mark.parametrize("seed", [50029, 50261])
def test_under_short_range_couplings_the_followed_errors_count_at_all_times(seed):
    """Judged as a whole wherever that gives less, these have estimates of 95 and 1.7 times tol."""
    found = cases.judge(cases.draw(seed), max_seconds=120)
    assert found["converged"] and found["covered"] == 1


def test_the_survey_finds_the_same_in_any_number_of_parts(monkeypatch):
    """The couplings are random, since strings with equal effects could be chosen either way."""
    rng, hilbert, times = np.random.default_rng(0), nk.hilbert.Spin(1 / 2, 48), np.linspace(0, 1, 4)
    bonds = (rng.random() * sigmaz(hilbert, i) @ sigmaz(hilbert, i + 1) for i in range(47))
    lind = vmcs.Lindbladian(sum(bonds) + sum(rng.random() * sigmax(hilbert, i) for i in range(48)))
    options = {"ansatz": "cumulants", "max_parameters": 1200, "tol": 1e-5} | QUIET
    few = vmcs.solve(lind, [1, 0, 0], times, **options)
    monkeypatch.setattr(dropped_strings, "_NUMBERS_AT_ONCE", 10_000)
    many = vmcs.solve(lind, [1, 0, 0], times, **options)
    for name in few.expect:
        np.testing.assert_allclose(many.expect[name], few.expect[name], atol=1e-6)
        np.testing.assert_allclose(many.error[name], few.error[name], rtol=0.05)


@given(st.lists(st.sampled_from([0, 1e-9, 1e-3, 0.2, np.inf]), min_size=2, max_size=5))
def test_an_error_between_two_known_ones_lies_between_them(errors):
    known = np.arange(len(errors), dtype=float)
    between = interpolated(np.array(errors, float), known, known + 0.5)
    assert between[-1] == np.inf
    for value, (first, last) in zip(between, pairwise(errors), strict=False):
        assert (
            max(min(first, last), last / 4) * (1 - 1e-9) <= value <= max(first, last) * (1 + 1e-9)
        )
