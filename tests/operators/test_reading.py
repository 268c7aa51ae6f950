from itertools import product

import netket as nk
import numpy as np
import pytest
import qutip
from helpers import PAULI, on_site, random_matrix
from hypothesis import given
from hypothesis import strategies as st
from netket.operator.spin import sigmam, sigmax, sigmay, sigmaz
from scipy import sparse

from netket_vmcs.operators.algebra.basis import site_basis
from netket_vmcs.operators.algebra.strings import Strings
from netket_vmcs.operators.reading.operators import read_operator

CHAIN = nk.graph.Chain(4)
SPACES = [
    nk.hilbert.Spin(1 / 2, 4),
    nk.hilbert.Spin(1 / 2, 4, inverted_ordering=True),
    nk.hilbert.Qubit(4),
    nk.hilbert.Fock(1, 4),
]
MATRIX = random_matrix(np.random.default_rng(0), 4)


def words(hi):
    return nk.operator.PauliStrings(hi, ["XYIZ", "IIYI", "IIII"], [0.3, 0.5j, 2])


OPERATORS = {
    "unsorted": lambda hi: nk.operator.LocalOperator(hi, MATRIX, [3, 1], constant=0.7),
    "numba": lambda hi: nk.operator.LocalOperatorNumba(hi, MATRIX, [2, 0]),
    "sparse": lambda hi: nk.operator.LocalOperator(hi, sparse.coo_matrix(MATRIX), [1, 2]),
    "float32": lambda hi: nk.operator.LocalOperator(hi, MATRIX.real.astype("f4"), [0, 1]),
    "ising": lambda hi: nk.operator.Ising(hi, CHAIN, h=0.7, J=1.3),
    "no field": lambda hi: nk.operator.Ising(hi, CHAIN, h=0.0),
    "heisenberg": lambda hi: nk.operator.Heisenberg(hi, CHAIN),
    "graph": lambda hi: nk.operator.GraphOperator(hi, CHAIN, [PAULI[1]], [MATRIX]),
    "pauli": words,
    "pauli numba": lambda hi: words(hi).to_numba_operator(),
    "sum": lambda hi: nk.operator.SumOperator(words(hi), sigmay(hi, 1), coefficients=[2, 3.0]),
    "product": lambda hi: nk.operator.ProductOperator(words(hi), sigmam(hi, 1), coefficient=2),
    "adjoint": lambda hi: nk.operator.Adjoint(words(hi)),
    "transpose": lambda hi: nk.operator.Transpose(words(hi)),
    "squared": lambda hi: nk.operator.Squared(sigmam(hi, 0) + sigmaz(hi, 1)),
}


def dense(operator, hi):
    return read_operator(operator, hi).to_sparse().toarray()


@pytest.mark.slow
@pytest.mark.parametrize("hi", SPACES, ids=str)
@pytest.mark.parametrize("kind", OPERATORS)
def test_strings_have_the_matrix_that_netket_gives(kind, hi):
    operator = OPERATORS[kind](hi)
    np.testing.assert_allclose(dense(operator, hi), operator.to_dense(), atol=1e-12)


@pytest.mark.slow
def test_operators_that_need_special_spaces():
    for hi in SPACES[:2]:
        ising = nk.operator.IsingNumba(hi, CHAIN, h=0.7, J=1.3)
        np.testing.assert_allclose(dense(ising, hi), ising.to_dense(), atol=1e-12)
    fock = nk.hilbert.Fock(2, 4)
    hubbard = nk.operator.BoseHubbard(fock, CHAIN, U=1.5, V=0.3, J=0.8, mu=0.2)
    np.testing.assert_allclose(dense(hubbard, fock), hubbard.to_dense(), atol=1e-12)
    spin = nk.hilbert.Spin(1 / 2, 2)
    both = nk.hilbert.Qubit(1) * spin
    embedded = nk.operator.EmbedOperator(both, sigmay(spin, 1), 1)
    np.testing.assert_allclose(dense(embedded, both), np.kron(np.eye(4), PAULI[2]), atol=1e-12)


@pytest.mark.parametrize("dim", [2, 3, 4, 7])
def test_the_basis_is_hermitian_and_orthogonal_and_starts_with_the_spin(dim):
    basis = site_basis(dim)
    np.testing.assert_allclose(basis, basis.conj().mT, atol=1e-12)
    gram = np.einsum("aij,bji->ab", basis, basis)
    np.testing.assert_allclose(gram, dim * np.eye(dim**2), atol=1e-11)
    spin = np.array([j.full() for j in qutip.jmat((dim - 1) / 2)])
    np.testing.assert_allclose(basis[1:4] * np.sqrt((dim**2 - 1) / 12), spin, atol=1e-12)


@given(st.integers(2, 3), st.permutations(range(3)), st.integers(0, 1000))
def test_strings_multiply_like_matrices(dim, sites, seed):
    rng = np.random.default_rng(seed)
    a = Strings.from_matrix(random_matrix(rng, dim**2), sites[:2], (dim,) * 3)
    b = Strings.from_matrix(random_matrix(rng, dim), sites[1:2], (dim,) * 3)
    expected = a.to_sparse() @ b.to_sparse().conj().T
    assert abs((a @ b.adjoint()).to_sparse() - expected).max() < 1e-12


def test_local_terms_are_found_in_a_large_sparse_matrix():
    n = 14
    operator = 0.5 * on_site(qutip.sigmay(), 2, n) * on_site(qutip.sigmaz(), 11, n)
    strings = read_operator(operator + on_site(qutip.sigmax(), 0, n), nk.hilbert.Qubit(n))
    assert strings.terms == pytest.approx({((2, 2), (11, 3)): 0.5, ((0, 1),): 1})


def test_bad_operators_are_refused():
    hi = SPACES[0]
    with pytest.raises(ValueError, match="same Hilbert space"):
        read_operator(sigmax(SPACES[2], 0), hi)
    with pytest.raises(ValueError, match="NaN"):
        read_operator(nk.operator.LocalOperator(hi, np.full((2, 2), np.nan), [0]), hi)
    with pytest.raises(ValueError, match="does not fit"):
        read_operator(qutip.sigmax(), hi)
    with pytest.raises(TypeError, match="Pass a NetKet operator"):
        read_operator("x", hi)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [nk.operator.BoseHubbardJax, nk.operator.BoseHubbardNumba])
@pytest.mark.parametrize("couplings", list(product([0.0, 1.5], [0.0, 2.0], [0.0, 0.7], [0.3])))
def test_bose_hubbard_with_any_coupling_off(kind, couplings):
    hi = nk.hilbert.Fock(2, 3)
    operator = kind(hi, nk.graph.Chain(3), *couplings)
    np.testing.assert_allclose(
        read_operator(operator, hi).to_sparse().toarray(), operator.to_dense(), atol=1e-12
    )


def test_a_conversion_that_differs_from_its_operator_is_refused():
    hi = nk.hilbert.Spin(1 / 2, 14)
    field = sum(nk.operator.spin.sigmax(hi, i) for i in range(14))

    class Converting(nk.operator.DiscreteOperator):
        dtype, factor, get_conn_padded = float, 1, staticmethod(field.get_conn_padded)

        def get_conn_flattened(self, x, sections):
            return field.get_conn_flattened(x, sections)

        def to_local_operator(self):
            return self.factor * field

    assert len(read_operator(Converting(hi), hi).terms) == 14
    Converting.factor = 2
    with pytest.raises(ValueError, match="differs"):
        read_operator(Converting(hi), hi)
