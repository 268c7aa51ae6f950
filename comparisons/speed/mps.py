"""Matrix products on chains, ladders and small squares: their errors and times, and their scaling.

Y is the time of `qutip.mesolve` on the 3×3 benchmark. "auto" chooses the ansatz unless it is named,
and a time includes every ansatz that it tries.
"""

import time
import tracemalloc
import warnings
from typing import Any

import numpy as np

import netket_vmcs as vmcs
from comparisons import chains
from comparisons.common import Study, largest_error, table
from comparisons.solvable import Spins, everywhere
from comparisons.speed.cumulants import unit
from netket_vmcs.methods.mps.density import DensityFollower
from netket_vmcs.methods.mps.kets import KetFollower
from netket_vmcs.methods.mps.runs import Level
from netket_vmcs.solving.problem import Effort, Problem

KEYS = ["used", "converged", "form", "bond", "estimate", "error", "its estimate", "seconds"]


def case(name: str, shape: list[int]) -> tuple[Spins, dict[str, Any]]:
    """Return a problem in time and its observables."""
    n = int(np.prod(shape))
    if name == "Néel":
        spins = chains.neel(n)
        return spins, {"z": spins.operator([(1, "z", (n // 2,))])}
    if name == "contact":
        spins = chains.contact(n)
        return spins, {"n": spins.operator(everywhere(n, 1 / n, "n"))}
    spins = chains.rydberg_sweep(shape, is_noisy=name == "noisy sweep")
    return spins, chains.rydberg_observables(spins)


def times_of(spins: Spins) -> np.ndarray:
    return np.linspace(0, spins.duration, 11)


def timed(spins: Spins, obs: dict[str, Any], tol: float, **options: Any) -> tuple[dict, Any]:
    lind, began = spins.lindbladian(), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        if spins.duration is None:
            result = vmcs.steadystate(lind, obs, tol, show_progress=False, **options)
        else:
            given = (lind, spins.start, times_of(spins), obs, tol)
            result = vmcs.solve(*given, show_progress=False, **options)
    last = result.runs[-1]
    found = {"seconds": time.perf_counter() - began, "used": result.ansatz, "choice": result.choice}
    found |= {"converged": result.converged, "estimate": result.largest_error}
    found |= {
        "form": last.get("form"),
        "bond": last.get("bond_dimension"),
        "step": last.get("step"),
    }
    return found | {"expect": result.expect, "count": last.get("n_trajectories")}, result


def steady(
    n: int,
    anisotropy: float,
    dephasing: float,
    tol: float,
    max_seconds: float,
    ansatz: str = "auto",
) -> dict[str, Any]:
    spins = chains.driven(n, anisotropy, dephasing)
    return timed(spins, chains.transport(spins), tol, max_seconds=max_seconds, ansatz=ansatz)[0]


def dynamics(
    name: str, shape: list[int], tol: float, max_seconds: float, ansatz: str = "auto"
) -> dict[str, Any]:
    spins, obs = case(name, shape)
    found, result = timed(spins, obs, tol, max_seconds=max_seconds, ansatz=ansatz)
    if name == "noisy sweep" and result.ansatz == "mps":
        with warnings.catch_warnings(record=True, action="always") as caught:
            shots = result.state.sample(n_samples=4000, seed=0)
        bonds = np.transpose([on for strength, _, on in spins.hamiltonian if strength > 12])
        means = {"n": (shots > 0).mean(), "zz": np.mean(shots[:, bonds[0]] * shots[:, bonds[1]])}
        found["shots"] = largest_error(means, {k: x[-1] for k, x in result.expect.items()})
        found["warnings"] = [str(warning.message) for warning in caught]
    return found


def one_run(spins: Spins, obs: dict[str, Any], level: Level, tol: float) -> dict[str, Any]:
    """Follow one ket of a closed model, or else a density operator, without any refinement."""
    problem = Problem.read(spins.lindbladian(), spins.start, times_of(spins), obs, None)
    kind = DensityFollower if spins.jumps else KetFollower
    follower = kind(problem.task(Effort.read(tol))[0], lambda: None)
    began = time.perf_counter()
    run = follower.run(level)
    found = {"seconds": time.perf_counter() - began, "work": run.work}
    return found | {"expect": dict(zip(obs, run.values.real, strict=False))}


def finer(name: str, shape: list[int], bond: int, step: float, tol: float) -> dict[str, Any]:
    return one_run(*case(name, shape), Level(bond, step), tol)


def scaling(n: int) -> dict[str, Any]:
    """The contact process to t = 0.4, with the bond dimension 18."""
    spins = chains.contact(n, 0.4)
    given = (spins, {"z": spins.operator([(1, "z", (n // 2,))])}, Level(18, 1.4), 1e-2)
    found = one_run(*given)
    tracemalloc.start()
    one_run(*given)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return found | {"MB": peak / 1e6, "z": found["expect"]["z"][-1]}


def against(found: dict[str, Any], answer: dict[str, Any]) -> dict[str, Any]:
    if not found or not answer:
        return found
    error = largest_error(found["expect"], answer["expect"])
    return found | {"error": error, "its estimate": answer.get("estimate")}


def steady_states(study: Study) -> dict[str, dict[str, Any]]:
    points = {}
    sizes = [(24, 0.5, 400), (24, 1.0, 400), (24, 1.5, 60), (50, 1.0, 400)]
    for n, anisotropy, seconds in [(6, 0.5, 10)] if study.quick else sizes:
        given = {"n": n, "anisotropy": anisotropy, "dephasing": 0, "tol": 1e-2}
        profile = {f"z{i}": z for i, z in enumerate(chains.exact_profile(n, anisotropy))}
        found = study.point(steady, **given, max_seconds=seconds)
        points[f"driven, {n} sites, Δ = {anisotropy}"] = against(found, {"expect": profile})
    n, few = (5, (2, 3, 4)) if study.quick else (50, (7, 8, 9))
    given = {"anisotropy": 1.5, "dephasing": 1.0, "max_seconds": 400}
    found = study.point(steady, n=n, tol=1e-3, **given)
    short = [study.point(steady, n=k, tol=1e-6, ansatz="exact", **given) for k in few]
    if all(short):
        # By Fourier's law the resistance is a N + b. A term c/N is left on short chains, and the
        # change that it makes shows how rough the extrapolation is.
        powers = np.power.outer([*few, n], [1.0, 0.0, -1.0])
        resistances = [1 / point["expect"]["current"] for point in short]
        current = 1 / (powers[3] @ np.linalg.solve(powers[:3], resistances))
        plain = 1 / (powers[3, :2] @ np.linalg.solve(powers[1:3, :2], resistances[1:]))
        answer = {"expect": {"current": current}, "estimate": abs(current - plain)}
        points[f"dephased, {n} sites"] = against(found, answer)
    return points


def in_time(study: Study) -> dict[str, dict[str, Any]]:
    points = {}

    def solved(name: str, shape: list[int], ansatz: str = "auto", seconds: float = 400) -> dict:
        tol = 2e-2 if "sweep" in name else 1e-2
        given = {"name": name, "shape": shape, "tol": tol, "ansatz": ansatz}
        return study.point(dynamics, **given, max_seconds=seconds)

    def beside_finer(name: str, shape: list[int], factor: int, ansatz: str = "auto") -> None:
        if (found := solved(name, shape, ansatz)) and found["bond"]:
            given = {"name": name, "shape": shape, "tol": found["tol"], "step": found["step"]}
            found = against(found, study.point(finer, **given, bond=factor * found["bond"]))
        points[f"{name} {shape}, beside {factor} times the bond"] = found

    def beside_trajectories(name: str, shape: list[int], own: list[int], ansatz: str) -> None:
        answer = solved(name, shape, "trajectories", 600 if name == "sweep" else 200)
        points[f"{name} {own}, beside kets on {shape}"] = against(
            solved(name, own, ansatz, 450 if name == "Néel" else 400), answer
        )

    if study.quick:
        beside_finer("noisy sweep", [2], 2, "mps")
        beside_trajectories("sweep", [2], [2], "mps")
        return points
    beside_trajectories("Néel", [20], [40], "auto")
    beside_finer("contact", [50], 4)
    beside_trajectories("contact", [16], [16], "mps")
    beside_finer("noisy sweep", [50], 2)
    beside_finer("noisy sweep", [2, 15], 2)
    beside_trajectories("noisy sweep", [2, 10], [2, 10], "mps")
    beside_trajectories("sweep", [5, 5], [5, 5], "auto")
    beside_finer("sweep", [6, 6], 2)
    return points


if __name__ == "__main__":
    study = Study("mps_speed", __doc__)
    Y = study.point(unit, side=2 if study.quick else 3).get("seconds", np.nan)
    points = steady_states(study) | in_time(study)
    rows = [
        [name, *map(p.get, KEYS), p.get("shots"), p["seconds"] / Y]
        for name, p in points.items()
        if p
    ]
    table(["case", *KEYS, "shots", "in Y"], rows)
    sizes = [study.point(scaling, n=n) for n in ([4] if study.quick else [50, 100, 200, 500])]
    keys = ["n", "seconds", "work", "MB", "z"]
    table(keys, [[*map(point.get, keys)] for point in sizes if point])
