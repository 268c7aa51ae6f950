"""List the products of cumulants that make up each cumulant's rate of change.

Let Z(u) = exp K(u) generate the central moments, with variables u_{i,a} whose products on one
site vanish. An entry M[a, b] of a centred term adds M uᵃ ∂_b Z to Ż, and so M uᵃ Z⁻¹ ∂_b Z to K̇.
For a string P that has the letters a, this is a sum of products in which

- the legs with b ≠ 0 are split into blocks;
- the sites of P on legs with a = 0 are split into further blocks, each with a factor −1;
- the rest of P is shared out among all those blocks in every way.

Each block is a cumulant, and a product with a block outside the set is dropped.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from netket_vmcs.methods.cumulants.strings.keys import (
    LETTER,
    LETTER_BITS,
    Geometry,
    Index,
    anchor,
    blank,
    length_of,
    row_of,
    scramble,
)
from netket_vmcs.numerics.compiling import ZERO, compiled, inner

from .table import Entries


class Screen(NamedTuple):
    """A filter that drops nonlinear products with worth[row] × entry_size × Π size < cutoff."""

    worth: np.ndarray
    entry_size: np.ndarray
    size: np.ndarray
    cutoff: float


class Partitions(NamedTuple):
    """Rows `start[n]:start[n + 1]` hold the partitions of n things, with bit masks as blocks."""

    start: np.ndarray
    blocks: np.ndarray
    counts: np.ndarray


class Scratch(NamedTuple):
    """The working memory of `list_products`. A head is the part of a block on a term's legs.

    Attributes:
        place: For each leg of a term, the position in the string of the factor on its site.
        own: The string's factors on legs with a = 0.
        given: The factors of an entry's b.
        counts: How much of each row of `products` is in use, and then of `known` and `found`.
        heads: The codes of each block's head, filled up with zeros.
        known: For each head met for this string: its key, and its range in `found`.
        found: The subsets of the string that complete a head to a tracked string, and its row.
        stack: For each block: its range in `found`, the place in it, and the sites left over.
        products: For each number of factors, the products of this string.
    """

    place: np.ndarray
    own: np.ndarray
    given: np.ndarray
    counts: np.ndarray
    heads: np.ndarray
    codes: np.ndarray
    moved: np.ndarray
    keys: np.ndarray
    known: np.ndarray
    found: np.ndarray
    stack: np.ndarray
    products: np.ndarray

    @classmethod
    def of_size(cls, n_legs: int, room: int) -> "Scratch":
        """Allocate memory for terms on up to `n_legs` sites, with `room` entries in each list."""
        n_factors = 2 * n_legs - 1
        return cls(
            np.empty(n_legs, np.int32),
            np.empty(n_legs, np.int32),
            np.empty(n_legs, np.int32),
            np.empty(n_factors + 2, np.int64),
            np.zeros((n_factors, n_legs + 1), np.int32),
            blank(),
            blank(),
            blank().astype(np.int64),
            np.empty((room, 3), np.int64),
            np.empty((room, 2), np.int32),
            np.empty((n_factors, 4), np.int64),
            np.empty((n_factors, room), np.int32),
        )


@cache
def partitions(largest: int) -> Partitions:
    """List all partitions of the sets of up to `largest` things."""
    levels: list[list[list[int]]] = [[[]]]
    for bit in (1 << n for n in range(largest)):
        joined = [[*p[:k], p[k] | bit, *p[k + 1 :]] for p in levels[-1] for k in range(len(p))]
        levels.append(joined + [[*p, bit] for p in levels[-1]])
    rows = [partition for level in levels for partition in level]
    arrays = (
        np.cumsum([0, *map(len, levels)]),
        [partition + [0] * (largest - len(partition)) for partition in rows],
        [len(partition) for partition in rows],
    )
    return Partitions(*(np.array(array, dtype=np.int32) for array in arrays))


@compiled
def list_products(
    geometry: Geometry, index: Index, entries: Entries, splits: Partitions, screen: Screen,
    codes: np.ndarray, n_means: int, first: int, scratch: Scratch, stream: np.ndarray,
    ends: np.ndarray, dropped: np.ndarray,
) -> int:  # fmt: skip
    """Write the products of the rows from `first` on to `stream`, and return the rows done.

    It stops when `ends` or `stream` is full. A product is written as its entry and then the rows of
    its factors. The products of a row are grouped by their number of factors, and the end of each
    group goes to `ends[row − first]`. `dropped[row]` gets the sum of the squared effects of the
    products that were screened out.
    """
    n_legs, n_entries = entries.sites.shape[1], len(entries.acts)
    place, own, given = scratch.place, scratch.own, scratch.given
    counts = scratch.counts
    written = 0
    for row in range(first, first + len(ends)):
        string = codes[row]
        length = length_of(string)
        for kind in range(len(counts)):
            counts[kind] = 0
        for position in range(length):
            site = string[position] >> LETTER_BITS
            for touch in range(entries.touching_start[site], entries.touching_start[site + 1]):
                term = entries.touching[touch]
                met, rest = locate(entries, term, string, length, place)
                if ~rest & ((1 << position) - 1):
                    continue  # The term was met at an earlier site.
                for changed in range(1, met + 1):
                    if changed & ~met:
                        continue
                    a = row_in_term(entries, term, string, place, changed)
                    n_own = 0
                    for leg in range(n_legs):
                        if (met & ~changed) >> leg & 1:
                            own[n_own] = string[place[leg]]
                            n_own += 1
                    for entry in range(entries.row_start[a], entries.row_start[a + 1]):
                        if not entries.acts[entry]:
                            continue
                        n_given = put_letters(entries, term, entry, given, ZERO)
                        if n_given == 2 and not met & 1:
                            # All heads but the last are looked up once for each string, so the
                            # last should be on the other site, of which there may be very many.
                            given[0], given[1] = given[1], given[0]
                        bound = screen.worth[row] * screen.entry_size[entry]
                        for i in range(splits.start[n_own], splits.start[n_own + 1]):
                            for j in range(splits.start[n_given], splits.start[n_given + 1]):
                                n_blocks = _put_heads(splits, i, own, scratch.heads, ZERO)
                                signed = entry + n_entries * (n_blocks & 1)
                                n_blocks = _put_heads(splits, j, given, scratch.heads, n_blocks)
                                lost = _share_out(
                                    geometry, index, screen, scratch, string, length,
                                    rest, n_blocks, signed, bound, n_means,
                                )  # fmt: skip
                                if lost < 0:
                                    return row - first
                                dropped[row] += lost
        for kind in range(len(scratch.products)):
            if written + counts[kind] > len(stream):
                return row - first
            for k in range(counts[kind]):
                stream[written + k] = scratch.products[kind, k]
            written += counts[kind]
            ends[row - first, kind] = written
    return len(ends)


@inner
def locate(
    entries: Entries, term: int, string: np.ndarray, length: int, place: np.ndarray
) -> tuple[int, int]:
    """Return the term's legs that meet the string, and the string's other factors, as bit masks.

    For each leg that meets the string, `place` gets the position of the factor on that site.
    """
    met, rest = 0, (1 << length) - 1
    for leg in range(len(place)):
        for k in range(length):
            if string[k] >> LETTER_BITS == entries.sites[term, leg]:
                place[leg] = k
                met |= 1 << leg
                rest &= ~(1 << k)
    return met, rest


@inner
def row_in_term(
    entries: Entries, term: int, string: np.ndarray, place: np.ndarray, legs: int
) -> int:
    """Return the term's row whose index a has the string's letters on `legs`, and 0 elsewhere."""
    a = 0
    for leg in range(len(place)):
        site = entries.sites[term, leg]
        if site >= 0:
            a = a * entries.n_letters[site] + (
                string[place[leg]] & LETTER if legs >> leg & 1 else 0
            )
    return entries.first_row[term] + a


@inner
def put_letters(entries: Entries, term: int, entry: int, codes: np.ndarray, count: int) -> int:
    """Append the factors of an entry's b to `codes[:count]`, and return the new count."""
    for leg in range(entries.letters.shape[1]):
        letter = entries.letters[entry, leg]
        if letter:
            codes[count] = entries.sites[term, leg] << LETTER_BITS | letter
            count += 1
    return count


