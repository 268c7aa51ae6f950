"""A `VMCSState` of cumulants under the drivers, in files, and standing in for components."""

import json
from pathlib import Path

import netket as nk
import numpy as np
import pytest
from flax import serialization
from helpers import TIMES, evolve, ising, largest_difference, rotations, space, spins
from netket.experimental.dynamics import RK4

import netket_vmcs as vmcs

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
DATA = Path(__file__).parents[2] / "data"
QUIET = {"show_progress": False}
LIND = ising(8)
HI = space(LIND)


def fresh(n_strings=600, ansatz="cumulants"):
    return vmcs.VMCSState(HI, None, [1, 0, 0], rotations(8), ansatz=ansatz, n_strings=n_strings)


@pytest.fixture(scope="module")
def exact():
    return vmcs.reference.mesolve(LIND, [1, 0, 0], TIMES, spins(HI))


@pytest.mark.parametrize("solver", [None, RK4(dt=0.05)], ids=["default", "RK4"])
def test_tdvp(solver, exact):
    state = fresh()
    assert largest_difference(evolve(LIND, state, ode_solver=solver), exact.expect) < 5e-4
    assert 400 < state.parameters["cumulants"].size + 3 <= 600
    np.testing.assert_allclose(
        state.reduced_density_matrix([1, 2, 4]), exact.state.ptrace([1, 2, 4]).full(), atol=5e-4
    )


def test_a_larger_set_has_a_smaller_residual_and_too_small_a_one_warns():
    def residual(n_strings):
        log = nk.logging.RuntimeLog()
        vmcs.TDVP(LIND, fresh(n_strings)).run(3, out=log, tstops=TIMES, **QUIET)
        return max(log.data["residual"].values)

    with pytest.warns(vmcs.AccuracyWarning, match="n_strings"):
        small = residual(9)
    assert 0 < residual(600) < small / 10


def test_steady_state():
    lind = ising(6)
    state = vmcs.VMCSState(space(lind), symmetries=rotations(6), ansatz="cumulants", n_strings=300)
    driver = vmcs.SteadyState(lind, variational_state=state)
    driver.run(**QUIET)
    exact = vmcs.reference.mesolve(lind, None, [0, 30]).expect
    assert driver.converged
    np.testing.assert_allclose(state.magnetization()[0], [exact[a][-1] for a in "xyz"], atol=1e-3)


def test_a_killed_run_resumes_from_its_checkpoint(tmp_path, exact):
    def checkpoint(t, log_data, driver):
        if t > 1:
            raise KeyboardInterrupt
        driver.state.save(tmp_path / "checkpoint")
        return True

    with pytest.raises(KeyboardInterrupt):
        vmcs.TDVP(LIND, fresh()).run(3, tstops=TIMES, callback=checkpoint, **QUIET)
    state = vmcs.VMCSState.load(tmp_path / "checkpoint")
    assert (state.time, state.ansatz) == (TIMES[4], "cumulants")
    later = {name: values[4:] for name, values in exact.expect.items()}
    assert largest_difference(evolve(LIND, state, TIMES[4:]), later) < 5e-4
    copy = serialization.from_bytes(fresh(), serialization.to_bytes(state))
    np.testing.assert_array_equal(copy.correlations(), state.correlations())


def test_a_state_of_format_2_opens_and_runs_on(exact):
    """The file holds `solve`'s state for the paper's model on a ring of 8, from +x, at t = 1."""
    state = vmcs.VMCSState.load(DATA / "format_2_cumulants.vmcs")
    expected = json.loads((DATA / "format_2.json").read_text())
    np.testing.assert_allclose(state.correlations()[0, 1], expected, atol=1e-13)
    assert (state.time, len(state.symmetries), state.patches) == (1, 16, None)
    later = {name: values[4:] for name, values in exact.expect.items()}
    assert largest_difference(evolve(LIND, state, TIMES[4:]), later) < 2e-3


@pytest.mark.parametrize("name", ["sites", "letters", "generators", "term_generators"])
def test_strings_that_do_not_fit_are_refused(name, tmp_path):
    record = dict(np.load(DATA / "format_2_cumulants.vmcs"))
    record[name][-1, 0] = 99
    np.savez(tmp_path / "bad.npz", **record)
    with pytest.raises(ValueError, match="not a complete"):
        vmcs.VMCSState.load(tmp_path / "bad.npz")


def test_arguments_of_the_other_ansatz_are_refused():
    for options in ({"n_components": 4}, {"metric": "husimi"}, {"patch_size": 3}):
        with pytest.raises(ValueError, match="go with"):
            vmcs.VMCSState(HI, ansatz="cumulants", **options)
        assert vmcs.VMCSState(HI, ansatz="auto", **options).ansatz == "coherent"
    with pytest.raises(ValueError, match="go with"):
        vmcs.VMCSState(HI, n_strings=100)
    with pytest.raises(ValueError, match="must be one of"):
        vmcs.solve(LIND, None, TIMES, ansatz="cumulant")
    with pytest.raises(ValueError, match="need no fit"):
        vmcs.TDVP(LIND, fresh(), diag_shift=1e-3)
    with pytest.raises(ValueError, match="needs components"):
        fresh().expect_and_grad(spins(HI)["x"])


@pytest.mark.slow
@pytest.mark.parametrize("ansatz", ["cumulants", "exact"])
def test_the_state_of_a_result_works_as_components_do(ansatz):
    state, zz = vmcs.solve(LIND, [1, 0, 0], TIMES, ansatz=ansatz, **QUIET).state, spins(HI)["zz"]
    value, size = state.expect(zz).mean, state.n_parameters
    parameters = state.parameters
    assert parameters["bloch_vectors"].shape == (state.n_components, 8, 3)
    assert size == state.n_components * 25
    state.parameters = parameters
    assert (state.ansatz, state.expect(zz).mean) == (ansatz, value)

    gradient, step, values = state.expect_and_grad(zz)[1], np.eye(state.n_components)[1], []
    for h in (1e-5, -1e-5):
        state.parameters = parameters | {"weights": parameters["weights"] + h * step}
        values.append(state.expect(zz).mean)
    assert state.ansatz == "coherent"
    assert np.mean(values) == pytest.approx(value, abs=1e-3)
    assert (values[0] - values[1]) / 2e-5 == pytest.approx(float(gradient["weights"][1]), abs=1e-6)


@pytest.mark.slow
def test_on_a_large_lattice_it_turns_into_patches_and_runs_on(exact):
    lind = ising(24)
    state = vmcs.solve(lind, [1, 0, 0], TIMES[:5], **QUIET).state
    means = state.magnetization()
    assert state.parameters.keys() == {"background", "offsets", "weights"}
    state.add_components(2)
    np.testing.assert_allclose(state.magnetization(), means, atol=1e-12)
    later = {name: values[4:] for name, values in exact.expect.items()}
    assert largest_difference(evolve(lind, state, TIMES[4:]), later) < 5e-3


def test_a_drivers_metric_converts_a_state_that_stands_in():
    state = fresh(ansatz="auto")
    vmcs.TDVP(LIND, state, metric="husimi")
    assert state.ansatz == "coherent"
    np.testing.assert_allclose(state.magnetization(), np.tile([1, 0, 0], (8, 1)), atol=1e-13)
