"""Trajectories on weakly damped and strongly coupled lattices, beside QuTiP and Dynamiqs.

Run it on a quiet machine. Each of our cases has a process of its own, and the compiled loops.
"""

import time
import timeit
import warnings
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np
import qutip
from scipy import stats
from scipy.linalg import expm

import netket_vmcs as vmcs
from comparisons import laboratory
from comparisons.common import Study, stored, table
from comparisons.solvable import DOWN
from comparisons.speed.benchmark import qutip_mesolve
from netket_vmcs.methods.trajectories.kets.splitting import Splitting, _divide, _layers
from netket_vmcs.operators.jumps import jump_form
from netket_vmcs.operators.reading.netket_models import as_model

QUIET = {"show_progress": False}


def summary(result: vmcs.Result, began: float) -> dict[str, Any]:
    last = result.runs[-1]
    found = {"seconds": time.perf_counter() - began, "used": result.ansatz}
    found |= {"converged": result.converged, "estimate": result.largest_error}
    found |= {key: last.get(key) for key in ("n_trajectories", "n_steps")}
    return found | {"values": result.expect, "sampling": result.error_parts["sampling"]}


def rydberg(shape: list[int], tol: float) -> dict[str, Any]:
    (lind, times, obs), began = laboratory.sweep(shape), time.perf_counter()
    return summary(vmcs.solve(lind, DOWN, times, obs, tol, **QUIET), began)


def rydberg_by_qutip(shape: list[int], count: int) -> dict[str, Any]:
    """On one core, with QuTiP's default steps."""
    (lind, times, obs), began = laboratory.sweep(shape), time.perf_counter()
    found = vmcs.reference.mcsolve(lind, DOWN, times, obs, ntraj=count, max_step=0)
    spread = max(error.max() for error in found.error.values()) * count**0.5
    return {"each": (time.perf_counter() - began) / count, "spread": spread}


def rydberg_by_dynamiqs(shape: list[int], count: int) -> dict[str, Any]:
    """In single precision, once compiled."""
    import dynamiqs as dq

    (constant, *drives), times, obs = laboratory.sweep(shape)
    hamiltonian, jumps = vmcs.reference.to_qutip(constant)

    def converted(matrix: Any) -> Any:
        operator = qutip.Qobj(matrix.tocoo().tocsr(), dims=hamiltonian.dims)
        return dq.asqarray(operator, layout=dq.dia)

    with jax.enable_x64(False):
        total = dq.asqarray(hamiltonian, layout=dq.dia)
        for (part, _), values in zip(drives, (laboratory.RABI, laboratory.DETUNING), strict=True):
            knots, values = map(jax.numpy.array, (laboratory.KNOTS, values))
            total += dq.modulated(
                lambda t, x=knots, y=values: jax.numpy.interp(t, x, y), converted(part.to_sparse())
            )
        size, keys = hamiltonian.dims[0], jax.random.split(jax.random.key(0), count)
        problem = [dq.asqarray(j, layout=dq.dia) for j in jumps], dq.basis(size, [1] * len(size))
        options = {"exp_ops": [converted(o.to_sparse()) for o in obs.values()], "nmaxclick": 50}
        options |= {"method": dq.method.Event(dtmax=0.01), "save_states": False}
        for _ in range(2):
            began = time.perf_counter()
            np.asarray(dq.jssesolve(total, *problem, times, keys, **options).expects)
    return {"each": (time.perf_counter() - began) / count}


def one_step(shape: list[int], model: str, count: int = 10, dt: float = 0.05) -> dict[str, Any]:
    """The seconds of a step on one core in single precision, by `qsimcirq` too if it is installed.

    The model is closed, since `qsimcirq` takes only unitary gates. It fuses them as suits it best.
    """
    couplings = {"xx": 0.9, "yy": 1.2, "zz": 1} if model == "XYZ" else {"zz": 1}
    lind, n = laboratory.square(shape, couplings, model == "Ising", gamma=0)[0], int(np.prod(shape))
    drifts = jump_form(as_model(lind).pieces, (2,) * n).drifts
    steps, ket = Splitting(drifts, np.float32), np.eye(1, 2**n, 5, np.complex64)[0]
    scratch, weights = steps.scratch(), np.full((count, 1), dt)
    steps.advance(ket, scratch, weights)
    reached = ket.copy()

    def seconds(call: Any) -> float:
        return min(timeit.repeat(call, number=1, repeat=3))

    found = {"ours": seconds(lambda: steps.advance(ket, scratch, weights)) / count}
    found["memory"] = seconds(lambda: np.negative(ket.view(np.float32), out=ket.view(np.float32)))
    if not find_spec("qsimcirq"):
        return found
    import cirq
    import qsimcirq

    qubits, (energies, exponents) = cirq.LineQubit.range(n), _divide(drifts)
    *halves, middle = _layers(exponents)

    def gate(sites: tuple[int, ...], exponent: np.ndarray) -> Any:
        return cirq.MatrixGate(expm(dt * exponent)).on(*(qubits[site] for site in sites))

    def phases(share: float) -> list[Any]:
        return [gate(on, -1j * share * np.diag(e[0])) for on, e in energies.items()]

    half = [gate(on, exponents[on][0] / 2) for layer in halves for on in layer]
    gates = [*half, *(gate(on, exponents[on][0]) for on in middle), *half[::-1]]
    first = [cirq.X(qubits[-1]), cirq.X(qubits[-3]), *phases(0.5)]
    short, long = (
        cirq.Circuit(first, [*gates, *phases(1)] * (k - 1), gates, phases(0.5)) for k in (1, count)
    )
    each = []
    for size in (2, 3, 4):
        options = qsimcirq.QSimOptions(max_fused_gate_size=size, cpu_threads=1)
        run = qsimcirq.QSimSimulator(options, circuit_memoization_size=2).simulate
        each.append((seconds(partial(run, long)) - seconds(partial(run, short))) / (count - 1))
    overlap = np.vdot(run(long).final_state_vector.astype(complex), reached)
    return found | {"qsimcirq": min(each), "infidelity": abs(1 - abs(overlap))}


