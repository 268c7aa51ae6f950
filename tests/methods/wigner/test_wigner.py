"""Phase-space samples through the public calls, against closed forms and exact solutions."""

import pickle
from dataclasses import replace
from functools import cache
from pathlib import Path

import netket as nk
import numpy as np
import pytest
from helpers import ising
from netket.operator.spin import sigmam, sigmax, sigmay, sigmaz

import netket_vmcs as vmcs
from comparisons.solvable import PLUS, everywhere
from comparisons.weak_damping import ISING, XY, Array, grid
from netket_vmcs.methods import registry
from netket_vmcs.methods.wigner import plan
from netket_vmcs.solving.problem import Effort, Problem

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
QUIET = {"show_progress": False}
# Most tests have six spins, so that they share their compiled code.
IONS = Array(grid(2, 3), 1, ISING, 1.5, decay=0.1, dephasing=0.05)
DIPOLES = Array(grid(2, 3), 3, XY, 1.0)
HI = IONS.spins.hilbert


def solved(array, tol=5e-2, obs=None, times=None, start=None, ansatz="wigner", **options):
    given = (array.start if start is None else start, array.times if times is None else times)
    lind = array.spins.lindbladian()
    return vmcs.solve(
        lind, *given, obs or array.observables(), tol, ansatz=ansatz, **QUIET, **options
    )


@cache
def ions():
    return solved(IONS)


def errors_of(result, truth):
    return np.array([np.abs(result.expect[name] - truth[name]) for name in truth])


def assert_covers(result, truth, share=0.9):
    errors, bands = errors_of(result, truth), np.array([result.error[name] for name in truth])
    assert np.mean(errors <= bands) > share
    assert errors.max() < bands.max()


def test_the_closed_form_of_the_comparisons_agrees_with_qutip():
    obs, spins = IONS.observables(), IONS.spins
    exact = vmcs.reference.mesolve(spins.lindbladian(), PLUS, IONS.times, obs)
    assert errors_of(exact, IONS.truth()["expect"]).max() < 1e-5


def test_cumulants_mend_what_plain_samples_miss_in_a_damped_ising_model():
    truth = IONS.truth()["expect"]
    assert ions().converged and ions().runs[-1]["noise_lengths"] == [1, 0.85]
    assert_covers(ions(), truth)
    with pytest.warns(vmcs.AccuracyWarning, match="semiclassical"):
        plain = solved(IONS, 1e-2, ansatz="dtwa")
    assert not plain.converged and np.isinf(plain.error["x"][1:]).all()
    assert plain.error_parts["sampling"]["x"].max() < 1e-2
    # With the noise of the damping, plain samples are nearly exact for a single spin.
    assert np.abs(plain.expect["x"] - truth["x"]).max() < 1e-2
    assert errors_of(plain, truth).max() > 4 * errors_of(ions(), truth).max()


def test_a_tolerance_below_the_truncation_error_ends_soon_and_keeps_an_honest_band():
    with pytest.warns(vmcs.AccuracyWarning, match="largest part is 'truncation'"):
        result = solved(DIPOLES, 1e-3)
    assert result.runs[-1]["noise_lengths"] == [0.8, 0.65]
    assert "no finer approximation" in result.choice
    assert_covers(result, DIPOLES.truth()["expect"])
    assert result.largest_error < 0.1


def test_plain_samples_keep_the_variance_of_a_conserved_total_spin():
    obs = {"zz": DIPOLES.observables()["zz, all"]}
    with pytest.warns(vmcs.AccuracyWarning, match="semiclassical"):
        result = solved(DIPOLES, obs=obs, ansatz="dtwa")
    assert np.ptp(result.expect["zz"]) < 1e-3 and abs(result.expect["zz"][0]) < 1e-2
    with pytest.warns(vmcs.AccuracyWarning):
        assert result.state.expect(obs["zz"]).mean == pytest.approx(
            result.expect["zz"][-1], abs=1e-5
        )


def test_the_errors_of_a_functions_arguments_cancel():
    xi = vmcs.quantities.squeezing(HI)
    array = replace(IONS, duration=0.5, decay=0.0, dephasing=0.0)
    x = sigmax(HI, 0)
    result = solved(array, 0.1, {"ξ²": xi, "none": vmcs.Derived(np.subtract, x, 1.0 * x)})
    assert result.converged and result.error["none"].max() < 1e-9
    assert (np.abs(result.expect["ξ²"] - array.squeezing()) <= result.error["ξ²"]).all()


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "duration"), [(3, 2.0), (1, 1.3)])
def test_the_band_of_the_squeezing_covers_beyond_its_minimum(alpha, duration):
    array = Array(grid(4, 4), alpha, XY, duration)
    with pytest.warns(vmcs.AccuracyWarning):
        result = solved(array, 3e-2, {"ξ²": vmcs.quantities.squeezing(array.spins.hilbert)})
    truth = array.squeezing()
    assert 2 < truth.argmin() < 8
    assert (np.abs(result.expect["ξ²"] - truth) <= 1.1 * result.error["ξ²"]).all()


