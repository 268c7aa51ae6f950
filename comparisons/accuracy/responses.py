"""Correlations in time, spectra, gaps, cycles and cavities, by cumulants with incomplete sets.

Small cases are checked against QuTiP, and large ones against a short ring or sum rules.
"""

import time
from collections.abc import Callable
from typing import Any

import netket as nk
import numpy as np
import qutip
from netket.operator.spin import sigmam, sigmap, sigmaz
from scipy.interpolate import CubicSpline
from scipy.sparse import csr_matrix

import netket_vmcs as vmcs
from comparisons import models
from comparisons.common import Study, table

CUMULANTS = {"ansatz": "cumulants", "show_progress": False}
TAUS, OMEGAS = np.linspace(0, 6, 31), np.linspace(-8, 8, 81)
PUBLISHED = np.array([-0.5105598, -1.0174169 + 2.5945558j, -1.0174169 - 2.5945558j])
"""For the ring of 8, from the tutorial of Hryniuk and Dunham in quantum-modelling-centre."""
LOWERING = np.array([[0, 0], [1, 0]])


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, dict]:
    began = time.perf_counter()
    result = function(*arguments, **{"show_progress": False, **options})
    return result, {
        "seconds": time.perf_counter() - began,
        "converged": result.converged,
        "estimate": result.largest_error,
        "strings": result.runs[-1]["n_parameters"],
    }


def scored(found: dict, values: Any, truth: Any) -> dict[str, Any]:
    return found | {"peak": np.abs(truth).max(), "error": np.abs(np.subtract(values, truth)).max()}


def qobj(operator: Any) -> qutip.Qobj:
    return qutip.Qobj(operator.to_sparse().tocoo().tocsr(), dims=[list(operator.hilbert.shape)] * 2)


def relaxed(generator: Any, duration: float) -> qutip.Qobj:
    start = qutip.maximally_mixed_dm(generator.dims[0][0], dtype="dense")
    return qutip.mesolve(generator, start, [0, duration], options={"nsteps": 10**6}).final_state


def ring(quantity: str, n: int, g: float, V: float) -> dict[str, Any]:
    """With a `tol` of 2e-3 of the peak."""
    case = models.ising([n], g, V)
    up, down, far = sigmap(case.hilbert, 0), sigmam(case.hilbert, 0), sigmap(case.hilbert, 1)
    generator = qutip.liouvillian(*vmcs.reference.to_qutip(case.lind))
    rho = relaxed(generator, 25)
    if quantity == "spectrum":
        taus, (a, b) = np.linspace(0, 22, 441), map(qobj, (up, down))
        curve = qutip.correlation_2op_1t(generator, rho, taus, [], a, b - qutip.expect(b, rho))
        waves = curve * np.exp(-1j * np.outer(OMEGAS, taus))
        truth = 2 * CubicSpline(taus, waves, axis=1).integrate(0, taus[-1]).real
        function, arguments = vmcs.spectrum, (OMEGAS, up, down)
    else:
        operators = (up, down) if quantity == "correlation" else (up, far @ far.H.collect(), down)
        by_qutip = qutip.correlation_2op_1t if len(operators) == 2 else qutip.correlation_3op_1t
        truth = by_qutip(generator, rho, TAUS, [], *map(qobj, operators))
        function, arguments = vmcs.correlation, (TAUS, *operators)
    tol = 2e-3 * np.abs(truth).max()
    result, found = timed(function, case.lind, *arguments, tol=tol, **CUMULANTS)
    return scored(found, result.expect, truth)


