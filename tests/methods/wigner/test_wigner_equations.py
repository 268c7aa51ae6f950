"""The equations of the samples and their noise, against QuTiP and dense matrices."""

from itertools import combinations, product

import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest
import qutip
from helpers import PAULI, on_site
from hypothesis import given, settings
from hypothesis import strategies as st

import netket_vmcs as vmcs
from netket_vmcs.ansatz.products import Products
from netket_vmcs.methods.wigner.couplings import Couplings, can_hold
from netket_vmcs.methods.wigner.equations import (
    AXES,
    Correlated,
    at_factors,
    correlated_velocity,
    plain_velocity,
)
from netket_vmcs.methods.wigner.noise import initial_noise, kicks, shared_fields
from netket_vmcs.operators.reading.models import read_model

N = 3
SIGMA = np.array([[on_site(qutip.Qobj(s), i, N).full() for i in range(N)] for s in PAULI[1:]])
IS_PAIR = ~np.eye(N, dtype=bool)


def random_model(rng):
    """All fields and couplings, and a full complex matrix of rates between all σ."""
    hi = nk.hilbert.Spin(1 / 2, N)
    singles = [nk.operator.LocalOperator(hi, s, [i]) for s in PAULI[1:] for i in range(N)]
    dense = SIGMA.reshape(3 * N, 2**N, -1)
    J = np.triu(rng.normal(size=(3 * N, 3 * N))) * np.tile(IS_PAIR, (3, 3))
    fields = rng.normal(size=3 * N)
    root = (rng.normal(size=(3 * N, 4)) + 1j * rng.normal(size=(3 * N, 4))) / 4
    hamiltonian = sum(h * s for h, s in zip(fields, singles, strict=True))
    hamiltonian += sum(J[k, n] * singles[k] @ singles[n] for k, n in np.argwhere(J))
    model = read_model(vmcs.Lindbladian(hamiltonian, singles, root @ root.conj().T), None)
    matrix = np.tensordot(fields, dense, 1) + np.einsum("kn,kab,nbc->ac", J, dense, dense)
    jumps = [qutip.Qobj(jump) for jump in np.tensordot(root.T, dense, 1)]
    assert can_hold(model.pieces[0])
    return Couplings.of(model.pieces, N), qutip.liouvillian(qutip.Qobj(matrix), jumps)


