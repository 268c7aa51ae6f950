"""The formulas that docs/method.md works out for two spins, against quadrature."""

import netket as nk
import numpy as np
from helpers import PAULI, apply_dense
from hypothesis import given
from hypothesis import strategies as st
from netket.operator.spin import sigmam, sigmaz

import netket_vmcs as vmcs

W, Z = 1 / 3, np.array([0.0, 0, 1])
HILBERT = nk.hilbert.Spin(1 / 2, 2)
VECTORS = st.tuples(*[st.floats(-1, 1)] * 3).map(np.array)


def model(J, gamma):
    jumps = [gamma**0.5 * sigmam(HILBERT, i) for i in range(2)]
    return nk.operator.LocalLiouvillian(J * sigmaz(HILBERT, 0) @ sigmaz(HILBERT, 1), jumps)


def from_the_manual(p, q, J, gamma):
    """T, F, and the part X that builds up correlations."""
    o1, o2, outer = 1 + W * p @ p, 1 + W * q @ q, np.outer
    tensor = np.block(
        [
            [o1 * o2, W * o2 * p, W * o1 * q],
            [W * o2 * p[:, None], W * o2 * np.eye(3), W**2 * outer(p, q)],
            [W * o1 * q[:, None], W**2 * outer(q, p), W * o1 * np.eye(3)],
        ]
    )
    a, b = (
        2 * J * other[2] * np.cross(Z, own) - gamma * (own * [0.5, 0.5, 1] + Z)
        for own, other in ((p, q), (q, p))
    )
    X = 2 * J * (outer(np.cross(Z, p), Z - q[2] * q) + outer(Z - p[2] * p, np.cross(Z, q)))
    C = outer(a, q) + outer(p, b) + X
    force = [W * (p @ a + q @ b) + W**2 * p @ C @ q, W * a + W**2 * C @ q, W * b + W**2 * C.T @ p]
    return tensor, np.hstack(force), X


def husimi(matrix):
    """Q on a grid over both spheres, weighted so that a dot product is the manual's integral."""
    heights, weights = np.polynomial.legendre.leggauss(3)
    theta, phi = np.meshgrid(np.arccos(heights), 2 * np.pi * np.arange(5) / 5)
    kets = np.stack([np.cos(theta / 2), np.exp(1j * phi) * np.sin(theta / 2)]).reshape(2, -1)
    both, areas = np.kron(kets, kets), np.tile(weights, 5) * 2 * np.pi / 5
    values = np.einsum("ix,ij,jx->x", both.conj(), matrix, both).real / (2 * np.pi) ** 2
    return 4 * np.pi * values * np.sqrt(np.kron(areas, areas))


def by_quadrature(p, q, J, gamma):
    """The Husimi functions of the derivatives of ρ, and that of Lρ."""
    first, second = (np.tensordot([1, *m], PAULI, 1) / 2 for m in (p, q))
    rho, slopes = np.kron(first, second), PAULI[1:] / 2
    tangents = [rho, *(np.kron(s, second) for s in slopes), *(np.kron(first, s) for s in slopes)]
    return np.array([*map(husimi, tangents)]), husimi(apply_dense(model(J, gamma), rho))


@given(VECTORS, VECTORS, st.floats(0.1, 2), st.floats(0.1, 2))
def test_the_tensor_and_the_force_are_integrals_of_husimi_functions(p, q, J, gamma):
    tensor, force, _ = from_the_manual(p, q, J, gamma)
    tangents, change = by_quadrature(p, q, J, gamma)
    np.testing.assert_allclose(tensor, tangents @ tangents.T, atol=1e-12)
    np.testing.assert_allclose(force, tangents @ change, atol=1e-12)


def test_spins_along_x_follow_the_mean_field_and_leave_the_stated_residual():
    x, J = np.array([1.0, 0, 0]), 0.7
    velocity = np.linalg.solve(*from_the_manual(x, x, J, 1)[:2])
    np.testing.assert_allclose(velocity, [0, -0.5, 0, -1, -0.5, 0, -1], atol=1e-12)
    tangents, change = by_quadrature(x, x, J, 1)
    np.testing.assert_allclose(np.linalg.norm(change - velocity @ tangents), 8**0.5 * J * W)


def test_the_driver_moves_as_the_manual_says():
    p, q, J, gamma = np.array([0.6, 0.1, -0.3]), np.array([-0.2, 0.5, 0.7]), 0.7, 0.4
    tensor, force, _ = from_the_manual(p, q, J, gamma)
    state = vmcs.VMCSState(HILBERT, 1, [p, q], metric="husimi")
    velocity = vmcs.TDVP(model(J, gamma), state, diag_shift=1e-10).ode()["bloch_vectors"]
    np.testing.assert_allclose(velocity.ravel(), np.linalg.solve(tensor[1:, 1:], force[1:]), 1e-6)
