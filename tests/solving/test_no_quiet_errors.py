"""Problems on which runs agree with each other and are wrong together, unless care is taken."""

import time

import netket as nk
import numpy as np
import pytest
import qutip
from helpers import TIMES, ising, largest_difference, space
from netket.operator.spin import sigmam, sigmap, sigmax, sigmay, sigmaz
from scipy.interpolate import interp1d

import netket_vmcs as vmcs

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
QUIET = {"show_progress": False}
each_ansatz = pytest.mark.parametrize("ansatz", ["auto", "coherent", "cumulants"])
ONE = nk.hilbert.Spin(1 / 2)


def ring(n, field, jumps, bond=None):
    """The same one-site terms on all sites, and a term on each bond."""
    hi = nk.hilbert.Spin(1 / 2, n)
    ham = sum(field(hi, i) for i in range(n))
    if bond is not None:
        ham += sum(bond(hi, i, (i + 1) % n) for i in range(n if n > 2 else 1))
    return nk.operator.LocalLiouvillian(
        ham, [r**0.5 * op(hi, i) for i in range(n) for r, op in jumps]
    )


def zz(strength):
    return lambda hi, i, j: strength * sigmaz(hi, i) @ sigmaz(hi, j)


def hop(strength):
    return lambda hi, i, j: (
        strength * (sigmap(hi, i) @ sigmam(hi, j) + sigmam(hi, i) @ sigmap(hi, j))
    )


def assert_honest(result, exact, tol=1e-3):
    assert result.converged
    for name, values in exact.items():
        assert np.abs(result.expect[name] - values).max() <= min(
            3 * np.max(result.error[name]) + 1e-6, tol
        )


@pytest.mark.slow
@each_ansatz
@pytest.mark.parametrize("n", [1, 30])
def test_slow_relaxation_is_solved(n, ansatz):
    bond = zz(0.2) if n > 1 else None
    pumped = ring(
        n, lambda *at: sigmaz(*at) / 2, [(0.5, sigmaz), (1.5e-5, sigmam), (0.5e-5, sigmap)], bond
    )
    assert_honest(vmcs.steadystate(pumped, ansatz=ansatz, **QUIET), {"z": -0.5})
    zeno = ring(n, lambda *at: 0.005 * sigmax(*at), [(1, sigmaz)], bond)
    assert_honest(vmcs.steadystate(zeno, ansatz=ansatz, **QUIET), {"z": 0})


@each_ansatz
def test_a_qutrit_leaks_into_its_dark_level(ansatz):
    hi, level = nk.hilbert.Fock(2), np.eye(3)

    def operator(matrix):
        return nk.operator.LocalOperator(hi, matrix, [0])

    ham = operator(np.array([[0, 0.01, 0], [0.01, 5, 0], [0, 0, 0]]))
    lind = nk.operator.LocalLiouvillian(ham, [operator(np.outer(level[2], level[1]))])
    obs = {"dark": operator(np.diag(level[2]))}
    assert_honest(vmcs.steadystate(lind, obs, ansatz=ansatz, **QUIET), {"dark": 1})


@each_ansatz
def test_a_weakly_damped_oscillation_is_solved_and_an_undamped_one_is_not(ansatz):
    weak = ring(1, sigmax, [(1e-6, sigmam)])
    assert_honest(vmcs.steadystate(weak, ansatz=ansatz, **QUIET), {"y": 0, "z": 0})
    hi = nk.hilbert.Spin(1 / 2, 2)
    for speed in (1e-4,) if ansatz == "coherent" else (1, 1e-4):
        lind = nk.operator.LocalLiouvillian(speed * sigmax(hi, 1), [sigmam(hi, 0)])
        with pytest.warns(vmcs.AccuracyWarning, match="limit cycle"):
            assert not vmcs.steadystate(lind, ansatz=ansatz, **QUIET).converged


@pytest.mark.parametrize("ansatz", ["auto", "cumulants"])
def test_the_steady_state_keeps_what_is_conserved(ansatz):
    lind = ring(6, lambda *at: 0 * sigmaz(*at), [(1, sigmaz)], hop(0.003))
    start = [[0, 0, 1]] * 2 + [[0, 0, -1]] * 4
    obs = {"z": sigmaz(space(lind), 0), "zz": sigmaz(space(lind), 0) @ sigmaz(space(lind), 3)}
    result = vmcs.steadystate(lind, obs, initial_state=start, ansatz=ansatz, **QUIET)
    assert_honest(result, {"z": -1 / 3, "zz": (4 - 6) / 30})