def rates_of_moments(liouvillian, m, C):
    """∂t⟨σ⟩ (3, N) and ∂t⟨σσ⟩ (3, N, 3, N) of the state without a third cumulant."""
    own = [np.eye(2**N) + np.tensordot(m[:, i], SIGMA[:, i], 1) for i in range(N)]
    rho = own[0] @ own[1] @ own[2]
    for i, j in combinations(range(N), 2):
        pair = np.einsum("uv,uab,vbc->ac", C[:, i, :, j], SIGMA[:, i], SIGMA[:, j])
        rho = rho + pair @ own[N - i - j]
    change = liouvillian(qutip.Qobj(rho / 2**N)).full()
    pairs = np.einsum("uiab,vjbc,ca->uivj", SIGMA, SIGMA, change).real
    return np.einsum("uiab,ba->ui", SIGMA, change).real, pairs * IS_PAIR[:, None]


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_the_equations_are_exact_for_a_state_without_a_third_cumulant(seed):
    rng = np.random.default_rng(seed)
    couplings, liouvillian = random_model(rng)
    m, C = rng.normal(size=(3, N)), rng.normal(size=(3, N, 3, N)) * IS_PAIR[:, None]
    C += C.transpose(2, 3, 0, 1)
    samples = Correlated(
        tuple(jnp.array(m[..., None])), tuple(jnp.array(C[u, :, v, :, None]) for u, v in AXES)
    )
    now = at_factors(couplings, jnp.ones(1))
    dm, dC = (np.array(x)[..., 0] for x in correlated_velocity(now, samples))
    pairs = dC.reshape(3, 3, N, N).swapaxes(1, 2) + np.multiply.outer(dm, m)
    pairs += np.multiply.outer(m, dm)
    exact = rates_of_moments(liouvillian, m, C)
    np.testing.assert_allclose(dm, exact[0], atol=1e-4)
    np.testing.assert_allclose(pairs * IS_PAIR[:, None], exact[1], atol=2e-4)
    plain = np.array(plain_velocity(now, samples.vectors))[..., 0]
    np.testing.assert_allclose(plain, rates_of_moments(liouvillian, m, 0 * C)[0], atol=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_plain_samples_with_their_noise_give_the_true_rates_of_pairs_at_the_start(sign):
    rng = np.random.default_rng(1)
    couplings, liouvillian = random_model(rng)
    m, count = rng.uniform(-0.5, 0.5, (3, N)), 400_000
    vectors = tuple(jnp.array(sum(initial_noise(Products(np.ones(1), m.T[None]), rng, count))))
    bits = rng.integers(256, size=(2, N, count), dtype=np.uint8)
    weights = np.float32([sign])
    kick = np.array(kicks(couplings, shared_fields(couplings), weights, vectors, bits)[1])
    drift = np.array(plain_velocity(at_factors(couplings, weights), vectors))
    moved = np.tensordot(drift, np.array(vectors), (2, 2)) / count
    pairs = moved + moved.transpose(2, 3, 0, 1) + np.tensordot(kick, kick, (2, 2)) / count
    exact = sign * rates_of_moments(liouvillian, m, np.zeros((3, N, 3, N)))[1]
    assert np.abs(exact).max() > 2
    np.testing.assert_allclose(pairs * IS_PAIR[:, None], exact, atol=0.15)


@given(st.integers(0, 10**6), st.sampled_from([0, 0.4, 1]))
def test_the_initial_noise_has_no_mean_and_the_covariance_of_a_spin(seed, length):
    rng = np.random.default_rng(seed)
    n = rng.normal(size=3) * rng.permutation([1, *rng.integers(2, size=2)])
    n *= length / np.linalg.norm(n)
    noise = initial_noise(Products(np.ones(1), n[None, None]), rng, 20_000)[1][:, 0]
    np.testing.assert_allclose(noise.mean(axis=1), 0, atol=0.04)
    np.testing.assert_allclose(np.cov(noise), np.eye(3) - np.outer(n, n), atol=0.04)


def test_listed_neighbours_give_the_same_field_as_full_matrices():
    n, rng = 100, np.random.default_rng(0)
    hi = nk.hilbert.Spin(1 / 2, n)
    words = list(product(PAULI[1:], repeat=2))
    bonds = [rng.normal() * np.kron(*words[rng.integers(9)]) for _ in range(n - 1)]
    hamiltonian = nk.operator.LocalOperator(hi, bonds, [[i, i + 1] for i in range(n - 1)])
    listed = Couplings.of(read_model(vmcs.Lindbladian(hamiltonian), None).pieces, n)
    assert listed.neighbours.shape == (n, 2)
    vectors = tuple(jnp.array(rng.normal(size=(3, n, 2))))
    both = [plain_velocity(at_factors(c, jnp.ones(1)), vectors) for c in (listed, listed.dense())]
    np.testing.assert_allclose(*both, atol=1e-10)
    assert np.abs(both[0]).max() > 1


def test_the_noise_of_decay_keeps_the_second_moments_of_a_spin():
    hi, n, rate = nk.hilbert.Spin(1 / 2, 1), np.array([0.5, -0.3, 0.6]), 0.01
    model = read_model(vmcs.Lindbladian(None, [nk.operator.spin.sigmam(hi, 0)], [rate]), None)
    couplings, rng, count = Couplings.of(model.pieces, 1), np.random.default_rng(0), 200_000
    vectors = tuple(jnp.array(sum(initial_noise(Products(np.ones(1), n[None, None]), rng, count))))
    bits = rng.integers(256, size=(1, 1, count), dtype=np.uint8)
    kick = np.array(kicks(couplings, {}, np.float32([1]), vectors, bits)[0])[:, 0]
    drift = np.array(plain_velocity(at_factors(couplings, jnp.ones(1)), vectors))[:, 0]
    moved = drift @ np.array(vectors)[:, 0].T
    assert np.abs(moved + moved.T + kick @ kick.T).max() < 0.03 * rate * count
