"""Steady states of the paper's Ising model from `qutip.mcsolve`, averaged over time.

Written in QuTiP alone, so that these references share no code with the package.
"""

import time
from typing import Any

import numpy as np
import qutip

from comparisons.common import Study, stored

FIELDS = {(16,): (0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0), (4, 4): (1.0, 2.0, 3.0)}
TRANSIENT, BLOCK, SAMPLES_PER_UNIT = 15, 20, 4


def trajectory(shape: tuple[int, ...], g: float, blocks: int, seed: int) -> dict[str, Any]:
    """The means of σx, σy, σz over each block of one trajectory, after its transient."""
    sites = np.arange(np.prod(shape)).reshape(shape)
    n = sites.size

    def on_each_site(operator: qutip.Qobj) -> list[qutip.Qobj]:
        return [qutip.expand_operator(operator.to("csr"), [2] * n, i) for i in range(n)]

    x, y, z = (on_each_site(pauli()) for pauli in (qutip.sigmax, qutip.sigmay, qutip.sigmaz))
    bonds = [
        bond
        for axis in range(len(shape))
        for bond in zip(sites.flat, np.roll(sites, 1, axis).flat, strict=True)
    ]
    hamiltonian = g / 2 * sum(x) + sum(z[i] * z[j] for i, j in bonds) / (2 * len(shape))
    duration = TRANSIENT + blocks * BLOCK
    start = time.perf_counter()
    result = qutip.mcsolve(
        hamiltonian,
        qutip.basis([2] * n, [1] * n),
        np.linspace(0, duration, duration * SAMPLES_PER_UNIT + 1),
        on_each_site(qutip.sigmam()),
        e_ops=[sum(pauli) / n for pauli in (x, y, z)],
        ntraj=1,
        seeds=seed,
        options={"method": "tsit5", "rtol": 1e-4, "atol": 1e-7, "progress_bar": False},
    )
    kept = np.real(result.expect)[:, TRANSIENT * SAMPLES_PER_UNIT + 1 :]
    return {
        "means": kept.reshape(3, blocks, -1).mean(axis=-1).T,
        "seconds": time.perf_counter() - start,
    }


def block_means(shape: tuple[int, ...], g: float) -> np.ndarray:
    """The committed means of all blocks, (B, 3)."""
    points = [p for p in stored("trajectories") if (tuple(p["shape"]), p["g"]) == (shape, g)]
    return np.concatenate([point["means"] for point in points])


def steady_values(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The committed fields (G,), with the means and their standard errors (G, 3)."""
    blocks = np.array([block_means(shape, g) for g in FIELDS[shape]])
    errors = blocks.std(axis=1, ddof=1) / np.sqrt(blocks.shape[1])
    return np.array(FIELDS[shape]), blocks.mean(axis=1), errors


if __name__ == "__main__":
    study = Study("trajectories", __doc__)
    for seed in range(1 if study.quick else 2):
        for shape, fields in ({(4,): (2.0,)} if study.quick else FIELDS).items():
            for g in fields:
                study.point(trajectory, shape=shape, g=g, blocks=5, seed=seed + int(100 * g))
