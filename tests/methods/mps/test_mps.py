"""Matrix products through the public calls, against QuTiP and closed forms."""

import pickle
from dataclasses import replace
from functools import cache
from pathlib import Path

import netket as nk
import numpy as np
import pytest
import qutip
from helpers import free_precession, ising, random_bonds, random_liouvillian, space, spins
from netket.operator.spin import sigmam, sigmap, sigmax, sigmaz
from scipy.special import j0

import netket_vmcs as vmcs
from comparisons import chains
from comparisons.awkward import cases
from comparisons.solvable import DOWN, PLUS, UP, everywhere
from netket_vmcs.methods import registry
from netket_vmcs.methods.mps import samples
from netket_vmcs.methods.mps.density import DensityFollower
from netket_vmcs.methods.mps.runs import Level
from netket_vmcs.solving.problem import Effort, Problem

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
MPS = {"ansatz": "mps", "show_progress": False}
TIMES = np.linspace(0, 1, 5)
DATA = Path(__file__).parents[2] / "data"
NEEL = chains.neel(6)
CLOSED = replace(NEEL, jumps=[])


@pytest.fixture
def only_kets(monkeypatch):
    monkeypatch.setattr(registry, "METHODS", {**registry.METHODS})
    del registry.METHODS["mps"]


def assert_right(result, truth, slack=1e-6):
    assert result.converged
    for name, values in truth.items():
        assert (np.abs(result.expect[name] - values) <= result.error[name] + slack).all(), name


def by_qutip(model, times=TIMES):
    return vmcs.reference.mesolve(model.lindbladian(), model.start, times, model.observables())


def solved(model, tol=1e-2, times=TIMES, start=None, **options):
    start = model.start if start is None else start
    return vmcs.solve(model.lindbladian(), start, times, model.observables(), tol, **MPS, **options)


@cache
def closed_quench():
    return solved(CLOSED, 1e-3)


def test_a_density_operator_follows_a_nearly_pure_state_before_its_bonds_are_complete():
    model = chains.neel(7)
    result = solved(model, 2e-2, TIMES / 2)
    assert_right(result, by_qutip(model, TIMES / 2).expect)
    assert result.runs[-1]["form"] == "density operator"
    assert result.runs[-1]["bond_dimension"] < 62


