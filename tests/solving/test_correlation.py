import operator

import netket as nk
import numpy as np
import pytest
import qutip
from helpers import TIMES, ising, qobjs, random_qobj, random_qutip_model, space
from hypothesis import given, settings
from hypothesis import strategies as st
from netket.operator.spin import sigmam, sigmap, sigmax, sigmaz
from scipy.special import roots_legendre

import netket_vmcs as vmcs
from netket_vmcs.numerics.fourier import transform

QUIET = {"show_progress": False}
OMEGAS = np.linspace(-7, 7, 29)
BOTH = pytest.mark.parametrize("ansatz", ["exact", "cumulants"])


def atom(rabi):
    hi = nk.hilbert.Spin(1 / 2)
    lind = nk.operator.LocalLiouvillian(rabi / 2 * sigmax(hi, 0), [sigmam(hi, 0)])
    return lind, sigmap(hi, 0), sigmam(hi, 0), rabi**2 / (1 + 2 * rabi**2)


def wave(hi, k):
    return sum(
        np.exp(2j * np.pi * k * i / hi.size) * sigmam(hi, i, complex) for i in range(hi.size)
    )


def by_qutip(ham, jumps, start, *operators):
    function = qutip.correlation_2op_1t if len(operators) == 2 else qutip.correlation_3op_1t
    return function(ham, start, TIMES, jumps, *operators)


@BOTH
@pytest.mark.parametrize("rabi", [0.4, 5.0])
def test_one_atom_has_the_mollow_triplet_and_is_antibunched(rabi, ansatz):
    lind, up, down, n = atom(rabi)
    w, nutation = OMEGAS**2, np.sqrt(rabi**2 - 1 / 16)
    mollow = 8 * n * rabi**2 * (2 * w + rabi**2 + 2) * 2
    mollow /= (1 + 4 * w) * (4 * w**2 + (5 - 8 * rabi**2) * w + (1 + 2 * rabi**2) ** 2) * 2
    result = vmcs.spectrum(lind, OMEGAS, up, down, tol=1e-5, ansatz=ansatz, **QUIET)
    assert result.converged and np.abs(result.expect - mollow).max() < 1e-5

    angle = nutation * TIMES
    g2 = 1 - np.exp(-0.75 * TIMES) * (np.cos(angle) + 0.75 / nutation * np.sin(angle))
    result = vmcs.correlation(lind, TIMES, up, up @ down / n**2, down, ansatz=ansatz, **QUIET)
    assert result.converged and np.abs(result.expect - g2).max() < 1e-3


@BOTH
@settings(max_examples=4)
@given(seed=st.integers(0, 1000), symmetric=st.booleans())
def test_any_operators_on_any_model_match_qutip(ansatz, seed, symmetric):
    (ham, jumps), rng = random_qutip_model(3, seed, symmetric), np.random.default_rng(seed)
    a, b, c = (random_qobj(rng, [2] * 3, on) for on in ([2, 0], [1, 2], [int(rng.integers(3))]))
    options = {"c_ops": jumps, "tol": 1e-4, "ansatz": ansatz, **QUIET}
    for operators in ((a, b), (c, a, b)):
        result = vmcs.correlation(ham, TIMES, *operators, **options)
        assert np.abs(result.expect - by_qutip(ham, jumps, None, *operators)).max() < 1e-4


def test_waves_and_sites_share_the_runs_of_an_incomplete_set():
    ham, jumps = vmcs.reference.to_qutip(ising(5, 1.5))
    phases = np.exp(2j * np.pi / 5 * np.outer(range(3), range(5))) / 5**0.5
    b = {k: sum(map(operator.mul, jumps, row)) for k, row in enumerate(phases)}
    a, b = {k: o.dag() for k, o in b.items()} | {"site": jumps[2].dag()}, b | {"site": jumps[3]}
    result = vmcs.spectrum(ham, OMEGAS, a, b, c_ops=jumps, tol=1e-2, ansatz="cumulants", **QUIET)
    assert result.converged and result.runs[-1]["n_parameters"] < 4**5
    for name, exact in vmcs.spectrum(
        ham, OMEGAS, a, b, c_ops=jumps, ansatz="exact", **QUIET
    ).expect.items():
        error = np.abs(result.expect[name] - exact).max()
        assert error < min(5e-3, 3 * result.error[name].max())


def test_a_long_ring_has_the_correlations_of_a_short_one():
    found = []
    for n, ansatz in ((6, "exact"), (40, "cumulants")):
        hi = space(lind := ising(n, 1.0, 1.0))
        a = [sigmap(hi, 0), sigmaz(hi, 1), sigmax(hi, 0) @ sigmax(hi, 1)]
        result = vmcs.correlation(lind, TIMES[2:], a, sigmam(hi, 0), ansatz=ansatz, **QUIET)
        assert result.converged and np.array_equal(result.times, TIMES[2:])
        found.append(result.expect)
    assert np.abs(np.subtract(*found)).max() < 1e-3


