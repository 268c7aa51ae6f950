"""Small systems, which "auto" solves exactly, beside QuTiP; and how well `max_seconds` binds."""

import time
import timeit
import warnings
from functools import partial as case
from typing import Any

import netket as nk
import numpy as np
import qutip

import netket_vmcs as vmcs
from comparisons import chains
from comparisons.common import Study, largest_error, table
from comparisons.solvable import copies, ising, plus, pulsed, shaken, swept, xxz

CASES = {
    "dephased Heisenberg chain of 5, t ≤ 100": case(xxz, 5, 1, 0, 0.05, 100),
    "6 spins, γ = 0.01, t ≤ 300": case(ising, [6], 2, 2, 0.01, 300, False, 1),
    "6 spins, γ = 0.01, steady": case(ising, [6], 2, 2, 0.01, None, False, 1),
    "8 spins with disorder, t ≤ 6": case(ising, [8], 2, 2, 1, 6, False, 1),
    "14 spins, closed, t ≤ 10": case(ising, [14], 2, 2, 0, 10, False, 1),
    "2×3 Rydberg atoms, swept": case(swept, [2, 3], 2 * np.pi, 2.3, 1.55, 0.02),
    "5 spins, a short pulse": lambda: pulsed(ising([5], 1, 2, 1, 6, False), 2.93, 0.01, np.pi),
    "5 spins, 100 periods of a drive": lambda: driven(5, 20),
    "2 spins, 3000 periods of a drive": lambda: driven(2, 600),
}
HOPELESS = {
    "2 qubits, a rate of 2e7": lambda: plus(ising([2], 2, 2, 1, 10, False), decay=[0, 2e7]),
    "20 pairs, a rate of 2e7": lambda: copies(HOPELESS["2 qubits, a rate of 2e7"](), 20),
    "6×6, closed, t ≤ 100": case(ising, [6, 6], 2, 4, 0, 100),
}
GRIDS = (
    "the spectrum of an oscillator with Q = 1000",
    "2 spins, 20,001 times",
    "2 driven spins, 20,001 times",
    "2 spins, 20,001 states",
)
GAPS = {
    "6 spins, γ = 0.01": case(ising, [6], 2, 2, 0.01, None, False, 1),
    "10 spins": case(ising, [10], 2, 2, 1, None),
}
MAX_SECONDS = 5


def driven(n: int, duration: float) -> Any:
    return shaken(plus(ising([n], 0, 0.4, 0.1, duration, False), 5 * np.pi), 10 * np.pi, 0.5)


def side_by_side(name: str) -> dict[str, Any]:
    """Both get the same `Qobj`s and their default options, but for the steps through a drive."""
    problem = CASES[name]()
    lind = problem.lindbladian()
    ham, jumps = vmcs.reference.to_qutip(lind[0] if problem.drives else lind)

    def qobj(operator: Any) -> qutip.Qobj:
        return qutip.Qobj(operator.to_sparse().tocoo().tocsr(), dims=ham.dims)

    e_ops = {key: qobj(operator) for key, operator in problem.observables().items()}
    ham = [ham, *([qobj(h), f] for h, f in lind[1:])] if problem.drives else ham
    starts = np.broadcast_to(problem.start, (problem.n, 3))
    ket = qutip.tensor([qutip.spin_coherent(0.5, np.arccos(z), 0) for _, _, z in starts])
    options = {"nsteps": 10**8} | ({"max_step": 0.005} if "pulse" in name else {})
    began = time.perf_counter()
    if problem.times is None:
        state = qutip.steadystate(ham, jumps)
        theirs = {key: qutip.expect(operator, state) for key, operator in e_ops.items()}
    else:
        theirs = qutip.mesolve(ham, ket, problem.times, jumps, e_ops=e_ops, options=options).e_data
    between = time.perf_counter()
    if problem.times is None:
        result = vmcs.steadystate(lind, problem.observables(), show_progress=False)
    else:
        result = vmcs.mesolve(ham, ket, problem.times, jumps, e_ops, options=options)
    seconds = {"qutip": between - began, "seconds": time.perf_counter() - between}
    difference = largest_error(result.e_data or result.expect, theirs)
    return {"ansatz": result.ansatz, **seconds, "difference": difference}


