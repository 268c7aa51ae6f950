import netket as nk
import numpy as np
import pytest
from helpers import TIMES, ising, space
from netket.operator.spin import sigmam, sigmax, sigmay, sigmaz

import netket_vmcs as vmcs

QUIET = {"show_progress": False}


def test_exact_solvers_match_closed_forms():
    decay = vmcs.reference.mesolve(ising(3, g=0, V=0), [0.6, 0, 0.8], TIMES).expect
    np.testing.assert_allclose(decay["x"], 0.6 * np.exp(-TIMES / 2), atol=1e-5)
    np.testing.assert_allclose(decay["z"], 1.8 * np.exp(-TIMES) - 1, atol=1e-5)
    steady = vmcs.reference.steadystate(ising(3, g=2, V=0)).expect
    assert steady == pytest.approx({"x": 0, "y": 4 / 9, "z": -1 / 9})


def test_an_integrator_without_steps_gets_no_limit_on_them():
    lind, times = ising(3, g=0, V=0), TIMES[:3]
    decay = vmcs.reference.mesolve(lind, [0, 0, 1], times, method="diag").expect
    np.testing.assert_allclose(decay["z"], 2 * np.exp(-times) - 1, atol=1e-10)
    dark = vmcs.reference.mcsolve(lind, [0, 0, -1], times, ntraj=2, method="diag").expect
    np.testing.assert_allclose(dark["z"], -1)


def test_trajectories_scatter_by_their_standard_error():
    lind = ising(3, g=0, V=0)
    sampled = vmcs.reference.mcsolve(
        lind, [0, 0, 0.5], [0, 0.5], {"z": sigmaz(space(lind), 0)}, 300
    )
    exact = 1.5 * np.exp(-sampled.times) - 1
    np.testing.assert_allclose(sampled.error["z"], np.sqrt((1 - exact**2) / 300), rtol=0.15)
    assert (np.abs(sampled.expect["z"] - exact) < 4 * sampled.error["z"]).all()


@pytest.mark.parametrize(
    ("times", "solver", "used", "bound"),
    [
        (TIMES, "auto", "mesolve", 1e-3),
        (None, "auto", "steadystate", 1e-3),
        (TIMES, "mcsolve", "mcsolve", 0.2),
    ],
)
def test_cross_validate(times, solver, used, bound):
    comparison = vmcs.cross_validate(ising(3), [1, 0, 0], times, solver=solver, **QUIET)
    assert 0 < comparison.max_difference < bound
    header, *rows = str(comparison).splitlines()
    assert f"qutip.{used}" in header
    assert [row.split()[0] for row in rows] == ["x", "y", "z"]


def test_a_lattice_too_large_for_qutip_is_refused_before_anything_runs():
    with pytest.raises(ValueError, match="smaller lattice"):
        vmcs.cross_validate(ising(nk.graph.Square(6)), None, TIMES, solver="mesolve")


@pytest.mark.slow
@pytest.mark.parametrize(
    "times", [pytest.param(TIMES, marks=pytest.mark.long), None], ids=["dynamics", "steady"]
)
def test_beyond_qutip_the_cumulants_check_the_components(times):
    comparison = vmcs.cross_validate(ising(24), [1, 0, 0], times, tol=5e-3, **QUIET)
    assert (comparison.result.ansatz, comparison.reference.solver) == ("coherent", "cumulants")
    assert "cumulants" in str(comparison)
    assert 0 < comparison.max_difference < 5e-3
    if times is not None:
        short_ring = vmcs.reference.mesolve(ising(8), [1, 0, 0], times).expect
        np.testing.assert_allclose(comparison.reference.expect["x"], short_ring["x"], atol=5e-4)


def test_the_steady_state_is_the_one_that_the_start_relaxes_to():
    hi = nk.hilbert.Spin(1 / 2, 2)
    lind = nk.operator.LocalLiouvillian(
        sigmax(hi, 0) + sigmax(hi, 1), [sigmam(hi, 0) + sigmam(hi, 1)]
    )
    for start in (None, [[0, 0, 1], [0, 0, -1]]):
        late = {k: v[-1] for k, v in vmcs.reference.mesolve(lind, start, [0, 40]).expect.items()}
        assert vmcs.reference.steadystate(lind, initial_state=start).expect == pytest.approx(
            late, abs=1e-5
        )
        assert vmcs.cross_validate(lind, start, ansatz="auto", **QUIET).max_difference < 1e-5
    unique = vmcs.reference.steadystate(ising(3), method="direct").expect
    assert vmcs.reference.steadystate(ising(3)).expect == pytest.approx(unique, abs=1e-9)


def test_elements_that_several_terms_share_are_added():
    hi = nk.hilbert.Spin(1 / 2, 2)
    ham = sigmay(hi, 0) + 0.5 * sigmay(hi, 0) @ sigmaz(hi, 1)
    energies = vmcs.reference.to_qutip(nk.operator.LocalLiouvillian(ham, []))[0].eigenenergies()
    np.testing.assert_allclose(energies, [-1.5, -0.5, 0.5, 1.5])


@pytest.mark.parametrize("as_function", [False, True])
def test_mcsolve_takes_drives_and_rates_that_vary(as_function):
    hi = nk.hilbert.Spin(1 / 2)
    field, decay = nk.operator.spin.sigmax(hi, 0), nk.operator.spin.sigmam(hi, 0)
    lind = [(field, np.cos), (vmcs.Lindbladian(None, [decay]), lambda t: t)]

    def function(t):
        return vmcs.Lindbladian(float(np.cos(t)) * field, [decay], [t])

    exact = vmcs.reference.mesolve(lind, None, [0, 1.5]).expect["z"][1]
    model, count = (function, 8) if as_function else (lind, 100)
    found = vmcs.reference.mcsolve(model, None, [0, 1.5], ntraj=count, atol=1e-4, rtol=1e-3)
    assert 0 < abs(found.expect["z"][1] - exact) < 3 * found.error["z"][1] < 6 / count**0.5
