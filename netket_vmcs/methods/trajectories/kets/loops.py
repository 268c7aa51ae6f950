"""The compiled loops over a ket, which they take as alternating real and imaginary parts."""

from math import factorial, log, pi, sqrt
from typing import NamedTuple

import numpy as np

from netket_vmcs.numerics.compiling import compiled, inner

_SINE = tuple((-1) ** k / factorial(2 * k + 1) for k in range(6))
_COSINE = tuple((-1) ** k / factorial(2 * k) for k in range(7))
_NEGLIGIBLE = 1e-16
"""Smaller amplitudes are set to zero, since subnormal numbers slow some processors down."""


class Circuit(NamedTuple):
    """One time step, for a model of K pieces and a ket whose rows have the length L.

    The gates are applied in passes. Each pass copies a tile of rows that fits into the cache,
    applies all its gates to that, and copies it back. A line is one term of a gate on a row,
    new[l] += coefficient[l] × old[l + shift].

    Attributes:
        energies: The diagonal Hamiltonian (pieces, states) of each of the `energy_pieces`.
        generators: The elements (K, all) of the gates' exponents, for one unit of time.
        gates: For each gate, where its elements begin and its number of rows, (gates, 2).
        passes: For each pass, the range of its `tiles`, `rows` and `actions`, (passes, 6).
        tiles: The first amplitude of each tile, and `rows` that of each row within its tile.
        actions: For each application of a gate: where its `row_lines` begin, how many lines a row
            has, and whether it acts on inner sites, (actions, 3).
        row_lines: For each row of a tile, its first line.
        shifts: For each line, how far away the amplitudes are that it reads.
        elements: For each line and column (lines, L), which element of the gates multiplies them.
    """

    energies: np.ndarray
    energy_pieces: np.ndarray
    generators: np.ndarray
    gates: np.ndarray
    passes: np.ndarray
    tiles: np.ndarray
    rows: np.ndarray
    actions: np.ndarray
    row_lines: np.ndarray
    shifts: np.ndarray
    elements: np.ndarray


class Buffers(NamedTuple):
    """The working memory of one trajectory.

    Attributes:
        weights: The integrals (K,) of the pieces' factors that `coefficients` were made for.
        coefficients: The real and imaginary factors of each line, (lines, 2, L).
        matrices: Four arrays like a row of `Circuit.generators`, with one more element that is 0.
        tile: The two parts of two copies of a tile, (4, size), with a margin of L at both ends.
        angles: The phases of one row.
    """

    weights: np.ndarray
    coefficients: np.ndarray
    matrices: np.ndarray
    tile: np.ndarray
    angles: np.ndarray


@compiled
def advance(
    ket: np.ndarray, circuit: Circuit, scratch: Buffers, weights: np.ndarray, hazard: float,
    losses: np.ndarray,
) -> int:  # fmt: skip
    """Take a step for each row of `weights`, the integrals of the pieces' factors over that step.

    Each step's −ln ‖ψ‖² is written to `losses`. The steps end once their sum has passed `hazard`,
    and their number is returned. The ket ends with the norm 1.
    """
    norm = _rotate(ket, circuit, scratch.angles, weights[:1], 1.0, 1.0)
    done = 0
    while done < len(weights) and hazard >= 0:
        _prepare(circuit, scratch, weights[done])
        for one_pass in circuit.passes:
            for tile in circuit.tiles[one_pass[0] : one_pass[1]]:
                _apply_to_tile(ket[2 * tile :], circuit, scratch, one_pass)
        # The phases that end this step and those that begin the next are applied together.
        norm = _rotate(ket, circuit, scratch.angles, weights[done : done + 2], 1.0, norm)
        losses[done] = -log(norm)
        hazard -= losses[done]
        done += 1
    _rotate(ket, circuit, scratch.angles, weights[done : done + 1], -1.0, norm)
    return done


@inner
def _prepare(circuit: Circuit, scratch: Buffers, weights: np.ndarray) -> None:
    """Exponentiate the gates for a step, unless the last one had the same `weights`."""
    change = 0.0
    for k in range(len(weights)):
        change += abs(weights[k] - scratch.weights[k]) > 1e-10 * abs(weights[k])
    if not change:
        return
    exponents, gates = scratch.matrices[0], scratch.matrices[1]
    exponents[:] = 0
    for k in range(len(weights)):
        scratch.weights[k] = weights[k]
        for i in range(circuit.generators.shape[1]):
            exponents[i] += weights[k] * circuit.generators[k, i]
    for gate in circuit.gates:
        _exponentiate(scratch.matrices[:, gate[0] :], gate[1])
    for line in range(len(circuit.elements)):
        for column in range(circuit.elements.shape[1]):
            element = gates[circuit.elements[line, column]]
            scratch.coefficients[line, 0, column] = element.real
            scratch.coefficients[line, 1, column] = element.imag


