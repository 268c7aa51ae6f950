"""Models that a quarter turn about z keeps, for which half of the equations are listed."""

import netket as nk
import numpy as np
import pytest
from helpers import TIMES, random_matrix, rotations, space
from hypothesis import given, settings
from hypothesis import strategies as st
from netket.operator.spin import sigmax, sigmay, sigmaz

import netket_vmcs as vmcs
from netket_vmcs.methods.cumulants.equations import CumulantEquations
from netket_vmcs.methods.cumulants.hierarchy.hierarchy import Hierarchy
from netket_vmcs.methods.cumulants.hierarchy.quarter_rotation import (
    HalfHierarchy,
    build_hierarchy,
    rotated_strings,
)
from netket_vmcs.methods.cumulants.hierarchy.table import Table
from netket_vmcs.methods.cumulants.strings.sets import Lattice, StringSet
from netket_vmcs.operators.algebra.basis import quarter_rotation
from netket_vmcs.operators.reading.netket_models import as_model
from netket_vmcs.operators.symmetry.group import Group


def conserving(n, seed, symmetric=False, dim=2, strength=1.0):
    """Random terms on neighbours that keep Sz, and jumps that change it by one."""
    rng, hi = np.random.default_rng(seed), nk.hilbert.Spin((dim - 1) / 2, n)
    charge = np.indices((dim, dim)).sum(axis=0).ravel()
    change = np.subtract.outer(charge, charge)
    pairs = [[i, (i + 1) % n] for i in range(n)]
    blocks = [random_matrix(rng, dim**2) for _ in range(1 if symmetric else n)] * n
    terms = [strength * (a + a.conj().T) * (change == 0) for a in blocks[:n]]
    jumps = [
        nk.operator.LocalOperator(hi, 2 * a * (change == 1), pair)
        for a, pair in zip(blocks, pairs, strict=False)
    ]
    return vmcs.Lindbladian(nk.operator.LocalOperator(hi, terms, pairs), jumps)


def is_halved(lind, ansatz):
    return isinstance(CumulantEquations(as_model(lind), ansatz).hierarchy, HalfHierarchy)


@pytest.mark.parametrize("dim", range(2, 7))
def test_a_quarter_turn_permutes_the_basis(dim):
    turn = quarter_rotation(dim)
    assert np.count_nonzero(turn) == dim**2
    np.testing.assert_array_equal(np.linalg.matrix_power(turn, 4), np.eye(dim**2))
    np.testing.assert_array_equal(turn[1:4, 1:4], [[0, -1, 0], [1, 0, 0], [0, 0, 1]])


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([(4, 2), (3, 3)]), st.booleans())
def test_half_of_the_lists_give_all_equations_for_any_cumulants(seed, size, symmetric):
    (n, dim), rng = size, np.random.default_rng(seed)
    model = as_model(conserving(n, seed, symmetric, dim))
    lattice = Lattice(Group.of(rotations(n) if symmetric else None, n), [dim] * n)
    codes = rng.permutation(lattice.strings_within(np.arange(len(lattice.dims))))[:60]
    strings = StringSet.of_means(lattice).including(
        np.vstack([codes, rotated_strings(lattice, codes)[0]])
    )
    live = np.resize(quarter_rotation(dim).diagonal()[1:] == 1, lattice.n_means)
    table = Table(lattice, model.pieces, live)
    half, whole = build_hierarchy(model, strings, table), Hierarchy(strings, table)
    assert half.n_bytes < 0.8 * whole.n_bytes

    values, probes = 0.3 * rng.normal(size=len(strings)), rng.normal(size=(len(strings), 4))
    values[: lattice.n_means] *= live
    packed, coefficients = table.packed[0], table.coefficients(table.packed[0], values)
    for call in (
        lambda h: h.velocity(packed, values),
        lambda h: h.jacobian(packed, values).toarray(),
        lambda h: h.apply_linear(coefficients.astype(np.float32), probes.astype(np.float32)),
        lambda h: h.apply_transpose(coefficients.astype(np.float32), probes.astype(np.float32)),
    ):
        np.testing.assert_allclose(call(half), call(whole), atol=1e-5)
    single = coefficients.astype(np.float32), probes.astype(np.float32)
    forwards, backwards = whole.apply_linear(*single), whole.apply_transpose(*single)
    np.testing.assert_allclose(probes.T @ forwards, backwards.T @ probes, rtol=1e-4, atol=1e-3)


@pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
@pytest.mark.parametrize(("n", "dim", "times"), [(5, 2, TIMES), (5, 2, None), (4, 3, TIMES)])
@pytest.mark.slow
def test_an_incomplete_set_keeps_the_symmetry_and_agrees_with_qutip(n, dim, times):
    lind, options = conserving(n, 1, dim=dim), {"ansatz": "cumulants", "show_progress": False}
    hi, up = space(lind), np.eye(dim, dtype=complex)[0]
    obs = {f.__name__: f(hi, 0) @ f(hi, 2) for f in (sigmax, sigmay, sigmaz)}
    if times is None:
        result = vmcs.steadystate(lind, obs, 3e-3, **options)
        exact = vmcs.reference.steadystate(lind, obs)
    else:
        result = vmcs.solve(lind, up, times, obs, 3e-3, **options)
        exact = vmcs.reference.mesolve(lind, up, times, obs)
    ansatz = result.state.core.ansatz
    assert is_halved(lind, ansatz) and not ansatz.strings.is_complete
    assert result.expect["sigmax"] == pytest.approx(result.expect["sigmay"], abs=1e-10)
    for name in obs:
        assert result.expect[name] == pytest.approx(exact.expect[name], abs=3e-3)


def test_what_breaks_the_symmetry_gets_all_equations():
    lind = conserving(3, 0)
    hi = space(lind)
    squeezing = sigmax(hi, 0) @ sigmax(hi, 1)

    def state(start):
        return vmcs.VMCSState(hi, None, start, ansatz="cumulants").core.ansatz

    assert is_halved(lind, state([0, 0, 1]))
    assert is_halved([lind, (sigmaz(hi, 0), np.sin)], state([0, 0, 1]))
    assert not is_halved(lind, state([1e-9, 0, 1]))
    assert not is_halved([lind, 1e-9 * squeezing], state([0, 0, 1]))
    assert not is_halved([lind, (squeezing, np.sin)], state([0, 0, 1]))
    assert not is_halved(lambda t: lind, state([0, 0, 1]))
