"""What each heuristic is worth: the named cases, with one switched off at a time.

A heuristic earns its place if switching it off loses a case, makes an estimate too low, or adds
work. The clock ends no run here. Components amplify rounding, so their figures scatter by about
as much as those of the row "another seed".
"""

import re
import time
import warnings
from functools import cache, partial
from typing import Any
from unittest import mock

import jax
import numpy as np

import netket_vmcs as vmcs
from comparisons import named_cases, solvable
from comparisons.accuracy import plaquettes
from comparisons.common import Study, table
from netket_vmcs.methods import estimate
from netket_vmcs.methods.coherent import tuning as coherent
from netket_vmcs.methods.cumulants import tuning as cumulants


def ordered(Jy: float) -> solvable.Spins:
    """The steady state of the XYZ model on 4×4, which one long trajectory gives to about 3e-3."""
    couplings = {"xx": 0.9, "yy": Jy, "zz": 1.0}
    terms = [(J, word, bond) for word, J in couplings.items() for bond in solvable.edges([4, 4])]
    z, xx, _ = plaquettes.steady_values(4, "XYZ", Jy)[0]
    jumps = solvable.each_site(16, decay=1)
    return solvable.Spins(16, terms, jumps, None, None, answer=lambda: {"z0": z, "xx": xx})


CASES = named_cases.TUNING | named_cases.HELD_OUT | named_cases.QUICK
CASES |= {f"XYZ 4×4, Jy={Jy}": partial(ordered, Jy) for Jy in (1.1, 1.2, 1.4)}
NAMED = [name for name in named_cases.TUNING | named_cases.HELD_OUT if "100 per" not in name]
SLOW = ("slow: hopping", "slow: weak decay", "of 6×10", "chain of 40")
SUITES = {
    "cumulants": [name for name in NAMED if not any(part in name for part in SLOW)],
    "coherent": [
        "Ising ring 8, g=1", "Ising ring 6, steady", "Ising chain 6", "disordered chain 5, steady",
        "XYZ ring 8, Jy=1.2", "XYZ ring 5, steady", "XXZ 5, dephased", "XXZ 5, steady",
        "XYZ ring 7, Jy=0.3", "XYZ ring 6, steady", "closed: Ising ring 6",
        "pulsed: Rydberg chain 5 swept", "large: ring 48, g=1, steady", "large: ring 100, g=3",
    ],
    "small sets": [name for name in NAMED if "all pairs" not in name],
    "ordered": [name for name in CASES if name.startswith("XYZ 4×4")],
}  # fmt: skip
SETTINGS = {
    "cumulants": {"ansatz": "cumulants", "tol": 1e-3, "max_parameters": 10_000},
    "coherent": {"ansatz": "coherent", "tol": 1e-3, "max_parameters": 800},
    "small sets": {"ansatz": "cumulants", "tol": 3e-2, "max_parameters": 100},
    "ordered": {"ansatz": "coherent", "tol": 3e-2, "max_parameters": 600},
}
OFF: dict[str, dict[str, Any]] = {
    "cumulants": {
        "fast_growth": 2.0,
        "complete_set": 0,
        "strings_on_terms": 0,
        "history_by_time": 0.0,
        "pair_weight": 0.0,
        "requested_share": 0.0,
        "spreading": 0.0,
        "echo": 0.0,
        "lasting_push": 0.0,
        "screened": 0.0,
        "still_counts": np.inf,
        "least_weight": 0.0,
    },
    "small sets": {"leak_factor": 1.0, "negativity": 0.0, "random_signs": np.inf, "memory": 1e-9},
    "coherent": {
        "another seed": None,
        "weight_factors": (1.0, 1.0),
        "shift_fall": 1.0,
        "step_share": 1e9,
        "earlier_level": 0.0,
        "strongest_damping": 1.0,
        "linked_share": 1.0,
        "parameter_slack": 1.0,
        "weight_shift": 1.0,
        "longest_offset": np.inf,
        "first_fraction": 1.0,
        "negativity": 0.0,
    },
    "ordered": {
        "another seed": None,
        "free_shifts": (1.0, 1.0),
        "free_pulls": (1.0, 1.0),
        "uniform_pulls": (1.0, 1.0),
        "branch_radius": 1.0,
        "true_order": 1.0,
        "ordered_offset": 3.0,
        "steady_shift": 0.1,
        "pulled_sites": 1.0,
        "noise_over_drift": 0.0,
        "mean_over_scatter": 0.0,
    },
}
"""For each suite, the value of each field of its tuning that switches the heuristic off."""