@pytest.mark.slow
@each_ansatz
@pytest.mark.parametrize("tilt", [0, 1e-3], ids=["in a frame", "without"])
def test_the_errors_of_many_steps_are_in_the_estimate(tilt, ansatz):
    lind = ring(1, lambda *at: np.pi * sigmaz(*at), [(5e-4, sigmaz), (tilt, sigmax)])
    times = np.linspace(0, 25, 11)
    exact = vmcs.reference.mesolve(lind, [1, 0, 0], times, atol=1e-12, rtol=1e-11).expect
    assert_honest(vmcs.solve(lind, [1, 0, 0], times, ansatz=ansatz, **QUIET), exact)


@pytest.mark.parametrize(
    ("n", "ansatz"), [(3, "auto"), (3, "coherent"), (8, "auto"), (40, "cumulants")]
)
def test_qubits_of_5_ghz_in_the_laboratory_frame(n, ansatz):
    omega, times = 2 * np.pi * 5e9, np.linspace(0, 4.321e-6, 8)
    jumps, bond = [(3e5, sigmam)], hop(1e5)
    lind = ring(n, lambda *at: omega / 2 * sigmaz(*at), jumps, bond)
    slow = ring(min(n, 7 + (n == 8)), lambda *at: 0 * sigmaz(*at), jumps, bond)

    def obs(hi):
        return {"up": sigmap(hi, 0), "pair": sigmap(hi, 0) @ sigmap(hi, 1), "z": sigmaz(hi, 0)}

    exact = vmcs.reference.mesolve(
        slow, [1, 0, 0], times, obs(space(slow)), atol=1e-11, rtol=1e-9
    ).expect
    exact = {
        k: exact[k] * np.exp(1j * turns * omega * times)
        for k, turns in [("up", 1), ("pair", 2), ("z", 0)]
    }
    result = vmcs.solve(lind, [1, 0, 0], times, obs(space(lind)), ansatz=ansatz, **QUIET)
    assert_honest(result, exact)
    for name, operator in obs(space(lind)).items():
        assert result.state.expect(operator).mean == pytest.approx(
            result.expect[name][-1], abs=1e-9
        )


def test_a_weak_static_field_across_a_large_one_does_not_turn_with_a_frame():
    lind = ring(2, lambda *at: 1e7 * sigmaz(*at) + sigmax(*at), [(0.1, sigmam)], hop(0.3))
    np.testing.assert_allclose(vmcs.solve(lind, None, TIMES, **QUIET).expect["z"], -1, atol=1e-5)


@pytest.mark.parametrize("ansatz", ["auto", "cumulants"])
def test_a_rate_of_2e7_beside_rates_of_1(ansatz):
    hi = nk.hilbert.Spin(1 / 2, 2)
    lind = nk.operator.LocalLiouvillian(
        sigmax(hi, 0) + zz(0.5)(hi, 0, 1), [2e7**0.5 * sigmam(hi, 1)]
    )
    result = vmcs.solve(
        lind, [0, 0, 1], TIMES, {"z": sigmaz(hi, 0)}, ansatz=ansatz, max_seconds=40, **QUIET
    )
    assert_honest(result, {"z": 1 - 1.6 * np.sin(1.25**0.5 * TIMES) ** 2})


def test_a_stiff_ring():
    lind = ring(30, lambda *at: 500 * sigmax(*at), [(1e6, sigmaz)], zz(0.3))
    assert_honest(
        vmcs.solve(lind, None, TIMES, max_seconds=40, **QUIET), {"z": -np.exp(-TIMES / 2)}
    )


def pulse(t, width=0.01, centre=4.5):
    return np.pi / 2 * np.exp(-((t - centre) ** 2) / (2 * width**2)) / (width * (2 * np.pi) ** 0.5)


@pytest.mark.slow
@each_ansatz
def test_a_short_pulse_is_seen(ansatz):
    times, fine = np.arange(21.0), np.linspace(4, 5, 1001)
    flipped = {"z": np.where(times < 4.5, -1, 1)}
    options = {"ansatz": ansatz, **QUIET}
    assert_honest(vmcs.solve([(sigmax(ONE, 0), pulse)], None, times, **options), flipped)
    narrow = [(sigmax(ONE, 0), lambda t: pulse(t, 2e-4, 4.5032))]
    result = vmcs.solve(narrow, None, [4.4, 4.6], max_step=1e-3, **options)
    assert result.expect["z"][-1] == pytest.approx(1, abs=1e-3)
    sampled = [(sigmax(ONE, 0), interp1d(fine, pulse(fine), bounds_error=False, fill_value=0))]
    assert vmcs.solve(sampled, None, [4, 5], **options).expect["z"][-1] == pytest.approx(
        1, abs=1e-3
    )


