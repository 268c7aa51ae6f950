"""Trajectories against QuTiP and closed forms, and the honesty of their errors."""

import pickle
import re
from dataclasses import replace
from pathlib import Path
from unittest import mock

import netket as nk
import numpy as np
import pytest
import qutip
from helpers import TIMES, ising, on_site, random_liouvillian, space, spins
from netket.operator.spin import sigmam, sigmax, sigmay, sigmaz

import netket_vmcs as vmcs
from comparisons import laboratory
from comparisons.awkward import cases
from comparisons.awkward.families import chain, jumps_on, terms_on
from comparisons.awkward.systems import System
from netket_vmcs.methods.trajectories import controls, method
from netket_vmcs.methods.trajectories.tuning import TUNING

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
QUIET = {"show_progress": False}
OPTIONS = {"ansatz": "trajectories", **QUIET}
PLUS, DOWN = [1, 0, 0], [0, 0, -1]


def assert_within_bands(result, exact, tol):
    """A band is 2.5 standard errors, so half as much again is exceeded once in 5000."""
    assert result.converged and result.ansatz == "trajectories" and result.largest_error <= tol
    for name, values in exact.items():
        assert (np.abs(result.expect[name] - values) <= 1.5 * result.error[name] + 1e-5).all()


def shared_decay():
    hi, rates = space(ising(3)), np.array([[1, 0.5j, 0.2], [-0.5j, 1, 0.4], [0.2, 0.4, 1]])
    return vmcs.Lindbladian(ising(3).hamiltonian, [sigmam(hi, i) for i in range(3)], rates)


def driven(as_function):
    hi, base = space(ising(3)), ising(3, gamma=0.1)
    field, decay = sigmaz(hi, 0), sigmam(hi, 1)
    if as_function:
        return lambda t: vmcs.Lindbladian(base.hamiltonian + float(np.cos(t)) * field, [decay], [t])
    return [
        base,
        (field, lambda t: 3.0 * (1 < t < 1.7)),
        (vmcs.Lindbladian(None, [decay]), np.sqrt),
    ]


MODELS = {
    "complex terms on three sites": lambda: (random_liouvillian(3, 0), PLUS),
    "spins 1": lambda: (random_liouvillian(2, 1, dim=3), None),
    "a matrix of rates": lambda: (shared_decay(), [0, 0, 1]),
    "a mixed start": lambda: (ising(3), [0.3, 0, 0.2]),
    "an entangled start": lambda: (ising(3, gamma=0.2), qutip.ghz_state(3)),
    "a mixed and entangled start": lambda: (
        ising(3),
        (qutip.ghz_state(3).proj() + qutip.w_state(3).proj()) / 2,
    ),
    "a square pulse and a rate that varies": lambda: (driven(False), PLUS),
    "a function of time": lambda: (driven(True), PLUS),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * ("of time" in n)) for n in MODELS]
)
def test_dynamics_match_qutip(name):
    lind, start = MODELS[name]()
    exact = vmcs.reference.mesolve(lind, start, TIMES).expect
    assert_within_bands(vmcs.solve(lind, start, TIMES, tol=5e-2, **OPTIONS), exact, 5e-2)


def test_the_time_of_a_jump_is_found_within_a_step():
    """One atom has no splitting error, so its steps stay as long as they can be."""
    lind, times = ising(nk.graph.Graph([(0, 1)]), g=3, V=0), [0, 1.5, 3]
    exact = vmcs.reference.mesolve(lind, DOWN, times).expect
    assert_within_bands(vmcs.solve(lind, DOWN, times, tol=3e-2, **OPTIONS), exact, 3e-2)


def test_weak_damping_needs_few_trajectories_and_then_the_steps_decide():
    lind = ising(5, V=6, gamma=1e-4)
    exact = vmcs.reference.mesolve(lind, PLUS, TIMES, atol=1e-10, rtol=1e-9).expect
    result = vmcs.solve(lind, PLUS, TIMES, **OPTIONS)
    assert_within_bands(result, exact, 1e-3)
    assert result.runs[-1]["n_trajectories"] < 40
    assert result.runs[-1]["n_steps"] > 2 * result.runs[0]["n_steps"]


def test_a_fast_drive_shifts_the_levels_although_it_averages_to_nothing():
    hi, times = nk.hilbert.Spin(1 / 2), np.linspace(0, 20, 3)
    lind = [vmcs.Lindbladian(None, [1e-3 * sigmam(hi, 0)])]
    lind += [(sigmax(hi, 0), lambda t: np.cos(20 * t)), (sigmay(hi, 0), lambda t: np.sin(20 * t))]
    exact = vmcs.reference.mesolve(lind, PLUS, times, max_step=0.01).expect
    assert abs(exact["y"][1]) > 0.5
    assert_within_bands(vmcs.solve(lind, PLUS, times, tol=2e-2, **OPTIONS), exact, 2e-2)


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_jump_that_changes_everything_does_not_pass_for_no_variance(seed):
    """Harmless dephasing makes every trajectory jump, and one in 25 starts an avalanche."""
    jumps = jumps_on(range(4), "z", 1) + jumps_on([0], "+", 0.02) + jumps_on(chain(4), "n+", 8)
    lind = System([], jumps, np.zeros((4, 3))).lindbladian()
    exact = vmcs.reference.mesolve(lind, DOWN, [0, 2]).expect
    result = vmcs.solve(lind, DOWN, [0, 2], tol=0.2, seed=seed, **OPTIONS)
    assert exact["z"][1] > -0.94 and result.error["z"][1] > 0.06
    assert_within_bands(result, exact, 0.2)


