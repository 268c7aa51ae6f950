"""Pulses and channels that take no time, against matrix exponentials and closed forms."""

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from netket.operator.spin import sigmam, sigmax, sigmay, sigmaz
from scipy.linalg import expm

import netket_vmcs as vmcs
from comparisons.awkward import cases, pulsed
from comparisons.speed import experiments
from netket_vmcs.methods.closure import tuning as closure_tuning

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")

QUIET = {"show_progress": False}
HILBERT = nk.hilbert.Spin(1 / 2, 3)
X, Y, Z, DOWN = (
    [s(HILBERT, i, dtype=complex) for i in range(3)] for s in (sigmax, sigmay, sigmaz, sigmam)
)
HAMILTONIAN = 0.7 * sum(X) + 0.5 * (Z[0] @ Z[1] + Z[1] @ Z[2] + Z[2] @ Z[0])
LIND = vmcs.Lindbladian(HAMILTONIAN, DOWN, [0.4] * 3)
OBS = {"x": X[0], "y": Y[1], "zz": Z[0] @ Z[2]}
TIMES = np.array([0, 0.5, 1, 1.5])
CHANNEL = vmcs.Lindbladian(None, Z, [0.2] * 3)
PULSES = [
    (0, 0.4 * sum(Y)),
    (0.5, 0.9 * X[0]),
    (0.5, 0.6 * Z[0] @ Z[1]),
    (0.8, CHANNEL),
    (1.5, Y[1]),
]


def generator(operator):
    if not isinstance(operator, vmcs.Lindbladian):
        operator = vmcs.Lindbladian(operator, [])
    return qutip.liouvillian(*vmcs.reference.to_qutip(operator)).full()


def maps(pulses, times, lind=LIND):
    """The channels from the time 0 to each of `times`."""
    events = sorted([*pulses, *((t, None) for t in times)], key=lambda event: event[0])
    total, now, found = np.eye(64), 0, []
    for t, operator in events:
        total, now = expm(generator(lind) * (t - now)) @ total, t
        if operator is None:
            found.append(total)
        else:
            total = expm(generator(operator)) @ total
    return np.array(found)


def truth(pulses, times=TIMES, rho=None):
    states = maps(pulses, times) @ (np.full(64, 1 / 8) if rho is None else rho)
    return {name: (states @ np.ravel(np.array(o.to_dense()))).real for name, o in OBS.items()}


def assert_right(result, expected):
    assert result.converged
    for name, values in expected.items():
        assert np.all(np.abs(result.expect[name] - values) <= 1.5 * result.error[name] + 1e-6)


@pytest.mark.parametrize(
    ("ansatz", "tol"),
    [
        ("exact", 1e-5),
        ("closure", 1e-4),
        ("cumulants", 1e-3),
        ("trajectories", 5e-2),
        pytest.param("coherent", 1e-2, marks=pytest.mark.slow),
    ],
)
def test_every_method_applies_pulses_in_their_order_and_before_an_output(ansatz, tol):
    result = vmcs.solve(LIND, [1, 0, 0], TIMES, OBS, tol, pulses=PULSES, ansatz=ansatz, **QUIET)
    np.testing.assert_array_equal(result.times, TIMES)
    assert result.state.time == pytest.approx(1.5)
    assert_right(result, truth(PULSES))


@settings(max_examples=10)
@given(st.lists(st.tuples(st.floats(0, 1.5), st.floats(-4, 4), st.integers(0, 8)), max_size=4))
def test_any_rotations_agree_with_matrix_exponentials(drawn):
    pulses = [(round(t, 3), round(angle, 6) * [*X, *Y, *Z][k]) for t, angle, k in drawn]
    assert_right(vmcs.solve(LIND, [1, 0, 0], TIMES, OBS, pulses=pulses, **QUIET), truth(pulses))


@pytest.mark.parametrize("ansatz", ["exact", "closure", "cumulants", "trajectories"])
def test_rotations_that_go_into_the_toggling_frame(ansatz):
    flip = np.pi / 2 * sum(X)
    pulses = [(0, 0.3 * X[0]), (0, 0.4 * sum(Y)), (0.3, flip), (0.5, np.pi / 2 * Z[1])]
    pulses += [
        (0.5, 0.3 * Y[0] @ Z[1]),
        (0.7, CHANNEL),
        (1.2, flip),
        (1.5, 0.7 * X[1]),
        (1.5, Y[1]),
    ]
    tol = 5e-2 if ansatz == "trajectories" else 1e-3
    result = vmcs.solve(LIND, [1, 0, 0], TIMES, OBS, tol, pulses=pulses, ansatz=ansatz, **QUIET)
    assert_right(result, expected := truth(pulses))
    for name, operator in OBS.items():
        assert result.state.expect(operator).mean == pytest.approx(expected[name][-1], abs=tol)


