"""The compiled loops against the JAX integrals, which `test_integrals` checks by quadrature."""

from dataclasses import replace

import jax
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
from netket_vmcs.methods.coherent.integrals import constrained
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


def constrained_state(kind):
    """A mixture away from its start, with rotations that may permute the sites or be fourfold."""
    graph = nk.graph.Grid([4, 2], pbc=[True, False])
    couplings = {"staggered": (-0.9, -1.2), "fourfold": (0.3, 0.3)}
    lind, vectors = xyz(graph, *couplings.get(kind, (0.1, 0.2))), np.tile([0.0, 0, -1], (1, 8, 1))
    group = np.asarray(graph.translation_group().to_array())
    vectors[..., 2] *= -0.5 if kind == "fourfold" else 1
    if kind == "permuting":
        vectors[0, :, 0] = 0.6 * (-1) ** graph.positions.sum(axis=1).round()
        vectors[0, :, 2], group = (
            -0.8,
            group[(vectors[0, group, 0] == vectors[0, :, 0]).all(axis=1)],
        )
    model, start = as_model(lind), Products(np.ones(1), vectors)
    layout = constrained_layout(model, Group.of(group, 8), start)
    state = vmcs.VMCSState(model.hilbert).core.ansatz.laid_out(layout, start, 3, model, 0)
    equations = component_equations(state, model, FitOptions())
    flat = equations.start.flat()
    for _ in range(20):
        flat = flat + 1e-3 * equations.velocity(0, flat)
    return model, equations.start.with_flat(flat)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "n_copies", "has_uniform"),
    [
        ("staggered", 2, True),
        pytest.param("permuting", 2, False, marks=pytest.mark.long),
        pytest.param("fourfold", 4, False, marks=pytest.mark.long),
    ],
)
def test_both_backends_give_the_same_tensor_force_and_velocity(kind, n_copies, has_uniform):
    model, state = constrained_state(kind)
    constraints, flat = state.components.layout.constraints, state.flat()
    assert (constraints.n_copies, constraints.n_uniform > 0) == (n_copies, has_uniform)
    assert (constraints.rotations.permutations != np.arange(8)).any() == (kind == "permuting")
    loops, arrays = both_ways(state, model)
    np.testing.assert_allclose(loops.velocity(0, flat), arrays.velocity(0, flat), 1e-6, 1e-7)
    found, wanted = loops.residuals(0, flat), arrays.residuals(0, flat)
    # A squared residual is a difference from ‖Lρ‖², and so has the rounding error of that.
    np.testing.assert_allclose(np.square(found), np.square(wanted), 2e-6, 1e-13 * wanted.change**2)

    @jax.jit
    def by_jax(flat, lattice, terms, settings):
        rows, _, metric = constrained._unpack(flat, lattice, settings)
        tensor, _ = constrained.geometric_tensor(rows, lattice, metric)
        return tensor, constrained.force(rows, lattice, terms, metric)

    tensor, force = by_jax(flat, arrays._layout_tables, arrays._terms, arrays._settings)
    vectors = loops._motion(flat)[1]
    loops._tensor.update(vectors)
    np.testing.assert_allclose(np.triu(loops._tensor._matrix), np.triu(tensor), atol=1e-10)
    np.testing.assert_allclose(loops._force(vectors, *loops._matrices()), force, atol=1e-10)
