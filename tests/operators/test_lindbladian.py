import netket as nk
import numpy as np
import pytest
import qutip
from helpers import TIMES, evolve, largest_difference, qobjs, random_matrix, spins
from hypothesis import given, settings
from hypothesis import strategies as st
from netket.operator.spin import sigmam

import netket_vmcs as vmcs

HI = nk.hilbert.Spin(1 / 2, 3)
HAM = nk.operator.PauliStrings(HI, ["XYI", "IZX", "XII"], [0.4, 0.3, 0.7])
LOWERING = [sigmam(HI, i) for i in range(3)]
SHARED = 0.6 + 0.4 * np.eye(3)
QUIET = {"show_progress": False}


@pytest.mark.slow
@settings(max_examples=4)
@given(seed=st.integers(0, 1000), is_matrix=st.booleans())
def test_rates_mean_what_the_equation_says(seed, is_matrix):
    rng = np.random.default_rng(seed)
    places = ([0], [0], [2, 1], [1])
    jumps = [nk.operator.LocalOperator(HI, random_matrix(rng, 2 ** len(on)), on) for on in places]
    root = random_matrix(rng, 4)[:, :3]
    rates = root @ root.conj().T if is_matrix else np.diag(rng.uniform(size=4) * [1, 0, 1, 1])
    lind = vmcs.Lindbladian(HAM, jumps, rates if is_matrix else rates.diagonal())

    ham, *c_ops = qobjs(HAM, *jumps)
    generator = qutip.liouvillian(ham)
    for (i, j), rate in np.ndenumerate(rates):
        decay = c_ops[j].dag() * c_ops[i] / 2
        generator += rate * qutip.sprepost(c_ops[i], c_ops[j].dag())
        generator -= rate * (qutip.spre(decay) + qutip.spost(decay))
    exact = qutip.mesolve(generator, qutip.basis([2] * 3, [1] * 3), TIMES).final_state
    assert (vmcs.solve(lind, None, TIMES, **QUIET).final_state - exact).norm() < 1e-4
    assert (qutip.liouvillian(*vmcs.reference.to_qutip(lind)) - generator).norm() < 1e-10


def test_it_goes_wherever_a_local_liouvillian_does():
    lind, obs = vmcs.Lindbladian(HAM, LOWERING, SHARED), spins(HI)
    exact = vmcs.reference.mesolve(lind, None, TIMES, obs).expect
    parts = [HAM, (vmcs.Lindbladian(None, LOWERING, SHARED / 2), lambda t: 2)]
    for form in (parts, lambda t: lind):
        assert largest_difference(vmcs.solve(form, None, TIMES, obs, **QUIET).expect, exact) < 1e-4
    assert largest_difference(evolve(lind, vmcs.VMCSState(HI)), exact) < 2e-3
    assert vmcs.cross_validate(lind, ansatz="cumulants", **QUIET).max_difference < 1e-4
    sampled = vmcs.reference.mcsolve(lind, None, TIMES, obs, ntraj=30)
    assert abs(sampled.expect["z"][-1] - exact["z"][-1]) < 4 * sampled.error["z"][-1]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((HAM, LOWERING, np.ones(2)), r"shape \(3,\) or \(3, 3\)"),
        ((HAM, LOWERING, np.triu(SHARED)), "not Hermitian"),
        ((HAM, LOWERING, [1, 1j, 1]), "not Hermitian"),
        ((HAM, LOWERING, 1 - np.eye(3)), "not positive"),
        ((HAM, LOWERING, [1, -1, 1]), "not positive"),
        ((HAM, LOWERING, [1, np.nan, 1]), "NaN"),
        ((HAM, LOWERING[0]), "list"),
        ((HAM, [sigmam(nk.hilbert.Spin(1 / 2), 0)]), "one space"),
        ((qutip.sigmax(), []), "vmcs.mesolve"),
        ((None, []), "needs a Hamiltonian"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        vmcs.Lindbladian(*arguments)
