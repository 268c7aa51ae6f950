"""Functions of expectation values, against density matrices of QuTiP's and closed forms."""

from itertools import combinations

import netket as nk
import numpy as np
import pytest
import qutip
from netket.operator.spin import sigmam, sigmax, sigmaz

import netket_vmcs as vmcs
from netket_vmcs import quantities

pytestmark = pytest.mark.filterwarnings("error::netket_vmcs.AccuracyWarning")

QUIET = {"show_progress": False}
GRAPH = nk.graph.Chain(5, pbc=False)
HILBERT = nk.hilbert.Spin(1 / 2, 5)
LIND = vmcs.Lindbladian(
    nk.operator.Ising(HILBERT, GRAPH, h=-0.6, J=0.8),
    [sigmam(HILBERT, i) for i in range(5)],
    [0.2] * 5,
)
TIMES = np.linspace(0, 0.8, 4)
X, Z = sigmax(HILBERT, 0), sigmaz(HILBERT, 1)


def total(matrix, factors=(1,) * 5):
    return sum(x * qutip.expand_operator(matrix, [2] * 5, i) for i, x in enumerate(factors))


@pytest.fixture(scope="module")
def states():
    start = qutip.tensor([qutip.Qobj([1, 1]).unit()] * 5)
    hamiltonian, jumps = vmcs.reference.to_qutip(LIND)
    return qutip.mesolve(hamiltonian, start, TIMES, jumps, options={"atol": 1e-11}).states


def test_the_shipped_quantities_are_those_of_the_density_matrix(states):
    signs = [1, -1, 1, -1, 1]
    obs = {
        "variance": quantities.variance(HILBERT, sum(sigmax(HILBERT, i) for i in range(5))),
        "structure": quantities.structure_factor(HILBERT, 0.7, GRAPH, "x", connected=True),
        "binder": quantities.binder(HILBERT, "z", signs),
        "purity": quantities.purity(HILBERT, [3, 1]),
        "entropy": quantities.entropy(HILBERT, [1, 2]),
        "negativity": quantities.negativity(HILBERT, 2, 1),
    }
    mode = total(qutip.sigmax(), np.exp(0.7j * np.arange(5)))
    order = total(qutip.sigmaz(), signs)

    def expected(rho):
        pair = rho.ptrace([1, 2])
        return [
            qutip.variance(total(qutip.sigmax()), rho),
            (qutip.expect(mode.dag() * mode, rho).real - abs(qutip.expect(mode, rho)) ** 2) / 5,
            1 - qutip.expect(order**4, rho) / (3 * qutip.expect(order**2, rho) ** 2),
            rho.ptrace([1, 3]).purity(),
            qutip.entropy_vn(pair),
            -qutip.partial_transpose(pair, [1, 0]).eigenenergies().clip(max=0).sum(),
        ]

    result = vmcs.solve(LIND, [1, 0, 0], TIMES, obs, **QUIET)
    assert result.converged
    for name, values in zip(obs, np.transpose([*map(expected, states)]), strict=True):
        assert np.all(np.abs(result.expect[name] - values) <= result.error[name] + 2e-5), name


def test_the_squeezing_of_dephased_twisting_lies_within_its_band():
    n, coupling, rate, times = 12, 0.1, 0.05, np.linspace(0, 1, 5)
    hilbert = nk.hilbert.Spin(1 / 2, n)
    z = [sigmaz(hilbert, i) for i in range(n)]
    lind = vmcs.Lindbladian(coupling * sum(a @ b for a, b in combinations(z, 2)), z, [rate] * n)
    result = vmcs.solve(lind, [1, 0, 0], times, {"ξ²": quantities.squeezing(hilbert)}, **QUIET)
    angle, decay = 2 * coupling * times, np.exp(-2 * rate * times)
    yy = decay**2 * (1 - np.cos(2 * angle) ** (n - 2)) / 2
    yz = decay * np.sin(angle) * np.cos(angle) ** (n - 2)
    least = 1 + (n - 1) * (yy / 2 - np.hypot(yy / 2, yz))
    expected = least / (decay * np.cos(angle) ** (n - 1)) ** 2
    assert result.converged and expected.min() < 0.5
    assert np.all(np.abs(result.expect["ξ²"] - expected) <= result.error["ξ²"] + 1e-9)


@pytest.mark.parametrize(
    ("ansatz", "tol"), [("exact", 1e-4), ("cumulants", 1e-2), ("trajectories", 0.3)]
)
def test_the_error_of_a_function_counts_towards_tol(ansatz, tol, states):
    obs = {"x": X, "steep": lambda values: 10 * values["x"] * values["z"], "z": Z}
    result = vmcs.solve(LIND, [1, 0, 0], TIMES, obs, tol, ansatz=ansatz, **QUIET)
    x, z = (qutip.expect(qutip.Qobj(o.to_dense(), dims=states[0].dims), states) for o in (X, Z))
    assert result.converged and list(result.expect) == list(obs)
    assert result.error["x"].max() < result.error["steep"].max() <= tol
    assert np.all(np.abs(result.expect["steep"] - 10 * x * z) <= result.error["steep"] + 1e-5)


def test_functions_serve_sweeps_and_cycles():
    obs = {"x": X, "square": vmcs.Derived(np.square, X)}
    swept = vmcs.sweep(lambda _: LIND, [0, 1], obs, **QUIET)
    np.testing.assert_allclose(swept.expect["square"], swept.expect["x"] ** 2)
    cycle = vmcs.steadystate([LIND, (Z, np.sin)], obs, 1e-2, period=2 * np.pi, **QUIET).cycle
    np.testing.assert_allclose(cycle.expect["square"], cycle.expect["x"] ** 2)


def test_a_function_that_is_undefined_does_not_converge():
    with pytest.warns(vmcs.AccuracyWarning, match="'log'"):
        obs = {"log": vmcs.Derived(lambda x: np.log(-x), X)}
        result = vmcs.solve(LIND, [1, 0, 0], TIMES, obs, max_seconds=2, **QUIET)
    assert np.isinf(result.error["log"][0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: vmcs.Derived(X, Z), "needs a function"),
        (lambda: lambda values: 1, "there are none"),
        (lambda: vmcs.Derived(lambda x: [x, x], X), "one number"),
        (lambda: quantities.entropy(HILBERT, range(5)), "limit is 16"),
        (lambda: quantities.binder(nk.hilbert.Spin(1, 5)), "spins 1/2"),
        (lambda: quantities.purity(nk.hilbert.Spin(1 / 2, 4), 0), "another space"),
    ],
)
def test_a_faulty_function_is_refused_at_once(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        vmcs.solve(LIND, [1, 0, 0], TIMES, {"f": make()})
