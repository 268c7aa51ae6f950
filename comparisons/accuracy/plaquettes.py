"""Steady states of strongly coupled 4×4 and 5×4 lattices from one long quantum trajectory.

`qutip.mcsolve` would take hours for each. Here two layers of loops, which hold every bond once,
take turns, and the decay of one step is sampled between them. The loops are plaquettes, or the rows
and the columns if a side is odd. That errs in the square of the step. The script shows by how much
on 2×4 and 3×3, against QuTiP. It shares no code with the package.
"""

import time
from typing import Any

import numpy as np
import qutip
from scipy.linalg import hadamard

from comparisons.common import Study, stored, table

NAMES = ("z", "xx, nearest", "xx, farthest")
COUPLINGS = (1.1, 1.2, 1.3, 1.4, 1.5)
DURATIONS = {(4, "XYZ", Jy): 2500 for Jy in COUPLINGS} | {(5, "XYZ", Jy): 750 for Jy in COUPLINGS}
"""The length of the trajectory, by the number of rows, the model and its Jy or g."""
# Near its transition, the Ising model switches slowly between two branches.
for g, duration in {3.0: 500, 5.0: 6250, 6.0: 6250, 7.0: 2500, 9.0: 1250}.items():
    DURATIONS[4, "Ising", g] = duration
STEP = {"XYZ": 0.0625, "Ising": 0.05}
TRANSIENT, N_BLOCKS, SAMPLES_PER_UNIT = 20, 25, 2


def loop(model: str, value: float, size: int) -> qutip.Qobj:
    """The bonds around `size` sites, and half of their fields. The Ising model has V = 10."""
    x, y, z = (
        [qutip.expand_operator(pauli(), [2] * size, i) for i in range(size)]
        for pauli in (qutip.sigmax, qutip.sigmay, qutip.sigmaz)
    )
    xx, yy, zz = (sum(s[i] * s[i - 1] for i in range(size)) for s in (x, y, z))
    return 0.9 * xx + value * yy + zz if model == "XYZ" else value / 4 * sum(x) + 10 / 8 * zz


def layers(sites: np.ndarray) -> list[np.ndarray]:
    """The sites of each layer's loops, in order around them: (loops, size)."""
    if any(side % 2 for side in sites.shape):
        return [sites, sites.T]
    corners = [np.roll(sites, shift, (0, 1)) for shift in ((0, 0), (0, -1), (-1, -1), (-1, 0))]
    return [np.stack(corners, axis=-1)[k::2, k::2].reshape(-1, 4) for k in (0, 1)]


