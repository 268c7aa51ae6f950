"""What each heuristic is worth: the named cases, with one switched off at a time.

A heuristic earns its place if switching it off loses a case, makes an estimate too low, or adds
work. The clock ends no run here. Components amplify rounding, so their figures scatter by about
as much as those of the row "another seed".

Every field of a method's tuning is in `OFF` or in `SCALES`, which a test checks.
"""

import time
import warnings
from dataclasses import replace
from functools import cache, partial
from itertools import combinations
from typing import Any
from unittest import mock

import jax
import netket as nk
import numpy as np
import qutip

import netket_vmcs as vmcs
from comparisons import named_cases, solvable
from comparisons.accuracy import plaquettes
from comparisons.common import Study, table
from comparisons.work import counted_work
from netket_vmcs.methods import estimate
from netket_vmcs.methods.closure import tuning as closure
from netket_vmcs.methods.coherent import tuning as coherent
from netket_vmcs.methods.cumulants import tuning as cumulants
from netket_vmcs.methods.ensembles import tuning as ensembles
from netket_vmcs.methods.exact import tuning as exact
from netket_vmcs.methods.mps import tuning as mps
from netket_vmcs.methods.trajectories import tuning as trajectories
from netket_vmcs.methods.wigner import tuning as wigner

TUNINGS = {
    "bands": estimate.TUNING,
    "closure": closure.TUNING,
    "coherent": coherent.TUNING,
    "cumulants": cumulants.TUNING,
    "ensembles": ensembles.TUNING,
    "exact": exact.TUNING,
    "mps": mps.TUNING,
    "trajectories": trajectories.TUNING,
    "wigner": wigner.TUNING,
}


def ordered(Jy: float) -> solvable.Spins:
    """The steady state of the XYZ model on 4×4, which one long trajectory gives to about 3e-3."""
    couplings = {"xx": 0.9, "yy": Jy, "zz": 1.0}
    terms = [(J, word, bond) for word, J in couplings.items() for bond in solvable.edges([4, 4])]
    z, xx, _ = plaquettes.steady_values(4, "XYZ", Jy)[0]
    jumps = solvable.each_site(16, decay=1)
    return solvable.Spins(16, terms, jumps, None, None, answer=lambda: {"z0": z, "xx": xx})


def driven_dicke(n: int, drive: float, start: list[int], duration: float) -> solvable.Spins:
    """Spins that decay together under a drive. They stay one large spin, which QuTiP solves."""
    free = solvable.Spins(n, solvable.everywhere(n, drive / 2, "x"), [], start, duration)

    def answer() -> dict[str, Any]:
        spin = qutip.jmat(n / 2)
        ket = qutip.spin_coherent(n / 2, np.arccos(start[2]), 0)
        jumps = [qutip.jmat(n / 2, "-") * (2 / n) ** 0.5]
        values = qutip.mesolve(drive * spin[0], ket, free.times, jumps, e_ops=list(spin)).expect
        return {f"{axis}0": 2 * own / n for axis, own in zip("xyz", values, strict=True)}

    return replace(solvable.shared_decay(free, 2 / n), answer=answer)


def twisted(n: int) -> solvable.Spins:
    graph = nk.graph.Graph(list(combinations(range(n), 2)))
    return solvable.without_field(graph, 0.5 / n, 0.2, 4)


