"""Mean field and TeNPy beside vMCS on a long ring: error against wall time.

TeNPy evolves the density matrix as an infinite matrix product state of Pauli components, by
second-order TEBD. That is the tensor network at its best, since correlations on the ring are
short and a unit cell of two sites stands in for all of them.
"""

import logging
import time
import warnings
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import qutip
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from tenpy.linalg import np_conserved as npc
from tenpy.networks.mps import MPS
from tenpy.networks.site import Site

import netket_vmcs as vmcs
from comparisons import models, runs
from comparisons.accuracy import exact
from comparisons.common import Study, largest_error, table

G, V, DURATION = 2.0, 2.0, 12
TIMES = runs.output_times(DURATION)


def scored(values: np.ndarray, start: float) -> dict[str, Any]:
    seconds = time.perf_counter() - start
    truth = exact.curves((10,), G, DURATION)
    return {
        "seconds": seconds,
        "error": largest_error(dict(zip("xyz", values, strict=True)), truth),
    }


def mean_field() -> dict[str, Any]:
    def bloch(t: float, m: np.ndarray) -> np.ndarray:
        return np.cross([G, 0, V * m[2]], m) - [m[0] / 2, m[1] / 2, m[2] + 1]

    start = time.perf_counter()
    return scored(solve_ivp(bloch, (0, DURATION), [1, 0, 0], t_eval=TIMES, rtol=1e-6).y, start)


def bond_gate(dt: float) -> Any:
    """exp(L dt) for one bond and half of its sites' own terms, on Pauli components."""
    pauli = [qutip.qeye(2), qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]
    one, x, _, z = pauli
    hamiltonian = G / 4 * ((x & one) + (one & x)) + V / 4 * (z & z)
    down = qutip.sigmam() / np.sqrt(2)
    generator = qutip.liouvillian(hamiltonian, [down & one, one & down])
    strings = [a & b for a in pauli for b in pauli]
    matrix = [[(a * generator(b)).tr().real / 4 for b in strings] for a in strings]
    gate = expm(dt * np.array(matrix)).reshape(4, 4, 4, 4)
    return npc.Array.from_ndarray_trivial(gate, labels=["p0", "p1", "p0*", "p1*"])


def tebd(bond_dimension: int, dt: float) -> dict[str, Any]:
    start = time.perf_counter()
    site = Site(npc.LegCharge.from_trivial(4))
    plus = np.array([1.0, 1, 0, 0]) / np.sqrt(2)
    rho = MPS.from_product_state([site] * 2, [plus] * 2, "infinite", unit_cell_width=2)
    half, full = bond_gate(dt / 2), bond_gate(dt)
    steps, values = round(TIMES[1] / dt), [[1.0, 0, 0]]
    gates = [half, *[full] * (2 * steps - 1), half]
    for _ in TIMES[1:]:
        for layer, gate in enumerate(gates):
            # With a gate in place of the swap, this applies the gate and truncates.
            rho.swap_sites(layer % 2, gate, {"chi_max": bond_dimension, "svd_min": 1e-8})
        a, b = (rho.get_B(i).transpose(["p", "vL", "vR"]).to_ndarray() for i in (0, 1))
        # Tracing out the other sites leaves the leading eigenvectors of the identity components.
        eigenvalues, vectors = np.linalg.eig(a[0] @ b[0])
        top = np.argmax(np.abs(eigenvalues))
        moments = (np.linalg.inv(vectors)[top] @ (a @ b[0] + a[0] @ b) @ vectors[:, top]).real
        values.append(moments[1:] / moments[0])
    return scored(np.transpose(values), start)


def mixture(n: int, K: int | None, metric: str) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore", category=vmcs.AccuracyWarning):
        case, size = models.ising([n], G, V), None if metric == "husimi" else 5
        run = runs.dynamics(
            case, DURATION, K, 0, size, correlations=False, metric=metric, cold=True
        )
    error = largest_error(run["expect"], exact.curves((10,), G, DURATION))
    return {"seconds": run["seconds"], "error": error}


if __name__ == "__main__":
    logging.getLogger("tenpy").setLevel(logging.ERROR)
    study = Study("tensor_network", __doc__)
    n, few = (8, slice(1)) if study.quick else (32, slice(None))
    families = {
        "mean field": [study.point(mean_field)],
        "TeNPy, infinite TEBD": [
            study.point(tebd, bond_dimension=chi, dt=dt)
            for chi, dt in [(4, 0.2), (8, 0.1), (16, 0.05), (32, 0.025)][few]
        ],
        "vMCS, patches": [
            study.point(mixture, n=n, K=K, metric="auto") for K in (4, 10, 22, 40)[few]
        ],
        "vMCS, the paper's metric": [
            study.point(mixture, n=n, K=K, metric="husimi") for K in (2, 6)[few]
        ],
    }
    (figure, ax), rows = plt.subplots(figsize=(6, 4)), []
    for label, points in families.items():
        ax.loglog(*np.transpose([[p["seconds"], p["error"]] for p in points]), "o-", label=label)
        rows += [
            [label, p.get("K", p.get("bond_dimension")), p["seconds"], p["error"]] for p in points
        ]
    ax.set(xlabel="seconds", ylabel="largest error in ⟨σ⟩")
    ax.legend()
    study.save_figure(figure)
    table(["method", "K or bond dimension", "seconds", "error"], rows)