def answer(name: str) -> dict[str, Any]:
    return {"expect": CASES[name]().truth()}


def is_covered(case: dict[str, Any]) -> bool:
    """QuTiP's own error is about 1e-7, and that of the ring of 10 for a longer one 1.4e-4."""
    slack = 1.4e-4 if case["name"].startswith("large: ring") else 1e-6
    return case["true"] < 3 * case["estimate"] + slack


@cache
def problem_of(name: str) -> tuple[Any, ...]:
    """The problem, its Liouvillian, observables and true values, with their average as one more."""
    problem = CASES[name]()
    truth, every = answers.point(answer, name=name)["expect"], problem.observables()
    known = {key: every[key] for key in truth}
    total = sum(np.array(values) for values in truth.values())
    obs = every | {"sum": sum(known.values()) / len(known)}
    return problem, problem.lindbladian(), obs, truth | {"sum": total / len(known)}


def solved(name: str, suite: str, seed: int) -> list[Any]:
    """The true error, the estimate, whether it has converged, the work, and the share covered."""
    problem, lind, obs, truth = problem_of(name)
    options = SETTINGS[suite] | {"seed": seed, "max_seconds": np.inf, "show_progress": False}
    with warnings.catch_warnings(action="ignore", category=vmcs.AccuracyWarning):
        if problem.times is None:
            result = vmcs.steadystate(lind, obs, initial_state=problem.start, **options)
        else:
            result = vmcs.solve(lind, problem.start, problem.times, obs, **options)
    true = np.array([np.abs(result.expect[k] - np.array(truth[k])) for k in truth])
    estimates = np.array([result.error[k] for k in truth])
    work = float(re.findall(r"After (\S+) units", result.choice)[0])
    return [true.max(), estimates.max(), result.converged, work, np.mean(true < estimates + 1e-6)]


def without(suite: str, heuristic: str, quick: bool) -> dict[str, Any]:
    own = cumulants.TUNING if SETTINGS[suite]["ansatz"] == "cumulants" else coherent.TUNING
    tuning = vars(estimate.TUNING if hasattr(estimate.TUNING, heuristic) else own)
    changes = {heuristic: OFF[suite][heuristic]} if heuristic in tuning else {}
    names, seed = named_cases.QUICK if quick else SUITES[suite], int(heuristic == "another seed")
    if heuristic == "weight_shift":
        jax.clear_caches()  # It is a constant of the compiled equations.
    began = time.process_time()
    with mock.patch.dict(tuning, changes):
        cases = {name: solved(name, suite, seed) for name in names}
    if heuristic == "weight_shift":
        jax.clear_caches()
    return {"cases": cases, "seconds": time.process_time() - began}


def summary(point: dict[str, Any], default: dict[str, Any]) -> list[Any]:
    true, _, converged, work, covered = np.array(list(point["cases"].values())).T
    cases = (
        {"name": name, "true": case[0], "estimate": case[1]}
        for name, case in point["cases"].items()
    )
    ratios = work / np.array([case[3] for case in default["cases"].values()])
    return [
        int(converged.sum()),
        sum(map(is_covered, cases)),
        float(covered.mean()),
        float(true[converged > 0].max(initial=0)),
        float(np.exp(np.log(ratios).mean())),
        float(ratios.max()),
        float(work.sum()),
        point["seconds"],
    ]


if __name__ == "__main__":
    study, rows = Study("heuristics", __doc__), []
    answers = Study("answers", __doc__, is_selective=False)
    for suite, switches in OFF.items():
        names = ["none", *list(switches)[: 1 if study.quick else None]]
        points = [study.point(without, suite=suite, heuristic=h, quick=study.quick) for h in names]
        rows += [[suite, p["heuristic"], *summary(p, points[0])] for p in points if p and points[0]]
    coverage = [
        "converged",
        "true < 3 × estimate",
        "share of values in their band",
        "worst converged",
    ]
    effort = ["mean ratio of work", "largest", "work", "seconds"]
    table(["suite", "switched off", *coverage, *effort], rows)