def correlators(sites: np.ndarray, spins: Any) -> list[Any]:
    """The means over the nearest pairs, and over the farthest, of the product of two `spins`."""

    def mean(shift: tuple[int, ...]) -> Any:
        pairs = zip(sites.flat, np.roll(sites, shift, (0, 1)).flat, strict=True)
        return sum(spins[i] * spins[j] for i, j in pairs) / sites.size

    return [(mean((0, 1)) + mean((1, 0))) / 2, mean(tuple(np.array(sites.shape) // 2))]


def on_all_loops(gate: np.ndarray, ket: np.ndarray) -> np.ndarray:
    """Each product moves the sites of the first loop to the end."""
    for _ in range(round(np.log(ket.size) / np.log(len(gate)))):
        ket = ket.reshape(len(gate), -1).T @ gate.T
    return ket.ravel()


def trajectory(
    rows: int, model: str, value: float, duration: int, columns: int = 4
) -> dict[str, Any]:
    sites, dt = np.arange(rows * columns).reshape(rows, columns), STEP[model]
    n, rng = sites.size, np.random.default_rng(0)
    (first, size), (second, other_size) = ((x.ravel(), x.shape[1]) for x in layers(sites))
    # The ket's axes are the sites in the order of the first layer.
    is_up = 1 - np.indices([2] * n).reshape(n, -1)
    there = np.arange(2**n).reshape([2] * n).transpose(np.argsort(first)[second]).ravel()
    back, spins = np.argsort(there), 2.0 * is_up[np.argsort(first)] - 1
    half, full, across = (
        (-1j * t * loop(model, value, k)).expm().full().astype(np.complex64)
        for t, k in ((dt / 2, size), (dt, size), (dt, other_size))
    )
    to_x = (hadamard(2**size) / 2 ** (size / 2)).astype(np.complex64)
    fading = np.exp(-dt / 2 * is_up.sum(axis=0), dtype="f")
    z, xx = spins.mean(axis=0), np.array(correlators(sites, spins))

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
        ket *= np.vdot(ket, ket).real ** -0.5
        return ket

    ket, samples, began = np.eye(1, 2**n, 2**n - 1, np.complex64)[0], [], time.perf_counter()
    for _ in range((TRANSIENT + duration) * SAMPLES_PER_UNIT):
        n_steps = round(1 / SAMPLES_PER_UNIT / dt)
        for step in range(n_steps):
            # The decay comes before the second layer and after it in turn, to keep the symmetry.
            ket = on_all_loops(full if step else half, ket)[there]
            if step % 2:
                ket = decayed(on_all_loops(across, ket)[back])
            else:
                ket = on_all_loops(across, decayed(ket[back])[there])[back]
        ket = on_all_loops(half, ket)
        samples.append([z @ abs(ket) ** 2, *xx @ abs(on_all_loops(to_x, ket)) ** 2])
    blocks = np.reshape(samples[TRANSIENT * SAMPLES_PER_UNIT :], (N_BLOCKS, -1, 3)).mean(axis=1)
    errors = blocks.std(axis=0, ddof=1) / N_BLOCKS**0.5
    return {"means": blocks.mean(axis=0), "errors": errors, "seconds": time.perf_counter() - began}


def by_qutip(
    model: str, value: float, duration: int, rows: int = 2, columns: int = 4
) -> dict[str, Any]:
    sites, dims = np.arange(rows * columns).reshape(rows, columns), [2] * rows * columns
    x, z, down = (
        [qutip.expand_operator(operator(), dims, i) for i in range(sites.size)]
        for operator in (qutip.sigmax, qutip.sigmaz, qutip.sigmam)
    )
    hamiltonian = sum(
        qutip.expand_operator(loop(model, value, len(on)).to("csr"), dims, on)
        for layer in layers(sites)
        for on in layer.tolist()
    )
    start, e_ops = qutip.basis(dims, [1] * len(z)), [sum(z) / len(z), *correlators(sites, x)]
    options = {"nsteps": 10**6, "rtol": 1e-4, "atol": 1e-7}
    result = qutip.mesolve(hamiltonian, start, [0, duration], down, e_ops=e_ops, options=options)
    return {"means": np.real(result.expect)[:, -1]}


def steady_values(rows: int, model: str, value: float) -> tuple[np.ndarray, np.ndarray]:
    """The committed values of `NAMES` on `rows` × 4, and their standard errors."""
    (point,) = stored("plaquettes", f"trajectory rows={rows} model={model} value={value} ")
    return np.array(point["means"]), np.array(point["errors"])


if __name__ == "__main__":
    study, lines = Study("plaquettes", __doc__), []
    checks = [("XYZ", 1.2, {}), ("XYZ", 1.5, {"rows": 3, "columns": 3}), ("Ising", 6.0, {})]
    for model, value, shape in checks[: 2 if study.quick else None]:
        case = {"model": model, "value": value, **shape}
        settings = {"rows": 2, "duration": 25 if study.quick else 10_000} | case
        sampled = study.point(trajectory, **settings)
        exact = study.point(by_qutip, duration=0.01 if study.quick else 10, **case)
        if sampled and exact:
            found = zip(NAMES, sampled["means"], sampled["errors"], exact["means"], strict=True)
            lines += [[f"{model} on {'3×3' if shape else '2×4'}", *line] for line in found]
    table(["case", "observable", "trajectory", "standard error", "qutip.mesolve"], lines)
    points = [
        study.point(trajectory, rows=rows, model=model, value=value, duration=duration)
        for (rows, model, value), duration in [*DURATIONS.items()] * (not study.quick)
    ]
    lines = [
        [p["rows"], p["model"], p["value"], *p["means"], max(p["errors"])] for p in points if p
    ]
    table(["rows", "model", "Jy or g", *NAMES, "largest standard error"], lines)
