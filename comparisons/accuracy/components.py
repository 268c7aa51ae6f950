"""Errors against exact results, with default settings and with the paper's metric beside them."""

import warnings
from itertools import combinations
from typing import Any

import netket as nk
import numpy as np
import qutip
from qutip import piqs

import netket_vmcs as vmcs
from comparisons import models, runs
from comparisons.accuracy import exact
from comparisons.common import Study, largest_error, table

METRICS = ("auto", "husimi")


def against_exact(shape: tuple[int, ...], g: float, duration: float, **options: Any) -> dict:
    run = runs.dynamics(models.ising(shape, g), duration, **options)
    truth, values = exact.curves(shape, g, duration), run.pop("expect")
    pairs = largest_error(values, truth, 2) if g else None
    return {**run, "error": largest_error(values, truth, 1), "pair_error": pairs}


def through_solve(shape: tuple[int, ...], g: float, duration: float) -> dict:
    run = runs.solved(models.ising(shape, g), duration, ansatz="coherent")
    error = largest_error(run.pop("expect"), exact.curves(shape, g, duration))
    return {**run, "error": error, "estimate": max(map(np.max, run["error"].values()))}


def steady(shape: tuple[int, ...], g: float, **options: Any) -> dict:
    run = runs.steady(models.ising(shape, g), **options)
    if shape == (4, 4):
        beyond = [
            abs(run["expect"][a] - exact.STEADY_4X4[a]) - 2 * exact.STEADY_4X4_ERROR[a]
            for a in "xyz"
        ]
        return {**run, "error": max(0.0, *beyond)}
    return {**run, "error": largest_error(run["expect"], exact.steady_values(shape, g))}


def disordered_chain(n: int, disorder: int, metric: str) -> dict:
    """The error is the largest over the single sites."""
    case = models.ising([n], 2.0, pbc=False, disorder=disorder)
    obs = {f"{a}{i}": models.local(case.hilbert, a, [(i,)], 1) for a in "xyz" for i in range(n)}
    run = runs.dynamics(case, 12, seed=disorder, symmetries=None, obs=obs, metric=metric)
    truth = vmcs.reference.mesolve(case.lind, case.initial_state, runs.output_times(12), obs)
    return {"error": largest_error(run.pop("expect"), truth.expect), **run}


def collective(n: int, drive: float, local_decay: float) -> dict:
    """Σσ⁻/√N on inverted spins, against `qutip.piqs`."""
    hilbert, sites = nk.hilbert.Spin(1 / 2, n), [(i,) for i in range(n)]
    jumps = [sum(models.decay(hilbert, 1 / n)), *models.decay(hilbert, local_decay)]
    lind = nk.operator.LocalLiouvillian(models.local(hilbert, "x", sites, drive), jumps)
    case = models.Case(nk.graph.Edgeless(n), lind, [0, 0, 1])
    run = runs.dynamics(case, 8, symmetries=None, correlations=False)
    spin = dict(zip("xyz", piqs.jspin(n), strict=True))
    dicke = piqs.Dicke(n, 2 * drive * spin["x"], emission=local_decay, collective_emission=1 / n)
    truth = qutip.mesolve(dicke.liouvillian(), piqs.excited(n), runs.output_times(8), e_ops=spin)
    truth = {a: 2 / n * np.real(values) for a, values in truth.e_data.items()}
    return {"error": largest_error(run.pop("expect"), truth), **run}


def square(side: int, **options: Any) -> dict:
    return runs.dynamics(models.ising((side, side), 2.0), 12, correlations=False, **options)


def worst(points: list[dict], key: str = "error") -> Any:
    values = [point[key] for point in points if point.get(key) is not None]
    return f"{max(values):.1e}" if values else "–"


def main(study: Study) -> None:
    small, ring, long, plane = (
        [(3,), (4,), (4,), (4,)] if study.quick else [(3, 3), (16,), (64,), (8, 8)]
    )
    fields, rows = exact.FIELDS[: 1 if study.quick else 3], []

    def row(label: str, function: Any, cases: list[dict], seeds: int = 1) -> None:
        """The default on several seeds; the paper's metric (K = 6 unless given) on one."""
        seeds = 1 if study.quick else seeds
        ours = [study.point(function, **c, seed=s) for c in cases for s in range(seeds)]
        papers = [study.point(function, **{"K": 6, **c}, seed=0, metric="husimi") for c in cases]
        warned = [sum(p.get("warned", 0) for p in points) for points in (ours, papers)]
        figures = [worst(p, key) for p in (ours, papers) for key in ("error", "pair_error")]
        rows.append([label, len(ours), *figures, warned])

    def each_field(shape: tuple[int, ...], **settings: Any) -> list[dict]:
        return [{"shape": shape, "g": g, **settings} for g in fields]

    row("3×3, K = 10", against_exact, each_field(small, duration=21, K=10), 5)
    row("ring 16, K = 16", against_exact, each_field(ring, duration=12, K=16), 3)
    row("ring 16, K = 16, steady", steady, each_field(ring, K=16), 3)
    row("ring 64", against_exact, each_field(long, duration=12), 3)
    if not study.quick:
        row("4×4, K = 16, steady", steady, [{"shape": (4, 4), "g": 2.0, "K": 16}], 3)
    row("8×8, g = 0", against_exact, [{"shape": plane, "g": 0.0, "duration": 12}], 3)
    chains = [
        [study.point(disordered_chain, n=3 if study.quick else 8, disorder=d, metric=m) for d in ds]
        for m, ds in zip(METRICS, ([1, 2, 3][: len(fields)], [1]), strict=True)
    ]
    rows.append(["disordered chain", len(chains[0]), worst(chains[0]), "–", worst(chains[1])])
    solved = [study.point(through_solve, **c) for c in each_field(small, duration=21)]
    rows.append(["3×3 through solve", len(solved), worst(solved)])
    for drive, decay in [(1.0, 1.0), (0.15, 0.0), (0.0, 0.0)][: len(fields)]:
        point = study.point(collective, n=6 if study.quick else 50, drive=drive, local_decay=decay)
        rows.append([f"collective, drive {drive}, decay {decay}", 1, worst([point])])
    columns = ["default: site", "bond", "husimi: site", "bond", "runs that warned"]
    table(["case", "runs", *columns], rows)
    if study.quick:
        return

    tail = [
        study.point(against_exact, **each_field(small, duration=21, K=10)[0], seed=s)
        for s in range(40)
    ]
    errors = [point["error"] for point in tail if point]
    if errors:
        print(f"\n3×3, g = 1, 40 seeds: median {np.median(errors):.1e}, largest {max(errors):.1e}")
    settings = [{}, {"K": 32, "metric": 0.06}]
    eights = [study.point(square, side=8, seed=s, **o) for o in settings for s in range(3)]
    spreads = [
        largest_error(a["expect"], b["expect"]) for a, b in combinations(filter(None, eights), 2)
    ]
    print(f"8×8, g = 2, three seeds and two settings differ by {max(spreads, default=0):.1e}")
    trend = [study.point(square, side=side, seed=0) for side in (3, 4, 6, 8)]
    rows = [[p["side"], *(f"{p['expect'][a][-1]:.4f}" for a in "xyz")] for p in trend if p]
    table(["side", "σx at t = 12", "σy", "σz"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", vmcs.AccuracyWarning)
    main(Study("components", __doc__))
