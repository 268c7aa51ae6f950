"""Time, error and peak memory of vMCS and its peers, side by side. Run it on a quiet machine.

Each row runs in a process of its own. Every clock starts once the model's operators exist.
"""

import time
from typing import Any

import jax
import numpy as np
import qutip

import netket_vmcs as vmcs
from comparisons import models, runs
from comparisons.accuracy import exact, trajectories
from comparisons.common import Study, largest_error, stored, table

TARGET_ERROR = 2e-3
LOOSE_TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5)


def peer_problem(shape: tuple[int, ...]) -> tuple[Any, ...]:
    case = models.ising(shape, 2.0)
    hamiltonian, jumps = vmcs.reference.to_qutip(case.lind)
    plus = qutip.tensor([(qutip.basis(2, 0) + qutip.basis(2, 1)).unit()] * case.hilbert.size)
    obs = [qutip.Qobj(o.to_sparse(), dims=hamiltonian.dims) for o in case.observables().values()]
    return hamiltonian, plus, runs.output_times(21), jumps, obs


def score(values: Any, shape: tuple[int, ...]) -> float:
    return largest_error(
        dict(zip("xyz", np.real(values), strict=True)), exact.curves(shape, 2.0, 21)
    )


def qutip_mesolve(shape: tuple[int, ...], rtol: float | None) -> dict[str, Any]:
    *arguments, obs = peer_problem(shape)
    options = {"rtol": rtol, "atol": rtol / 100} if rtol else {}
    start = time.perf_counter()
    values = qutip.mesolve(*arguments, e_ops=obs, options=options).expect
    return {"seconds": time.perf_counter() - start, "error": score(values, shape)}


def dynamiqs_mesolve(shape: tuple[int, ...], rtol: float | None) -> dict[str, Any]:
    import dynamiqs as dq

    dq.set_precision("double")
    hamiltonian, plus, times, jumps, obs = peer_problem(shape)
    hamiltonian, *jumps = (dq.asqarray(o, layout=dq.dia) for o in [hamiltonian, *jumps])
    obs = [dq.asqarray(o, layout=dq.dia) for o in obs]
    method = dq.method.Tsit5(rtol=rtol, atol=rtol / 100) if rtol else dq.method.Tsit5()
    options = {"exp_ops": obs, "method": method, "save_states": False, "progress_meter": False}
    start = time.perf_counter()
    values = np.asarray(dq.mesolve(hamiltonian, jumps, dq.asqarray(plus), times, **options).expects)
    return {"seconds": time.perf_counter() - start, "error": score(values, shape)}


def first_and_later_runs(shape: tuple[int, ...]) -> dict[str, Any]:
    case, compiled = models.ising(shape, 2.0), []
    first, *later = (runs.dynamics(case, 21, 10, seed, correlations=False) for seed in range(6))
    other = models.ising(shape, 1.3, 0.8, 0.5)
    other.observables()
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append("backend_compile" in event)
    )
    runs.dynamics(other, 2, 10, correlations=False)
    return {
        "seconds": first["seconds"],
        "later": np.median([run["seconds"] for run in later]),
        "error": max(score(list(run["expect"].values()), shape) for run in (first, *later)),
        "recompilations": sum(compiled),
    }


def through_solve(shape: tuple[int, ...]) -> dict[str, Any]:
    run = runs.solved(models.ising(shape, 2.0), 21, ansatz="coherent")
    return {**run, "error": score(list(run.pop("expect").values()), shape)}


def lattice(shape: tuple[int, ...], K: int | None, patch_size: Any) -> dict[str, Any]:
    return runs.dynamics(models.ising(shape, 2.0), 12, K, 0, patch_size, correlations=False)


def steady_state(shape: tuple[int, ...]) -> dict[str, Any]:
    run = runs.steady(models.ising(shape, 2.0))
    return {**run, "error": largest_error(run["expect"], exact.steady_values(shape, 2.0))}


def trajectory_batch(shape: tuple[int, ...]) -> dict[str, Any]:
    """The time to a standard error of 2e-3, extrapolated with the committed blocks' spread."""
    seconds = trajectories.trajectory(shape, 2.0, 1, 0)["seconds"]
    per_block = seconds * trajectories.BLOCK / (trajectories.BLOCK + trajectories.TRANSIENT)
    spread = trajectories.block_means((4, 4), 2.0).std(axis=0, ddof=1).max()
    return {"seconds": per_block * (spread / TARGET_ERROR) ** 2, "error": TARGET_ERROR}