def cycle(n: int, period: float) -> dict[str, Any]:
    """The field is 2 + 2 cos(2πt/period)."""
    case, times = models.ising([n], 2.0), np.linspace(0, period, 21)
    obs, field = case.observables(), models.local(case.hilbert, "x", [(i,) for i in range(n)], 1)

    def drive(t: float) -> float:
        return np.cos(2 * np.pi * t / period)

    ham, jumps = vmcs.reference.to_qutip(case.lind)
    generator = qutip.liouvillian(qutip.QobjEvo([ham, [qobj(field), drive]]), jumps)
    rho = relaxed(generator, period * np.ceil(20 / period))
    truth = qutip.mesolve(generator, rho, times, e_ops=[*map(qobj, obs.values())]).expect
    options = {"period": period, "times": times, **CUMULANTS}
    tol = 2e-3 * np.abs(truth).max()
    result, found = timed(vmcs.steadystate, [case.lind, (field, drive)], obs, tol, **options)
    values = np.column_stack([[*result.cycle.expect.values()], [*result.expect.values()]])
    return scored(found, values, np.column_stack([truth, np.mean(np.array(truth)[:, 1:], axis=1)]))


def gap(shape: tuple[int, ...], g: float, count: int | None, tol: float) -> dict[str, Any]:
    lind = models.ising(shape, g).lind
    result, found = timed(vmcs.gap, lind, tol, n_eigenvalues=count, **CUMULANTS)
    if np.prod(shape) > 9:
        return found | {"peak": float(result)}
    truth = PUBLISHED[: count or 1]
    if (shape, g) != ((8,), 2):
        options = {"n_eigenvalues": count or 1, "ansatz": "exact", "show_progress": False}
        truth = vmcs.gap(lind, **options).eigenvalues
    return scored(found, *((result.eigenvalues, truth) if count else (result.expect, -truth.real)))


def long_ring(n: int, short: int) -> dict[str, Any]:
    """⟨a(τ) b(0)⟩ of one site, of neighbours, and of two bonds."""

    def operators(n: int) -> tuple[Any, list, list]:
        case = models.ising([n], 2.0)
        up, down, bond = sigmap(case.hilbert, 0), sigmam(case.hilbert, 0), [(0, 1)]
        xx, z = models.local(case.hilbert, "xx", bond, 1), [sigmaz(case.hilbert, i) for i in (0, 1)]
        return case.lind, [up, sigmap(case.hilbert, 1), z[1], xx], [down, down, z[0], xx]

    lind, *pairs = operators(short)
    generator = qutip.liouvillian(*vmcs.reference.to_qutip(lind))
    rho = relaxed(generator, 22)
    truth = [
        qutip.correlation_2op_1t(generator, rho, TAUS, [], qobj(a), qobj(b))
        for a, b in zip(*pairs, strict=True)
    ]
    lind, *pairs = operators(n)
    result, found = timed(vmcs.correlation, lind, TAUS, *pairs, tol=2e-3)
    return scored(found, result.expect, truth)


