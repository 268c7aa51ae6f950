"""Sites that are alike, against QuTiP, the rate equations of Dicke states and closed forms."""

from pathlib import Path

import netket as nk
import numpy as np
import pytest
import qutip

import netket_vmcs as vmcs
from comparisons import ensembles
from comparisons.awkward import alike, cases
from comparisons.ensembles import SPIN, atoms, laser
from netket_vmcs.methods.ensembles import responses

DATA = Path(__file__).parents[2] / "data"
pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")


def assert_right(result, answer, slack=1e-8):
    assert result.converged
    for name, values in answer.items():
        assert np.all(np.abs(result.expect[name] - values) <= result.error[name] + slack)


@pytest.mark.parametrize(("n", "z"), [(40, 0.506273), (200, 0.504997)])
def test_the_laser_is_that_of_the_dicke_basis(n, z):
    result = vmcs.steadystate(*laser(n)[:2], tol=1e-4)
    assert_right(result, ensembles.laser_by_rates(n))
    assert result.expect["z"] == pytest.approx(z, abs=1e-6)


@pytest.mark.parametrize("detuning", [0, 0.7])
def test_a_million_atoms_lase_without_a_phase(detuning):
    model, obs, lowering = laser(10**6, detuning=detuning)
    result = vmcs.steadystate(model, obs | {"field": lowering / 1e6}, tol=1e-7)
    # The exact values for 200 and 1000 atoms are 0.5 + 1/N.
    assert_right(result, {"z": 0.5 + 1e-6, "field": 0}, slack=1e-10)
    assert result.expect["pair"] == pytest.approx(0.125, abs=1e-5)


@pytest.mark.parametrize("n", [100, 10**5])
def test_squeezing_is_that_of_the_closed_form(n):
    model, obs, times, exact = ensembles.twisting(n, 0.2 / n ** (2 / 3))
    assert_right(vmcs.solve(model, [1, 0, 0], times, obs, exact.min() / 100), {"ξ²": exact}, 1e-9)


def test_a_variance_that_cancels_is_not_trusted_too_early():
    """The second and the fourth order agree on the squeezed variance, and the sixth does not."""
    n = 10**4
    model, obs, times, exact = ensembles.twisting(n, 0.0)
    assert_right(vmcs.solve(model, [1, 0, 0], times, obs, tol=3e-3), {"ξ²": exact})
    space, _, z = atoms(n)
    angle = 1 / (times[-1] * n ** (1 / 3))
    across = np.cos(angle) * z - np.sin(angle) * space.sum(qutip.sigmay())
    obs = {"operator": across**2 / n, "function": vmcs.quantities.variance(space, across / 100)}
    fine = vmcs.solve(model, [1, 0, 0], times[[0, -1]], obs, tol=1e-6)
    assert fine.expect["operator"][-1] < 0.02
    for name in obs:
        rough = vmcs.solve(model, [1, 0, 0], times[[0, -1]], {name: obs[name]}, tol=3e-3)
        assert_right(rough, {name: fine.expect["operator"]}, 1e-6)


def test_the_burst_is_that_of_the_dicke_ladder_and_moments_say_that_they_lose_it():
    n, times = 500, np.linspace(0, 12, 25)
    _, lowering, z = atoms(n)
    given = (vmcs.Lindbladian(None, [lowering / n**0.5]), [0, 0, 1], times, {"z": z / n})
    exact = ensembles.burst_by_rates(n, times)
    assert_right(vmcs.solve(*given, ansatz="exact"), {"z": exact}, 1e-6)
    with pytest.warns(vmcs.AccuracyWarning, match="up to t ="):
        lost = vmcs.solve(*given, ansatz="cumulants", max_parameters=200)
    assert (np.abs(lost.expect["z"] - exact) <= lost.error["z"] + 1e-6).all()


def test_components_follow_a_time_crystal():
    model, obs, times = ensembles.time_crystal(60)
    result = vmcs.solve(model, [0, 0, 1], times[:11], obs, tol=3e-3, ansatz="coherent")
    assert_right(result, ensembles.time_crystal_by_qutip(60, times[:11]), 1e-5)
    weights = result.state.core.ansatz.rows[:, 0]
    assert weights.sum() == pytest.approx(1) and weights.min() < 0


def test_components_leave_the_sphere_of_a_mixed_start():
    _, lowering, z = atoms(33)
    given = (vmcs.Lindbladian(z / 2, [lowering / 5]), [0.47, 0, -0.52], [0, 0.3], {"z": z / 33})
    exact = vmcs.solve(*given, ansatz="exact").expect
    assert_right(vmcs.solve(*given, ansatz="coherent"), exact, 1e-5)