def right_hand_side(shape: tuple[int, ...], K: int) -> dict[str, Any]:
    case = models.ising(shape, 2.0)
    group = case.graph.translation_group()
    state = vmcs.VMCSState(case.hilbert, K, case.initial_state, group, patch_size=None)
    driver = vmcs.TDVP(case.lind, state)
    driver.run(0.1, show_progress=False)
    matrix, cholesky = jax.numpy.eye(state.n_parameters) + 1, jax.jit(jax.numpy.linalg.cholesky)
    seconds = []
    for call in (driver.ode, lambda: cholesky(matrix).block_until_ready()):
        laps = np.diff([(call(), time.perf_counter())[1] for _ in range(60)])
        seconds.append(np.median(laps))
    return {"n_parameters": state.n_parameters, "seconds": seconds[0], "cholesky": seconds[1]}


def main(study: Study) -> None:
    def size(*shape: int) -> tuple[int, ...]:
        return (4,) if study.quick else shape

    rows: list[list[Any]] = []

    def row(label: str, point: dict[str, Any], **replaced: Any) -> float:
        point = {**point, **replaced}
        rows.append([label, point["seconds"], point["error"], point["peak_gb"]])
        return point["seconds"]

    ours = study.uncached(first_and_later_runs, shape=size(3, 3))
    cold, warm = row("3×3 vMCS", ours), row("3×3 vMCS, compiled", ours, seconds=ours["later"])
    solved = row("3×3 through solve", study.uncached(through_solve, shape=size(3, 3)))
    peers = {}
    for peer in (qutip_mesolve, dynamiqs_mesolve):
        name = peer.__name__.replace("_", ".")
        peers[name] = row(f"3×3 {name}", study.isolated(peer, shape=size(3, 3), rtol=None))
        for rtol in () if study.quick else LOOSE_TOLERANCES:
            point = study.isolated(peer, shape=size(3, 3), rtol=rtol)
            if point["error"] <= TARGET_ERROR:
                peers[f"{name}, loosened"] = row(f"3×3 {name}, rtol = {rtol:g}", point)
                break
    ratios = [[f"{name} / vMCS, compiled", seconds / warm] for name, seconds in peers.items()]
    ratios += [[f"{name} / vMCS", seconds / cold] for name, seconds in peers.items()]
    ratios.append(["qutip.mesolve / vMCS through solve", peers["qutip.mesolve"] / solved])
    ratios.append(["recompilations for new couplings", ours["recompilations"]])

    if not study.quick:
        relaxed = row("4×4 steady, vMCS", study.uncached(steady_state, shape=(4, 4)))
        sampled = row(
            "4×4 steady, mcsolve (extrapolated)", study.isolated(trajectory_batch, shape=(4, 4))
        )
        ratios.append(["4×4: qutip.mcsolve (extrapolated) / vMCS", sampled / relaxed])
        for shape, K in (((16,), 16), ((8, 8), 6)):
            point = study.isolated(right_hand_side, shape=shape, K=K)
            label = f"one right-hand side / Cholesky, {point['n_parameters']} parameters"
            ratios.append([label, point["seconds"] / point["cholesky"]])
        (finest,) = (point["expect"] for point in stored("paper_8x8") if "solved" in point)
        defaults = [(shape, None, "auto") for shape in ((8, 8), (16, 16), (32, 32), (1024,))]
        for shape, K, patch_size in [((8, 8), 6, "auto"), ((8, 8), 6, None), *defaults]:
            point = study.uncached(lattice, shape=shape, K=K, patch_size=patch_size)
            truth = finest if len(shape) == 2 else exact.curves(shape, 2.0, 12)
            label = "×".join(map(str, shape)) + (f", K = {K}" if K else "")
            label += "" if patch_size else ", patch_size=None"
            seconds = row(label, point, error=largest_error(point["expect"], truth))
            if shape == (8, 8):
                ratios.append([f"{label} / qutip.mesolve on 3×3", seconds / peers["qutip.mesolve"]])
    table(["case", "seconds", "error", "peak GB"], rows)
    table(["ratio", "measured"], ratios)


if __name__ == "__main__":
    main(Study("benchmark", __doc__))