@pytest.mark.slow
def test_a_truncated_run_does_not_depend_on_the_length_of_the_chain():
    def middle(n):
        model = chains.contact(n, 0.16)
        obs = {"z": sigmaz(model.hilbert, n // 2)}
        task = Problem.read(model.lindbladian(), UP, [0, 0.16], obs, None).task(Effort.read(1e-2))
        return DensityFollower(task[0], lambda: None).run(Level(12, 1.4)).values[0, -1]

    assert middle(400) == pytest.approx(middle(20), abs=1e-3)


def test_a_long_chain_follows_the_closed_form():
    lind, bonds = random_bonds(nk.graph.Chain(110, pbc=False))
    obs = {"+": 2 * sigmap(space(lind), 60)}
    result = vmcs.solve(lind, PLUS, [0, 1], obs, 1e-3, **MPS)
    assert_right(result, {"+": free_precession(bonds, np.array([0, 1.0]))[60]})


@pytest.mark.parametrize(("n", "dim"), [(4, 2), (3, 3)])
def test_any_terms_and_jumps_from_a_mixture(n, dim):
    lind = random_liouvillian(n, 0, dim=dim)
    start = np.diag([0.3, *[0] * (dim**n - 2), 0.7])
    obs = spins(space(lind))
    truth = vmcs.reference.mesolve(lind, start, TIMES, obs).expect
    assert_right(vmcs.solve(lind, start, TIMES, obs, 1e-3, **MPS), truth)


@pytest.mark.parametrize("n", [1, 2])
def test_one_or_two_sites(n):
    hi = nk.hilbert.Spin(1 / 2, n)
    lind = vmcs.Lindbladian(
        sigmax(hi, 0) @ sigmaz(hi, n - 1) if n > 1 else sigmax(hi, 0), [sigmam(hi, 0)]
    )
    truth = vmcs.reference.mesolve(lind, UP, TIMES, spins(hi)).expect
    assert_right(vmcs.solve(lind, UP, TIMES, spins(hi), 1e-3, **MPS), truth)


def test_a_single_time_and_stored_states():
    assert solved(NEEL, times=[0.5]).expect["z1"] == pytest.approx([-1])
    hamiltonian, jumps = vmcs.reference.to_qutip(ising(3))
    given = (hamiltonian, qutip.basis([2] * 3, [0] * 3), TIMES, jumps)
    found = vmcs.mesolve(*given, tol=1e-3, **MPS).states
    for own, exact in zip(found, qutip.mesolve(*given).states, strict=True):
        np.testing.assert_allclose(own.full(), exact.full(), atol=1e-3)


def test_a_boson_in_a_rotating_frame_warns_of_its_cut_off():
    a, down = qutip.destroy(3) & qutip.qeye(2), qutip.qeye(3) & qutip.sigmam()
    hamiltonian = 50 * (a.dag() * a + down.dag() * down) + a.dag() * down + down.dag() * a
    start = qutip.basis([3, 2], [1, 0])
    given = (hamiltonian, start, TIMES, [0.5 * a], [a.dag() * a])
    with pytest.warns(vmcs.AccuracyWarning, match="highest level"):
        result = vmcs.mesolve(*given, tol=1e-3, **MPS)
    exact = qutip.mesolve(*given[:4], e_ops=given[4])
    np.testing.assert_allclose(result.expect[0], exact.expect[0], atol=1e-3)


def test_a_closed_system_is_one_ket_with_entropies_and_shots():
    result, exact = closed_quench(), by_qutip(CLOSED)
    assert_right(result, exact.expect)
    assert result.runs[-1]["form"] == "kets" and "n_trajectories" not in result.runs[-1]
    half = qutip.Qobj(exact.state.full(), dims=[[2] * 6] * 2).ptrace([0, 1, 2])
    assert result.state.entropy([0, 1, 2]) == pytest.approx(qutip.entropy_vn(half), abs=2e-3)
    assert not result.state.sample(n_samples=50, seed=0).sum(axis=1).any()


def test_the_entropy_across_a_cut_of_a_long_chain():
    """Each bond of a cluster state holds one bit."""
    hi = nk.hilbert.Spin(1 / 2, 24)
    lind = vmcs.Lindbladian(sum(sigmaz(hi, i) @ sigmaz(hi, i + 1) for i in range(23)))
    state = vmcs.solve(lind, PLUS, [0, np.pi / 4], tol=1e-3, **MPS).state
    assert state.entropy(range(14)) == pytest.approx(np.log(2), abs=2e-3)
    assert state.entropy([3, 4], order=3) == pytest.approx(2 * np.log(2), abs=2e-3)
    with pytest.raises(ValueError, match="only across one cut"):
        state.entropy(range(2, 16))


@pytest.mark.slow
@pytest.mark.parametrize("is_noisy", [False, True])
def test_a_sweep_with_couplings_of_long_range_and_pulses(is_noisy):
    model = chains.rydberg_sweep([2, 2], is_noisy)
    x = model.operator(everywhere(4, 1.0, "x"))
    channel = vmcs.Lindbladian(None, [0.4 * sigmaz(model.hilbert, 1)])
    pulses = [(0, 0.3 * x), (0.25, x @ x / 8), *[(0.5, channel)] * is_noisy]
    given = (model.lindbladian(), DOWN, TIMES, model.observables())
    truth = vmcs.solve(*given, 1e-6, ansatz="exact", pulses=pulses, show_progress=False).expect
    assert_right(vmcs.solve(*given, 1e-2, pulses=pulses, **MPS), truth)


@pytest.mark.usefixtures("only_kets")
def test_kets_that_jump_agree_with_qutip_and_do_not_depend_on_the_threads(monkeypatch, tmp_path):
    lind, times = ising(nk.graph.Chain(3, pbc=False), gamma=0.5), [0, 0.4, 0.8]
    obs = {"z": sum(sigmaz(space(lind), i) for i in range(3)) / 3}
    exact = vmcs.reference.mesolve(lind, UP, times, obs)
    result = vmcs.solve(lind, UP, times, obs, 0.1, **MPS)
    # The band has 2.5 standard errors, which the kets of this seed exceed a little at one time.
    assert_right(result, exact.expect, slack=1e-2)
    assert result.runs[-1]["n_trajectories"] >= 16 and result.error["z"][-1] > 0.02
    result.state.save(tmp_path / "kets.vmcs")
    state = vmcs.VMCSState.load(tmp_path / "kets.vmcs")
    assert state.expect(obs["z"]).mean == pytest.approx(result.expect["z"][-1], abs=1e-5)
    assert state.core.ansatz.purity() == pytest.approx(exact.state.purity(), abs=0.2)
    with pytest.warns(vmcs.AccuracyWarning, match="or lower `tol`"):
        state.sample(n_samples=5000)
    monkeypatch.setattr(samples, "_LEAST_BOND_FOR_THREADS", 0)
    again = vmcs.solve(lind, UP, times, obs, 0.1, **MPS)
    np.testing.assert_array_equal(again.expect["z"], result.expect["z"])


@pytest.mark.usefixtures("only_kets")
def test_a_jump_that_no_ket_has_made_counts_as_an_error():
    hi = nk.hilbert.Spin(1 / 2, 2)
    lind = vmcs.Lindbladian(None, [0.03 * sigmam(hi, 0)])
    result = vmcs.solve(lind, UP, [0, 1], {"z": sigmaz(hi, 0)}, 1e-2, **MPS)
    assert result.expect["z"][1] == pytest.approx(1)
    assert_right(result, {"z": 2 * np.exp(-9e-4 * np.arange(2)) - 1})


@pytest.mark.usefixtures("only_kets")
def test_an_average_spends_one_ket_on_each_draw_and_resumes(tmp_path):
    hi = nk.hilbert.Spin(1 / 2, 3)

    def draw(rng):
        return vmcs.Lindbladian(rng.normal(0, 0.3) * sigmaz(hi, 0), [0.2 * sigmaz(hi, 0)])

    options = {"times": TIMES, "initial_state": PLUS, "out": tmp_path, **MPS}
    result = vmcs.average(draw, {"x": sigmax(hi, 0)}, 0.2, **options)
    assert_right(result, {"x": np.exp(-0.18 * TIMES**2 - 0.08 * TIMES)})
    assert result.n_draws == result.runs[-1]["n_trajectories"]
    again = vmcs.average(draw, {"x": sigmax(hi, 0)}, 0.2, **options)
    np.testing.assert_array_equal(again.expect["x"], result.expect["x"])


def test_the_closed_form_of_the_driven_chain_agrees_with_qutip():
    model = chains.driven(4, 1.5)
    truth = vmcs.reference.steadystate(model.lindbladian(), chains.transport(model)).expect
    np.testing.assert_allclose(chains.exact_profile(4, 1.5), [*truth.values()][:4], atol=1e-8)


@pytest.mark.parametrize(("n", "anisotropy"), [(40, 0.5), (11, 1.0), (12, 0.8)])
def test_a_chain_that_is_damped_at_its_ends_is_grown(n, anisotropy):
    model = chains.driven(n, anisotropy)
    result = vmcs.steadystate(model.lindbladian(), chains.transport(model), 1e-2, **MPS)
    assert_right(result, {f"z{i}": z for i, z in enumerate(chains.exact_profile(n, anisotropy))})
    assert result.runs[-1]["form"] == "grown density operator"


def test_a_chain_that_relaxes_exponentially_slowly_does_not_converge():
    model = chains.driven(24, 1.5)
    with pytest.warns(vmcs.AccuracyWarning):
        result = vmcs.steadystate(
            model.lindbladian(), chains.transport(model), max_seconds=3, **MPS
        )
    assert abs(result.expect["z11"] - chains.exact_profile(24, 1.5)[11]) <= result.error["z11"]


def test_a_dephased_chain_relaxes_to_fouriers_law():
    """Without interactions its equations close."""
    model = chains.driven(12, 0.0, dephasing=1.0)
    lind, obs = model.lindbladian(), chains.transport(model)
    truth = vmcs.steadystate(lind, obs, 1e-6, ansatz="closure", show_progress=False).expect
    assert_right(vmcs.steadystate(lind, obs, 1e-2, **MPS), truth)


def test_a_steady_state_keeps_a_conserved_magnetisation():
    model = replace(chains.driven(4, 1.0), jumps=[[term] for term in everywhere(4, 1.0, "z")])
    start = [UP, UP, UP, DOWN]
    result = vmcs.steadystate(
        model.lindbladian(), chains.transport(model), 1e-2, initial_state=start, **MPS
    )
    assert_right(result, {"z0": 0.5, "z3": 0.5})


def test_correlations_from_a_start_and_in_a_steady_state():
    model, taus = (
        replace(chains.neel(16), hamiltonian=chains.xxz_bonds(16, 0.0), jumps=[]),
        TIMES / 2,
    )
    z = sigmaz(model.hilbert, 8)
    result = vmcs.correlation(model.lindbladian(), taus, z, z, initial_state=[0, 0, 0], **MPS)
    assert result.converged and (np.abs(result.expect - j0(4 * taus) ** 2) <= result.error).all()
    lind = ising(3)
    given = (lind, TIMES, sigmap(space(lind), 0), sigmam(space(lind), 1))
    truth = vmcs.correlation(*given, tol=1e-6, ansatz="exact", show_progress=False).expect
    result = vmcs.correlation(*given, tol=1e-2, **MPS)
    assert result.converged and (np.abs(result.expect - truth) <= result.error).all()


def test_states_are_saved_and_continued_also_with_damping(tmp_path):
    closed_quench().state.save(tmp_path / "ket.vmcs")
    state = pickle.loads(pickle.dumps(vmcs.VMCSState.load(tmp_path / "ket.vmcs")))
    np.testing.assert_array_equal(state.correlations(), closed_quench().state.correlations())
    damped = replace(CLOSED, jumps=[[term] for term in everywhere(6, 1.0, "-")])
    values, kets = np.linalg.eigh(by_qutip(CLOSED).state.full())
    start = kets[:, values.argmax()]
    truth = vmcs.reference.mesolve(damped.lindbladian(), start, [1, 1.2, 1.4], damped.observables())
    for index in (1, 2):
        later = solved(damped, 2e-2, truth.times[index - 1 : index + 1], state)
        assert_right(later, {k: x[index - 1 : index + 1] for k, x in truth.expect.items()})
        state = later.state
    error = state.error_of(lambda own: own.correlations()[0, 1, 2, 2])
    assert abs(state.correlations()[0, 1, 2, 2] - truth.expect["zz"][-1]) <= error < 4e-2


@pytest.mark.parametrize(("name", "error"), [("density", 1e-3), ("kets", 0.2)])
def test_saved_states_of_format_4_open(name, error):
    """Each file is the state at t = 1 of a Néel chain of three."""
    state = vmcs.VMCSState.load(DATA / f"format_4_mps_{name}.vmcs")
    truth = by_qutip(chains.neel(3)).expect["z0"][-1]
    assert state.magnetization()[0, 2] == pytest.approx(truth, abs=error)


def test_limits_end_the_call_with_a_warning_and_a_band_that_covers():
    with pytest.warns(vmcs.AccuracyWarning, match="max_parameters"):
        result = solved(NEEL, 1e-3, max_parameters=150)
    assert max(run["n_parameters"] for run in result.runs) <= 150
    truth = by_qutip(NEEL).expect["z0"]
    assert (np.abs(result.expect["z0"] - truth) <= result.error["z0"] + 1e-6).all()
    with pytest.warns(vmcs.AccuracyWarning, match="ran out at t = 0 of 1000"):
        result = solved(chains.neel(40), times=[0, 1000], max_seconds=0.5)
    assert result.expect["z0"] == pytest.approx([1])


def test_the_cost_grows_exponentially_with_the_width():
    def cost(shape):
        problem = Problem.read(ising(nk.graph.Grid(shape, pbc=False)), PLUS, TIMES, None, None)
        return registry.METHODS["mps"].assess(problem.task(Effort.read(1e-2))[0])

    assert cost([144]).work < 100 and not cost([144]).is_forecast
    assert cost([12, 12]).least_work > 1e4


def test_what_matrix_products_cannot_do_is_refused():
    lind = ising(6)
    with pytest.raises(ValueError, match="no cycle"):
        vmcs.steadystate([lind, (sigmax(space(lind), 0), np.cos)], period=2 * np.pi, **MPS)
    with pytest.raises(ValueError, match="too entangled for ansatz='mps'"):
        vmcs.solve(lind, np.exp(1j * np.arange(64.0) ** 2) / 8, TIMES, **MPS)
    with pytest.raises(ValueError, match="Raise `max_parameters`"):
        vmcs.solve(lind, PLUS, TIMES, max_parameters=10, **MPS)
    with pytest.raises(ValueError, match="bases change"):
        vmcs.differentiable([lind], PLUS, [0, 1], params=1.0, ansatz="mps")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 5, 14, 17, 29, 42, 49, 55])
def test_awkward_cases_are_right_or_say_that_they_are_not(seed):
    found = cases.judge(cases.draw_for("mps", seed), max_seconds=60)
    assert found["error"] < 1 and found["covered"] > 0.9
