"""Phase-space samples on ions and dipolar arrays: their errors and times, and one evaluation.

Y is the time of `qutip.mesolve` on the 3×3 benchmark. A time includes JAX's compilation, and for
the Ising models and the ions any ansatz that "auto" tries first. It leaves out building NetKet's
operators, except in an average.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import netket_vmcs as vmcs
from comparisons.common import Study, table
from comparisons.solvable import PLUS, Spins, each_site, edges, everywhere
from comparisons.speed.cumulants import unit
from comparisons.weak_damping import ISING, XY, Array, crystal, grid, random_places
from netket_vmcs.methods.wigner import equations
from netket_vmcs.methods.wigner.couplings import Couplings
from netket_vmcs.methods.wigner.plan import Plan

TOL = 3e-2
QUIET = {"show_progress": False}
KEYS = ["used", "converged", "samples", "estimate", "error", "plain error", "seconds"]


def timed(call: Callable[[], Any]) -> dict[str, Any]:
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = call()
    return {
        "seconds": time.perf_counter() - began,
        "used": result.ansatz,
        "converged": result.converged,
        "until": result.converged_until,
        "samples": result.runs[-1].get("n_samples"),
        "estimate": result.largest_error,
        "expect": result.expect,
        "band": result.error,
    }


def distance(found: dict[str, Any], truth: dict[str, Any]) -> float:
    return max(np.abs(np.subtract(x, truth[name])).max() for name, x in found["expect"].items())


def both(array: Array, obs: dict[str, Any], ansatz: str, tol: float) -> list[dict[str, Any]]:
    """Solve by `ansatz`, and by plain samples."""
    given = (array.spins.lindbladian(), array.start, array.times, obs, tol)
    return [timed(partial(vmcs.solve, *given, ansatz=own, **QUIET)) for own in (ansatz, "dtwa")]


def damped_ising(side: int, alpha: float, duration: float) -> Array:
    return Array(grid(side, side), alpha, ISING, duration, decay=0.05, dephasing=0.05)


def ising(side: int, alpha: float, duration: float, tol: float) -> dict[str, Any]:
    array = damped_ising(side, alpha, duration)
    found, plain = both(array, array.observables(), "auto", tol)
    truth = array.truth()["expect"]
    return found | {"error": distance(found, truth), "plain error": distance(plain, truth)}


def ions(n_shells: int, duration: float, tol: float) -> dict[str, Any]:
    """The error is that of the least ξ², relative to it."""
    array = Array(crystal(n_shells), 0.5, ISING, duration, dephasing=0.01)
    obs = {"ξ²": vmcs.quantities.squeezing(array.spins.hilbert)}
    found, plain = both(array, obs, "auto", tol)
    least = array.squeezing().min()
    error, other = (abs(own["expect"]["ξ²"].min() / least - 1) for own in (found, plain))
    return found | {"error": error, "plain error": other, "least": least}


def dipoles(shape: list[int], duration: float) -> Array:
    return Array(grid(*shape), 3, XY, duration, dephasing=0.01)


def by_trajectories(shape: list[int], duration: float, max_seconds: float) -> dict[str, Any]:
    return dipoles(shape, duration).truth(2e-2, max_seconds)


def dipolar(shape: list[int], duration: float, tol: float, squeezes: bool) -> dict[str, Any]:
    array = dipoles(shape, duration)
    obs = {"ξ²": vmcs.quantities.squeezing(array.spins.hilbert)} if squeezes else None
    found, plain = both(array, obs or array.observables(), "wigner", tol)
    return found | {"plain": plain["expect"]}


def echoes(n: int, ansatz: str, tol: float) -> dict[str, Any]:
    """⟨σx⟩ of dipolar spins at random places in a plane, in random fields, under four π pulses."""
    array = Array(grid(n), 3, XY, 2.0, dephasing=0.01)
    x = Spins(n, [], [], PLUS, None).operator(everywhere(n, 1.0, "x"))
    pulses = [(t, np.pi / 2 * x) for t in (0.25, 0.75, 1.25, 1.75)]

    def draw(rng: np.random.Generator) -> Any:
        own = {"places": random_places(rng, n, 2), "fields": {"z": rng.normal(size=n)}}
        return replace(array, **own).spins.lindbladian()

    options = {"times": array.times, "initial_state": PLUS, "pulses": pulses, "ansatz": ansatz}
    return timed(lambda: vmcs.average(draw, {"x": x / n}, tol, **options, **QUIET))


def many(shape: list[int], tol: float) -> dict[str, Any]:
    """Plain samples of an XY model between neighbours."""
    n = int(np.prod(shape))
    terms = [(0.25, word, bond) for word in XY for bond in edges(shape, pbc=False)]
    spins = Spins(n, terms, each_site(n, dephasing=1.0), PLUS, 3.0)
    model = vmcs.Lindbladian(spins.operator(terms), map(spins.operator, spins.jumps), [0.01] * n)
    obs = {"x": spins.operator(everywhere(n, 1 / n, "x"))}
    return timed(lambda: vmcs.solve(model, PLUS, spins.times, obs, tol, ansatz="dtwa", **QUIET))


def evaluation(n: int, n_axes: int) -> dict[str, Any]:
    """Time one evaluation with cumulants for one sample, and its matrix products alone."""
    rng, count = np.random.default_rng(0), Plan.for_sites(n).n_correlated

    def array(*shape: int) -> Any:
        return jnp.array(rng.uniform(-0.1, 0.1, shape), np.float32)

    def seconds(function: Callable[..., Any], *arguments: Any) -> float:
        compiled, found = jax.jit(function), []
        for _ in range(30):
            began = time.perf_counter()
            jax.block_until_ready(compiled(*arguments))
            found.append(time.perf_counter() - began)
        return float(np.median(found)) / count

    def products(matrices: Any, blocks: Any) -> Any:
        pairs = enumerate(matrices.values())
        return [jnp.tensordot(J[0], C, 1) for a, J in pairs for C in blocks[3 * a : 3 * a + 3]]

    couplings = Couplings(array(1, 3, 4, n), {(a, a): array(1, n, n) for a in range(n_axes)}, {})
    cumulants = tuple(array(n, n, count) for _ in equations.AXES)
    samples = equations.Correlated(tuple(array(3, n, count)), cumulants)
    step = partial(equations.runge_kutta, equations.correlated_velocity)
    whole = seconds(step, couplings, array(3, 1), samples) / 4
    return {"seconds": whole, "ratio": whole / seconds(products, couplings.fields, cumulants)}


if __name__ == "__main__":
    study = Study("wigner_speed", __doc__)
    quick = study.quick
    Y = study.point(unit, side=2 if quick else 3).get("seconds", np.nan)
    side, small, tol = (2, [2, 2], 0.5) if quick else (10, [4, 5], TOL)
    points = {
        "Ising, α = 1": study.point(ising, side=side, alpha=1, duration=1.25, tol=tol),
        "Ising, α = 3": study.point(ising, side=side, alpha=3, duration=1.9, tol=tol),
        "ions": study.point(ions, n_shells=1 if quick else 6, duration=0.25, tol=tol),
        "many": study.isolated(many, shape=[2, 2] if quick else [50, 100], tol=tol),
    }
    for squeezes in (False, True):
        points["large array" + ", ξ²" * squeezes] = study.point(
            dipolar, shape=[side, side], duration=0.5 if quick else 3.0, tol=tol, squeezes=squeezes
        )
    found = study.point(dipolar, shape=small, duration=2.7, tol=tol, squeezes=False)
    answer = study.point(by_trajectories, shape=small, duration=2.7, max_seconds=330)
    if found and answer:
        plain = distance({"expect": found["plain"]}, answer["expect"])
        points["small array"] = found | {"error": distance(found, answer["expect"])}
        points["small array"]["plain error"] = plain
    n, few, loose = (4, 4, 0.5) if quick else (40, 14, 5e-2)
    points["echoes"] = study.point(echoes, n=n, ansatz="auto", tol=loose)
    found = study.point(echoes, n=few, ansatz="wigner", tol=loose)
    answer = study.point(echoes, n=few, ansatz="trajectories", tol=loose / 2)
    if found and answer:
        points["few echoes"] = found | {"error": distance(found, answer["expect"])}
    rows = [[name, *map(p.get, KEYS), p["seconds"] / Y] for name, p in points.items() if p]
    table(["case", *KEYS, "in Y"], rows)
    sizes = [(8, 3)] if quick else [(100, 1), (100, 2), (100, 3), (200, 2)]
    timings = [study.point(evaluation, n=n, n_axes=n_axes) for n, n_axes in sizes]
    keys = ["n", "n_axes", "seconds", "ratio"]
    table(keys, [[*map(point.get, keys)] for point in timings if point])
