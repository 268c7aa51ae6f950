"""The habits of `nkx.TDVP`."""

import json
import warnings

import jax
import netket as nk
import netket.experimental as nkx
import nqxpack
import numba
import numpy as np
import pytest
from flax import serialization
from helpers import TIMES, evolve, ising, largest_difference, rotations, space, spins
from netket.operator.spin import sigmax

import netket_vmcs as vmcs

LIND = ising(4)
HI = space(LIND)
QUIET = {"show_progress": False}


def fresh(count=10, **options):
    return vmcs.VMCSState(HI, count, [1, 0, 0], rotations(4), **options)


@pytest.fixture(scope="module")
def exact():
    return vmcs.reference.mesolve(LIND, [1, 0, 0], TIMES, spins(HI)).expect


def test_a_second_run_continues_and_logs_by_time(exact, capsys):
    driver, log = vmcs.TDVP(LIND, fresh()), nk.logging.RuntimeLog()
    assert isinstance(driver, nk.driver.AbstractDynamicsDriver)
    driver.run(1, out=log, obs=spins(HI), tstops=TIMES[:4])
    assert (driver.t, "100%" in capsys.readouterr().err) == (1, True)
    driver.run(2, out=log, obs=spins(HI), tstops=TIMES[4:], **QUIET)
    assert capsys.readouterr().err == ""
    np.testing.assert_array_equal(log.data["x"].iters, TIMES)
    assert largest_difference({name: log.data[name]["Mean"] for name in exact}, exact) < 2e-3
    assert driver.state.parameters["weights"].sum() == pytest.approx(1, abs=1e-13)

    last = {name: log.data[name].values[-1] for name in log.data if name not in (*exact, "LdagL")}
    parameters, pair = driver.state.parameters, driver.state.reduced_density_matrix([0, 1])
    assert last["weight_sum"] == pytest.approx(np.abs(parameters["weights"]).sum())
    lengths = np.linalg.norm(parameters["bloch_vectors"], axis=-1)
    assert last["max_bloch_norm"] == pytest.approx(lengths.max())
    assert last["min_eigenvalue_two_sites"] == pytest.approx(np.linalg.eigvalsh(pair)[0])
    polarisation = np.linalg.norm(driver.state.magnetization()[0])
    assert last["min_eigenvalue_one_site"] == pytest.approx((1 - polarisation) / 2)


def test_without_tstops_every_step_is_logged():
    log = nk.logging.RuntimeLog()
    vmcs.TDVP(LIND, fresh(), t0=2.0, residual_every=0).run(0.5, out=log, **QUIET)
    times = log.data["residual"].iters
    assert (times[0], times[-1]) == (2, 2.5)
    assert len(set(log.data["residual"].values)) == len(times) > 5


def test_netkets_loggers_and_checkpoints(tmp_path):
    driver, prefix = vmcs.TDVP(LIND, fresh()), str(tmp_path / "run")
    driver.run(1, out=prefix, obs={"x": sigmax(HI, 0)}, tstops=[0, 0.5, 1], **QUIET)
    assert json.loads((tmp_path / "run.log").read_text())["x"]["iters"] == [0, 0.5, 1]
    saver = nk.logging.SaveVariationalState(tmp_path / "saved", 1)
    driver.run(1, out=nk.logging.StateLog(prefix), tstops=[1.5, 2], callback=saver, **QUIET)

    logged = fresh()
    data = (tmp_path / "run" / "1.mpack").read_bytes()
    logged.variables = serialization.from_bytes(logged.variables, data)
    restored = serialization.from_bytes(vmcs.TDVP(LIND, fresh()), serialization.to_bytes(driver))
    for state in (logged, nqxpack.load(max((tmp_path / "saved").iterdir())), restored.state):
        np.testing.assert_allclose(state.to_matrix(), driver.state.to_matrix(), atol=1e-13)
    for each in (driver, restored):
        each.run(1, **QUIET)
    assert restored.t == 3
    np.testing.assert_allclose(restored.state.to_matrix(), driver.state.to_matrix(), atol=3e-4)


