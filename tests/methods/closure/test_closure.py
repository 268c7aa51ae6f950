"""Closed sets of moments against free fermions and QuTiP."""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import TIMES, ising, largest_difference, random_liouvillian
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import lapack
from scipy.special import j0

import netket_vmcs as vmcs
from comparisons import laboratory
from comparisons.awkward import cases, families
from comparisons.awkward.closed_forms import FreeFermions
from comparisons.awkward.exact import Quantum
from comparisons.awkward.families import chain, hopping, jumps_on, terms_on
from comparisons.awkward.systems import System
from netket_vmcs.methods.closure import steady
from netket_vmcs.numerics.layers import LayeredFactors, find_layers

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
QUIET = {"show_progress": False}
OPTIONS = {"ansatz": "closure", **QUIET}
Z = [(1, "z", (1,))]


def neel(n):
    return np.outer((-1.0) ** np.arange(n), [0, 0, 1])


def solved(system, operator, times=None, **options):
    lind, obs = system.lindbladian(), {"o": system.for_netket(operator)}
    if times is None:
        return vmcs.steadystate(lind, obs, initial_state=system.start, **OPTIONS | options)
    return vmcs.solve(lind, system.start, times, obs, **OPTIONS | options)


@pytest.mark.parametrize("dephasing", [0.5, 0])
def test_auto_finds_the_profile_and_the_current_of_a_driven_chain(dephasing):
    lind, obs = laboratory.driven_chain(30, dephasing)
    result = vmcs.steadystate(lind, obs, 1e-6, **QUIET)
    exact = laboratory.driven_chain_answer(30, dephasing)
    assert result.converged and [run["n_parameters"] for run in result.runs] == [30**2 + 1]
    assert largest_difference(result.expect, exact) < 1e-10
    np.testing.assert_allclose(
        result.state.magnetization(), [[0, 0, exact[i]] for i in range(30)], atol=1e-10
    )


def test_a_neel_state_on_a_ring_with_the_default_observables_too():
    ring = System(hopping([*chain(40), (39, 0)], 1), [], neel(40))
    result = solved(ring, Z, TIMES, ansatz="auto")
    assert result.converged and np.abs(result.expect["o"] + j0(4 * TIMES)).max() < 1e-5
    means = vmcs.solve(ring.lindbladian(), ring.start, TIMES, **QUIET)
    assert means.ansatz == "closure" and np.abs([*means.expect.values()]).max() < 1e-9


@settings(max_examples=8)
@given(seed=st.integers(0, 1000))
def test_chains_with_disorder_dephasing_and_drives_match_free_fermions(seed):
    system = families.free_fermions(np.random.default_rng(seed), 9)
    current = [(1j, "+-", (3, 4)), (-1j, "+-", (4, 3))]
    exact = FreeFermions(system).dynamics([current], TIMES)[0]
    assert np.abs(solved(system, current, TIMES).expect["o"] - exact).max() < 2e-5
    if system.jumps:
        result = solved(system, Z)
        assert (
            result.converged
            and abs(result.expect["o"] - FreeFermions(system).steady([Z])[0]) < 1e-5
        )


def test_an_xy_chain_with_a_pulse_and_a_product_of_four_fermions_match_qutip():
    terms = terms_on(chain(6), "xx", 0.7) + terms_on(chain(6), "yy", 0.2)
    system = System(terms, families.ends(np.random.default_rng(0), 6), neel(6))
    field = system.for_netket(terms_on(range(6), "z", 1))
    obs = {"zz": system.for_netket([(1, "zz", (1, 3))])}
    problem = ([system.lindbladian(), (field, np.sin)], system.start, TIMES, obs)
    result = vmcs.solve(*problem, **OPTIONS)
    assert result.runs[-1]["n_parameters"] < 4**6 / 4
    assert largest_difference(result.expect, vmcs.reference.mesolve(*problem).expect) < 2e-5


