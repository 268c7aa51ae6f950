import numpy as np
import pytest
import qutip
from helpers import TIMES, ising, on_site, random_qutip_model, space
from hypothesis import given, settings
from hypothesis import strategies as st
from netket.operator.spin import sigmax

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


def test_solve_and_sweep_take_qutips_operators():
    whole = qutip.liouvillian(HAM, JUMPS)
    exact = qutip.mesolve(whole, START, TIMES, e_ops=[Z]).expect[0]
    solved = vmcs.solve(whole, START, TIMES, {"z": Z})
    swept = vmcs.sweep(lambda x: x * whole, [1.0], {"z": Z}, times=TIMES, initial_state=START)
    np.testing.assert_allclose([solved.expect["z"], swept.expect["z"][0]], [exact] * 2, atol=1e-4)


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


UNEQUAL = qutip.jmat(1, "x") & qutip.sigmaz()
DECAYS = [qutip.jmat(1, "-") & qutip.qeye(2), qutip.qeye(3) & qutip.sigmam()]
KET, LEVEL = qutip.basis([3, 2], [1, 0]), qutip.jmat(1, "z") & qutip.qeye(2)
SWAPPED_KET, SWAPPED = KET.permute([1, 0]), LEVEL.permute([1, 0])


@pytest.mark.parametrize(
    "call",
    [
        lambda: vmcs.mesolve(UNEQUAL, SWAPPED_KET, TIMES, DECAYS, [LEVEL]),
        lambda: vmcs.mesolve(UNEQUAL, SWAPPED_KET.proj(), TIMES, DECAYS, [LEVEL]),
        lambda: vmcs.mesolve(UNEQUAL, KET, TIMES, [SWAPPED], [LEVEL]),
        lambda: vmcs.mesolve(UNEQUAL, KET, TIMES, DECAYS, [SWAPPED]),
        lambda: vmcs.mesolve(UNEQUAL, KET, TIMES, DECAYS, [SWAPPED_KET]),
        lambda: vmcs.mesolve(
            UNEQUAL, KET, TIMES, DECAYS, [qutip.QobjEvo([SWAPPED, np.ones(2)], tlist=[0, 3])]
        ),
        lambda: vmcs.mesolve(UNEQUAL, KET, TIMES, DECAYS, [LEVEL]).state.expect(SWAPPED),
        lambda: vmcs.steadystate(UNEQUAL, DECAYS, {"o": SWAPPED}),
        lambda: vmcs.steadystate(UNEQUAL, DECAYS, initial_state=SWAPPED_KET),
        lambda: vmcs.correlation(UNEQUAL, TIMES, LEVEL, SWAPPED, c_ops=DECAYS),
        lambda: vmcs.spectrum(UNEQUAL, [0.0], SWAPPED, LEVEL, c_ops=DECAYS),
    ],
)
def test_subsystems_in_another_order_are_refused(call):
    with pytest.raises(ValueError, match=r"dims .*\[3, 2\]"):
        call()


def test_flat_dims_are_read_in_the_order_of_the_model():
    ket, level = qutip.Qobj(KET.full()), qutip.Qobj(LEVEL.full())
    exact = qutip.mesolve(UNEQUAL, KET, TIMES, DECAYS, e_ops=[LEVEL]).expect[0]
    result = vmcs.mesolve(UNEQUAL, ket, TIMES, DECAYS, [level, qutip.QobjEvo(level)])
    np.testing.assert_allclose(result.expect, [exact, exact], atol=1e-4)


def test_a_number_as_a_coefficient_is_constant():
    try:
        half = qutip.QobjEvo([Z, 0.5])
    except (TypeError, ValueError):
        pytest.skip("This QuTiP takes no number as a coefficient.")
    exact = qutip.steadystate(HAM + 0.5 * Z, [0.5j * JUMPS[0], *JUMPS[1:]])
    for ham in ([HAM, [Z, 0.5]], HAM + 2 * half * half.dag() * Z):
        result = vmcs.steadystate(ham, [[JUMPS[0], 0.5j], *JUMPS[1:]], show_progress=False)
        assert distance([result.final_state], [exact]) < 1e-5


def test_mesolve_takes_a_lindbladian_that_holds_its_own_jumps():
    lind = ising(3)
    drive, own = sigmax(space(lind), 1), vmcs.Lindbladian(lind.hamiltonian, lind.jump_operators)
    driven = [HAM, [on_site(qutip.sigmax(), 1, 3), lambda t: np.sin(t)]]
    for model, ham in ((own, HAM), (lind, HAM), ([own, (drive, np.sin)], driven)):
        exact = qutip.mesolve(ham, START, TIMES, JUMPS, e_ops=[Z]).expect
        np.testing.assert_allclose(
            vmcs.mesolve(model, START, TIMES, [], [Z]).expect, exact, atol=1e-4
        )
    for ham, jumps in ((own, JUMPS), (lind.hamiltonian, lind.jump_operators), (HAM, [own])):
        with pytest.raises(TypeError, match=r"vmcs\.Lindbladian\(H, "):
            vmcs.mesolve(ham, START, TIMES, jumps, [Z])


@pytest.mark.filterwarnings("ignore::netket_vmcs.AccuracyWarning")
def test_a_function_is_called_once_for_each_time_and_its_error_grows_with_its_size():
    ham, jumps = vmcs.reference.to_qutip(ising(7))
    start, z = qutip.basis([2] * 7, [1] * 7), on_site(qutip.sigmaz(), 0, 7)
    times, calls = TIMES[:5], []

    def scaled(t, state):
        calls.append(t)
        return np.array([1, 300]) * qutip.expect(z, state)

    e_ops = [scaled, qutip.QobjEvo(300 * z), lambda t, state: state.ptrace(0)]
    result = vmcs.mesolve(ham, start, times, jumps, e_ops, ansatz="cumulants", tol=1e-2)
    assert len(result.runs) > 1 and calls == list(times)
    exact = qutip.mesolve(ham, start, times, jumps, e_ops=e_ops[:2]).expect
    assert result.expect[0].shape == result.error[0].shape == (5, 2)
    for values, error, right in zip(result.expect, result.error, exact, strict=False):
        assert (np.abs(values - right) <= error).all()
    assert result.error[0][:, 0].max() < 1e-2 < result.error[0][:, 1].max()
    assert not result.converged and result.expect[2][-1].dims == [[2], [2]]
    assert "<table" in result._repr_html_()


@pytest.mark.parametrize("form", range(2))
def test_a_sampled_pulse_is_seen_inside_a_product(form):
    fine = np.linspace(0, 20, 401)
    pulse = qutip.coefficient((np.arange(401) == 93) * np.pi / 0.1, tlist=fine, order=1)
    x, one = qutip.sigmax(), qutip.QobjEvo(lambda t: qutip.qeye(2))
    ham = [qutip.QobjEvo([x, pulse]) * one, (one * x * pulse).dag()][form]
    result = vmcs.mesolve(ham, qutip.basis(2, 1), [0, 20], e_ops=[qutip.sigmaz()])
    assert result.expect[0][-1] == pytest.approx(1, abs=1e-3)