def test_callbacks_see_the_output_times_and_can_stop_the_run_or_grow_the_state(exact):
    seen = []

    def callback(t, log_data, driver):
        seen.append(log_data["x"].mean)
        if t == 0.5:
            driver.state.add_components(2)
        return t < 2

    driver = vmcs.TDVP(LIND, fresh(8))
    driver.run(3, obs=spins(HI), tstops=TIMES, callback=callback, **QUIET)
    assert (driver.t, driver.state.n_components) == (2, 10)
    np.testing.assert_allclose(seen, exact["x"][:9], atol=3e-3)


@pytest.mark.parametrize(
    "callback",
    [
        nk.callbacks.ConvergenceStopping(1e-3, smoothing_window=1, patience=1),
        nk.callbacks.EarlyStopping(min_delta=1.0, patience=10),
        nk.callbacks.Timeout(1e-6),
    ],
    ids=lambda callback: type(callback).__name__,
)
def test_netkets_stopping_callbacks(callback):
    driver = vmcs.TDVP(LIND, fresh())
    driver.run(50, tstops=[50], callback=[callback, nk.callbacks.InvalidLossStopping()], **QUIET)
    assert driver.t < 20


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [
        nkx.dynamics.RK4(dt=0.05),
        nkx.dynamics.Heun(dt=0.01),
        nkx.dynamics.RK45(dt=0.05, adaptive=True, rtol=1e-4),
    ],
    ids=["RK4", "Heun", "RK45"],
)
def test_netkets_solvers(solver, exact):
    assert largest_difference(evolve(LIND, fresh(), ode_solver=solver), exact) < 3e-3


@pytest.mark.parametrize("solver", [None, nkx.dynamics.Heun(dt=0.01)], ids=["default", "Heun"])
def test_a_non_finite_run_keeps_the_last_good_state_and_the_log(solver, tmp_path):
    field = sum(sigmax(HI, i) for i in range(4))
    driver = vmcs.TDVP([LIND, (field, lambda t: np.nan if t > 0.6 else 0)], fresh(), solver)
    with pytest.raises(vmcs.NonFiniteError, match=r"t = 0\.[56]"):
        driver.run(3, out=str(tmp_path / "run"), obs=spins(HI), tstops=TIMES, **QUIET)
    assert json.loads((tmp_path / "run.log").read_text())["x"]["iters"] == [0, 0.25, 0.5]
    exact = vmcs.reference.mesolve(LIND, [1, 0, 0], [0, driver.t]).state.full()
    np.testing.assert_allclose(driver.state.to_matrix(), exact, atol=2e-3)


def test_a_model_that_is_not_finite_from_the_start_does_not_hang():
    driver = vmcs.TDVP([LIND, (sum(sigmax(HI, i) for i in range(4)), lambda t: np.inf)], fresh())
    with pytest.raises(vmcs.NonFiniteError, match="t = 0"):
        driver.run(1, **QUIET)


