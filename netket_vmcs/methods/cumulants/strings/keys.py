"""Strings as rows of integers, and the hash keys by which they and their images are found.

A factor B_a on a site has the code `site << LETTER_BITS | a`, and a row is filled up with zeros.
A string's key is the sum of its scrambled codes, so it needs no order and splits with the string.
"""

from typing import NamedTuple

import numpy as np

from netket_vmcs.numerics.compiling import compiled, inner
from netket_vmcs.operators.symmetry.group import Group

LETTER_BITS = 10
LETTER = (1 << LETTER_BITS) - 1
MAX_LENGTH = 12


class Geometry(NamedTuple):
    """A `Group`, as the arrays of its attributes of the same names."""

    orbit: np.ndarray
    moves: np.ndarray
    next_move: np.ndarray
    stabilisers: np.ndarray
    stabiliser_index: np.ndarray
    stabiliser_start: np.ndarray

    @classmethod
    def of(cls, group: Group) -> "Geometry":
        arrays = (group.orbit, *group.moves, *group.stabilisers)
        return cls(*(np.array(array, dtype=np.int32, order="C") for array in arrays))


class Index(NamedTuple):
    """A hash table from keys to rows. Most keys are absent, which the small `sieve` tells."""

    keys: np.ndarray
    rows: np.ndarray
    sieve: np.ndarray

    @classmethod
    def with_room_for(cls, count: int) -> "Index":
        size = 1 << int(1.5 * count + 8).bit_length()
        return cls(np.zeros(size, np.int64), np.empty(size, np.int32), np.zeros(size, np.uint8))


def blank() -> np.ndarray:
    """Room for a string and the legs of a term."""
    return np.empty(MAX_LENGTH + 6, np.int32)


def encode(sites: np.ndarray, letters: np.ndarray) -> np.ndarray:
    """Rows (T, MAX_LENGTH) from sites and letters (T, r). Zeros must come last in `letters`."""
    codes = np.zeros((len(sites), MAX_LENGTH), np.int32)
    codes[:, : sites.shape[1]] = np.where(letters > 0, sites << LETTER_BITS | letters, 0)
    return codes


@inner
def scramble(code: int) -> int:
    """The finaliser of the SplitMix64 generator."""
    x = np.uint64(code) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(x ^ (x >> np.uint64(31)))  # type: ignore[return-value]


@inner
def length_of(codes: np.ndarray) -> int:
    length = 0
    while length < MAX_LENGTH and codes[length]:
        length += 1
    return length


@inner
def anchor(geometry: Geometry, codes: np.ndarray, length: int, at: int, out: np.ndarray) -> None:
    """The image of `codes[:length]` in which the factor `at` is on the first site of its orbit."""
    for k in range(length):
        out[k] = codes[k]
    while geometry.next_move[out[at] >> LETTER_BITS] >= 0:
        move = geometry.next_move[out[at] >> LETTER_BITS]
        for k in range(length):
            out[k] = geometry.moves[move, out[k] >> LETTER_BITS] << LETTER_BITS | out[k] & LETTER


@inner
def kind_of(geometry: Geometry, code: int) -> int:
    """What no symmetry changes about a factor."""
    return geometry.orbit[code >> LETTER_BITS] << LETTER_BITS | code & LETTER


@inner
def rotated_key(geometry: Geometry, codes: np.ndarray, length: int, turn: int) -> int:
    element, key = geometry.stabiliser_index[turn], 0
    for k in range(length):
        site = geometry.stabilisers[element, codes[k] >> LETTER_BITS]
        key += scramble(site << LETTER_BITS | codes[k] & LETTER)
    return key


@inner
def canonical_key(
    geometry: Geometry, codes: np.ndarray, length: int, scratch: np.ndarray
) -> tuple[int, int]:
    """The key that all images of a string share, and how many symmetries leave it as it is."""
    lowest = kind_of(geometry, codes[0])
    for k in range(1, length):
        lowest = min(lowest, kind_of(geometry, codes[k]))
    orbit, best, n_fixing = lowest >> LETTER_BITS, 0, 0
    for k in range(length):
        if kind_of(geometry, codes[k]) == lowest:
            anchor(geometry, codes, length, k, scratch)
            for turn in range(
                geometry.stabiliser_start[orbit], geometry.stabiliser_start[orbit + 1]
            ):
                key = rotated_key(geometry, scratch, length, turn)
                if n_fixing == 0 or key < best:
                    best, n_fixing = key, 0
                n_fixing += key == best
    return best, n_fixing


@inner
def slot_of(keys: np.ndarray, key: int) -> int:
    """Where `key` is in a hash table, or else where it belongs."""
    slot = key & (len(keys) - 1)
    while keys[slot] != key and keys[slot] != 0:
        slot = (slot + 1) & (len(keys) - 1)
    return slot


@inner
def row_of(index: Index, key: int) -> int:
    """−1 if there is none."""
    if not index.sieve[(key >> 32) & (len(index.sieve) - 1)] >> (key >> 29 & 7) & 1:
        return -1
    slot = slot_of(index.keys, key)
    return index.rows[slot] if index.keys[slot] == key else -1


@compiled
def canonical_keys(
    geometry: Geometry, codes: np.ndarray, out: np.ndarray, moved: np.ndarray
) -> None:
    """Both values of `canonical_key`, for each row."""
    for row in range(len(codes)):
        out[row, 0], out[row, 1] = canonical_key(geometry, codes[row], length_of(codes[row]), moved)


@compiled
def fill_index(geometry: Geometry, codes: np.ndarray, index: Index, moved: np.ndarray) -> None:
    """Enter each image that holds a first site, so that one `anchor` suffices to find a string."""
    for row in range(len(codes)):
        length = length_of(codes[row])
        for k in range(length):
            anchor(geometry, codes[row], length, k, moved)
            orbit = geometry.orbit[moved[k] >> LETTER_BITS]
            for turn in range(
                geometry.stabiliser_start[orbit], geometry.stabiliser_start[orbit + 1]
            ):
                key = rotated_key(geometry, moved, length, turn)
                slot = slot_of(index.keys, key)
                index.keys[slot], index.rows[slot] = key, row
                index.sieve[(key >> 32) & (len(index.sieve) - 1)] |= 1 << (key >> 29 & 7)


@compiled
def rows_of(index: Index, keys: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(keys)):
        out[k] = row_of(index, keys[k])
