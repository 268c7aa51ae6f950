import warnings
from copy import copy

import netket as nk
import numpy as np
import pytest
import qutip
from helpers import TIMES, evolve, ising, largest_difference, xyz
from netket.operator.spin import sigmax, sigmaz

import netket_vmcs as vmcs
from comparisons.accuracy import plaquettes
from comparisons.common import stored
from netket_vmcs.methods.coherent.equations.base import ComponentEquations
from netket_vmcs.methods.coherent.tuning import TUNING

QUIET = {"show_progress": False}
PRISM = nk.graph.Grid([3, 2], pbc=[True, False])


def order_parameters(lind, far):
    hi = lind.hilbert.physical
    return {"x": sigmax(hi, 0), "z": sigmaz(hi, 0), "xx": sigmax(hi, 0) @ sigmax(hi, far)}


@pytest.fixture(scope="module")
def ordered():
    lind = xyz(PRISM, 0.9, 1.3)
    obs = order_parameters(lind, 3)
    return lind, obs, vmcs.steadystate(lind, obs, 5e-3, ansatz="coherent", **QUIET)


def is_within_its_bands(result, exact):
    return all(abs(result.expect[name] - exact[name]) <= result.error[name] for name in exact)


@pytest.mark.slow
def test_an_ordered_steady_state_matches_qutip_and_keeps_its_symmetry(ordered):
    lind, obs, result = ordered
    assert result.converged and abs(result.expect["x"]) < 1e-12
    exact = vmcs.reference.steadystate(lind, obs).expect
    assert is_within_its_bands(result, exact) and largest_difference(result.expect, exact) < 2e-3
    assert result.state.expect(obs["xx"]).mean == pytest.approx(result.expect["xx"])
    assert result.state.n_parameters > 2 * result.runs[-1]["n_parameters"]


@pytest.mark.slow
def test_the_structure_factor_has_the_band_of_its_terms_and_a_limit_is_named():
    lind = xyz(nk.graph.Square(3), 0.9, 1.5)
    obs, hi = order_parameters(lind, 4), lind.hilbert.physical
    obs["S"] = sum(sigmax(hi, 0) @ sigmax(hi, j) for j in range(1, 9)) / 8
    options = {"ansatz": "coherent", "max_parameters": 250, "max_seconds": np.inf, **QUIET}
    with pytest.warns(vmcs.AccuracyWarning, match="'truncation'.*max_parameters"):
        result = vmcs.steadystate(lind, obs, 2e-3, **options)
    _, near, far = stored("plaquettes", "by_qutip duration=10 model=XYZ value=1.5")[0]["means"]
    assert is_within_its_bands(result, {"xx": far, "S": (near + far) / 2})
    assert 0 < result.error_parts["sampling"]["S"] <= result.error["S"] < 1.5e-2


@pytest.mark.slow
def test_runs_of_one_size_are_repeated_with_other_seeds_until_their_noise_is_small(
    ordered, monkeypatch
):
    monkeypatch.setitem(vars(TUNING), "mean_over_scatter", 15.0)
    lind, obs, plain = ordered
    result = vmcs.steadystate(lind, obs, 5e-3, ansatz="coherent", **QUIET)
    first, *others = result.runs
    assert result.converged and len(others) > 1 and others[0]["error"] > 5e-3
    assert first["n_parameters"] < others[0]["n_parameters"] == others[-1]["n_parameters"]
    assert len({run["seed"] for run in result.runs}) == len(result.runs)
    assert largest_difference(result.expect, plain.expect) < 2e-3


@pytest.mark.slow
def test_a_large_drift_raises_the_shift_within_its_limit_and_keeps_the_answer(ordered, monkeypatch):
    shifts, scale = [], ComponentEquations.scale_regularisation

    def recorded(equations, shift, pull):
        shifts.append(shift)
        scale(equations, shift, pull)

    monkeypatch.setattr(ComponentEquations, "scale_regularisation", recorded)
    monkeypatch.setitem(vars(TUNING), "stable_drift", 0.003)
    lind, obs, plain = ordered
    result = vmcs.steadystate(lind, obs, 1e-2, ansatz="coherent", **QUIET)
    assert min(shifts) == 2 and max(shifts) == 20
    assert largest_difference(result.expect, plain.expect) < 5e-3