def test_a_seed_gives_the_same_result_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(method, "_LEAST_FOR_THREADS", 1)
    results = []
    for threads, seed in ((1, 0), (3, 0), (3, 1)):
        monkeypatch.setattr(method, "ALL_THREADS", threads)
        results.append(vmcs.solve(ising(4), PLUS, TIMES, tol=0.1, seed=seed, **OPTIONS).expect["z"])
    assert (results[0] == results[1]).all() and (results[1] != results[2]).any()


def test_a_steady_state_and_a_cycle():
    lind = ising(3)
    exact = vmcs.reference.steadystate(lind).expect
    result = vmcs.steadystate(lind, tol=2e-2, **OPTIONS)
    assert_within_bands(result, exact, 2e-2)
    assert 0 < result.error_parts["steady state"]["z"] < result.error_parts["sampling"]["z"]
    periodic = [lind, (sigmax(space(lind), 0), lambda t: np.cos(3 * t))]
    cycle = vmcs.steadystate(periodic, tol=0.1, period=2 * np.pi / 3, **OPTIONS).cycle
    exact = vmcs.reference.mesolve(
        periodic, DOWN, np.append(0, 8 * np.pi + cycle.times), max_step=0.1
    )
    assert_within_bands(cycle, {name: row[1:] for name, row in exact.expect.items()}, 0.1)


@pytest.mark.slow
def test_controls_remove_the_slow_fluctuations_of_a_weakly_damped_state():
    lind, obs = laboratory.square([5], {"zz": 2.5}, 3)
    result = vmcs.steadystate(lind, obs, 3e-2, **OPTIONS)
    assert_within_bands(result, vmcs.reference.steadystate(lind, obs).expect, 3e-2)
    with mock.patch.object(controls, "TUNING", replace(TUNING, corrected_variance=0)):
        plain = vmcs.steadystate(lind, obs, 3e-2, **OPTIONS)
    assert plain.runs[-1]["n_trajectories"] > 2 * result.runs[-1]["n_trajectories"]


@pytest.mark.slow
def test_a_slow_mode_lengthens_the_trajectories_until_they_forget_the_start():
    """Only the first spin is damped, and the second follows it slowly."""
    system = System(
        terms_on([(0, 1)], "zx", 0.08),
        jumps_on([0], "z", 0.3) + jumps_on([0], "x", 0.3),
        np.zeros((2, 3)),
    )
    lind, obs = system.lindbladian(), {"z": system.for_netket([(1, "z", (1,))])}
    result = vmcs.steadystate(lind, obs, 0.1, initial_state=[0, 0, 1], **OPTIONS)
    assert_within_bands(
        result, vmcs.reference.steadystate(lind, obs, initial_state=[0, 0, 1]).expect, 0.1
    )
    assert result.runs[-1]["duration"] > result.runs[0]["duration"]


def test_an_undamped_oscillation_is_no_steady_state():
    system = System(terms_on([1], "x", 0.7), jumps_on([0], "-", 1), np.zeros((2, 3)))
    with pytest.warns(vmcs.AccuracyWarning):
        result = vmcs.steadystate(system.lindbladian(), tol=5e-2, max_seconds=1, **OPTIONS)
    assert not result.converged and result.error["z"] > 0.3


def test_a_frame_bosons_and_stored_states_through_qutips_call():
    a, down = qutip.destroy(4) & qutip.qeye(2), qutip.qeye(4) & qutip.sigmam()
    problem = (a.dag() * down + a * down.dag(), qutip.basis([4, 2], [2, 0]), TIMES, [0.5 * a])
    with pytest.warns(vmcs.AccuracyWarning, match="highest level"):
        result = vmcs.mesolve(*problem, tol=0.1, ansatz="trajectories")
    for ours, theirs in zip(result.states, qutip.mesolve(*problem).states, strict=True):
        assert np.abs((ours - theirs).full()).max() < 0.05
    downs = [on_site(qutip.sigmam(), i, 2) for i in range(2)]
    fast = (
        300 * sum(d.dag() * d for d in downs)
        + downs[0].dag() * downs[1]
        + downs[1].dag() * downs[0]
    )
    problem = (fast, qutip.Qobj([1, 0, 1, 0], dims=[[2, 2], [1]]).unit(), TIMES, [0.2 * downs[0]])
    result = vmcs.mesolve(*problem, downs, tol=2e-2, ansatz="trajectories")
    exact = qutip.mesolve(
        *problem, e_ops=downs, options={"atol": 1e-11, "rtol": 1e-9, "store_final_state": True}
    )
    assert_within_bands(result, dict(enumerate(exact.expect)), 2e-2)
    assert (
        result.runs[-1]["n_steps"] < 300 and (result.final_state - exact.final_state).norm() < 0.1
    )