def test_a_call_that_ends_before_its_first_round_holds_the_start():
    with pytest.warns(vmcs.AccuracyWarning, match="ran out at t = 0 of 10000"):
        result = solved(IONS, times=[0, 1e4], max_seconds=0.5)
    assert result.expect["x"] == pytest.approx([1])


def test_a_function_keeps_the_error_that_failed_draws_add():
    count = iter(range(100))

    def draw(rng):
        return IONS.spins.lindbladian() if next(count) != 3 else None

    obs = {"f": vmcs.Derived(lambda x: 2 * x, IONS.observables()["x"])}
    options = {"times": IONS.times, "initial_state": PLUS, "ansatz": "dtwa", "max_draws": 16}
    with pytest.warns(vmcs.AccuracyWarning, match="1 of 16 draws have failed"):
        result = vmcs.average(draw, obs, 0.5, **options, **QUIET)
    assert result.error["f"][0] == pytest.approx(4 / 16, abs=1e-3)


def test_samples_that_diverge_leave_the_early_times_and_a_warning():
    long = replace(DIPOLES, duration=30.0, start=[[0, 0, (-1) ** i] for i in range(6)])
    times = [0, 0.3, 29, 30]
    with pytest.warns(vmcs.AccuracyWarning, match="By t = 29, samples .* semiclassical"):
        result = solved(long, 0.1, times=times)
    assert result.converged_until == 0.3 and result.runs[-1]["diverged"] > 0.15
    assert np.isinf(result.error["z"][2:]).all() and np.abs(result.expect["z"][2:]).max() < 0.5
    assert result.state.error_of(lambda state: state.magnetization()[0, 2]) == np.inf


@pytest.mark.slow
def test_drives_pulses_a_matrix_of_rates_and_a_mixed_start_together():
    spins, times = DIPOLES.spins, np.linspace(0, 0.8, 5)
    x, y = (spins.operator(everywhere(6, 1.0, axis)) for axis in "xy")
    rates = 0.1 * (np.eye(6) + 0.4 * np.exp(0.5j * np.subtract.outer(range(6), range(6))))
    fixed = vmcs.Lindbladian(
        spins.operator(spins.hamiltonian), [sigmam(HI, i) for i in range(6)], rates
    )
    model = [fixed, (x, lambda t: 0.5 * np.sin(5 * t))]
    channel = vmcs.Lindbladian(None, [0.4 * sigmaz(HI, i) for i in range(6)])
    options = {"pulses": [(0, 0.6 * y), (0.4, channel), (0.5, 0.8 * x)], **QUIET}
    given = (model, [0.1, 0, -0.9], times, DIPOLES.observables())
    result = vmcs.solve(*given, 5e-2, ansatz="wigner", **options)
    assert result.converged
    assert_covers(result, vmcs.solve(*given, ansatz="exact", **options).expect)


def test_a_mixture_of_products_is_drawn_from_and_free_spins_need_no_cumulants():
    start = np.diag([0.3, *[0] * 62, 0.7])
    lind = vmcs.Lindbladian(sigmay(HI, 0), [sigmam(HI, i) for i in range(6)])
    obs = {"zz": sigmaz(HI, 0) @ sigmaz(HI, 1), "x": sigmax(HI, 0)}
    result = vmcs.solve(lind, start, [0, 1, 2], obs, 3e-2, ansatz="dtwa", **QUIET)
    assert result.converged
    assert_covers(result, vmcs.reference.mesolve(lind, start, [0, 1, 2], obs).expect, 0.8)


def test_the_state_is_measured_saved_and_continued(tmp_path):
    state, moments = ions().state, IONS.moments()[-1]
    state.save(tmp_path / "state.vmcs")
    for own in (pickle.loads(pickle.dumps(state)), vmcs.VMCSState.load(tmp_path / "state.vmcs")):
        np.testing.assert_array_equal(own.correlations(), state.correlations())
    error = own.error_of(lambda state: state.correlations()[0, 1])
    assert (np.abs(own.correlations()[0, 1] - moments[1:, 0, 1:, 1]) < error).all()
    assert error.max() < 0.1
    mean = own.expect(IONS.observables()["xx, near"]).mean
    assert mean == pytest.approx(ions().expect["xx, near"][-1], abs=3e-3)
    with pytest.warns(vmcs.AccuracyWarning, match="3 sites is inf"):
        own.reduced_density_matrix([0, 1, 2])
    with pytest.raises(ValueError, match="For samples, solve"):
        own.sample()
    truth = {
        name: x[[-2, -1]] for name, x in replace(IONS, duration=5 / 3).truth()["expect"].items()
    }
    for ansatz in ("wigner", "exact"):
        later = solved(IONS, times=[1.5, 5 / 3], start=own, ansatz=ansatz)
        assert later.converged and errors_of(later, truth).max() < 5e-2


