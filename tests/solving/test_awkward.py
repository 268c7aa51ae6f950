"""Awkward models, on which a result must be right or say that it has not converged."""

import warnings
from importlib import import_module
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import j0

import netket_vmcs as vmcs
from comparisons.awkward import cases, families, sequences, traps
from comparisons.awkward.closed_forms import FreeFermions, Ising
from comparisons.awkward.exact import Classical, Collective, Quantum
from comparisons.awkward.families import chain, hopping, jumps_on, terms_on
from comparisons.awkward.systems import System
from netket_vmcs.numerics.budget import Budget

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
QUIET = {"show_progress": False}


def system(n, hamiltonian, jumps):
    return System(hamiltonian, jumps, np.zeros((n, 3)))


def ring(n):
    return [*chain(n), (n - 1, 0)]


def contact_process(n, spreading=3):
    bonds = ring(n) + [bond[::-1] for bond in ring(n)]
    model = system(n, [], jumps_on(range(n), "-", 1) + jumps_on(bonds, "n+", spreading))
    return model.lindbladian(), {"n": model.for_netket([(1, "n", (0,))])}


def test_strings_that_are_too_long_for_any_set_count_as_error():
    model, taus = system(32, hopping(ring(32), 0.5), []), np.arange(13.0)
    z = model.for_netket([(1, "z", (0,))])
    with pytest.warns(vmcs.AccuracyWarning, match="up to 12 sites"):
        result = vmcs.correlation(
            model.lindbladian(), taus, z, z, initial_state=[0, 0, 0], ansatz="cumulants", **QUIET
        )
    assert not result.converged and (np.abs(result.expect - j0(taus) ** 2) < 2 * result.error).all()


@pytest.mark.slow
def test_many_small_terms_of_one_sign_add_up():
    n, pairs = 40, list(combinations(range(40), 2))
    # Equal couplings would make the sites an ensemble, whose moments have no such terms.
    J = (1 + 1e-3 * np.cos(2 * np.pi * np.subtract.outer(range(n), range(n)) / n)) / n
    model = system(n, [(J[pair], "zz", pair) for pair in pairs], jumps_on(range(n), "z", 0.1))
    obs, options = {"yy": model.for_netket([(1, "yy", (0, 1))])}, {"max_parameters": 3000, **QUIET}
    with pytest.warns(vmcs.AccuracyWarning, match="truncation"):
        result = vmcs.solve(
            model.lindbladian(), [1, 0, 0], [0, 3], obs, 5e-3, ansatz="cumulants", **options
        )
    apart, together = (np.cos(6 * (J[0, 2:] + sign * J[1, 2:])).prod() for sign in (-1, 1))
    exact = (apart - together) / 2 * np.exp(-1.2)
    assert abs(result.expect["yy"][1] - exact) < result.error["yy"][1]


@pytest.mark.slow
def test_auto_settles_the_doubt_about_a_long_lived_state_exactly():
    result = vmcs.steadystate(*contact_process(8), 1e-2, initial_state=[0, 0, 1], **QUIET)
    assert (
        result.converged
        and result.ansatz in ("exact", "closure")
        and abs(result.expect["n"]) < 1e-4
    )


def test_a_large_lattice_shows_its_long_lived_state_and_says_so():
    lind, obs = contact_process(30)
    options = {"ansatz": "cumulants", "max_parameters": 100, **QUIET}
    with pytest.warns(vmcs.AccuracyWarning, match="another steady state exists"):
        result = vmcs.steadystate(lind, obs, 1e-2, initial_state=[0, 0, 1], **options)
    assert not result.converged and result.error["n"] >= result.expect["n"] > 0.75
    state = vmcs.VMCSState(
        lind.hilbert.physical, None, [0, 0, 1], ansatz="cumulants", n_strings=400
    )
    with pytest.warns(vmcs.AccuracyWarning, match="another steady state exists"):
        vmcs.SteadyState(lind, variational_state=state).run(**QUIET)
    dying = vmcs.steadystate(*contact_process(30, 0.2), initial_state=[0, 0, 1], **options)
    assert dying.converged and abs(dying.expect["n"]) < 1e-3


