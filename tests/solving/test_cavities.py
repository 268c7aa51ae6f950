import netket as nk
import numpy as np
import pytest
import qutip
from helpers import TIMES, evolve, largest_difference, random_qobj
from hypothesis import given, settings
from hypothesis import strategies as st
from netket.operator.boson import destroy, number
from netket.operator.spin import sigmam, sigmap, sigmaz

import netket_vmcs as vmcs

QUIET = {"show_progress": False}


def cavity(couplings, levels, drive=0.3):
    hi = nk.hilbert.Fock(levels - 1) * nk.hilbert.Spin(1 / 2, len(couplings))
    a = destroy(hi, 0)
    half = drive * a + sum(g * a @ sigmap(hi, i) for i, g in enumerate(couplings, 1))
    jumps = [a, *(0.5 * sigmam(hi, i) for i in range(1, hi.size))]
    obs = {"n": number(hi, 0), "a": a, "z": sigmaz(hi, 1), "az": a @ sigmaz(hi, hi.size - 1)}
    return nk.operator.LocalLiouvillian((half + half.H).collect(), jumps), obs


@pytest.mark.parametrize("ansatz", ["exact", "cumulants"])
@settings(max_examples=4)
@given(dims=st.permutations([2, 3, 2]), seed=st.integers(0, 100), closed=st.booleans())
def test_any_sites_in_any_order_match_qutip(ansatz, dims, seed, closed):
    rng, dims = np.random.default_rng(seed), [*dims, 3][: 3 + (closed and ansatz == "exact")]

    def on(*sites):
        return random_qobj(rng, dims, sites)

    half, jumps, obs = on(2, 0) + on(0, 1), [] if closed else [on(1), on(2, 1)], [on(1, 2), on(0)]
    start = (qutip.basis(dims, [0] * len(dims)) + 1j * qutip.basis(dims, [1] * len(dims))).unit()
    problem = (half + half.dag(), start, TIMES, jumps)
    result = vmcs.mesolve(*problem, obs, tol=1e-4, ansatz=ansatz)
    exact = qutip.mesolve(*problem, e_ops=obs, options={"store_final_state": True})
    assert result.converged and np.abs(np.subtract(result.expect, exact.expect)).max() < 1e-4
    assert (
        result.final_state - (exact.final_state.proj() if closed else exact.final_state)
    ).norm() < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("couplings", [[0.5, 0.5], [0.3, 0.7]])
def test_atoms_in_a_cavity_by_cumulants_match_qutip(couplings, tmp_path):
    lind, obs = cavity(couplings, 6)
    start = [np.eye(6)[0], [0, 0, 1], [0, 0, 1]]
    result = vmcs.solve(lind, start, TIMES, obs, 3e-3, ansatz="cumulants", **QUIET)
    exact = vmcs.reference.mesolve(lind, start, TIMES, obs)
    assert result.converged and largest_difference(result.expect, exact.expect) < 3e-3

    result.state.save(tmp_path / "state")
    state = vmcs.VMCSState.load(tmp_path / "state")
    assert (
        np.abs(state.reduced_density_matrix([0, 2]) - exact.state.ptrace([0, 2]).full()).max()
        < 3e-3
    )
    assert state.magnetization()[1, 2] == pytest.approx(result.expect["z"][-1])
    zz = (sigmaz(state.hilbert_physical, 1) @ sigmaz(state.hilbert_physical, 2)).to_dense()
    assert state.correlations()[1, 2, 2, 2] == pytest.approx(
        np.trace(zz @ exact.state.full()), abs=1e-2
    )


@pytest.mark.slow
def test_a_driver_and_a_spectrum_take_a_cavity():
    lind, obs = cavity([0.6], 5, 0.2)
    exact = vmcs.reference.mesolve(lind, None, TIMES, obs).expect
    assert (
        largest_difference(evolve(lind, vmcs.VMCSState(lind.hilbert.physical), obs=obs), exact)
        < 1e-3
    )
    (ham, jumps), omegas = vmcs.reference.to_qutip(lind), np.linspace(-2, 2, 9)
    exact = qutip.spectrum(ham, omegas, jumps, jumps[0].dag(), jumps[0])
    for ansatz in ("exact", "cumulants"):
        options = {"c_ops": jumps, "tol": 1e-4, "ansatz": ansatz, **QUIET}
        result = vmcs.spectrum(ham, omegas, jumps[0].dag(), jumps[0], **options)
        assert np.abs(result.expect - exact).max() < 1e-4


def test_a_full_highest_level_gets_a_warning_for_a_boson_only():
    lind, obs = cavity([0.5], 3, 2.0)
    ham, jumps = vmcs.reference.to_qutip(lind)
    alone = qutip.destroy(3)
    for call in (
        lambda: vmcs.steadystate(lind, obs, **QUIET),
        lambda: evolve(lind, vmcs.VMCSState(lind.hilbert.physical), obs=obs),
        lambda: vmcs.steadystate(ham, jumps, **QUIET),
        lambda: vmcs.mesolve(alone + alone.dag(), qutip.basis(3, 0), TIMES, [alone]),
    ):
        with pytest.warns(vmcs.AccuracyWarning, match="highest level"):
            call()


@pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
def test_a_spin_may_fill_its_last_level():
    result = vmcs.steadystate(qutip.jmat(1, "z"), [qutip.jmat(1, "-")], **QUIET)
    assert result.expect["z"] == pytest.approx(-2)


def test_components_and_unfit_arguments_are_refused():
    lind, _ = cavity([0.5], 3)
    for options, words in [
        ({"ansatz": "coherent"}, "one dimension"),
        ({"symmetries": [[0, 1], [1, 0]]}, "unequal dimension"),
        ({"initial_state": [0, 0, 1]}, "one for each site"),
    ]:
        with pytest.raises(ValueError, match=words):
            vmcs.steadystate(lind, **options)
