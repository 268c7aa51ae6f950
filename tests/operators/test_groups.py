from itertools import combinations, permutations

import netket as nk
import numpy as np
import pytest
from helpers import ising, random_liouvillian, rotations, space
from hypothesis import given
from hypothesis import strategies as st
from netket.operator.spin import sigmam, sigmaz

import netket_vmcs as vmcs
from netket_vmcs.operators.reading.netket_models import as_model
from netket_vmcs.operators.symmetry import automorphisms
from netket_vmcs.operators.symmetry.permutations import as_group

HI = nk.hilbert.Spin(1 / 2, 4)


@given(st.sets(st.integers(0, 5), min_size=1))
def test_exactly_the_closed_sets_of_rotations_are_groups(shifts):
    chosen = rotations(6)[sorted(shifts)]
    if all((a + b) % 6 in shifts for a in shifts for b in shifts):
        assert len(as_group(chosen, 6)) == len(shifts)
    else:
        with pytest.raises(ValueError, match="not a group"):
            as_group(chosen, 6)


@pytest.mark.parametrize(
    ("symmetries", "message"),
    [([[0, 1, 1, 3]], "no permutation"), ([[0, 1, 2]], "4 columns"), ("all", "must be a perm")],
)
def test_what_is_no_list_of_permutations_is_refused(symmetries, message):
    with pytest.raises((ValueError, TypeError), match=message):
        vmcs.VMCSState(HI, symmetries=symmetries)


def test_a_broken_symmetry_is_refused_by_name_and_changes_nothing():
    state = vmcs.VMCSState(HI, 3, symmetries=rotations(4))
    before = state.parameters["bloch_vectors"]
    with pytest.raises(ValueError, match=r"term on sites \[2, 3\].*\[0, 3\]"):
        vmcs.TDVP(ising(nk.graph.Chain(4, pbc=False)), state)
    np.testing.assert_array_equal(state.parameters["bloch_vectors"], before)
    with pytest.raises(ValueError, match="site 0 and site 1"):
        vmcs.VMCSState(HI, 3, [[0, 0, 1], [0, 0, -1]] * 2, rotations(4))


def test_correlations_can_break_a_symmetry_that_the_means_keep():
    dimers = np.kron([1, 0, 0, 1], [1, 0, 0, 1]) / 2
    with pytest.raises(ValueError, match="correlations change"):
        vmcs.VMCSState(HI, initial_state=dimers, symmetries=rotations(4))
    assert len(vmcs.find_symmetries(ising(4), dimers)) == 4


def test_a_function_of_time_is_checked_whenever_it_is_called():
    def lind(t):
        field = float(0.31 < t < 0.33) * sigmaz(HI, 0)
        return nk.operator.LocalLiouvillian(ising(4).hamiltonian + field, ising(4).jump_operators)

    driver = vmcs.TDVP(lind, vmcs.VMCSState(HI, 3, symmetries=rotations(4)))
    with pytest.raises(ValueError, match="not invariant"):
        driver.run(0.5, show_progress=False)


def test_symmetries_are_found():
    square = nk.graph.Square(3)
    found = vmcs.find_symmetries(ising(square))
    assert {*map(tuple, found)} == {*map(tuple, np.asarray(square.space_group().to_array()))}
    assert len(vmcs.find_symmetries(ising(6), [[0, 0, 1], [0, 0, -1]] * 3)) == 6
    assert len(vmcs.find_symmetries(ising(nk.graph.Chain(5, pbc=False)))) == 2
    assert len(vmcs.find_symmetries(random_liouvillian(4, 0))) == 1
    assert len(vmcs.find_symmetries(random_liouvillian(5, 0, symmetric=True))) == 5


def test_a_huge_group_gives_way_to_a_subgroup_that_relates_all_sites():
    lind = ising(nk.graph.Graph(list(combinations(range(12), 2))))
    group = vmcs.find_symmetries(lind)
    assert len(group) <= 144
    assert set(group[:, 0]) == set(range(12))
    vmcs.TDVP(lind, vmcs.VMCSState(space(lind), 2, symmetries=group))


@given(st.lists(st.integers(0, 2), min_size=5, max_size=5), st.integers(0, 1000))
def test_the_symmetries_of_sites_of_a_few_species_are_those_found_by_trying_all(species, seed):
    """The bonds σz σx depend only on the species, and differ from their mirror images."""
    rng, hi = np.random.default_rng(seed), nk.hilbert.Spin(1 / 2, 5)
    bonds = rng.integers(3, size=(3, 3))[np.ix_(species, species)] * (1 - np.eye(5))
    signs, pairs = rng.choice([1, 1, 1, -1], 5), [*permutations(range(5), 2)]
    zx = np.kron(np.diag([1.0, -1]), [[0, 1], [1, 0]])
    ham = nk.operator.LocalOperator(hi, [bonds[pair] * zx for pair in pairs], pairs)
    found = vmcs.find_symmetries(vmcs.Lindbladian(ham), np.outer(signs, [0, 0, 1]))
    assert {*map(tuple, found)} == {
        g
        for g in permutations(range(5))
        if (bonds[np.ix_(g, g)] == bonds).all() and (signs[[*g]] == signs).all()
    }


def test_the_graph_of_a_collective_jump_grows_only_like_the_number_of_atoms():
    hi = nk.hilbert.Spin(1 / 2, 40)
    jump = sum((1 + (i < 10)) * sigmam(hi, i) for i in range(40))
    model = as_model(lind := vmcs.Lindbladian(None, [jump]))
    graph, _ = automorphisms._coloured_graph(model.pieces, np.zeros((40, 3)), {})
    assert graph.vcount() < 4 * 40
    group = vmcs.find_symmetries(lind)
    assert set(group[:, 0]) == set(range(10)) and set(group[:, 10]) == set(range(10, 40))