def plane(side: int, quantity: str, tol: float) -> dict[str, Any]:
    """The `error` is that of the sum rule: ∫ S dω/2π is the connected correlation at τ = 0."""
    case, omegas = models.ising([side] * 2, 2.0), np.sinh(np.linspace(-7, 7, 701))
    hilbert, n = case.hilbert, side**2
    amplitudes = np.eye(n)[:1]
    if quantity == "structure factor":
        steps, half = np.arange(side // 2), side // 2
        path = [
            *((k, 0) for k in steps),
            *((half, k) for k in steps),
            *((half - k,) * 2 for k in steps),
        ]
        amplitudes = np.exp(2j * np.pi / side * (path @ case.graph.positions.T)) / side

    def summed(matrix: np.ndarray, row: np.ndarray) -> Any:
        sites = np.flatnonzero(row)
        matrices = [csr_matrix(row[i] * matrix + 0j) for i in sites]
        return nk.operator.LocalOperator(hilbert, matrices, sites[:, None].tolist())

    a = [summed(LOWERING.T, row.conj()) for row in amplitudes]
    b = [summed(LOWERING, row) for row in amplitudes]
    result, found = timed(vmcs.spectrum, case.lind, omegas, a, b, tol=tol)
    state = vmcs.steadystate(case.lind, tol=1e-4, show_progress=False).state
    pairs = state.correlations(connected=True)
    equal_time = (
        pairs[..., 0, 0] + pairs[..., 1, 1] + 1j * (pairs[..., 1, 0] - pairs[..., 0, 1])
    ) / 4
    equal_time += np.diag(state.magnetization()[:, 2] / 2)
    rules = np.einsum("ki,ij,kj->k", amplitudes.conj(), equal_time, amplitudes).real
    sums = CubicSpline(omegas, result.expect, axis=1).integrate(*omegas[[0, -1]]) / (2 * np.pi)
    peak = np.max(result.expect, axis=1).min()
    return found | {"peak": peak, "error": np.abs(sums / rules - 1).max()}


def cavity(n: int, levels: int, tol: float) -> dict[str, Any]:
    """Atoms with random couplings in a driven cavity, from the ground state to t = 8.

    Beyond the reach of QuTiP, the reference is a set that is 16 times as large.
    """
    hilbert = nk.hilbert.Fock(levels - 1) * nk.hilbert.Spin(1 / 2, n)
    a, atoms = nk.operator.boson.destroy(hilbert, 0), range(1, n + 1)
    couplings = np.random.default_rng(0).uniform(0.5, 1.5, n) / n**0.5
    half = sum((g * a @ sigmap(hilbert, i) for i, g in zip(atoms, couplings, strict=True)), 0.7 * a)
    jumps = [a, *(0.5**0.5 * sigmam(hilbert, i) for i in atoms)]
    lind = nk.operator.LocalLiouvillian((half + half.H).collect(), jumps)
    obs = {"n": a.H.collect() @ a, "a": a} | {i: sigmaz(hilbert, i) for i in atoms}
    problem = (lind, None, np.linspace(0, 8, 41), obs)
    result, found = timed(vmcs.solve, *problem, tol, **CUMULANTS)
    if n > 5:
        options = {"max_parameters": 16 * found["strings"], **CUMULANTS}
        truth = vmcs.solve(*problem, tol / 1000, **options).expect
    else:
        truth = vmcs.reference.mesolve(*problem).expect
    return scored(found, [*result.expect.values()], [*truth.values()])


def main(study: Study) -> None:
    cases: list[tuple[Any, dict[str, Any]]] = [
        *((ring, {"quantity": q, "n": 8, "g": 2.0, "V": 2.0}) for q in ("correlation", "g2")),
        *((ring, {"quantity": "spectrum", "n": 8, "g": g, "V": V}) for g, V in ((2, 2), (4, 3))),
        *((cycle, {"n": 8, "period": period}) for period in (2.0, 0.7)),
        *((gap, {"shape": (8,), "g": 2, "count": count, "tol": 2e-3}) for count in (None, 3)),
        (gap, {"shape": (3, 3), "g": 1, "count": None, "tol": 2e-3}),
        (gap, {"shape": (16, 16), "g": 2, "count": None, "tol": 1e-2}),
        (long_ring, {"n": 64, "short": 9}),
        (plane, {"side": 16, "quantity": "fluorescence", "tol": 3e-3}),
        (plane, {"side": 16, "quantity": "structure factor", "tol": 3e-3}),
        (cavity, {"n": 4, "levels": 6, "tol": 2e-3}),
        (cavity, {"n": 50, "levels": 6, "tol": 1e-2}),
    ]
    if study.quick:
        cases = [
            (ring, {"quantity": "spectrum", "n": 3, "g": 2, "V": 2}),
            (cycle, {"n": 3, "period": 2}),
            (gap, {"shape": (3,), "g": 2, "count": 2, "tol": 2e-3}),
            (long_ring, {"n": 3, "short": 3}),
            (plane, {"side": 2, "quantity": "structure factor", "tol": 3e-2}),
            (cavity, {"n": 1, "levels": 3, "tol": 1e-2}),
        ]
    keys = ["converged", "strings", "peak", "estimate", "error", "seconds"]
    rows = [
        [f"{function.__name__} {[*settings.values()]}", *(point.get(key, "") for key in keys)]
        for function, settings in cases
        if (point := study.point(function, **settings))
    ]
    table(["case", *keys], rows)


if __name__ == "__main__":
    main(Study("responses", __doc__))