def fine_grid(name: str) -> dict[str, Any]:
    """The least of three times, for a narrow spectrum or for 20,001 output times."""
    a, down, times = qutip.destroy(12), qutip.sigmam(), np.linspace(0, 100, 20_001)
    if "spectrum" in name:
        ham, jumps = a.dag() * a, [1.2e-3**0.5 * a, 0.2e-3**0.5 * a.dag()]
        arguments = (ham, 1 + np.linspace(-5e-3, 5e-3, 201))
        calls = (
            lambda: qutip.spectrum(*arguments, jumps, a.dag(), a),
            lambda: vmcs.spectrum(*arguments, a.dag(), a, c_ops=jumps, show_progress=False).expect,
        )
    else:
        first, second = down & qutip.qeye(2), qutip.qeye(2) & down
        field, exchange = first + first.dag(), first.dag() * second + second.dag() * first
        ham = [exchange, [field, lambda t: np.cos(t)]] if "driven" in name else exchange + field
        e_ops = [] if "states" in name else [field, second.dag() * second]
        problem = (ham, qutip.basis([2, 2], [0, 1]), times, [0.3 * second])

        def values(solver: Any) -> np.ndarray:
            result = solver(*problem, e_ops=e_ops)
            return np.array(result.expect) if e_ops else result.states[-1].full()

        calls = (lambda: values(qutip.mesolve), lambda: values(vmcs.mesolve))
    theirs, ours = (min(timeit.repeat(call, number=1, repeat=3)) for call in calls)
    difference = np.abs(calls[0]() - calls[1]()).max()
    return {"qutip": theirs, "seconds": ours, "difference": difference}


def too_large_for_qutip(name: str) -> dict[str, Any]:
    """A chain that is damped only at its ends, against its known profile; and a ring of bosons."""
    began = time.perf_counter()
    if "bosons" in name:
        hilbert = nk.hilbert.Fock(6, 4)
        a = [nk.operator.boson.destroy(hilbert, i) for i in range(4)]
        n = [nk.operator.boson.number(hilbert, i) for i in range(4)]
        drive = sum(a[i] - a[i].H @ a[i - 1] for i in range(4))
        lind = vmcs.Lindbladian(drive + drive.H + sum(x @ x - x for x in n) / 2, a)
        result, known = vmcs.solve(lind, None, [0, 0.3], {"n": n[0]}, show_progress=False), {}
    else:
        chain = chains.driven(8, 1.0)
        obs, known = chains.transport(chain), {"z0": chains.exact_profile(8, 1.0)[0]}
        result = vmcs.steadystate(chain.lindbladian(), obs, ansatz="exact", show_progress=False)
    found = {"ansatz": result.ansatz, "converged": result.converged}
    difference = largest_error(result.expect, known) if known else None
    return found | {"seconds": time.perf_counter() - began, "difference": difference}


def hurried_gap(name: str) -> dict[str, Any]:
    lind, began = GAPS[name]().lindbladian(), time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=vmcs.AccuracyWarning):
        result = vmcs.gap(lind, ansatz="exact", max_seconds=MAX_SECONDS, show_progress=False)
    return {"seconds": time.perf_counter() - began, "gap": float(result), "error": result.error}


def in_a_hurry(name: str, ansatz: str) -> dict[str, Any]:
    problem = HOPELESS[name]()
    arguments = (problem.lindbladian(), problem.start, problem.times, problem.observables())
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=vmcs.AccuracyWarning):
        result = vmcs.solve(*arguments, ansatz=ansatz, max_seconds=MAX_SECONDS, show_progress=False)
    reached = {"reached": result.times[-1] / problem.duration, "converged": result.converged}
    return {"seconds": time.perf_counter() - began, **reached}


if __name__ == "__main__":
    study = Study("small", __doc__)
    few = slice(1 if study.quick else None)
    for function, keys, settings in (
        (side_by_side, ["ansatz", "qutip", "seconds", "difference"], [{"name": n} for n in CASES]),
        (fine_grid, ["qutip", "seconds", "difference"], [{"name": name} for name in GRIDS]),
        (
            too_large_for_qutip,
            ["ansatz", "converged", "seconds", "difference"],
            [{"name": "4 bosons of 7 levels"}, {"name": "8 spins, damped at the ends"}],
        ),
        (hurried_gap, ["seconds", "gap", "error"], [{"name": name} for name in GAPS]),
        (
            in_a_hurry,
            ["ansatz", "seconds", "reached", "converged"],
            [{"name": n, "ansatz": a} for n in HOPELESS for a in ("auto", "cumulants", "coherent")],
        ),
    ):
        points = filter(None, (study.point(function, **each) for each in settings[few]))
        table(["case", *keys], [[point[key] for key in ["name", *keys]] for point in points])
