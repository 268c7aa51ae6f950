"""The choice of `backend`, and the steps that JAX takes in one call."""

from copy import copy, deepcopy
from functools import partial
from itertools import count
from types import SimpleNamespace

import netket as nk
import numpy as np
import pytest
import qutip
from helpers import TIMES, evolve, ising, largest_difference, on_site, rotations, space, spins
from netket.operator.spin import sigmay

import netket_vmcs as vmcs
from netket_vmcs.methods.coherent.equations import compiled
from netket_vmcs.numerics.steppers import Accuracy

LIND, QUIET = ising(4), {"show_progress": False}
HILBERT = space(LIND)


def fresh(**options):
    return vmcs.VMCSState(HILBERT, 8, [1, 0, 0], rotations(4), **options)


@pytest.fixture
def calls(monkeypatch):
    """The number of steps that each compiled call has taken."""
    counts, take_steps = [], compiled.take_steps

    def counted(*arguments):
        counts.append(int((path := take_steps(*arguments)).count))
        return path

    monkeypatch.setattr(compiled, "take_steps", counted)
    return counts


@pytest.fixture(scope="module")
def started():
    """A state after the first steps, which amplify rounding errors."""
    evolve(LIND, state := fresh(), TIMES[:2])
    return state


def test_both_backends_take_the_same_steps(started):
    logs = {}
    for backend in ("jax", "numba"):
        driver = vmcs.TDVP(LIND, copy(started), backend=backend)
        logs[backend] = nk.logging.RuntimeLog()
        driver.run(1.0, logs[backend], spins(HILBERT), **QUIET)
        logs[backend, "count"] = driver.n_evaluations
        assert driver.backend == backend
    ours, theirs = (logs[backend].data["zz"] for backend in ("jax", "numba"))
    np.testing.assert_allclose(ours.iters, theirs.iters, rtol=1e-4)
    np.testing.assert_allclose(ours["Mean"], theirs["Mean"], atol=1e-5)
    assert logs["jax", "count"] == logs["numba", "count"] > 2 * len(ours) > 20


def let_each_call_take(seconds, monkeypatch):
    clock = SimpleNamespace(perf_counter=partial(next, count(0, seconds)))
    monkeypatch.setattr(compiled, "time", clock)


def test_the_stretch_between_two_output_times_is_one_call(calls, started, monkeypatch):
    let_each_call_take(1e-3, monkeypatch)
    times = np.array([0, 1.5, 3])
    values = evolve(LIND, copy(started), times, backend="jax", residual_every=1000)
    trial, *stretches = filter(None, calls)
    assert trial == 1 and len(stretches) == 2 and min(stretches) > 5
    # The others are for the first slope, and for the residual at both ends.
    assert calls.count(0) == 3
    between = evolve(LIND, copy(started), TIMES, backend="numba")
    assert largest_difference(values, {k: v[::6] for k, v in between.items()}) < 1e-5


@pytest.mark.parametrize("is_driven", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_slow_steps_get_a_call_each_and_give_the_same_values(is_driven, calls, monkeypatch):
    """Otherwise `max_seconds` and Ctrl-C would wait for many steps of any cost."""
    model = [LIND, (sum(sigmay(HILBERT, i) for i in range(4)), np.sin)] if is_driven else LIND
    values, longest = [], []
    for seconds in (1e-3, 10):
        let_each_call_take(seconds, monkeypatch)
        calls.clear()
        values.append(evolve(model, fresh(), np.array([0, 1.5, 3]), backend="jax"))
        longest.append(max(calls))
    assert longest[0] > 5 and longest[1] == 1
    assert largest_difference(*values) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "drive", [lambda t: np.sin(3 * t), lambda t: 1.0 if 0.4 < t < 1.13 else abs(t - 2.1)]
)
def test_a_drive_that_jax_cannot_trace_is_stepped_in_jax(drive, calls, monkeypatch):
    let_each_call_take(1e-3, monkeypatch)
    model = [LIND, (sum(sigmay(HILBERT, i) for i in range(4)), drive)]
    values = evolve(model, fresh(), backend="jax")
    x, y, z = ([on_site(2 * s, i, 4) for i in range(4)] for s in qutip.jmat(1 / 2))
    hamiltonian = [sum(x[i] + z[i - 1] * z[i] / 2 for i in range(4)), [sum(y), drive]]
    plus, jumps = (
        qutip.tensor([qutip.Qobj([1, 1]).unit()] * 4),
        np.subtract(x, 1j * np.array(y)) / 2,
    )
    options = {"e_ops": {"x": x[0], "z": z[0]}, "options": {"max_step": 0.01}}
    exact = qutip.mesolve(hamiltonian, plus, TIMES, [*jumps], **options).e_data
    assert largest_difference(values, exact) < 3e-3
    assert sum(calls) > 3 * np.count_nonzero(calls) and sum(calls) > calls.count(0) / 2


@pytest.mark.parametrize("backend", ["jax", "numba"])
def test_a_driver_that_has_run_can_be_copied(backend, started):
    driver = vmcs.TDVP(LIND, copy(started), backend=backend)
    driver.run(0.3, **QUIET)
    twin = deepcopy(driver)
    twin.run(0.3, **QUIET)
    assert twin.t > driver.t
    driver.run(0.3, **QUIET)
    np.testing.assert_allclose(twin.state.magnetization(), driver.state.magnetization(), atol=1e-4)


def test_a_divergence_in_jax_is_an_error():
    equations = vmcs.TDVP(LIND, fresh(backend="jax"))._evolution.equations
    stepper = equations.stepper(0.0, 1e200 * equations.start.flat(), 0.1, Accuracy(1e-3))
    with pytest.raises(vmcs.NonFiniteError):
        stepper.advance(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["jax", "numba"])
def test_naming_a_backend_selects_components_and_is_reported(backend):
    result = vmcs.solve(LIND, [1, 0, 0], TIMES[:3], tol=3e-2, backend=backend, **QUIET)
    assert (result.ansatz, result.backend) == ("coherent", backend)
    assert {run["backend"] for run in result.runs} == {backend}
    state = vmcs.VMCSState(HILBERT, symmetries=rotations(4), ansatz="auto", backend=backend)
    assert vmcs.SteadyState(LIND, variational_state=state).backend == backend


def test_another_ansatz_reports_no_backend():
    assert vmcs.solve(LIND, [1, 0, 0], TIMES[:2], **QUIET).backend is None
    assert vmcs.TDVP(LIND, vmcs.VMCSState(HILBERT, ansatz="cumulants")).backend is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fresh(backend="gpu"), "'auto', 'jax' or 'numba'"),
        (lambda: vmcs.steadystate(LIND, backend=None), "'auto', 'jax' or 'numba'"),
        (lambda: vmcs.steadystate(LIND, ansatz="exact", backend="jax"), "goes with ansatz"),
        (lambda: vmcs.VMCSState(HILBERT, ansatz="cumulants", backend="jax"), "go with ansatz"),
        (lambda: vmcs.TDVP(lambda t: LIND, fresh(), backend="numba"), "function of time"),
        (lambda: vmcs.TDVP(LIND, fresh(patch_size=2), backend="numba"), "patches"),
        (lambda: vmcs.TDVP(LIND, vmcs.solve(LIND, None, [0, 1]).state, backend="x"), "'numba'"),
    ],
)
def test_a_backend_that_cannot_serve_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
