"""Gradients against QuTiP and a closed form, their cost, Dynamiqs, and the two examples.

Run it on a quiet machine. It also draws the examples' figures.
"""

import contextlib
import runpy
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import qutip

import netket_vmcs as vmcs
from comparisons import models
from comparisons.common import HERE, Study, table
from comparisons.solvable import PLUS
from comparisons.speed.benchmark import qutip_mesolve

QUIET, TIMES = {"show_progress": False}, np.linspace(0, 3, 13)
TIGHT = {"atol": 1e-12, "rtol": 1e-11, "nsteps": 10**6}


def entry(k: int) -> Callable[..., Any]:
    return lambda t, p: p[k]


def squares(values: Any) -> Any:
    """The loss of all cases, from a dict of values or an array."""
    return jnp.sum((jnp.asarray([*values.values()] if isinstance(values, dict) else values)) ** 2)


def differences(function: Callable[[np.ndarray], float], p: np.ndarray, h: float) -> np.ndarray:
    return np.array(
        [(function(p + step) - function(p - step)) / 2 / h for step in h * np.eye(len(p))]
    )


def distance(gradient: Any, exact: Any) -> float:
    return float(np.linalg.norm(np.subtract(gradient, exact)) / np.linalg.norm(exact))


def seconds(function: Callable[[Any], Any], p: np.ndarray, repeats: int = 3) -> float:
    """The best of a few calls. Each has other parameters, since the last solution is kept."""
    found = []
    for nearby in p + 1e-9 * np.random.default_rng().normal(size=(repeats, len(p))):
        began = time.perf_counter()
        jax.block_until_ready(function(nearby))
        found.append(time.perf_counter() - began)
    return min(found)


def as_qobj(operator: Any) -> qutip.Qobj:
    return vmcs.reference.to_qutip(vmcs.Lindbladian(operator))[0]


def against_qutip(n: int, is_steady: bool, ansatz: str) -> dict[str, Any]:
    """An open chain with a field, a coupling, two rates, and a drive's strength and frequency.

    The coupling and the dephasing are zero.
    """
    graph, hilbert, sites = models.lattice([n], pbc=False)
    case, dephasing = models.ising([n], 1.3, gamma=0.5, pbc=False), models.PAULI["z"](hilbert, 1)
    parts = [
        models.local(hilbert, "z", sites[:1], 1),
        models.local(hilbert, "xy", graph.edges(), 1),
    ]
    parts += [models.local(hilbert, "y", sites, 1)]
    jumps, obs = [models.decay(hilbert, 1), [dephasing]], case.observables(correlations=True)
    p, times = np.array([0.4, 0, 0.7, 0.3, 0, 2.0]), None if is_steady else TIMES

    def coefficients(xp: Any) -> list[Callable[..., Any]]:
        drive = entry(2) if is_steady else lambda t, p: p[2] * xp.sin(p[5] * t)
        return [entry(0), entry(1), drive, entry(3), entry(4)]

    generators = [qutip.liouvillian(as_qobj(part)) for part in parts]
    parts += [vmcs.Lindbladian(None, each) for each in jumps]
    generators += [qutip.liouvillian(*vmcs.reference.to_qutip(part)) for part in parts[3:]]
    constant = qutip.liouvillian(*vmcs.reference.to_qutip(case.lind))
    e_ops, plus = [*map(as_qobj, obs.values())], qutip.tensor([qutip.Qobj([1, 1]).unit()] * n)

    def by_qutip(p: np.ndarray) -> float:
        pairs = zip(generators, coefficients(np), strict=True)
        whole = qutip.QobjEvo([constant, *([g, lambda t, c=c: c(t, p)] for g, c in pairs)])
        # Its direct steady solver takes minutes here, and by t = 80 the state has settled.
        found = qutip.mesolve(
            whole, plus, [0, 80] if is_steady else times, e_ops=e_ops, options=TIGHT
        )
        return float(squares(np.real(found.expect)[:, int(is_steady) :]))

    model = [case.lind, *zip(parts, coefficients(jnp), strict=True)]
    f = vmcs.differentiable(model, PLUS, times, obs, 1e-7, params=p, ansatz=ansatz, **QUIET)
    ours = jax.grad(lambda p: squares(f(p)))(p)
    return {"error": distance(ours, differences(by_qutip, p, 1e-4))}


