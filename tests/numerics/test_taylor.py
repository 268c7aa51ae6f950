"""The Taylor steps of exact dynamics, against closed forms and SciPy."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.integrate import solve_ivp

import netket_vmcs as vmcs
from netket_vmcs.errors import NonFiniteError
from netket_vmcs.numerics.steppers import Accuracy
from netket_vmcs.numerics.taylor import LinearSystem, TaylorSteps

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")


def steps(matrices, factors, y, dt, total):
    system = LinearSystem([*map(sparse.csr_array, matrices)], factors)
    ode = SimpleNamespace(max_step_error=1e-6, work=0.0, error_norm=lambda _, e: abs(e).max())
    return TaylorSteps(system, ode, 0.0, y, dt, Accuracy(total / 10, total))


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from([1e-4, 1e-7]))
def test_the_steps_bound_their_errors_at_their_ends_and_between(seed, n_pieces, total):
    rng = np.random.default_rng(seed)
    matrices = rng.normal(size=(n_pieces, 5, 5)) * 10 ** rng.uniform(-1, 1)
    matrices -= matrices.transpose(0, 2, 1)
    matrices[0] -= np.diag(rng.random(5))
    frequencies = np.append(0, 10 ** rng.uniform(-1, 1.5, n_pieces - 1))
    start = rng.normal(size=5)

    def factors(t):
        return np.cos(frequencies * t)

    def velocity(t, y):
        return factors(t) @ (matrices @ y)

    exact = solve_ivp(velocity, (0, 1), start, "DOP853", dense_output=True, rtol=1e-13, atol=1e-14)
    stepper, bound = steps(matrices, factors, start, 0.01, total), 0.0
    while (before := stepper.t) < 1:
        stepper.advance(1.0)
        bound += stepper.last_error
        times = np.linspace(before, stepper.t, 4)
        # A rotation can gather the errors of five entries in one.
        assert abs(stepper.along(times) - exact.sol(times).T).max() < 5**0.5 * bound + 1e-11
    assert bound < 1.01 * total


def test_terms_that_vanish_do_not_end_the_series():
    turn = np.array([[0.0, -1], [1, 0]])
    stepper = steps([0 * turn, turn], lambda t: np.array([1, 6 * t**5]), np.eye(2)[0], 1.0, 1e-8)
    while stepper.t < 1:
        stepper.advance(1.0)
    assert stepper.y == pytest.approx([np.cos(1), np.sin(1)], abs=1e-8)


def turned(drive, times, tol):
    """⟨σz⟩ of a spin that `drive` turns about x, with its band."""
    given = ([[qutip.sigmax() / 2, drive]], qutip.basis(2, 0), times, [], {"z": qutip.sigmaz()})
    result = vmcs.mesolve(*given, tol=tol)
    assert result.ansatz == "exact"
    return result.e_data["z"], result.error[0]


@pytest.mark.parametrize(("begin", "tol"), [(0, 1e-10), (1e5, 1e-6)])
def test_a_jump_is_passed_where_times_cannot_place_it_well_enough(begin, tol):
    times = np.linspace(0, 3, 4)
    values, _ = turned(lambda t: 4.0 * (t - begin > 1.3), begin + times, tol)
    assert values == pytest.approx(np.cos(4 * (times - 1.3).clip(0)), abs=tol)


def test_the_band_covers_the_kinks_of_a_sampled_drive():
    knots, samples = np.linspace(0, 4, 41), 3 * np.random.default_rng(0).normal(size=41)
    angles = np.cumsum([0, *(0.05 * (a + b) for a, b in pairwise(samples))])
    values, band = turned(qutip.coefficient(samples, tlist=knots, order=1), knots[::20], 1e-8)
    assert (abs(values - np.cos(angles[::20])) <= band + 1e-14).all()


def test_a_pole_is_reported_at_its_time():
    with pytest.raises(NonFiniteError) as raised:
        turned(lambda t: 1 / (t - 0.71), [0, 1], 1e-3)
    assert raised.value.args[0] == pytest.approx(0.71, abs=1e-9)
