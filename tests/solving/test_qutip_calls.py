import numpy as np
import pytest
import qutip
from helpers import TIMES, ising, on_site, random_qutip_model
from hypothesis import given, settings
from hypothesis import strategies as st

import netket_vmcs as vmcs

HAM, JUMPS = vmcs.reference.to_qutip(ising(3))
START, Z = qutip.basis([2] * 3, [0, 1, 1]), on_site(qutip.sigmaz(), 1, 3)


def distance(first, second):
    return max((a - b).norm() for a, b in zip(first, second, strict=True))


@pytest.mark.parametrize("form", range(5))
@settings(max_examples=2)
@given(seed=st.integers(0, 1000))
def test_superoperators_give_qutips_states(seed, form):
    ham, jumps = random_qutip_model(3, seed)
    whole, (first, *rest) = qutip.liouvillian(ham, jumps), jumps
    sandwich, decay = qutip.sprepost(first, first.dag()), -0.5 * first.dag() * first
    turning = [[-1j * qutip.spre(Z), lambda t: t], [qutip.spost(Z), lambda t: 1j * t]]
    H, c_ops = [
        (whole, []),
        (ham, [qutip.lindblad_dissipator(first), *rest]),
        (ham, [sandwich, qutip.spre(decay) + qutip.spost(decay), *rest]),
        ([whole, *turning], [first]),
        (lambda t: qutip.liouvillian(Z, JUMPS[:1]) * (1 + t), []),
    ][form]
    times = TIMES[:2]
    exact = qutip.mesolve(H, START, times, c_ops).states
    assert distance(vmcs.mesolve(H, START, times, c_ops).states, exact) < 1e-4


def test_a_superoperator_that_loses_the_trace_is_refused():
    with pytest.raises(ValueError, match="trace 1"):
        vmcs.mesolve(HAM, START, TIMES, [qutip.to_super(JUMPS[0])])


@pytest.mark.parametrize("options", [{}, {"store_states": True}, {"store_final_state": True}])
def test_functions_kets_and_stored_states_are_as_in_qutip(options):
    def purity(t, state):
        return t * state.purity()

    moving = qutip.QobjEvo([Z, lambda t: np.sin(t)])
    e_ops = {"purity": purity, "z": Z, "start": START, "moving": moving}
    result = vmcs.mesolve(HAM, START, TIMES, JUMPS, e_ops, options=options)
    e_ops["start"] = START.proj()
    exact = qutip.mesolve(HAM, START, TIMES, JUMPS, e_ops=e_ops, options={"store_states": True})
    assert result.converged and list(result.e_data) == list(e_ops)
    np.testing.assert_allclose(result.expect, exact.expect, atol=1e-4)
    assert len(result.states) == len(TIMES) * ("store_states" in options)
    assert distance([result.final_state], exact.states[-1:]) < 1e-4
    assert result.stats["num_collapse"] == 3 and result.stats["run time"] > 0


def test_states_of_a_large_lattice_are_vmcs_states():
    ham, jumps = vmcs.reference.to_qutip(ising(13))
    z, start = on_site(qutip.sigmaz(), 0, 13), qutip.basis([2] * 13, [1] * 13)
    e_ops = [z, lambda t, state: state.magnetization()[0, 2]]
    result = vmcs.mesolve(ham, start, TIMES[:5], jumps, e_ops, options={"store_states": True})
    assert isinstance(result.final_state, vmcs.VMCSState) and result.converged
    assert [state.time for state in result.states] == list(TIMES[:5])
    np.testing.assert_allclose(*result.expect, atol=1e-12)


def test_density_matrices_from_an_incomplete_set_get_a_warning():
    ham, jumps = vmcs.reference.to_qutip(ising(7))
    with pytest.warns(vmcs.AccuracyWarning, match="a few sites at a time"):
        vmcs.mesolve(ham, [1, 0, 0], [0, 1], jumps, ansatz="cumulants")


def test_steadystate_takes_qutips_arguments():
    exact, quiet = qutip.steadystate(HAM, JUMPS), {"show_progress": False}
    for result in (
        vmcs.steadystate(HAM, JUMPS, {"z": Z}, **quiet),
        vmcs.steadystate(HAM, JUMPS, obs={"z": Z}, **quiet),
        vmcs.steadystate(HAM, c_ops=JUMPS, **quiet),
        vmcs.steadystate(qutip.liouvillian(HAM, JUMPS), **quiet),
    ):
        assert distance([result.final_state], [exact]) < 1e-5
        assert result.expect["z"] == pytest.approx(qutip.expect(Z, exact), abs=1e-5)
