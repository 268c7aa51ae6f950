from itertools import product

import netket as nk
import numpy as np
import pytest
import qutip
from helpers import ising, on_site, random_state, rotations

import netket_vmcs as vmcs


@pytest.fixture(params=[(4, 2, 1), (4, 2, 2), (3, 3, 1)], ids=["ring", "two orbits", "spin 1"])
def state(request):
    n, dim, stride = request.param
    return random_state(nk.hilbert.Spin((dim - 1) / 2, n), group=rotations(n)[::stride])


def sigmas(rho):
    n, dim = len(rho.dims[0]), rho.dims[0][0]
    return [[on_site(2 * j, i, n) for j in qutip.jmat((dim - 1) / 2)] for i in range(n)]


def test_reduced_states_and_purity(state):
    rho = state.to_qobj()
    expected = rho.ptrace([0, 2]).permute([1, 0])
    np.testing.assert_allclose(state.reduced_density_matrix([2, 0]), expected.full(), atol=1e-12)
    assert state.purity() == pytest.approx((rho * rho).tr())
    assert state.purity([0, 2]) == pytest.approx((expected * expected).tr())


def test_correlations_and_structure_factor(state):
    rho = state.to_qobj()
    s, plain, connected = sigmas(rho), state.correlations(), state.correlations(connected=True)
    means = np.array([qutip.expect(row, rho) for row in s])
    np.testing.assert_allclose(state.magnetization(), means, atol=1e-12)
    for i, j, a, b in product(*map(range, plain.shape)):
        value = np.real(qutip.expect(s[i][a] * s[j][b], rho))
        assert plain[i, j, a, b] == pytest.approx(value, abs=1e-12)
        assert connected[i, j, a, b] == pytest.approx(value - means[i, a] * means[j, b], abs=1e-12)
    wave = sum(np.exp(0.7j * i) * row[1] for i, row in enumerate(s))
    expected = qutip.expect(wave * wave.dag(), rho) / len(s)
    found = state.structure_factor([[0.7]], nk.graph.Chain(len(s)), axis="y")
    assert found == pytest.approx([expected])


def test_the_husimi_function_and_its_marginals(state):
    rho = state.to_qobj()
    n, dim = len(rho.dims[0]), rho.dims[0][0]
    theta, phi = np.random.default_rng(0).uniform(0, 3, (2, n))
    kets = [qutip.spin_coherent((dim - 1) / 2, *angles) for angles in zip(theta, phi, strict=True)]
    density = dim / (4 * np.pi)
    expected = qutip.expect(rho, qutip.tensor(kets)) * density**n
    assert state.husimi(theta, phi) == pytest.approx(expected)
    marginal = np.array([qutip.expect(rho.ptrace(1), ket) for ket in kets]) * density
    np.testing.assert_allclose(state.husimi(theta, phi, site=1), marginal, atol=1e-12)


def test_squeezing_of_a_twisted_pair():
    ket = np.array([np.cos(0.3), 0, 0, 1j * np.sin(0.3)])
    state = vmcs.VMCSState(nk.hilbert.Qubit(2), initial_state=ket)
    assert state.spin_squeezing() == pytest.approx(1 / (1 + np.sin(0.6)))
    coherent = vmcs.VMCSState(nk.hilbert.Spin(3 / 2, 5), 1, [0.6, 0, 0.8])
    assert coherent.spin_squeezing() == pytest.approx(1)


def test_doubtful_requests_are_not_answered_quietly():
    state = random_state(nk.hilbert.Spin(1 / 2, 12))
    with pytest.warns(UserWarning, match="purity of 12 sites"):
        state.purity()
    with pytest.warns(vmcs.AccuracyWarning, match="product over 12 sites"):
        state.expect(nk.operator.PauliStrings(state.hilbert_physical, ["Z" * 12], [1.0]))
    for sites in ([0, 0], [12], [-1], [], [0.5]):
        with pytest.raises(ValueError, match="distinct sites"):
            state.reduced_density_matrix(sites)
    with pytest.raises(ValueError, match="mean spin is 0"):
        vmcs.VMCSState(nk.hilbert.Qubit(2), 1, [0, 0, 0]).spin_squeezing()


def test_the_entropy_of_a_few_sites_is_qutips():
    state = vmcs.steadystate(ising(3), show_progress=False).state
    rho = qutip.Qobj(state.reduced_density_matrix([0, 2]))
    assert state.entropy([0, 2]) == pytest.approx(qutip.entropy_vn(rho))
    assert state.entropy([0, 2], order=2) == pytest.approx(-np.log(rho.purity()))
    with pytest.raises(ValueError, match="order"):
        state.entropy(0, order=0)
