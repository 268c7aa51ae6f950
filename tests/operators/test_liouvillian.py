import netket as nk
import numpy as np
import pytest
from helpers import apply_dense, ising, random_liouvillian, space, string_basis
from hypothesis import given
from hypothesis import strategies as st
from netket.operator.spin import sigmam, sigmax, sigmaz
from scipy import sparse

from netket_vmcs.operators.algebra.basis import site_basis
from netket_vmcs.operators.model import coupling_distances
from netket_vmcs.operators.reading.netket_models import as_model


def translation_error(lind, seed=0):
    """The terms applied to random moments, against the dense Lindblad equation."""
    n, dim = space(lind).size, space(lind).shape[0]
    basis = string_basis(n, site_basis(dim))
    moments = np.random.default_rng(seed).normal(size=(dim**2,) * n)
    change = np.zeros_like(moments)
    for sites, tensor in as_model(lind).pieces[0].items():
        r = len(sites)
        assert np.isrealobj(tensor)
        applied = np.tensordot(tensor, moments, axes=(range(r, 2 * r), sites))
        change += np.moveaxis(applied, range(r), sites)
    rho = np.tensordot(moments.ravel(), basis, axes=1) / dim**n
    return np.abs(change.ravel() - np.einsum("aij,ji->a", basis, apply_dense(lind, rho))).max()


@given(st.sampled_from([(2, 2), (3, 2), (4, 2), (2, 3), (2, 4)]), st.integers(0, 1000))
def test_terms_act_like_the_dense_liouvillian(shape, seed):
    assert translation_error(random_liouvillian(shape[0], seed, dim=shape[1]), seed) < 1e-11


def test_a_collective_jump_with_a_constant_becomes_pairs():
    hi = nk.hilbert.Spin(1 / 2, 4)
    jump = sum(np.exp(1j * i) * sigmam(hi, i, dtype=complex) for i in range(4)) + 0.3
    lind = nk.operator.LocalLiouvillian(nk.operator.LocalOperator(hi), [jump])
    assert max(map(len, as_model(lind).supports)) == 2
    assert translation_error(lind) < 1e-11


def test_terms_do_not_depend_on_how_the_operators_were_written():
    hi = nk.hilbert.Spin(1 / 2, 2)
    a, b, zero = sigmam(hi, 0), sigmam(hi, 1), nk.operator.LocalOperator(hi)
    plain = as_model(nk.operator.LocalLiouvillian(zero, [a, b])).pieces[0]
    mixed = [(a + b) / np.sqrt(2), (a - b) / np.sqrt(2)]
    rotated = as_model(nk.operator.LocalLiouvillian(zero, mixed)).pieces[0]
    assert plain.keys() == rotated.keys() == {(0,), (1,)}
    np.testing.assert_allclose(plain[0,], rotated[0,], atol=1e-14)


def test_hundreds_of_sites_need_nothing_exponential():
    assert len(as_model(ising(200)).supports) == 400


def test_bad_models_are_refused():
    hi = nk.hilbert.Spin(1 / 2, 8)
    with pytest.raises(ValueError, match=r"not Hermitian.*\[2, 5\]"):
        as_model(nk.operator.LocalLiouvillian(sigmam(hi, 2) @ sigmaz(hi, 5), []))
    with pytest.raises(ValueError, match="limit is 64"):
        as_model([nk.operator.PauliStrings(hi, ["XXXXXXXI"], [1.0])])
    with pytest.raises(TypeError, match="LocalLiouvillian"):
        as_model(sigmax(hi, 0))
    with pytest.raises(TypeError, match="must return"):
        as_model(lambda t: sigmax(hi, 0))
    with pytest.raises(TypeError, match="pair"):
        as_model([(sigmax(hi, 0), 2.0)])
    with pytest.raises(ValueError, match="Hermitian"):
        as_model([(sigmax(hi, 0), lambda t: 1j)]).factors(0.0)


@pytest.mark.parametrize("n_idle", [0, 2])
def test_the_farthest_site_of_a_ring_with_long_ranges_is_across_it(n_idle):
    sites = np.arange(12)
    steps = np.minimum(abs(sites[:, None] - sites), 12 - abs(sites[:, None] - sites))
    couplings = np.pad((steps > 0) / np.maximum(steps, 1) ** 3.0, (n_idle, 0))
    distances = coupling_distances(sparse.csr_array(couplings), n_idle)
    assert np.isinf(distances[:n_idle]).all()
    assert distances[n_idle:].argmax() == 6
