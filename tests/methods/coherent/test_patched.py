import netket as nk
import numpy as np
import pytest
from helpers import TIMES, evolve, ising, largest_difference, rotations, space, spins
from netket.operator.spin import sigmax, sigmay

import netket_vmcs as vmcs


@pytest.mark.slow
def test_a_large_lattice_gets_patches_and_follows_the_closed_form():
    """Without a field, each neighbour multiplies ⟨σ⁺⟩ by a phase that stops when it decays."""
    graph = nk.graph.Square(12)
    lind = ising(graph, g=0.0)
    state = vmcs.VMCSState(space(lind), None, [1, 0, 0], graph.translation_group())
    values = evolve(lind, state)
    turn, stay = np.exp(0.5j * TIMES), np.exp(-(1 + 1j) * TIMES)
    coherence = np.exp(-TIMES / 2) * (turn * (1 + stay + (1 - stay) / (1 + 1j)) / 2) ** 4
    exact = {"x": coherence.real, "y": -coherence.imag, "z": np.exp(-TIMES) - 1}
    assert state.patches.shape == (1, 5)
    assert largest_difference(values, exact) < 3e-3


@pytest.mark.slow
@pytest.mark.parametrize("pbc", [True, False])
def test_patches_match_qutip_with_one_orbit_and_with_several(pbc):
    lind = ising(nk.graph.Chain(7, pbc=pbc), V=1.5)
    hi, group = space(lind), vmcs.find_symmetries(lind)
    obs = spins(hi) | {"middle": sigmax(hi, 3) @ sigmay(hi, 4)}
    state = vmcs.VMCSState(hi, 14, [1, 0, 0], group, patch_size=5)
    exact = vmcs.reference.mesolve(lind, [1, 0, 0], TIMES, obs).expect
    assert largest_difference(evolve(lind, state, obs=obs), exact) < 3e-3
    assert len(state.patches) == (1 if pbc else 2)
    assert np.trace(state.to_matrix()) == pytest.approx(1, abs=1e-12)


@pytest.mark.slow
def test_patches_that_are_too_small_are_noticed():
    lind = ising(12, g=2.0, V=6.0, gamma=0.2)
    state = vmcs.VMCSState(space(lind), 10, [1, 0, 0], rotations(12), patch_size=2)
    with pytest.warns(vmcs.AccuracyWarning, match="patch_size"):
        evolve(lind, state)


def test_the_husimi_metric_keeps_the_papers_ansatz():
    lind = ising(24)
    state = vmcs.VMCSState(space(lind), symmetries=rotations(24))
    vmcs.TDVP(lind, state, metric="husimi")
    assert state.patches is None
    with pytest.raises(ValueError, match="patch_size=None"):
        vmcs.TDVP(lind, vmcs.VMCSState(space(lind), patch_size=3, metric="husimi"))


@pytest.mark.slow
def test_patches_are_laid_for_couplings_that_are_switched_on_later():
    free, coupled = ising(24, V=0.0), ising(24)
    state = vmcs.VMCSState(space(free), symmetries=rotations(24))
    vmcs.TDVP(lambda t: coupled if t > 0.05 else free, state).run(0.1, show_progress=False)
    assert sorted(state.patches[0]) == [0, 1, 2, 22, 23]
