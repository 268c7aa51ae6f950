"""The equations and the closure, against dense linear algebra."""

from functools import reduce
from itertools import product

import netket as nk
import numpy as np
import pytest
from helpers import PAULI, apply_dense, ising, random_liouvillian, rotations, space, string_basis
from hypothesis import given, settings
from hypothesis import strategies as st

import netket_vmcs as vmcs
from netket_vmcs.methods.cumulants.ansatz import Cumulants
from netket_vmcs.methods.cumulants.equations import CumulantEquations
from netket_vmcs.methods.cumulants.hierarchy.hierarchy import Hierarchy
from netket_vmcs.methods.cumulants.hierarchy.table import Table
from netket_vmcs.methods.cumulants.strings.keys import LETTER, LETTER_BITS, encode
from netket_vmcs.methods.cumulants.strings.sets import Lattice, StringSet
from netket_vmcs.operators.algebra.basis import site_basis
from netket_vmcs.operators.reading.netket_models import as_model
from netket_vmcs.operators.symmetry.group import Group


def random_cumulants(n, codes, seed, group=None):
    group = Group.of(group, n)
    means = StringSet.of_means(Lattice(group, np.full(n, 2)))
    strings = means.completed(np.inf) if codes is None else means.including(codes)
    values = 0.3 * np.random.default_rng(seed).normal(size=(1, len(strings)))
    return Cumulants(group, strings, np.ones(1), values)


def dense(state):
    n = state.group.n_sites
    return np.tensordot(state.site_moments(range(n)).ravel(), string_basis(n), axes=1) / 2**n


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(2, 4), st.integers(0, 1000), st.booleans())
def test_with_every_string_it_equals_qutip(n, seed, symmetric):
    lind, times = random_liouvillian(n, seed, symmetric), np.linspace(0, 1, 3)
    start = np.random.default_rng(seed).uniform(-0.5, 0.5, 3 if symmetric else (n, 3))
    state = vmcs.VMCSState(
        space(lind), None, start, rotations(n) if symmetric else None, ansatz="cumulants"
    )
    vmcs.TDVP(lind, state, step_tol=1e-11).run(1.0, show_progress=False)
    exact = vmcs.reference.mesolve(lind, start, times, atol=1e-13, rtol=1e-12).state.full()
    np.testing.assert_allclose(state.to_matrix(), exact, atol=1e-9)


@pytest.mark.parametrize("dim", [3, 4])
def test_larger_sites_equal_qutip(dim):
    lind, start = random_liouvillian(2, dim, dim=dim), np.eye(dim, dtype=complex)[1]
    result = vmcs.solve(lind, start, [0, 1], tol=1e-9, ansatz="cumulants", show_progress=False)
    exact = vmcs.reference.mesolve(lind, start, [0, 1], atol=1e-13, rtol=1e-12).state.full()
    np.testing.assert_allclose(result.state.to_matrix(), exact, atol=1e-8)


@given(st.integers(0, 1000), st.floats(0.1, 0.9), st.booleans())
def test_each_cumulant_of_an_incomplete_set_moves_as_in_the_state_that_it_stands_for(
    seed, share, symmetric
):
    lind, group = random_liouvillian(4, seed, symmetric), rotations(4) if symmetric else None
    complete = random_cumulants(4, None, seed, group)
    kept = np.random.default_rng(seed).random(len(complete.strings)) < share
    state = random_cumulants(4, complete.strings.codes[kept], seed, group)
    model = as_model(lind)
    velocity = CumulantEquations(model, state).velocity(0, state.flat())

    padded = state.on(complete.strings)
    exact = CumulantEquations(model, padded).velocity(0, padded.flat())
    np.testing.assert_allclose(
        velocity, exact[complete.strings.find(state.strings.codes)], atol=1e-11
    )
    ahead, behind = (dense(padded.with_flat(padded.flat() + h * exact)) for h in (1e-6, -1e-6))
    np.testing.assert_allclose((ahead - behind) / 2e-6, apply_dense(lind, dense(state)), atol=1e-7)


