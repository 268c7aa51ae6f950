"""The set of strings whose cumulants are followed, with one string for each orbit."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import groupby
from math import prod

import numpy as np

from netket_vmcs.numerics.memory import RUNTIME_BYTES, require_bytes
from netket_vmcs.operators.algebra.strings import Sites
from netket_vmcs.operators.symmetry.group import Group

from . import keys
from .keys import LETTER, LETTER_BITS, MAX_LENGTH, Geometry, Index, encode

_LISTABLE = 300_000
"""All strings of a lattice are listed only if there are at most this many, images included."""


class Lattice:
    """Sites with a symmetry group, each with a dimension of its own.

    Attributes:
        n_letters: The number D = d² of each site's basis operators, (N,).
        mean_start: Where the Bloch vector of each orbit starts among the means, (O + 1,).
        is_mean: Which entries of the orbits' Bloch vectors (O, A) are means, and not padding.
    """

    def __init__(self, group: Group, dims: Sequence[int]) -> None:
        self.group = group
        self.geometry = Geometry.of(group)
        self.dims = tuple(dims)
        self.n_letters = np.array(dims, dtype=np.int32) ** 2
        self.mean_start = np.append(0, np.cumsum(self.n_letters[group.first] - 1))
        self.n_means = int(self.mean_start[-1])
        self.is_mean = np.arange(self.n_letters.max() - 1) < np.diff(self.mean_start)[:, None]

    def canonical(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return for each string the key of its orbit, and how many symmetries keep it."""
        out = np.empty((len(codes), 2), np.int64)
        keys.canonical_keys(self.geometry, np.ascontiguousarray(codes), out, keys.blank())
        return out[:, 0].copy(), out[:, 1].copy()

    def first_of_each(self, codes: np.ndarray) -> np.ndarray:
        """Return the row in `codes` of the first string of each orbit, in increasing order."""
        return np.sort(np.unique(self.canonical(codes)[0], return_index=True)[1])

    def distinct(self, codes: np.ndarray) -> np.ndarray:
        """Return the first string of each orbit in `codes`, in their order."""
        return codes[self.first_of_each(codes)]

    def mean_strings(self) -> np.ndarray:
        """Return the one-site strings on the first site of each orbit, (n_means, MAX_LENGTH)."""
        counts = np.diff(self.mean_start)
        letters = np.arange(self.n_means) - np.repeat(self.mean_start[:-1], counts) + 1
        return encode(np.repeat(self.group.first, counts)[:, None], letters[:, None])

    @cached_property
    def n_strings(self) -> float:
        """The number of all strings, images included, or infinity if some are too long to hold."""
        return prod(self.n_letters.tolist()) - 1 if len(self.n_letters) <= MAX_LENGTH else np.inf

    def strings_on(self, sites: np.ndarray) -> np.ndarray:
        """Return all strings on exactly the sites of each row of `sites` (T, r).

        Each column takes the letters of the largest site in that column.
        """
        sizes = (self.n_letters[sites].max(axis=0) - 1).tolist()
        letters = np.indices(sizes).reshape(len(sizes), -1).T + 1
        return encode(np.repeat(sites, len(letters), axis=0), np.tile(letters, (len(sites), 1)))

    def strings_within(self, sites: np.ndarray) -> np.ndarray:
        """Return every string on some of `sites` but the identity, images included."""
        letters = np.indices(self.n_letters[sites].tolist()).reshape(len(sites), -1).T[1:]
        legs = np.argsort(letters == 0, axis=1, kind="stable")
        return encode(sites[legs], np.take_along_axis(letters, legs, axis=1))


