"""The compiled loops over a ket, which they take as alternating real and imaginary parts."""

from math import factorial, log, pi, sqrt
from typing import NamedTuple

import numpy as np

from netket_vmcs.numerics.compiling import FOUR, ONE, compiled, inner
from netket_vmcs.numerics.lanes import WIDTH, copy_one, load, plus_i_times, plus_times, store, times

_SINE = tuple((-1) ** k / factorial(2 * k + 1) for k in range(6))
_COSINE = tuple((-1) ** k / factorial(2 * k) for k in range(7))
_NEGLIGIBLE = 1e-16
"""Smaller amplitudes are set to zero, since subnormal numbers slow some processors down."""


class Circuit(NamedTuple):
    """One time step, for a model of K pieces.

    The gates are applied in passes, each of which acts on some of the sites. A tile is a part of
    the ket that fits into the cache: it has a row for each state of those sites, and a column for
    each of `WIDTH` states of the others. A pass copies out each tile, applies its gates to all
    columns at once, and copies it back. A gate falls into blocks of states that it does not mix.

    Attributes:
        energies: The diagonal Hamiltonian (pieces, states) of each of the `energy_pieces`.
        generators: The elements (K, all) of the blocks' exponents, for one unit of time.
        blocks: For each block, where its elements begin and its number of states, (blocks, 2).
        passes: For each pass, the range of its `columns`, `rows` and `actions`, (passes, 6).
        columns: For each tile, the place in the ket of each amplitude of its first row.
        rows: How much further on in the ket each row is.
        actions: For each application of a block: its row of `blocks`, and the range of its
            `places`, (actions, 4).
        places: Where in the tile each state of a block is, for one state of the other sites after
            another.
    """

    energies: np.ndarray
    energy_pieces: np.ndarray
    generators: np.ndarray
    blocks: np.ndarray
    passes: np.ndarray
    columns: np.ndarray
    rows: np.ndarray
    actions: np.ndarray
    places: np.ndarray


class Buffers(NamedTuple):
    """The working memory of one trajectory.

    Attributes:
        weights: The integrals (K,) of the pieces' factors that the `gates` were made for.
        gates: The exponentials of the blocks, as alternating real and imaginary parts.
        matrices: Four arrays like a row of `Circuit.generators`, in which those are worked out.
        tile: One tile, and `spare` as many rows as the largest block has.
        angles: The phases of a stretch of the ket.
    """

    weights: np.ndarray
    gates: np.ndarray
    matrices: np.ndarray
    tile: np.ndarray
    spare: np.ndarray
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
        _apply_gates(ket, circuit, scratch)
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
    exponents = scratch.matrices[0]
    exponents[:] = 0
    for k in range(len(weights)):
        scratch.weights[k] = weights[k]
        for i in range(circuit.generators.shape[1]):
            exponents[i] += weights[k] * circuit.generators[k, i]
    for block in circuit.blocks:
        _exponentiate(scratch.matrices[:, block[0] :], block[1])
    for i, element in enumerate(scratch.matrices[1]):
        scratch.gates[2 * i], scratch.gates[2 * i + 1] = element.real, element.imag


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
def _apply_gates(ket: np.ndarray, circuit: Circuit, scratch: Buffers) -> None:
    """Apply the gates of all passes."""
    for one_pass in circuit.passes:
        rows = circuit.rows[one_pass[2] : one_pass[3]]
        for columns in circuit.columns[one_pass[0] : one_pass[1]]:
            _copy_tile(ket, scratch.tile, rows, columns, np.bool_(False))
            for action in circuit.actions[one_pass[4] : one_pass[5]]:
                matrix, places = scratch.gates[2 * action[0] :], circuit.places[action[2] :]
                _apply_block(scratch, matrix, action[1], places[: action[3] - action[2]])
            _copy_tile(ket, scratch.tile, rows, columns, np.bool_(True))


@inner
def _copy_tile(
    ket: np.ndarray, tile: np.ndarray, rows: np.ndarray, columns: np.ndarray, goes_back: np.bool_
) -> None:
    """Copy a tile out of the ket, or back into it."""
    if columns[WIDTH - 1] - columns[0] == WIDTH - 1 and columns[WIDTH - 2] < columns[WIDTH - 1]:
        for r in range(len(rows)):
            if goes_back:
                store(ket, rows[r] + columns[0], load(tile, WIDTH * r))
            else:
                store(tile, WIDTH * r, load(ket, rows[r] + columns[0]))
        return
    for r in range(len(rows)):
        row = rows[r]
        for c in range(WIDTH):
            if goes_back:
                copy_one(tile, WIDTH * r + c, ket, row + columns[c])
            else:
                copy_one(ket, row + columns[c], tile, WIDTH * r + c)


@inner
def _apply_block(scratch: Buffers, matrix: np.ndarray, n: int, places: np.ndarray) -> None:
    """Multiply each group of n rows of the tile by the n×n `matrix`, in place."""
    tile, spare = scratch.tile, scratch.spare
    if n == 2:
        ar, ai, br, bi = matrix[0], matrix[1], matrix[2], matrix[3]
        cr, ci, dr, di = matrix[4], matrix[5], matrix[6], matrix[7]
        for k in range(len(places) // 2):
            first, second = places[2 * k], places[2 * k + 1]
            x, y = load(tile, first), load(tile, second)
            real, imaginary = plus_times(times(ar, x), br, y), plus_times(times(ai, x), bi, y)
            store(tile, first, plus_i_times(real, imaginary))
            real, imaginary = plus_times(times(cr, x), dr, y), plus_times(times(ci, x), di, y)
            store(tile, second, plus_i_times(real, imaginary))
    elif n == 1:
        _apply_dense(tile, spare, matrix, ONE, places)
    elif n == 4:
        _apply_dense(tile, spare, matrix, FOUR, places)
    else:
        _apply_dense(tile, spare, matrix, n, places)


@inner
def _apply_dense(
    tile: np.ndarray, spare: np.ndarray, matrix: np.ndarray, n: int, places: np.ndarray
) -> None:
    """Do the work of `_apply_block` for any n. The loops are unrolled if that is a constant."""
    for k in range(len(places) // n):
        for i in range(n):
            store(spare, WIDTH * i, load(tile, places[n * k + i]))
        for i in range(n):
            x, row = load(spare, 0), matrix[2 * n * i :]
            real, imaginary = times(row[0], x), times(row[1], x)
            for j in range(1, n):
                x = load(spare, WIDTH * j)
                real = plus_times(real, row[2 * j], x)
                imaginary = plus_times(imaginary, row[2 * j + 1], x)
            store(tile, places[n * k + i], plus_i_times(real, imaginary))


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
