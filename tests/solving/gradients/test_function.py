"""How a differentiable function behaves: under transformations, far from home, on bad input."""

from itertools import count
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import optax
import pytest
import qutip
from helpers import free_precession, ising, largest_difference, on_site, space, spins, xyz
from netket.operator.spin import sigmam, sigmax, sigmay, sigmaz
from scipy.optimize import minimize

import netket_vmcs as vmcs
from netket_vmcs.numerics import budget

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")
TIMES, ONE = np.linspace(0, 2, 5), nk.hilbert.Spin(1 / 2, 1)
DECAY, UP = vmcs.Lindbladian(None, [sigmam(ONE, 0)]), [0, 0, 1]
PRECESSING = [(sigmaz(ONE, 0), lambda t, p: p[0] / 2), (DECAY, lambda t, p: p[1])]
TYPICAL = np.array([1.3, 0.4])


def precessing(params=TYPICAL, model=PRECESSING, times=TIMES, **options):
    obs = {"x": sigmax(ONE, 0), "lowering": sigmam(ONE, 0)}
    return vmcs.differentiable(model, [1, 0, 0], times, obs, params=params, **options)


def closed_form(p):
    turned = jnp.exp(-(1j * p[0] + p[1] / 2) * TIMES)
    return {"x": turned.real, "lowering": turned / 2}


@pytest.fixture(scope="module")
def f():
    return precessing()


def figure(function):
    return lambda p: jnp.sum(function(p)["x"] ** 2) + function(p)["lowering"][-1].imag