def test_a_saved_state_of_format_4_opens():
    """The file is the last state of two of the `IONS`."""
    state = vmcs.VMCSState.load(Path(__file__).parents[2] / "data" / "format_4_wigner.vmcs")
    moments = replace(IONS, places=grid(2)).moments()[-1]
    np.testing.assert_allclose(state.correlations()[0, 1], moments[1:, 0, 1:, 1], atol=0.06)


def test_a_product_over_three_sites_has_no_estimate():
    obs = {"x": sigmax(HI, 0), "xxx": sigmax(HI, 0) @ sigmax(HI, 1) @ sigmax(HI, 2)}
    with pytest.warns(vmcs.AccuracyWarning, match="three or more sites are semiclassical"):
        result = solved(IONS, obs=obs)
    assert np.isinf(result.error["xxx"][1:]).all() and result.error["x"].max() < 5e-2


def test_the_values_depend_on_the_seed_and_not_on_the_threads(monkeypatch):
    monkeypatch.setattr(plan, "ALL_THREADS", 1 if plan.ALL_THREADS > 1 else 2)
    np.testing.assert_array_equal(solved(IONS).expect["x"], ions().expect["x"])
    assert (solved(IONS, seed=1).expect["x"] != ions().expect["x"])[1:].all()


def test_too_few_parameters_leave_plain_samples():
    with pytest.warns(vmcs.AccuracyWarning, match="semiclassical"):
        result = solved(IONS, max_parameters=100)
    assert {run["n_parameters"] for run in result.runs} == {18}


@pytest.mark.slow
def test_an_average_spends_one_round_on_each_draw_and_resumes(tmp_path, compilations):
    spins, width, counts = IONS.spins, 0.3, []

    def draw(rng):
        counts.append(len(compilations))
        return [spins.lindbladian(), spins.operator(everywhere(6, rng.normal(0, width, 6), "z"))]

    options = {"times": IONS.times, "initial_state": PLUS, "ansatz": "wigner", "out": tmp_path}
    obs = {"x": IONS.observables()["x"]}
    result = vmcs.average(draw, obs, 8e-2, **options, **QUIET)
    truth = IONS.truth()["expect"]["x"] * np.exp(-2 * (width * IONS.times) ** 2)
    assert result.converged and counts[-1] == counts[8]
    assert_covers(result, {"x": truth})
    assert result.state.magnetization()[:, 0].mean() == pytest.approx(truth[-1], abs=8e-2)
    again = vmcs.average(draw, obs, 8e-2, **options, **QUIET)
    np.testing.assert_array_equal(again.expect["x"], result.expect["x"])


def test_auto_expects_something_of_the_samples_only_for_many_weakly_damped_spins():
    def cost(array):
        problem = Problem.read(array.spins.lindbladian(), PLUS, array.times, None, None)
        return registry.METHODS["wigner"].assess(problem.task(Effort.read(3e-2))[0]).work

    many = Array(grid(24), np.inf, XY, 2.0, dephasing=0.01)
    assert cost(many) < 60
    assert cost(replace(many, decay=5.0)) == cost(DIPOLES) == np.inf


THREE = sigmaz(HI, 0) @ sigmaz(HI, 1) @ sigmaz(HI, 2)
SPIN_1 = nk.hilbert.Spin(1, 2)


@pytest.mark.parametrize("ansatz", ["wigner", "dtwa"])
@pytest.mark.parametrize(
    ("model", "start", "options", "message"),
    [
        (vmcs.Lindbladian(THREE), PLUS, {}, "one or two sites"),
        (vmcs.Lindbladian(None, [sigmam(HI, 0) @ sigmam(HI, 1)]), PLUS, {}, "single sites"),
        (vmcs.Lindbladian(sigmaz(SPIN_1, 0)), None, {}, "two levels"),
        (ising(6), np.exp(1j * np.arange(64.0) ** 2) / 8, {}, "mixture of product states"),
        (ising(6), PLUS, {"max_parameters": 5}, "18 parameters"),
    ],
)
def test_what_the_samples_cannot_do_is_refused(ansatz, model, start, options, message):
    with pytest.raises(ValueError, match=message):
        vmcs.solve(model, start, [0, 1], ansatz=ansatz, **options)


def test_a_steady_state_and_gradients_are_refused():
    with pytest.raises(ValueError, match="no steady state"):
        vmcs.steadystate(ising(6), ansatz="wigner")
    with pytest.raises(ValueError, match="samples are random"):
        vmcs.differentiable([ising(6)], PLUS, [0, 1], params=1.0, ansatz="wigner")
