"""Correlations in time and spectra by a closure, against free fermions and QuTiP's Liouvillian."""

import pickle

import numpy as np
import pytest

import netket_vmcs as vmcs
from comparisons.awkward.closed_forms import FreeFermions
from comparisons.awkward.exact import Quantum
from comparisons.awkward.families import chain, hopping, jumps_on, terms_on
from comparisons.awkward.systems import System
from netket_vmcs.state.past import Past

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
QUIET = {"show_progress": False}
TAUS, OMEGAS = np.linspace(0, 4, 9), np.array([-1.5, 1e-3, 0.4, 3])
Z, CURRENT = [(1, "z", (1,))], [(1j, "+-", (2, 3)), (-1j, "+-", (3, 2))]


def driven_chain(n):
    jumps = jumps_on([0], "+", 1) + jumps_on([n - 1], "-", 0.7) + jumps_on(range(n), "z", 0.2)
    start = np.outer(np.linspace(-0.9, 1, n), [0, 0, 1])
    return System(hopping(chain(n), 1) + terms_on([1], "z", 0.4), jumps, start)


def test_auto_takes_a_closure_for_a_long_dephased_chain():
    system = System(hopping(chain(40), 2), jumps_on(range(40), "z", 0.05), np.zeros((40, 3)))
    middle = [(1, "z", (20,))]
    arguments = (system.lindbladian(), TAUS, *[system.for_netket(middle)] * 2)
    result = vmcs.correlation(*arguments, initial_state=system.start, **QUIET)
    exact = FreeFermions(system).correlation(middle, middle, TAUS, False)[0]
    assert (result.ansatz, result.converged) == ("closure", True)
    assert np.abs(result.expect - exact).max() < result.error.max() < 1e-5
    assert not pickle.loads(pickle.dumps(result.state)).magnetization().any()


@pytest.mark.parametrize("is_steady", [False, True])
def test_several_correlators_of_a_driven_chain_match_qutip(is_steady):
    system = driven_chain(5)
    total = terms_on(range(5), "z", 0.2)
    pairs = [(Z, Z), (CURRENT, Z), (Z, CURRENT), (CURRENT, total), (Z, [(1, "x", (0,))])]
    operators = ([*map(system.for_netket, side)] for side in zip(*pairs, strict=True))
    start = None if is_steady else system.start
    result = vmcs.correlation(
        system.lindbladian(), TAUS, *operators, initial_state=start, ansatz="closure", **QUIET
    )
    for (a, b), values, error in zip(pairs, result.expect, result.error, strict=True):
        exact = Quantum(system).correlation(a, b, TAUS, is_steady)[0]
        assert np.abs(values - exact).max() < error.max() + 1e-8 < 1e-4


def test_a_spectrum_matches_qutip():
    system = driven_chain(4)
    operators = map(system.for_netket, (CURRENT, Z))
    result = vmcs.spectrum(system.lindbladian(), OMEGAS, *operators, ansatz="closure", **QUIET)
    exact = Quantum(system).spectrum(CURRENT, Z, OMEGAS)[0]
    assert result.converged and (np.abs(result.expect - exact) < result.error).all()


def test_a_start_that_is_steady_needs_no_products_of_four_fermions():
    """On 60 sites those would be too many. Far from the ends, the length does not matter."""
    found = []
    for n in (40, 60):
        jumps = jumps_on(range(n), "z", 0.5) + [
            jump for letter in "+-" for jump in jumps_on([0, n - 1], letter, 1)
        ]
        system = System(hopping(chain(n), 1), jumps, np.zeros((n, 3)))
        current = system.for_netket([(1j, "+-", (19, 20)), (-1j, "+-", (20, 19))])
        arguments = (system.lindbladian(), [1.0, 3.0], current, current)
        found.append(vmcs.spectrum(*arguments, tol=1e-2, initial_state=system.start, **QUIET))
    assert all(result.converged and result.ansatz == "closure" for result in found)
    assert np.abs(found[0].expect - found[1].expect).max() < 1e-2 < found[0].expect.min()


def test_saving_solves_nothing_even_without_a_past(monkeypatch, tmp_path):
    system = driven_chain(12)
    monkeypatch.setattr("netket_vmcs.solving.continuing.Leg.of", lambda *arguments: None)
    obs = {"z": system.for_netket(Z)}
    result = vmcs.solve(
        system.lindbladian(), system.start, [0, 0.3], obs, ansatz="closure", **QUIET
    )
    pair = system.for_netket([(1, "zz", (0, 1))])
    with monkeypatch.context() as patch:
        patch.setattr(Past, "solver", None)
        patch.setattr(result.state.core.ansatz.rest, "solve", None)
        result.state.save(tmp_path / "state")
    loaded = vmcs.VMCSState.load(tmp_path / "state")
    assert loaded.expect(obs["z"]).mean == pytest.approx(result.expect["z"][-1])
    with pytest.raises(ValueError, match="pass what you need in `obs`"):
        loaded.expect(pair)
    value = result.state.expect(pair).mean
    assert pickle.loads(pickle.dumps(result.state)).expect(pair).mean == value
