"""The cumulant ansatz on large lattices: errors and times, and its cost.

Times are also given over Y, which `qutip.mesolve` takes for the 3×3 benchmark in the same run. Each
case has a new process and an empty cache, so compilation is included. Where there is no independent
answer, the error is the distance from a run with four to ten times as many strings.
"""

import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import netket as nk
import numpy as np

import netket_vmcs as vmcs
from comparisons import models, runs
from comparisons.accuracy import exact
from comparisons.common import Study, largest_error, table
from netket_vmcs.methods.cumulants.equations import CumulantEquations
from netket_vmcs.operators.reading.netket_models import as_model

QUIET = {"show_progress": False}
# name: (tol, the strings of its reference)
CASES = {
    "Ising 8×8, g=1": (1e-4, 28_000),
    "Ising 8×8, g=2": (1e-4, 28_000),
    "Ising 8×8, g=3": (1e-4, 28_000),
    "Ising 64×64, g=2": (3e-4, None),
    "Ising 8×8, g=3, V=4": (2e-3, 56_000),
    "hard-core bosons 8×8": (1e-5, None),
    "Ising 8×8, open": (1e-3, 140_000),
    "XYZ 8×8, Jy=1.02": (3e-3, 70_000),
    "random bonds 20×20": (1e-3, None),
    "random fields and bonds 32×32": (5e-3, None),
    "random fields and bonds 100×100": (1e-2, None),
    "Ising ring 32": (1e-4, None),
}


def problem(name: str, side: int | None = None) -> tuple[Any, Any, Any, dict[str, Any] | None]:
    """The first arguments of `solve`. `side` shrinks the lattice."""
    shape = [side or int(name.split("×")[1].split(",")[0])] * 2 if "×" in name else [side or 32]
    graph, hilbert, sites = models.lattice(shape, pbc="open" not in name and "random" not in name)
    rng, bonds = np.random.default_rng(0), graph.edges()

    def each_site(axes: str) -> dict[str, Any]:
        return {f"{a}{i}": models.local(hilbert, a, [(i,)], 1) for i in graph.nodes() for a in axes}

    def lind(*terms: tuple[str, Any, Any]) -> Any:
        parts = [models.local(hilbert, *term) for term in terms]
        return nk.operator.LocalLiouvillian(sum(parts[1:], parts[0]), models.decay(hilbert, 1))

    if name.startswith("random bonds"):
        model = lind(("zz", bonds, rng.uniform(0.1, 0.5, len(bonds))))
        return model, [1, 0, 0], runs.output_times(6), each_site("xy")
    if name.startswith("random"):
        fields = [
            ("x", sites, rng.uniform(0.75, 1.25, len(sites))),
            ("z", sites, rng.uniform(-0.25, 0.25, len(sites))),
        ]
        model = lind(("zz", bonds, rng.uniform(0.125, 0.375, len(bonds))), *fields)
        return model, [1, 0, 0], runs.output_times(6), each_site("xyz")
    pair = {"xx": models.local(hilbert, "xx", bonds[:1], 1)}
    if name.startswith("XYZ"):
        model = lind(("xx", bonds, 0.9), ("yy", bonds, 1.02), ("zz", bonds, 1))
        return (
            model,
            [0, 0, -1],
            runs.output_times(10),
            pair | {"z": models.local(hilbert, "z", [(0,)], 1)},
        )
    if name.startswith("hard-core"):
        model = lind(
            ("z", sites, -2.5), ("x", sites, 2), ("xx", bonds, -1 / 8), ("yy", bonds, -1 / 8)
        )
        n = [(1 + models.local(hilbert, "z", [(i,)], 1)) / 2 for i in bonds[0]]
        return model, None, None, {"n": n[0], "b": models.decay(hilbert, 1)[0], "nn": n[0] @ n[1]}
    g, is_strong = float(name.split("g=")[1][0]) if "g=" in name else 2.0, "V=4" in name
    model = lind(("x", sites, g / 2), ("zz", bonds, (1 + is_strong) / 2 / len(shape)))
    if "open" in name:
        return model, [1, 0, 0], runs.output_times(6), each_site("xyz")
    return (
        model,
        [0, 0, -1] if is_strong else [1, 0, 0],
        runs.output_times(12 - 2 * is_strong),
        None,
    )