@pytest.mark.long
@pytest.mark.slow
def test_strong_order_on_a_large_lattice_does_not_run_away():
    """A run that does has steps ten times shorter, and ends at ⟨σx σx⟩ ≈ 0.12."""
    lind = xyz(nk.graph.Square(8), 0.9, 1.4)
    obs = order_parameters(lind, 36)
    result = vmcs.steadystate(lind, obs, 0.1, ansatz="coherent", max_seconds=np.inf, **QUIET)
    z, _, far = plaquettes.steady_values(5, "XYZ", 1.4)[0]  # These hardly depend on the size.
    assert result.converged and largest_difference(result.expect, {"z": z, "xx": far}) < 0.03


@pytest.mark.slow
def test_a_driver_finds_an_ordered_steady_state_without_a_warning(ordered):
    lind, obs, result = ordered
    state = vmcs.VMCSState(lind.hilbert.physical, symmetries=vmcs.find_symmetries(lind))
    with warnings.catch_warnings(action="error", category=vmcs.AccuracyWarning):
        vmcs.SteadyState(lind, variational_state=state).run(obs=obs, **QUIET)
    values = {name: state.expect(o).mean for name, o in obs.items()}
    assert largest_difference(values, result.expect) < 4e-3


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


@pytest.mark.slow
def test_a_constrained_state_takes_more_components(ordered):
    state = copy(ordered[2].state)
    state.add_components()
    assert state.n_components == ordered[2].state.n_components + 1
    np.testing.assert_allclose(state.to_matrix(), ordered[2].state.to_matrix(), atol=1e-12)


@pytest.mark.slow
def test_a_driver_holds_the_order_of_a_large_lattice():
    """Patches would leave no correlation between the farthest sites."""
    graph, times = nk.graph.Grid([5, 4], pbc=True), np.array([0, 8.0])
    lind = xyz(graph, 0.9, 1.2)
    state = vmcs.VMCSState(lind.hilbert.physical, symmetries=vmcs.find_symmetries(lind))
    values = evolve(lind, state, times, order_parameters(lind, 10))
    z, _, far = plaquettes.steady_values(5, "XYZ", 1.2)[0]
    assert state.patches is None
    assert (
        largest_difference({name: v[-1] for name, v in values.items()}, {"z": z, "xx": far}) < 0.02
    )


@pytest.mark.long
@pytest.mark.slow
def test_auto_turns_to_components_when_the_correlations_grow_long():
    lind = xyz(nk.graph.Square(4), 0.9, 1.2)
    limits = {"max_seconds": np.inf, "max_parameters": 10_000}  # A ket has more.
    result = vmcs.steadystate(lind, order_parameters(lind, 10), 5e-2, **limits, **QUIET)
    assert result.converged and result.ansatz == "coherent"
    assert 0 < max(r["n_parameters"] for r in result.runs if r["ansatz"] == "cumulants") < 5000
    z, _, far = plaquettes.steady_values(4, "XYZ", 1.2)[0]
    assert largest_difference(result.expect, {"z": z, "xx": far}) < 0.01


@pytest.mark.slow
def test_cumulants_that_lose_the_order_as_they_grow_have_a_band_that_covers():
    """The last sets agree on a third of the true correlation of distant sites."""
    lind = xyz(nk.graph.Square(8), 0.9, 1.4)
    hi, limits = lind.hilbert.physical, {"max_parameters": 17_000, "max_seconds": np.inf}
    obs = {"S": sum(sigmax(hi, 0) @ sigmax(hi, j) for j in range(1, 64)) / 63}
    with pytest.warns(vmcs.AccuracyWarning, match="max_parameters"):
        result = vmcs.steadystate(lind, obs, 2e-2, ansatz="cumulants", **limits, **QUIET)
    far = plaquettes.steady_values(5, "XYZ", 1.4)[0][2]  # It hardly depends on the size.
    assert is_within_its_bands(result, {"S": far})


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
    distance = abs(result.expect["z"] + 0.228)
    assert distance < result.error["z"] < 3 * distance and not result.converged


@pytest.mark.parametrize("Jy", [1.1, 1.2])
def test_small_sets_do_not_agree_on_a_structure_factor_of_zero(Jy):
    """It is about 0.2 on any lattice, and an average of many strings that such sets lack."""
    lind = xyz(nk.graph.Square(6), 0.9, Jy)
    hi = lind.hilbert.physical
    obs = {"S": sum(sigmax(hi, 0) @ sigmax(hi, j) for j in range(1, 36)) / 35}
    with pytest.warns(vmcs.AccuracyWarning):
        result = vmcs.steadystate(lind, obs, 5e-2, ansatz="cumulants", max_parameters=600, **QUIET)
    value, error = result.expect["S"], result.error["S"]
    assert 0.1 < value < 0.25 < value + error and not result.converged
