"""`differentiable` against finite differences of QuTiP, on random models."""

from itertools import repeat

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest
import qutip
from helpers import random_matrix
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from scipy.sparse import csr_matrix

import netket_vmcs as vmcs

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
TIMES = np.array([0.0, 0.4, 1.0, 1.5])
PULSED = [
    lambda t, p, xp=jnp: p["amplitude"] * xp.sin(p["frequency"] * t),
    lambda t, p, xp=jnp: xp.interp(t, xp.array([0, 0.7, 1.5]), p["knots"]) * (t > 0.25),
    lambda t, p, xp=jnp: p["rate"] * (1 + t),
]
CONSTANT = [
    lambda t, p, xp=jnp: p["amplitude"],
    lambda t, p, xp=jnp: p["knots"][1] ** 2,
    lambda t, p, xp=jnp: p["rate"],
]
PARAMS = {"amplitude": 0.9, "frequency": 2.0, "knots": np.array([0.3, -0.8, 0.5]), "rate": 0.4}


class RandomModel:
    """Terms and jumps on up to three sites, and an observable that is not Hermitian."""

    def __init__(self, dims, seed, functions, is_closed=False):
        rng, n = np.random.default_rng(seed), len(dims)
        hi = nk.hilbert.TensorHilbert(*(nk.hilbert.Spin((d - 1) / 2) for d in dims))

        def draw(*sizes, is_hermitian=False, sites=None):
            on = [sites or rng.permutation(n)[:size].tolist() for size in sizes]
            halves = [random_matrix(rng, np.prod(np.take(dims, own))) for own in on]
            matrices = [csr_matrix(m + is_hermitian * m.conj().T) for m in halves]
            return nk.operator.LocalOperator(hi, matrices, on, dtype=complex)

        self.hamiltonians = [draw(*s, is_hermitian=True) for s in ((1, 2, 2, 3), (1, 1), (2,))]
        self.constant = [] if is_closed else [draw(1, sites=[i]) for i in range(n)]
        self.scaled, self.functions = [] if is_closed else [draw(1), draw(2)], functions
        self.obs = {"a": draw(1, is_hermitian=True), "b": draw(2), "c": draw(3, is_hermitian=True)}
        self.start = qutip.tensor([qutip.Qobj(random_matrix(rng, d)[0]).unit() for d in dims])
        parts = self.hamiltonians[1:] + ([] if is_closed else [vmcs.Lindbladian(None, self.scaled)])
        self.model = [vmcs.Lindbladian(self.hamiltonians[0], self.constant)]
        self.model += zip(parts, functions, strict=False)

    def by_qutip(self, params, times):
        first, *others = as_qobjs(*self.hamiltonians)
        parts = [qutip.liouvillian(h) for h in others]
        parts += [qutip.liouvillian(None, as_qobjs(*self.scaled))] if self.scaled else []
        whole = qutip.QobjEvo(qutip.liouvillian(first, as_qobjs(*self.constant)))
        for part, function in zip(parts, self.functions, strict=False):
            whole += qutip.QobjEvo([part, lambda t, f=function: float(f(t, params, np))])
        obs = dict(zip(self.obs, as_qobjs(*self.obs.values()), strict=True))
        if times is None:
            rho = qutip.steadystate(whole(0))
            return {name: qutip.expect(operator, rho) for name, operator in obs.items()}
        options = {"method": "dop853", "atol": 1e-13, "rtol": 1e-12, "nsteps": 10**6}
        return qutip.mesolve(whole, self.start, times, e_ops=obs, options=options).e_data


def as_qobjs(*operators):
    """NetKet would compile for each operator to give its matrix."""

    def expanded(matrix, sites, dims):
        own = [dims[site] for site in sites]
        return qutip.expand_operator(qutip.Qobj(matrix, dims=[own, own]), dims, [*map(int, sites)])

    return [
        sum(map(expanded, o.operators, o.acting_on, repeat([*map(int, o.hilbert.shape)])))
        for o in operators
    ]


def loss(values):
    return sum(jnp.sum(jnp.abs(jnp.asarray(value) - 0.3 - 0.2j) ** 2) for value in values.values())


def assert_gradient_matches(problem, times, ansatz, params=PARAMS, rtol=1e-5, **options):
    f = vmcs.differentiable(
        problem.model, problem.start, times, problem.obs, params=PARAMS, ansatz=ansatz, **options
    )
    value, gradient = jax.value_and_grad(lambda p: loss(f(p)))(params)
    flat, unravel = ravel_pytree(params)
    direction = np.random.default_rng(0).normal(size=len(flat))
    above, below = (
        float(loss(problem.by_qutip(jax.device_get(unravel(flat + h * direction)), times)))
        for h in (1e-4, -1e-4)
    )
    value, gradient = float(value), np.array(ravel_pytree(gradient)[0])
    assert value == pytest.approx((above + below) / 2, rel=rtol)
    allowed = rtol * np.linalg.norm(gradient)
    assert gradient @ direction == pytest.approx((above - below) / 2e-4, abs=allowed)


@settings(max_examples=4, phases=[Phase.generate])
@given(st.integers(0, 1000), st.sampled_from([[2, 2, 2], [2, 3, 2]]), st.booleans())
def test_exact_dynamics(seed, dims, is_closed):
    assert_gradient_matches(RandomModel(dims, seed, PULSED, is_closed), TIMES, "exact")


@settings(max_examples=3, phases=[Phase.generate])
@given(st.integers(0, 1000), st.sampled_from([[2, 2, 2, 2], [2, 3, 2]]))
def test_exact_steady_states(seed, dims):
    assert_gradient_matches(RandomModel(dims, seed, CONSTANT), None, "exact")


@pytest.mark.parametrize("dims", [[2, 2, 2, 2], [3, 3]])
@pytest.mark.parametrize("times", [TIMES, None])
def test_cumulants(dims, times):
    problem = RandomModel(dims, 1, CONSTANT if times is None else PULSED)
    assert_gradient_matches(problem, times, "cumulants", tol=1e-7)


def test_far_from_where_it_was_made():
    params = {"amplitude": 12.0, "frequency": 3.0, "knots": np.array([4.0, 1, -3]), "rate": 2.0}
    assert_gradient_matches(RandomModel([2, 2, 2], 5, PULSED), TIMES, "exact", params)