def solved(arguments: tuple, **options: Any) -> dict[str, Any]:
    lind, start, times, obs = arguments
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=vmcs.AccuracyWarning):
        if times is None:
            result = vmcs.steadystate(lind, obs, **QUIET, **options)
        else:
            result = vmcs.solve(lind, start, times, obs, **QUIET, **options)
    seconds, hilbert = time.perf_counter() - began, lind.hilbert.physical
    found = {"seconds": seconds, "converged": result.converged, "ansatz": result.ansatz}
    found |= {
        "strings": result.runs[-1]["n_parameters"],
        "estimate": max(map(np.max, result.error.values())),
    }
    if hilbert.size == 64 and obs is None:
        found["correlations"] = result.state.correlations(connected=True)[0, [1, 2, 3, 9]]
    return found | {"expect": {k: np.real(v) for k, v in result.expect.items()}}


def reference(name: str, strings: int, side: int | None) -> dict[str, Any]:
    options = {"max_parameters": strings, "max_seconds": np.inf, "ansatz": "cumulants"}
    return solved(problem(name, side), tol=CASES[name][0] / 30, **options)


def cold(name: str, side: int | None) -> dict[str, Any]:
    # Without a field the equations close, and "auto" would not take cumulants.
    options: dict[str, Any] = {"ansatz": "cumulants"} if name.startswith("random") else {}
    options |= {"max_seconds": 900} if name.startswith("random fields") else {}
    found = solved(problem(name, side), tol=CASES[name][0], **options)
    if "8×8, g" in name or "ring" in name:
        found["again"] = solved(problem(name, side), tol=CASES[name][0])["seconds"]
    if name.startswith("random bonds"):
        graph = models.lattice([side or 20] * 2, pbc=False)[0]
        strengths = np.random.default_rng(0).uniform(0.1, 0.5, graph.n_edges)
        values = models.free_precession(graph, strengths, runs.output_times(6), 1)
        truth = {f"x{i}": v.real for i, v in enumerate(values)} | {
            f"y{i}": v.imag for i, v in enumerate(values)
        }
        found["error"] = largest_error(found["expect"], truth)
    return found | {"expect": {}} if name.startswith("random") else found


def unit(side: int) -> dict[str, Any]:
    case = models.ising([side] * 2, 2.0)
    problem = (case.lind, case.initial_state, runs.output_times(21), case.observables())
    began = time.perf_counter()
    vmcs.reference.mesolve(*problem)
    return {"seconds": time.perf_counter() - began}


def errors(name: str, point: dict[str, Any], references: dict[str, Any]) -> tuple[Any, Any]:
    """In the observables, and in the correlations or in g2."""
    values, truth = point["expect"], references.get(name.replace("64×64", "8×8"))
    if name.startswith("hard-core"):
        # Mc Keever and Szymańska, arXiv:2012.12233, table I.
        error = max(abs(values["n"] - 0.09548), abs(values["b"] - 0.27670))
        return error, abs(values["nn"] / values["n"] ** 2 - 1.06443)
    if "ring" in name:
        return largest_error(values, exact.curves((10,), 2.0, 12)), ""
    if not truth:
        return point.get("error", ""), ""
    pairs = (
        np.abs(np.subtract(point["correlations"], truth["correlations"])).max()
        if "correlations" in point
        else ""
    )
    return largest_error(values, truth["expect"]), pairs


def cost(side: int, strings: int) -> dict[str, Any]:
    """The last run of a refinement up to so many strings, on the disordered lattice."""
    lind, start, times, _ = problem("random fields and bonds 32×32", side)
    with warnings.catch_warnings(action="ignore", category=vmcs.AccuracyWarning):
        result = vmcs.solve(
            lind, start, times, tol=1e-7, ansatz="cumulants", max_parameters=strings, **QUIET
        )
    return {"n_parameters": result.runs[-1]["n_parameters"], "seconds": result.runs[-1]["seconds"]}