@pytest.mark.parametrize("is_driven", [True, False])
def test_a_product_of_four_fermions_is_factorised_by_layers(is_driven, monkeypatch):
    """Wick's theorem holds with driven ends. Dephasing alone spreads the excitations evenly."""
    monkeypatch.delattr(steady, "splu")
    rng, n = np.random.default_rng(0), 10 if is_driven else 12
    fields = terms_on(range(n), "z", rng.uniform(-0.5, 0.5, n))
    jumps = families.ends(rng, n) if is_driven else jumps_on(range(n), "z", 0.2)
    system = System(hopping(chain(n), 1) + fields, jumps, neel(n))
    exact = -1 / (n - 1)
    if is_driven:
        pairs = [[(1, "z", (4,))], [(1, "z", (5,))], [(1, "+-", (4, 5))]]
        left, right, hop = FreeFermions(system).steady(pairs)
        exact = left * right - 4 * abs(hop) ** 2
    result = solved(system, [(1, "zz", (4, 5))])
    assert result.converged and abs(result.expect["o"] - exact) < 1e-6


def test_layered_factors_solve_with_the_matrix_and_its_transpose():
    rng = np.random.default_rng(0)
    matrix = sparse.csr_array(
        rng.normal(size=(60, 60)) * (rng.random((60, 60)) < 0.02) + np.eye(60)
    )
    factors, right = LayeredFactors(matrix, find_layers(matrix), lambda work: None), rng.random(60)
    np.testing.assert_allclose(matrix @ factors.solve(right), right)
    np.testing.assert_allclose(matrix.T @ factors.solve(right, "T"), right)


def test_a_long_factorisation_is_refused_or_ended_between_layers(monkeypatch):
    """The clock gains a second with each layer."""
    system = System(hopping(chain(20), 1), families.ends(np.random.default_rng(0), 20), neel(20))
    zz, factorised = [(1, "zz", (9, 11))], []
    monkeypatch.setattr(time, "monotonic", lambda: len(factorised))
    monkeypatch.setattr(lapack, "dgetrf", lambda a, f=lapack.dgetrf: factorised.append(0) or f(a))
    with pytest.raises(ValueError, match="Raise `max_seconds`"):
        solved(system, zz, max_seconds=0.5)
    assert not factorised
    with pytest.warns(vmcs.AccuracyWarning, match="max_seconds"):
        assert not solved(system, zz, max_seconds=10).converged
    assert 10 <= len(factorised) < 20


def test_values_between_steps_are_right_after_the_fast_modes_have_decayed():
    """A step can then outrun the limit of stability, where its interpolation fails."""
    jumps = jumps_on(range(13), "z", 11) + jumps_on([0], "+", 1.6) + jumps_on([12], "-", 1.6)
    system = System(hopping(chain(13), 0.7), jumps, neel(13))
    current = [(1j, "+-", (5, 6)), (-1j, "+-", (6, 5))]
    for duration in np.linspace(0.5, 1.2, 8):
        times = np.linspace(0, duration, 21)
        obs = {"j": system.for_netket(current)}
        result = vmcs.solve(system.lindbladian(), system.start, times, obs, **OPTIONS)
        exact = FreeFermions(system).dynamics([current], times)[0]
        assert np.abs(result.expect["j"] - exact).max() < 3 * result.largest_error


def test_the_complete_set_of_any_model_matches_qutip():
    lind = random_liouvillian(2, 0, dim=3)
    exact = vmcs.reference.steadystate(lind).expect
    assert largest_difference(vmcs.steadystate(lind, **OPTIONS).expect, exact) < 1e-7