ORDERED = {f"XYZ 4×4, Jy={Jy}": partial(ordered, Jy) for Jy in (1.1, 1.2, 1.4)}
COLLECTIVE = {
    "burst of 20": partial(driven_dicke, 20, 0, solvable.UP, 5),
    "time crystal of 24": partial(driven_dicke, 24, 1.5, solvable.DOWN, 10),
    "twisting of 30": partial(twisted, 30),
}
WEAK = {"ring 6, γ=0.1, steady": partial(solvable.ising, [6], 2, 2, 0.1, None)}
CASES = named_cases.TUNING | named_cases.HELD_OUT | named_cases.QUICK | ORDERED | COLLECTIVE | WEAK
NAMED = [name for name in named_cases.TUNING | named_cases.HELD_OUT if "100 per" not in name]
SLOW = ("slow: hopping", "slow: weak decay", "of 6×10", "chain of 40")
SMALL = [name for name in NAMED if ":" not in name]
SUITES = {
    "cumulants": [name for name in NAMED if not any(part in name for part in SLOW)],
    "small sets": [name for name in NAMED if "all pairs" not in name],
    "long range": ["large: all pairs of a chain of 40, 1/√r"],
    "gaps": [name for name in SMALL if "steady" in name],
    "coherent": [
        "Ising ring 8, g=1", "Ising ring 6, steady", "Ising chain 6", "disordered chain 5, steady",
        "XYZ ring 8, Jy=1.2", "XYZ ring 5, steady", "XXZ 5, dephased", "XXZ 5, steady",
        "XYZ ring 7, Jy=0.3", "XYZ ring 6, steady", "closed: Ising ring 6",
        "pulsed: Rydberg chain 5 swept", "large: ring 48, g=1, steady", "large: ring 100, g=3",
    ],
    "collective": [*COLLECTIVE],
    "ordered": [*ORDERED],
    "trajectories": [*WEAK, *(n for n in SMALL if "XXZ" not in n and "shared" not in n)],
}  # fmt: skip
SETTINGS = {
    "cumulants": {"ansatz": "cumulants", "tol": 1e-3, "max_parameters": 10_000},
    "small sets": {"ansatz": "cumulants", "tol": 3e-2, "max_parameters": 100},
    "long range": {"ansatz": "cumulants", "tol": 1e-3, "max_parameters": 10_000},
    "gaps": {"ansatz": "cumulants", "tol": 1e-2, "max_parameters": 280},
    "coherent": {"ansatz": "coherent", "tol": 1e-3, "max_parameters": 800},
    "collective": {"ansatz": "coherent", "tol": 3e-3, "max_parameters": 400},
    "ordered": {"ansatz": "coherent", "tol": 3e-2, "max_parameters": 600},
    "trajectories": {"ansatz": "trajectories", "tol": 5e-2},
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
        "steps_forward": 0,
        "over_feeds": 1.0,
        "agreeing_steps": 1.0,
        "max_step_error": np.inf,
    },
    "small sets": {
        "leak_factor": 1.0,
        "negativity": 0.0,
        "random_signs": np.inf,
        "memory": 1e-9,
        "least_growth": 1.01,
    },
    "long range": {"many_couplings": np.inf},
    "gaps": {"steady_share": 0.0, "earlier_set": 0.0, "sector_margin": 1e9, "longest_life": 1.0},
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
        "pull": 0.0,
        "idle_range": np.inf,
        "error_over_drift": 0.0,
    },
    "collective": {
        "another seed": None,
        "collective_shift": 1.0,
        "collective_pull": 1.0,
        "collective_strictness": 1.0,
    },
    "ordered": {
        "another seed": None,
        "free_shifts": (1.0, 1.0),
        "free_pulls": (1.0, 1.0),
        "uniform_shifts": (1.0, 1.0),
        "uniform_pulls": (1.0, 1.0),
        "branch_radius": 1.0,
        "true_order": 1.0,
        "ordered_offset": 3.0,
        "steady_shift": 0.1,
        "stable_drift": np.inf,
        "pulled_sites": 1.0,
        "fewest_free": 0,
        "steady_step_error": np.inf,
        "noise_over_drift": 0.0,
        "mean_over_scatter": 0.0,
        "displacement_over_drift": 0.0,
    },
    "trajectories": {
        "another seed": None,
        "often_enough": 0,
        "later_bias_limit": 0.4,
        "corrected_variance": 0.0,
    },
}
"""For each suite, the value of each field of its tuning that switches the heuristic off."""
SCALES = {
    "closure": """always_closed steepest_growth most_strings strings_per_pair most_sites
        terms_per_site trial_words work_per_lookup work_per_link work_per_entry
        work_per_factorised always_sparse widest_layer after_cumulants always_carried most_carried
        work_per_gate work_per_carried""",
    "ensembles": """orders moments_step_error finest_step_error noise most_steps
        n_other_starts other_branch largest_factor patience first_components most_directions
        first_radius spreading kernel_width shift components_steps_share max_states
        max_states_of_a_kind widest_implicit typical_work work_per_call work_per_entry
        work_per_state work_per_flop""",
    "exact": """max_moments max_amplitudes largest_exponential always_quick always_by_map
        gradient_step_error gradient_work always_differentiated work_per_call work_per_entry
        work_per_built_entry largest_for_series""",
    "coherent": """metric_weight idle_amplitude shift typical_weight driver_parameters
        fitted_components max_parameters growth patch_metric_weight most_patch_neighbours
        patch_test_functions collective_metric_weight collective_components ordered_metric_weight
        uniform_components uniform_radius free_radius rough_drift ordered_error_over_drift
        sites_per_shift most_shift_growth fewest_windows related_error_over_drift
        other_error_over_drift""",
    "cumulants": """growth small_set driver_strings strings_per_mean history_states steps_back
        followed_couplings error_over_dropped large_set metric_weight step_share work_per_call
        work_per_byte listing_calls work_per_string margin lost_order""",
    "trajectories": """first_batch first_step bias_limit bias_share repeated samples_per_quarter
        most_samples energy_powers row_length tile_rows work_per_line work_per_call handicap
        typical_bias typical_samples typical_spread work_per_draw work_per_product work_per_move""",
    "mps": """letter_weight first_bond bond_factor cutoff over_change over_earlier_change
        over_watched step_over_root longest_step step_share relaxing_step growing_weight resolved
        work_per_site work_per_product work_per_flop handicap typical_bond bond_per_coupling
        exponent typical_spread""",
    "wigner": """long_noise short_noise one_axis diverged most_lost hopeless over_lengths
        over_ising_lengths over_correction over_neighbours over_lost first_step step_share
        work_per_pair work_per_site work_per_flop handicap typical_spread fewest_sites""",
}
"""The fields that are sizes, limits, costs or factors of an estimate, and must have some value."""
COMPILED = ("weight_shift", "parameter_slack", "pull", "collective_shift", "collective_pull")
"""These are constants of JAX's compiled equations."""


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


