"""`solve` with cumulants, on incomplete sets."""

import netket as nk
import numpy as np
import pytest
from helpers import (
    PAULI,
    TIMES,
    free_precession,
    ising,
    largest_difference,
    random_bonds,
    rotations,
    space,
    spins,
)
from netket.operator.spin import sigmam, sigmax, sigmay, sigmaz
from scipy.sparse import csr_matrix

import netket_vmcs as vmcs
from netket_vmcs.methods.runs import Runs

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
OPTIONS = {"show_progress": False, "ansatz": "cumulants"}


def check(lind, start, obs, tol, times=TIMES):
    result = vmcs.solve(lind, start, times, obs, tol, **OPTIONS)
    exact = vmcs.reference.mesolve(lind, start, times, obs).expect
    estimate = max(error.max() for error in result.error.values())
    assert (result.converged, result.ansatz) == (True, "cumulants")
    assert not result.state.core.ansatz.strings.is_complete
    assert largest_difference(result.expect, exact) < 3 * estimate
    return result


def test_a_disordered_plane_against_the_closed_form():
    lind, bonds = random_bonds(nk.graph.Square(6, pbc=False))
    obs = {i: 2 * sigmam(space(lind), i) for i in range(36)}
    result = vmcs.solve(lind, [1, 0, 0], TIMES, obs, show_progress=False)
    assert (result.converged, result.ansatz) == (True, "cumulants")
    assert (
        largest_difference(result.expect, dict(enumerate(free_precession(bonds, TIMES).conj())))
        < 1e-3
    )


def test_hard_core_bosons_against_published_values():
    """Mc Keever and Szymańska, arXiv:2012.12233, table I."""
    graph, hi = nk.graph.Square(8), nk.hilbert.Fock(1, 64)
    b = [nk.operator.boson.destroy(hi, i) for i in graph.nodes()]
    n = [nk.operator.boson.number(hi, i) for i in graph.nodes()]
    hop = np.zeros((4, 4))
    hop[1, 2] = hop[2, 1] = -1 / 4
    ham = nk.operator.GraphOperator(hi, graph, [csr_matrix([[0.0, 2], [2, -5]])], [csr_matrix(hop)])
    obs = {"n": n[0], "b": b[0], "nn": n[0] @ n[1]}
    found = vmcs.steadystate(nk.operator.LocalLiouvillian(ham, b), obs, 1e-5, **OPTIONS).expect
    assert (found["n"], found["b"].real) == pytest.approx((0.09548, 0.27670), abs=2e-5)
    assert found["nn"] / found["n"] ** 2 == pytest.approx(1.06443, abs=1e-3)


@pytest.mark.slow
def test_a_far_correlation_is_resolved_when_asked_for():
    lind = ising(8, 1.0, 2.0, 0.5)
    hi = space(lind)
    obs = {"far": sigmay(hi, 1) @ sigmay(hi, 5), "left": sigmay(hi, 1), "right": sigmay(hi, 5)}
    found = check(lind, [1, 0, 0], obs, 5e-4).expect
    assert np.abs(found["far"] - found["left"] * found["right"]).max() > 2e-3


def test_long_ranges_three_site_terms_and_a_shared_jump():
    hi = nk.hilbert.Spin(1 / 2, 6)
    x, z = ([sigma(hi, i) for i in range(6)] for sigma in (sigmax, sigmaz))
    ham = sum(0.2 / (j - i) ** 2 * x[i] @ x[j] for j in range(6) for i in range(j))
    ham += sum(0.2 * z[i] @ x[i + 1] @ z[i + 2] + (0.3 + 0.1 * i) * x[i] for i in range(4))
    jumps = [sigmam(hi, i) for i in range(6)] + [0.3 * (sigmam(hi, 0) + sigmam(hi, 3))]
    check(nk.operator.LocalLiouvillian(ham, jumps), [0, 1, 0], spins(hi), 2e-3)