def numba_and_jax(strings: int, side: int | None) -> dict[str, Any]:
    """One evaluation of the same lists of products, by the package and by a segment sum in JAX."""
    lind, start, times, _ = problem("Ising 8×8, g=2", side)
    with warnings.catch_warnings(action="ignore", category=vmcs.AccuracyWarning):
        state = vmcs.solve(
            lind, start, times, tol=1e-7, ansatz="cumulants", max_parameters=strings, **QUIET
        ).state.core.ansatz
    equations, flat = CumulantEquations(as_model(lind), state), state.flat()
    lists = jax.device_put(list(equations.hierarchy.products()))
    table = jnp.asarray(equations.coefficients(0, flat[None])[0], float)

    @jax.jit
    def velocity(factors: Any, table: Any, lists: Any) -> Any:
        terms = ((table[p[:, 0]] * factors[p[:, 1:]].prod(axis=1), rows) for rows, p in lists)
        return sum(jax.ops.segment_sum(*t, len(flat), indices_are_sorted=True) for t in terms)

    def seconds(call: Any, count: int) -> float:
        began = time.perf_counter()
        for _ in range(count):
            np.asarray(call())
        return (time.perf_counter() - began) / count

    factors = np.concatenate([np.zeros(3), flat[3:], [1]])
    compiling = seconds(lambda: velocity(factors, table, lists), 1)
    np.testing.assert_allclose(
        velocity(factors, table, lists), equations.velocity(0, flat), atol=1e-5
    )
    by_jax = seconds(lambda: velocity(factors, table, lists), 50)
    return {
        "numba": seconds(lambda: equations.velocity(0, flat), 50),
        "jax": by_jax,
        "jax_compiling": compiling,
    }


if __name__ == "__main__":
    # Tests import this module, and the extra `test` does not install TeNPy.
    from comparisons.peers import tensor_network

    study = Study("cumulants", __doc__)
    side, few = (4, slice(1)) if study.quick else (None, slice(None))
    names = ["Ising 8×8, g=2"] if study.quick else list(CASES)
    references = {
        name: study.point(reference, name=name, strings=200 if study.quick else strings, side=side)
        for name, (_, strings) in CASES.items() if strings and name in names
    }  # fmt: skip
    Y, rows = study.isolated(unit, side=2 if study.quick else 3).get("seconds", np.nan), []
    for name in names:
        if point := study.uncached(cold, name=name, side=side):
            figures = [point[k] for k in ("converged", "strings", "estimate")]
            again = point["again"] / Y if "again" in point else ""
            times = [point["seconds"], point["seconds"] / Y, again, point["peak_gb"]]
            rows.append([name, *figures, *errors(name, point, references), *times])
    columns = [
        "converged",
        "strings",
        "estimate",
        "error",
        "in correlations",
        "seconds",
        "over Y",
        "once compiled",
        "GB",
    ]
    table(["case", *columns], rows)
    print(f"\nY = {Y:.1f} s")
    networks = [
        study.point(tensor_network.tebd, bond_dimension=chi, dt=dt)
        for chi, dt in [(8, 0.2), (24, 0.04), (32, 0.05)][few]
    ]
    table(
        ["TeNPy on the ring", "dt", "seconds", "error"],
        [[p[k] for k in ("bond_dimension", "dt", "seconds", "error")] for p in networks if p],
    )

    figure, ax = plt.subplots(figsize=(5.5, 3.8))
    sizes = {
        "8×8, more strings": [(8, 192 * 2**k) for k in (6, 7, 8, 9, 10)[few]],
        "192 strings a site, 6×6 to 24×24": [(s, 192 * s**2) for s in (6, 8, 12, 16, 24)[few]],
    }
    rows = []
    for label, pairs in sizes.items():
        points = [
            study.point(cost, side=side or s, strings=n // (50 if study.quick else 1))
            for s, n in pairs
        ]
        found = [[p["n_parameters"], p["seconds"]] for p in points if p]
        ax.loglog(*np.reshape(found, (-1, 2)).T, "o-", label=label)
        rows += [[label, n, seconds, 1e6 * seconds / n] for n, seconds in found]
    table(["disordered lattice", "strings", "seconds of the last run", "µs for each string"], rows)
    ax.set(xlabel="strings", ylabel="seconds for one run, with its selection")
    ax.legend()
    study.save_figure(figure)
    kernels = [study.point(numba_and_jax, strings=n, side=side) for n in (432, 13824)[few]]
    table(
        ["strings", "Numba", "JAX", "JAX's compilation"],
        [[p[k] for k in ("strings", "numba", "jax", "jax_compiling")] for p in kernels if p],
    )