def test_the_state_measures_saves_and_goes_on(tmp_path):
    lind, obs = ising(4, gamma=0.3), spins(space(ising(4)))
    result = vmcs.solve(lind, PLUS, [0, 1], obs, 3e-2, **OPTIONS)
    state, exact = result.state, vmcs.reference.mesolve(lind, PLUS, [0, 1, 2], obs)
    stats, rho = state.expect(obs["zz"]), vmcs.reference.mesolve(lind, PLUS, [0, 1]).state
    assert stats.mean == pytest.approx(result.expect["zz"][1], abs=1e-6)
    assert 0 < 2.4 * stats.error_of_mean < result.error["zz"][1]
    assert state.correlations()[1, 2, 2, 2] == pytest.approx(stats.mean, abs=1e-6)
    np.testing.assert_allclose(
        state.reduced_density_matrix([2, 0, 1]),
        rho.ptrace([0, 1, 2]).permute([2, 0, 1]).full(),
        atol=0.02,
    )
    assert state.purity() == pytest.approx(rho.purity(), abs=0.03)
    state.save(tmp_path / "state")
    for copy in (vmcs.VMCSState.load(tmp_path / "state"), pickle.loads(pickle.dumps(state))):
        assert copy.expect(obs["zz"]).mean == stats.mean and copy.time == 1
    for ansatz in ("trajectories", "exact"):
        later = vmcs.solve(lind, state, [1, 2], obs, 5e-2, ansatz=ansatz, **QUIET)
        # The exact method solves the past again. Trajectories take on the kets and their noise.
        assert (later.error["zz"][0] > 0.99 * result.error["zz"][1]) == (ansatz == "trajectories")
        assert all(abs(later.expect[name][1] - exact.expect[name][2]) < 5e-2 for name in obs)


def test_a_state_of_format_3_opens():
    """The file holds the paper's model on a ring of 4, from +x, at t = 1."""
    state = vmcs.VMCSState.load(Path(__file__).parents[2] / "data" / "format_3_trajectories.vmcs")
    exact = vmcs.reference.mesolve(ising(4), PLUS, [0, 1]).state.full()
    assert (state.ansatz, state.time) == ("trajectories", 1)
    np.testing.assert_allclose(state.to_matrix(), exact, atol=0.03)


def test_what_has_no_trajectories_is_refused():
    backflow = qutip.lindblad_dissipator(qutip.sigmam()) - 0.2 * qutip.lindblad_dissipator(
        qutip.sigmaz()
    )
    with pytest.raises(ValueError, match="negative rate"):
        vmcs.mesolve(backflow, qutip.basis(2), TIMES, ansatz="trajectories")
    with pytest.raises(ValueError, match="do not fit in memory"):
        vmcs.solve(ising(40), None, TIMES, **OPTIONS)
    with pytest.raises(ValueError, match="no dissipation"):
        vmcs.steadystate(ising(3, gamma=0), **OPTIONS)
    with pytest.raises(ValueError, match="max_parameters"):
        vmcs.solve(ising(6), None, TIMES, max_parameters=100, **OPTIONS)
    with pytest.warns(vmcs.AccuracyWarning, match="No trajectory has ended"):
        result = vmcs.solve(ising(3), None, [0, 1e6], max_seconds=0.2, **OPTIONS)
    assert result.times.tolist() == [0] and result.converged_until is None


@pytest.mark.slow
def test_auto_soon_takes_them_for_a_noisy_sweep_and_they_can_be_the_reference():
    lind, times, obs = laboratory.sweep([3, 4])
    result = vmcs.solve(lind, DOWN, times, obs, 3e-2, **QUIET)
    assert result.converged and result.ansatz == "trajectories"
    work_of_cumulants = re.search(r"cumulants: tried.*After (\S+) units", result.choice)[1]
    assert float(work_of_cumulants) < 3
    check = vmcs.cross_validate(ising(4), PLUS, TIMES, solver="trajectories", tol=5e-2, **QUIET)
    assert check.reference.solver == "trajectories" and 0 < check.max_difference < 8e-2


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 7])
def test_a_drawn_case_is_right_or_has_not_converged(seed):
    found = cases.judge(cases.draw_for("trajectories", seed), max_seconds=2)
    assert found["error"] < 3 or not found["converged"]


def test_max_step_binds():
    options = {"tol": 0.2, "ansatz": "trajectories", "show_progress": False}
    free, bound = (
        vmcs.solve(ising(2), [1, 0, 0], [0, 1], max_step=limit, **options).runs[-1]["n_steps"]
        for limit in (None, 0.01)
    )
    assert free < 20 and 100 <= bound <= 102
