"""Coefficients, parts and parameters of every kind give the right gradient, or say why not."""

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest
import qutip
from netket.operator.spin import sigmam, sigmax, sigmaz
from scipy import special

import netket_vmcs as vmcs

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
ONE = nk.hilbert.Spin(1 / 2, 1)
DECAY = vmcs.Lindbladian(None, [sigmam(ONE, 0)])


def precession(frequency, params, **options):
    """Return ⟨X⟩ at t = 2 as a function of p. It is cos(∫ frequency dt) / e."""
    model = [DECAY, (sigmaz(ONE, 0) / 2, frequency)]
    f = vmcs.differentiable(model, [1, 0, 0], [0, 2], params=params, **options)
    return lambda p: f(p)["x"][-1]


def switched(t, p):
    return jnp.where(t < p["T"], p["a"], p["b"])


def after_switch(p):
    return jnp.cos(p["a"] * p["T"] + p["b"] * (2 - p["T"])) / np.e


def assert_close(ours, exact, atol=1e-6):
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(exact), strict=True):
        np.testing.assert_allclose(a, b, atol=atol)


@pytest.fixture(scope="module")
def level():
    """It is built where the two levels are equal, so that there is no jump."""
    return precession(switched, {"T": 1.3, "a": 0.5, "b": 0.5})


@pytest.mark.parametrize(
    ("edge", "b"), [(1.3, 0.9), (1.0, 0.9), (0.777, 0.501), (1.0001, 0.501)],
    ids=["where it was", "between two panels", "small, in a panel", "small, next to a node"],
)  # fmt: skip
def test_a_jump_that_appears_away_from_params_is_refused(level, edge, b):
    with pytest.raises(ValueError, match=f"jumps near t = {edge:g} .*sigmoid"):
        jax.grad(level)({"T": edge, "a": 0.5, "b": b})


@pytest.mark.parametrize(
    "transform",
    [
        lambda g: jax.jit(jax.grad(g)),
        lambda g: jax.grad(jax.jit(g)),
        lambda g: lambda edge: jax.vmap(jax.grad(g))(jnp.array([edge])),
    ],
)
def test_it_is_refused_even_if_no_other_derivative_is_asked_for(level, transform):
    with pytest.raises(Exception, match="jumps near"):
        transform(lambda edge: level({"T": edge, "a": 0.5, "b": 0.9}))(1.3).block_until_ready()


def test_the_derivatives_by_the_levels_of_a_fixed_jump_are_right(level):
    def by_levels(g):
        return jax.jit(jax.value_and_grad(lambda a, b: g({"T": 1.3, "a": a, "b": b}), (0, 1)))

    assert_close(by_levels(level)(0.5, 0.9), by_levels(after_switch)(0.5, 0.9))


def test_an_integer_edge_serves_until_it_is_differentiated():
    g = precession(switched, p := {"T": 1, "a": 0.5, "b": 0.9})
    ours, exact = (jax.grad(h, allow_int=True)(p)["a"] for h in (g, after_switch))
    assert_close(ours, exact)
    with pytest.raises(ValueError, match="jumps near t = 1 "):
        jax.grad(g)(p | {"T": 1.0})


def test_a_jump_is_refused_even_if_a_tiny_parameter_moves_it():
    def delayed(t, p):
        return jnp.where(t < 1 + p[0], 0.5, p[1])

    g = precession(delayed, np.array([0.0, 0.5]))
    for delay in (0.0, 1e-6):
        with pytest.raises(ValueError, match="jumps near t = 1 "):
            jax.grad(g)(np.array([delay, 0.501]))


def test_it_warns_if_only_the_derivative_has_changed_its_shape():
    def pulse(t, p):
        return 0.5 + p[0] * jnp.exp(-(((t - 1.1) / p[1]) ** 2)) / p[1]

    g = precession(pulse, np.array([0.3, 0.5]))
    assert_close(g(narrow := np.array([0.0, 0.004])), np.cos(1) / np.e)
    with pytest.warns(vmcs.AccuracyWarning, match="gradient may miss"):
        jax.grad(g)(narrow)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_moving_kink_or_a_fast_oscillation_is_no_jump(dtype):
    def frequency(t, p):
        return jnp.maximum(p[0] - t, 0) + jnp.cos(20 * p[1] * t)

    def exact(p):
        return jnp.cos(p[0] ** 2 / 2 + jnp.sin(40 * p[1]) / (20 * p[1])) / np.e

    p = np.array([1.3, 1.1], dtype)
    assert_close(jax.grad(precession(frequency, p))(p), jax.grad(exact)(p), atol=1e-5)


