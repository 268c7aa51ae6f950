"""Find the strings just outside a set, how fast the set feeds them, and how they act back on it.

These are called the dropped strings. The sums are found for several states at once, which make up
their last axis.
"""

from collections.abc import Callable, Iterator
from itertools import takewhile
from typing import Any, NamedTuple, TypeVar

import numpy as np

from netket_vmcs.methods.cumulants.strings.keys import (
    LETTER,
    LETTER_BITS,
    MAX_LENGTH,
    Geometry,
    Index,
    blank,
    canonical_key,
    kind_of,
    length_of,
    row_of,
    scramble,
    slot_of,
)
from netket_vmcs.methods.cumulants.strings.sets import StringSet
from netket_vmcs.methods.cumulants.tuning import TUNING
from netket_vmcs.numerics.compiling import N_THREADS, ZERO, compiled, inner, one_by_one
from netket_vmcs.operators.symmetry.group import Group

from .products import locate, put_letters, row_in_term
from .reach import Reach
from .table import Entries, Table

R = TypeVar("R")

_NUMBERS_AT_ONCE = 1_500_000
"""The dropped strings get about one part for this many values (strings × states) of the set."""
_SMALLER_BY_SITES = 50
"""A split by sites has up to this many times more parts, since each skips most of the set."""
_FEWEST_SITES = 3
"""Each of those parts has at least this many sites that no symmetry relates."""


class DroppedStrings(NamedTuple):
    """The strings Q just outside the set, with sums over the strings P in it for each state.

    Attributes:
        codes: The strings. Of one that is longer than a row, only the first factors are given.
        fits: Whether Q is short enough to join a set. The others must still count as error.
        n_images: The size of Q's orbit.
        feed: Σ M[Q, P] κ_P, the rate at which κ_Q would grow from zero.
        echo: An estimate of the squared rate at which longer paths, which `feed` misses, feed Q.
        felt: Σ M[P, Q]² sensitivity_P, the squared effect of a unit κ_Q on the observables.
        rows: The rows in the set of the strings P that may have a link to one of them.
        self_energy: For each of those P, Σ M[P, Q] M[Q, P] lifetime_Q, the rate at which these
            strings would change κ_P in return. The links that `Reach` passes over count in it,
            through a sample of them. It is empty unless `fading` was given, and so are the `links`.
        links: For each M[P, Q] that was followed: the place of P in `rows`, that of Q, and the
            entry of the table, (L, 3).
    """

    codes: np.ndarray
    fits: np.ndarray
    n_images: np.ndarray
    feed: np.ndarray
    echo: np.ndarray
    felt: np.ndarray
    rows: np.ndarray
    self_energy: np.ndarray
    links: np.ndarray


class Fading(NamedTuple):
    """A string's lifetime is 1/(`least` + the sum of its factors' `rates`). Those are (N, D)."""

    rates: np.ndarray
    least: np.float32

    def lifetimes(self, codes: np.ndarray) -> np.ndarray:
        """Return the lifetime of each string."""
        rates = np.full(len(codes), self.least)
        for column in takewhile(np.any, map(np.ascontiguousarray, codes.T)):
            rates += self.rates[column >> LETTER_BITS, column & LETTER] * (column > 0)
        return 1 / rates


