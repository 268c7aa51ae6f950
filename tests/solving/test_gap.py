import netket as nk
import numpy as np
import pytest
import qutip
from helpers import ising, random_qutip_model, xyz
from hypothesis import given, settings
from hypothesis import strategies as st
from netket.operator.spin import sigmam, sigmaz

import netket_vmcs as vmcs
from netket_vmcs.operators.symmetry.group import Group
from netket_vmcs.operators.symmetry.translations import find_translations

QUIET = {"show_progress": False}


@pytest.mark.parametrize("ansatz", ["exact", "cumulants"])
@settings(max_examples=4)
@given(seed=st.integers(0, 1000), symmetric=st.booleans())
def test_the_slowest_eigenvalues_are_those_of_qutips_liouvillian(ansatz, seed, symmetric):
    ham, jumps = random_qutip_model(4 if symmetric else 3, seed, symmetric)
    result = vmcs.gap(ham, 1e-5, n_eigenvalues=4, c_ops=jumps, ansatz=ansatz, **QUIET)
    exact = np.linalg.eigvals(qutip.liouvillian(ham, jumps).full())
    exact = exact[np.argsort(-exact.real)][1:]
    assert result.converged and float(result) == pytest.approx(-exact[0].real, abs=1e-5)
    distances = np.abs(result.eigenvalues[:, None] - exact)
    assert distances.min(axis=1).max() < 1e-5 and len(result.eigenvalues) == 4
    assert (
        distances.min(axis=0)[exact.real > result.eigenvalues[-1].real + 1e-4].max(initial=0) < 1e-5
    )


def test_an_incomplete_set_finds_a_mode_that_is_odd_under_the_steady_states_symmetry():
    lind = xyz(nk.graph.Chain(6), 0.2, 0.5, 0.3)
    exact = vmcs.gap(lind, ansatz="exact", **QUIET)
    result = vmcs.gap(lind, 5e-3, ansatz="cumulants", **QUIET)
    assert result.converged and result.runs[-1]["n_parameters"] < 400 and result.eigenvalues is None
    assert abs(float(result) - float(exact)) < min(5e-3, 3 * result.error)


def test_the_slowest_mode_of_a_large_lattice_may_be_staggered():
    """Σ (σ⁻ᵢ + σ⁻ⱼ) on the bonds leaves the wave at (π, π) only the sites' own decay."""
    graph = nk.graph.Square(8)
    hi = nk.hilbert.Spin(1 / 2, graph.n_nodes)
    jumps = [0.5 * (sigmam(hi, i) + sigmam(hi, j)) for i, j in graph.edges()]
    jumps += [0.6 * sigmam(hi, i) for i in graph.nodes()]
    lind = nk.operator.LocalLiouvillian(sum(sigmaz(hi, i) for i in graph.nodes()), jumps)
    result = vmcs.gap(lind, n_eigenvalues=1, **QUIET)
    assert result.converged and result.eigenvalues == pytest.approx([-0.18 + 2j], abs=1e-3)


def test_a_second_steady_state_closes_the_gap():
    hi = nk.hilbert.Spin(1 / 2, 2)
    lind = nk.operator.LocalLiouvillian(0 * sigmaz(hi, 0), [sigmam(hi, 0) + sigmam(hi, 1)])
    assert float(vmcs.gap(lind, **QUIET)) < 1e-9


def test_the_gap_within_a_branch_is_not_taken_for_the_gap():
    with pytest.warns(vmcs.AccuracyWarning, match="branches"):
        result = vmcs.gap(xyz(nk.graph.Square(5), 0.9, 1.2), max_parameters=40, **QUIET)
    assert not result.converged


@pytest.mark.parametrize(("shape", "count"), [([8], 5), ([6, 6], 10), ([5, 7], 12)])
def test_translations_are_found_with_one_wavevector_of_each_star(shape, count):
    lind = ising(nk.graph.Grid(shape))
    found = find_translations(Group.of(vmcs.find_symmetries(lind), np.prod(shape)))
    assert found.characters.shape == (count, np.prod(shape))
    np.testing.assert_allclose(
        found.characters @ found.characters.conj().T, np.prod(shape) * np.eye(count), atol=1e-9
    )
