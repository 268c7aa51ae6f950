"""Error against time on the 8×8 lattice, for both ansätze and what a physicist would use instead.

Times are once compiled. With a field, the reference is the largest set of `speed/cumulants.py`.
Pauli propagation comes from the stored points of `pauli.py`.
"""

import time
import warnings
from collections.abc import Callable
from itertools import combinations
from typing import Any

import matplotlib.pyplot as plt
import netket as nk
import numpy as np

import netket_vmcs as vmcs
from comparisons import models, runs
from comparisons.common import Study, stored, table
from comparisons.peers import wigner
from comparisons.peers.cases import CASES, TIMES


def reference(g: float, V: float) -> np.ndarray:
    if g:
        (point,) = stored("cumulants", f"reference name=Ising 8×8, g={g:g} ")
        return np.array([point["expect"][a] for a in "xyz"])
    graph = nk.graph.Square(8)
    turning = models.free_precession(graph, [V / 8] * graph.n_edges, TIMES, 1)[0]
    return np.array([turning.real, turning.imag, np.exp(-TIMES) - 1])


def by_order(case: models.Case, order: int) -> list[np.ndarray]:
    """Mean field, or all two-site cumulants: the usual closures."""
    group, obs = vmcs.find_symmetries(case.lind, [1, 0, 0]), case.observables()
    state = vmcs.VMCSState(case.hilbert, None, [1, 0, 0], group, ansatz="cumulants", n_strings=3)
    means, log = state.core.ansatz, nk.logging.RuntimeLog()
    strings = means.strings.on_supports(combinations(case.graph.nodes(), order), np.inf)
    state.core = state.core.holding(means.on(strings))
    driver = vmcs.TDVP(case.lind, state, residual_every=1000)
    driver.run(TIMES[-1], log, obs, tstops=TIMES, show_progress=False)
    return [log.data[a]["Mean"] for a in "xyz"]


def selected(case: models.Case, strings: int) -> list[np.ndarray]:
    """With all the runs before."""
    run = runs.solved(case, TIMES[-1], tol=1e-6, max_parameters=strings, ansatz="cumulants")
    return [*run["expect"].values()]


def components(case: models.Case, K: int) -> list[np.ndarray]:
    run = runs.dynamics(case, TIMES[-1], K, patch_size=None, correlations=False)
    return [*run["expect"].values()]


OURS: dict[str, tuple[Callable[..., Any], tuple[int, ...]]] = {
    "cumulants of order 1, 2": (by_order, (1, 2)),
    "selected cumulants": (selected, (54, 216, 864, 3456, 13824)),
    "the paper's ansatz": (components, (2, 4, 6)),
}
SAMPLES = (30, 300, 3000)


def timed(method: str, size: int, side: int, g: float, V: float) -> dict[str, Any]:
    case, (function, sizes) = models.ising([side] * 2, g, V), OURS[method]
    function(models.ising([3, 3], 2.0), sizes[0])
    began = time.perf_counter()
    values = function(case, size)
    return {"seconds": time.perf_counter() - began, "values": np.array(values)}


def sampled(size: int, side: int, g: float, V: float) -> dict[str, Any]:
    began = time.perf_counter()
    values = wigner.bloch_vectors(side, g, V, TIMES, size, steps=4)
    return {"seconds": time.perf_counter() - began, "values": values}


def main(study: Study) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.9), sharey=True, layout="constrained")
    side, few, rows = (3, slice(1), []) if study.quick else (8, slice(None), [])
    for (g, V), ax in zip(CASES[few], axes, strict=False):
        lattice, truth = {"side": side, "g": g, "V": V}, reference(g, V)
        families = {
            method: [study.point(timed, method=method, size=n, **lattice) for n in sizes[few]]
            for method, (_, sizes) in OURS.items()
        }
        families["truncated Wigner"] = [
            study.point(sampled, size=n, **lattice) for n in SAMPLES[few]
        ]
        families["Pauli propagation"] = stored("pauli", f"propagated side=8 g={g} V={V} ")
        for method, points in families.items():
            found = [
                [p.get("size") or p["cutoff"], p["seconds"], abs(p["values"] - truth).max()]
                for p in filter(None, points)
            ]
            ax.loglog(*np.reshape(found, (-1, 3)).T[1:], "o-", label=method)
            rows += [[g, V, method, *row] for row in found]
        ax.set(title=f"g = {g:g}, V = {V:g}", xlabel="seconds, once compiled")
    axes[0].set_ylabel("largest error in ⟨σ⟩")
    axes[0].legend(fontsize=8)
    study.save_figure(figure)
    table(["g", "V", "method", "order, strings, K, samples or cut-off", "seconds", "error"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", vmcs.AccuracyWarning)
    main(Study("square", __doc__))