def test_a_steady_state_refuses_a_derivative_that_depends_on_time():
    model = [DECAY, (sigmax(ONE, 0), lambda t, p: 0.5 + p[0] * p[1] * jnp.cos(t))]
    f = vmcs.differentiable(model, None, None, params=np.zeros(2))
    with pytest.raises(ValueError, match="depends on time"):
        jax.grad(lambda p: f(p)["z"])(np.array([0.0, 1.0]))


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_the_parameters_may_hold_a_key(make_key):
    def frequency(t, p):
        return p["g"] * t * jax.random.normal(p["key"])

    def exact(p):
        return jnp.cos(frequency(2, p)) / np.e

    def by_g(function):
        return jax.jit(jax.value_and_grad(lambda g, key: function({"g": g, "key": key})))

    ours = precession(frequency, {"g": 0.5, "key": make_key(0)})
    assert_close(by_g(ours)(0.7, make_key(1)), by_g(exact)(0.7, make_key(1)))


def by_scipy(function, *arrays):
    shape = jax.ShapeDtypeStruct((), float)
    return jax.pure_callback(function, shape, *arrays, vmap_method="broadcast_all")


def test_a_coefficient_may_have_a_custom_vjp():
    bessel = jax.custom_vjp(lambda x: by_scipy(special.j1, x))
    bessel.defvjp(
        lambda x: (bessel(x), x), lambda x, w: (w * by_scipy(lambda y: special.jvp(1, y), x),)
    )
    g = precession(lambda t, p: p * bessel(p * t), 1.0)
    phase, slope = 1 - special.j0(2.4), 2 * special.j1(2.4)
    exact = np.cos(phase) / np.e, -np.sin(phase) * slope / np.e
    assert_close(jax.value_and_grad(g)(1.2), exact)


def test_a_callback_without_a_derivative_is_refused():
    with pytest.raises(TypeError, match=r"cannot differentiate.*custom_jvp"):
        precession(lambda t, p: by_scipy(special.j1, p * t), 1.0)


def test_the_parts_may_be_qobjs():
    """A cavity starts in its vacuum, and its amplitude obeys ȧ = −(i + κ/2) a − i g t."""
    a, times = qutip.destroy(6), np.array([0.0, 1.0])
    model = [
        a.dag() * a,
        [a + a.dag(), lambda t, p: p[0] * t],
        [qutip.lindblad_dissipator(a), lambda t, p: p[1]],
    ]
    f = vmcs.differentiable(model, None, times, {"a": a}, params=(p := np.array([0.2, 0.6])))

    def exact(p):
        rate = 1j + p[1] / 2
        return (-1j * p[0] * (rate - 1 + jnp.exp(-rate)) / rate**2).imag

    ours = jax.value_and_grad(lambda p: f(p)["a"][-1].imag)(p)
    assert_close(ours, jax.value_and_grad(exact)(p))


def test_a_qobj_may_stand_beside_netkets_parts_unless_it_is_a_superoperator():
    f = vmcs.differentiable(
        [(qutip.sigmaz() / 2, lambda t, p: p), DECAY], [1, 0, 0], [0, 2], params=0.4
    )
    assert_close(f(0.5)["x"][-1], np.cos(1) / np.e)
    for part, message in (
        (qutip.lindblad_dissipator(qutip.sigmam()), "vmcs.Lindbladian"),
        (qutip.QobjEvo([qutip.sigmax(), lambda t: t]), "pair"),
    ):
        with pytest.raises(TypeError, match=message):
            vmcs.differentiable([DECAY, (part, lambda t, p: p)], None, [0, 2], params=0.4)