@BOTH
def test_a_correlation_starts_from_a_mixture_or_from_an_earlier_result(ansatz):
    hi = space(lind := ising(4))
    operators, options = (sigmap(hi, 1), sigmam(hi, 0)), {"ansatz": ansatz, "tol": 1e-4, **QUIET}
    mixture = vmcs.Mixture([(0.3, [1, 0, 0]), (0.7, [0, 0.6, -0.8])])
    for start in (mixture, vmcs.solve(ising(4, 1, 3), mixture, [0, 1], **options).state):
        result = vmcs.correlation(lind, TIMES, *operators, initial_state=start, **options)
        rho = vmcs.reference.mesolve(lind, start, [0]).state
        assert (
            np.abs(
                result.expect - by_qutip(*vmcs.reference.to_qutip(lind), rho, *qobjs(*operators))
            ).max()
            < 1e-4
        )


def test_photon_statistics_of_a_disordered_lattice_need_sums_on_both_sides():
    hi = space(lind := ising(nk.graph.Grid([3, 2], pbc=False)))
    fields = sum(0.1 * i * sigmaz(hi, i) for i in range(6))
    lind = nk.operator.LocalLiouvillian(lind.hamiltonian + fields, lind.jump_operators)
    down = wave(hi, 0) / 6**0.5
    problem = (lind, TIMES, down.H.collect(), down.H.collect() @ down, down)
    result, exact = (
        vmcs.correlation(*problem, tol=5e-3, ansatz=a, **QUIET) for a in ("cumulants", "exact")
    )
    assert result.converged and np.abs(result.expect - exact.expect).max() < 5e-3


def test_a_faint_slow_part_of_a_correlation_makes_its_narrow_peak():
    """An atom is now and then shelved in a third level, for a thousand decay times."""
    down, shelve, back = (qutip.projection(3, *levels) for levels in ((0, 1), (2, 1), (0, 2)))
    ham, jumps = 0.3 * (down + down.dag()), [down, 2e-3 * shelve, 0.03 * back]
    omegas = np.array([0, 1e-3, 0.5])
    result = vmcs.spectrum(ham, omegas, down.dag(), down, c_ops=jumps, **QUIET)
    exact = qutip.spectrum(ham, omegas, jumps, down.dag(), down)
    assert exact[0] - exact[1] > 0.05 and result.converged
    np.testing.assert_allclose(result.expect, exact, atol=1e-3)


def test_a_peak_without_width_is_not_taken_for_converged():
    hi = nk.hilbert.Spin(1 / 2)
    lind, z = nk.operator.LocalLiouvillian(sigmaz(hi, 0), [sigmaz(hi, 0)]), sigmaz(hi, 0)
    with pytest.warns(vmcs.AccuracyWarning, match="not decayed"):
        result = vmcs.spectrum(lind, OMEGAS, z, z, initial_state=[1, 0, 0], max_seconds=2, **QUIET)
    assert not result.converged


@given(rate=st.floats(0.5, 2), frequency=st.floats(-3, 3))
def test_the_transform_of_a_decay_is_a_lorentzian_at_any_frequency(rate, frequency):
    omegas, values = (
        np.array([0, 1e-9, -1, 3, 700]),
        np.exp((1j * frequency - rate) * np.arange(999) / 25),
    )
    lorentzian = 2 * rate / (rate**2 + (omegas - frequency) ** 2)
    np.testing.assert_allclose(transform(values[None], 1 / 25, omegas)[0], lorentzian, atol=1e-5)


@given(omega=st.floats(-300, 300))
def test_the_transform_of_a_cubic_is_exact(omega):
    cubic, (nodes, weights) = np.polynomial.Polynomial([1, 2j, -3, 1 + 1j]), roots_legendre(200)
    taus = (nodes + 1) / 2
    exact = (weights @ (cubic(taus) * np.exp(-1j * omega * taus))).real
    found = transform(cubic(np.linspace(0, 1, 5))[None], 1 / 4, np.array([omega]))
    assert abs(found.item() - exact) < 1e-11


def test_what_cannot_be_served_is_refused():
    lind, up, down, _ = atom(1.0)
    large = ising(12)
    z = sigmaz(space(large), 0)
    for call, words in [
        (lambda: vmcs.correlation(lind, TIMES, up, down, ansatz="coherent"), "'cumulants'"),
        (lambda: vmcs.correlation(large, TIMES, z, z, ansatz="exact"), "too large"),
        (lambda: vmcs.correlation(lind, [-1, 0], up, down), "negative"),
        (lambda: vmcs.correlation(lind, TIMES, [up], [up, down]), "equally long"),
        (lambda: vmcs.correlation([lind, (up + down, np.cos)], TIMES, up, down), "constant"),
        (lambda: vmcs.spectrum(lind, [np.nan], up, down), "finite"),
        (lambda: vmcs.spectrum(ising(12, gamma=0), OMEGAS, z, z), "no dissipation"),
        (lambda: vmcs.spectrum(lind, OMEGAS, up, down, c_ops=[down]), "own jumps"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            call()


def test_too_large_a_kick_is_refused_before_the_steady_state_is_sought(monkeypatch):
    graph = nk.graph.Chain(150)
    hilbert = nk.hilbert.Spin(1 / 2, 150)
    down = [sigmam(hilbert, i) for i in graph.nodes()]
    model = vmcs.Lindbladian(nk.operator.Ising(hilbert, graph, h=1.0, J=0.3), down)
    monkeypatch.delattr("netket_vmcs.solving.responses.kicks.solve_problem")
    with pytest.raises(ValueError, match="sets of sites"):
        vmcs.correlation(model, [0, 1], sum(down), sigmaz(hilbert, 0), sum(down))