def test_bosons():
    hi = nk.hilbert.Fock(2, 4)
    b = [nk.operator.boson.destroy(hi, i) for i in range(4)]
    ham = nk.operator.BoseHubbard(hi, nk.graph.Chain(4, pbc=False), U=2, J=0.4).to_local_operator()
    ham += 0.7 * (b[0] + b[0].H.collect())
    obs = {"b": b[1], "n": nk.operator.boson.number(hi, 0)}
    with pytest.warns(vmcs.AccuracyWarning, match="highest level"):
        check(nk.operator.LocalLiouvillian(ham, b), None, obs, 1e-3)


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("form", ["list", "function"])
def test_a_pulse_of_interaction_that_leaves_the_mean_field_still(form):
    rest, bonds = ising(7, 0.0, 0.0, 1e-3), ising(7, 0.0, 4.0).hamiltonian

    def pulse(t):
        return np.sin(2 * np.pi * (t - 1.25)) ** 2 * (1.25 < t < 1.75)

    def function(t):
        return nk.operator.LocalLiouvillian(pulse(t) * bonds, rest.jump_operators)

    lind = [rest, (bonds, pulse)]
    result = vmcs.solve(lind if form == "list" else function, [1, 0, 0], TIMES, **OPTIONS)
    assert result.expect["x"][-1] == pytest.approx(np.cos(0.5) ** 2, abs=3e-3)


def test_a_mixture_evolves_term_by_term():
    neel = [[0, 0, (-1) ** i] for i in range(8)]
    start = vmcs.Mixture([(0.5, neel), (0.5, neel[::-1])])
    result = check(ising(8), start, spins(space(ising(8))), 1e-3)
    assert result.expect["zz"][0] == -1
    assert len(result.state.symmetries) == 16


def test_a_hierarchy_that_diverges_is_not_converged():
    """The XYZ ferromagnet from all spins down is a mixture of two branches."""
    graph, hi = nk.graph.Square(6), nk.hilbert.Spin(1 / 2, 36)
    x, y, z = (np.kron(s, s).real for s in PAULI[1:])
    ham = nk.operator.GraphOperator(hi, graph, bond_ops=[0.9 * x + 1.5 * y + z])
    lind = nk.operator.LocalLiouvillian(ham, [sigmam(hi, i) for i in graph.nodes()])
    with pytest.warns(vmcs.AccuracyWarning, match="max_parameters"):
        result = vmcs.solve(lind, None, [0, 3, 6], tol=1e-2, max_parameters=1500, **OPTIONS)
    assert not result.converged
    assert result.error["z"][-1] > 0.03
    assert max(run["n_parameters"] for run in result.runs) <= 1500


def test_a_driver_says_when_its_cumulants_diverge():
    lind = ising(8, 3.0, 8.0, gamma=0)
    state = vmcs.VMCSState(
        space(lind), None, [0, 0, 1], rotations(8), ansatz="cumulants", n_strings=60
    )
    with pytest.warns(vmcs.AccuracyWarning), pytest.raises(vmcs.NonFiniteError, match="n_strings"):
        vmcs.TDVP(lind, state).run(30, show_progress=False)
    assert np.isfinite(state.magnetization()).all()


def test_a_product_too_long_for_cumulants():
    lind = ising(14, 1.0, 0.1)
    parity = {"parity": nk.operator.PauliStrings(space(lind), ["Z" * 14])}
    with pytest.raises(ValueError, match="ansatz='coherent'"):
        vmcs.solve(lind, None, [0, 0.1], parity, **OPTIONS)
    result = vmcs.solve(lind, None, [0, 0.1], parity, 0.05, show_progress=False)
    assert result.ansatz in ("trajectories", "mps")
    assert result.expect["parity"][-1] == pytest.approx(np.cos(0.1) ** 14, abs=0.01)


def test_a_sweep_goes_on_with_the_strings_of_the_point_before(monkeypatch):
    sizes, integrate = [], Runs.integrate

    def counted(runs, equations, *rest, **options):
        sizes.append(len(equations.start.strings))
        return integrate(runs, equations, *rest, **options)

    monkeypatch.setattr(Runs, "integrate", counted)
    found = vmcs.sweep(lambda g: ising(7, g), [1.8, 1.9, 2.0], **OPTIONS)
    assert sizes.count(3) == 1
    exact = vmcs.reference.mesolve(ising(7), None, [0, 25]).expect
    assert found.expect["x"][-1] == pytest.approx(exact["x"][-1], abs=1e-3)
