"""What is computed from the state of a result is accurate, or says that it is not."""

import tracemalloc

import netket as nk
import numpy as np
import pytest
from helpers import ising, space
from netket.operator.spin import sigmam, sigmap, sigmax, sigmay, sigmaz

import netket_vmcs as vmcs
from netket_vmcs.methods.trajectories.ensemble import Ensemble
from netket_vmcs.operators.symmetry.group import Group
from netket_vmcs.state.past import Past

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
QUIET = {"show_progress": False}


def flip_flop_chain(n):
    hilbert = nk.hilbert.Spin(1 / 2, n)
    bonds = sum(sigmax(hilbert, i) @ sigmax(hilbert, i + 1) for i in range(n - 1))
    field = sum(0.5 * sigmaz(hilbert, i) for i in range(n))
    return vmcs.Lindbladian(bonds + field, [0.5**0.5 * sigmam(hilbert, i) for i in range(n)])


def log_negativity(state, sites):
    matrix = state.reduced_density_matrix(sites).reshape((2 ** (len(sites) // 2),) * 4)
    transposed = matrix.swapaxes(1, 3).reshape(2 ** len(sites), -1)
    return np.log2(np.abs(np.linalg.eigvalsh(transposed)).sum())


@pytest.mark.parametrize("n", [8, pytest.param(30, marks=pytest.mark.slow)])
def test_a_matrix_of_six_sites_warns_and_what_follows_from_it_has_an_error(n, tmp_path):
    """The middle of a chain of 8 stands in for that of 30, to within 0.02."""
    arguments = ([0, 0, -1], [0, 1.5], None, 1e-2 if n == 8 else 1e-3)
    vmcs.solve(flip_flop_chain(n), *arguments, ansatz="cumulants", **QUIET).state.save(
        tmp_path / "state"
    )
    state, sites = vmcs.VMCSState.load(tmp_path / "state"), range(n // 2 - 3, n // 2 + 3)
    exact = vmcs.solve(flip_flop_chain(8), *arguments, ansatz="exact", **QUIET).state
    with pytest.warns(vmcs.AccuracyWarning, match="density matrix of 6 sites"):
        error = abs(log_negativity(state, sites) - log_negativity(exact, range(1, 7)))
    assert 0.03 < error < state.error_of(lambda own: log_negativity(own, sites)) < 10 * error
    assert abs(state.magnetization()[n // 2, 2] - exact.magnetization()[4, 2]) < 1e-2


def test_a_result_that_just_misses_tol_has_a_state_that_warns_too(tmp_path):
    """The same set misses `tol` by less than the factor that a converged result is allowed."""
    lind, options = ising(12), {"ansatz": "cumulants", "max_parameters": 30, **QUIET}
    with pytest.warns(vmcs.AccuracyWarning):
        error = vmcs.solve(lind, [1, 0, 0], [0, 2], tol=1e-5, **options).largest_error
        result = vmcs.solve(lind, [1, 0, 0], [0, 2], tol=error / 1.3, **options)
    result.state.save(tmp_path / "state")
    for state in (result.state, vmcs.VMCSState.load(tmp_path / "state")):
        with pytest.warns(vmcs.AccuracyWarning, match="estimated error"):
            state.expect(sigmaz(space(lind), 0))
        assert state.error_of(lambda own: own.expect(sigmaz(space(lind), 0)).mean) < 1.5 * error


def test_squeezing_is_never_negative():
    state = vmcs.VMCSState(nk.hilbert.Spin(1 / 2, 4), 3, [0, 0, 1])
    vectors = np.array([[0, 0, 1], [1, 0, 1], [-1, 0, 1]], float)[:, None].repeat(4, axis=1)
    state.parameters = {"weights": np.array([2, -0.5, -0.5]), "bloch_vectors": vectors}
    with pytest.warns(vmcs.AccuracyWarning, match="would give ξ² = -2"):
        assert state.spin_squeezing() == 0
    assert state.error_of(lambda own: own.magnetization()).max() == 0


def test_the_noise_of_trajectories_shows_in_what_was_not_observed():
    hilbert = nk.hilbert.Spin(1 / 2, 2)
    lind = vmcs.Lindbladian(None, [sigmaz(hilbert, i) for i in range(2)])
    arguments = ([1, 0, 0], [0, 1], {"z": sigmaz(hilbert, 0)}, 3e-2)
    state = vmcs.solve(lind, *arguments, ansatz="trajectories", **QUIET).state
    assert abs(state.expect(sigmaz(hilbert, 1)).mean) < 1e-6
    with pytest.warns(vmcs.AccuracyWarning, match="the magnetization"):
        error = abs(state.magnetization()[0, 0] - np.exp(-2))
    assert error < state.error_of(lambda own: own.magnetization()[0, 0]) < 0.3


def test_shots_of_trajectories_are_independent_or_say_how_far_they_are_not():
    """Each ket is up or down, so shots from one ket are all alike."""
    hilbert = nk.hilbert.Spin(1 / 2, 1)
    lind, shares, many = vmcs.Lindbladian(None, [sigmam(hilbert, 0), sigmap(hilbert, 0)]), [], []
    for seed in range(40):
        result = vmcs.solve(
            lind, [0, 0, 1], [0, 3], tol=0.5, ansatz="trajectories", seed=seed, **QUIET
        )
        count = result.runs[-1]["n_trajectories"]
        shares.append(result.state.sample(n_samples=count, seed=seed).mean() * count**0.5)
        with pytest.warns(vmcs.AccuracyWarning, match="up to 2.9 times"):
            many.append(result.state.sample(n_samples=9 * count, seed=seed).mean() * 3 * count**0.5)
    assert 0.75 < np.std(shares) < 1.2 and 2.2 < np.std(many) < 3.6


def test_the_purity_of_many_small_kets_needs_little_memory():
    kets = np.random.default_rng(0).normal(size=(9000, 4, 2)) @ [1, 1j]
    kets /= np.linalg.norm(kets, axis=1, keepdims=True)
    ensemble = Ensemble(Group.of(None, 2), (2, 2), list(kets), np.full(9000, 1 / 9000))
    tracemalloc.start()
    purity, peak = ensemble.purity(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert purity == pytest.approx(0.25, abs=2e-4) and peak < 5e7


def test_a_closure_is_saved_without_solving_and_completed_after_loading(tmp_path, monkeypatch):
    hilbert, solved = nk.hilbert.Spin(1 / 2, 30), []
    pairs = [
        (sigmax(hilbert, i) @ sigmax(hilbert, i + 1), sigmay(hilbert, i) @ sigmay(hilbert, i + 1))
        for i in range(29)
    ]
    lind = vmcs.Lindbladian(sum(xx + yy for xx, yy in pairs))
    solver = Past.solver
    monkeypatch.setattr(Past, "solver", lambda *given: solved.append(1) or solver(*given))
    obs, start = {"z": sigmaz(hilbert, 0)}, [[0, 0, 1]] + [[0, 0, -1]] * 29
    result = vmcs.solve(lind, start, [0, 0.1], obs, tol=1e-4, ansatz="closure", **QUIET)
    result.state.save(tmp_path / "state")
    state = vmcs.VMCSState.load(tmp_path / "state")
    assert state.expect(obs["z"]).mean == pytest.approx(result.expect["z"][1]) and not solved
    # With one spin up, two sites are never both up.
    both = state.expect((1 + sigmaz(hilbert, 0)) @ (1 + sigmaz(hilbert, 1))).mean
    assert abs(both) < 1e-3 and len(solved) == 1
    with pytest.raises(ValueError, match="fewer sites"), pytest.warns(vmcs.AccuracyWarning):
        state.purity()


def test_an_exact_state_measures_without_warnings():
    lind = ising(4)
    state = vmcs.solve(lind, [1, 0, 0], [0, 1], **QUIET).state
    exact = vmcs.reference.mesolve(lind, [1, 0, 0], [0, 1], rtol=1e-10, atol=1e-12).state
    error = abs(state.purity() - exact.purity())
    assert error < state.error_of(lambda own: own.purity()) < 1e-4
    assert state.error_of(lambda own: own.correlations()).shape == (space(lind).size,) * 2 + (3, 3)


def test_squeezing_warns_if_the_mean_spin_is_lost_in_the_noise():
    hilbert = nk.hilbert.Spin(1 / 2, 3)
    lind = vmcs.Lindbladian(None, [sigmaz(hilbert, i) for i in range(3)])
    state = vmcs.solve(lind, [1, 0, 0], [0, 3], tol=0.05, ansatz="trajectories", **QUIET).state
    with pytest.warns(vmcs.AccuracyWarning, match="error of ξ²"):
        state.spin_squeezing()


def test_shots_allow_for_rounding_in_the_weights():
    weights = np.full(4, np.nextafter(0.25, 1))
    state = Ensemble(Group.of(None, 1), (2,), [np.array([0, 1j])] * 4, weights)
    assert weights.sum() > 1 and state.sample(np.random.default_rng(0), 4).tolist() == [[1]] * 4