@pytest.mark.parametrize(
    "transform",
    [
        lambda g: g,
        lambda g: jax.grad(figure(g)),
        lambda g: jax.jit(jax.value_and_grad(figure(g))),
        lambda g: jax.grad(jax.jit(figure(g))),
        lambda g: jax.jacrev(lambda p: g(p)["x"]),
        lambda g: lambda p: jax.vmap(g)(jnp.stack([p, 2 * p])),
        lambda g: lambda p: jax.jit(jax.vmap(jax.grad(figure(g))))(jnp.stack([p, 2 * p])),
        lambda g: jax.grad(lambda p: jax.vmap(figure(g))(jnp.stack([p, 2 * p])).sum()),
        lambda g: jax.grad(lambda p: figure(g)(p) * figure(g)(p[::-1])),
        lambda g: jax.grad(lambda p: jax.lax.map(figure(g), jnp.stack([p, p / 2])).sum()),
    ],
)
def test_it_transforms_like_the_closed_form(f, transform):
    p = jnp.array([0.8, 0.7])
    ours, exact = (jax.tree.leaves(transform(g)(p)) for g in (f, closed_form))
    for a, b in zip(ours, exact, strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(a, b, atol=1e-7)


@pytest.mark.parametrize(
    ("transform", "name"),
    [
        (jax.jacfwd, "jax.jacfwd"),
        (lambda g: jax.jit(jax.jacfwd(g)), "jax.jacfwd"),
        (lambda g: jax.jacfwd(jax.jit(g)), "forward-mode"),
        (lambda g: lambda p: jax.jvp(g, (p,), (p,)), "jax.jvp"),
        (jax.hessian, "jax.hessian"),
        (lambda g: jax.jacrev(jax.grad(g)), "derivative of a gradient"),
    ],
)
def test_what_cannot_work_is_refused_by_name(f, transform, name):
    with pytest.raises(TypeError, match=name):
        transform(figure(f))(TYPICAL)


def test_scipy_and_optax_find_the_parameters(f):
    data = closed_form(truth := np.array([1.0, 0.6]))["x"]
    loss = jax.jit(jax.value_and_grad(lambda p: jnp.sum((f(p)["x"] - data) ** 2)))
    np.testing.assert_allclose(minimize(loss, TYPICAL, jac=True).x, truth, atol=1e-4)
    p, optimiser = TYPICAL, optax.sgd(0.25)
    for _ in range(40):
        p = optax.apply_updates(p, optimiser.update(loss(p)[1], optimiser.init(p))[0])
    np.testing.assert_allclose(p, truth, atol=0.02)


def test_the_parameters_may_be_any_pytree():
    model = [(sigmaz(ONE, 0), lambda t, p: p["n"] * p["field"][0].imag), (DECAY, lambda t, p: 0.4)]
    params = {"n": 2, "field": (0.1 + 0.325j, None)}
    found = precessing(params, model)(params)
    np.testing.assert_allclose(found["x"], closed_form(TYPICAL)["x"], atol=1e-8)


def test_one_time_gives_the_start_and_no_gradient():
    g = precessing(times=[0.5])
    assert g(TYPICAL)["x"].tolist() == [1]
    assert not jax.grad(figure(g))(TYPICAL).any()


def test_the_steady_state_of_a_driven_spin():
    model = [(sigmax(ONE, 0), lambda t, p: p[0] / 2), (DECAY, lambda t, p: p[1])]
    g = vmcs.differentiable(model, None, None, {"z": sigmaz(ONE, 0)}, params=TYPICAL)
    exact = jax.value_and_grad(lambda p: -(p[1] ** 2) / (p[1] ** 2 + 2 * p[0] ** 2))
    for p in (TYPICAL, np.array([0.1, 3.0])):
        ours = jax.jit(jax.value_and_grad(lambda p: g(p)["z"]))(p)
        np.testing.assert_allclose(np.hstack(ours), np.hstack(exact(p)), atol=1e-8)
        assert g.check(p).expect["z"] == pytest.approx(float(ours[0]))


@pytest.mark.parametrize(
    ("params", "message"),
    [([1.0, -0.1], r"model\[1\] is -0.1.*negative"), ([np.nan, 1.0], r"model\[0\] is nan")],
)
def test_a_negative_rate_or_nan_is_an_error(f, params, message):
    params = np.array(params)
    for function in (precessing, f, f.check, jax.grad(figure(f))):
        with pytest.raises(ValueError, match=message):
            function(params)
    with pytest.raises(Exception, match=message):
        jax.jit(jax.grad(figure(f)))(params).block_until_ready()


def test_a_negative_coefficient_may_lower_a_rate():
    g = precessing(model=[DECAY, *PRECESSING])
    np.testing.assert_allclose(g(TYPICAL - [0, 1])["x"], closed_form(TYPICAL)["x"], atol=1e-8)


def test_nan_in_the_loss_is_an_error(f):
    with pytest.raises(ValueError, match="derivative of the loss"):
        jax.grad(lambda p: jnp.sqrt(f(p)["x"][-1] - 2))(TYPICAL)


@pytest.mark.parametrize(
    ("coefficient", "error", "message"),
    [
        (lambda t, p: p[0] * np.sin(t), TypeError, "cannot trace"),
        (lambda t, p: p[0] if t > 1 else 0.0, TypeError, "jnp.where"),
        (lambda t: t, TypeError, r"must take \(t, p\)"),
        (lambda t, p: 1j * p[0], TypeError, "one real number"),
        (lambda t, p: p, TypeError, "one real number"),
        (lambda t, p: 1.0 * (t < p[0]), ValueError, "jumps near t = 1.3"),
        (lambda t, p: jnp.sqrt(p[0] - 1.3), ValueError, "derivative of the coefficient"),
    ],
)
def test_a_coefficient_that_cannot_be_differentiated_is_refused(coefficient, error, message):
    with pytest.raises(error, match=message):
        precessing(model=[DECAY, (sigmax(ONE, 0), coefficient)])


@pytest.mark.parametrize("ansatz", ["coherent", "trajectories", "closure"])
def test_other_ansaetze_are_refused_with_the_reason(ansatz):
    with pytest.raises(ValueError, match=r"no gradients, since .* Use .*'cumulants'"):
        precessing(ansatz=ansatz)


def test_a_steady_state_must_be_constant_and_unique():
    with pytest.raises(ValueError, match="depends on time"):
        precessing(model=[DECAY, (sigmax(ONE, 0), lambda t, p: p[0] * jnp.cos(t))], times=None)
    dephasing = vmcs.Lindbladian(None, [sigmaz(ONE, 0)])
    with pytest.raises(ValueError, match="not unique"):
        precessing(model=[(dephasing, lambda t, p: p[0])], times=None)


def test_it_warns_when_a_pulse_has_become_too_short_for_its_times():
    def pulse(t, p):
        return jnp.exp(-(((t - 1.1) / p) ** 2)) / p

    g = precessing(0.5, [DECAY, (sigmay(ONE, 0), pulse)])
    for width in (0.02, 0.002):
        with pytest.warns(vmcs.AccuracyWarning, match="changed their shape"):
            g(width)
        with pytest.warns(vmcs.AccuracyWarning, match="estimated error"):
            assert not g.check(width).converged
    drive = qutip.QobjEvo([qutip.sigmay(), lambda t: np.exp(-(((t - 1.1) / 0.02) ** 2)) / 0.02])
    plus, options = qutip.Qobj([1, 1]).unit(), {"max_step": 0.005}
    exact = qutip.mesolve(drive, plus, TIMES, qutip.sigmam(), e_ops=qutip.sigmax(), options=options)
    np.testing.assert_allclose(g.refined(0.02)(0.02)["x"], exact.expect[0], atol=1e-5)


def bonds_model(graph):
    hi = nk.hilbert.Spin(1 / 2, graph.n_nodes)
    model = [vmcs.Lindbladian(None, [sigmam(hi, i) for i in graph.nodes()])]
    for k, (i, j) in enumerate(graph.edges()):
        model.append((sigmaz(hi, i) @ sigmaz(hi, j), lambda t, p, k=k: p[k]))

    def exact(strengths):
        bonds = np.zeros((graph.n_nodes,) * 2)
        bonds[tuple(np.transpose(graph.edges()))] = strengths
        return free_precession(bonds + bonds.T, TIMES).real

    return model, {i: sigmax(hi, i) for i in graph.nodes()}, exact


def test_equal_and_zero_couplings_each_get_their_own_gradient():
    """At `params` the ring is symmetric, and half of its bonds are missing."""
    model, obs, exact = bonds_model(graph := nk.graph.Chain(16))
    params = np.array([0.3 * (max(edge) % 2) * (np.ptp(edge) == 1) for edge in graph.edges()])
    g = vmcs.differentiable(model, [1, 0, 0], TIMES, obs, 1e-4, params=params)
    weights = np.random.default_rng(0).normal(size=(16, len(TIMES)))
    ours = jax.grad(lambda p: jnp.sum(jnp.array([*g(p).values()]) * weights))(params)
    slopes = [(exact(params + step) - exact(params - step)) / 2e-5 for step in 1e-5 * np.eye(16)]
    assert g.ansatz == "cumulants"
    np.testing.assert_allclose(ours, np.sum(slopes * weights, axis=(1, 2)), atol=2e-3)
    assert np.abs(ours[params == 0]).max() > 0.3


@pytest.mark.parametrize("times", [TIMES, None])
def test_a_part_that_is_switched_off_and_breaks_a_symmetry(times):
    lind = ising(6, g=0.0)
    hi, obs = space(lind), spins(space(lind))
    drive, start = sum(sigmax(hi, i) for i in (0, 1, 3)), [0.6, 0, -0.8]
    g = vmcs.differentiable(
        [lind, (drive, lambda t, p: p)], start, times, obs, 1e-4, params=0.0, ansatz="cumulants"
    )

    x, y, z = ([on_site(2 * s, i, 6) for i in range(6)] for s in qutip.jmat(1 / 2))

    def by_qutip(p):
        hamiltonian = sum(z[i - 1] * z[i] for i in range(6)) / 2 + p * (x[0] + x[1] + x[3])
        spin = (qutip.qeye(2) + 0.6 * qutip.sigmax() - 0.8 * qutip.sigmaz()) / 2
        long, ops = [0, 40] if times is None else times, [x[0], y[0], z[0], z[0] * z[1]]
        jumps, options = [(a - 1j * b) / 2 for a, b in zip(x, y, strict=True)], {"rtol": 1e-9}
        rho = qutip.tensor([spin] * 6)
        found = qutip.mesolve(hamiltonian, rho, long, jumps, e_ops=ops, options=options).expect
        return dict(zip(obs, np.array(found)[:, -1], strict=True))

    ours = jax.jacrev(lambda p: {k: v.ravel()[-1] for k, v in g(p).items()})(0.0)
    above, below = by_qutip(3e-3), by_qutip(-3e-3)
    slopes = {name: (above[name] - below[name]) / 6e-3 for name in obs}
    assert largest_difference(ours, slopes) < 3e-3 < 0.3 < max(map(abs, slopes.values()))


def test_it_warns_where_its_strings_no_longer_serve_and_can_be_refined():
    model, obs, exact = bonds_model(nk.graph.Grid([3, 4], pbc=False))
    weak, strong = np.full(17, 0.02), np.full(17, 0.5)
    g = vmcs.differentiable(model, [1, 0, 0], TIMES, obs, 3e-3, params=weak, ansatz="cumulants")
    assert g.check(weak).converged
    with pytest.warns(vmcs.AccuracyWarning, match="refined"):
        values = np.array([*jax.block_until_ready(jax.jit(g)(strong)).values()])
    with pytest.warns(vmcs.AccuracyWarning):
        result = g.check(strong)
    np.testing.assert_allclose([*result.expect.values()], values)
    assert not result.converged
    assert 9e-3 < np.abs(values - exact(strong)).max() < result.largest_error
    better = g.refined(strong)
    assert np.abs(np.array([*better(strong).values()]) - exact(strong)).max() < 3e-3


def test_a_new_function_meets_its_tolerance_where_it_was_made():
    """The set that serves the nudged model misses it by a tenth here."""
    lind = ising(nk.graph.Square(16))
    drive = sum(sigmax(space(lind), i) for i in range(256))
    g = vmcs.differentiable([lind, (drive, lambda t, p: p)], None, None, params=0.1)
    assert g.check(0.1).converged


@pytest.mark.parametrize(("n", "ansatz"), [(6, "exact"), (8, "cumulants")])
def test_auto_weighs_the_cost_of_many_calls(n, ansatz):
    """`solve` takes the exact solution for both."""
    lind = ising(n)
    fields = sum((1 + i / 10) * sigmaz(space(lind), i) for i in range(n))
    g = vmcs.differentiable([lind, (fields, lambda t, p: p)], [1, 0, 0], TIMES, params=0.2)
    assert g.ansatz == ansatz


@pytest.fixture
def ticks(monkeypatch):
    """Lets a millisecond pass whenever a budget looks at the clock, and counts those times."""
    ticks = count()
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: next(ticks) / 1000))
    return ticks