def own_bonds(side: int) -> dict[str, Any]:
    """Open edges and no field, which has a closed form."""
    graph, hilbert, sites = models.lattice([side, side], pbc=False)
    p, began = np.random.default_rng(0).uniform(0.1, 0.4, graph.n_edges), time.perf_counter()
    model = [vmcs.Lindbladian(None, models.decay(hilbert, 1))]
    model += [(models.local(hilbert, "zz", [b], 1), entry(k)) for k, b in enumerate(graph.edges())]
    obs = {i: models.local(hilbert, "x", [site], 1) for i, site in enumerate(sites)}
    f = vmcs.differentiable(model, PLUS, TIMES, obs, 1e-4, params=p, ansatz="cumulants", **QUIET)
    ours = jax.grad(lambda p: squares(f(p)))(p)
    exact = differences(lambda p: squares(models.free_precession(graph, p, TIMES, 1).real), p, 1e-5)
    found = {"strings": f.n_parameters, "seconds": time.perf_counter() - began}
    return found | {"error": distance(ours, exact)}


def cost(side: int, is_shared: bool, duration: float | None) -> dict[str, Any]:
    """A disordered lattice. Three parameters scale its sums, or each term has its own."""
    graph, hilbert, sites = models.lattice([side, side])
    rng, decay = np.random.default_rng(0), vmcs.Lindbladian(None, models.decay(hilbert, 1))
    fields = [models.local(hilbert, "x", [site], rng.uniform(0.7, 1.3)) for site in sites]
    bonds = [models.local(hilbert, "zz", [b], rng.uniform(0.15, 0.35)) for b in graph.edges()]
    parts = [sum(fields), sum(bonds), decay] if is_shared else fields + bonds
    model = [decay] * (not is_shared) + [(part, entry(k)) for k, part in enumerate(parts)]
    p, times = np.ones(len(parts)), None if duration is None else TIMES * duration / TIMES[-1]
    f = vmcs.differentiable(model, PLUS, times, None, 1e-2, params=p, ansatz="cumulants", **QUIET)
    found: dict[str, Any] = {"parameters": len(p), "strings": f.n_parameters}
    for name, function in (("value", lambda g: g), ("both", jax.value_and_grad)):
        found[name] = seconds(compiled := jax.jit(function(lambda p: squares(f(p)))), p)
        tracemalloc.start()
        seconds(compiled, p, repeats=1)
        found[f"{name}_mb"] = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
    return found


def ring(n: int) -> tuple[list[Any], list[Any], dict[str, Any], np.ndarray]:
    """The paper's model with a transverse field for each site, the coupling, and the rate."""
    graph, hilbert, sites = models.lattice([n])
    parts = [models.local(hilbert, "x", [site], 0.5) for site in sites]
    parts.append(models.local(hilbert, "zz", graph.edges(), 0.25))
    p = np.append(np.random.default_rng(0).uniform(1.5, 2.5, n), [2.0, 1.0])
    return (
        parts,
        models.decay(hilbert, 1),
        {a: models.local(hilbert, a, sites, 1 / n) for a in "xyz"},
        p,
    )


def timed_gradient(build: Callable[[], Callable[[Any], Any]], p: np.ndarray) -> dict[str, Any]:
    began = time.perf_counter()
    both = jax.jit(jax.value_and_grad(build()))
    gradient = np.asarray(both(p)[1])
    first = time.perf_counter() - began
    return {"gradient": gradient, "first": first, "later": seconds(both, p, 1 if first > 10 else 3)}


def ring_by_us(n: int, ansatz: str, tol: float) -> dict[str, Any]:
    (parts, jumps, obs, p), found = ring(n), {}
    model = [(part, entry(k)) for k, part in enumerate([*parts, vmcs.Lindbladian(None, jumps)])]

    def build() -> Callable[[Any], Any]:
        f = vmcs.differentiable(model, PLUS, TIMES, obs, tol, params=p, ansatz=ansatz, **QUIET)
        found["used"] = f.ansatz
        return lambda p: squares(f(p))

    return timed_gradient(build, p) | found


def ring_by_dynamiqs(n: int, rtol: float) -> dict[str, Any]:
    """In single precision, which is its default and its quickest."""
    import dynamiqs as dq

    parts, jumps, obs, p = ring(n)
    groups = [[*map(as_qobj, parts)], vmcs.reference.to_qutip(vmcs.Lindbladian(None, jumps))[1]]
    groups.append([*map(as_qobj, obs.values())])
    with jax.enable_x64(False):
        parts, jumps, e_ops = ([dq.asqarray(o, layout=dq.dia) for o in group] for group in groups)
        plus = dq.asqarray(qutip.tensor([qutip.Qobj([1, 1]).unit()] * n))
        options = {"exp_ops": e_ops, "save_states": False, "progress_meter": False}
        options |= {"method": dq.method.Tsit5(rtol=rtol, atol=rtol / 100)}
        options |= {"gradient": dq.gradient.BackwardCheckpointed()}

        def loss(p: Any) -> Any:
            hamiltonian = sum((p[k] * part for k, part in enumerate(parts[1:], 1)), p[0] * parts[0])
            scaled = [jnp.sqrt(p[-1]) * jump for jump in jumps]
            return squares(dq.mesolve(hamiltonian, scaled, plus, TIMES, **options).expects.real)

        return timed_gradient(lambda: loss, p)


