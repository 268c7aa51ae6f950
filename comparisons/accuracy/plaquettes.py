"""Steady states of strongly coupled 4×4 lattices from one long quantum trajectory.

`qutip.mcsolve` would take hours for each. Here two layers of plaquettes, which hold every bond
once, take turns, and the decay of one step is sampled between them. That errs in the square of the
step. The script shows by how much on 2×4, against QuTiP. It shares no code with the package.
"""

import time
from functools import reduce
from typing import Any

import numpy as np
import qutip
from scipy.linalg import hadamard

from comparisons.common import Study, stored, table

NAMES = ("z", "xx, nearest", "xx, farthest")
POINTS = [("XYZ", Jy) for Jy in (1.1, 1.2, 1.3, 1.4, 1.5)] + [("Ising", g) for g in (3.0, 6.0, 9.0)]
STEP = {"XYZ": 0.0625, "Ising": 0.05}
DURATION = {("Ising", 3.0): 500, ("Ising", 6.0): 6250, ("Ising", 9.0): 1250}
"""Near its transition, the Ising model switches slowly between two branches."""
TRANSIENT, N_BLOCKS, SAMPLES_PER_UNIT = 20, 25, 2


def plaquette(model: str, value: float) -> qutip.Qobj:
    """The bonds around four sites, and half of their fields. The Ising model has V = 10."""
    x, y, z = (
        [qutip.expand_operator(pauli(), [2] * 4, i) for i in range(4)]
        for pauli in (qutip.sigmax, qutip.sigmay, qutip.sigmaz)
    )
    xx, yy, zz = (sum(s[i] * s[i - 1] for i in range(4)) for s in (x, y, z))
    return 0.9 * xx + value * yy + zz if model == "XYZ" else value / 4 * sum(x) + 10 / 8 * zz


def layers(sites: np.ndarray) -> list[np.ndarray]:
    """The sites of each layer's plaquettes, in order around them: (N/4, 4)."""
    corners = [np.roll(sites, shift, (0, 1)) for shift in ((0, 0), (0, -1), (-1, -1), (-1, 0))]
    return [np.stack(corners, axis=-1)[k::2, k::2].reshape(-1, 4) for k in (0, 1)]


