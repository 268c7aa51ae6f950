"""Steady states of the paper's ansatz in ordered phases and at a first-order transition.

The named models are the XYZ model with Jx = 0.9 and Jz = 1, and the Ising model at V = 10, on
periodic rectangles. Their observables are ⟨σz⟩, and ⟨σx σx⟩ of the nearest and of the farthest
sites. Further models are drawn at random, on lattices that can be solved exactly.
"""

import time
import warnings
from itertools import combinations, count
from operator import itemgetter
from typing import Any

import netket as nk
import numpy as np

import netket_vmcs as vmcs
from comparisons import models
from comparisons.accuracy import plaquettes
from comparisons.common import Study, stored, table
from netket_vmcs.operators.reading.netket_models import as_model

GRAPHS = [
    nk.graph.Square(3),
    nk.graph.Grid([2, 2, 2], pbc=False),
    nk.graph.Grid([4, 2], pbc=[True, False]),
    nk.graph.Graph([(i, (i + k) % 9) for i in range(9) for k in (1, 2)]),
]
LARGE_SECONDS = 480
"""The `max_seconds` on 6×6 and 8×8."""
SEEDS = range(500, 1000, 100)
"""No constant was chosen on these. They lie apart, since each run of a call takes the next seed."""


def measured(lind: Any, obs: Any, **options: Any) -> dict[str, Any]:
    began = time.perf_counter()
    with warnings.catch_warnings(record=True):
        result = vmcs.steadystate(lind, obs, show_progress=False, **options)
    return {
        "values": list(result.expect.values()),
        "bands": list(result.error.values()),
        "converged": result.converged,
        "seconds": time.perf_counter() - began,
        "runs": [[run["n_parameters"], run["error"]] for run in result.runs],
    }


def steady(shape: list[int], model: str, value: float, **options: Any) -> dict[str, Any]:
    case = (
        models.xyz(shape, value, shared=False) if model == "XYZ" else models.ising(shape, value, 10)
    )
    farthest = shape[0] // 2 * shape[1] + shape[1] // 2
    places = ([(0,)], [(0, 1), (0, shape[1])], [(0, farthest)])
    obs = {
        name: models.local(case.hilbert, name.split(",")[0], on, 1 / len(on))
        for name, on in zip(plaquettes.NAMES, places, strict=True)
    }
    return measured(case.lind, obs, ansatz="coherent", **options)


def drawn(number: int, tol: float) -> dict[str, Any]:
    """Random couplings and fields, with decay and pumping, whose mean field has branches."""
    graph = GRAPHS[number % len(GRAPHS)]
    hilbert, sites = nk.hilbert.Spin(1 / 2, graph.n_nodes), [(i,) for i in graph.nodes()]
    for attempt in count():
        rng = np.random.default_rng([number, attempt])
        strengths = rng.uniform(-1.5, 1.5, 5) * (rng.random(5) < [0.8, 0.8, 0.8, 0.4, 0.6])
        terms = zip(["xx", "yy", "zz", "x", "z"], [graph.edges()] * 3 + [sites] * 2, strict=True)
        parts = [models.local(hilbert, *term, J) for term, J in zip(terms, strengths, strict=True)]
        jumps = models.decay(hilbert, 1.0)
        rates = np.repeat([1, rng.choice([0, 0.1])], len(jumps))
        lind = vmcs.Lindbladian(sum(parts[1:], parts[0]), jumps + [j.H for j in jumps], rates)
        if as_model(lind).order is not None:
            break
    pairs = [(0, graph.adjacency_list()[0][0]), (0, int(np.argmax(graph.distances()[0])))]
    words = [(a, (0,)) for a in "xyz"] + [(2 * a, pair) for a in "xyz" for pair in pairs]
    obs = {str(word): models.local(hilbert, word[0], [word[1]], 1) for word in words}
    exact = measured(lind, obs, ansatz="exact", tol=1e-4)["values"]
    return measured(lind, obs, ansatz="coherent", tol=tol, max_seconds=60) | {"exact": exact}


def summary(point: dict[str, Any]) -> list[Any]:
    case = f"{point['model']} {point['shape'][0]}×{point['shape'][1]}, {point['value']:g}"
    return [case, point["tol"], point["converged"], len(point["runs"]), max(point["bands"])]


def against_trajectories(study: Study) -> None:
    rows = []
    for other in sorted(
        stored("plaquettes", "trajectory"), key=itemgetter("model", "rows", "value")
    ):
        model, value, means, errors = itemgetter("model", "value", "means", "errors")(other)
        if other["rows"] < 4 or not (model == "XYZ" or 3 < value < 9):
            continue
        case = {"shape": [other["rows"], 4], "model": model, "value": value}
        if found := study.point(steady, **case, tol=1e-2 if model == "XYZ" else 2e-2):
            distance = np.abs(np.subtract(found["values"], means))
            worst = distance.argmax()
            rows.append([*summary(found), distance[worst], errors[worst], found["seconds"]])
    header = ["case, Jy or g", "tol", "converged", "runs", "estimate", "distance"]
    table([*header, "the reference's standard error", "seconds"], rows)


def between_seeds(study: Study) -> None:
    rows = []
    for side, value, n_seeds in [(6, 1.2, 5), (6, 1.4, 5), (8, 1.2, 5), (8, 1.4, 2)]:
        case = {"shape": [side] * 2, "model": "XYZ", "value": value, "tol": 2e-2}
        seeds = SEEDS[:n_seeds]
        points = [study.point(steady, **case, max_seconds=LARGE_SECONDS, seed=k) for k in seeds]
        if len(points := [*filter(None, points)]) < 2:
            continue
        values, bands, seconds = (
            np.array([point[key] for point in points]) for key in ("values", "bands", "seconds")
        )
        pairs = combinations(range(len(points)), 2)
        apart = max((abs(values[a] - values[b]) / (bands[a] + bands[b])).max() for a, b in pairs)
        n_converged = f"{sum(point['converged'] for point in points)} of {len(points)}"
        found = [*values.mean(axis=0), bands.max(), np.ptp(values, axis=0).max(), apart]
        rows.append([summary(points[0])[0], n_converged, *found, seconds.min(), seconds.max()])
    header = ["case", "converged", *plaquettes.NAMES, "largest estimate", "range"]
    table([*header, "distance over the sum of two bands", "least seconds", "most"], rows)


def against_exact(study: Study) -> None:
    rows = []
    for number in [1] if study.quick else range(100, 124):
        if found := study.point(drawn, number=number, tol=0.2 if study.quick else 1e-2):
            distance = np.abs(np.subtract(found["values"], found["exact"]))
            figures = [max(found["bands"]), distance.max(), (distance / found["bands"]).max()]
            rows.append(
                [number, found["converged"], len(found["runs"]), *figures, found["seconds"]]
            )
    table(["draw", "converged", "runs", "estimate", "error", "over its band", "seconds"], rows)


if __name__ == "__main__":
    study = Study("ordered", __doc__)
    against_exact(study)
    if not study.quick:
        against_trajectories(study)
        between_seeds(study)