def test_it_warns_once_when_the_ansatz_falls_behind():
    lind = ising(8, gamma=0)
    driver = vmcs.TDVP(lind, vmcs.VMCSState(space(lind), 4, [1, 0, 0], rotations(8)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        driver.run(3, tstops=[3], **QUIET)
        driver.run(1, **QUIET)
    assert [w.category for w in caught] == [vmcs.AccuracyWarning]
    assert "stopped following the dynamics" in str(caught[0].message)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="an accelerator takes JAX")
def test_on_a_cpu_new_shapes_compile_nothing(compilations):
    evolve(LIND, fresh(7))
    compilations.clear()
    with numba.core.event.install_recorder("numba:compile") as recorder:
        evolve(ising(5), vmcs.VMCSState(nk.hilbert.Spin(1 / 2, 5), 9, symmetries=rotations(5)))
    assert compilations == recorder.buffer == []


@pytest.mark.slow
def test_in_jax_new_couplings_and_settings_compile_nothing(compilations):
    jax.clear_caches()
    evolve(LIND, fresh(7), backend="jax")
    assert sum("take_steps" in name for name in compilations) == 1
    compilations.clear()
    options = {"metric": 0.2, "diag_shift": 1e-4, "backend": "jax"}
    evolve(ising(4, g=0.0, V=0.7, gamma=2.0), fresh(7, seed=3), **options)
    assert compilations == []


def test_the_unit_of_time_does_not_matter(exact):
    fast = ising(4, g=2e6, V=2e6, gamma=1e6)
    assert largest_difference(evolve(fast, fresh(), TIMES * 1e-6), exact) < 2e-3


def test_bad_input_changes_nothing():
    driver = vmcs.TDVP(LIND, fresh())
    before = driver.state.parameters["bloch_vectors"]
    for options, message in [
        ({"T": 1, "tstops": [0.5, 0.2]}, "unsorted"),
        ({"T": 1, "tstops": [0.5, 2]}, "outside the run"),
        ({"T": -1}, "negative"),
        ({"T": np.nan}, "finite"),
        ({"T": 1, "obs": {"x": sigmax(nk.hilbert.Qubit(4), 0)}}, "same Hilbert space"),
        ({"T": 1, "obs": {"residual": sigmax(HI, 0)}}, "another name"),
        ({"T": 1, "obs": [sigmax(HI, 0)]}, "dictionary"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            driver.run(**options)
    with pytest.raises(ValueError, match="same Hilbert space"):
        vmcs.TDVP(ising(5), driver.state)
    with pytest.raises(TypeError, match="ode_solver"):
        vmcs.TDVP(LIND, driver.state, "RK45")
    assert driver.t == 0
    np.testing.assert_array_equal(driver.state.parameters["bloch_vectors"], before)


def test_netkets_names_and_counts():
    driver = vmcs.TDVP(operator=LIND, variational_state=fresh(), t0=1.0)
    log = nk.logging.RuntimeLog()
    for _ in range(2):
        driver.run(0.1, out=log, **QUIET)
    assert (driver.t0, driver.step_value) == (1, pytest.approx(1.2))
    assert driver.step_count >= len(log.data["drift"].values)
    with pytest.raises(TypeError, match="not both"):
        vmcs.TDVP(LIND, fresh(), variational_state=fresh())


def test_a_callback_sees_the_loss_of_its_own_step():
    state = vmcs.VMCSState(HI, 10, [0, 0, 1], rotations(4))
    driver = vmcs.TDVP(ising(4, g=0, V=0.1), state)
    driver.run(0.6, callback=nk.callbacks.EarlyStopping(patience=5), **QUIET)
    assert driver.t == 0.6


def test_an_ode_solver_that_is_stuck_at_its_limit_warns():
    solver = nkx.dynamics.RK12(dt=0.1, adaptive=True, rtol=1e-9, dt_limits=(0.05, 1.0))
    with pytest.warns(vmcs.AccuracyWarning, match="dt_limits"):
        vmcs.TDVP(ising(4, V=0), fresh(1), solver).run(0.5, **QUIET)


def test_arguments_are_honoured_or_get_a_warning():
    solver, norms = nkx.dynamics.RK23(dt=0.1, adaptive=True), []

    def norm(tree):
        norms.append(set(tree))
        return np.abs(tree["bloch_vectors"]).max()

    for error_norm in (norm, "maximum", "qgt"):
        state = fresh(1)
        vmcs.TDVP(ising(4, 0, 0), state, solver, error_norm=error_norm).run(0.2, **QUIET)
        assert state.magnetization()[0, 0] == pytest.approx(np.exp(-0.1), abs=1e-5)
    assert norms[0] == {"weights", "bloch_vectors"}
    for options in (
        {"qgt": object()},
        {"error_norm": "maximum"},
        {"ode_solver": solver, "step_tol": 1},
    ):
        with pytest.warns(UserWarning, match="no effect"):
            vmcs.TDVP(LIND, fresh(), **options)
    log = nk.logging.RuntimeLog()
    vmcs.TDVP(ising(4, 0, 0), fresh(1), max_step=0.01).run(0.2, out=log, **QUIET)
    assert np.diff(log.data["drift"].iters).max() < 0.01001


@pytest.mark.parametrize("ansatz", ["coherent", "cumulants"])
def test_the_errors_of_many_steps_do_not_add_up(ansatz):
    hi = nk.hilbert.Spin(1 / 2)
    lind = nk.operator.LocalLiouvillian(np.pi * nk.operator.spin.sigmaz(hi, 0), [])
    state = vmcs.VMCSState(hi, initial_state=[1, 0, 0], ansatz=ansatz)
    vmcs.TDVP(lind, state).run(50, tstops=[50], **QUIET)
    np.testing.assert_allclose(state.magnetization()[0], [1, 0, 0], atol=2e-3)