class StringSet:
    """A set of n strings, one for each orbit. The means come first, in the order of the orbits.

    Attributes:
        codes: The strings, (n, MAX_LENGTH). See `keys`.
        lengths: Their numbers of sites.
    """

    def __init__(self, lattice: Lattice, codes: np.ndarray) -> None:
        self.lattice = lattice
        self.codes = np.ascontiguousarray(codes, dtype=np.int32)
        self.lengths = np.count_nonzero(codes, axis=1)

    @classmethod
    def of_means(cls, lattice: Lattice) -> "StringSet":
        """Return the set of the one-site strings alone, which gives mean-field theory."""
        return cls(lattice, lattice.mean_strings())

    def __len__(self) -> int:
        return len(self.codes)

    def including(self, codes: np.ndarray) -> "StringSet":
        """Return the set with `codes` added, sorted by site to keep products close in memory."""
        n_means = self.lattice.n_means
        rest = self.lattice.distinct(np.concatenate([self.codes, codes]))[n_means:]
        order = np.argsort(rest.max(axis=1) >> LETTER_BITS, kind="stable")
        return StringSet(self.lattice, np.concatenate([self.codes[:n_means], rest[order]]))

    def completed(self, limit: float) -> "StringSet | None":
        """Return the set of all strings, or None if they exceed `limit` or cannot be listed."""
        if self.is_complete:
            return self
        if self.lattice.n_strings > min(limit * self.lattice.group.order, _LISTABLE):
            return None
        complete = self.including(self.lattice.strings_within(np.arange(len(self.lattice.dims))))
        return complete if len(complete) <= limit else None

    def on_clusters(self, labels: np.ndarray, limit: float) -> "StringSet | None":
        """Add all strings within the sites of each label, or return None if they exceed `limit`."""
        lattice = self.lattice
        clusters = [np.flatnonzero(labels == k) for k in np.unique(labels[lattice.group.first])]
        counts = [prod(lattice.n_letters[sites].tolist()) for sites in clusters]
        if sum(counts) > min(limit * lattice.group.order + len(counts), _LISTABLE):
            return None
        wider = self.including(np.concatenate([*map(lattice.strings_within, clusters)]))
        return wider if len(wider) <= limit else None

    def on_supports(self, supports: Iterable[Sites], limit: float) -> "StringSet":
        """Add all strings on the `supports`, one size at a time, as far as `limit` allows."""
        strings = self
        for _, alike in groupby(sorted(supports, key=len), len):
            sites = np.unique(self.lattice.group.to_first(np.array(list(alike))), axis=0)
            if np.prod(self.lattice.n_letters[sites] - 1.0, axis=1).sum() > 10 * limit:
                break
            codes = np.concatenate([*map(self.lattice.strings_on, sites[:, None])])
            wider = strings.including(codes)
            if len(wider) > limit:
                break
            strings = wider
        return strings

    def unfolded(self, lattice: Lattice) -> "StringSet":
        """Return the same strings on a lattice that has only a subgroup of the symmetries."""
        ratio = self.lattice.group.order / lattice.group.order
        require_bytes(RUNTIME_BYTES + 300 * len(self) * ratio, "Keep more of the symmetries.")
        images = [moved(self.codes, g) for g in _cosets(self.lattice.group, lattice)]
        return StringSet.of_means(lattice).including(np.concatenate(images))

    def find(self, codes: np.ndarray) -> np.ndarray:
        """Return the row in this set of an image of each string, or −1 if there is none."""
        rows = np.empty(len(codes), np.int64)
        keys.rows_of(self.index, self.lattice.canonical(codes)[0], rows)
        return rows

    def as_short(self, codes: np.ndarray) -> np.ndarray:
        """Return the rows of `codes` that are no longer than the set's longest string."""
        longest = self.lengths.max(initial=0)
        return np.flatnonzero(~codes[:, longest : longest + 1].any(axis=1))

    @cached_property
    def index(self) -> Index:
        """The hash table from the keys of the strings' images to their rows."""
        geometry = self.lattice.geometry
        images = self.lengths * np.diff(geometry.stabiliser_start).max()
        index = Index.with_room_for(np.minimum(images, self.lattice.group.order).sum())
        keys.fill_index(geometry, self.codes, index, keys.blank())
        return index

    @cached_property
    def n_images(self) -> np.ndarray:
        """The size of each string's orbit."""
        return self.lattice.group.order / self.lattice.canonical(self.codes)[1]

    @property
    def is_complete(self) -> bool:
        """Whether the set holds every string of the lattice, so that its equations are exact."""
        total = self.lattice.n_strings
        return total < np.inf and bool(self.n_images.sum() == total)

    def require_valid(self) -> None:
        """Raise a `ValueError` for invalid strings from a file, which no compiled loop checks."""
        lattice, codes = self.lattice, self.codes
        sites = codes >> LETTER_BITS
        used = np.arange(MAX_LENGTH) < self.lengths[:, None]
        if (
            codes.min() < 0
            or sites.max() >= len(lattice.n_letters)
            or not np.array_equal(codes & LETTER > 0, used)
            or (codes & LETTER >= lattice.n_letters[sites]).any()
            or not np.array_equal(codes[: lattice.n_means], lattice.mean_strings())
            or (self.lengths[lattice.n_means :] < 2).any()
        ):
            raise ValueError("The strings do not fit the sites.")


def moved(codes: np.ndarray, permutation: np.ndarray) -> np.ndarray:
    """Return the images of the strings `codes` under a `permutation` of the sites."""
    return encode(permutation[codes >> LETTER_BITS], codes & LETTER)


def _cosets(group: Group, smaller: Lattice) -> list[np.ndarray]:
    """Find elements g whose cosets Hg cover `group`, with H the group of the `smaller` lattice."""
    permutations, index, start = group.stabilisers
    base = [0]
    keeping = permutations[index[: start[1]]]
    while len(keeping) > 1:
        base.append(int((keeping != keeping[0]).any(axis=0).argmax()))
        keeping = keeping[keeping[:, base[-1]] == base[-1]]
    # Only the identity keeps the `base`, so its image tells the elements apart.
    marked = encode(np.array([base]), np.arange(1, len(base) + 1)[None])
    found = [np.arange(group.n_sites)]
    seen = {smaller.canonical(marked)[0][0]}
    for element in found:
        for product in element[group.generators]:
            if (key := smaller.canonical(moved(marked, product))[0][0]) not in seen:
                seen.add(key)
                found.append(product)
    return found