@pytest.mark.parametrize("ansatz", ["cumulants", pytest.param("coherent", marks=pytest.mark.slow)])
def test_pulses_twist_and_dephase_damped_atoms(ansatz):
    space, lowering, z = atoms(40)
    model = vmcs.Lindbladian(z * z / 80, [lowering / 9, *space.each(qutip.sigmam() / 2)])
    dephasing = vmcs.Lindbladian(None, space.each(qutip.sigmaz() / 2))
    pulses = [(0, 0.4 * (lowering + lowering.H)), (1, dephasing), (1, z * z / 100)]
    given = (model, [0, 0, -1], [0, 0.5, 1.2], {"z": z / 40, "x": space.sum(qutip.sigmax()) / 40})
    exact = vmcs.solve(*given, pulses=pulses, ansatz="exact").expect
    assert_right(vmcs.solve(*given, tol=1e-2, pulses=pulses, ansatz=ansatz), exact, 1e-4)


@pytest.mark.slow
def test_a_time_crystal_has_no_steady_state_in_reach():
    model, obs, _ = ensembles.time_crystal(10**6)
    with pytest.warns(vmcs.AccuracyWarning, match="settled"):
        assert not vmcs.steadystate(model, obs, max_seconds=3).converged


def test_a_slow_drift_is_not_taken_for_rest():
    """Collective dephasing at the rate 1/N leaves every mean field at rest."""
    space, _, z = atoms(10**6)
    model, obs = (
        vmcs.Lindbladian(z * z / 1e12, [z / 1e3 * 0.7]),
        {"x": space.sum(qutip.sigmax()) / 1e6},
    )
    with pytest.warns(vmcs.AccuracyWarning):
        result = vmcs.steadystate(model, obs, initial_state=[1, 0, 0], max_parameters=40)
    assert abs(result.expect["x"]) <= result.error["x"]


def test_a_broken_parity_is_averaged_over_and_a_bistable_state_is_flagged():
    n = 10**5
    space, lowering, z = atoms(n)
    x, decay = lowering + lowering.H, space.each(qutip.sigmam())
    model = vmcs.Lindbladian(z / 2 - x * x / n, decay)
    result = vmcs.steadystate(model, {"x": x / n, "xx": x * x / n**2, "z": z / n})
    # The mean field has 1/4 + 1 + 4z = 0, and x² + y² = −2z(1 + z) with y = −x/2.
    assert_right(result, {"x": 0, "z": -5 / 16, "xx": 0.8 * 2 * 5 / 16 * 11 / 16}, 1e-4)
    bistable = vmcs.Lindbladian(3.6 * x, [*decay, lowering * (20 / n) ** 0.5])
    with pytest.warns(vmcs.AccuracyWarning, match="metastable"):
        result = vmcs.steadystate(bistable, {"z": z / n})
    assert result.error["z"] > 0.3


def test_a_steady_state_keeps_the_spin_that_it_starts_with():
    (_, lowering, z), listed = atoms(4), ensembles.ListedSites([2], [4])
    start = qutip.rand_dm(2, seed=0)
    own = [listed.sum(operator) for operator in (qutip.sigmax(), qutip.sigmam(), qutip.sigmaz())]
    exact = qutip.mesolve(own[0], listed.product([start]), [0, 40], [own[1]], e_ops=own[2]).expect
    model = vmcs.Lindbladian(lowering + lowering.H, [lowering])
    assert_right(vmcs.steadystate(model, {"z": z}, initial_state=start), {"z": exact[0][-1]}, 1e-5)


def test_a_kind_that_oscillates_for_ever_has_no_steady_state():
    space = vmcs.Ensembles([(SPIN, 3), (SPIN, 2)])
    model = vmcs.Lindbladian(space.sum(qutip.sigmax(), 1), space.each(qutip.sigmam(), 0))
    with pytest.warns(vmcs.AccuracyWarning, match="settled"):
        assert not vmcs.steadystate(model, ansatz="exact", max_seconds=1).converged


@pytest.mark.slow
def test_atoms_in_a_cavity_respond_linearly():
    space = ensembles.cavity_space(10**4)
    hamiltonian, jumps, obs = ensembles.cavity(space, 10**4, 0.3)
    result = vmcs.steadystate(vmcs.Lindbladian(hamiltonian, jumps), obs)
    assert_right(result, ensembles.cavity_by_linear_response(0.3), 1e-4)
    photons = result.state.reduced_density_matrix(space.sites(2)).diagonal().real
    assert photons[0] == pytest.approx(np.exp(-(abs(result.expect["a"]) ** 2)), abs=1e-3)