@pytest.mark.parametrize(
    ("coefficient", "goal"),
    [(lambda t, p: p * jnp.sin(t), "resolved in time"), (lambda t, p: p + 1e-3 * t, "time steps")],
)
def test_max_seconds_ends_the_preparation_of_a_long_drive(coefficient, goal, ticks):
    with pytest.raises(ValueError, match=f"`max_seconds` .* {goal}"):
        precessing(5.0, [(sigmaz(ONE, 0), coefficient)], [0, 1000], max_seconds=0.2)
    assert next(ticks) < 2 * 200


def test_an_estimate_that_runs_out_of_time_says_so(monkeypatch):
    model, obs, _ = bonds_model(nk.graph.Chain(4))
    g = vmcs.differentiable(model, [1, 0, 0], TIMES, obs, params=np.zeros(4), ansatz="cumulants")
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=count(step=100).__next__))
    with pytest.warns(vmcs.AccuracyWarning, match="ran out before the error"):
        g(np.ones(4))


def test_a_divergence_is_an_error():
    free, coupling = (
        ising(16, g=0.0, V=0.0, gamma=0.05),
        xyz(nk.graph.Chain(16), 0.2, 2).hamiltonian,
    )
    model, times = [free, (coupling, lambda t, p: p)], np.linspace(0, 12, 4)
    g = vmcs.differentiable(model, [0.6, 0, 0.8], times, tol=0.1, params=0.0, ansatz="cumulants")
    with pytest.raises(vmcs.NonFiniteError, match="diverge near t = "):
        jax.grad(lambda p: g(p)["z"][-1])(3.0)
