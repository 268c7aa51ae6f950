import netket as nk
import numpy as np
import pytest
import qutip
from helpers import rotations
from hypothesis import given
from hypothesis import strategies as st
from netket.operator.boson import number

import netket_vmcs as vmcs

UP, DOWN = qutip.basis(2, 0), qutip.basis(2, 1)
PLUS, WARM = (UP + 1j * DOWN).unit(), qutip.Qobj(np.diag([0.25, 0.75]))


def prepared(initial, n, dim=2, **options):
    state = vmcs.VMCSState(nk.hilbert.Spin((dim - 1) / 2, n), initial_state=initial, **options)
    return state.to_qobj()


@pytest.mark.parametrize(
    ("initial", "sites"),
    [
        ([0, 1, 0], [PLUS] * 3),
        (PLUS, [PLUS] * 3),
        (PLUS.full()[:, 0], [PLUS] * 2),
        (WARM.full(), [WARM] * 2),
        ([[1, 0], [0, 1]], [UP, DOWN]),
        ([[0, 0, 1], [0, 1, 0], [0, 0, -0.5]], [UP, PLUS, WARM]),
        ([PLUS, WARM, [0, 0, -1]], [PLUS, WARM, DOWN]),
        (np.array([WARM.full(), UP.proj().full()]), [WARM, UP]),
        (qutip.tensor(PLUS.proj(), WARM, UP.proj()), [PLUS, WARM, UP]),
        (qutip.tensor([PLUS, DOWN] * 4), [PLUS, DOWN] * 4),
    ],
)
def test_products_are_exact_with_one_component(initial, sites):
    expected = qutip.tensor([s.proj() if s.isket else s for s in sites])
    assert (prepared(initial, len(sites), n_components=1) - expected).norm() < 1e-12


@pytest.mark.parametrize(
    "ket",
    [
        qutip.bell_state("11"),
        qutip.tensor(PLUS, qutip.bell_state("01"), UP),
        (qutip.basis([2] * 7, [0] * 7) + 1j * qutip.basis([2] * 7, [1] * 7)).unit(),
        qutip.w_state(4),
    ],
)
def test_entangled_states_are_exact(ket):
    assert (prepared(ket, len(ket.dims[0])) - ket.proj()).norm() < 1e-11


@given(st.sampled_from([(2, 2), (3, 2), (2, 3)]), st.integers(0, 1000))
def test_any_small_density_matrix_is_exact(shape, seed):
    rho = qutip.rand_dm([shape[1]] * shape[0], seed=seed)
    assert (prepared(rho, *shape) - rho).norm() < 1e-10


def test_a_mixture_can_have_a_symmetry_that_its_parts_lack():
    mixture = vmcs.Mixture([(0.5, [UP, DOWN]), (0.5, [DOWN, UP])])
    rho = prepared(mixture, 2, symmetries=rotations(2))
    np.testing.assert_allclose(rho.full(), np.diag([0, 0.5, 0.5, 0]), atol=1e-14)


def test_higher_spins_take_a_direction_and_bosons_start_empty():
    coherent = qutip.spin_coherent(3 / 2, np.pi / 2, np.pi / 2).proj()
    assert (prepared([0, 1, 0], 1, 4) - coherent).norm() < 1e-12
    with pytest.warns(UserWarning, match="direction of a spin 1"):
        assert prepared([0, 0, 1], 1, 3) == qutip.basis(3, 0).proj()
    fock = nk.hilbert.Fock(2, 2)
    assert vmcs.VMCSState(fock).expect(number(fock, 0)).mean == pytest.approx(0)
    assert vmcs.VMCSState(fock, 1, [0, 1, 0]).expect(number(fock, 0)).mean == pytest.approx(1)


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ([1, 1, 0], "longer than 1"),
        ([np.nan, 0, 0], "NaN"),
        ([1j, 0, 0], "complex"),
        ([1, 1], "Normalise"),
        (np.diag([1.5, -0.5]), "negative eigenvalue"),
        ([[1, 0, 0]] * 2, "does not fit"),
        (qutip.basis(5, 0), "does not fit"),
        ("up", "must hold"),
        (qutip.rand_ket([2] * 6, seed=0), "more than 300"),
    ],
)
def test_bad_initial_states_are_refused(initial, message):
    with pytest.raises((ValueError, TypeError), match=message):
        prepared(initial, 6)


def test_too_few_components_and_bad_probabilities_are_refused():
    with pytest.raises(ValueError, match="needs 6 components"):
        prepared(qutip.bell_state(), 2, n_components=3)
    with pytest.raises(ValueError, match="sum to 1"):
        vmcs.Mixture([(0.5, UP), (0.6, DOWN)])


def test_the_default_start_does_not_depend_on_how_the_space_is_spelled():
    boson, spin = nk.hilbert.Fock(2, 1), nk.hilbert.Spin(1)
    for hi, levels in [((boson, boson), [0, 0]), ((boson, spin), [0, 2])]:
        state = vmcs.VMCSState(nk.hilbert.TensorHilbert(*hi))
        assert state.to_matrix()[
            (np.ravel_multi_index(levels, (3, 3)),) * 2
        ].real.item() == pytest.approx(1)