def test_an_echo_undoes_the_fields_of_a_long_chain():
    n, coupling, rate = 30, 0.3, 0.05
    hilbert = nk.hilbert.Spin(1 / 2, n)
    z = [sigmaz(hilbert, i) for i in range(n)]
    fields = np.random.default_rng(0).normal(size=n)
    hamiltonian = sum(h * own for h, own in zip(fields, z, strict=True))
    hamiltonian += sum(coupling * z[i] @ z[i + 1] for i in range(n - 1))
    flip = sum(np.pi / 2 * sigmax(hilbert, i) for i in range(n))
    lind, obs = vmcs.Lindbladian(hamiltonian, z, [rate] * n), {"x": sigmax(hilbert, 7)}
    result = vmcs.solve(lind, [1, 0, 0], [0, 2], obs, pulses=[(1, flip)], **QUIET)
    assert_right(result, {"x": [1, np.cos(4 * coupling) ** 2 * np.exp(-4 * rate)]})


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_circuit_closes_within_its_light_cone(noise):
    found = experiments.circuit(n_rows=3, k=7, noise=noise, ansatz="closure")
    assert found["converged"] and found["error"] < found["estimate"] + 1e-6 < 1e-4


@pytest.mark.parametrize("always_carried", [2**15, 30])
def test_a_brickwork_of_generic_gates_agrees_with_the_exact_method(always_carried, monkeypatch):
    monkeypatch.setitem(vars(closure_tuning.TUNING), "always_carried", always_carried)
    monkeypatch.setitem(vars(closure_tuning.TUNING), "always_closed", 100)
    hilbert, rng = nk.hilbert.Spin(1 / 2, 7), np.random.default_rng(0)
    decay = vmcs.Lindbladian(None, [sigmam(hilbert, i) for i in range(7)], [0.1] * 7)
    pulses = []
    for layer in range(3):
        bonds = [[i, i + 1] for i in range(layer % 2, 6, 2)]
        matrices = [x + x.T for x in 0.2 * rng.normal(size=(len(bonds), 4, 4))]
        pulses.append((layer, nk.operator.LocalOperator(hilbert, matrices, bonds)))
    obs = {"x": sigmax(hilbert, 3), "zz": sigmaz(hilbert, 2) @ sigmaz(hilbert, 3)}
    given = (decay, [0.6, 0, 0.8], [0, 1.5, 2], obs)
    exact = vmcs.solve(*given, 1e-6, pulses=pulses, ansatz="exact", **QUIET)
    result = vmcs.solve(*given, 1e-2, pulses=pulses, ansatz="closure", **QUIET)
    assert result.converged and (result.largest_error > 1e-6) == (always_carried == 30)
    for name, operator in obs.items():
        assert np.all(np.abs(result.expect[name] - exact.expect[name]) < result.error[name] + 1e-6)
        assert result.state.expect(operator).mean == pytest.approx(result.expect[name][-1])


def test_the_symmetries_are_those_that_the_pulses_keep():
    def order(pulses):
        return vmcs.solve(
            LIND, [1, 0, 0], [0, 1], pulses=pulses, **QUIET
        ).state.core.ansatz.group.order

    assert (order([(0.5, sum(Y))]), order([(0.5, Y[0])])) == (6, 2)
    with pytest.raises(ValueError, match="symmetr"):
        ring = nk.graph.Chain(3).translation_group()
        vmcs.solve(LIND, [1, 0, 0], [0, 1], pulses=[(0.5, Y[0])], symmetries=ring)


def test_a_kicked_cycle_is_the_fixed_point_of_its_map():
    pulses, times = [(0.3, 0.8 * sum(Y)), (1, CHANNEL)], [0, 0.3, 0.6, 1]
    values, vectors = np.linalg.eig(maps(pulses, [1])[0])
    rho = vectors[:, np.abs(values).argmax()]
    result = vmcs.steadystate(LIND, OBS, period=1, times=times, pulses=pulses, **QUIET)
    rho = rho / rho.reshape(8, 8).trace()
    assert_right(result.cycle, truth(pulses, times, rho))
    middles = truth(pulses, (np.arange(50) + 0.5) / 50, rho)
    assert result.expect["y"] == pytest.approx(middles["y"].mean(), abs=1e-3)