def correlators(sites: np.ndarray, spins: Any) -> list[Any]:
    """The means over the nearest pairs, and over the farthest, of the product of two `spins`."""

    def mean(shift: tuple[int, ...]) -> Any:
        pairs = zip(sites.flat, np.roll(sites, shift, (0, 1)).flat, strict=True)
        return sum(spins[i] * spins[j] for i, j in pairs) / sites.size

    return [(mean((0, 1)) + mean((1, 0))) / 2, mean(tuple(np.array(sites.shape) // 2))]


def on_all_fours(gate: np.ndarray, ket: np.ndarray) -> np.ndarray:
    """Each product moves the first four sites to the end."""
    for _ in range(ket.size.bit_length() // 4):
        ket = ket.reshape(16, -1).T @ gate.T
    return ket.ravel()


def trajectory(rows: int, model: str, value: float, duration: int) -> dict[str, Any]:
    sites, dt, rng = np.arange(4 * rows).reshape(rows, 4), STEP[model], np.random.default_rng(0)
    n, (first, second) = sites.size, (layer.ravel() for layer in layers(sites))
    # The ket's axes are the sites in the order of the first layer.
    is_up = 1 - np.indices([2] * n).reshape(n, -1)
    there = np.arange(2**n).reshape([2] * n).transpose(np.argsort(first)[second]).ravel()
    back, spins = np.argsort(there), 2.0 * is_up[np.argsort(first)] - 1
    half, full = ((-1j * t * plaquette(model, value)).expm().full() for t in (dt / 2, dt))
    half, full, to_x = (m.astype(np.complex64) for m in (half, full, hadamard(16) / 4))
    fading, xx = np.exp(-dt / 2 * is_up.sum(axis=0), dtype="f"), np.array(correlators(sites, spins))

    def decayed(ket: np.ndarray) -> np.ndarray:
        """Only a site that is up in a sampled configuration can jump."""
        chances = rng.random(n) < -np.expm1(-dt)
        if chances.any():
            sums = np.cumsum(np.abs(ket) ** 2, dtype=float)
            for axis in np.flatnonzero(
                chances * is_up[:, sums.searchsorted(rng.random() * sums[-1])]
            ):
                pair = ket.reshape(2**axis, 2, -1)
                pair[:, 1], pair[:, 0] = pair[:, 0], 0
        ket *= fading
        return ket / np.linalg.norm(ket)

    ket, samples, began = np.eye(1, 2**n, 2**n - 1, np.complex64)[0], [], time.perf_counter()
    for _ in range((TRANSIENT + duration) * SAMPLES_PER_UNIT):
        n_steps = round(1 / SAMPLES_PER_UNIT / dt)
        for step in range(n_steps):
            # The decay comes before the second layer and after it in turn, to keep the symmetry.
            ket = on_all_fours(full if step else half, ket)[there]
            if step % 2:
                ket = decayed(on_all_fours(full, ket)[back])
            else:
                ket = on_all_fours(full, decayed(ket[back])[there])[back]
        ket = on_all_fours(half, ket)
        samples.append(
            [spins.mean(axis=0) @ abs(ket) ** 2, *xx @ abs(on_all_fours(to_x, ket)) ** 2]
        )
    blocks = np.reshape(samples[TRANSIENT * SAMPLES_PER_UNIT :], (N_BLOCKS, -1, 3)).mean(axis=1)
    errors = blocks.std(axis=0, ddof=1) / N_BLOCKS**0.5
    return {"means": blocks.mean(axis=0), "errors": errors, "seconds": time.perf_counter() - began}


def by_qutip(model: str, value: float, duration: int) -> dict[str, Any]:
    """On 2×4."""
    sites = np.arange(8).reshape(2, 4)
    x, z, down = (
        [qutip.expand_operator(operator(), [2] * 8, i) for i in range(8)]
        for operator in (qutip.sigmax, qutip.sigmaz, qutip.sigmam)
    )
    fours = reduce(list.__add__, (layer.tolist() for layer in layers(sites)))
    hamiltonian = sum(
        qutip.expand_operator(plaquette(model, value).to("csr"), [2] * 8, on) for on in fours
    )
    start, e_ops = qutip.basis([2] * 8, [1] * 8), [sum(z) / 8, *correlators(sites, x)]
    options = {"nsteps": 10**6, "rtol": 1e-4, "atol": 1e-7}
    result = qutip.mesolve(hamiltonian, start, [0, duration], down, e_ops=e_ops, options=options)
    return {"means": np.real(result.expect)[:, -1]}


def steady_values(model: str, value: float) -> tuple[np.ndarray, np.ndarray]:
    """The committed values of `NAMES` on 4×4, and their standard errors."""
    key = (4, model, value)
    (point,) = (p for p in stored("plaquettes") if (p.get("rows"), p["model"], p["value"]) == key)
    return np.array(point["means"]), np.array(point["errors"])


if __name__ == "__main__":
    study, rows = Study("plaquettes", __doc__), []
    for model, value in [POINTS[1], POINTS[6]][: 1 if study.quick else 2]:
        case = {"model": model, "value": value}
        sampled = study.point(trajectory, rows=2, duration=25 if study.quick else 10_000, **case)
        exact = study.point(by_qutip, duration=0.01 if study.quick else 10, **case)
        if sampled and exact:
            rows += zip(
                [model] * 3, NAMES, sampled["means"], sampled["errors"], exact["means"], strict=True
            )
    table(["2×4", "observable", "trajectory", "standard error", "qutip.mesolve"], rows)
    points = [
        study.point(
            trajectory,
            rows=4,
            model=model,
            value=value,
            duration=DURATION.get((model, value), 2500),
        )
        for model, value in POINTS * (not study.quick)
    ]
    rows = [[p["model"], p["value"], *p["means"], max(p["errors"])] for p in points if p]
    table(["4×4", "Jy or g", *NAMES, "largest standard error"], rows)
