"""What "auto" makes of its budget, on drawn problems that are too large for an exact solution.

Each problem is solved by "auto", by "auto" with a tenfold tighter `tol` and with twice the time,
and by each method alone. Seeds below `FIRST_SEED` are for mending the package.
"""

import warnings
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from comparisons.awkward import cases
from comparisons.common import Study, table
from comparisons.work import counted_work

FIRST_SEED, SIZE, MAX_SECONDS = 300_000, 40, 10.0
METHODS = ("cumulants", "coherent", "trajectories", "closure")
LEAST_WORK = 0.1
"""Less work than this counts as this much, since reading a model takes about as long."""


def draw(seed: int) -> cases.Case:
    """Return dynamics or a steady state of twelve spins or more, without `max_parameters`."""
    rng = np.random.default_rng(seed)
    drawn = (cases.draw(int(rng.integers(2**40, 2**60))) for _ in count())
    large = (case for case in drawn if case.solved.n * case.copies >= 12)
    case = next(case for case in large if case.call in ("solve", "steadystate"))
    return replace(case, ansatz="auto", max_parameters=None)


def outcome(case: cases.Case, max_seconds: float) -> list[Any]:
    """Return the estimated error, the work and the ansatz. The error is ∞ if it ends early."""
    call = case.prepared(max_seconds)[0]
    with warnings.catch_warnings(action="ignore"), counted_work() as work:
        try:
            result = call()
        except ValueError:
            return [np.inf, np.inf, "refused"]
    is_whole = result.times is None or len(result.times) == len(case.times)
    error = result.largest_error if is_whole else np.inf
    return [error, sum(work) if result.converged else np.inf, result.ansatz]


def run(seed: int, max_seconds: float) -> dict[str, Any]:
    case = draw(seed)
    auto = outcome(case, max_seconds)
    # A method that has not converged after the work of "auto" cannot beat it.
    limit = min(max_seconds, 2 * auto[1] + 2)
    alone = {name: outcome(replace(case, ansatz=name), limit) for name in METHODS}
    return {
        "family": f"{case.family}, {case.call}, {case.solved.n * case.copies} spins",
        "tol": case.tol,
        "auto": auto,
        "tighter": outcome(replace(case, tol=case.tol / 10), max_seconds),
        "longer": outcome(case, 2 * max_seconds),
        "alone": alone,
    }


def ratios(point: dict[str, Any]) -> list[float]:
    """Return the estimates with the tighter `tol` and the longer time, and the work, as ratios."""
    error, work, _ = point["auto"]
    least = min(own[1] for own in point["alone"].values())
    errors = [point[key][0] / error if 0 < error < np.inf else 0.0 for key in ("tighter", "longer")]
    return [*errors, max(work, LEAST_WORK) / max(least, LEAST_WORK) if least < np.inf else np.nan]


if __name__ == "__main__":
    study = Study("scheduling", __doc__)
    seeds = [15] if study.quick else range(FIRST_SEED, FIRST_SEED + SIZE)
    seconds = 0.5 if study.quick else MAX_SECONDS
    points = [point for s in seeds if (point := study.point(run, seed=s, max_seconds=seconds))]
    header = ["seed", "problem", "ansatz", "estimate/tol", "with tol/10", "with twice the time"]
    rows = [
        [p["seed"], p["family"], p["auto"][2], p["auto"][0] / p["tol"], *ratios(p)] for p in points
    ]
    table([*header, "work/best method's"], rows)
    tighter, longer, work = np.transpose([*map(ratios, points)])
    counts = [(tighter > 1.5).sum(), (longer > 1.5).sum(), (work > 0).sum(), (work <= 2).sum()]
    header = ["1.5 times worse with tol/10", "with twice the time", "some method converges"]
    table([*header, '"auto" within twice its work'], [[*map(int, counts)]])