def test_a_sweep_takes_pulses_that_depend_on_the_parameters(tmp_path):
    def pulses(angle):
        return [(0, angle * X[1]), (0.7, angle * Y[0])]

    options = {"times": TIMES, "initial_state": [1, 0, 0], "out": tmp_path, **QUIET}
    result = vmcs.sweep(lambda angle: LIND, {"angle": [0, 0.3, 1]}, OBS, pulses=pulses, **options)
    expected = [truth(pulses(angle))["zz"] for angle in (0, 0.3, 1)]
    np.testing.assert_allclose(result.expect["zz"], expected, atol=1e-3)
    assert len([*tmp_path.glob("*.point")]) == 3


@pytest.mark.parametrize("ansatz", ["exact", "cumulants"])
def test_a_pulsed_state_goes_on_through_a_file(ansatz, tmp_path):
    options = {"ansatz": ansatz, **QUIET}
    first = vmcs.solve(LIND, [1, 0, 0], TIMES[:2], OBS, pulses=PULSES[:3], **options)
    first.state.save(tmp_path / "state")
    state = vmcs.VMCSState.load(tmp_path / "state")
    result = vmcs.solve(LIND, state, TIMES[1:], OBS, pulses=PULSES[3:], **options)
    assert_right(result, {name: values[1:] for name, values in truth(PULSES).items()})


@pytest.mark.slow
@pytest.mark.parametrize("ansatz", ["exact", "cumulants"])
def test_the_gradient_by_an_angle_is_that_of_the_exponentials(ansatz):
    kick = sum(Y)
    pulses = [(0, kick, lambda p: p[0]), (0.5, X[0]), (0.8, CHANNEL, lambda p: p[1] ** 2)]
    pulses += [(1, kick, lambda p: -2 * p[0])]
    f = vmcs.differentiable(
        LIND, [1, 0, 0], TIMES, OBS, 1e-4, params=jnp.array([0.4, 1.0]), pulses=pulses,
        ansatz=ansatz, **QUIET,
    )  # fmt: skip

    def exact(p):
        channel = vmcs.Lindbladian(None, Z, [0.2 * p[1] ** 2] * 3)
        return truth([(0, p[0] * kick), (0.5, X[0]), (0.8, channel), (1, -2 * p[0] * kick)])["x"]

    p = np.array([0.5, 0.8])
    np.testing.assert_allclose(f(p)["x"], exact(p), atol=2e-4)
    differences = [(exact(p + h) - exact(p - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.jacrev(lambda p: f(p)["x"])(p).T, differences, atol=1e-3)
    checked = f.check(p)
    np.testing.assert_array_equal(checked.times, TIMES)
    assert_right(checked, {"x": exact(p)})


@pytest.mark.slow
def test_a_drive_keeps_the_users_clock_beside_pulses():
    def drive(t, p):
        return p * jnp.sin(3 * t)

    pulses = PULSES[1:]
    f = vmcs.differentiable([LIND, (Y[2], drive)], [1, 0, 0], TIMES, OBS, params=1.0, pulses=pulses)
    plain = [LIND, (Y[2], lambda t: 1.2 * np.sin(3 * t))]
    result = vmcs.solve(plain, [1, 0, 0], TIMES, OBS, 1e-5, pulses=pulses, **QUIET)
    np.testing.assert_allclose(f(1.2)["zz"], result.expect["zz"], atol=1e-3)


@pytest.mark.parametrize(
    ("pulses", "message"),
    [
        ([(2, X[0])], "outside the times"),
        ([(-0.1, X[0])], "outside the times"),
        ([(np.nan, X[0])], "time of a pulse"),
        ([(1, X[0]), (1, DOWN[0])], r"pulses\[1\].*not Hermitian"),
        ((1, X[0]), "list of pairs"),
        ([(1, sigmax(nk.hilbert.Spin(1 / 2, 2), 0))], r"pulses\[0\]"),
    ],
)
def test_a_faulty_pulse_is_refused(pulses, message):
    with pytest.raises((TypeError, ValueError), match=message):
        vmcs.solve(LIND, [1, 0, 0], TIMES, pulses=pulses)


def test_a_steady_state_without_a_period_refuses_pulses():
    with pytest.raises(ValueError, match="period"):
        vmcs.steadystate(LIND, pulses=PULSES)
    with pytest.raises(ValueError, match="no `pulses`"):
        vmcs.differentiable(LIND, None, None, params=1.0, pulses=[(0, X[0], lambda p: p)])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_drawn_sequence_is_right_or_says_that_it_is_not(seed):
    verdict = cases.judge(pulsed.draw(seed), 3)
    assert verdict["error"] < 3 * max(verdict["estimate"], 0.01)
