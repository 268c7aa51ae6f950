"""How narrow the bands of the cumulants are on closed and weakly damped models, time by time.

`comparisons.weak_damping` draws the models, and the constants were chosen on seeds below
`FIRST_SEED`. Those with a sampled answer are left out, and so are those whose sites are all alike.
To compare with a release, run `--only label=release` with that release installed.
"""

import warnings
from typing import Any

import numpy as np

import netket_vmcs as vmcs
from comparisons import laboratory, weak_damping
from comparisons.common import Study, stored, table
from comparisons.solvable import DOWN, UP, Spins, edges

FIRST_SEED, SIZE, TOL, MAX_SECONDS = 1100, 60, 1e-3, 8


def judged(problem: tuple, truth: dict[Any, Any], max_seconds: float) -> dict[str, Any]:
    """Solve by cumulants, and compare the bands with the errors."""
    with warnings.catch_warnings(action="ignore"):
        options = {"ansatz": "cumulants", "max_seconds": max_seconds, "show_progress": False}
        result = vmcs.solve(*problem, tol=TOL, **options)
    times = result.times
    errors = np.abs([result.expect[name] - np.array(truth[name][: len(times)]) for name in truth])
    bands = np.array([result.error[name] for name in truth])
    n_right = (errors <= TOL).all(axis=0).cumprod().sum()
    varies = errors[:, 1:] > 1e-9
    return {
        "times": times,
        "error": errors.max(axis=0),
        "band": bands.max(axis=0),
        "converged": result.converged,
        "until": result.converged_until or 0.0,
        "right until": times[n_right - 1],
        "covered": np.mean(errors[:, 1:] <= bands[:, 1:] + 1e-6),
        "each observable": np.median(bands[:, 1:][varies] / errors[:, 1:][varies]),
    }


def neel(label: str, n: int, max_seconds: float) -> dict[str, Any]:
    """The closed Heisenberg ring. The answer is the ket of 20 sites."""

    def problem(n: int) -> tuple:
        terms = [(1, word, bond) for word in ("xx", "yy", "zz") for bond in edges([n])]
        ring = Spins(n, terms, [], [UP, DOWN] * (n // 2), 1.2)
        obs = {"z": ring.operator([(1, "z", (0,))])}
        return ring.lindbladian(), ring.start, np.linspace(0, 1.2, 13), obs

    return judged(problem(n), exact(problem(min(n, 20))), max_seconds)


def quench(label: str, side: int, max_seconds: float) -> dict[str, Any]:
    """The closed Ising model at h = 3.04 from all up."""
    lind = laboratory.square([side] * 2, {"zz": -1}, -3.04, gamma=0)[0]
    problem = (lind, UP, np.linspace(0, 2, 21))
    return judged(problem, exact(problem), max_seconds)


def exact(problem: tuple) -> dict[Any, Any]:
    return vmcs.solve(*problem, tol=1e-6, ansatz="exact", show_progress=False).expect


def summary(points: list[dict[str, Any]]) -> list[Any]:
    ratios = [np.median(np.divide(p["band"][1:], p["error"][1:])) for p in points]
    shares = [p["until"] / p["right until"] for p in points if p["right until"]]
    quiet = [np.max(np.multiply(p["error"], np.less_equal(p["times"], p["until"]))) for p in points]
    return [
        len(points),
        sum(point["converged"] for point in points),
        np.median(ratios),
        np.median([point["each observable"] for point in points]),
        np.median(shares or [np.nan]),
        100 * np.mean([point["covered"] for point in points]),
        max(quiet) / TOL,
    ]


if __name__ == "__main__":
    study = Study("bands", __doc__)
    answers = {p["seed"]: p["expect"] for p in stored("wigner", "answer") if not p["noise"]}
    arrays = {seed: weak_damping.draw(seed) for seed in sorted(answers) if seed >= FIRST_SEED}
    seeds = [seed for seed, array in arrays.items() if array.alpha][: 1 if study.quick else SIZE]

    def drawn(label: str, seed: int) -> dict[str, Any]:
        array = arrays[seed]
        problem = (array.spins.lindbladian(), array.start, array.times, array.observables())
        return judged(problem, answers[seed], 1 if study.quick else MAX_SECONDS)

    # The first call on a machine compiles, which must not use up the time of a case.
    if not study.quick:
        neel("", 8, 60)
    rows = []
    for label in ("release", "current")[study.quick :]:
        points = {seed: study.point(drawn, label=label, seed=seed) for seed in seeds}
        ranges = {"all": (0, np.inf), "α ≥ 3": (3, np.inf), "α < 3": (0, 2.9)}
        for name, (least, most) in ranges.items():
            chosen = [p for seed, p in points.items() if p and least <= arrays[seed].alpha <= most]
            rows += [[f"{label}, {name}", *summary(chosen)]] if chosen else []
    header = ["models", "number", "converged", "median band / error", "that of each observable"]
    header += ["median converged_until / true time", "% covered", "worst error / tol until then"]
    table(header, rows)

    seconds = 1 if study.quick else 180
    for point in (
        study.point(neel, label="current", n=6 if study.quick else 40, max_seconds=seconds),
        study.point(quench, label="current", side=2 if study.quick else 4, max_seconds=seconds),
    ):
        if point:
            table(
                ["t", "error", "band"],
                [*zip(point["times"], point["error"], point["band"], strict=True)],
            )
            print({key: point[key] for key in ("until", "right until", "covered")})