@given(st.integers(0, 1000))
def test_the_closure_is_exact_for_a_product_of_two_clusters(seed):
    left, right = [0, 2, 3], [1, 4]
    parts = [random_cumulants(len(sites), None, seed + len(sites)) for sites in (left, right)]
    codes = []
    for sites, part in zip((left, right), parts, strict=True):
        rows = part.strings.codes
        codes.append(encode(np.array(sites)[rows >> LETTER_BITS], rows & LETTER))
    state = random_cumulants(5, np.concatenate(codes), seed)
    for rows, part in zip(codes, parts, strict=True):
        state.values[0, state.strings.find(rows)] = part.values[0]

    first, second = (part.site_moments(range(part.group.n_sites)) for part in parts)
    exact = np.einsum("acd,be->abcde", first, second)
    np.testing.assert_allclose(state.site_moments(range(5)), exact, atol=1e-13)
    letters = np.array(list(product([1, 2, 3], repeat=5)))
    values = state.string_values(np.tile(np.arange(5), (len(letters), 1)), letters)
    np.testing.assert_allclose(values, exact[1:, 1:, 1:, 1:, 1:].ravel(), atol=1e-13)


def test_cumulants_are_what_statistics_calls_so():
    state = random_cumulants(3, None, 1)
    rho, one = dense(state), np.eye(2)
    factors = [PAULI[a] - state.site_means()[i, a - 1] * one for i, a in enumerate((1, 3, 2))]
    row = state.strings.find(encode(np.array([[0, 1, 2]]), np.array([[1, 3, 2]])))
    assert np.trace(rho @ reduce(np.kron, factors)) == pytest.approx(state.values[0, row[0]])


def test_sites_may_differ_in_dimension():
    """A spin 1/2 and a spin 1, in a product state, against their dense generator."""
    rng = np.random.default_rng(0)
    basis = np.array([np.kron(a, b) for a in site_basis(2) for b in site_basis(3)])
    ham = np.tensordot(rng.normal(size=(3, 8)), basis.reshape(4, 9, 6, 6)[1:, 1:], axes=2)
    tensor = np.einsum("aij,bji->ab", basis, -1j * (ham @ basis - basis @ ham)).real / 6
    lattice = Lattice(Group.of(None, 2), np.array([2, 3]))
    strings = StringSet.of_means(lattice).completed(100)
    table = Table(lattice, [{(0, 1): tensor.reshape(4, 9, 4, 9)}], np.ones(11, bool))
    values = np.append(rng.normal(size=11), np.zeros(24))
    rates = Hierarchy(strings, table).velocity(table.packed[0], values)

    first, second = np.append(1, values[:3]), np.append(1, values[3:11])
    exact = (tensor @ np.kron(first, second)).reshape(4, 9)
    covariances = exact - np.outer(exact[:, 0], second) - np.outer(first, exact[0])
    expected = np.concatenate([exact[1:, 0], exact[0, 1:], covariances[1:, 1:].ravel()])
    np.testing.assert_allclose(rates, expected, atol=1e-11)


@given(st.integers(0, 1000), st.integers(1, 8))
def test_all_images_of_a_string_are_found_and_counted(seed, length):
    rng, graph = np.random.default_rng(seed), nk.graph.Square(4)
    group = vmcs.find_symmetries(ising(graph))
    sites, letters = rng.permutation(16)[:length], rng.integers(1, 3, length)
    images = encode(group[:, sites], np.tile(letters, (len(group), 1)))
    strings = random_cumulants(16, images[:1], seed, group).strings
    (row,) = set(strings.find(images).tolist())
    assert strings.n_images[row] == len(np.unique(np.sort(images), axis=0))
    assert (strings.find(images + (images > 0) * (3 - (images & LETTER))) != row).all()
