from itertools import pairwise

import netket as nk
import numpy as np
import pytest
from helpers import ising, xyz
from netket.operator.spin import sigmax, sigmay, sigmaz

import netket_vmcs as vmcs
from netket_vmcs.operators.reading.netket_models import as_model
from netket_vmcs.operators.symmetry.group import Group
from netket_vmcs.operators.symmetry.spin_rotations import find_spin_rotations
from netket_vmcs.state.initial import read_initial_state

RING, DOWN = nk.graph.Chain(4), [0, 0, -1]


def rotations_of(lind, start):
    model = as_model(lind)
    group = Group.of(vmcs.find_symmetries(lind, start), model.hilbert.size)
    return find_spin_rotations(model.pieces, group, *read_initial_state(start, model.hilbert))


def staggered_drive():
    lind = xyz(RING, 1, 1, 0.5)
    hi = lind.hilbert.physical
    drive = sum((-1) ** i * sigmax(hi, i) for i in range(4))
    return nk.operator.LocalLiouvillian(lind.hamiltonian + drive, lind.jump_operators)


def tilted_dephasing():
    hi = nk.hilbert.Spin(1 / 2, 4)
    along = [0.6 * sigmax(hi, i) + 0.8 * sigmay(hi, i) for i in range(4)]
    return nk.operator.LocalLiouvillian(sum(a @ b for a, b in pairwise(along)), along)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lind", "start", "count"),
    [
        (xyz(RING, 0.9, 1.2), DOWN, 2),
        (xyz(RING, 0.9, 1.2), [1, 0, 0], 1),
        (xyz(RING, 0.9, 1.2), [[1, 0, 0], [-1, 0, 0]] * 2, 2),
        (xyz(RING, 0.9, 1.2), vmcs.Mixture([(0.5, [1, 0, 0]), (0.5, [-1, 0, 0])]), 2),
        (xyz(RING, 0.9, 1.2), vmcs.Mixture([(0.6, [1, 0, 0]), (0.4, [-1, 0, 0])]), 1),
        (xyz(RING, 1, 1, 0.3), DOWN, 4),
        (ising(4), DOWN, 1),
        (staggered_drive(), DOWN, 2),
        (tilted_dephasing(), [0.6, 0.8, 0], 4),
    ],
)
def test_turns_are_found_and_keep_qutips_solution(lind, start, count):
    rotations = rotations_of(lind, start)
    assert len(rotations.matrices) == count
    hi, pauli = lind.hilbert.physical, (sigmax, sigmay, sigmaz)
    obs = {(i, j, a, b): p(hi, i) @ q(hi, j) for i in range(4) for j in range(4) if i != j
           for a, p in enumerate(pauli) for b, q in enumerate(pauli)}  # fmt: skip
    values = np.zeros((4, 4, 3, 3))
    for index, value in vmcs.reference.mesolve(lind, start, [0, 0.7], obs).expect.items():
        values[index] = value[-1].real
    for rotation, sites in zip(*rotations, strict=True):
        turned = rotation @ values[np.ix_(sites, sites)] @ rotation.T
        np.testing.assert_allclose(turned, values, atol=1e-5)


def test_the_parity_of_bosons_is_a_turn():
    hi = nk.hilbert.Fock(2, 2)
    a, b = (nk.operator.boson.destroy(hi, i) for i in range(2))
    pairs = a @ a + b @ b + a.H @ b
    assert (
        len(rotations_of(nk.operator.LocalLiouvillian(pairs + pairs.H, [a, b]), None).matrices) == 2
    )


@pytest.mark.parametrize(("Jy", "is_ordered"), [(0.95, False), (1.02, False), (1.06, True)])
def test_the_mean_field_orders_where_its_closed_form_says(Jy, is_ordered):
    """The threshold is Jy = 1 + 1/25.6, and then ⟨σz⟩ = −1/(16 √((Jy − 1)(1 − Jx)))."""
    order = as_model(xyz(nk.graph.Square(4), 0.9, Jy)).order
    assert (order is not None) == is_ordered
    if is_ordered:
        assert not order.labels.any()
        z = np.median(order.branches[..., 2])
        assert z == pytest.approx(-1 / (16 * (0.06 * 0.1) ** 0.5), abs=0.02)


def test_a_chain_does_not_order_and_an_antiferromagnet_is_staggered():
    assert as_model(xyz(nk.graph.Chain(8), 0.9, 1.5)).order is None
    assert as_model(xyz(nk.graph.Square(4), -0.9, -1.2)).order.labels.sum() == 8