@inner
def _exponentiate(matrices: np.ndarray, n: int) -> None:
    """Sum the series of exp(A), from the n×n matrix A in row 0 of `matrices` into row 1."""
    for i in range(n * n):
        matrices[1, i] = matrices[2, i] = i % (n + 1) == 0
    for order in range(1, 200):
        old, new = 3 - order % 2, 2 + order % 2
        size = 0.0
        for i in range(n):
            for j in range(n):
                term = 0j
                for k in range(n):
                    term += matrices[0, i * n + k] * matrices[old, k * n + j]
                matrices[new, i * n + j] = term = term * (1 / order)
                matrices[1, i * n + j] += term
                size += abs(term.real) + abs(term.imag)
        if size < 1e-15:
            break


@compiled
def _rotate(
    ket: np.ndarray, circuit: Circuit, angles: np.ndarray, weights: np.ndarray, sign: float,
    norm: float,
) -> float:  # fmt: skip
    """Apply the phases of half of each step in `weights`, divide by √`norm`, and return ‖ψ‖²."""
    real = ket.dtype.type
    length = len(angles)
    scale = 1 / sqrt(norm)
    norm = 0.0
    n_pieces = len(circuit.energies) if len(weights) else 0
    for start in range(0, len(ket) // 2, length):
        row = ket[2 * start : 2 * (start + length)]
        angles[:] = 0
        for k in range(n_pieces):
            factor = real(sign * weights[:, circuit.energy_pieces[k]].sum() / (-4 * pi))
            energies = circuit.energies[k, start : start + length]
            for i in range(length):
                angles[i] += factor * energies[i]
        for i in range(length if n_pieces else 0):
            # The angle is in turns. A quarter of what is left of it is small enough for the series.
            quarter = (angles[i] - np.rint(angles[i])) * real(pi / 2)
            sine, cosine = quarter * _series(_SINE, quarter, real), _series(_COSINE, quarter, real)
            for _ in range(2):
                sine, cosine = real(2) * sine * cosine, real(1) - real(2) * sine * sine
            x, y = row[2 * i], row[2 * i + 1]
            row[2 * i], row[2 * i + 1] = cosine * x - sine * y, cosine * y + sine * x
        total = real(0)
        for i in range(2 * length):
            row[i] = real(scale) * row[i] if abs(row[i]) > real(_NEGLIGIBLE) else real(0)
            total += row[i] * row[i]
        norm += total
    return norm


@inner
def _series(coefficients: tuple[float, ...], x: float, real: type) -> float:
    """Sum a power series in x²."""
    total = real(0)
    for k in range(len(coefficients) - 1, -1, -1):
        total = total * (x * x) + real(coefficients[k])
    return total


@inner
def _apply_to_tile(
    ket: np.ndarray, circuit: Circuit, scratch: Buffers, one_pass: np.ndarray
) -> None:
    """Apply the gates of one pass to the tile that begins with `ket`."""
    tile = scratch.tile
    length = len(scratch.angles)
    rows = circuit.rows[one_pass[2] : one_pass[3]]
    for r in range(len(rows)):
        row, at = ket[2 * rows[r] :], (r + 1) * length
        x, y = tile[0, at:], tile[1, at:]
        for i in range(length):
            x[i], y[i] = row[2 * i], row[2 * i + 1]
    old = 0
    for action in circuit.actions[one_pass[4] : one_pass[5]]:
        for r in range(len(rows)):
            first, at = circuit.row_lines[action[0] + r], (r + 1) * length
            for line in range(first, first + action[1], 2 + action[2]):
                shifts, factors = circuit.shifts[line:], scratch.coefficients[line:]
                if action[2]:
                    _three_lines(tile, old, at, shifts, factors, line > first)
                else:
                    _two_constant_lines(tile, old, at, shifts, factors, line > first)
        old = 2 - old
    for r in range(len(rows)):
        row, at = ket[2 * rows[r] :], (r + 1) * length
        x, y = tile[old, at:], tile[old + 1, at:]
        for i in range(length):
            row[2 * i], row[2 * i + 1] = x[i], y[i]


@inner
def _two_constant_lines(
    tile: np.ndarray, old: int, at: int, shifts: np.ndarray, factors: np.ndarray, adds: bool
) -> None:
    """Write the sum of two lines with constant factors to a row of the new tile, or add it."""
    x, y = tile[2 - old, at:], tile[3 - old, at:]
    ax, ay = tile[old, at + shifts[0] :], tile[old + 1, at + shifts[0] :]
    bx, by = tile[old, at + shifts[1] :], tile[old + 1, at + shifts[1] :]
    px, py, qx, qy = factors[0, 0, 0], factors[0, 1, 0], factors[1, 0, 0], factors[1, 1, 0]
    for i in range(factors.shape[2]):
        u = px * ax[i] - py * ay[i] + qx * bx[i] - qy * by[i]
        v = px * ay[i] + py * ax[i] + qx * by[i] + qy * bx[i]
        x[i], y[i] = (x[i] + u, y[i] + v) if adds else (u, v)


@inner
def _three_lines(
    tile: np.ndarray, old: int, at: int, shifts: np.ndarray, factors: np.ndarray, adds: bool
) -> None:
    """Write the sum of three lines with varying factors to a row of the new tile, or add it."""
    x, y = tile[2 - old, at:], tile[3 - old, at:]
    ax, ay = tile[old, at + shifts[0] :], tile[old + 1, at + shifts[0] :]
    bx, by = tile[old, at + shifts[1] :], tile[old + 1, at + shifts[1] :]
    cx, cy = tile[old, at + shifts[2] :], tile[old + 1, at + shifts[2] :]
    for i in range(factors.shape[2]):
        px, py, qx, qy = factors[0, 0, i], factors[0, 1, i], factors[1, 0, i], factors[1, 1, i]
        rx, ry = factors[2, 0, i], factors[2, 1, i]
        u = px * ax[i] - py * ay[i] + qx * bx[i] - qy * by[i] + rx * cx[i] - ry * cy[i]
        v = px * ay[i] + py * ax[i] + qx * by[i] + qy * bx[i] + rx * cy[i] + ry * cx[i]
        x[i], y[i] = (x[i] + u, y[i] + v) if adds else (u, v)


class StringLines(NamedTuple):
    """S strings, each the product of a sparse matrix on the outer sites and a few inner diagonals.

    Attributes:
        entries: The row, column, inner part and string of each outer element, (E, 4), sorted.
        values: The value of each outer element.
        diagonals: Where the diagonals of each distinct inner part begin.
        shifts: The offset of each diagonal, and `coefficients` its two parts, (diagonals, 2, L).
    """

    entries: np.ndarray
    values: np.ndarray
    diagonals: np.ndarray
    shifts: np.ndarray
    coefficients: np.ndarray


@compiled
def add_expectations(ket: np.ndarray, lines: StringLines, sums: np.ndarray) -> None:
    """Add ⟨ψ|B|ψ⟩ of each string to `sums`."""
    length = lines.coefficients.shape[2]
    last = (-1, -1, -1)
    overlap = 0j
    for e in range(len(lines.entries)):
        row, column, part = lines.entries[e, 0], lines.entries[e, 1], lines.entries[e, 2]
        # A string is Hermitian, so the elements above its diagonal stand for those below.
        if column < row:
            continue
        # Strings that differ only in their diagonal outer factors share the sum over a row.
        is_new = (row, column, part) != last
        last = (row, column, part)
        overlap *= not is_new
        for d in range(lines.diagonals[part], lines.diagonals[part + is_new]):
            shift = lines.shifts[d]
            if column == row and shift < 0:
                continue
            first = max(-shift, 0)
            u, v = ket.dtype.type(0), ket.dtype.type(0)
            a, b = ket[2 * (row * length + first) :], ket[2 * (column * length + first + shift) :]
            px, py = lines.coefficients[d, 0, first:], lines.coefficients[d, 1, first:]
            for i in range(length - abs(shift)):
                x = a[2 * i] * b[2 * i] + a[2 * i + 1] * b[2 * i + 1]
                y = a[2 * i] * b[2 * i + 1] - a[2 * i + 1] * b[2 * i]
                u, v = u + px[i] * x - py[i] * y, v + px[i] * y + py[i] * x
            overlap += complex(u, v) * (1 if column == row and shift == 0 else 2)
        sums[lines.entries[e, 3]] += (lines.values[e] * overlap).real


@compiled
def add_applied(ket: np.ndarray, lines: StringLines, factors: np.ndarray, out: np.ndarray) -> None:
    """Add Σ factors[s] Bₛ ψ to `out`."""
    length = lines.coefficients.shape[2]
    real = ket.dtype.type
    for e in range(len(lines.entries)):
        row, column, part = lines.entries[e, 0], lines.entries[e, 1], lines.entries[e, 2]
        factor = factors[lines.entries[e, 3]] * lines.values[e]
        if not abs(factor):
            continue
        for d in range(lines.diagonals[part], lines.diagonals[part + 1]):
            shift = lines.shifts[d]
            first = max(-shift, 0)
            u, v = real(factor.real), real(factor.imag)
            a, b = out[2 * (row * length + first) :], ket[2 * (column * length + first + shift) :]
            px, py = lines.coefficients[d, 0, first:], lines.coefficients[d, 1, first:]
            for i in range(length - abs(shift)):
                x, y = u * px[i] - v * py[i], u * py[i] + v * px[i]
                a[2 * i] += x * b[2 * i] - y * b[2 * i + 1]
                a[2 * i + 1] += x * b[2 * i + 1] + y * b[2 * i]
