"""Chains whose equations close, against free fermions."""

import time
from typing import Any

import numpy as np
from scipy.special import j0

import netket_vmcs as vmcs
from comparisons import laboratory
from comparisons.common import Study, table
from comparisons.solvable import DOWN, UP, Spins, edges
from comparisons.speed.benchmark import qutip_mesolve

QUIET = {"show_progress": False}


def summary(result: vmcs.Result, began: float, exact: dict[Any, Any]) -> dict[str, Any]:
    found = {"seconds": time.perf_counter() - began, "used": result.ansatz}
    found |= {"converged": result.converged, "strings": result.runs[-1]["n_parameters"]}
    error = max(np.abs(result.expect[name] - value).max() for name, value in exact.items())
    return found | {"estimate": result.largest_error, "error": error}


def chain(n: int, dephasing: float) -> dict[str, Any]:
    (lind, obs) = laboratory.driven_chain(n, dephasing)
    exact = laboratory.driven_chain_answer(n, dephasing)
    began = time.perf_counter()
    return summary(vmcs.steadystate(lind, obs, 1e-6, **QUIET), began, exact)


def neel(n: int, duration: float) -> dict[str, Any]:
    """With the hopping 1, a site's ⟨σz⟩ is ±J₀(4t) until the ring's length matters."""
    terms = [(0.5, word, bond) for word in ("xx", "yy") for bond in edges([n])]
    ring = Spins(n, terms, [], [UP, DOWN] * (n // 2), duration)
    times = np.linspace(0, duration, 201)
    lind = ring.lindbladian()
    obs = {"z": ring.operator([(1, "z", (0,))])}
    began = time.perf_counter()
    return summary(
        vmcs.solve(lind, ring.start, times, obs, 1e-4, **QUIET), began, {"z": j0(4 * times)}
    )


if __name__ == "__main__":
    study = Study("transport", __doc__)
    unit = study.point(qutip_mesolve, shape=(3,) if study.quick else (3, 3), rtol=None)
    print("qutip.mesolve on 3×3 takes", unit.get("seconds"))
    sizes = [12] if study.quick else [40, 200]
    keys = ["used", "converged", "strings", "estimate", "error", "seconds"]
    points = [study.point(chain, n=n, dephasing=rate) for n in sizes for rate in (0.5, 0.05, 0)]
    points.append(
        study.point(neel, n=20 if study.quick else 100, duration=2 if study.quick else 20)
    )
    table(
        ["sites", "dephasing", *keys],
        [[p["n"], p.get("dephasing", "closed"), *map(p.get, keys)] for p in points if p],
    )