def test_qutips_max_step_and_its_samples_set_the_step():
    times, down, z = np.arange(21.0), qutip.basis(2, 1), [qutip.sigmaz()]
    result = vmcs.mesolve(
        lambda t: pulse(t) * qutip.sigmax(), down, times[3:7], e_ops=z, options={"max_step": 0.005}
    )
    assert result.expect[0][-1] == pytest.approx(1, abs=1e-4)
    fine = np.linspace(0, 20, 10001)
    spike = qutip.QobjEvo(
        [qutip.sigmax(), (np.arange(10001) == 2252) * np.pi / 0.004], tlist=fine, order=1
    )
    assert vmcs.mesolve(spike, down, times, e_ops=z).expect[0][-1] == pytest.approx(1, abs=1e-4)
    with pytest.warns(UserWarning, match="maxstep"):
        vmcs.mesolve(qutip.sigmax(), down, [0, 1], e_ops=z, options={"maxstep": 0.1, "atol": 1e-9})


def test_feedback_is_refused():
    args = {"z": qutip.MESolver.ExpectFeedback(qutip.sigmaz())}
    ham = qutip.QobjEvo([qutip.sigmax(), lambda t, z: z], args=args)
    for arguments in ({"H": ham}, {"H": [[qutip.sigmax(), lambda t, z: z]], "args": args}):
        with pytest.raises(ValueError, match="feedback"):
            vmcs.mesolve(rho0=qutip.basis(2), tlist=TIMES, e_ops=[qutip.sigmaz()], **arguments)


@pytest.mark.slow
@each_ansatz
def test_a_drive_that_breaks_the_symmetry_only_between_outputs(ansatz):
    hi = nk.hilbert.Spin(1 / 2, 2)

    def lind(t):
        rabi = np.pi * np.sin(np.pi * t) ** 2 * (0 < t < 1)
        return nk.operator.LocalLiouvillian(rabi * sigmay(hi, 0), [])

    result = vmcs.solve(
        lind, None, [0, 1], {i: sigmaz(hi, i) for i in range(2)}, ansatz=ansatz, **QUIET
    )
    assert_honest(result, {0: [-1, 1], 1: [-1, -1]})


@pytest.mark.slow
@pytest.mark.parametrize("ansatz", ["auto", "coherent", "cumulants"])
def test_max_seconds_binds_and_the_result_holds_what_was_reached(ansatz):
    """No method gets further than a twentieth of these times, so a fast machine cannot finish."""
    lind = [ising(7, V=0.5), (sum(sigmaz(space(ising(7)), i) for i in range(7)), np.cos)]
    options = {"ansatz": ansatz, "tol": 1e-2, **QUIET}
    vmcs.solve(lind, None, [0, 1], **options)
    began = time.monotonic()
    with pytest.warns(vmcs.AccuracyWarning, match="holds the times up to there"):
        result = vmcs.solve(lind, None, np.arange(3e4), max_seconds=4, **options)
    # The bound leaves room for a busy machine. Without the limit this takes minutes.
    assert time.monotonic() - began < 16
    assert not result.converged
    assert result.state.time == result.times[-1] < 29999
    assert np.isfinite(result.error["z"]).all()
    exact = vmcs.reference.mesolve(lind, None, result.times[:5]).expect
    assert largest_difference({k: v[:5] for k, v in result.expect.items()}, exact) < 1e-2


@pytest.mark.long
@pytest.mark.slow
def test_an_energy_in_radians_per_second_gets_a_relative_tolerance():
    lind = ising(20, 2e9, 2e9, 1e9)
    with pytest.warns(UserWarning, match="relative"):
        result = vmcs.solve(lind, None, TIMES * 1e-9, {"E": lind.hamiltonian}, **QUIET)
    unit = vmcs.reference.mesolve(ising(8), None, TIMES, {"E": ising(8).hamiltonian}).expect["E"]
    assert result.converged
    np.testing.assert_allclose(result.expect["E"] / 2e10, unit / 8, atol=1e-3)
    with pytest.warns(vmcs.AccuracyWarning, match="`tol` is absolute"):
        vmcs.solve(ising(20), None, TIMES, {"E": ising(20).hamiltonian}, max_parameters=50, **QUIET)
