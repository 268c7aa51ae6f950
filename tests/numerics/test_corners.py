"""Runge-Kutta steps across the jumps and kinks of a drive, against closed forms."""

import netket as nk
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from netket.operator.spin import sigmax, sigmaz

import netket_vmcs as vmcs
from netket_vmcs.numerics.corners import smooth_step

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")


def step_from(t, end, function):
    return smooth_step(lambda t: np.array([1, function(t)]), np.ones(2), t, end, lambda _: 1e-9)


@given(st.floats(0.01, 1), st.sampled_from([0.0, 1e3]))
def test_one_step_ends_at_a_jump_and_the_next_few_cross_it(share, start):
    t, jump, ends = start, start + share, []
    while t < jump:
        t, error = step_from(t, start + 1, lambda t: float(t >= jump))
        ends.append(t)
        assert error < 1e-8
    assert len(ends) <= 3 and np.allclose(ends, jump, rtol=0, atol=1e-7)


def test_a_smooth_drive_cuts_no_step_and_one_that_is_not_finite_is_left_to_the_integrator():
    assert step_from(0, 1, np.cos) == (1, pytest.approx(0, abs=1e-11))
    assert step_from(0, 1, lambda t: np.inf if t > 0.5 else 1) == (1, 0)


@pytest.mark.parametrize("ansatz", ["cumulants", "closure", "coherent"])
@pytest.mark.parametrize("has_jumps", [True, False])
def test_the_band_covers_a_drive_with_corners_at_unknown_times(ansatz, has_jumps):
    """A field along x turns the spins by twice its integral."""
    rng, hilbert = np.random.default_rng(0), nk.hilbert.Spin(1 / 2, 2)
    knots, values = np.sort([0, 2, *rng.uniform(0, 2, 6)]), rng.uniform(-4, 4, 8)
    values[3] *= 10 if has_jumps else 1

    def field(t):
        return (
            values[knots.searchsorted(t, "right") - 1] if has_jumps else np.interp(t, knots, values)
        )

    times = np.linspace(0, 2, 5)
    edges = np.union1d(knots, times)
    areas = np.diff(edges) * [*map(field, (edges[1:] + edges[:-1]) / 2)]
    exact = np.cos(2 * np.append(0, areas.cumsum())[edges.searchsorted(times)])
    drive = vmcs.Lindbladian(sigmax(hilbert, 0) + 0.7 * sigmax(hilbert, 1))
    lind = [vmcs.Lindbladian(0.3 * sigmax(hilbert, 1)), (drive, field)]
    obs = {"z": sigmaz(hilbert, 0)}
    result = vmcs.solve(lind, [0, 0, 1], times, obs, ansatz=ansatz, show_progress=False)
    # The estimate for steps of third order has no margin, even without corners.
    margin = 1.5 if ansatz == "coherent" else 1
    assert (np.abs(result.expect["z"] - exact) <= margin * result.error["z"]).all()
