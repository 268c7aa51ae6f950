"""The compiled loops against the JAX integrals, which `test_integrals` checks by quadrature."""

from dataclasses import replace

import netket as nk
import numpy as np
import pytest
from helpers import ising, random_matrix, random_state, rotations, xyz
from hypothesis import given
from hypothesis import strategies as st

import netket_vmcs as vmcs
from netket_vmcs.ansatz.products import Products
from netket_vmcs.methods.capabilities import FitOptions
from netket_vmcs.methods.coherent.equations.by_jax import JaxEquations
from netket_vmcs.methods.coherent.equations.by_numba import NumbaEquations
from netket_vmcs.methods.coherent.equations.dispatch import component_equations
from netket_vmcs.methods.coherent.layouts.find_constraints import constrained_layout
from netket_vmcs.methods.coherent.layouts.full_lattice import FullLattice
from netket_vmcs.operators.reading.netket_models import as_model
from netket_vmcs.operators.symmetry.group import Group


def both_ways(state, model, weight=0.3, centred=True):
    metric = (np.full(state.dim**2 - 1, weight), centred)
    return [kind(model, state, metric, 1e-3) for kind in (NumbaEquations, JaxEquations)]


@pytest.mark.slow
@given(seed=st.integers(0, 10**6), centred=st.booleans())
def test_the_loops_equal_the_jax_integrals(seed, centred):
    rng, hi = np.random.default_rng(seed), nk.hilbert.Spin(1 / 2, 3)
    a, b = random_matrix(rng, 4), random_matrix(rng, 4)
    bonds = [[i, (i + 1) % 3] for i in range(3)]
    ham = nk.operator.LocalOperator(hi, [a + a.conj().T] * 3, bonds)
    lind = nk.operator.LocalLiouvillian(ham, [nk.operator.LocalOperator(hi, b, s) for s in bonds])
    state = random_state(hi, 3, rotations(3), seed).core.ansatz
    loops, arrays = both_ways(state, as_model(lind), centred=centred)
    flat = state.flat()
    np.testing.assert_allclose(loops.velocity(0, flat), arrays.velocity(0, flat), 1e-6, 1e-7)
    np.testing.assert_allclose(loops.residuals(0, flat), arrays.residuals(0, flat), 1e-6)


def test_orthogonal_components_do_not_divide_by_zero():
    lind = ising(3)
    start = vmcs.Mixture([(0.5, [0, 0, 1]), (0.5, [0, 0, -1])])
    state = vmcs.VMCSState(lind.hilbert.physical, 2, start, rotations(3)).core.ansatz
    loops, arrays = both_ways(state, as_model(lind), 1.0, False)
    flat = state.flat()
    np.testing.assert_allclose(loops.velocity(0, flat), arrays.velocity(0, flat), atol=1e-4)


@pytest.mark.parametrize("staggered", [False, True])
def test_constraints_give_the_integrals_of_the_whole_mixture(staggered):
    """‖Lρ‖ is the same, and the constrained velocity leaves the residual that it reports."""
    graph = nk.graph.Grid([4, 2], pbc=[True, False])
    model = as_model(xyz(graph, *np.multiply([0.9, 1.2], -1 if staggered else 1)))
    group = Group.of(graph.translation_group(), 8)
    start = Products(np.ones(1), np.tile([0.0, 0, -1], (1, 8, 1)))
    layout = constrained_layout(model, group, start)
    assert layout.constraints.n_copies == 2 and layout.constraints.labels.any() == staggered
    state = vmcs.VMCSState(model.hilbert).core.ansatz.laid_out(layout, start, 2, model, 0)
    equations = component_equations(state, model, FitOptions())
    flat = state.flat()
    for _ in range(20):
        flat = flat + 1e-3 * equations.velocity(0, flat)

    plain = replace(state, components=replace(state.components, layout=FullLattice.of(group)))
    unconstrained = NumbaEquations(model, plain, (np.full(3, layout.metric_weight), True), 1e-4)
    constrained, fit = equations.residuals(0, flat), unconstrained.residuals(0, flat)
    assert constrained.change == pytest.approx(fit.change, rel=1e-8)
    assert fit.residual < constrained.residual < 0.7 * fit.change
