"""The loops over a ket, against dense matrices."""

from dataclasses import replace
from functools import reduce
from unittest import mock

import numpy as np
import pytest
import qutip
from helpers import random_matrix, random_qutip_model
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from netket_vmcs.methods.trajectories.kets import splitting, strings
from netket_vmcs.methods.trajectories.tuning import TUNING
from netket_vmcs.operators.algebra.basis import site_basis
from netket_vmcs.operators.algebra.strings import Strings, add
from netket_vmcs.operators.jumps import jump_form
from netket_vmcs.operators.reading.qutip_models import qutip_model

DIMS = st.lists(st.sampled_from([2, 2, 3]), min_size=1, max_size=6).map(tuple)


@pytest.fixture(scope="module", autouse=True)
def small_rows():
    """Short rows and small tiles give a few sites all the cases of a large lattice."""
    small = replace(TUNING, row_length=6, tile_rows=4)
    with mock.patch.object(splitting, "TUNING", small), mock.patch.object(strings, "TUNING", small):
        yield


def random_ket(rng, dims):
    ket = rng.normal(size=(np.prod(dims), 2)) @ [1, 1j]
    return (ket / np.linalg.norm(ket)).astype(np.complex64)


def random_drift(rng, dims):
    parts = []
    for size in rng.integers(1, min(len(dims), 3) + 1, 5):
        sites = rng.permutation(len(dims))[:size]
        matrix = random_matrix(rng, np.prod(np.take(dims, sites)))
        matrix = (
            np.diag(1j * matrix.diagonal().real * len(matrix)) if rng.random() < 0.5 else matrix
        )
        parts.append(Strings.from_matrix(matrix, sites, dims))
    return add(dims, parts)


@given(dims=DIMS, seed=st.integers(0, 1000))
def test_steps_approach_the_exponential_like_their_square(dims, seed):
    rng = np.random.default_rng(seed)
    drifts, ket = [random_drift(rng, dims) for _ in range(2)], random_ket(rng, dims)
    exact = expm((0.4 * drifts[0].to_sparse() - 0.3 * drifts[1].to_sparse()).toarray()) @ ket
    steps, errors = splitting.Splitting(drifts, np.float32), []
    for count in (3, 12):
        weights, moved = np.tile([0.4, -0.3], (count, 1)) / count, ket.copy()
        losses = steps.advance(moved, steps.scratch(), weights)
        errors.append(np.linalg.norm(moved * np.exp(-losses.sum() / 2) - exact))
    assert errors[1] < min(errors[0] / 12 + 1e-5, 2e-3)


@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize("words", [("11", "22"), ("11", "33"), ("11", "33", "10"), ("12", "21")])
def test_gates_with_blocks_of_any_size_act_on_any_pair_of_spins(words, real):
    """Gates on distinct sites commute, so one step is exact."""
    dims, rng = (2,) * 8, np.random.default_rng(0)
    terms = {
        tuple((site, int(a)) for site, a in zip(pair, word, strict=True) if a != "0"): -0.5j * size
        for pair in ((0, 2), (1, 7), (3, 4), (5, 6))
        for word, size in zip(words, (1, 1, 0.6), strict=False)
    }
    drift = Strings(dims, terms | {((0, 3),): 0.2})
    ket = random_ket(rng, dims).astype(np.result_type(real, np.complex64))
    exact, steps = expm(drift.to_sparse().toarray()) @ ket, splitting.Splitting([drift], real)
    steps.advance(ket, steps.scratch(), np.ones((1, 1)))
    np.testing.assert_allclose(ket, exact / np.linalg.norm(exact), atol=10 * np.finfo(real).eps)


def test_steps_end_once_the_hazard_is_passed_and_leave_the_right_ket():
    dims, rng = (2,) * 5, np.random.default_rng(0)
    drift = add(
        dims, [random_drift(rng, dims) * 0.1, Strings(dims, {(): -1, ((0, 3), (4, 3)): 5j})]
    )
    steps, weights = splitting.Splitting([drift], np.float32), np.full((20, 1), 0.1)
    stopped, counted = np.tile(random_ket(rng, dims), (2, 1))
    losses = steps.advance(stopped, steps.scratch(), weights, hazard=1.1)
    assert losses[:-1].sum() < 1.1 < losses.sum()
    steps.advance(counted, steps.scratch(), weights[: len(losses)])
    np.testing.assert_allclose(stopped, counted, atol=1e-6)


@given(dims=DIMS, seed=st.integers(0, 1000))
def test_strings_of_any_length_are_measured_and_applied(dims, seed):
    rng = np.random.default_rng(seed)
    words = rng.integers(np.square(dims), size=(4, len(dims))).tolist()
    listed = [tuple((site, a) for site, a in enumerate(word) if a) for word in words]
    table = strings.string_table(listed, dims, np.float32)
    ket = random_ket(rng, dims)
    factors = rng.normal(size=4) + 1j
    images = np.array([Strings(dims, {string: 1}).to_sparse() @ ket for string in listed])
    np.testing.assert_allclose(table.expectations(ket), images @ ket.conj(), atol=1e-5)
    np.testing.assert_allclose(table.applied(factors, ket), factors @ images, atol=1e-5)


@given(dims=DIMS, seed=st.integers(0, 1000), row_length=st.sampled_from([2, 8, 256]))
def test_a_sum_of_strings_is_measured_as_one(dims, seed, row_length):
    rng = np.random.default_rng(seed)
    words = rng.integers(np.square(dims), size=(12, len(dims))) * (
        rng.random((12, len(dims))) < 0.4
    )
    terms = {tuple((i, a) for i, a in enumerate(w) if a): rng.normal() for w in words.tolist()}
    matrix = sum(
        c * reduce(np.kron, [site_basis(d)[dict(string).get(i, 0)] for i, d in enumerate(dims)])
        for string, c in terms.items()
    )
    np.testing.assert_allclose(Strings(dims, terms).to_sparse().toarray(), matrix, atol=1e-12)
    with mock.patch.object(strings, "TUNING", replace(TUNING, row_length=row_length)):
        table = strings.StringTable([tuple(terms.items()), (), (((), 0.0),)], dims, np.float32)
    ket = random_ket(rng, dims)
    expected = [np.vdot(ket, matrix @ ket).real, 0, 0]
    np.testing.assert_allclose(table.expectations(ket), expected, atol=1e-5)


@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_the_jumps_and_the_drift_add_up_to_the_liouvillian(seed):
    (hamiltonian, jumps), dims = random_qutip_model(3, seed), (2,) * 3
    (drift,), blocks = jump_form(qutip_model(hamiltonian, jumps, np.zeros(1), None).pieces, dims)
    rho, matrix = random_matrix(np.random.default_rng(seed), 8), drift.to_sparse().toarray()
    total = matrix @ rho + rho @ matrix.conj().T
    for listed, (rates,) in blocks:
        operators = np.array(
            [Strings(dims, {string: 1}).to_sparse().toarray() for string in listed]
        )
        total += np.sum(np.tensordot(rates.T, operators, 1) @ rho @ operators, axis=0)
        assert np.linalg.eigvalsh(rates).min() > -1e-12
    exact = qutip.liouvillian(hamiltonian, jumps)(qutip.Qobj(rho, dims=hamiltonian.dims))
    np.testing.assert_allclose(total, exact.full(), atol=1e-12)
