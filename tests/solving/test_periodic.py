import netket as nk
import numpy as np
import pytest
import qutip
from helpers import ising, largest_difference, qobjs, space, spins
from netket.operator.spin import sigmam, sigmax, sigmaz

import netket_vmcs as vmcs

QUIET = {"show_progress": False}


def by_qutip(static, drive, function, period, obs, times, **options):
    ham, jumps = vmcs.reference.to_qutip(static)
    driven = qutip.QobjEvo([ham, [qobjs(drive)[0], lambda t: function(t)]])
    options |= {"atol": 1e-11, "rtol": 1e-10, "nsteps": 10**6}
    start = qutip.propagator_steadystate(qutip.propagator(driven, period, jumps, options=options))
    e_ops = dict(zip(obs, qobjs(*obs.values()), strict=True))
    return qutip.mesolve(driven, start, times, jumps, e_ops=e_ops, options=options).e_data


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ansatz", "period", "tol"),
    [("exact", 2.0, 1e-5), ("cumulants", 0.3, 1e-3), ("coherent", 2.0, 1e-2)],
)
def test_the_cycle_and_its_average_match_qutip(ansatz, period, tol):
    hi = space(static := ising(4, 1.0))
    drive, obs = sum(sigmaz(hi, i) for i in range(4)), spins(hi)

    def function(t):
        return 3 / period * np.cos(2 * np.pi * t / period)

    model, times = [static, (drive, function)], np.linspace(0, period, 41)
    result = vmcs.steadystate(model, obs, tol, period=period, times=times, ansatz=ansatz, **QUIET)
    exact = by_qutip(static, drive, function, period, obs, times)
    assert result.converged and largest_difference(result.cycle.expect, exact) < tol
    assert largest_difference(result.expect, {k: np.mean(v[1:]) for k, v in exact.items()}) < tol


@pytest.mark.slow
def test_short_pulses_and_a_slow_decay_are_waited_for():
    hi = nk.hilbert.Spin(1 / 2)
    jumps = [0.15 * sigmam(hi, 0), 0.7 * sigmaz(hi, 0)]
    static, obs = nk.operator.LocalLiouvillian(0.3 * sigmaz(hi, 0), jumps), {"z": sigmaz(hi, 0)}

    def pulse(t):
        return np.exp(-(((t % 3 - 1.234) / 0.02) ** 2))

    result = vmcs.steadystate([static, (sigmax(hi, 0), pulse)], obs, period=3, **QUIET)
    exact = by_qutip(static, sigmax(hi, 0), pulse, 3, obs, result.cycle.times, max_step=0.01)
    assert result.converged and abs(result.expect["z"] - np.mean(exact["z"])) < 1e-3


def test_a_response_at_twice_the_period_is_no_cycle():
    hi = nk.hilbert.Spin(1 / 2, 2)
    static = nk.operator.LocalLiouvillian(np.pi / 2 * sigmax(hi, 0), [sigmam(hi, 1)])
    with pytest.warns(vmcs.AccuracyWarning, match="not come to repeat") as caught:
        assert not vmcs.steadystate(static, period=1, **QUIET).converged
    assert caught[0].filename == __file__


def test_a_wrong_period_is_refused():
    model = [lind := ising(3), (sigmax(space(lind), 0), np.cos)]
    for options, words in [
        ({"period": 6.28}, "a `period` later"),
        ({"period": 2 * np.pi, "times": [0, 7]}, "within one period"),
        ({"times": [0, 1]}, "Pass `period`"),
        ({}, "the drive's `period`"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            vmcs.steadystate(model, **options)
