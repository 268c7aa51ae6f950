"""How well a loop of calls knows its error, on sequences that a seeded generator draws.

`comparisons.awkward.sequences` describes them. The seeds here were not used while the package was
being mended; seeds below `FIRST_SEED` are for that. Two processes can share the work, by
`--only half=0` and `--only half=1`.
"""

from typing import Any

import numpy as np

from comparisons.awkward import cases, sequences
from comparisons.common import Study, table

FIRST_SEED, SIZE, BLOCK = 220_000, 500, 10
FIGURES = ("error", "estimate", "covered", "seconds", "measured error", "measured covered")


def run(half: int, first: int, count: int) -> dict[str, Any]:
    """Judge the sequences of `count` seeds, and return each figure as a list."""
    rows = []
    for seed in range(first, first + count):
        sequence = sequences.draw(seed)
        names = {leg.ansatz for leg in sequence.legs}
        row = {"ansatz": names.pop() if len(names) == 1 else "changing", "crash": ""}
        try:
            row |= sequences.judge(sequence)
        except Exception as error:
            row |= dict.fromkeys(FIGURES, np.nan) | {"converged": False, "crash": repr(error)[:100]}
        row["in one call"] = sequences.converges_in_one_call(sequence)
        rows.append(row | {"legs": len(sequence.legs), "seed": seed})
    keys = ("seed", "ansatz", "legs", "converged", "in one call", *FIGURES, "crash")
    return {key: [row[key] for row in rows] for key in keys}


def summary(found: dict[str, np.ndarray]) -> list[Any]:
    return [
        len(found["seed"]),
        int(found["converged"].sum()),
        int(found["in one call"].sum()),
        float(np.nanmax(found["error"], initial=0)),
        f"{np.nanmean(found['covered']):.1%}",
        float(np.nanmax(found["measured error"], initial=0)),
        f"{np.nanmean(found['measured covered']):.1%}",
        int((found["crash"] != "").sum()),
        int((found["seconds"] > 2 * cases.MAX_SECONDS).sum()),
    ]


if __name__ == "__main__":
    study = Study("loops", __doc__)
    firsts = [5] if study.quick else range(FIRST_SEED, FIRST_SEED + SIZE, BLOCK)
    points = [
        study.point(run, half=index % 2, first=first, count=1 if study.quick else BLOCK)
        for index, first in enumerate(firsts)
    ]
    points = [point for point in points if point]
    keys = [key for key, value in points[0].items() if isinstance(value, list)]
    found = {key: np.concatenate([point[key] for point in points]) for key in keys}
    groups = {"all": found["seed"] >= 0, "10 legs or more": found["legs"] >= 10}
    groups |= {name: found["ansatz"] == name for name in np.unique(found["ansatz"])}
    header = ["", "loops", "converged", "in one call", "worst quiet error/tol", "covered"]
    header += ["of a measurement", "covered", "crashed", "over twice `max_seconds`"]
    table(
        header,
        [
            [name, *summary({key: column[chosen] for key, column in found.items()})]
            for name, chosen in groups.items()
        ],
    )
    failed = ~(np.maximum(found["error"], found["measured error"]) <= 3)
    print("Seeds that were quietly wrong or crashed:", found["seed"][failed].tolist())
