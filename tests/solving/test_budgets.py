"""Every phase keeps to the time and the memory, and large or finely sampled problems run."""

import time
from functools import partial
from itertools import count

import netket as nk
import numpy as np
import pytest
import qutip
from helpers import ising, largest_difference, random_qutip_model, space, spins
from netket.operator.boson import destroy
from netket.operator.spin import sigmax, sigmaz
from scipy.linalg import expm

import netket_vmcs as vmcs
from netket_vmcs.numerics import eigenvalues

QUIET = {"show_progress": False}


@pytest.mark.parametrize("n", [31, pytest.param(1000, marks=pytest.mark.slow)])
def test_many_identical_atoms_in_a_weakly_driven_cavity_act_as_one_oscillator(n):
    hi = nk.hilbert.Fock(2, 1) * nk.hilbert.Spin(1 / 2, n)
    a, down = np.diag([1, 2**0.5], 1), np.array([[0, 0], [1.0, 0]])
    exchange, atoms = np.kron(a, down.T) / n**0.5, range(1, n + 1)
    matrices = [0.02 * (a + a.T), *[exchange + exchange.T] * n]
    ham = nk.operator.LocalOperator(hi, matrices, [[0], *([0, i] for i in atoms)])
    jumps = [destroy(hi, 0), *(nk.operator.LocalOperator(hi, down, [i]) for i in atoms)]
    result = vmcs.solve(vmcs.Lindbladian(ham, jumps), None, [0, 2], {"a": jumps[0]}, **QUIET)
    linear = expm(2 * np.array([[-0.5, -1j, -0.02j], [-1j, -0.5, 0], [0, 0, 0]]))[0, 2]
    assert result.converged and abs(result.expect["a"][1] - linear) < 1e-4
    assert result.final_state is result.state


@pytest.mark.parametrize("ansatz", ["exact", "cumulants"])
@pytest.mark.parametrize("call", ["solve", "steadystate", "gap", "spectrum", "correlation"])
def test_a_call_ends_with_a_warning_wherever_the_clock_stops_it(call, ansatz, monkeypatch):
    """The clock gains a second whenever it is read, so the budgets end different phases."""
    z = sigmaz(space(lind := ising(5, V=4)), 0)
    arguments = {
        "solve": (None, [0, 1, 2]),
        "spectrum": ([0.5], z, z),
        "correlation": ([0, 2], z, z),
    }
    for max_seconds in (0.5, 8, 15, 30):
        monkeypatch.setattr(time, "monotonic", partial(next, clock := count()))
        options = {"tol": 1e-5, "ansatz": ansatz, "max_seconds": max_seconds, **QUIET}
        with pytest.warns(vmcs.AccuracyWarning, match="max_seconds"):
            result = getattr(vmcs, call)(lind, *arguments.get(call, ()), **options)
        assert not result.converged and next(clock) < 2 * max_seconds + 40
        assert call != "gap" or np.isfinite(float(result))


def test_a_failure_of_arnoldis_method_leaves_an_upper_bound(monkeypatch):
    exact = float(vmcs.gap(lind := ising(5), **QUIET))
    monkeypatch.setattr(
        eigenvalues, "eigs", lambda a, k, **_: (0, np.full((a.shape[0], k), np.nan))
    )
    with pytest.warns(vmcs.AccuracyWarning, match="Arnoldi"):
        result = vmcs.gap(lind, ansatz="exact", **QUIET)
    assert float(result) - result.error <= exact <= float(result)


def test_a_ket_that_does_not_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setenv("VMCS_MEMORY_GB", "1.5")
    with pytest.raises(ValueError, match="GB of memory"):
        vmcs.solve(ising(20, gamma=0), None, [0, 1], ansatz="exact", **QUIET)


@pytest.mark.parametrize("drive", [0, 2e-4])
def test_the_narrow_peak_of_an_oscillator_with_a_q_of_1000(drive):
    a, omegas = qutip.destroy(12), np.append(1 + np.linspace(-5e-3, 5e-3, 21), [-1, 0.5])
    ham, jumps = a.dag() * a + drive * (a + a.dag()), [1.2e-3**0.5 * a, 0.2e-3**0.5 * a.dag()]
    result = vmcs.spectrum(ham, omegas, a.dag(), a, c_ops=jumps, **QUIET)
    exact = qutip.spectrum(ham, omegas, jumps, a.dag(), a)
    assert result.converged and exact.max() == pytest.approx(800, rel=1e-3)
    np.testing.assert_allclose(result.expect, exact, atol=1e-3)


def test_the_resolvent_leaves_out_conserved_quantities_that_the_kick_does_not_touch():
    (ham, jumps), omegas = random_qutip_model(3, 0), np.array([0, 0.7])
    exact = qutip.spectrum(ham, omegas + 1e-7, jumps, jumps[0].dag(), jumps[0])
    ham, *jumps = (operator & qutip.qeye(2) for operator in (ham, *jumps))
    ham += qutip.qeye([2] * 3) & qutip.sigmaz()
    result = vmcs.spectrum(ham, omegas, jumps[0].dag(), jumps[0], c_ops=jumps, **QUIET)
    assert result.converged and np.abs(result.expect - exact).max() < 1e-5


@pytest.mark.parametrize("ansatz", ["exact", "cumulants"])
@pytest.mark.parametrize("kind", ["constant", "pulsed", "closed", "in a frame"])
def test_many_output_times_are_measured_together_and_are_right(kind, ansatz):
    lind = ising(6, gamma=0) if kind == "closed" else ising(3, g=2 * (kind != "in a frame"))
    hi, times = space(lind), np.linspace(0, 1, 3001)
    if kind == "pulsed":
        # Only the output times resolve this pulse.
        times = np.union1d(times, np.linspace(0.4001, 0.4003, 200))
        lind = [lind, (sigmax(hi, 0), lambda t: 5e4 * np.exp(-(((t - 0.4002) / 1e-5) ** 2)))]
    if kind == "in a frame":
        field = sum(100 * sigmaz(hi, i) for i in range(3))
        lind = nk.operator.LocalLiouvillian(lind.hamiltonian + field, lind.jump_operators)
    result = vmcs.solve(lind, [1, 0, 0], times, spins(hi), ansatz=ansatz, **QUIET)
    tight = {"atol": 1e-11, "rtol": 1e-9} | ({"max_step": 1e-5} if kind == "pulsed" else {})
    exact = vmcs.reference.mesolve(lind, [1, 0, 0], times, spins(hi), **tight).expect
    assert result.converged and largest_difference(result.expect, exact) < 1e-3