def steady(shape: list[int], model: str, value: float, ansatz: str) -> dict[str, Any]:
    couplings = {"xx": 0.9, "yy": value, "zz": 1} if model == "XYZ" else {"zz": 10 / 8}
    lind, obs = laboratory.square(shape, couplings, value / 2 * (model == "Ising"))
    began, tol = time.perf_counter(), 1e-2 if shape == [4, 4] else 0.3
    with warnings.catch_warnings(action="ignore", category=vmcs.AccuracyWarning):
        return summary(vmcs.steadystate(lind, obs, tol, ansatz=ansatz, **QUIET), began)


def shots(shape: list[int], count: int) -> dict[str, Any]:
    """Pearson's test against QuTiP's diagonal. Bins that expect under five shots are joined."""
    lind, times, obs = laboratory.sweep(shape)
    expected = count * vmcs.reference.mesolve(lind, DOWN, times).state.diag().real
    bins, found = np.where(expected >= 5, np.arange(len(expected)), expected.argmin()), {}
    for ansatz in ("auto", "trajectories"):
        state = vmcs.solve(lind, DOWN, times, obs, 3e-3, ansatz=ansatz, **QUIET).state
        drawn = state.hilbert_physical.states_to_numbers(state.sample(n_samples=count, seed=0))
        seen = np.bincount(bins[drawn], minlength=len(bins))
        due = np.bincount(bins, expected, len(bins))
        test = stats.chisquare(seen[due > 0], due[due > 0], sum_check=False)
        found[ansatz] = [state.ansatz, test.statistic, np.count_nonzero(due) - 1, test.pvalue]
    return found


if __name__ == "__main__":
    study = Study("trajectories_speed", __doc__)
    small, square = ([2, 2], [2, 2]) if study.quick else ([3, 4], [4, 4])
    point = study.point(qutip_mesolve, shape=(3,) if study.quick else (3, 3), rtol=None)
    print("qutip.mesolve on 3×3 takes", point.get("seconds"))
    vmcs.solve(*laboratory.sweep([2])[:1], DOWN, [0, 2], tol=0.5, ansatz="trajectories", **QUIET)

    keys, rows = ["used", "converged", "estimate", "n_trajectories", "seconds", "peak_gb"], []
    for shape, tol in (
        [(small, 0.3)] if study.quick else [(small, 1e-2), (square, 1e-2), ([4, 5], 2e-2)]
    ):
        if ours := study.isolated(rydberg, shape=shape, tol=tol):
            rows.append([shape, tol, *map(ours.get, keys)])
    table(["sweep", "tol", *keys], rows)

    peers = [study.point(rydberg_by_qutip, shape=small, count=2 if study.quick else 20)]
    if not study.quick:
        peers.append(study.point(rydberg_by_qutip, shape=square, count=2))
        peers.append(study.point(rydberg_by_dynamiqs, shape=small, count=4))
    table(
        ["peer's sweep", "seconds for each", "spread"],
        [[p["shape"], p["each"], p.get("spread")] for p in peers if p],
    )

    shapes = [small] if study.quick else [small, square, [4, 5]]
    points = [study.point(one_step, shape=s, model=m) for s in shapes for m in ("Ising", "XYZ")]
    columns = ["shape", "model", "ours", "qsimcirq", "memory", "infidelity"]
    table(columns, [[*map(point.get, columns)] for point in points if point])

    cases = [("XYZ", 1.2, "trajectories"), ("XYZ", 1.5, "trajectories"), ("Ising", 6.0, "auto")]
    rows = []
    for model, value, ansatz in cases[: 1 if study.quick else None]:
        settings = {"shape": [3] if study.quick else square, "model": model, "value": value}
        if ours := study.isolated(steady, **settings, ansatz=ansatz):
            (other,) = stored("plaquettes", f"trajectory rows=4 model={model} value={value}")
            apart = np.abs(
                np.subtract([ours["values"][k] for k in ("z", "xx", "far")], other["means"])
            )
            rows.append([model, value, *map(ours.get, keys), apart.max(), max(other["errors"])])
    table(["steady", "at", *keys, "from the plaquettes", "their standard error"], rows)

    if found := study.point(shots, shape=[2] if study.quick else [3, 3], count=2000):
        table(["ansatz", "χ²", "degrees of freedom", "p"], [found["auto"], found["trajectories"]])
