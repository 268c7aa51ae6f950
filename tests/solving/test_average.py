"""Averages over random models, against closed forms and quadrature."""

import pickle
import shutil
from pathlib import Path

import netket as nk
import numpy as np
import pytest
from netket.operator.spin import sigmam, sigmax, sigmay, sigmaz

import netket_vmcs as vmcs

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")

DATA = Path(__file__).parents[1] / "data"
HILBERT = nk.hilbert.Spin(1 / 2, 2)
X, Y, Z, DOWN = (
    [s(HILBERT, i, dtype=complex) for i in range(2)] for s in (sigmax, sigmay, sigmaz, sigmam)
)
TIMES = np.linspace(0, 1, 4)
OBS = {"x": X[0], "z": Z[1]}
QUIET = {"show_progress": False}
DYNAMICS = {"times": TIMES, "initial_state": [1, 0, 0], **QUIET}
WIDTH, RATE = 0.2, 0.5
RAMSEY = {"x": np.exp(-2 * (WIDTH * TIMES) ** 2 - RATE * TIMES / 2), "z": np.exp(-RATE * TIMES) - 1}


def model(field, drive=0.0):
    return vmcs.Lindbladian(field * Z[0] + drive * X[0], DOWN, [RATE] * 2)


def draw(rng):
    return model(rng.normal(0, WIDTH))


def assert_right(result, expected):
    assert result.converged
    for name, values in expected.items():
        assert np.all(np.abs(result.expect[name] - values) <= 1.5 * result.error[name] + 1e-6)


@pytest.mark.parametrize(
    ("ansatz", "tol"),
    [
        ("auto", 0.03),
        ("cumulants", 0.05),
        ("closure", 0.05),
        ("trajectories", 0.15),
        pytest.param("coherent", 0.05, marks=pytest.mark.slow),
    ],
)
def test_static_noise_gives_a_gaussian_decay(ansatz, tol):
    result = vmcs.average(draw, OBS, tol, ansatz=ansatz, **DYNAMICS)
    assert_right(result, RAMSEY)
    assert result.n_draws >= 16 and not result.failures
    assert result.ansatz == ansatz.replace("auto", "exact")
    assert result.error_parts["sampling"]["x"][-1] > 0.5 * result.error["x"][-1]
    state = result.state
    assert state.expect(X[0]).mean == pytest.approx(result.expect["x"][-1], abs=1e-5)
    assert state.expect(X[0]).error_of_mean > 0


def test_a_sampling_method_spends_one_trajectory_on_each_draw():
    calls = []

    def counted(rng):
        calls.append(rng)
        return draw(rng)

    result = vmcs.average(counted, OBS, 0.2, ansatz="trajectories", **DYNAMICS)
    assert result.runs[-1]["n_trajectories"] == result.n_draws <= len(calls)


@pytest.mark.parametrize(("ansatz", "tol"), [("exact", 0.05), ("trajectories", 0.2)])
def test_steady_states_are_averaged(ansatz, tol):
    def driven(rng):
        return model(rng.uniform(0, 0.5), 0.3)

    fields = (np.arange(1000) + 0.5) / 2000
    excited = 0.3**2 / (4 * fields**2 + RATE**2 / 4 + 2 * 0.3**2)
    result = vmcs.average(driven, {"z": Z[0]}, tol, ansatz=ansatz, **QUIET)
    assert_right(result, {"z": 2 * excited.mean() - 1})


@pytest.mark.parametrize(("ansatz", "tol"), [("exact", 0.06), ("trajectories", 0.2)])
def test_a_draw_may_hold_the_start_the_pulses_and_the_observables(ansatz, tol):
    def shot(rng):
        angle, turn = rng.uniform(0, 0.5, 2)
        return {
            "model": vmcs.Lindbladian(40 * sum(Z), []),
            "initial_state": [np.cos(angle), np.sin(angle), 0],
            "pulses": [(0 if turn < 0.25 else 0.1, turn / 2 * Z[0])],
            "obs": {"y": rng.uniform(0.9, 1.1) * Y[0]},
        }

    result = vmcs.average(shot, tol=tol, times=[0, 1], ansatz=ansatz, **QUIET)
    phase = np.mean(np.exp(1j * (np.arange(100) + 0.5) / 200))
    np.testing.assert_array_equal(result.times, [0, 1])
    expected = (np.exp(80j) * phase**2).imag
    assert abs(result.expect["y"][1] - expected) < result.error["y"][1]
    assert result.state.expect(Y[0]).mean == pytest.approx(expected, abs=tol)


def test_pulses_may_be_an_iterator():
    result = vmcs.average(draw, OBS, 0.1, pulses=iter([(0.5, np.pi / 2 * X[0])]), **DYNAMICS)
    assert result.expect["x"][-1] == pytest.approx(np.exp(-RATE / 2), abs=1e-4)


def test_a_function_is_applied_to_the_averages():
    def wide(rng):
        return model(rng.uniform(-1, 1))

    obs = {"x": X[0], "y": Y[0], "length": lambda values: np.hypot(values["x"], values["y"])}
    result = vmcs.average(wide, obs, 0.2, **DYNAMICS)
    assert_right(result, {"length": np.sinc(2 * TIMES / np.pi) * np.exp(-RATE * TIMES / 2)})


def test_draws_that_repeat_leave_room_for_a_rare_one():
    def rarely_lost(rng):
        return model(0 if rng.random() > 0.02 else 1.5)

    result = vmcs.average(rarely_lost, OBS, 0.05, **DYNAMICS)
    assert result.n_draws >= 100
    assert_right(result, {"x": (0.98 + 0.02 * np.cos(3 * TIMES)) * np.exp(-RATE * TIMES / 2)})


