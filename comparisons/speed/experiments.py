"""Whole experiments: an echo, a circuit, averages over noise and disorder, and squeezing.

Each has an answer that does not come from this package's method for it. Times are of the second
call in a process, and Y is that of `qutip.mesolve` on the 3×3 benchmark.
"""

import time
import warnings
from collections.abc import Callable
from itertools import combinations
from typing import Any

import netket as nk
import numpy as np
import qutip

import netket_vmcs as vmcs
from comparisons import kicked_ising, solvable
from comparisons.common import Study, table
from comparisons.solvable import DOWN, PLUS, UP, Spins, each_site, edges, everywhere, ising
from comparisons.speed.cumulants import unit

QUIET = {"show_progress": False}
KEYS = ["used", "converged", "draws", "error", "estimate", "seconds"]


def timed(call: Callable[..., Any], truth: Any = np.nan, last: bool = False) -> dict[str, Any]:
    """Compare the one observable of `call` with the `truth`, at all times or at the `last`."""
    with warnings.catch_warnings(action="ignore"):
        call(tol=0.3, **QUIET)
        began = time.perf_counter()
        result = call(**QUIET)
    seconds = time.perf_counter() - began
    (values,), (band,) = (
        [x[-1] if last else x for x in own.values()] for own in (result.expect, result.error)
    )
    return {
        "used": result.ansatz,
        "converged": result.converged,
        "draws": getattr(result, "n_draws", 1),
        "values": values,
        "band": band,
        "error": np.abs(values - truth).max(),
        "estimate": band.max(),
        "covered": np.mean(np.abs(values - truth) <= band + 1e-9),
        "seconds": seconds,
    }


def lattice_mean(problem: Spins, word: str) -> dict[str, Any]:
    return {word: problem.operator(everywhere(problem.n, 1 / problem.n, word))}


def echo(
    side: int, coupling: float = 0.3, rate: float = 0.05, duration: float = 4
) -> dict[str, Any]:
    """From all spins down: π/2 about y, π about x halfway, and then ⟨σx⟩."""
    n, bonds = side**2, edges([side, side], pbc=False)
    fields = np.random.default_rng(0).normal(size=n)
    terms = everywhere(n, fields, "z") + [(coupling, "zz", bond) for bond in bonds]
    problem = Spins(n, terms, each_site(n, dephasing=rate), DOWN, duration)
    turns = [(0, -np.pi / 4, "y"), (duration / 2, np.pi / 2, "x")]
    pulses = [(t, problem.operator(everywhere(n, angle, axis))) for t, angle, axis in turns]
    t, degrees = problem.times, np.bincount(np.ravel(bonds))[:, None]
    each = (
        np.cos(2 * np.outer(fields, np.minimum(t, duration - t)))
        * np.cos(2 * coupling * t) ** degrees
    )
    given = (problem.lindbladian(), DOWN, t, lattice_mean(problem, "x"))
    truth = each.mean(axis=0) * np.exp(-2 * rate * t)
    return timed(lambda **more: vmcs.solve(*given, pulses=pulses, **more), truth)


def circuit(n_rows: int, k: int, noise: float, **options: Any) -> dict[str, Any]:
    """Five steps at the angle kπ/32."""
    bonds, angle = kicked_ising.heavy_hexagons(n_rows, 2 * n_rows + 1), kicked_ising.ANGLES[k]
    n = int(np.max(bonds)) + 1
    jumps = [[term] for axis in "xyz" for term in everywhere(n, -np.log1p(-noise) / 4, axis)]
    problem = Spins(n, [], jumps, UP, None)
    layers = [everywhere(n, angle / 2, "x"), [(-np.pi / 4, "zz", bond) for bond in bonds]]
    step = [*map(problem.operator, layers), problem.lindbladian()]
    pulses = [(t, layer) for t in range(1, 6) for layer in step]
    given = (vmcs.Lindbladian(problem.operator([]), []), UP, range(6), lattice_mean(problem, "z"))
    is_published = n == 127 and not noise
    truth = (
        kicked_ising.PUBLISHED[k] if is_published else kicked_ising.mean_z(bonds, angle, 5, noise)
    )
    return timed(
        lambda **more: vmcs.solve(*given, pulses=pulses, **options, **more), truth, last=True
    )