class _Split(NamedTuple):
    """A split of the dropped strings into `number` parts, which are surveyed separately.

    A string belongs to the lowest `of_site` among its sites. If that array is empty, a hash
    decides.

    Attributes:
        lowest: For each site, the lowest part among the sites that share a term with it.
        highest: For each site, the highest such part.
    """

    number: int
    of_site: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def of(cls, group: Group, entries: Entries, number: int) -> "_Split":
        """Split by sites if few sites border on other parts, and otherwise by a hash."""
        of_site = (group.orbit * number // len(group.first)).astype(np.int32)
        joined = np.where(entries.sites < 0, entries.sites[:, :1], entries.sites)
        lowest, highest = of_site.copy(), of_site.copy()
        np.minimum.at(lowest, joined, of_site[joined].min(axis=1, keepdims=True))
        np.maximum.at(highest, joined, of_site[joined].max(axis=1, keepdims=True))
        if (
            len(group.first) >= _FEWEST_SITES * number
            and np.mean(highest - lowest) < 0.5 + number / 4
        ):
            return cls(number, of_site, lowest, highest)
        return cls(number, of_site[:0], 0 * lowest, 0 * highest + number)

    def range_of(self, strings: StringSet, n_legs: int) -> tuple[np.ndarray, np.ndarray]:
        """Return for each of `strings` the lowest and the highest part that it may be linked to.

        A term leaves all but `n_legs` of a string's factors in place.
        """
        codes = strings.codes[:, : strings.lengths.max()]
        sites = np.where(codes > 0, codes, codes[:, :1]) >> LETTER_BITS
        highest = self.highest[sites].max(axis=1)
        if len(self.of_site) and codes.shape[1] > n_legs:
            own = np.where(codes > 0, self.of_site[sites], self.number)
            highest = np.minimum(highest, np.partition(own, n_legs, axis=1)[:, n_legs])
        return self.lowest[sites].min(axis=1), highest


class _Outside(NamedTuple):
    """The dropped strings `found` so far in one part, and how many symmetries keep each."""

    geometry: Geometry
    tracked: Index
    part: int
    parts: _Split
    seen: Index
    found: np.ndarray
    n_fixing: np.ndarray
    n_found: np.ndarray
    scratch: np.ndarray


def survey_dropped(
    strings: StringSet, table: Table, coefficients: np.ndarray, values: np.ndarray,
    sensitivity: np.ndarray, digest: Callable[[DroppedStrings], R], are_changes: bool = False,
    reach: Reach | None = None, fading: Fading | None = None,
) -> Iterator[R]:  # fmt: skip
    """Find the dropped strings part by part, and yield `digest` of each part.

    The parts save memory, since the dropped strings are many times more than the set.

    Args:
        coefficients: The values of the table's entries, (…, 2E).
        values: The means and the cumulants, (…, n).
        sensitivity: The squared effect of each mean and cumulant on the observables, (…, n).
        are_changes: Whether the `values` are a small change of the state, and not the state.
        reach: The terms to follow from each string, by default all.
        fading: The lifetimes for `DroppedStrings.self_energy`.
    """
    lattice = strings.lattice
    n_states = values.size // len(strings)
    feeds = (strings.lengths > 1) | are_changes
    weighted = values * (feeds * strings.n_images).astype(values.dtype)
    arrays = (coefficients, weighted, sensitivity)
    lanes = tuple(np.array(x.reshape(n_states, -1).T, np.float32, order="C") for x in arrays)
    n_parts = 1 if len(strings) < 200 else N_THREADS
    rounds = len(strings) * n_states / (_NUMBERS_AT_ONCE * N_THREADS)
    finer = min(
        _SMALLER_BY_SITES * rounds, len(lattice.group.first) / (_FEWEST_SITES * n_parts) - 1
    )
    parts = _Split.of(lattice.group, table.entries, n_parts * int(1 + max(finer, rounds)))
    if not len(parts.of_site):
        parts = _Split.of(lattice.group, table.entries, n_parts * int(1 + rounds))
    born, making = table.sources()
    _, first = np.unique(lattice.canonical(born)[0], return_index=True)
    first = first[:0] if are_changes else first
    reach = reach or Reach.unlimited(strings, table)
    sources = (born[first], making[first])
    lists_links = fading is not None
    fading = fading or Fading(np.zeros((0, 0), np.float32), np.float32(0))
    fixed = (table.entries, reach, fading, strings.codes, *sources, lanes, lattice.group.order)
    n_legs = table.entries.sites.shape[1]
    neighbours = np.diff(table.entries.touching_start).max()
    neighbours = TUNING.followed_couplings + 1 if reach.faintest.any() else neighbours
    index = strings.index  # It is cached, and must be built before the threads start.
    echo = np.float32(TUNING.echo**2)

    lowest, highest = parts.range_of(strings, n_legs)
    # The room that one part has needed is given to all later ones.
    least_room = int(len(first) + 1000 + 1.5 * neighbours * strings.lengths.sum() / parts.number)

    def survey(part: int) -> R:
        nonlocal least_room
        rows = np.flatnonzero((lowest <= part) & (part <= highest))
        while True:
            room = least_room
            codes = np.zeros((room, MAX_LENGTH + 1), np.int32)
            n_fixing = np.empty(room, np.int32)
            found = (Index.with_room_for(room), codes, n_fixing, np.zeros(1, np.int64))
            outside = _Outside(lattice.geometry, index, part, parts, *found, blank())
            sums = np.zeros((room, 3, n_states), np.float32)
            returned = np.zeros((len(rows) * lists_links, n_states), np.float32)
            links = np.empty((8 * room * lists_links, 3), np.int32)
            outputs = (outside, sums, returned, links)
            n_links = _survey(*fixed, rows, *outputs, blank()[:n_legs], blank(), echo)
            if (count := outside.n_found[0]) < room and n_links <= len(links):
                n_images = (lattice.group.order / n_fixing[:count]).astype(np.float32)
                listed = (codes[:count, :-1], codes[:count, -1] == 0, n_images)
                feed, echoes, felt = sums[:count].swapaxes(0, 1)
                by_set = (rows, returned, links[:n_links])
                return digest(DroppedStrings(*listed, feed, echoes, felt, *by_set))
            least_room = 2 * room

    return one_by_one(survey, range(parts.number))


@compiled
def _survey(
    entries: Entries, reach: Reach, fading: Fading, codes: np.ndarray, born: np.ndarray,
    making: np.ndarray, lanes: tuple[np.ndarray, ...], order: int, rows: np.ndarray,
    outside: _Outside, sums: np.ndarray, self_energy: np.ndarray, links: np.ndarray,
    place: np.ndarray, other: np.ndarray, echo: np.float32,
) -> int:  # fmt: skip
    """Fill the outputs of one part, and return its number of links, even if they do not fit."""
    coefficients, weighted, sensitivity = lanes
    n_links = 0
    for k in range(len(born)):
        q = _find_or_add(outside, born[k], length_of(born[k]), np.bool_(True))
        if q >= 0:
            for s in range(sums.shape[2]):
                sums[q, 0, s] += coefficients[making[k], s]
    for own in range(len(rows)):
        row = rows[own]
        string = codes[row]
        length = length_of(string)
        for position in range(length):
            site = string[position] >> LETTER_BITS
            for touch in range(entries.touching_start[site], entries.touching_start[site + 1]):
                term = entries.touching[touch]
                chance = 1.0
                is_followed = reach.strengths[term] >= reach.faintest[row]
                if not is_followed:
                    chance = reach.sampled * reach.strengths[term] / reach.faintest[row]
                    draw = scramble(row * len(reach.strengths) + term) >> 11 & (1 << 40) - 1
                    if draw >= chance * (1 << 40) or not len(self_energy):
                        continue
                met, rest = locate(entries, term, string, length, place)
                if ~rest & ((1 << position) - 1):
                    continue
                a = row_in_term(entries, term, string, place, met)
                n_kept = ZERO
                for k in range(length):
                    other[n_kept] = string[k]
                    n_kept += rest >> k & 1
                if not _may_be_in_part(outside, other, n_kept, entries.sites[term]):
                    continue
                for entry in range(entries.row_start[a], entries.row_start[a + 1]):
                    size = put_letters(entries, term, entry, other, n_kept)
                    q = _find_or_add(outside, other, size, is_followed) if n_kept < size else -1
                    if q < 0:
                        continue
                    back = entries.mirror[entry]
                    rate = fading.least
                    if len(self_energy):
                        for k in range(size):
                            rate += fading.rates[other[k] >> LETTER_BITS, other[k] & LETTER]
                        for s in range(sums.shape[2]):
                            up, down = coefficients[entry, s], coefficients[back, s]
                            self_energy[own, s] += up / (rate * chance) * down
                        if is_followed and n_links < len(links):
                            links[n_links, 0], links[n_links, 1], links[n_links, 2] = own, q, entry
                        n_links += is_followed
                    share = np.float32(outside.n_fixing[q] / order)
                    for s in range(sums.shape[2] if is_followed else 0):
                        up, down = coefficients[entry, s], coefficients[back, s]
                        value = share * weighted[row, s]
                        sums[q, 0, s] += down * value
                        sums[q, 1, s] += echo * (up * value) * (up * value)
                        sums[q, 2, s] += (up * up + echo * down * down) * sensitivity[row, s]
    return n_links


@inner
def _may_be_in_part(outside: _Outside, kept: np.ndarray, length: int, sites: np.ndarray) -> bool:
    """Tell whether a string with the factors `kept` and some on `sites` can belong to the part."""
    of_site = outside.parts.of_site
    if not len(of_site):
        return True
    home = outside.parts.number
    for k in range(length):
        home = min(home, of_site[kept[k] >> LETTER_BITS])
    is_met = home == outside.part
    for leg in range(len(sites)):
        is_met |= sites[leg] >= 0 and of_site[sites[leg]] == outside.part
    return is_met and home >= outside.part


@inner
def _find_or_add(outside: _Outside, string: np.ndarray, length: int, is_listed: Any) -> int:
    """Return the row of a dropped string in `outside.found`, and add the string if it is new.

    The result is −1 if the string is in the set, belongs to another part, or finds no room. If
    `is_listed` is False, nothing is added, and the result for any other string is 0.
    """
    geometry, index, part, parts, seen, found, n_fixing, count, scratch = outside
    letters = 0
    home = parts.number
    for k in range(length):
        if len(parts.of_site):
            home = min(home, parts.of_site[string[k] >> LETTER_BITS])
        else:
            letters += scramble(kind_of(geometry, string[k]))
            home = (letters >> 40 & 0xFFFF) * parts.number >> 16
    if home != part or count[0] == len(found):
        return -1
    key, own_fixing = canonical_key(geometry, string, length, scratch)
    if row_of(index, key) >= 0:
        return -1
    if not is_listed:
        return 0
    slot = slot_of(seen.keys, key)
    if seen.keys[slot] != key:
        seen.keys[slot], seen.rows[slot], n_fixing[count[0]] = key, count[0], own_fixing
        for k in range(min(length, found.shape[1])):
            found[count[0], k] = string[k]
        count[0] += 1
    return seen.rows[slot]
