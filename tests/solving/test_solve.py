import netket as nk
import numpy as np
import pytest
import qutip
from helpers import TIMES, ising, largest_difference, on_site, space, spins
from netket.operator.spin import sigmam

import netket_vmcs as vmcs

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
QUIET = {"show_progress": False}


each_ansatz = pytest.mark.parametrize("ansatz", ["coherent", "cumulants", "exact"])
approximate = pytest.mark.parametrize("ansatz", ["coherent", "cumulants"])


@each_ansatz
def test_solve_meets_its_tolerance_and_knows_its_error(ansatz):
    lind = ising(5 if ansatz == "coherent" else 8)
    obs = spins(space(lind)) | {"minus": sigmam(space(lind), 2)}
    result = vmcs.solve(lind, [1, 0, 0], TIMES + 1, obs, ansatz=ansatz, **QUIET)
    exact = vmcs.reference.mesolve(lind, [1, 0, 0], TIMES + 1, obs, atol=1e-11, rtol=1e-9)
    estimate = max(error.max() for error in result.error.values())
    assert result.converged
    assert largest_difference(result.expect, exact.expect) < 3 * estimate <= 3e-3
    assert (result.expect["x"].dtype, result.expect["minus"].dtype) == (float, complex)
    assert (len(result.state.symmetries), result.state.time) == (2 * space(lind).size, 4)
    assert result.ansatz == result.state.ansatz == ansatz
    assert ansatz in repr(result)
    settings = {"n_components", "patch_size", "seed", "weight_factor", "diag_shift", "backend"}
    assert result.runs[-1].keys() == {"ansatz", "n_parameters", "error", "seconds", *settings}
    assert result.state.expect(obs["x"]).mean == pytest.approx(result.expect["x"][-1])


@each_ansatz
def test_steadystate_meets_its_tolerance(ansatz):
    result = vmcs.steadystate(ising(5), ansatz=ansatz, **QUIET)
    assert result.converged
    assert largest_difference(result.expect, vmcs.reference.steadystate(ising(5)).expect) < 1e-3


@pytest.mark.slow
@approximate
def test_a_spent_budget_gives_a_warning_and_an_honest_error(ansatz):
    lind = ising(8, gamma=0)
    with pytest.warns(vmcs.AccuracyWarning, match="max_parameters"):
        result = vmcs.solve(lind, [1, 0, 0], TIMES, max_parameters=120, ansatz=ansatz, **QUIET)
    error = largest_difference(result.expect, vmcs.reference.mesolve(lind, [1, 0, 0], TIMES).expect)
    assert not result.converged
    assert 3e-3 < error < 3 * max(e.max() for e in result.error.values())


@approximate
def test_one_run_alone_has_an_unknown_error(ansatz):
    with pytest.warns(vmcs.AccuracyWarning, match="max_parameters"):
        result = vmcs.solve(ising(8), [1, 0, 0], TIMES, max_parameters=3, ansatz=ansatz, **QUIET)
    assert np.isinf(result.error["x"]).all()


@each_ansatz
def test_a_closed_system_has_no_steady_state(ansatz):
    with pytest.warns(vmcs.AccuracyWarning, match="no dissipation"):
        assert not vmcs.steadystate(ising(5, gamma=0), ansatz=ansatz, **QUIET).converged


@each_ansatz
def test_one_spin(ansatz):
    hi = nk.hilbert.Spin(1 / 2)
    lind = nk.operator.LocalLiouvillian(nk.operator.LocalOperator(hi), [sigmam(hi, 0)])
    result = vmcs.solve(lind, [0, 0, 1], TIMES, ansatz=ansatz, **QUIET)
    np.testing.assert_allclose(result.expect["z"], 2 * np.exp(-TIMES) - 1, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"times": [1, 0]}, "unsorted"), ({"tol": 0}, "positive"), ({"obs": []}, "dictionary")],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        vmcs.solve(**{"lindbladian": ising(3), "initial_state": None, "times": TIMES, **options})


X, Z, DOWN = (
    [on_site(o(), i, 3) for i in range(3)] for o in (qutip.sigmax, qutip.sigmaz, qutip.sigmam)
)
H0 = 0.5 * (Z[0] * Z[1] + Z[1] * Z[2]) + X[1]


def turning(t, w):
    return np.exp(1j * w * t)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ham", "c_ops"),
    [
        (H0, DOWN),
        ([H0, [DOWN[0], turning], [DOWN[0].dag(), lambda t, w: turning(-t, w)]], DOWN[1]),
        ([H0, [X[2], np.sin(TIMES)]], [[DOWN[0], turning], [DOWN[1], [DOWN[2], turning]]]),
        (lambda t, w: H0 + np.cos(w * t) * X[0], DOWN),
    ],
    ids=["constant", "complex drive", "array and driven jumps", "function"],
)
@each_ansatz
def test_mesolve_takes_qutips_arguments(ham, c_ops, ansatz):
    rho0, e_ops = qutip.basis([2] * 3, [0, 1, 0]), [Z[0], X[1] * X[2], DOWN[1]]
    arguments, options = (ham, rho0, TIMES, c_ops), {"e_ops": e_ops, "args": {"w": 1.5}}
    result = vmcs.mesolve(*arguments, **options, ansatz=ansatz)
    exact = qutip.mesolve(*arguments, **options)
    np.testing.assert_array_equal(result.times, exact.times)
    np.testing.assert_allclose(result.expect, exact.expect, atol=2e-3)
    np.testing.assert_array_equal(result.e_data[1], result.expect[1])


@pytest.mark.parametrize(
    ("ham", "c_ops", "message"),
    [
        ([H0, [DOWN[0], lambda t: np.cos(t)]], [], "not Hermitian"),
        (H0, [qutip.sigmam()], "same"),
        (qutip.spre(H0), [], "superoperators"),
    ],
)
def test_mesolve_refuses_bad_models(ham, c_ops, message):
    with pytest.raises((ValueError, TypeError), match=message):
        vmcs.mesolve(ham, qutip.basis([2] * 3), TIMES, c_ops, e_ops=Z)
