"""Steady states with modes that are almost too slow to be told from conserved quantities."""

import netket as nk
import numpy as np
import pytest
import qutip
from helpers import on_site
from netket.operator.spin import sigmam, sigmap, sigmaz
from scipy import sparse

import netket_vmcs as vmcs
from netket_vmcs.numerics.slow_modes import long_time_limit

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")


def paulis(n):
    return [[on_site(o, i, n) for i in range(n)] for o in (qutip.sigmax(), qutip.sigmaz())]


def hopping(n):
    lower = [on_site(qutip.sigmam(), i, n) for i in range(n)]
    forwards = sum(lower[i] * lower[i + 1].dag() for i in range(n - 1))
    return forwards + forwards.dag()


def detuned(field, n=2):
    """One excitation leaves a detuned site, and dephasing spreads it evenly."""
    z = paulis(n)[1]
    return hopping(n) + field * z[0], z, qutip.basis([2] * n, [0] + [1] * (n - 1)), z[0], 2 / n - 1


def tilted(field):
    """The same along an oblique axis, where rounding touches every equation."""
    (x, z), (ham, jumps, start, observable, right) = paulis(2), detuned(field)
    turn = (-0.3j * sum(z)).expm() * (-0.4j * sum(x)).expm()
    ham, observable, *jumps = (turn * o * turn.dag() for o in (ham, observable, *jumps))
    return ham, jumps, turn * start, observable, right


def blockaded():
    """Each spin alone would relax at once, and the coupling detunes that."""
    x, z = paulis(2)
    return sum(x) + 1e5 * z[0] * z[1], z, qutip.basis([2, 2], [0, 1]), z[0] * z[1], 0


def frozen(field):
    """Dephasing holds a spin against a weak field, unless that is exactly 0."""
    x, z = paulis(2)
    ham = field * x[0] + z[0] + z[0] * z[1]
    return ham, z, qutip.basis([2, 2], [0, 1]), z[0], float(field == 0)


def leaking():
    """Hopping alone would keep all spins up, and a weak field on one of them does not."""
    x, z = paulis(3)
    return hopping(3) + z[0] * z[1] + z[2] + 1e-7 * x[2], z, qutip.basis([2] * 3, [0] * 3), z[1], 0


def steady(problem, **options):
    ham, jumps, start, observable, right = problem
    result = vmcs.steadystate(
        ham, jumps, {"o": observable}, initial_state=start, show_progress=False, **options
    )
    return result, abs(result.expect["o"] - right)


@pytest.mark.parametrize("ansatz", ["auto", "closure"])
@pytest.mark.parametrize(
    "problem", [detuned(5e4), detuned(5e8), detuned(5e6, 3), tilted(500), frozen(0)]
)
def test_a_very_slow_mode_relaxes_and_a_conserved_quantity_does_not(problem, ansatz):
    result, error = steady(problem, ansatz=ansatz)
    assert result.converged and error <= result.error["o"] + 1e-12


@pytest.mark.parametrize("problem", [blockaded(), frozen(1e-8), leaking()])
def test_a_slow_mode_beside_fast_dephasing_is_solved_exactly(problem):
    result, error = steady(problem)
    assert result.converged and error < 1e-5


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (tilted(5e6), {"ansatz": "exact"}),
        (tilted(5e6), {"ansatz": "closure"}),
        (blockaded(), {"ansatz": "cumulants"}),
        (frozen(1e-8), {"ansatz": "cumulants"}),
        (leaking(), {"ansatz": "cumulants"}),
        (detuned(5e4), {"period": 1e-4}),
        (frozen(1e-8), {"period": 1.0}),
    ],
)
def test_a_mode_that_cannot_be_resolved_is_in_the_error(problem, options):
    with pytest.warns(vmcs.AccuracyWarning, match="steady state"):
        result, error = steady(problem, **options)
    assert not result.converged and error <= 1.01 * result.error["o"]


def test_a_fast_drive_that_averages_out_leaves_a_slow_mode():
    x, z, frequency = qutip.sigmax(), qutip.sigmaz(), 1e6
    problem = ([z, [x, lambda t: np.cos(frequency * t)]], [z], qutip.basis(2, 0), z, 0)
    with pytest.warns(vmcs.AccuracyWarning, match="rates differ"):
        result, error = steady(problem, period=2 * np.pi / frequency)
    assert error <= result.error["o"]


def test_the_reference_relaxes_a_very_slow_mode_too():
    hi = nk.hilbert.Spin(1 / 2, 2)
    z = [sigmaz(hi, 0), sigmaz(hi, 1)]
    ham = sigmap(hi, 0) @ sigmam(hi, 1) + sigmam(hi, 0) @ sigmap(hi, 1) + 5e4 * z[0]
    start = [[0, 0, 1], [0, 0, -1]]
    found = vmcs.reference.steadystate(vmcs.Lindbladian(ham, z), {"z": z[0]}, initial_state=start)
    assert abs(found.expect["z"]) < 1e-5


@pytest.mark.parametrize(("turning", "decay"), [(1e-13, 0), (0, 1e-13)])
def test_long_steps_tell_a_slow_oscillation_from_a_slow_decay(turning, decay):
    matrix = np.array([[-1, 0, 0], [0, -decay, turning], [0, -turning, -decay]])

    def factorise(shift):
        return np.linalg.inv(shift * np.eye(3) - matrix).__matmul__

    limit = long_time_limit(sparse.csr_array(matrix), np.ones(3), factorise, 1e8, 1.0)
    assert np.abs(limit.values).max() < 1e-3
    assert limit.distance > 0.5 if turning else limit.distance < 1e-2
