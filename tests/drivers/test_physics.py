"""Dynamics against QuTiP, with default settings."""

from itertools import combinations

import netket as nk
import numpy as np
import pytest
import qutip
from helpers import (
    TIMES,
    error_against_qutip,
    evolve,
    ising,
    largest_difference,
    random_liouvillian,
    rotations,
    space,
    spins,
)
from netket.operator.boson import create, destroy, number
from netket.operator.spin import sigmam, sigmap, sigmax, sigmay, sigmaz
from qutip import piqs

import netket_vmcs as vmcs

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
HI = nk.hilbert.Spin(1 / 2, 3)
CHAIN = nk.graph.Chain(3, pbc=False)
DECAY = [sigmam(HI, i) for i in range(3)]
FIELD = sum(sigmax(HI, i) for i in range(3))
ZERO = nk.operator.LocalOperator(HI)


def excited(i):
    return sigmap(HI, i) @ sigmam(HI, i)


MODELS = {
    "ising": (nk.operator.Ising(HI, CHAIN, h=1.0, J=0.5), DECAY),
    "heisenberg": (nk.operator.Heisenberg(HI, CHAIN, J=0.3), DECAY[:1]),
    "pauli strings, closed": (nk.operator.PauliStrings(HI, ["XYI", "IZX"], [0.4, 0.3]), []),
    "no hamiltonian, two-site jump": (ZERO, [DECAY[0] @ sigmap(HI, 1), DECAY[1] + DECAY[2]]),
    "nothing": (ZERO, []),
    "rydberg": (
        sum(
            (3 / (j - i) ** 6 * excited(i) @ excited(j) for i, j in combinations(range(3), 2)),
            FIELD,
        ),
        DECAY,
    ),
    "three sites, dephasing, pumping": (
        0.5 * sigmax(HI, 0) @ sigmaz(HI, 1) @ sigmay(HI, 2) + FIELD,
        [0.5 * sigmaz(HI, 0), sigmap(HI, 1), DECAY[2]],
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_models(name):
    initial = [[1, 0, 0], [0, 0.6, 0.8], [0, 0, -1]]
    assert error_against_qutip(nk.operator.LocalLiouvillian(*MODELS[name]), HI, initial) < 3e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_random_models(seed):
    assert error_against_qutip(random_liouvillian(3, seed), HI, [0, 1, 0]) < 3e-3


@pytest.mark.slow
def test_the_papers_lattice():
    graph, times = nk.graph.Square(3), np.linspace(0, 4, 21)
    lind = ising(graph, g=1.0)
    obs = {name: o for name, o in spins(space(lind)).items() if len(name) == 1}
    exact = vmcs.reference.mesolve(lind, [1, 0, 0], times, obs, rtol=1e-5, atol=1e-7).expect
    for seed in range(5):
        state = vmcs.VMCSState(space(lind), 10, [1, 0, 0], graph.translation_group(), seed)
        assert largest_difference(evolve(lind, state, times, obs), exact) < 3e-3
    state = vmcs.VMCSState(space(lind), 10, [1, 0, 0], graph.translation_group(), metric="husimi")
    assert largest_difference(evolve(lind, state, times, obs), exact) < 1e-2


def test_more_components_lower_the_error():
    lind = ising(6, V=3.0)
    with pytest.warns(vmcs.AccuracyWarning):
        errors = [error_against_qutip(lind, space(lind), None, k, rotations(6)) for k in (1, 4, 16)]
    assert errors[0] > 3 * errors[1] > 9 * errors[2]


def test_an_entangled_state_is_reached_with_a_negative_weight():
    hi = nk.hilbert.Spin(1 / 2, 2)
    lind = nk.operator.LocalLiouvillian(sigmaz(hi, 0) @ sigmaz(hi, 1), [0.1 * sigmam(hi, 0)])
    state = vmcs.VMCSState(hi, initial_state=[1, 0, 0])
    vmcs.TDVP(lind, state).run(np.pi / 4, show_progress=False)
    exact = vmcs.reference.mesolve(lind, [1, 0, 0], [0, np.pi / 4]).state
    assert qutip.concurrence(exact) > 0.98
    assert state.parameters["weights"].min() < 0
    np.testing.assert_allclose(state.to_matrix(), exact.full(), atol=1e-3)


@pytest.mark.parametrize(
    "hi",
    [nk.hilbert.Spin(1 / 2, 3, inverted_ordering=True), nk.hilbert.Qubit(3), nk.hilbert.Fock(1, 3)],
    ids=str,
)
def test_two_level_spaces(hi):
    assert error_against_qutip(ising(CHAIN, hilbert=hi), hi) < 3e-3


@pytest.mark.slow
@pytest.mark.parametrize(("spin", "n"), [(1, 3), (3 / 2, 2)])
def test_higher_spins(spin, n):
    hi = nk.hilbert.Spin(spin, n)
    ham = sum(0.5 * sigmax(hi, i) + 0.1 * sigmaz(hi, i) @ sigmaz(hi, (i + 1) % n) for i in range(n))
    lind = nk.operator.LocalLiouvillian(ham, [0.7 * sigmam(hi, i) for i in range(n)])
    halves = {name: o / (2 * spin) ** len(name) for name, o in spins(hi).items()}
    assert error_against_qutip(lind, hi, group=rotations(n), obs=halves) < 3e-3


def test_driven_bosons():
    hi = nk.hilbert.Fock(3, 2)
    ham = nk.operator.BoseHubbard(hi, nk.graph.Chain(2, pbc=False), U=2.0, J=0.6)
    ham = ham.to_local_operator() + 0.7 * (create(hi, 0) + destroy(hi, 0))
    lind = nk.operator.LocalLiouvillian(ham, [destroy(hi, 0), destroy(hi, 1)])
    obs = {"n": number(hi, 1), "a": destroy(hi, 0), "hop": create(hi, 0) @ destroy(hi, 1)}
    with pytest.warns(vmcs.AccuracyWarning, match="highest level") as caught:
        assert error_against_qutip(lind, hi, obs=obs) < 3e-3
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("initial", "stride"),
    [
        ([[0, 0, 1], [0, 0, -1]] * 2, 2),
        (qutip.ghz_state(4), 1),
        (vmcs.Mixture([(0.3, [1, 0, 0]), (0.7, [0, 0, 1])]), 1),
    ],
    ids=["neel", "ghz", "mixture"],
)
def test_initial_states(initial, stride):
    lind = ising(4)
    assert error_against_qutip(lind, space(lind), initial, group=rotations(4)[::stride]) < 3e-3


@pytest.mark.slow
def test_collective_decay_against_piqs():
    n = 20
    hi = nk.hilbert.Spin(1 / 2, n)
    jumps = [sum(sigmam(hi, i) for i in range(n)) / np.sqrt(n), *(sigmam(hi, i) for i in range(n))]
    lind = nk.operator.LocalLiouvillian(sum(sigmax(hi, i) for i in range(n)), jumps)
    jx, jy, jz = piqs.jspin(n)
    dicke = piqs.Dicke(n, hamiltonian=2 * jx, emission=1, collective_emission=1 / n)
    exact = qutip.mesolve(dicke.liouvillian(), piqs.excited(n), TIMES, e_ops={"y": jy, "z": jz})
    values = evolve(lind, vmcs.VMCSState(hi, None, [0, 0, 1], rotations(n)))
    assert (
        largest_difference(values, {k: 2 / n * np.real(v) for k, v in exact.e_data.items()}) < 3e-3
    )


def test_a_list_with_coefficients():
    pump = nk.operator.LocalLiouvillian(ZERO, [sigmap(HI, 0)])
    lind = [ising(CHAIN, g=0), (FIELD, np.cos), (pump, lambda t: t / 3)]
    assert error_against_qutip(lind, HI, [1, 0, 0]) < 3e-3


def test_a_function_of_time_whose_terms_change():
    before = nk.operator.LocalLiouvillian(FIELD, DECAY)
    after = nk.operator.LocalLiouvillian(*MODELS["three sites, dephasing, pumping"])
    assert error_against_qutip(lambda t: before if t < 1.1 else after, HI) < 3e-3


@pytest.mark.slow
@pytest.mark.parametrize("as_function", [False, True])
def test_a_late_short_pulse_on_a_state_at_rest_is_not_stepped_over(as_function):
    resting, pulsed = ising(CHAIN, g=0), ising(CHAIN, g=40)
    times = np.array([0, 200, 200.5, 201, 202])

    def pulse(t):
        return 20.0 * (199.98 < t < 200.02)

    lind = (lambda t: pulsed if pulse(t) else resting) if as_function else [resting, (FIELD, pulse)]
    late = np.append(199.9, times[1:])
    exact = vmcs.reference.mesolve([resting, (FIELD, pulse)], None, late, spins(HI), max_step=1e-3)
    assert exact.expect["z"][1] > -0.8
    assert largest_difference(evolve(lind, vmcs.VMCSState(HI), times), exact.expect) < 3e-3
