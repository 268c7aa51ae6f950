"""The values, error estimates and times of varied problems, against those of a recorded release.

The problems cover every public call and every ansatz. Each runs twice in a new process: first
with the compilation that a new process needs, and then again. Times compare only on one machine,
so record the release there first: run this script with `--fresh --only label=release`, with that
release installed. Then run it with `--fresh --only label=current` on the code to be judged.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import netket as nk
import numpy as np
import qutip
from netket.operator.spin import sigmam, sigmap, sigmax, sigmaz

import netket_vmcs as vmcs
from comparisons import models, runs, solvable
from comparisons.common import Study, table
from comparisons.work import counted_work

QUIET = {"show_progress": False}
TAUS, OMEGAS = np.linspace(0, 6, 31), np.linspace(-8, 8, 81)


def dynamics(case: models.Case, duration: float, tol: float = 1e-3, **options: Any) -> Any:
    times, obs = runs.output_times(duration), case.observables(correlations=True)
    return partial(vmcs.solve, case.lind, case.initial_state, times, obs, tol, **options, **QUIET)


def steady(case: models.Case, tol: float = 1e-3, **options: Any) -> Any:
    obs = case.observables(correlations=True)
    return partial(vmcs.steadystate, case.lind, obs, tol, **options, **QUIET)


def spins(problem: solvable.Spins, tol: float = 1e-3, **options: Any) -> Any:
    lind, obs, options = problem.lindbladian(), problem.observables(), options | QUIET
    if problem.times is None:
        return partial(vmcs.steadystate, lind, obs, tol, initial_state=problem.start, **options)
    return partial(vmcs.solve, lind, problem.start, problem.times, obs, tol, **options)


def array(model: tuple[Any, Any], start: Any, duration: float, tol: float) -> Any:
    lind, obs = model
    return partial(vmcs.solve, lind, start, np.linspace(0, duration, 21), obs, tol, **QUIET)


def response(function: Callable[..., Any], n: int, grid: np.ndarray, **options: Any) -> Any:
    case = models.ising([n], 2.0)
    up, down = sigmap(case.hilbert, 0), sigmam(case.hilbert, 0)
    return partial(function, case.lind, grid, up, down, **options, **QUIET)


def gap(shape: list[int], **options: Any) -> Any:
    return partial(vmcs.gap, models.ising(shape, 2.0).lind, **options, **QUIET)


def cycle(n: int, tol: float, **options: Any) -> Any:
    case = models.ising([n], 2.0)
    field = models.local(case.hilbert, "x", [(i,) for i in range(n)], 1)
    lind = [case.lind, (field, lambda t: np.cos(np.pi * t))]
    return partial(vmcs.steadystate, lind, case.observables(), tol, period=2, **options, **QUIET)


def sweep(shape: list[int], tol: float, **options: Any) -> Any:
    def model(g: float) -> Any:
        return models.ising(shape, g).lind

    return partial(vmcs.sweep, model, [1.6, 1.8, 2.0, 2.2], tol=tol, **options, **QUIET)


def cavity(n_atoms: int) -> Any:
    dims = [5] + [2] * n_atoms
    a = qutip.expand_operator(qutip.destroy(5), dims, 0)
    atoms = [qutip.expand_operator(qutip.sigmam(), dims, 1 + i) for i in range(n_atoms)]
    half = 0.2 * a + sum(0.3 * a.dag() * atom for atom in atoms)
    start, e_ops = qutip.basis(dims, [0] + [1] * n_atoms), [a.dag() * a, atoms[0]]
    return partial(vmcs.mesolve, half + half.dag(), start, TAUS, [a, *atoms], e_ops)


def continued(n: int, ansatz: str, tol: float) -> Any:
    first, second = models.ising([n], 2.0), models.ising([n], 1.0)
    options = {"tol": tol, "ansatz": ansatz, **QUIET}

    def run() -> Any:
        state = vmcs.solve(first.lind, [1, 0, 0], [0, 1], **options).state
        return vmcs.solve(second.lind, state, np.linspace(1, 3, 11), **options)

    return run


def cross_validated(n: int) -> Any:
    lind = models.ising([n], 2.0).lind
    return lambda: vmcs.cross_validate(lind, [1, 0, 0], TAUS, tol=3e-3, **QUIET).result


def driven(kind: str, shape: list[int], **options: Any) -> Any:
    """A driver estimates no error, so its values are given an error of 1e-3."""
    case = models.ising(shape, 2.0)
    group, hilbert = case.graph.translation_group(), case.hilbert
    obs = {"x": sigmax(hilbert, 0), "z": sigmaz(hilbert, 0)}

    def run() -> Any:
        state, log = (
            vmcs.VMCSState(hilbert, None, [1, 0, 0], group, **options),
            nk.logging.RuntimeLog(),
        )
        if kind == "TDVP":
            vmcs.TDVP(case.lind, state).run(6, log, obs, tstops=TAUS, **QUIET)
        else:
            vmcs.SteadyState(case.lind, variational_state=state).run(out=log, obs=obs, **QUIET)
        last = slice(None) if kind == "TDVP" else -1
        expect = {name: np.array(log.data[name]["Mean"])[last] for name in obs}
        error = {name: 1e-3 + 0 * values for name, values in expect.items()}
        return vmcs.Result(None, expect, error, True, state, ansatz=state.ansatz)

    return run


ising, xyz, plus = models.ising, models.xyz, solvable.plus
PROBLEMS: dict[str, Callable[[], Callable[[], Any]]] = {
    "solve, auto: ring 6": lambda: dynamics(ising([6], 2.0), 6),
    "solve, auto: 3×3": lambda: dynamics(ising([3, 3], 2.0), 12),
    "solve, auto: chain 10": lambda: dynamics(ising([10], 2.0, pbc=False), 4),
    "solve, auto: 8×8": lambda: dynamics(ising([8, 8], 2.0), 12, 1e-4),
    "solve, auto: disordered 8×8": lambda: dynamics(ising([8, 8], 2, 2, 1, False, 3), 4, 3e-3),
    "solve, auto: closed ring 14": lambda: dynamics(ising([14], 2.0, gamma=0), 2),
    "solve, auto: Rydberg 5×5": lambda: array(models.rydberg_array(5, 1), [0, 0, -1], 3, 5e-3),
    "solve, auto: free space 4×4": lambda: array(models.free_space(4, 0.3), [0, 0, 1], 2, 5e-3),
    "solve, auto: all to all 40": lambda: spins(solvable.power_law([40], 0, 1.2, 0.7, 3), 3e-3),
    "solve, coherent: 3×3": lambda: dynamics(ising([3, 3], 2.0), 12, 3e-3, ansatz="coherent"),
    "solve, coherent: XYZ ring 8": lambda: dynamics(xyz([8], 1.2), 6, ansatz="coherent"),
    "solve, coherent: ring 40": lambda: dynamics(ising([40], 3.0), 4, 3e-3, ansatz="coherent"),
    "solve, coherent: continued": lambda: continued(6, "coherent", 3e-3),
    "solve, cumulants: continued": lambda: continued(30, "cumulants", 1e-3),
    "solve, cumulants: stiff": lambda: spins(
        solvable.copies(plus(solvable.ising([2], 2, 4, 1, 3, False), decay=[0, 1e5]), 16),
        ansatz="cumulants",
    ),
    "solve, cumulants: frame": lambda: spins(
        plus(solvable.ising([20], 0, 0.5, 0.2, 10), 50.0), ansatz="cumulants"
    ),
    "solve, cumulants: too few": lambda: dynamics(
        ising([20], 2.0, gamma=0), 4, ansatz="cumulants", max_parameters=1000
    ),
    "solve, exact: pulse": lambda: spins(
        solvable.pulsed(solvable.ising([7], 1, 2, 1, 6), 2.93, 0.01, np.pi), ansatz="exact"
    ),
    "steadystate, auto: 6×6": lambda: steady(ising([6, 6], 2.0), 3e-4),
    "steadystate, auto: ordered 4×4": lambda: steady(xyz([4, 4], 1.2, shared=False), 3e-2),
    "steadystate, coherent: ring 16": lambda: steady(ising([16], 2.0), 3e-3, ansatz="coherent"),
    "steadystate, coherent: slow": lambda: spins(
        solvable.xxz(5, 2, 0.8, 3, None, 0.01), ansatz="coherent"
    ),
    "steadystate, cumulants: XXZ 5": lambda: spins(
        solvable.xxz(5, 0.5, 0.5, 0, None), ansatz="cumulants"
    ),
    "steadystate, exact: weak decay": lambda: spins(
        solvable.ising([5], 1, 2, 1e-3, None, False), ansatz="exact"
    ),
    "cycle, auto: ring 24": lambda: cycle(24, 1e-3),
    "cycle, coherent: ring 5": lambda: cycle(5, 5e-3, ansatz="coherent"),
    "mesolve, auto: cavity": lambda: cavity(4),
    "sweep, auto: 5×5": lambda: sweep([5, 5], 1e-3),
    "sweep, coherent: ring 6": lambda: sweep([6], 2e-3, ansatz="coherent"),
    "correlation, auto: ring 5": lambda: response(vmcs.correlation, 5, TAUS),
    "correlation, auto: ring 30": lambda: response(vmcs.correlation, 30, TAUS),
    "spectrum, auto: ring 4": lambda: response(vmcs.spectrum, 4, OMEGAS),
    "spectrum, cumulants: ring 20": lambda: response(
        vmcs.spectrum, 20, OMEGAS, tol=3e-3, ansatz="cumulants"
    ),
    "gap, auto: ring 5": lambda: gap([5], n_eigenvalues=3),
    "gap, cumulants: ring 16": lambda: gap([16], tol=5e-3, ansatz="cumulants"),
    "cross_validate, coherent: ring 5": lambda: cross_validated(5),
    "TDVP, coherent: 3×3": lambda: driven("TDVP", [3, 3]),
    "TDVP, cumulants: 6×6": lambda: driven("TDVP", [6, 6], ansatz="cumulants"),
    "SteadyState, coherent: ring 12": lambda: driven("SteadyState", [12]),
    "SteadyState, auto: ring 30": lambda: driven("SteadyState", [30], ansatz="auto"),
}
QUICK = {"solve, auto: ring 3": lambda: dynamics(ising([3], 2.0), 1)}


def flattened(values: Any) -> np.ndarray:
    rows = values.values() if isinstance(values, dict) else values
    return np.concatenate([np.ravel(row) for row in (rows if np.iterable(rows) else [rows])])


def run(name: str, label: str) -> dict[str, Any]:
    call, seconds = (PROBLEMS | QUICK)[name](), []
    for _ in range(2):
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"), counted_work() as work:
            result = call()
        seconds.append(time.perf_counter() - began)
    values, errors = flattened(result.expect), flattened(result.error)
    kept = slice(None, None, len(values) // 60 + 1)
    return {
        "values": [values.real[kept], values.imag[kept]],
        "errors": errors[kept],
        "converged": np.all(result.converged),
        "ansatz": getattr(result, "ansatz", ""),
        "seconds": seconds,
        "work": sum(work),
    }


def compared(release: dict[str, Any], current: dict[str, Any]) -> list[Any]:
    """The largest difference over the sum of both estimates, and the ratios of the times."""
    difference = np.hypot(*np.subtract(release["values"], current["values"]))
    # The data file keeps seven digits.
    allowed = np.add(release["errors"], current["errors"]) + 1e-7
    changes = [f"{release[key]} → {current[key]}" for key in ("ansatz", "converged")]
    ratios = np.divide(current["seconds"], release["seconds"]).tolist()
    per_second = current.get("work", np.nan) / current["seconds"][1]
    worst = float(np.max(difference / allowed))
    return [*changes, worst, current["seconds"][0], *ratios, per_second]


if __name__ == "__main__":
    study, rows, totals = Study("regression", __doc__), [], np.zeros((2, 2))
    for name in QUICK if study.quick else PROBLEMS:
        both = [study.isolated(run, name=name, label=label) for label in ("release", "current")]
        if all(both):
            rows.append([name, *compared(*both)])
            totals += [point["seconds"] for point in both]
    columns = ["problem", "ansatz", "converged", "difference/estimates", "seconds"]
    table([*columns, "time/release's", "the same, compiled", "work per second"], rows)
    table(["total seconds", "first call", "second call"], [
        [label, *row] for label, row in zip(("release", "current"), totals.tolist(), strict=True)
    ])  # fmt: skip