@pytest.mark.parametrize(
    ("ansatz", "frequency"), [("auto", 100), ("auto", 3000), ("cumulants", 100), ("coherent", 100)]
)
def test_little_change_in_a_period_does_not_pass_for_none(ansatz, frequency):
    """⟨σz⟩ loses about 1/frequency³ in each period, and the map resolves that at 100."""
    model, period = system(1, [], jumps_on([0], "z", 1)), 2 * np.pi / frequency
    drive = (model.for_netket([(0.2, "x", (0,))]), lambda t: np.cos(frequency * t))
    options = {"ansatz": ansatz, "max_seconds": 60 if ansatz == "auto" else 1, **QUIET}
    with warnings.catch_warnings(action="ignore"):
        result = vmcs.steadystate([model.lindbladian(), drive], period=period, **options)
    assert result.converged == (abs(result.expect["z"]) < 1e-4)
    assert result.converged == ((ansatz, frequency) == ("auto", 100))


def parity_ring(n):
    jumps = jumps_on(range(n), "x", 1) + jumps_on(range(n), "z", 0.01)
    return system(n, terms_on(ring(n), "zz", 1), jumps).lindbladian()


@pytest.mark.long
@pytest.mark.slow
def test_the_slowest_mode_may_be_wide():
    """The product of all σx commutes with everything but the weak jumps."""
    result = vmcs.gap(parity_ring(8), **QUIET)
    assert result.converged and float(result) == pytest.approx(8 * 0.02, abs=1e-6)


def test_a_truncated_gap_says_which_modes_it_has_searched():
    with pytest.warns(vmcs.AccuracyWarning, match="modes were searched among"):
        result = vmcs.gap(parity_ring(20), max_parameters=100, **QUIET)
    assert "modes were searched" in result.choice and float(result) - result.error < 20 * 0.02


@pytest.mark.slow
def test_a_mode_of_the_truncation_is_not_taken_for_a_real_one():
    ends = [(0, "+", 0.6), (0, "-", 0.4), (4, "+", 0.4), (4, "-", 0.6)]
    model = system(5, hopping(chain(5), 1), [[(r**0.5, w, (i,))] for i, w, r in ends])
    result = vmcs.gap(model.lindbladian(), ansatz="cumulants", **QUIET)
    assert result.converged and float(result) == pytest.approx(Quantum(model).gap(), abs=1e-3)


def cascade(n):
    pairs = list(combinations(range(n), 2))
    terms = terms_on(pairs, "+-", 0.5j) + terms_on(pairs, "-+", -0.5j)
    return system(n, terms, [terms_on(range(n), "-", 1)])


@pytest.mark.parametrize("ansatz", ["auto", pytest.param("cumulants", marks=pytest.mark.slow)])
@pytest.mark.parametrize("is_rotated", [False, True])
def test_a_defective_eigenvalue_is_right_or_has_an_error_that_covers_it(ansatz, is_rotated):
    """A rotation of the spins hides the triangular form."""
    model = cascade(5)
    rotation = qutip.tensor([qutip.rand_unitary(2, seed=1) if is_rotated else qutip.qeye(2)] * 5)
    ham, jump = (
        rotation * model.for_qutip(o) * rotation.dag() for o in (model.hamiltonian, *model.jumps)
    )
    with warnings.catch_warnings(action="ignore"):
        result = vmcs.gap(ham, c_ops=[jump], ansatz=ansatz, **QUIET)
    assert abs(float(result) - 0.5) <= result.error + 1e-9 and result.error < 0.3
    assert result.converged == (result.error < 1e-3)