@inner
def _put_heads(splits: Partitions, split: int, codes: np.ndarray, heads: np.ndarray, n: int) -> int:
    """Append the blocks of partition `split` of `codes` to `heads[:n]`, and return the count."""
    for block in range(splits.counts[split]):
        size = 0
        for k in range(len(codes)):
            if splits.blocks[split, block] >> k & 1:
                heads[n + block, size] = codes[k]
                size += 1
        heads[n + block, size] = 0
    return n + splits.counts[split]


@inner
def _anchored_keys(
    geometry: Geometry, scratch: Scratch, block: int, string: np.ndarray, length: int
) -> int:
    """Move a block's head to the first site of an orbit, and return the head's key there.

    `scratch.keys` gets the keys of the string's factors under the same move.
    """
    for k in range(length):
        scratch.codes[k] = string[k]
    size = length
    while scratch.heads[block, size - length]:
        scratch.codes[size] = scratch.heads[block, size - length]
        size += 1
    anchor(geometry, scratch.codes, size, length, scratch.moved)
    key = 0
    for k in range(size):
        scratch.keys[k] = scramble(scratch.moved[k])
        key += scratch.keys[k] * (k >= length)
    return key


@inner
def _share_out(
    geometry: Geometry, index: Index, screen: Screen, scratch: Scratch,
    string: np.ndarray, length: int, rest: int, n_blocks: int, entry: int, bound: float,
    n_means: int,
) -> float:  # fmt: skip
    """Add the products in which the factors `rest` complete the heads to tracked strings.

    Returns the sum of the squares of what is screened out, or −1 if the scratch is too small.
    """
    known, found, stack, products = scratch.known, scratch.found, scratch.stack, scratch.products
    counts = scratch.counts
    size = screen.size
    last = max(n_blocks - 1, 0)
    room = len(found)
    lost = 0.0
    if n_blocks == 0:
        if rest == 0 and counts[0] + 2 <= room:
            # The row after the last stands for the number 1.
            products[0, counts[0]], products[0, counts[0] + 1] = entry, len(size)
            counts[0] += 2
        elif rest == 0:
            return -1.0
        return lost

    for block in range(last):
        name, k = 0, 0
        while scratch.heads[block, k]:
            name += scramble(scratch.heads[block, k])
            k += 1
        head = 0
        while head < counts[-2] and known[head, 0] != name:
            head += 1
        if head == counts[-2]:
            if head == room or counts[-1] + (1 << length) > room:
                return -1.0
            key = _anchored_keys(geometry, scratch, block, string, length)
            subset = 0
            known[head, 0], known[head, 1] = name, counts[-1]
            for step in range(1, 1 << length):  # In Gray code, one factor changes at a time.
                row = row_of(index, key)
                if row >= n_means:
                    found[counts[-1], 0], found[counts[-1], 1] = subset, row
                    counts[-1] += 1
                k = 0
                while not step >> k & 1:
                    k += 1
                subset ^= 1 << k
                key += scratch.keys[k] if subset >> k & 1 else -scratch.keys[k]
            row = row_of(index, key)
            if row >= n_means:
                found[counts[-1], 0], found[counts[-1], 1] = subset, row
                counts[-1] += 1
            known[head, 2] = counts[-1]
            counts[-2] += 1
        stack[block, 0], stack[block, 1] = known[head, 1], known[head, 2]
        if stack[block, 0] == stack[block, 1]:
            return lost

    head_key = _anchored_keys(geometry, scratch, last, string, length)
    depth = 0
    stack[0, 2], stack[0, 3] = stack[0, 0] - 1, rest
    while depth >= 0:
        left = stack[depth, 3]
        if depth < last:
            k = stack[depth, 2] + 1
            while k < stack[depth, 1] and found[k, 0] & ~left:
                k += 1
            stack[depth, 2] = k
            if k == stack[depth, 1]:
                depth -= 1
            else:
                depth += 1
                stack[depth, 2], stack[depth, 3] = stack[depth, 0] - 1, left & ~found[k, 0]
            continue
        depth -= 1
        key = head_key
        for k in range(length):
            key += scratch.keys[k] * (left >> k & 1)
        # A mean has no fluctuation, but alone it tells how a change of the means spreads.
        row = row_of(index, key)
        if row < (n_means if last else 0):
            continue
        if counts[last] + last + 2 > room:
            return -1.0
        at = counts[last]
        weight = bound * size[row]
        products[last, at], products[last, at + last + 1] = entry, row
        for block in range(last):
            products[last, at + block + 1] = found[stack[block, 2], 1]
            weight *= size[found[stack[block, 2], 1]]
        if last and weight < screen.cutoff:
            lost += weight * weight
        else:
            counts[last] += last + 2
    return lost
