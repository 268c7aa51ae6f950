import netket as nk
import numpy as np
import pytest
from helpers import ising, largest_difference, rotations, space, spins
from netket.operator.spin import sigmam, sigmap, sigmax, sigmaz

import netket_vmcs as vmcs

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
HI = nk.hilbert.Spin(1 / 2, 4)
PAIR = nk.hilbert.Spin(1 / 2, 2)


def relax(lind, state, n_iter=None):
    driver, log = vmcs.SteadyState(lind, variational_state=state), nk.logging.RuntimeLog()
    driver.run(n_iter, out=log, obs=spins(space(lind)), show_progress=False)
    return driver, log


def test_it_stops_at_qutips_steady_state_and_sooner_from_a_warm_start():
    state, lengths = vmcs.VMCSState(HI, 10, symmetries=rotations(4)), []
    for g in (2.0, 2.005):
        driver, log = relax(ising(4, g), state)
        exact = vmcs.reference.steadystate(ising(4, g), spins(HI)).expect
        assert driver.converged
        assert (
            largest_difference({name: log.data[name]["Mean"][-1] for name in exact}, exact) < 1e-3
        )
        assert driver.ldagl.mean < 1e-5
        assert log.data["x"].iters.tolist() == list(range(len(log.data["x"])))
        lengths.append(len(log.data["x"]))
    assert lengths[1] < lengths[0]


def test_a_warm_start_from_a_product_state_still_builds_correlations():
    state = vmcs.VMCSState(HI, 10, [1, 0, 0], rotations(4))
    vmcs.TDVP(ising(4, g=0), state).run(200, show_progress=False)
    relax(ising(4), state)
    exact = vmcs.reference.steadystate(ising(4)).state.full()
    np.testing.assert_allclose(state.to_matrix(), exact, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ham", "jumps", "n_iter", "message"),
    [
        (sigmax(PAIR, 1), [], None, "no dissipation"),
        (sigmax(PAIR, 1), [sigmam(PAIR, 0)], None, "limit cycle"),
        (sigmax(PAIR, 1), [sigmam(PAIR, 0), sigmam(PAIR, 1)], 2, "run on"),
        (sigmaz(PAIR, 1), [sigmam(PAIR, 0), 2e-3 * sigmam(PAIR, 1)], None, "slow"),
    ],
    ids=["closed", "limit cycle", "cut short", "hidden slow decay"],
)
def test_it_says_when_it_has_not_converged(ham, jumps, n_iter, message):
    state = vmcs.VMCSState(PAIR, initial_state=[0, 0, 1])
    with pytest.warns(vmcs.AccuracyWarning, match=message):
        driver, _ = relax(nk.operator.LocalLiouvillian(ham, jumps), state, n_iter)
    assert not driver.converged


def test_it_says_when_the_ansatz_is_too_small():
    with pytest.warns(vmcs.AccuracyWarning, match="does not hold this steady state"):
        relax(ising(4), vmcs.VMCSState(HI, 1, symmetries=rotations(4)))


def test_a_driven_model_is_refused():
    for lind in (lambda t: ising(4), [ising(4), (sigmax(HI, 0), np.cos)]):
        with pytest.raises(TypeError, match="depends on time"):
            vmcs.SteadyState(lind, variational_state=vmcs.VMCSState(HI))
        with pytest.raises(TypeError, match="depends on time"):
            vmcs.steadystate(lind)


def test_a_slow_mode_that_only_the_couplings_make_is_not_taken_for_rest():
    """Under strong dephasing, weak hopping evens out the two spins at a rate of 4e-6."""
    hop = 1e-3 * (sigmam(PAIR, 0) @ sigmap(PAIR, 1) + sigmap(PAIR, 0) @ sigmam(PAIR, 1))
    lind = nk.operator.LocalLiouvillian(hop, [0.5 * sigmaz(PAIR, i) for i in range(2)])
    start = [[0, 0, 1], [0, 0, -0.5]]
    with pytest.warns(vmcs.AccuracyWarning, match="slow"):
        assert not relax(lind, vmcs.VMCSState(PAIR, initial_state=start), 30)[0].converged
    state = vmcs.VMCSState(PAIR, initial_state=start, ansatz="cumulants")
    assert relax(lind, state)[0].converged
    np.testing.assert_allclose(state.magnetization()[:, 2], 0.25, atol=1e-4)


def test_netkets_arguments_and_counts(tmp_path):
    driver = vmcs.SteadyState(
        ising(4), variational_state=vmcs.VMCSState(HI, 10, symmetries=rotations(4))
    )
    with pytest.warns(vmcs.AccuracyWarning):
        for _ in range(2):
            driver.run(2, tmp_path / "run", write_every=1, save_params_every=1, show_progress=False)
    assert driver.step_count == 4
    assert (tmp_path / "run.log").exists()
