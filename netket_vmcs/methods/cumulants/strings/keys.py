"""Strings as rows of integers, and the hash keys by which they and their images are found.

A factor B_a on a site has the code `site << LETTER_BITS | a`, and a row is filled up with zeros.
A string's key is the sum of its hashed codes. The order of the factors therefore does not matter,
and the keys of the parts of a string add up to the key of the whole.
"""

from typing import NamedTuple

import numpy as np

from netket_vmcs.numerics.compiling import compiled, inner
from netket_vmcs.operators.symmetry.group import Group

LETTER_BITS = 10
"""The letter a takes this many of the lowest bits of a code."""
LETTER = (1 << LETTER_BITS) - 1
"""This bit mask extracts the letter from a code."""
MAX_LENGTH = 12
"""A string has at most this many factors, which is the width of its row."""


class Geometry(NamedTuple):
    """A `Group` as plain arrays for compiled loops, named after its attributes."""

    orbit: np.ndarray
    moves: np.ndarray
    next_move: np.ndarray
    stabilisers: np.ndarray
    stabiliser_index: np.ndarray
    stabiliser_start: np.ndarray

    @classmethod
    def of(cls, group: Group) -> "Geometry":
        """Copy the tables of `group` into contiguous arrays of 32-bit integers."""
        arrays = (group.orbit, *group.moves, *group.stabilisers)
        return cls(*(np.array(array, dtype=np.int32, order="C") for array in arrays))


class Index(NamedTuple):
    """A hash table from keys to rows. The bit filter `sieve` quickly rejects most absent keys."""

    keys: np.ndarray
    rows: np.ndarray
    sieve: np.ndarray

    @classmethod
    def with_room_for(cls, count: int) -> "Index":
        """Allocate an empty table for up to `count` keys."""
        size = 1 << int(1.5 * count + 8).bit_length()
        return cls(np.zeros(size, np.int64), np.empty(size, np.int32), np.zeros(size, np.uint8))


def blank() -> np.ndarray:
    """Allocate working memory for the codes of a string and of the legs of a term."""
    return np.empty(MAX_LENGTH + 6, np.int32)


def encode(sites: np.ndarray, letters: np.ndarray) -> np.ndarray:
    """Encode sites and letters (T, r) as rows (T, MAX_LENGTH). Zero letters must come last."""
    codes = np.zeros((len(sites), MAX_LENGTH), np.int32)
    codes[:, : sites.shape[1]] = np.where(letters > 0, sites << LETTER_BITS | letters, 0)
    return codes


@inner
def scramble(code: int) -> int:
    """Hash a code with the finaliser of the SplitMix64 generator."""
    x = np.uint64(code) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(x ^ (x >> np.uint64(31)))  # type: ignore[return-value]


@inner
def length_of(codes: np.ndarray) -> int:
    """Return the number of factors in one row of codes."""
    length = 0
    while length < MAX_LENGTH and codes[length]:
        length += 1
    return length


@inner
def anchor(geometry: Geometry, codes: np.ndarray, length: int, at: int, out: np.ndarray) -> None:
    """Write to `out` an image of the string with factor `at` on the first site of its orbit."""
    for k in range(length):
        out[k] = codes[k]
    while geometry.next_move[out[at] >> LETTER_BITS] >= 0:
        move = geometry.next_move[out[at] >> LETTER_BITS]
        for k in range(length):
            out[k] = geometry.moves[move, out[k] >> LETTER_BITS] << LETTER_BITS | out[k] & LETTER


@inner
def kind_of(geometry: Geometry, code: int) -> int:
    """Return the orbit and the letter of a factor as one code, which no symmetry changes."""
    return geometry.orbit[code >> LETTER_BITS] << LETTER_BITS | code & LETTER


@inner
def rotated_key(geometry: Geometry, codes: np.ndarray, length: int, stabiliser: int) -> int:
    """Return the key of the string's image under entry `stabiliser` of `stabiliser_index`."""
    element = geometry.stabiliser_index[stabiliser]
    key = 0
    for k in range(length):
        site = geometry.stabilisers[element, codes[k] >> LETTER_BITS]
        key += scramble(site << LETTER_BITS | codes[k] & LETTER)
    return key


@inner
def canonical_key(
    geometry: Geometry, codes: np.ndarray, length: int, scratch: np.ndarray
) -> tuple[int, int]:
    """Return the key that all images of a string share, and how many symmetries keep it."""
    # The anchor is a factor that few symmetries keep in place, unlike a cavity among its atoms.
    lowest, fewest = 0, 1 << 62
    for k in range(length):
        kind = kind_of(geometry, codes[k])
        start = geometry.stabiliser_start
        count = start[(kind >> LETTER_BITS) + 1] - start[kind >> LETTER_BITS]
        if count < fewest or (count == fewest and kind < lowest):
            lowest, fewest = kind, count
    orbit = lowest >> LETTER_BITS
    best, n_fixing = 0, 0
    for k in range(length):
        if kind_of(geometry, codes[k]) == lowest:
            anchor(geometry, codes, length, k, scratch)
            for stabiliser in range(
                geometry.stabiliser_start[orbit], geometry.stabiliser_start[orbit + 1]
            ):
                key = rotated_key(geometry, scratch, length, stabiliser)
                if n_fixing == 0 or key < best:
                    best, n_fixing = key, 0
                n_fixing += key == best
    return best, n_fixing


@inner
def slot_of(keys: np.ndarray, key: int) -> int:
    """Return the slot of `key` in a hash table, or else the empty slot where it belongs."""
    slot = key & (len(keys) - 1)
    while keys[slot] != key and keys[slot] != 0:
        slot = (slot + 1) & (len(keys) - 1)
    return slot


@inner
def row_of(index: Index, key: int) -> int:
    """Return the row stored under `key`, or −1 if there is none."""
    if not index.sieve[(key >> 32) & (len(index.sieve) - 1)] >> (key >> 29 & 7) & 1:
        return -1
    slot = slot_of(index.keys, key)
    return index.rows[slot] if index.keys[slot] == key else -1


@compiled
def canonical_keys(
    geometry: Geometry, codes: np.ndarray, out: np.ndarray, moved: np.ndarray
) -> None:
    """Write both values of `canonical_key` for each row of `codes` to `out` (T, 2)."""
    for row in range(len(codes)):
        out[row, 0], out[row, 1] = canonical_key(geometry, codes[row], length_of(codes[row]), moved)


@compiled
def fill_index(geometry: Geometry, codes: np.ndarray, index: Index, moved: np.ndarray) -> None:
    """Enter each image with a factor on an orbit's first site, so that one `anchor` finds it."""
    for row in range(len(codes)):
        length = length_of(codes[row])
        for k in range(length):
            anchor(geometry, codes[row], length, k, moved)
            orbit = geometry.orbit[moved[k] >> LETTER_BITS]
            for stabiliser in range(
                geometry.stabiliser_start[orbit], geometry.stabiliser_start[orbit + 1]
            ):
                key = rotated_key(geometry, moved, length, stabiliser)
                slot = slot_of(index.keys, key)
                index.keys[slot], index.rows[slot] = key, row
                index.sieve[(key >> 32) & (len(index.sieve) - 1)] |= 1 << (key >> 29 & 7)


@compiled
def rows_of(index: Index, keys: np.ndarray, out: np.ndarray) -> None:
    """Write `row_of` each of the `keys` to `out`."""
    for k in range(len(keys)):
        out[k] = row_of(index, keys[k])
