import jax
import netket as nk
import numpy as np
import optax
import pytest
import qutip
from helpers import PAULI, apply_dense, ising, random_matrix, random_state, rotations, space
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from netket.operator.spin import sigmam, sigmax, sigmaz

import netket_vmcs as vmcs

# JAX 0.7 has it among its experiments.
enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64
HI = nk.hilbert.Spin(1 / 2, 3)


def test_it_is_a_netket_mixed_state_with_all_spins_down():
    state = vmcs.VMCSState(HI, n_components=5)
    assert isinstance(state, nk.vqs.VariationalMixedState)
    assert state.hilbert == nk.hilbert.DoubledHilbert(HI)
    assert state.n_parameters == 5 * (3 * 3 + 1)
    assert state.to_qobj() == qutip.basis([2] * 3, [1] * 3).proj()
    stats = state.expect(sigmaz(HI, 1))
    assert (stats.mean, stats.error_of_mean) == (-1, 0)
    assert np.isnan([stats.variance, stats.tau_corr, stats.R_hat]).all()


@pytest.mark.slow
@given(st.integers(0, 1000), st.permutations(range(3)), st.booleans())
def test_the_matrix_and_expect_follow_the_definition(seed, sites, symmetric):
    group = rotations(3)[: 3 if symmetric else 1]
    state = random_state(HI, group=group, seed=seed)
    weights, vectors = state.parameters["weights"], state.parameters["bloch_vectors"]
    local = (PAULI[0] + np.tensordot(vectors, PAULI[1:], axes=1)) / 2
    products = [
        np.einsum("k,kab,kcd,kef->acebdf", weights, *local.swapaxes(0, 1)[g]) for g in group
    ]
    rho = np.mean(products, axis=0).reshape(8, 8)
    np.testing.assert_allclose(state.to_matrix(), rho, atol=1e-12)
    matrix = random_matrix(np.random.default_rng(seed), 4)
    operator = nk.operator.LocalOperator(HI, matrix, sites[:2], constant=0.3)
    assert state.expect(operator).mean == pytest.approx(np.trace(rho @ operator.to_dense()))


@given(st.integers(0, 1000), st.integers(1, 5))
def test_adding_components_changes_nothing(seed, count):
    state = random_state(HI, seed=seed)
    before = state.to_matrix()
    state.add_components(count)
    assert state.n_components == 3 + count
    np.testing.assert_allclose(state.to_matrix(), before, atol=1e-13)


def test_the_trace_stays_one_and_bad_parameters_change_nothing():
    state = random_state(HI)
    before, parameters = state.to_matrix(), state.parameters
    state.parameters = {**parameters, "weights": 3 * parameters["weights"]}
    for weights in ([1.0, np.nan, 0], [1.0, -1, 0], [1.0], [1j, 1, 0]):
        with pytest.raises(ValueError, match="must"):
            state.parameters = {**parameters, "weights": np.array(weights)}
    np.testing.assert_allclose(state.to_matrix(), before, atol=1e-13)


