"""Any ket or density matrix starts the exact method and trajectories."""

import jax
import netket as nk
import numpy as np
import pytest
import qutip
from helpers import ising, on_site, qobjs, rotations, space
from netket.operator.spin import sigmam, sigmax, sigmaz

import netket_vmcs as vmcs

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
QUIET = {"show_progress": False}
LIND = ising(nk.graph.Chain(5, pbc=False), gamma=0.2)
H, *JUMPS = qobjs(LIND.hamiltonian, *LIND.jump_operators)
E_OPS = [
    on_site(qutip.sigmax(), 0, 5),
    on_site(qutip.sigmaz(), 1, 5) * on_site(qutip.sigmaz(), 2, 5),
]
RANDOM = qutip.rand_ket([2] * 5, seed=1)
BITS = np.indices([2] * 5).reshape(5, -1)
STARTS = {
    "ground state": H.groundstate()[1],
    "graph state": qutip.Qobj(
        (-1.0) ** (BITS[1:] * BITS[:-1]).sum(axis=0), [[2] * 5, [1] * 5]
    ).unit(),
    "random ket": RANDOM,
    "thermal": (-2 * H).expm().unit(),
}


@pytest.mark.parametrize(("ansatz", "tol"), [("auto", 1e-4), ("trajectories", 6e-2)])
@pytest.mark.parametrize("name", STARTS)
def test_a_quench_agrees_with_qutip(name, ansatz, tol):
    arguments = (2 * H + E_OPS[0], STARTS[name], [0, 0.5, 1], JUMPS)
    result = vmcs.mesolve(*arguments, E_OPS, ansatz=ansatz, tol=tol)
    exact = qutip.mesolve(*arguments, e_ops=E_OPS).expect
    assert result.converged and np.abs(np.subtract(result.expect, exact)).max() < tol


def test_a_mixture_may_hold_such_kets_beside_products(tmp_path):
    start = vmcs.Mixture([(0.6, RANDOM), (0.3, [0, 0, 1]), (0.1, [0.5, 0, 0])])
    sites = qutip.tensor([(1 + 0.5 * qutip.sigmax()) / 2] * 5)
    matrix = 0.6 * RANDOM.proj() + 0.3 * qutip.basis([2] * 5).proj() + 0.1 * sites
    vmcs.solve(LIND, start, [0, 0.5], **QUIET).state.save(tmp_path / "state")
    later = vmcs.solve(LIND, vmcs.VMCSState.load(tmp_path / "state"), [0, 0.5], tol=1e-7, **QUIET)
    exact = qutip.mesolve(H, matrix, [0, 1], JUMPS, options={"atol": 1e-11, "rtol": 1e-10})
    assert later.converged and (later.final_state - exact.final_state).norm() < 1e-6
    assert (vmcs.reference.mesolve(LIND, start, [0, 1]).state - exact.final_state).norm() < 1e-4


def test_a_large_ground_state_stays_one_ket_and_keeps_its_symmetries():
    lind = ising(12, gamma=0)
    ket = nk.exact.lanczos_ed(lind.hamiltonian, compute_eigenvectors=True)[1][:, 0]
    result = vmcs.solve(lind, ket, [0, 0.3], **QUIET)
    assert result.runs[-1]["n_parameters"] == 2**13 and len(result.state.symmetries) == 24
    assert len(vmcs.find_symmetries(lind, ket)) == 24
    assert result.expect["x"] == pytest.approx(
        ket @ sigmax(space(lind), 0).to_sparse() @ ket, abs=1e-5
    )


@pytest.mark.parametrize(
    "kind", ["full sum", "sector", pytest.param("sampled", marks=pytest.mark.slow)]
)
def test_netkets_states_are_starts(kind):
    hilbert = nk.hilbert.Spin(1 / 2, 6, total_sz=0 if kind == "sector" else None)
    network = nk.models.RBM(param_dtype=complex, kernel_init=jax.nn.initializers.normal(0.3))
    state = nk.vqs.FullSumState(hilbert, network, seed=0)
    if kind == "sampled":
        state = nk.vqs.MCState(nk.sampler.MetropolisLocal(hilbert), network, seed=0)
    lind, ket = ising(6), np.asarray(state.to_array())
    result = vmcs.solve(lind, state, [0, 0.1], {"z": sigmaz(space(lind), 1)}, **QUIET)
    assert result.expect["z"][0] == pytest.approx(np.abs(ket) ** 2 @ hilbert.all_states()[:, 1])


def test_other_ansatzes_and_wrong_symmetries_are_refused():
    for options, words in [
        ({"ansatz": "cumulants"}, "too entangled.*'exact' or 'trajectories'"),
        ({"symmetries": rotations(5)}, "not invariant"),
    ]:
        with pytest.raises(ValueError, match=words):
            vmcs.solve(ising(5), RANDOM, [0, 1], **options)


@pytest.mark.parametrize("n", [6, pytest.param(14, marks=pytest.mark.slow)])
def test_a_rare_part_of_a_mixture_counts(n):
    hilbert, graph = nk.hilbert.Spin(1 / 2, n), nk.graph.Chain(n, pbc=False)
    jumps = [0.01 * sigmam(hilbert, i) for i in range(n)]
    lind = vmcs.Lindbladian(nk.operator.Ising(hilbert, graph, h=1, J=1), jumps)
    start = vmcs.Mixture([(0.95, [0, 0, -1]), (0.05, [0, 0, 1])])
    for seed in range(3):
        result = vmcs.solve(
            lind, start, [0, 1], tol=2e-2, ansatz="trajectories", seed=seed, **QUIET
        )
        assert result.converged and abs(result.expect["z"][0] + 0.9) < result.error["z"][0] < 2e-3


def test_rare_flips_of_mixed_sites_count():
    hilbert = nk.hilbert.Spin(1 / 2, 2)
    lind = vmcs.Lindbladian(sigmaz(hilbert, 0))
    for seed in range(5):
        options = {"tol": 3e-2, "ansatz": "trajectories", "seed": seed, **QUIET}
        result = vmcs.solve(lind, [0, 0, 0.94], [0, 1], **options)
        assert abs(result.expect["z"][0] - 0.94) < 1.3 * result.error["z"][0]
