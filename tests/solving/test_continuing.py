import netket as nk
import pytest
from helpers import TIMES, ising, largest_difference, space, spins
from netket.operator.spin import sigmax

import netket_vmcs as vmcs

QUIET = {"show_progress": False}


def with_field(lind, site):
    field = 1.5 * sigmax(space(lind), site)
    return nk.operator.LocalLiouvillian(lind.hamiltonian + field, lind.jump_operators)


@pytest.mark.parametrize(
    ("ansatz", "after", "tol"),
    [
        ("exact", with_field(ising(6, 1, 3), 1), 1e-5),
        ("cumulants", ising(6, 1, 3), 1e-3),
        ("cumulants", with_field(ising(6, 1, 3), 1), 1e-3),
        ("cumulants", ising(6, 3, 0), 1e-3),
        ("coherent", ising(6, 1, 1), 1e-2),
    ],
    ids=["exact", "kept", "broken", "uncoupled", "coherent"],
)
def test_a_quench_goes_on_from_a_result(ansatz, after, tol):
    before, obs = ising(6, 2, 3), spins(space(after))
    first = vmcs.solve(before, [1, 0, 0], [0, 1], obs, tol, ansatz=ansatz, **QUIET)
    second = vmcs.solve(after, first.state, 1 + TIMES, obs, tol, ansatz=ansatz, **QUIET)
    middle = vmcs.reference.mesolve(before, [1, 0, 0], [0, 1], rtol=1e-9, atol=1e-11).state
    start = vmcs.solve(before, [1, 0, 0], [0, 1], tol=1e-7, ansatz="exact", **QUIET).state
    assert (start.to_qobj() - middle).norm() < 1e-6
    exact = vmcs.reference.mesolve(after, start, TIMES, obs).expect
    assert second.converged and largest_difference(second.expect, exact) < tol


@pytest.mark.parametrize("size", [3, 10])
def test_the_error_of_a_start_carries_over_and_is_saved(size, tmp_path):
    with pytest.warns(vmcs.AccuracyWarning):
        rough = vmcs.solve(
            ising(20), [1, 0, 0], [0, 2], max_parameters=size, ansatz="cumulants", **QUIET
        )
    rough.state.save(tmp_path / "state")
    with pytest.warns(vmcs.AccuracyWarning, match="that it starts from"):
        result = vmcs.solve(ising(20, 1), vmcs.VMCSState.load(tmp_path / "state"), [0, 1], **QUIET)
    assert result.error["x"][0] >= rough.error["x"][-1] and not result.converged


def test_a_fresh_state_is_a_start_for_any_ansatz():
    lind = ising(14)
    fresh = vmcs.VMCSState(space(lind), initial_state=[0, 1, 0])
    results = [vmcs.solve(lind, start, [0, 1], **QUIET).expect for start in (fresh, [0, 1, 0])]
    assert largest_difference(*results) < 1e-12


def test_starts_that_cannot_go_on_are_refused():
    lind = ising(14)
    cumulants, components = (
        vmcs.solve(lind, [1, 0, 0], [0, 0.3], tol=0.05, ansatz=ansatz, **QUIET).state
        for ansatz in ("cumulants", "coherent")
    )
    for call, words in [
        (lambda: vmcs.solve(lind, cumulants, TIMES, ansatz="coherent"), "same `ansatz`"),
        (lambda: vmcs.solve(with_field(lind, 0), components, TIMES), "that both share"),
        (lambda: vmcs.solve(ising(13), cumulants, TIMES), "same space"),
        (lambda: vmcs.VMCSState(space(lind), initial_state=cumulants), "to a driver"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    assert len(vmcs.find_symmetries(with_field(lind, 0), cumulants)) == 2
