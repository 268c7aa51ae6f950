import pickle
from pathlib import Path

import netket as nk
import numpy as np
import pytest
import qutip
from helpers import (
    TIMES,
    evolve,
    ising,
    largest_difference,
    on_site,
    random_liouvillian,
    space,
    spins,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import netket_vmcs as vmcs
from comparisons import chains
from netket_vmcs.methods.exact.between_jumps import BetweenJumps
from netket_vmcs.methods.exact.moments import Moments
from netket_vmcs.operators.algebra.basis import from_coefficients
from netket_vmcs.operators.reading.models import read_model
from netket_vmcs.operators.symmetry.group import Group
from netket_vmcs.state.initial import read_initial_state

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
DATA = Path(__file__).parents[2] / "data"
QUIET = {"show_progress": False}
PRECISE = {"atol": 1e-12, "rtol": 1e-10}


@settings(max_examples=10)
@given(
    st.sampled_from([(1, 5), (2, 3), (3, 2), (6, 2)]),
    st.integers(0, 999),
    st.booleans(),
    st.booleans(),
)
def test_a_small_system_is_solved_exactly(shape, seed, symmetric, closed):
    (n, dim), rng = shape, np.random.default_rng(seed)
    lind = random_liouvillian(n, seed, symmetric, dim)
    lind = nk.operator.LocalLiouvillian(lind.hamiltonian, []) if closed else lind
    ket = rng.normal(size=dim) + 1j * rng.normal(size=dim)
    start = ket / np.linalg.norm(ket)
    result = vmcs.solve(lind, start, TIMES[:4], **QUIET)
    exact = vmcs.reference.mesolve(lind, start, TIMES[:4], **PRECISE)
    assert (result.ansatz, result.converged) == ("exact", True)
    assert largest_difference(result.expect, exact.expect) < 1e-5
    np.testing.assert_allclose(result.state.to_matrix(), exact.state.full(), atol=1e-5)
    assert result.state.purity() == pytest.approx(exact.state.purity(), abs=1e-5)


@pytest.mark.parametrize("n", [3, 6])
def test_steady_states_under_weak_damping(n):
    lind = ising(nk.graph.Chain(n, pbc=False), gamma=1e-3)
    result = vmcs.steadystate(lind, spins(space(lind)), **QUIET)
    change = qutip.liouvillian(*vmcs.reference.to_qutip(lind))(
        qutip.Qobj(np.array(result.state.to_matrix()), [[2] * n] * 2)
    )
    assert (result.ansatz, result.converged) == ("exact", True)
    assert change.norm("fro") < 1e-9


def test_a_closed_chain_of_12_from_an_entangled_ket_under_a_drive():
    x, z = ([on_site(o, i, 12) for i in range(12)] for o in (qutip.sigmax(), qutip.sigmaz()))
    ham = [sum(z[i] * z[i + 1] for i in range(11)), [sum(x), lambda t: np.cos(t)]]
    ket, e_ops = qutip.bell_state("01") & qutip.basis([2] * 10), [z[0] * x[1], z[5]]
    result, exact = (
        vmcs.mesolve(ham, ket, TIMES, e_ops=e_ops),
        qutip.sesolve(ham, ket, TIMES, e_ops=e_ops, options=PRECISE),
    )
    assert result.ansatz == "exact"
    np.testing.assert_allclose(result.expect, exact.expect, atol=1e-5)


@pytest.mark.parametrize(("name", "gamma"), [("moments", 1), ("ket", 0)])
def test_states_of_format_2_open_and_run_on(name, gamma):
    """The files hold the paper's model on a ring of 6, from +x, at t = 1."""
    state = vmcs.VMCSState.load(DATA / f"format_2_{name}.vmcs")
    exact = vmcs.reference.mesolve(ising(6, gamma=gamma), [1, 0, 0], [0, 1], **PRECISE).state
    np.testing.assert_allclose(state.to_matrix(), exact.full(), atol=1e-6)
    ham, jumps = vmcs.reference.to_qutip(ising(6))
    later = qutip.mesolve(ham, exact, TIMES, jumps, e_ops=[on_site(qutip.sigmax(), 0, 6)])
    np.testing.assert_allclose(evolve(ising(6), state)["x"], later.expect[0], atol=1e-4)


@pytest.mark.parametrize("ansatz", ["exact", "cumulants", "coherent"])
def test_results_can_be_pickled(ansatz):
    result = vmcs.solve(ising(3), [1, 0, 0], TIMES, ansatz=ansatz, **QUIET)
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.state.ansatz, copy.state.time, copy.runs) == (ansatz, 3, result.runs)
    np.testing.assert_array_equal(copy.state.to_matrix(), result.state.to_matrix())


def test_too_large_a_system_is_refused():
    with pytest.raises(ValueError, match="ansatz='auto'"):
        vmcs.solve(ising(12), None, TIMES, ansatz="exact")
    assert (
        vmcs.solve(ising(5), None, TIMES, tol=0.05, max_parameters=90, **QUIET).ansatz
        == "cumulants"
    )


@given(st.integers(0, 10**6))
@settings(max_examples=5)
def test_the_motion_between_jumps_is_inverted(seed):
    dims, rng = (2, 3), np.random.default_rng(seed)
    hamiltonian = qutip.rand_herm(list(dims), seed=seed)
    jump = qutip.destroy(2) & qutip.Qobj(rng.normal(size=(3, 3)))
    model = read_model(hamiltonian, c_ops=[jump])
    start = read_initial_state(None, model.hilbert)
    state = Moments.starting_from(start, Group.of(None, 2), dims)
    source = rng.normal(size=36)
    solved = BetweenJumps(state, model.pieces[0]).solver(0.3)(source)
    rho, drift = from_coefficients(solved.reshape(4, 9)), -1j * hamiltonian - jump.dag() * jump / 2
    image = 0.3 * rho - drift.full() @ rho - rho @ drift.dag().full()
    np.testing.assert_allclose(image, from_coefficients(source.reshape(4, 9)), atol=1e-9)


@pytest.mark.slow
def test_a_chain_that_is_damped_only_at_its_ends_comes_to_rest():
    chain = chains.driven(7, 1.5)
    result = vmcs.steadystate(chain.lindbladian(), chains.transport(chain), ansatz="exact", **QUIET)
    assert result.converged
    np.testing.assert_allclose(
        [*result.expect.values()][:7], chains.exact_profile(7, 1.5), atol=1e-4
    )
