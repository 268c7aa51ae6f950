"""`Result.error` is the largest of its named parts, in every call."""

import netket as nk
import numpy as np
import pytest
import qutip
from helpers import TIMES, ising, space
from netket.operator.spin import sigmam, sigmap, sigmax

import netket_vmcs as vmcs
from netket_vmcs.solving.results import by_name

QUIET = {"show_progress": False}
RING = ising(12)
UP, DOWN = sigmap(space(RING), 0), sigmam(space(RING), 0)
SMALL = ising(3)
CALLS = {
    "solve": (lambda: vmcs.solve(RING, [1, 0, 0], TIMES, **QUIET), "truncation"),
    "exact": (lambda: vmcs.solve(SMALL, [1, 0, 0], TIMES, **QUIET), "time steps"),
    "steady": (lambda: vmcs.steadystate(RING, **QUIET), "truncation"),
    "cycle": (
        lambda: vmcs.steadystate(
            [SMALL, (sigmax(space(SMALL), 0), np.cos)], period=2 * np.pi, **QUIET
        ),
        "time steps",
    ),
    "mesolve": (
        lambda: vmcs.mesolve(
            qutip.sigmax(),
            qutip.basis(2),
            TIMES,
            e_ops=[qutip.sigmaz(), lambda t, rho: rho.purity()],
        ),
        "time steps",
    ),
    "correlation": (lambda: vmcs.correlation(RING, TIMES, [UP, DOWN], DOWN, **QUIET), "truncation"),
    "spectrum": (
        lambda: vmcs.spectrum(
            qutip.sigmax(), [0, 2], qutip.sigmap(), qutip.sigmam(), c_ops=[qutip.sigmam()], **QUIET
        ),
        "quadrature",
    ),
    "gap": (lambda: vmcs.gap(SMALL, **QUIET), "truncation"),
}


@pytest.mark.parametrize("name", CALLS)
def test_start_and_noise_add_to_the_largest_other_part(name):
    call, largest = CALLS[name]
    result = call()
    for each in [result, *([result.cycle] if result.cycle else [])]:
        parts = {part: list(by_name(errors).values()) for part, errors in each.error_parts.items()}
        assert list(parts) == [
            "truncation",
            "time steps",
            "start",
            "steady state",
            "quadrature",
            "sampling",
        ]
        assert all(type(errors) is type(each.error) for errors in each.error_parts.values())
        biases = [errors for part, errors in parts.items() if part not in ("start", "sampling")]
        total = np.max(biases, axis=0) + parts["start"] + parts["sampling"]
        np.testing.assert_allclose(total, [*by_name(each.error).values()], rtol=1e-14)
        assert max(parts, key=lambda part: np.max(parts[part])) == largest


def test_an_exact_solution_has_no_truncation_error():
    parts = vmcs.solve(SMALL, [1, 0, 0], TIMES, **QUIET).error_parts
    assert parts["truncation"]["x"].max() < 1e-14 < parts["time steps"]["x"].min()


def test_a_warning_names_the_largest_part_and_its_remedy_at_the_users_line():
    with pytest.warns(
        vmcs.AccuracyWarning, match="'truncation'.*`max_parameters` \\(now 9"
    ) as caught:
        rough = vmcs.solve(RING, [1, 0, 0], [0, 2], max_parameters=9, ansatz="cumulants", **QUIET)
    assert caught[0].filename == __file__
    with pytest.warns(vmcs.AccuracyWarning, match="'start'.*state that it starts from") as caught:
        later = vmcs.correlation(RING, [0, 0.5], UP, DOWN, initial_state=rough.state, **QUIET)
    assert caught[0].filename == __file__
    assert later.error[0] > later.error_parts["start"][0] > 0.99 * later.error[0] > 1e-3
    undamped = nk.operator.LocalLiouvillian(sigmax(space(SMALL), 1), [sigmam(space(SMALL), 0)])
    with pytest.warns(vmcs.AccuracyWarning, match="limit cycle.*'steady state'"):
        vmcs.steadystate(undamped, **QUIET)
