"""How well every call knows its own error, on awkward problems that a seeded generator draws.

`comparisons.awkward` describes the problems. The seeds here were not used while the package was
being mended; seeds below `FIRST_SEED` are for that. To compare with a release, run this script with
`--only label=release` and that release installed, and then with `--only label=current`.
"""

import signal
from functools import partial
from typing import Any, NoReturn

import matplotlib.pyplot as plt
import numpy as np

from comparisons.awkward import alike, cases, pulsed, traps
from comparisons.common import Study, table

FIRST_SEED, BLOCK = 100_000, 20
SETS = {
    "general": (cases.draw, 1000),
    "traps": (traps.draw, 100),
    "trajectories": (partial(cases.draw_for, "trajectories"), 100),
    "closure": (partial(cases.draw_for, "closure"), 100),
    "wigner": (partial(cases.draw_for, "wigner"), 60),
    "mps": (partial(cases.draw_for, "mps"), 200),
    "pulses": (pulsed.draw, 200),
    "ensembles": (alike.draw, 200),
}
"""How each set draws a case from a seed, and its size. A release runs the first two."""
FAILED = {"converged": False, "error": np.nan, "estimate": np.nan, "covered": np.nan}


def give_up(*_: object) -> NoReturn:
    raise TimeoutError("The case was still running after six times its `max_seconds`.")


def run(label: str, kind: str, first: int, count: int) -> dict[str, Any]:
    """Judge the cases of `count` seeds, and return each figure as a list."""
    rows = []
    for seed in range(first, first + count):
        case = SETS[kind][0](seed)
        signal.signal(signal.SIGALRM, give_up)
        signal.alarm(int(6 * cases.MAX_SECONDS))
        try:
            found = cases.judge(case) | {"crash": ""}
        except Exception as error:
            found = FAILED | {"seconds": np.nan, "crash": repr(error)[:100]}
        signal.alarm(0)
        rows.append({"call": case.call, "ansatz": case.ansatz, **found})
    return {
        key: [row[key] for row in rows] for key in ("call", "ansatz", *FAILED, "seconds", "crash")
    }


def columns(points: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    keys = [key for key, value in points[0].items() if isinstance(value, list)]
    seeds = np.concatenate([point["first"] + np.arange(point["count"]) for point in points])
    return {key: np.concatenate([point[key] for point in points]) for key in keys} | {"seed": seeds}


def summary(found: dict[str, np.ndarray], chosen: np.ndarray) -> list[Any]:
    converged, error = found["converged"][chosen], found["error"][chosen]
    return [
        int(chosen.sum()),
        int(converged.sum()),
        int((converged & ~(error <= 3)).sum()),
        float(error[converged].max(initial=0)),
        f"{np.nanmean(found['covered'][chosen]):.1%}",
        int((found["crash"][chosen] != "").sum()),
        int((found["seconds"][chosen] > 2 * cases.MAX_SECONDS).sum()),
    ]


def figure_of(found: dict[str, np.ndarray]) -> Any:
    figure, axes = plt.subplots(1, 4, figsize=(13, 3.6), sharex=True, sharey=True)
    line = np.array([1e-4, 1e4])
    for ansatz, ax in zip(("auto", "cumulants", "coherent", "trajectories"), axes, strict=True):
        for converged, face, text in ((True, "C0", "converged"), (False, "none", "not converged")):
            chosen = (found["ansatz"] == ansatz) & (found["converged"] == converged)
            points = np.clip([found["estimate"][chosen], found["error"][chosen]], *line)
            ax.loglog(*points, "o", color="C0", mfc=face, ms=3, mew=0.5, label=text)
        ax.loglog(line, line, "k-", lw=0.7, label="true = estimate")
        ax.set(title=ansatz, xlabel="largest estimated error / tol")
    axes[0].set_ylabel("largest true error / tol")
    axes[0].legend(fontsize=8)
    return figure


def report(kind: str, found: dict[str, dict[str, np.ndarray]]) -> None:
    """Print the tables of one set, from the columns of each version."""
    header = ["cases", "converged", "of those, off by over 3 tol", "worst error/tol", "covered"]
    header += ["crashed", "over twice `max_seconds`"]
    for label, own in found.items():
        groups = {"all": own["seed"] >= 0}
        for key in ("ansatz", "call"):
            groups |= {name: own[key] == name for name in np.unique(own[key])}
        rows = [[name, *summary(own, chosen)] for name, chosen in groups.items()]
        table([f"{kind}, {label}", *header], rows)
        failed = (own["converged"] & ~(own["error"] <= 3)) | (own["crash"] != "")
        print("Seeds that were quietly wrong or crashed:", own["seed"][failed].tolist())
    if len(found) == 2:
        was_right = found["release"]["error"] <= 1
        rows = [[label, *summary(own, was_right)] for label, own in found.items()]
        table(["where the release was within tol", *header], rows)


if __name__ == "__main__":
    study, current = Study("calibration", __doc__), []
    for index, (kind, (_, size)) in enumerate(SETS.items()):
        firsts = [0] if study.quick else range(FIRST_SEED, FIRST_SEED + size, BLOCK)
        count, found = 1 if study.quick else BLOCK, {}
        for label in ("release", "current")[study.quick or index > 1 :]:
            points = [
                study.point(run, label=label, kind=kind, first=f, count=count) for f in firsts
            ]
            found |= {label: columns(points)} if all(points) else {}
        report(kind, found)
        current += [found["current"]] if "current" in found else []
    if len(current) == len(SETS):
        joined = {key: np.concatenate([own[key] for own in current]) for key in current[0]}
        study.save_figure(figure_of(joined))