@pytest.mark.parametrize("times", [TIMES, None], ids=["dynamics", "steady"])
def test_a_set_that_nearly_closes_bounds_what_it_leaves_out(times):
    jumps = families.ends(np.random.default_rng(1), 7) + jumps_on(range(7), "z", 0.2)
    system = System(
        hopping(chain(7), 1),
        jumps + jumps_on(range(7), "-", 1e-6) + jumps_on(range(7), "x", 1e-7),
        neel(7),
    )
    system = replace(system, hamiltonian=system.hamiltonian + terms_on(chain(7), "zz", 2e-6))
    result, long = solved(system, Z, times, tol=3e-3), np.linspace(0, 150, 2)
    exact = Quantum(system).dynamics([Z], long if times is None else times)[0]
    error = np.abs(result.expect["o"] - (exact[-1] if times is None else exact))
    assert result.converged and result.runs[-1]["n_parameters"] < 100
    assert (error <= result.error["o"]).all() and np.max(
        result.error_parts["truncation"]["o"]
    ) > 1e-5


def test_modes_that_never_or_hardly_decay_are_not_taken_for_a_steady_state():
    """Damping on the middle of a chain leaves the odd modes alone. Disorder traps the others."""
    middle = System(
        hopping(chain(5), 1), jumps_on([2], "-", 1), np.outer([1, -1, -1, -1, -1], [0, 0, 1])
    )
    with pytest.warns(vmcs.AccuracyWarning, match="never die down"):
        assert not solved(middle, Z).converged
    rng = np.random.default_rng(0)
    fields = terms_on(range(40), "z", rng.uniform(-8, 8, 40))
    trapped = System(hopping(chain(40), 1) + fields, families.ends(rng, 40), neel(40))
    with pytest.warns(vmcs.AccuracyWarning, match="steady state"):
        assert not solved(trapped, [(1, "z", (20,))]).converged


@pytest.mark.parametrize("times", [TIMES, None], ids=["dynamics", "steady"])
def test_an_observable_that_vanishes_by_symmetry_needs_no_equation(times):
    system = System(hopping(chain(8), 1), jumps_on(range(8), "-", 1), neel(8))
    result = solved(system, [(1, "x", (3,))], times)
    assert result.converged and not np.any(result.expect["o"])


def test_what_does_not_close_is_refused():
    with pytest.raises(ValueError, match="do not close"):
        vmcs.solve(ising(12), None, TIMES, **OPTIONS)
    with pytest.raises(ValueError, match="no `period`"):
        vmcs.steadystate(ising(3), period=1, **OPTIONS)


def test_the_state_solves_for_what_its_set_lacks_and_is_saved_whole(tmp_path):
    system = System(hopping(chain(7), 1), jumps_on(range(7), "z", 0.2), neel(7))
    state, zz = solved(system, Z, [0, 1]).state, [(1, "zz", (0, 2))]
    exact = Quantum(system).dynamics([zz, Z], np.arange(3.0)).real
    state.save(tmp_path / "state")
    saved = Path(__file__).parents[2] / "data" / "format_3_closure.vmcs"
    for each in (state, *map(vmcs.VMCSState.load, [tmp_path / "state", saved])):
        assert each.ansatz == "closure" and each.sample(n_samples=5).sum(axis=1).tolist() == [1] * 5
        found = [each.expect(system.for_netket(o)).mean for o in (zz, Z)]
        assert found == pytest.approx(exact[:, 1], abs=1e-4)
    later = vmcs.solve(system.lindbladian(), state, [1, 2], {"zz": system.for_netket(zz)}, **QUIET)
    assert later.expect["zz"][1] == pytest.approx(exact[0, 2], abs=1e-4)


@pytest.mark.slow
def test_a_rough_rest_of_the_state_comes_with_a_warning():
    lind, obs = laboratory.driven_chain(30, 0.05)
    state = vmcs.steadystate(lind, obs, max_seconds=10, **QUIET).state
    with pytest.warns(vmcs.AccuracyWarning, match="do not hold all that is asked for"):
        state.reduced_density_matrix([3, 4])


@pytest.mark.parametrize("seed", range(4))
def test_a_drawn_case_is_right_or_has_not_converged(seed):
    found = cases.judge(cases.draw_for("closure", seed))
    assert found["error"] < 1 or not found["converged"]