@pytest.mark.parametrize(
    ("hilbert", "options", "message"),
    [
        (nk.hilbert.Spin(1 / 2, 4, total_sz=0), {}, "total_sz"),
        (nk.hilbert.Fock(2, 3, n_particles=2), {}, "n_particles"),
        (nk.hilbert.SpinOrbitalFermions(3), {}, "Fermions"),
        (nk.hilbert.Spin(1 / 2) * nk.hilbert.Fock(3), {"n_components": 2}, "one dimension"),
        (nk.hilbert.Fock(40), {}, "from 2 to 32"),
        (nk.hilbert.DoubledHilbert(HI), {}, "physical"),
        (3, {}, "Hilbert space"),
        (HI, {"n_components": 0}, "at least 1"),
        (HI, {"n_components": 2.5}, "whole number"),
        (HI, {"n_components": 10**9}, "GB"),
        (HI, {"metric": "wigner"}, "husimi"),
        (HI, {"metric": -1}, "positive"),
        (HI, {"seed": "a"}, "seed"),
    ],
)
def test_bad_arguments_are_refused(hilbert, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        vmcs.VMCSState(hilbert, **options)


def test_large_matrices_large_problems_and_float32_are_refused(monkeypatch):
    lind = ising(64)
    state = vmcs.VMCSState(space(lind), 60, patch_size=None)
    with pytest.raises(ValueError, match="reduced_density_matrix"):
        state.to_matrix()
    monkeypatch.setenv("VMCS_MEMORY_GB", "2")
    with pytest.raises(ValueError, match=r"about \d.\d GB.*Lower `n_components`"):
        vmcs.TDVP(lind, state)
    with enable_x64(False), pytest.raises(ValueError, match="float64"):
        vmcs.VMCSState(HI)


def derivative(function, state, direction, h=1e-5):
    start, ends = state.parameters, []
    for step in (h, -h):
        state.parameters = jax.tree.map(lambda x, v, s=step: x + s * v, start, direction)
        ends.append(function())
    state.parameters = start
    return (ends[0] - ends[1]) / (2 * h)


@pytest.mark.slow
def test_gradients_and_the_geometric_tensor_match_finite_differences():
    lind, state = ising(3), random_state(HI, group=rotations(3))
    flat, unravel = ravel_pytree(state.parameters)
    direction = unravel(np.random.default_rng(1).normal(size=flat.size))
    rho = np.asarray(state.to_matrix())
    loss = nk.operator.Squared(lind)
    exact = np.linalg.norm(apply_dense(lind, rho)) ** 2 / np.linalg.norm(rho) ** 2
    assert state.expect(loss).mean == pytest.approx(exact, rel=1e-10)
    for operator in (sigmax(HI, 0) @ sigmaz(HI, 2), sigmam(HI, 1), loss):
        slope = derivative(lambda o=operator: state.expect(o).mean, state, direction)
        gradient = state.expect_and_grad(operator)[1]
        assert nk.jax.tree_dot(gradient, direction) == pytest.approx(slope, rel=1e-6)
    tangent = derivative(state.to_matrix, state, direction)
    length = nk.jax.tree_dot(direction, state.quantum_geometric_tensor() @ direction)
    assert length == pytest.approx(
        np.linalg.norm(tangent) ** 2 / np.linalg.norm(rho) ** 2, rel=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("natural", [False, True])
def test_netkets_steady_state_driver_lowers_its_loss(natural):
    state, log = vmcs.VMCSState(HI, 3, symmetries=rotations(3)), nk.logging.RuntimeLog()
    sr = nk.optimizer.SR(qgt=vmcs.VMCSState.quantum_geometric_tensor, diag_shift=0.01)
    options = {"preconditioner": sr} if natural else {}
    optimizer = optax.sgd(0.02) if natural else optax.adam(0.02)
    driver = nk.SteadyState(ising(3), optimizer, variational_state=state, **options)
    driver.run(80, out=log, obs={"x": sigmax(HI, 0)}, show_progress=False)
    loss = log.data["LdagL"]["Mean"]
    assert loss[-1] < loss[0] / 20


@pytest.mark.slow
def test_tools_that_need_samples_say_what_to_use():
    lind, sgd = ising(3), nk.optimizer.Sgd(0.01)
    options = {"variational_state": vmcs.VMCSState(lind.hilbert.physical, 3)}
    for attempt in (
        lambda: nk.driver.VMC(lind, sgd, **options).run(1, show_progress=False),
        lambda: nk.driver.VMC_SR(lind.hamiltonian, sgd, diag_shift=0.1, **options),
        lambda: nk.SteadyState(lind, sgd, preconditioner=nk.optimizer.SR(), **options).run(
            1, show_progress=False
        ),
    ):
        with pytest.raises((TypeError, AttributeError), match=r"vmcs\.SteadyState"):
            attempt()
    # This is NetKet's own message for any density matrix.
    with pytest.raises(TypeError, match="DoubledHilbert"):
        nk.driver.VMC(lind.hamiltonian, sgd, **options)


def test_expect_takes_a_jax_array():
    state = vmcs.VMCSState(nk.hilbert.Spin(1 / 2), initial_state=[0, 0, 0.5])
    assert state.expect(jax.numpy.diag(jax.numpy.array([1.0, -1]))).mean == pytest.approx(0.5)