def rydberg(shape: list[int], noise: float, tol: float, max_seconds: float = 180) -> dict[str, Any]:
    """A sweep with decay and dephasing, and with Doppler shifts and Rabi frequencies that vary."""
    knots = [0, 0.25, 1.75, 2]
    problem = solvable.rydberg(
        shape, lambda t: np.pi * np.interp(t, knots, [0, 2.8, 2.8, 0]), 4 * np.pi,
        lambda t: np.pi * np.interp(t, knots, [-12, -12, 6, 6]), 2, 0.01, 0.05,
    )  # fmt: skip
    constant, (drive, rabi), detuning = problem.lindbladian()
    obs = lattice_mean(problem, "n")
    options = {"times": problem.times, "initial_state": DOWN, "obs": obs, "tol": tol}
    options |= {"max_seconds": max_seconds}

    def draw(rng: np.random.Generator) -> list[Any]:
        shifts = problem.operator(everywhere(problem.n, rng.normal(0, 12 * noise, problem.n), "n"))
        factor = rng.normal(1, noise)
        return [constant, shifts, (drive, lambda t: factor * rabi(t)), detuning]

    if noise:
        return timed(lambda **more: vmcs.average(draw, seed=int(1 / tol), **options | more))
    return timed(lambda **more: vmcs.solve(problem.lindbladian(), **options | more))


def ring(n: int, width: float) -> dict[str, Any]:
    """The benchmark's Ising ring with random fields along z, which QuTiP solves for six sites."""

    def averaged(size: int, **more: Any) -> Any:
        problem = ising([size], 2.0, 2.0, 1.0, 3)
        constant = problem.lindbladian()

        def draw(rng: np.random.Generator) -> list[Any]:
            return [
                constant,
                problem.operator(everywhere(size, rng.uniform(-width, width, size), "z")),
            ]

        options = {"times": problem.times, "initial_state": PLUS, "tol": 3e-3}
        return vmcs.average(draw, lattice_mean(problem, "x"), **options | more)

    problem, rng, size = ising([6], 2.0, 2.0, 1.0, 3), np.random.default_rng(1), 6
    hamiltonian, jumps = vmcs.reference.to_qutip(problem.lindbladian())
    x, z = (
        [qutip.expand_operator(s, [2] * size, i) for i in range(size)]
        for s in (qutip.sigmax(), qutip.sigmaz())
    )
    start = qutip.tensor([qutip.Qobj([1, 1]).unit()] * size)
    samples = []
    for _ in range(n):
        fields = sum(h * own for h, own in zip(rng.uniform(-width, width, size), z, strict=True))
        pair = (
            qutip.mesolve(
                hamiltonian + s * fields, start, problem.times, jumps, e_ops=[sum(x) / size]
            )
            for s in (1, -1)
        )
        samples.append(np.mean([own.expect[0] for own in pair], axis=0))
    found = timed(lambda **more: averaged(n, **more), np.mean(samples, axis=0))
    return found | {"noise of the answer": np.std(samples, axis=0).max() / len(samples) ** 0.5}


def twisting(n: int, rate: float = 0.05) -> dict[str, Any]:
    """ξ² under Σ σz σz/n with dephasing, until past its least value."""
    terms = [(1 / n, "zz", pair) for pair in combinations(range(n), 2)]
    problem = Spins(n, terms, each_site(n, dephasing=rate), PLUS, n ** (1 / 3) * 0.7)
    angle, decay = 2 * problem.times / n, np.exp(-2 * rate * problem.times)
    yy = decay**2 * (1 - np.cos(2 * angle) ** (n - 2)) / 2
    yz = decay * np.sin(angle) * np.cos(angle) ** (n - 2)
    truth = (1 + (n - 1) * (yy / 2 - np.hypot(yy / 2, yz))) / (
        decay * np.cos(angle) ** (n - 1)
    ) ** 2
    obs = {"ξ²": vmcs.quantities.squeezing(nk.hilbert.Spin(1 / 2, n))}
    return timed(
        lambda **more: vmcs.solve(problem.lindbladian(), PLUS, problem.times, obs, **more), truth
    )


if __name__ == "__main__":
    study = Study("experiments", __doc__)
    quick = study.quick
    Y = study.point(unit, side=2 if quick else 3).get("seconds", np.nan)
    n_rows, shape = (2, [2]) if quick else (7, [3, 4])
    points = {
        "echo": study.point(echo, side=2 if quick else 10),
        "ring": study.point(ring, n=3 if quick else 100, width=0.01 if quick else 0.05),
        "twisting": study.point(twisting, n=4 if quick else 30),
    }
    for noise, angles in ((0, range(17)), (0.01, (4, 8, 12))):
        for k in [8] if quick else angles:
            points[f"circuit, {k}π/32, noise {noise}"] = study.point(
                circuit, n_rows=n_rows, k=k, noise=noise
            )
    tol = 0.2 if quick else 1e-2
    points["sweep"] = study.point(rydberg, shape=shape, noise=0, tol=tol)
    points["sweep, noisy"] = noisy = study.point(rydberg, shape=shape, noise=0.05, tol=tol)
    long = study.point(rydberg, shape=shape, noise=0.05, tol=tol / 3, max_seconds=900)
    if noisy and long:
        points["sweep, noisy"] = noisy | {
            "error": np.abs(np.subtract(noisy["values"], long["values"])).max()
        }
    points["sweep, noisy, long"] = long
    rows = [[name, *map(p.get, KEYS), p["seconds"] / Y] for name, p in points.items() if p]
    table(["case", *KEYS, "in Y"], rows)
