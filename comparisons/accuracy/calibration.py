"""How well every call knows its own error, on awkward problems that a seeded generator draws.

`comparisons.awkward` describes the problems. The seeds here were not used while the package was
being mended; seeds below `FIRST_SEED` are for that. To compare with a release, run this script with
`--only label=release` and that release installed, and then with `--only label=current`.
"""

import signal
from typing import Any, NoReturn

import matplotlib.pyplot as plt
import numpy as np

from comparisons.awkward import cases
from comparisons.common import Study, table

FIRST_SEED, N_CASES, BLOCK = 100_000, 1000, 20
ANSAETZE = ("auto", "exact", "cumulants", "coherent")
FAILED = {"converged": False, "error": np.nan, "estimate": np.nan, "covered": np.nan}


def give_up(*_: object) -> NoReturn:
    raise TimeoutError("The case was still running after six times its `max_seconds`.")


def run(label: str, first: int, count: int) -> dict[str, Any]:
    """Judge the cases of `count` seeds, and return each figure as a list."""
    rows = []
    for seed in range(first, first + count):
        case = cases.draw(seed)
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
    figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.7), sharex=True, sharey=True)
    line = np.array([1e-4, 1e4])
    for ansatz, ax in zip(("auto", "cumulants", "coherent"), axes, strict=True):
        for converged, face, text in ((True, "C0", "converged"), (False, "none", "not converged")):
            chosen = (found["ansatz"] == ansatz) & (found["converged"] == converged)
            points = np.clip([found["estimate"][chosen], found["error"][chosen]], *line)
            ax.loglog(*points, "o", color="C0", mfc=face, ms=3, mew=0.5, label=text)
        ax.loglog(line, line, "k-", lw=0.7, label="true = estimate")
        ax.set(title=ansatz, xlabel="largest estimated error / tol")
    axes[0].set_ylabel("largest true error / tol")
    axes[0].legend(fontsize=8)
    return figure


if __name__ == "__main__":
    study, found = Study("calibration", __doc__), {}
    firsts = [0] if study.quick else range(FIRST_SEED, FIRST_SEED + N_CASES, BLOCK)
    for label in ("release", "current"):
        count = 1 if study.quick else BLOCK
        points = [study.point(run, label=label, first=first, count=count) for first in firsts]
        found |= {label: columns(points)} if all(points) else {}
    header = ["cases", "converged", "of those, off by over 3 tol", "worst error/tol", "covered"]
    header += ["crashed", "over twice `max_seconds`"]
    for label, own in found.items():
        groups = {"all": own["seed"] >= 0}
        groups |= {
            name: own[key] == name for key in ("ansatz", "call") for name in np.unique(own[key])
        }
        table([label, *header], [[name, *summary(own, chosen)] for name, chosen in groups.items()])
        failed = (own["converged"] & ~(own["error"] <= 3)) | (own["crash"] != "")
        print("Seeds that were quietly wrong or crashed:", own["seed"][failed].tolist())
    if len(found) == 2:
        was_right = found["release"]["error"] <= 1
        rows = [[label, *summary(own, was_right)] for label, own in found.items()]
        table(["where the release was within tol", *header], rows)
    if "current" in found:
        study.save_figure(figure_of(found["current"]))
