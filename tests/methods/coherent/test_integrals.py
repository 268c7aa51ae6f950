"""T, F and the residual against automatic derivatives, dense matrices and quadrature."""

from functools import reduce

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest
import qutip
from helpers import (
    apply_dense,
    ising,
    random_liouvillian,
    random_state,
    rotations,
    space,
    string_basis,
)
from netket.operator.spin import sigmam, sigmax, sigmaz

import netket_vmcs as vmcs
from netket_vmcs.methods.coherent.equations.by_jax import lattice_images
from netket_vmcs.methods.coherent.equations.tables import TermTables
from netket_vmcs.methods.coherent.integrals import constrained, full_lattice
from netket_vmcs.methods.coherent.integrals.overlaps import Metric, without_nudge
from netket_vmcs.methods.coherent.integrals.residual import squared_norm_of_change
from netket_vmcs.methods.coherent.layouts.constraints import Constraints
from netket_vmcs.methods.coherent.layouts.full_lattice import FullLattice
from netket_vmcs.operators.algebra.basis import husimi_weights, site_basis
from netket_vmcs.operators.reading.netket_models import as_model
from netket_vmcs.operators.symmetry.group import Group


def integrals(lind, weights, vectors, group, metric):
    """T, F and ‖Lρ‖² from the package."""
    layout, terms = FullLattice.of(Group.of(group, group.shape[1])), as_model(lind).pieces[0]
    tables = TermTables(terms, layout, space(lind).shape[0])
    batches, images = tables.batches(tables.matrices(terms)), lattice_images(group)
    subsets, offsets = tables.subsets(), vectors - metric.centre

    rows = np.column_stack([weights, vectors.reshape(len(weights), -1)])
    lattice = constrained.LatticeTables(
        Constraints.none(*vectors.shape[1:]), None, group, None, None
    )

    def all_three(m):
        return (
            full_lattice.geometric_tensor(weights, vectors, images, m),
            constrained.force(rows, lattice, batches, m),
            squared_norm_of_change(weights, offsets, group, batches, subsets, m),
        )

    return jax.jit(lambda m: without_nudge(all_three, m))(metric)


def moments(flat, count, group):
    rows = flat.reshape(count, -1)
    vectors = rows[:, 1:].reshape(count, group.shape[1], -1)
    sites = jnp.concatenate([jnp.ones_like(vectors[..., :1]), vectors], axis=-1)
    states = [jax.vmap(lambda m: reduce(jnp.kron, m))(sites[:, g]) for g in group]
    return rows[:, 0] @ sum(states) / len(group)


def dense_integrals(lind, weights, vectors, group, metric):
    n, dim = space(lind).size, space(lind).shape[0]
    basis = string_basis(n, site_basis(dim))
    flat = np.column_stack([weights, vectors.reshape(len(weights), -1)]).ravel()
    jacobian = jax.jit(jax.jacfwd(lambda x: moments(x, len(weights), group)))(flat)
    rho = np.tensordot(moments(flat, len(weights), group), basis, axes=1) / dim**n
    change = np.einsum("aij,ji->a", basis, apply_dense(lind, rho)).real
    frames = []
    for centre in metric.centre:
        frames.append(np.diag(np.sqrt(np.append(1, metric.weights))))
        frames[-1][1:, 0] = -np.sqrt(metric.weights) * centre
    frame = reduce(np.kron, frames) / metric.scale ** (n / 2)
    jacobian, change = frame @ jacobian, frame @ change
    return jacobian.T @ jacobian, jacobian.T @ change, change @ change


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "dim", "symmetric", "centred"),
    [(2, 2, 0, 0), (3, 2, 1, 0), (4, 2, 0, 1), (4, 2, 1, 1), (2, 3, 1, 1)],
)
def test_integrals_equal_dense_linear_algebra(n, dim, symmetric, centred):
    rng = np.random.default_rng(n)
    lind = random_liouvillian(n, n, symmetric, dim)
    group = rotations(n)[: n if symmetric else 1]
    centre = np.tile(centred * rng.normal(size=dim**2 - 1) / 2, (n, 1))
    arguments = (lind, rng.normal(size=3), rng.normal(size=(3, n, dim**2 - 1)), group)
    metric = Metric(husimi_weights(dim), centre, 1.1)
    pairs = zip(integrals(*arguments, metric), dense_integrals(*arguments, metric), strict=True)
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, atol=1e-10, rtol=1e-12)


def test_integrals_hold_where_overlaps_are_zero_or_negative():
    up, down, side, long = [0, 0, 1.0], [0, 0, -1.0], [0.6, 0, 0.8], [0, 0.5, -2.5]
    vectors = np.array([[up, up, side, up], [down, side, long, side], [down, down, down, long]])
    group = np.concatenate([rotations(4), rotations(4)[:, ::-1]])
    arguments = (ising(4), np.array([0.9, -0.4, 0.5]), vectors, group)
    metric = Metric(np.ones(3), np.zeros((4, 3)))
    found, expected = integrals(*arguments, metric), dense_integrals(*arguments, metric)
    np.testing.assert_allclose(found[0], expected[0], atol=1e-10)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-10)
    assert found[2] == pytest.approx(expected[2], rel=1e-5)


def site_overlap(left, right):
    return (3 + jnp.sum(left * right, axis=-1)) / (12 * np.pi)


