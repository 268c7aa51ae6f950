import warnings
from copy import copy

import netket as nk
import numpy as np
import pytest
import qutip
from helpers import TIMES, evolve, ising, largest_difference, xyz
from netket.operator.spin import sigmax, sigmaz

import netket_vmcs as vmcs

QUIET = {"show_progress": False}
PRISM = nk.graph.Grid([3, 2], pbc=[True, False])


def order_parameters(lind, far):
    hi = lind.hilbert.physical
    return {"x": sigmax(hi, 0), "z": sigmaz(hi, 0), "xx": sigmax(hi, 0) @ sigmax(hi, far)}


@pytest.fixture(scope="module")
def ordered():
    lind = xyz(PRISM, 0.9, 1.3)
    obs = order_parameters(lind, 3)
    return lind, obs, vmcs.steadystate(lind, obs, 2e-2, ansatz="coherent", **QUIET)


@pytest.mark.slow
def test_an_ordered_steady_state_matches_qutip_and_keeps_its_symmetry(ordered):
    lind, obs, result = ordered
    assert result.converged and abs(result.expect["x"]) < 1e-12
    error = largest_difference(result.expect, vmcs.reference.steadystate(lind, obs).expect)
    assert error < min(1e-2, 3 * max(result.error.values()))
    assert result.state.expect(obs["xx"]).mean == pytest.approx(result.expect["xx"])
    assert result.state.n_parameters > 2 * result.runs[-1]["n_parameters"]


@pytest.mark.slow
@pytest.mark.parametrize("after", [xyz(PRISM, 0.9, 1.1), ising(PRISM)], ids=["kept", "broken"])
def test_a_constrained_state_runs_on_from_its_file_whether_or_not_the_rotation_is_kept(
    ordered, after, tmp_path
):
    ordered[2].state.save(tmp_path / "state")
    state, times = vmcs.VMCSState.load(tmp_path / "state"), TIMES[:3]
    obs = order_parameters(after, 3)
    ham, jumps = vmcs.reference.to_qutip(after)
    e_ops = {name: qutip.Qobj(o.to_dense(), dims=ham.dims) for name, o in obs.items()}
    exact = qutip.mesolve(ham, state.to_qobj(), times, jumps, e_ops=e_ops).e_data
    assert largest_difference(evolve(after, state, times, obs), exact) < 5e-3


def test_a_constrained_state_takes_more_components(ordered):
    state = copy(ordered[2].state)
    state.add_components()
    assert state.n_components == ordered[2].state.n_components + 1
    np.testing.assert_allclose(state.to_matrix(), ordered[2].state.to_matrix(), atol=1e-12)


@pytest.mark.slow
def test_a_driver_holds_the_order_of_a_large_lattice():
    """Patches would leave no correlation between the farthest sites."""
    graph = nk.graph.Square(5)
    lind = xyz(graph, 0.9, 1.2)
    state = vmcs.VMCSState(lind.hilbert.physical, symmetries=graph.translation_group())
    values = evolve(lind, state, np.array([0, 3.0]), order_parameters(lind, 12))
    assert state.patches is None and 0.2 < values["xx"][-1] < 0.35


@pytest.mark.long
@pytest.mark.slow
def test_auto_turns_to_components_when_the_correlations_grow_long():
    lind = xyz(nk.graph.Square(4), 0.9, 1.2)
    limits = {"max_seconds": np.inf, "max_parameters": 10_000}  # A ket has more.
    result = vmcs.steadystate(lind, order_parameters(lind, 10), 5e-2, **limits, **QUIET)
    assert result.converged and result.ansatz == "coherent"
    assert 0 < max(r["n_parameters"] for r in result.runs if r["ansatz"] == "cumulants") < 5000
    # From a long trajectory, by comparisons/plaquettes.py.
    assert largest_difference(result.expect, {"z": -0.491, "xx": 0.240}) < 0.025


@pytest.mark.slow
def test_patches_are_not_refined_in_an_ordered_phase():
    lind = xyz(nk.graph.Square(6), 0.9, 1.2)
    with pytest.warns(vmcs.AccuracyWarning, match="long-range order"):
        result = vmcs.steadystate(lind, ansatz="coherent", max_parameters=60, **QUIET)
    assert len(result.runs) == 1 and result.error["z"] == np.inf


@pytest.mark.slow
@pytest.mark.parametrize(("Jy", "is_metastable"), [(0.91, False), (1.4, True)])
def test_a_metastable_branch_is_not_taken_for_the_steady_state(Jy, is_metastable):
    """The one steady state is even in σx, but with 24 neighbours a branch lasts very long."""
    bonds = [(i, (i + k) % 200) for i in range(200) for k in range(1, 13)]
    lind = xyz(nk.graph.Graph(bonds), *np.divide([0.9, Jy, 1], 6))
    options = {"initial_state": [1, 0, 0], "ansatz": "cumulants", "max_parameters": 500}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = vmcs.steadystate(lind, tol=3e-2, **options, **QUIET)
    assert result.converged != is_metastable
    assert any("metastable" in str(w.message) for w in caught) == is_metastable
    assert (abs(result.expect["x"]) > 0.2) == is_metastable
    assert abs(result.expect["x"]) <= result.error["x"] + 1e-3


@pytest.mark.slow
def test_cumulants_do_not_vouch_for_the_weights_of_coexisting_branches():
    """Sets of 800 to 7000 strings agree on −0.17. Trajectories give −0.228 ± 0.011."""
    lind = ising(nk.graph.Square(4), 6, 10)
    with pytest.warns(vmcs.AccuracyWarning):
        result = vmcs.steadystate(lind, tol=3e-2, ansatz="cumulants", max_parameters=1800, **QUIET)
    assert abs(result.expect["z"] + 0.228) < 3 * result.error["z"] and not result.converged


@pytest.mark.parametrize("Jy", [1.1, 1.2])
def test_small_sets_do_not_agree_on_a_structure_factor_of_zero(Jy):
    """It is about 0.2 on any lattice, and an average of many strings that such sets lack."""
    lind = xyz(nk.graph.Square(6), 0.9, Jy)
    hi = lind.hilbert.physical
    obs = {"S": sum(sigmax(hi, 0) @ sigmax(hi, j) for j in range(1, 36)) / 35}
    with pytest.warns(vmcs.AccuracyWarning):
        result = vmcs.steadystate(lind, obs, 5e-2, ansatz="cumulants", max_parameters=600, **QUIET)
    assert abs(result.expect["S"] - 0.2) < 3 * result.error["S"] and not result.converged