def true_gap(name: str) -> dict[str, Any]:
    generator = qutip.liouvillian(*vmcs.reference.to_qutip(CASES[name]().lindbladian()))
    return {"gap": np.sort(-np.linalg.eigvals(generator.full()).real)[1]}


def solved(name: str, suite: str, seed: int) -> list[Any]:
    """The true error, the estimate, whether it has converged, the work, and the share covered."""
    problem, lind, obs, truth = problem_of(name)
    options = SETTINGS[suite] | {"max_seconds": np.inf, "show_progress": False}
    with warnings.catch_warnings(action="ignore"), counted_work() as work:
        if suite == "gaps":
            truth = {"gap": answers.point(true_gap, name=name)["gap"]}
            gap = vmcs.gap(lind, **options)
            result = replace(gap, expect={"gap": gap.expect}, error={"gap": gap.error})
        elif problem.times is None:
            result = vmcs.steadystate(lind, obs, initial_state=problem.start, seed=seed, **options)
        else:
            result = vmcs.solve(lind, problem.start, problem.times, obs, seed=seed, **options)
    true = np.array([np.abs(result.expect[k] - np.array(truth[k])) for k in truth])
    estimates = np.array([result.error[k] for k in truth])
    covered = np.mean(true < estimates + 1e-6)
    return [true.max(), estimates.max(), result.converged, sum(work), covered]


def without(suite: str, heuristic: str, quick: bool) -> dict[str, Any]:
    is_shared = hasattr(TUNINGS["bands"], heuristic)
    tuning = vars(TUNINGS["bands" if is_shared else SETTINGS[suite]["ansatz"]])
    changes = {heuristic: OFF[suite][heuristic]} if heuristic in tuning else {}
    names, seed = named_cases.QUICK if quick else SUITES[suite], int(heuristic == "another seed")
    if heuristic in COMPILED:
        jax.clear_caches()
    began = time.process_time()
    with mock.patch.dict(tuning, changes):
        cases = {name: solved(name, suite, seed) for name in names}
    if heuristic in COMPILED:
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