def one_site_integral(left, right, g, gamma):
    damping = jnp.sum(left * right, axis=-1) + left[..., 2] * (2 + right[..., 2])
    return g / (12 * np.pi) * jnp.cross(right, left)[..., 0] - gamma / (24 * np.pi) * damping


def two_site_integral(left, right, i, j, V):
    twist, field = jnp.cross(right, left)[..., 2], left[..., 2] + 3 * right[..., 2]
    return V / (288 * np.pi**2) * (field[..., j] * twist[..., i] + field[..., i] * twist[..., j])


@pytest.mark.slow
@pytest.mark.parametrize("n_images", [1, 3])
def test_t_and_f_are_derivatives_of_the_papers_generating_integrals(n_images):
    n, count, g, V, gamma = 3, 2, 1.3, 0.7, 0.4
    group, rng = rotations(n)[:n_images], np.random.default_rng(0)
    flat = rng.normal(size=count * (3 * n + 1))

    def generating(left, right):
        left, right = left.reshape(count, -1), right.reshape(count, -1)
        a = left[:, 1:].reshape(count, n, 3)[:, group][:, :, None, None]
        b = right[:, 1:].reshape(count, n, 3)[:, group]
        o = site_overlap(a, b)
        pairs = left[:, 0, None, None, None] * right[:, 0, None] * o.prod(axis=-1) / len(group) ** 2
        rate = jnp.sum(one_site_integral(a, b, g, gamma) / o, axis=-1)
        for i, j in [(0, 1), (1, 2), (0, 2)]:
            rate += two_site_integral(a, b, i, j, V) / (o[..., i] * o[..., j])
        return jnp.array([pairs.sum(), (pairs * rate).sum()]) * (4 * np.pi) ** n

    rows, metric = flat.reshape(count, -1), Metric(husimi_weights(2), np.zeros((n, 3)))
    vectors = rows[:, 1:].reshape(count, n, 3)
    tensor, force, _ = integrals(ising(n, g, V, gamma), rows[:, 0], vectors, group, metric)
    first = jax.jacrev(generating)
    np.testing.assert_allclose(force, jax.jit(first)(flat, flat)[1], atol=1e-10)
    np.testing.assert_allclose(tensor, jax.jit(jax.jacfwd(first, 1))(flat, flat)[0], atol=1e-10)


def test_the_end_matters_integrals_are_the_translated_terms():
    hi, (left, right) = nk.hilbert.Spin(1 / 2, 2), np.random.default_rng(1).normal(size=(2, 2, 3))
    ham = 1.3 / 2 * sigmax(hi, 0) + 0.7 / 4 * sigmaz(hi, 0) @ sigmaz(hi, 1)
    terms = as_model(nk.operator.LocalLiouvillian(ham, [0.4**0.5 * sigmam(hi, 0)])).pieces[0]
    bras, kets = np.c_[[1, 1], left / 3] / (4 * np.pi), np.c_[[1, 1], right]
    one = one_site_integral(left[0], right[0], 1.3, 0.4)
    assert bras[0] @ terms[0,] @ kets[0] == pytest.approx(float(one), abs=1e-14)
    two = np.einsum("a,b,abcd,c,d", *bras, terms[0, 1], *kets)
    assert two == pytest.approx(float(two_site_integral(left, right, 0, 1, 0.7)), abs=1e-14)


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_the_husimi_metric_is_the_integral_over_the_sphere(dim):
    heights, areas = np.polynomial.legendre.leggauss(8)
    azimuths = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    kets = [
        [qutip.spin_coherent((dim - 1) / 2, np.arccos(z), p) for p in azimuths] for z in heights
    ]
    kets = np.array([[ket.full()[:, 0] for ket in row] for row in kets])
    symbols = np.einsum("zpi,aij,zpj->azp", kets.conj(), site_basis(dim), kets).real
    gram = np.einsum("azp,bzp,z->ab", symbols, symbols, areas) / (2 * len(azimuths))
    np.testing.assert_allclose(gram, np.diag([1, *husimi_weights(dim)]), atol=1e-12)


@pytest.mark.slow
def test_the_logged_residual_is_the_dense_one():
    lind = random_liouvillian(3, 5, symmetric=True)
    state = random_state(space(lind), 2, rotations(3), metric=1.0)
    rho, log = np.asarray(state.to_matrix()), nk.logging.RuntimeLog()
    driver = vmcs.TDVP(lind, state)
    driver.run(0, out=log, show_progress=False)
    velocity, start, ends = driver.ode(), state.parameters, []
    for h in (1e-6, -1e-6):
        state.parameters = jax.tree.map(lambda x, v, h=h: x + h * v, start, velocity)
        ends.append(state.to_matrix())
    defect = apply_dense(lind, rho) - (ends[0] - ends[1]) / 2e-6
    expected = np.linalg.norm(defect) / np.linalg.norm(rho)
    assert log.data["residual"].values[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("metric", ["husimi", 1.0])
def test_hundreds_of_sites_stay_finite(metric):
    hi = nk.hilbert.Spin(1 / 2, 300)
    state = vmcs.VMCSState(hi, 2, [1, 0, 0], patch_size=None)
    velocity = vmcs.TDVP(ising(300, V=0.0), state, metric=metric).ode()
    np.testing.assert_allclose(velocity["bloch_vectors"][0], [[-0.5, 0, -1]] * 300, atol=1e-3)
