"""The row, the generator and the states of matrix products, against dense linear algebra."""

from functools import reduce

import netket as nk
import numpy as np
import pytest
from helpers import apply_dense, ising, random_liouvillian, string_basis
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chisquare, unitary_group

from comparisons import chains
from netket_vmcs.ansatz.given import GivenKets
from netket_vmcs.errors import AccuracyWarning
from netket_vmcs.methods.mps.generator import Generator
from netket_vmcs.methods.mps.row import Row
from netket_vmcs.methods.mps.states import DensityProduct, KetProduct
from netket_vmcs.operators.reading.models import read_model

SEEDS = st.integers(0, 10**6)


def model_of(lind):
    return read_model(lind, np.array([0.0, 1.0]), None)


def dense(operator):
    """The matrix of a generator's tensors."""
    total = operator[0][0]
    for w in operator[1:]:
        total = np.einsum("stw,wuvx->sutvx", total, w).reshape(
            len(total) * w.shape[1], -1, w.shape[3]
        )
    return total[..., -1]


def random_ket(seed, dims=(2, 3, 2, 2, 2)):
    """A matrix product in a random row, and the same ket as a vector."""
    rng = np.random.default_rng(seed)
    row, bonds = Row(rng.permutation(len(dims))), [1, *rng.integers(2, 5, len(dims) - 1), 1]
    shapes = zip(bonds, row.dims(dims), bonds[1:], strict=False)
    tensors = [rng.normal(size=shape) + 1j * rng.normal(size=shape) for shape in shapes]
    vector = reduce(lambda a, b: np.tensordot(a, b, 1), tensors)[0, ..., 0].transpose(row.places)
    return KetProduct.of(dims, row, tensors), GivenKets.of(vector.reshape(1, -1), dims)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_generator_is_the_liouvillian(seed):
    lind, basis = random_liouvillian(4, seed), string_basis(4)
    generator = Generator.of_terms(model_of(lind).pieces, (2,) * 4, 1e-12)
    moments = np.random.default_rng(seed).normal(size=len(basis))
    change = apply_dense(lind, np.tensordot(moments, basis, 1) / 16)
    expected = np.einsum("aij,ji->a", basis, change).real
    found = dense(generator.at(np.ones(1), np.dtype(float))) @ moments
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_couplings_of_long_range_need_few_channels():
    pieces = model_of(chains.rydberg_sweep([20]).lindbladian()).pieces
    assert max(Generator.of_terms(pieces, (2,) * 20, 1e-6).widths) <= 12


@pytest.mark.parametrize(
    ("graph", "width"),
    [
        (nk.graph.Chain(30, pbc=False), 1),
        (nk.graph.Chain(30), 2),
        (nk.graph.Grid([2, 15], pbc=False), 3),
        (nk.graph.Grid([12, 3], pbc=False), 4),
    ],
)
def test_the_row_of_shuffled_sites_is_narrow(graph, width):
    names = np.random.default_rng(0).permutation(graph.n_nodes)
    couplings = model_of(ising(nk.graph.Graph(names[np.array(graph.edges())].tolist()))).couplings
    assert Row.of(couplings).widths(couplings).max() == pytest.approx(width)


@settings(max_examples=10)
@given(SEEDS)
def test_a_ket_and_its_density_operator_have_the_moments_of_the_vector(seed):
    ket, vector = random_ket(seed)
    rng = np.random.default_rng(seed)
    sites = rng.permutation(5)[: rng.integers(1, 6)].tolist()
    strings = np.array([rng.permutation(5)[:3] for _ in range(20)])
    letters = rng.integers(1, 4, strings.shape)
    factors = rng.normal(size=(2, 5, 9))
    for state in (ket, ket.as_density()):
        saved = type(state).from_record(*state.to_record(), state.dims)
        for name, arguments in [
            ("site_moments", [sites]),
            ("site_means", []),
            ("pair_moments", [np.array([[0, 1], [1, 4], [3, 2]])]),
            ("string_values", [strings, letters]),
            ("product_values", [factors]),
            ("purity", []),
        ]:
            found, expected = (getattr(own, name)(*arguments) for own in (saved, vector))
            np.testing.assert_allclose(found, expected, atol=1e-9)


@settings(max_examples=10)
@given(SEEDS, st.integers(1, 4))
def test_entropies_and_overlaps_across_a_cut(seed, cut):
    ket, vector = random_ket(seed, (2,) * 5)
    turns = unitary_group.rvs(2, size=5, random_state=seed)
    for sites in (ket.row.sites[:cut].tolist(), ket.row.sites[cut:].tolist()):
        moments, other = (own.site_moments(sites) for own in (vector, vector.rotated(turns)))
        second = -np.log(np.sum(moments**2) / 2 ** len(sites))
        assert ket.entropy_of(sites, 2) == pytest.approx(second, abs=1e-9)
        assert ket.as_density().entropy_of(sites, 2) == pytest.approx(second, abs=1e-9)
        overlap = np.sum(moments * other) / 2 ** len(sites)
        assert ket.overlap_on(ket.rotated(turns), sites) == pytest.approx(overlap, abs=1e-9)
    turned = ket.as_density().rotated(turns).site_moments(sites)
    np.testing.assert_allclose(turned, other, atol=1e-9)


def test_shots_have_the_probabilities_of_the_vector():
    ket, vector = random_ket(3)
    for state in (ket, ket.as_density()):
        shots = state.sample(np.random.default_rng(0), 20_000)
        counts = np.bincount(np.ravel_multi_index(shots.T, ket.dims), minlength=48)
        assert chisquare(counts, 20_000 * np.abs(vector.rows[0]) ** 2).pvalue > 1e-3


def test_shots_from_negative_probabilities_warn_or_are_refused():
    def shots(z):
        state = DensityProduct.of((2,), Row(np.arange(1)), [np.array([[[1], [0], [0], [z]]])])
        return state.sample(np.random.default_rng(0), 10)

    with pytest.warns(AccuracyWarning, match="negative probabilities, about 0.01"):
        assert not shots(1.02).any()
    with pytest.raises(ValueError, match="smaller `tol`"):
        shots(1.5)