def test_a_cut_off_cavity_is_warned_of():
    space = vmcs.Ensembles([(nk.hilbert.Fock(3), 1), (SPIN, 2)])
    a = space.sum(qutip.destroy(4), 0)
    model = vmcs.Lindbladian(a + a.H, [a, *space.each(qutip.sigmam(), 1)])
    with pytest.warns(vmcs.AccuracyWarning, match="highest level"):
        vmcs.steadystate(model, {"n": a.H * a})


def test_the_spectrum_is_that_of_piqs():
    (model, _, lowering), omegas = laser(12), np.linspace(-1, 1, 5)
    result = vmcs.spectrum(model, omegas, {0: lowering.H / 12}, lowering / 12)
    assert_right(result, {0: ensembles.spectrum_by_piqs(12, omegas)})


def test_an_exact_spectrum_keeps_its_values_if_the_steps_fail_at_a_late_time(monkeypatch):
    (model, _, lowering), omegas = laser(12), np.linspace(-1, 1, 5)
    calls, at = [], responses._Kicked.at

    def failing(self, times):
        calls.append(times)
        if len(calls) > 3:
            raise vmcs.NonFiniteError(1e14)
        return at(self, times)

    monkeypatch.setattr(responses._Kicked, "at", failing)
    with pytest.warns(vmcs.AccuracyWarning):
        result = vmcs.spectrum(
            model, omegas, {0: lowering.H / 12}, lowering / 12, tol=1e-9, ansatz="exact"
        )
    error = np.abs(result.expect[0] - ensembles.spectrum_by_piqs(12, omegas))
    assert len(calls) == 4 and error.max() <= result.error[0].max() < np.inf


def test_an_exact_spectrum_is_not_followed_on_once_its_quadrature_is_the_limit(monkeypatch):
    (model, _, lowering), omegas = laser(4), np.linspace(-1, 1, 5)
    ends, at = [], responses._Kicked.at
    monkeypatch.setattr(responses._Kicked, "at", lambda own, t: ends.append(t[-1]) or at(own, t))
    with pytest.warns(vmcs.AccuracyWarning, match="'quadrature'.*no finer quadrature. Raise `tol`"):
        result = vmcs.spectrum(model, omegas, lowering.H, lowering, tol=1e-9, ansatz="exact")
    # PIQS is only good to about 1e-7, so the reference has all 2⁴ states.
    each = [qutip.expand_operator(qutip.sigmam(), [2] * 4, site) for site in range(4)]
    down, pumps = sum(each), [0.5**0.5 * own.dag() for own in each]
    exact = qutip.spectrum(0 * down, omegas, [down / 2, *pumps], down.dag(), down, solver="pi")
    assert np.abs(result.expect - exact).max() <= result.error.max() < 1e-6
    assert max(ends) < 200


@pytest.mark.slow
def test_a_narrow_line_has_the_width_of_phase_diffusion():
    """The phase diffuses as if each atom had the transverse noise of the pump and of the decay.

    For the pump w and the collective rate Γ, the full width is (Γ/N)(1 + w/Γ)/(2(1 − w/Γ)).
    """
    n = 10**5
    model, _, lowering = laser(n, detuning=0.3)
    omegas = np.linspace(0, 3, 4) / n
    light = {0: lowering / n**1.5}
    result = vmcs.spectrum(model, 0.3 + omegas, lowering.H / n**1.5, light)
    assert_right(result, {0: 0.125 * 1.5 / ((n * omegas) ** 2 + 0.75**2)}, 1e-4)
    taus, x = np.array([0, 1.0, 1.1]) * n, (lowering + lowering.H) / n
    result = vmcs.correlation(model, taus, x, {0: x})
    assert_right(result, {0: 0.25 * np.exp(-0.75 * taus / n) * np.cos(0.3 * taus)}, 1e-4)


@pytest.mark.parametrize("ansatz", ["exact", "cumulants", "coherent"])
def test_a_state_goes_on_through_a_file(ansatz, tmp_path):
    """The saved states are those of 30 atoms after the first of these two calls."""
    _, lowering, z = atoms(30)
    model, obs = vmcs.Lindbladian(lowering + lowering.H, [lowering / 30**0.5]), {"z": z / 30}
    exact = ensembles.time_crystal_by_qutip(30, np.array([0, 0.25, 0.5]), drive=4)["z"]
    first = vmcs.solve(model, [0, 0, 1], [0, 0.5], obs, ansatz=ansatz)
    first.state.save(tmp_path / "state")
    for path in (tmp_path / "state", DATA / f"format_4_ensembles_{ansatz}.vmcs"):
        state = vmcs.VMCSState.load(path)
        assert state.expect(z / 30).mean == pytest.approx(exact[1], abs=1e-3)
        assert_right(vmcs.solve(model, state, [0.5, 1], obs, ansatz=ansatz), {"z": exact[1:]}, 1e-5)


