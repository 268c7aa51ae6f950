"""A method that the package does not know serves every call, once it is registered."""

from pathlib import Path

import netket as nk
import numpy as np
import pytest
from helpers import TIMES, evolve, ising, largest_difference, space, spins
from mean_field_method import MeanField
from netket.operator.spin import sigmam, sigmap, sigmaz

import netket_vmcs as vmcs
from netket_vmcs.methods import registry

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
OPTIONS = {"ansatz": "mean field", "show_progress": False}


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(registry, "METHODS", dict(registry.METHODS))
    registry.register(MeanField())


def test_the_method_is_one_short_file_that_the_guide_shows():
    tests = Path(__file__).parents[1]
    source = (tests / "mean_field_method.py").read_text()
    guide = (tests.parent / "docs" / "architecture.md").read_text()
    assert len(source.splitlines()) < 100
    classes = source[source.index("class ProductState") :].split("\n\n\n")
    assert len(classes) == 3 and all(text.strip() in guide for text in classes)


def test_solve_matches_qutip_where_couplings_are_weak_and_knows_its_error():
    lind = ising(5, V=0.02)
    obs = spins(space(lind))
    result = vmcs.solve(lind, [1, 0, 0], TIMES, obs, 3e-2, **OPTIONS)
    exact = vmcs.reference.mesolve(lind, [1, 0, 0], TIMES, obs).expect
    assert (result.converged, result.ansatz) == (True, "mean field")
    assert 1e-4 < largest_difference(result.expect, exact) < result.largest_error
    assert result.state.expect(obs["zz"]).mean == pytest.approx(result.expect["zz"][-1])


def test_it_warns_where_correlations_matter_and_auto_goes_on_to_the_next_method():
    with pytest.warns(vmcs.AccuracyWarning, match="'truncation'.*order of the theory"):
        assert not vmcs.solve(ising(20), [1, 0, 0], TIMES, **OPTIONS).converged
    result = vmcs.solve(ising(20), [1, 0, 0], TIMES, show_progress=False)
    assert (result.converged, result.ansatz) == (True, "cumulants")
    assert result.runs[0]["ansatz"] == "mean field"
    assert result.choice.startswith("mean field: tried")


def test_steadystate_and_a_resumed_sweep_give_the_closed_form(tmp_path):
    """A free spin with the field g and unit decay has ⟨σz⟩ = −1/(1 + 2g²)."""
    assert vmcs.steadystate(ising(30, 2, 0), **OPTIONS).expect["z"] == pytest.approx(
        -1 / 9, abs=1e-3
    )
    fields = np.array([0.5, 1.0, 1.5])
    for _ in range(2):
        found = vmcs.sweep(lambda g: ising(30, g, 0), fields, out=tmp_path, **OPTIONS)
        np.testing.assert_allclose(found.expect["z"], -1 / (1 + 2 * fields**2), atol=1e-3)
    saved = [vmcs.VMCSState.load(path) for path in tmp_path.glob("*.vmcs")]
    assert [state.ansatz for state in saved] == ["mean field"] * 3
    np.testing.assert_allclose(sorted(s.magnetization()[0, 2] for s in saved), found.expect["z"])


def test_it_runs_in_a_rotating_frame_and_its_state_goes_on_under_a_driver():
    hi = nk.hilbert.Spin(1 / 2, 2)
    lind = nk.operator.LocalLiouvillian(500 * (sigmaz(hi, 0) + sigmaz(hi, 1)), [sigmam(hi, 0)])
    result = vmcs.solve(lind, [1, 0, 0], TIMES, {"up": sigmap(hi, 0)}, **OPTIONS)
    exact = np.exp((1000j - 0.5) * TIMES) / 2
    np.testing.assert_allclose(result.expect["up"], exact, atol=1e-3)
    assert result.state.expect(sigmap(hi, 0)).mean == pytest.approx(exact[-1], abs=1e-3)
    later = vmcs.reference.mesolve(ising(2), result.state, TIMES, spins(hi)).expect
    assert largest_difference(evolve(ising(2), result.state), later) < 5e-3


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="Use ansatz='auto', 'exact' or 'cumulants'"):
        vmcs.gap(ising(3), ansatz="mean field")
    with pytest.raises(ValueError, match="starts from a product"):
        vmcs.solve(ising(3), vmcs.Mixture([(0.5, [0, 0, 1]), (0.5, [1, 0, 0])]), TIMES, **OPTIONS)
    with pytest.raises(ValueError, match="only be the result"):
        vmcs.VMCSState(space(ising(3)), ansatz="mean field")
    with pytest.raises(ValueError, match="is taken"):
        registry.register(MeanField())
