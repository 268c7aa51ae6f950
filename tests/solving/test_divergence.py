"""A run that diverges does not end a call, and a coefficient that is not finite does."""

import numpy as np
import pytest
from helpers import ising, largest_difference, space
from netket.operator.spin import sigmax
from scipy import sparse

import netket_vmcs as vmcs
from netket_vmcs.methods import registry
from netket_vmcs.methods.coherent import refinement
from netket_vmcs.methods.exact.equations import ExponentialEquations, LinearEquations
from netket_vmcs.numerics.steppers import Accuracy, _Implicit

QUIET = {"show_progress": False}
LIND, TIMES = ising(3), [0, 0.5]


@pytest.mark.slow
def test_components_go_on_after_their_first_run_has_diverged(monkeypatch):
    made, make = [], refinement.component_equations

    def spoiling_the_first(*arguments):
        made.append(equations := make(*arguments))
        if len(made) == 1:
            equations.velocity = lambda t, flat: np.nan * flat
        return equations

    monkeypatch.setattr(refinement, "component_equations", spoiling_the_first)
    result = vmcs.solve(LIND, None, TIMES, tol=1e-2, ansatz="coherent", **QUIET)
    assert result.converged and result.runs[0]["error"] == np.inf
    assert (
        largest_difference(result.expect, vmcs.reference.mesolve(LIND, None, TIMES).expect) < 1e-2
    )


def test_a_search_for_a_steady_state_ends_once_it_has_run_away(monkeypatch):
    """These equations grow for ever, and stay finite until t = 700."""
    times = []
    monkeypatch.setattr(LinearEquations, "velocity", lambda _, t, flat: times.append(t) or flat)
    monkeypatch.setattr(ExponentialEquations, "stepper", LinearEquations.stepper)
    with pytest.raises(ValueError, match="Every run diverged"):
        vmcs.steadystate(LIND, ansatz="exact", **QUIET)
    assert max(times) < 10


def diverge_after(count, method, monkeypatch, time=0.25):
    own = method.approximations

    def approximations(task, budget):
        for _, found in zip(range(count), own(task, budget), strict=False):
            yield found.with_error("truncation", np.array(0.5))
        raise vmcs.NonFiniteError(time)

    monkeypatch.setattr(method, "approximations", approximations)


@pytest.mark.parametrize("time", [0.25, 1e15])
def test_auto_goes_on_to_the_next_method(time, monkeypatch):
    """A search for a steady state can reach times at which no rate is resolved."""
    diverge_after(0, registry.METHODS["exact"], monkeypatch, time)
    result = vmcs.solve(LIND, None, TIMES, **QUIET)
    assert result.converged and result.ansatz != "exact" and "diverged" in result.choice
    with pytest.raises(ValueError, match="Every run diverged"):
        vmcs.solve(LIND, None, TIMES, ansatz="exact", **QUIET)


def test_a_method_keeps_what_it_had_before_it_diverged(monkeypatch):
    diverge_after(1, registry.METHODS["exact"], monkeypatch)
    with pytest.warns(vmcs.AccuracyWarning, match="diverged at t = 0.25"):
        result = vmcs.solve(LIND, None, TIMES, ansatz="exact", **QUIET)
    assert (
        largest_difference(result.expect, vmcs.reference.mesolve(LIND, None, TIMES).expect) < 1e-4
    )


@pytest.mark.parametrize("ansatz", ["auto", "coherent", "cumulants", "closure", "trajectories"])
@pytest.mark.parametrize("start", [0, 0.3])
def test_a_coefficient_that_is_not_finite_is_an_error(ansatz, start):
    drive = (sigmax(space(LIND), 0), lambda t: np.nan if t > start else 1.0)
    with pytest.raises(vmcs.NonFiniteError, match="coefficients"):
        vmcs.solve([LIND, drive], None, TIMES, ansatz=ansatz, **QUIET)


def test_a_jacobian_that_is_not_finite_is_a_divergence():
    class Decay:
        max_step_error, work = np.inf, 0.0

        def velocity(self, t, flat):
            return -flat

    def jacobian(t, flat):
        return sparse.csr_array([[np.nan]])

    with pytest.raises(vmcs.NonFiniteError):
        _Implicit(Decay(), 0.0, np.ones(1), 0.1, Accuracy(1e-3), jacobian).advance(1.0)