def test_a_steady_laser_can_be_quenched():
    n, times = 10**5, np.linspace(0, 40, 3)
    state = vmcs.steadystate(*laser(n)[:2]).state
    result = vmcs.solve(laser(n, pump=0.8)[0], state, times, laser(n)[1])
    np.testing.assert_allclose(result.expect["z"][[0, -1]], [0.5, 0.8], atol=1e-3)
    lowering = laser(n)[2]
    with pytest.raises(ValueError, match="cannot go on"):
        vmcs.solve(vmcs.Lindbladian(lowering + lowering.H, [lowering / n**0.5]), state, times)


def test_a_sweep_tells_the_numbers_of_sites_apart_and_resumes(tmp_path):
    def model(n):
        return vmcs.Lindbladian(None, [atoms(n)[1], *atoms(n)[0].each(qutip.sigmap())], [0.1, 1])

    first = vmcs.sweep(model, [10, 20], out=tmp_path)
    exact = [ensembles.laser_by_rates(n, 10 / n)["z"] for n in (10, 20)]
    np.testing.assert_allclose(first.expect["z"], exact, atol=1e-6)
    assert (vmcs.sweep(model, [10, 20], out=tmp_path).expect["z"] == first.expect["z"]).all()
    assert len(list(tmp_path.glob("*.point"))) == 2


def test_an_average_over_shots_and_a_large_frequency():
    space, _, z = atoms(1000)
    times, obs = np.linspace(0, 1, 3), {"x": space.sum(qutip.sigmax()) / 1000}

    def draw(rng):
        return vmcs.Lindbladian(rng.choice([500.0, 500.1]) * z, space.each(qutip.sigmam()))

    result = vmcs.average(draw, obs, tol=0.1, times=times, initial_state=[1, 0, 0])
    exact = np.exp(-times / 2) * (np.cos(1000 * times) + np.cos(1000.2 * times)) / 2
    assert_right(result, {"x": exact})


def test_a_lattice_of_equal_sites_takes_the_same_route(tmp_path):
    n = 16
    model, obs, lowering = ensembles.laser_on_a_lattice(n)
    result = vmcs.steadystate(model, obs, tol=1e-5)
    assert_right(result, answer := ensembles.laser_by_rates(n))
    shots = result.state.sample(n_samples=4000, seed=0)
    assert np.abs(shots.mean(axis=0) - answer["z"]).max() < 0.06
    zz = result.state.correlations()[0, 5, 2, 2]
    assert np.mean(shots.sum(axis=1) ** 2 - n) / n / (n - 1) == pytest.approx(zz, abs=0.02)
    omegas = np.array([0.0, 0.3])
    spectrum = vmcs.spectrum(model, omegas, {0: (lowering / n).H}, lowering / n)
    assert_right(spectrum, {0: ensembles.spectrum_by_piqs(n, omegas)})
    result.state.save(tmp_path / "state")
    state = vmcs.VMCSState.load(tmp_path / "state")
    assert_right(vmcs.solve(model, state, [0, 1], obs), answer, 1e-6)


@pytest.mark.slow
def test_a_lattice_goes_on_where_its_sites_differ():
    n = 14
    hilbert, spin = nk.hilbert.Spin(1 / 2, n), nk.operator.spin
    z = sum(spin.sigmaz(hilbert, i) for i in range(n))
    jumps = [spin.sigmam(hilbert, i) + 0.5 * spin.sigmap(hilbert, i) for i in range(n)]
    model, obs = vmcs.Lindbladian(z @ z / 100, jumps), {"z": spin.sigmaz(hilbert, 0)}
    flip = vmcs.Lindbladian(spin.sigmax(hilbert, 0))
    for result in (vmcs.steadystate(model, obs), vmcs.solve(model, [0, 0, 1], [0, 1], obs)):
        z0 = np.ravel(result.expect["z"])[-1]
        later = vmcs.solve(flip, result.state, [0, np.pi / 2], obs, tol=1e-2)
        assert_right(later, {"z": np.array([z0, -z0])}, 1e-3)
    assert result.state.ansatz == "ensembles"
    assert vmcs.TDVP(model, result.state).state.expect(obs["z"]).mean == pytest.approx(z0, abs=0.02)


SEEDS = [1, 2, 5, 10, 11, 14, 16, 24, 27, 29, 30, 35, 38, 45, 50, 61, 69, 79, 86, 101, 105, 114]


@pytest.mark.parametrize("seed", SEEDS)
def test_awkward_cases_are_right(seed):
    found = cases.judge(alike.draw(seed), max_seconds=60)
    assert found["converged"] and found["error"] < 1 and found["covered"] == 1
