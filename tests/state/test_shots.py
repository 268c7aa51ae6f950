"""Shots have the probabilities on the diagonal of QuTiP's density matrix."""

import warnings

import netket as nk
import numpy as np
import pytest
from helpers import ising, random_liouvillian, rotations
from scipy.stats import chisquare

import netket_vmcs as vmcs

QUIET = {"show_progress": False}


def p_value(state, diagonal, count=2000):
    shots = state.sample(n_samples=count, seed=0)
    assert shots.shape == (count, state.hilbert_physical.size)
    seen = np.bincount(state.hilbert_physical.states_to_numbers(shots), minlength=len(diagonal))
    return chisquare(seen, count * diagonal / diagonal.sum()).pvalue


@pytest.mark.parametrize(
    ("ansatz", "gamma", "tol"),
    [("exact", 1, 1e-3), ("exact", 0, 1e-3), ("trajectories", 0.3, 6e-3), ("coherent", 1, 3e-3)],
)
def test_shots_follow_qutips_diagonal(ansatz, gamma, tol):
    n = 4 if gamma else 6
    problem = (ising(n, gamma=gamma), [[0.6, 0, 0.8], [0, 0, -1]] * (n // 2), [0, 0.6])
    state = vmcs.solve(*problem, tol=tol, ansatz=ansatz, **QUIET).state
    diagonal = vmcs.reference.mesolve(*problem).state.diag().real
    assert p_value(state, diagonal) > 1e-3 and p_value(state, diagonal[::-1]) < 1e-9


def test_shots_hold_the_local_states_of_the_space():
    lind = random_liouvillian(2, 0, dim=3)
    state = vmcs.solve(lind, None, [0, 3], **QUIET).state
    assert p_value(state, vmcs.reference.mesolve(lind, None, [0, 3]).state.diag().real) > 1e-3
    for hilbert, level in [
        (nk.hilbert.Qubit(2), 1),
        (nk.hilbert.Fock(3, 2), 0),
        (nk.hilbert.Spin(1 / 2, 2), -1),
    ]:
        assert vmcs.VMCSState(hilbert).sample(n_samples=3).tolist() == [[level] * 2] * 3
    first, again, other = (state.sample(n_samples=50, seed=seed) for seed in (1, 1, None))
    assert (first == again).all() and (first != other).any()


def test_signed_components_are_sampled_where_their_probabilities_are_positive():
    state = vmcs.VMCSState(nk.hilbert.Spin(1 / 2, 3), 2, symmetries=rotations(3))
    vectors = np.array([np.zeros((3, 3)), np.outer([1, 1, -1], [0, 0, 1])])
    state.parameters = {"weights": np.array([1.3, -0.3]), "bloch_vectors": vectors}
    assert p_value(state, np.diagonal(state.to_matrix()).real) > 1e-3
    state.parameters = {"weights": np.array([1.62, -0.62]), "bloch_vectors": vectors}
    with pytest.warns(vmcs.AccuracyWarning, match="negative probabilities"):
        state.sample()
    state.parameters = {"weights": np.array([3.0, -2.0]), "bloch_vectors": vectors}
    with pytest.raises(ValueError, match="negative probabilities"):
        state.sample()


def test_cumulants_and_bad_counts_are_refused():
    state = vmcs.solve(ising(3), None, [0, 1], ansatz="cumulants", **QUIET).state
    with pytest.raises(ValueError, match="a few sites at a time"):
        state.sample(n_samples=10)
    with pytest.raises(ValueError, match="n_samples"):
        vmcs.VMCSState(nk.hilbert.Qubit(2)).sample(n_samples=0)


def test_more_shots_than_kets_get_a_warning():
    result = vmcs.solve(ising(3), [1, 0, 0], [0, 3], tol=0.3, ansatz="trajectories", **QUIET)
    count = result.runs[-1]["n_trajectories"]
    with warnings.catch_warnings(action="error"):
        result.state.sample(n_samples=count)
    with pytest.warns(vmcs.AccuracyWarning, match="random kets.*divide `tol`") as caught:
        result.state.sample(n_samples=2 * count)
    assert caught[0].filename == __file__


def test_a_readout_error_flips_each_level_with_its_own_probability():
    lind = vmcs.Lindbladian(nk.operator.LocalOperator(nk.hilbert.Qubit(2)), [])
    state = vmcs.solve(lind, [[0, 0, 1], [0, 0, -1]], [0], show_progress=False).state
    shots = state.sample(n_samples=20_000, seed=0, readout_error=(0.1, [0, 0.3]))
    np.testing.assert_allclose(shots.mean(axis=0), [0.1, 0.7], atol=0.01)
    for faulty in (0.1, (0.1, 1.2), (0.1, [0.1] * 3)):
        with pytest.raises(ValueError, match="readout_error"):
            state.sample(readout_error=faulty)
