"""An error band belongs to its time, and reaches back into its operator's range."""

import netket as nk
import numpy as np
import pytest
from helpers import TIMES, ising, random_matrix, space
from hypothesis import given
from hypothesis import strategies as st
from netket.operator.spin import sigmaz

import netket_vmcs as vmcs
from comparisons import chains
from netket_vmcs.operators.algebra.ranges import value_range
from netket_vmcs.operators.algebra.strings import Strings, add

QUIET = {"show_progress": False}


def test_a_late_failure_leaves_the_early_times_narrow_and_says_until_when():
    problem = (ising(nk.graph.Square(3), g=6, V=8, gamma=0), [0, 0, 1], np.linspace(0, 2, 21))
    with pytest.warns(vmcs.AccuracyWarning, match="within `tol` up to t = 0"):
        result = vmcs.solve(*problem, tol=1e-2, ansatz="cumulants", max_parameters=300, **QUIET)
    exact = vmcs.solve(*problem, ansatz="exact", **QUIET)
    early = result.times <= result.converged_until
    assert 0.2 <= result.converged_until < 2 == exact.converged_until
    assert 0 < result.runs[0]["until"] < 2 and "until" not in result.runs[-1]
    for name, band in result.error.items():
        assert band[early].max() <= 1e-2 < 0.3 < band[-1]
        assert (np.abs(result.expect[name] - exact.expect[name]) <= band + 1e-5).all()


def test_a_steady_state_that_has_lost_one_value_has_lost_all():
    """Too few cumulants freeze a domain wall, which moves from run to run."""
    chain = chains.driven(16, 1.5, dephasing=1.0)
    obs = {i: chain.operator([(1, "z", (i,))]) for i in range(16)}
    options = {"ansatz": "cumulants", "max_parameters": 400, **QUIET}
    with pytest.warns(vmcs.AccuracyWarning):
        result = vmcs.steadystate(chain.lindbladian(), obs, 1e-2, **options)
    # The transport is diffusive, so the true profile is nearly straight.
    errors = np.abs([*result.expect.values()] - np.linspace(0.85, -0.85, 16))
    assert errors.max() > 0.5 and (errors < [*result.error.values()]).all()


def test_only_dynamics_has_a_time_until_which_it_converged():
    z = sigmaz(space(lind := ising(3)), 0)
    assert vmcs.steadystate(lind, **QUIET).converged_until is None
    assert vmcs.correlation(lind, TIMES, z, z, **QUIET).converged_until == 3


def test_a_value_outside_its_range_has_a_band_that_reaches_back(monkeypatch):
    """With the usual estimate switched off, only the range is left to give a band."""
    monkeypatch.setattr(
        "netket_vmcs.methods.runs.truncation_band",
        lambda task, left_out, *_: np.full((1, len(left_out)), 1e-9),
    )
    lind = ising(nk.graph.Square(4), g=3, V=12, gamma=0.05)
    n = [(1 + sigmaz(space(lind), i)) / 2 for i in range(2)]
    with pytest.warns(vmcs.AccuracyWarning):
        result = vmcs.solve(
            lind, None, TIMES, {"nn": n[0] @ n[1]}, ansatz="cumulants", max_parameters=12, **QUIET
        )
    values, band = result.expect["nn"], result.error["nn"]
    assert values.min() < -1e-3 and (values + band >= -1e-12).all()


@given(seed=st.integers(0, 1000), n=st.integers(2, 8))
def test_the_range_holds_the_spectrum_and_is_exact_on_a_few_sites(seed, n):
    rng, dims = np.random.default_rng(seed), (2,) * n
    halves = [random_matrix(rng, 2**size) for size in rng.integers(1, 3, 6)]
    parts = (
        Strings.from_matrix(h + h.conj().T, rng.permutation(n)[: len(h) // 2], dims) for h in halves
    )
    operator = add(dims, [*parts, Strings(dims, {tuple((i, 1) for i in range(n)): 0.3})])
    (low, high), values = value_range(operator), np.linalg.eigvalsh(operator.to_sparse().toarray())
    assert low - 1e-12 <= values[0] and values[-1] <= high + 1e-12
    assert n > 6 or (low, high) == pytest.approx(values[[0, -1]])