def test_a_drive_must_be_physical_between_the_output_times_too():
    x, down = qutip.sigmax(), qutip.sigmam()

    def bump(t):
        return np.sin(np.pi * t) * (0.01 < t < 0.99)

    for ham, c_ops, words in [
        ([[x, lambda t: 1j * np.sin(np.pi * t)]], [], "not Hermitian"),
        ([[down, lambda t: 1.0], [down.dag(), lambda t: 1 + bump(t)]], [], "not Hermitian"),
        (lambda t: 1j * bump(t) * x, [], "not Hermitian"),
        (x, [qutip.QobjEvo([qutip.spre(x), lambda t: bump(t)])], "trace 1"),
        (lambda t: qutip.liouvillian(x) + bump(t) * qutip.spre(x), [], "trace 1"),
    ]:
        with pytest.raises(ValueError, match=words):
            vmcs.mesolve(ham, qutip.basis(2), [0, 1], c_ops, [qutip.sigmaz()])


def test_a_spike_in_a_product_of_sampled_and_analytic_coefficients_is_seen():
    fine = np.linspace(0, 20, 10001)
    spike = qutip.coefficient((np.arange(10001) == 2252) * np.pi / 0.004, tlist=fine, order=1)
    ham = [[qutip.sigmax(), qutip.coefficient(lambda t: t / fine[2252]) * spike.conj()]]
    result = vmcs.mesolve(ham, qutip.basis(2, 1), [0, 20], e_ops=[qutip.sigmaz()])
    assert result.expect[0][-1] == pytest.approx(1, abs=1e-4)


@settings(max_examples=5)
@given(seed=st.integers(0, 1000))
def test_the_generators_closed_forms_agree_with_qutips_liouvillian(seed):
    rng, times = np.random.default_rng(seed), np.linspace(0, 2, 4)
    z, zz = [(1, "z", (1,))], [(1, "zz", (0, 1))]
    for family, solver, operators in [
        (families.free_fermions, FreeFermions, [z, [(1j, "+-", (1, 2))]]),
        (families.ising, Ising, [zz, [(1, "yy", (0, 3))], [(1, "xzy", (0, 1, 2))]]),
        (families.classical, Classical, [z, zz]),
        (families.collective, Collective, [z, zz, [(1, "xy", (0, 1))]]),
    ]:
        model = family(rng, 4)
        found = [each(model).dynamics(operators, times) for each in (solver, Quantum)]
        np.testing.assert_allclose(*found, atol=1e-9)
    model = families.free_fermions(rng, 4)
    found = [each(model).correlation(z, z, times, False) for each in (FreeFermions, Quantum)]
    np.testing.assert_allclose(*found, atol=1e-9)


@pytest.fixture
def clock_of_work(monkeypatch):
    """Let `max_seconds` count units of work, so that a case ends alike on any machine."""
    clock, charge = SimpleNamespace(now=0.0), Budget.charge
    clock.monotonic = lambda: clock.now

    def charged(budget, work):
        clock.now += work * (budget.parent is None)
        charge(budget, work)

    monkeypatch.setattr(Budget, "charge", charged)
    for name in ("numerics.budget", "methods.integration", "solving.attempt", "solving.mesolve"):
        monkeypatch.setattr(import_module(f"netket_vmcs.{name}"), "time", clock)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "seeds", "n_converged"),
    [(cases.draw, range(8, 24), 11), (traps.draw, range(7), 3)],
    ids=["cases", "traps"],
)
def test_drawn_calls_converge_and_their_bands_cover(draw, seeds, n_converged, clock_of_work):
    found = [cases.judge(draw(seed), max_seconds=1) for seed in seeds]
    errors = [each["error"] for each in found if each["converged"]]
    assert len(errors) >= n_converged and max(errors) < 3
    assert np.mean([each["covered"] for each in found]) >= 0.95


@pytest.mark.slow
def test_drawn_loops_converge_and_their_bands_cover(clock_of_work):
    found = [sequences.judge(sequences.draw(seed), max_seconds=3) for seed in range(9, 17)]
    assert sum(each["converged"] for each in found) >= 6
    assert max(each[key] for each in found for key in ("error", "measured error")) < 3
    for key in ("covered", "measured covered"):
        assert np.nanmean([each[key] for each in found]) >= 0.95
