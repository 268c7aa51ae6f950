"""The loop that takes a `Table`'s terms to the basis (1, B − m), and its derivative."""

import numpy as np

from netket_vmcs.numerics.compiling import FOUR, ONE, SIXTEEN, compiled, inner


@compiled
def centre(
    terms: np.ndarray, means: np.ndarray, legs: np.ndarray, sources: np.ndarray,
    targets: np.ndarray, positions: np.ndarray, values: np.ndarray,
) -> None:  # fmt: skip
    """Centre `terms` on the `means` in place, and move their mean fields to the smaller terms.

    `values` gets the elements at `positions`, and then their negatives.
    """
    _shift_all(terms, means, legs)
    for k in range(len(sources)):
        terms[targets[k]] += terms[sources[k]]
    for leg in range(len(legs)):
        start, before, size, after = legs[leg, 0], legs[leg, 1], legs[leg, 2], legs[leg, 3]
        if size == 4 and before == 1 and after == 16:
            _remove_mean_field(terms[start:], ONE, FOUR, SIXTEEN)
        elif size == 4 and before == 16 and after == 1:
            _remove_mean_field(terms[start:], SIXTEEN, FOUR, ONE)
        else:
            _remove_mean_field(terms[start:], before, size, after)
    for k in range(len(positions)):
        values[k], values[len(positions) + k] = terms[positions[k]], -terms[positions[k]]


@compiled
def pull_back_centring(
    terms: np.ndarray, means: np.ndarray, legs: np.ndarray, sources: np.ndarray,
    targets: np.ndarray, weights: np.ndarray, by_means: np.ndarray,
) -> None:  # fmt: skip
    """Differentiate `centre` in reverse, given the `weights` of the centred terms' elements.

    `weights` is overwritten with the derivative by the `terms`. The derivative by the `means` is
    added to `by_means`.
    """
    for leg in range(len(legs)):
        start, before, size, after = legs[leg, 0], legs[leg, 1], legs[leg, 2], legs[leg, 3]
        for corner in range(start, start + before * size * size * after, size * size * after):
            for k in range(corner, corner + after):
                total = 0.0
                for letter in range(size):
                    total += weights[k + letter * (size + 1) * after]
                weights[k] -= total
    for k in range(len(sources) - 1, -1, -1):
        weights[sources[k]] += weights[targets[k]]
    _shift_all(terms, means, legs)
    # The shifts commute, so the derivative by any mean is a commutator with the shifted term.
    for is_undoing in (False, True):
        for leg in range(len(legs)):
            start, before, size, after = legs[leg, 0], legs[leg, 1], legs[leg, 2], legs[leg, 3]
            own = terms[start:], weights[start:], means[legs[leg, 4] :], by_means[legs[leg, 4] :]
            if size == 4 and before == 1 and after == 16:
                _pull_back_shift(*own, ONE, FOUR, SIXTEEN, is_undoing)
            elif size == 4 and before == 16 and after == 1:
                _pull_back_shift(*own, SIXTEEN, FOUR, ONE, is_undoing)
            else:
                _pull_back_shift(*own, before, size, after, is_undoing)


@inner
def _pull_back_shift(
    term: np.ndarray, weights: np.ndarray, means: np.ndarray, by_means: np.ndarray, before: int,
    size: int, after: int, is_undoing: bool,
) -> None:  # fmt: skip
    """Add one leg's derivative to `by_means`.

    If `is_undoing`, apply the transpose of `_shift` to the `weights` instead.
    """
    row = size * after
    for letter in range(1, size):
        mean = means[letter - 1]
        total = 0.0
        for outer in range(before):
            for other in range(size):
                left, top = (outer * size + other) * row, outer * size * row + other * after
                for k in range(after):
                    if is_undoing:
                        weights[top + k] -= mean * weights[top + letter * row + k]
                    else:
                        total += weights[left + k] * term[left + letter * after + k]
                        total -= weights[top + letter * row + k] * term[top + k]
            for other in range(size * is_undoing):
                left = (outer * size + other) * row
                for k in range(after):
                    weights[left + letter * after + k] += mean * weights[left + k]
        by_means[letter - 1] += total


@inner
def _shift_all(terms: np.ndarray, means: np.ndarray, legs: np.ndarray) -> None:
    """Apply `_shift` to every leg of every term."""
    for leg in range(len(legs)):
        start, before, size, after = legs[leg, 0], legs[leg, 1], legs[leg, 2], legs[leg, 3]
        term, own = terms[start:], means[legs[leg, 4] :]
        # Pairs of spins 1/2 can be very many, and loops of known lengths are unrolled.
        if size == 4 and before == 1 and after == 16:
            _shift_spin(term, own, ONE, SIXTEEN)
        elif size == 4 and before == 16 and after == 1:
            _shift_spin(term, own, SIXTEEN, ONE)
        else:
            _shift(term, own, before, size, after)


@inner
def _shift(term: np.ndarray, means: np.ndarray, before: int, size: int, after: int) -> None:
    """Apply the change of basis T M T⁻¹ to one leg of a `term` (before, size, size, after)."""
    for letter in range(1, size):
        mean = means[letter - 1]
        if mean != 0:
            for row in range(before * size):
                for k in range(after):
                    term[row * size * after + k] += mean * term[(row * size + letter) * after + k]
    for letter in range(1, size):
        mean = means[letter - 1]
        if mean != 0:
            for outer in range(before):
                corner = outer * size * size * after
                for k in range(size * after):
                    term[corner + letter * size * after + k] -= mean * term[corner + k]


@inner
def _shift_spin(term: np.ndarray, means: np.ndarray, before: int, after: int) -> None:
    """Do the same as `_shift` for a size of 4, with a third of the writes."""
    x, y, z = means[0], means[1], means[2]
    for outer in range(before):
        for k in range(after):
            at = outer * 16 * after + k
            for row in range(4):
                a = at + 4 * row * after
                term[a] += x * term[a + after] + y * term[a + 2 * after] + z * term[a + 3 * after]
            for column in range(4):
                b = at + column * after
                top = term[b]
                term[b + 4 * after] -= x * top
                term[b + 8 * after] -= y * top
                term[b + 12 * after] -= z * top


@inner
def _remove_mean_field(term: np.ndarray, before: int, size: int, after: int) -> None:
    """Subtract from `term` the part that acts as the identity on the middle leg."""
    for outer in range(before):
        corner = outer * size * size * after
        for letter in range(size - 1, -1, -1):
            for k in range(after):
                term[corner + letter * (size + 1) * after + k] -= term[corner + k]