@pytest.mark.parametrize("ansatz", ["exact", "trajectories"])
def test_a_draw_that_fails_is_reported_and_widens_the_band(ansatz):
    def fragile(rng):
        if rng.random() < 0.2:
            raise RuntimeError("no atoms")
        return draw(rng)

    with pytest.warns(vmcs.AccuracyWarning, match="draws have failed.*no atoms"):
        result = vmcs.average(fragile, OBS, 0.3, ansatz=ansatz, seed=3, **DYNAMICS)
    n_tried = result.n_draws + len(result.failures)
    failed = [k for k in range(n_tried) if np.random.default_rng([3, k]).random() < 0.2]
    assert list(result.failures) == failed and not result.converged
    assert result.error["x"].min() >= 2 * len(failed) / n_tried


@pytest.mark.parametrize("ansatz", ["exact", "trajectories"])
def test_a_later_call_goes_on_from_the_saved_draws(ansatz, tmp_path):
    options = {"ansatz": ansatz, **DYNAMICS}
    with pytest.warns(vmcs.AccuracyWarning, match="Too few.*max_draws"):
        vmcs.average(draw, OBS, 0.3, out=tmp_path, max_draws=6, max_seconds=50, **options)
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.draw")}
    resumed = vmcs.average(draw, OBS, 0.3, out=tmp_path, **options)
    assert len(saved) >= 6 and all(path.stat().st_mtime_ns == t for path, t in saved.items())
    fresh = vmcs.average(draw, OBS, 0.3, **options)
    np.testing.assert_allclose(resumed.expect["x"], fresh.expect["x"], atol=1e-9)
    np.testing.assert_allclose(
        resumed.state.magnetization(), fresh.state.magnetization(), atol=1e-6
    )
    other = vmcs.average(lambda rng: model(rng.normal(1, 0.1)), OBS, 0.3, out=tmp_path, **options)
    assert other.expect["x"][-1] < 0.1


@pytest.mark.parametrize("ansatz", ["exact", "trajectories"])
def test_the_state_gives_shots_and_goes_on_through_a_file(ansatz, tmp_path):
    result = vmcs.average(draw, OBS, 0.3, ansatz=ansatz, min_draws=100, **DYNAMICS)
    assert result.n_draws >= 100
    result.state.save(tmp_path / "state")
    for state in (
        vmcs.VMCSState.load(tmp_path / "state"),
        pickle.loads(pickle.dumps(result)).state,
    ):
        np.testing.assert_allclose(state.correlations(), result.state.correlations(), atol=1e-6)
    assert state.sample(n_samples=100, seed=0)[:, 1].mean() == pytest.approx(
        RAMSEY["z"][-1], abs=0.25
    )
    later = vmcs.solve(model(0), state, [1, 2], OBS, 0.7, **QUIET)
    assert_right(later, {"x": RAMSEY["x"][-1] * np.exp([0, -RATE / 2])})


@pytest.mark.parametrize("ansatz", ["exact", "trajectories"])
def test_draws_of_format_4_are_not_solved_again(ansatz, tmp_path):
    folder = shutil.copytree(DATA / "format_4_draws", tmp_path / "draws")
    before = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    with pytest.warns(vmcs.AccuracyWarning, match="Too few"):
        result = vmcs.average(draw, OBS, 0.3, out=folder, max_draws=2, ansatz=ansatz, **DYNAMICS)
    assert {path: path.stat().st_mtime_ns for path in folder.iterdir()} == before
    assert result.n_draws == 2 and result.expect["x"][0] == pytest.approx(1, abs=1e-6)


def test_an_average_of_format_4_opens():
    """It is that of the first two draws."""
    state = vmcs.VMCSState.load(DATA / "format_4_average.vmcs")
    fields = np.array([np.random.default_rng([0, k]).normal(0, WIDTH) for k in range(2)])
    expected = np.cos(2 * fields).mean() * np.exp(-RATE / 2)
    assert state.expect(X[0]).mean == pytest.approx(expected, abs=1e-4)


def test_many_shots_from_few_different_draws_warn():
    def flipped(rng):
        return {"model": model(0), "pulses": [(0, rng.uniform(0, 3) * Y[0])]}

    state = vmcs.average(flipped, OBS, 0.9, **DYNAMICS).state
    with pytest.warns(vmcs.AccuracyWarning, match="min_draws"):
        state.sample(n_samples=10_000)


def test_the_time_limit_gives_the_average_so_far():
    with pytest.warns(vmcs.AccuracyWarning, match="max_seconds"):
        result = vmcs.average(draw, OBS, 1e-4, max_seconds=1.5, **DYNAMICS)
    assert np.all(np.abs(result.expect["x"] - RAMSEY["x"]) <= 2 * result.error["x"] + 1e-6)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (model(0), {}, "must be a function"),
        (lambda rng: {"lind": model(0)}, {}, "needs a 'model'"),
        (lambda rng: {"model": model(0), "initial_state": [0, 0, 1]}, {}, "both an argument"),
        (draw, {"initial_state": None}, "needs an `initial_state`"),
        (draw, {"min_draws": 9, "max_draws": 8}, "above `max_draws`"),
        (draw, {"times": None, "pulses": [(0, X[0])]}, "no `pulses`"),
        (lambda rng: 1 / 0, {}, "division by zero"),
    ],
)
def test_faulty_arguments_are_refused(function, options, message):
    with pytest.raises((TypeError, ValueError, ZeroDivisionError), match=message):
        vmcs.average(function, **DYNAMICS | options)