def example(name: str, side: int, folder: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """Run an example, and return its variables, and its time and warnings."""
    script, began = str(HERE.parent / "examples" / f"{name}.py"), time.perf_counter()
    folder.mkdir(parents=True, exist_ok=True)
    with (
        mock.patch.object(sys, "argv", [script, str(side)]),
        contextlib.chdir(folder),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        variables = runpy.run_path(script)
    warned = sum(warning.category is vmcs.AccuracyWarning for warning in caught)
    return variables, {"seconds": time.perf_counter() - began, "warnings": warned}


def fit(side: int) -> dict[str, Any]:
    """The time includes that for making the data."""
    found, summary = example("fit", side, FOLDER)
    scores = (found["best"] - found["truth"]) / found["errors"]
    summary |= {"largest": np.abs(scores).max(), "rms": np.sqrt(np.mean(scores**2))}
    summary |= {"strings": [found["f"].n_parameters, found["clean"].runs[-1]["n_parameters"]]}
    return summary | {"errors": [found["errors"][:-1].mean(), found["errors"][-1]]}


def squeezing(side: int) -> dict[str, Any]:
    """ξ² of both pulses by a tighter `solve` and on 3×3 by QuTiP, and of other constants."""
    found, summary = example("squeezing", side, FOLDER)
    knots, figure = found["knots"], found["squeezing"]

    def by(solver: Callable[..., Any], p: Any, **options: Any) -> float:
        model = [found["lind"], (found["total"]["x"] / 2, lambda t: np.interp(t, knots, p))]
        return float(figure(solver(model, PLUS, knots, found["obs"], **options).expect))

    pulses = found["flat"], np.array(found["pulse"])
    summary |= {"f": float(figure(found["f"](pulses[1]))), "solve": found["confirmed"]}
    summary |= {"qutip": [by(vmcs.reference.mesolve, p) for p in pulses if side == 3]}
    levels = [*np.arange(-6, 2), *np.arange(3, 9)] if side > 3 else []
    others = [by(vmcs.solve, np.full(20, level), tol=0.2, **QUIET) for level in levels]
    return summary | {"other_constants": min(others, default=None)}


if __name__ == "__main__":
    study = Study("gradients", __doc__)
    FOLDER, quick = study.figures, study.quick
    point = study.point(qutip_mesolve, shape=(3,) if quick else (3, 3), rtol=None)
    print("qutip.mesolve on 3×3 takes", point.get("seconds"))

    def report(points: list[dict[str, Any]], *keys: str) -> None:
        table(list(keys), [[point.get(key) for key in keys] for point in points if point])

    kinds = [(steady, ansatz) for steady in (False, True) for ansatz in ("exact", "cumulants")]
    points = [
        study.point(against_qutip, n=2 if quick else 6, is_steady=s, ansatz=a) for s, a in kinds
    ]
    report(points, "is_steady", "ansatz", "error")
    report([study.point(own_bonds, side=2 if quick else 8)], "side", "strings", "error", "seconds")

    cases = [(True, 3), (False, 3), (False, 30), (True, None), (False, None)][
        : 1 if quick else None
    ]
    points = [study.point(cost, side=3 if quick else 10, is_shared=s, duration=T) for s, T in cases]
    report(points, "parameters", "duration", "strings", "value", "both", "value_mb", "both_mb")

    rows = []
    for n in [3] if quick else [6, 8, 10]:
        exact = study.point(ring_by_us, n=n, ansatz="exact", tol=1e-3)
        found = {}
        # Each side gets the loosest of these tolerances that gives the gradient to 1e-3.
        for name, measure, settings in (
            ("ours", ring_by_us, [{"ansatz": "auto", "tol": tol} for tol in (1e-3, 3e-4, 1e-4)]),
            ("Dynamiqs", ring_by_dynamiqs, [{"rtol": rtol} for rtol in (1e-2, 1e-3, 1e-4)]),
        ):
            for setting in settings if exact else ():
                found[name] = each = study.isolated(measure, n=n, **setting)
                if not each or distance(each["gradient"], exact["gradient"]) < 1e-3:
                    break
        rows += [
            [n, each.get("used", name), each.get("tol") or each["rtol"],
             distance(each["gradient"], exact["gradient"]), each["first"], each["later"]]
            for name, each in found.items() if each and exact
        ]  # fmt: skip
    table(["spins", "by", "tolerance", "from the exact gradient", "first", "later"], rows)

    if not quick:
        report(
            [study.point(fit, side=6)], "strings", "errors", "largest", "rms", "warnings", "seconds"
        )
        points = [study.point(squeezing, side=side) for side in (3, 8)]
        report(points, "side", "f", "solve", "qutip", "other_constants", "warnings", "seconds")
