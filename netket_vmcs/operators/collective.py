"""Operators on `Ensembles`: polynomials in sums over a kind, and jumps on each site."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import permutations, product
from math import perm, prod
from numbers import Integral, Number
from typing import Any

import numpy as np

from .algebra.strings import String, Strings, site_product
from .representatives import MOST_FACTORS, Representatives


@dataclass(frozen=True, eq=False, repr=False)
class CollectiveOperator:
    """An operator that no exchange of two sites of a kind changes. `Ensembles.sum` makes them.

    Attributes:
        words: The operator's terms. A word lists pairs (kind, letter) in increasing order, and
            stands for the product of those letters, summed over all choices of distinct sites.
    """

    __array_ufunc__ = None

    hilbert: Representatives
    words: dict[String, complex]

    def __add__(self, other: Any) -> "CollectiveOperator":
        return self._of([*self.words.items(), *self._read(other).words.items()])

    __radd__ = __add__

    def __sub__(self, other: Any) -> "CollectiveOperator":
        return self + -self._read(other)

    def __rsub__(self, other: Any) -> "CollectiveOperator":
        return -self + other

    def __neg__(self) -> "CollectiveOperator":
        return self * -1

    def __mul__(self, other: Any) -> "CollectiveOperator":
        pairs = product(self.words.items(), self._read(other).words.items())
        return self._of(
            (word, a * b * factor)
            for (left, a), (right, b) in pairs
            for word, factor in self._multiply(left, right)
        )

    __matmul__ = __mul__

    def __rmul__(self, other: Any) -> "CollectiveOperator":
        return self._read(other) * self

    def __truediv__(self, number: complex) -> "CollectiveOperator":
        return self * (1 / number)

    def __pow__(self, power: int) -> "CollectiveOperator":
        if not isinstance(power, Integral) or power < 0:
            raise ValueError(
                f"An operator's power must be a whole number from 0 up, got {power!r}."
            )
        return reduce(CollectiveOperator.__mul__, [self] * power, self._read(1))

    def dag(self) -> "CollectiveOperator":
        """Return the Hermitian conjugate. `H` is the same, under NetKet's name."""
        return self._of((word, c.conjugate()) for word, c in self.words.items())

    H = property(dag)

    def __repr__(self) -> str:
        return f"CollectiveOperator({self.hilbert}, {len(self.words)} terms)"

    def as_observable(self) -> Strings:
        """Return an operator on the first representatives that has the same expectation value."""
        counts, sites = self.hilbert.counts, self.hilbert.sites_of_kind
        terms = {}
        for word, coefficient in self.words.items():
            used = Counter(kind for kind, _ in word)
            first = [site for kind, count in used.items() for site in sites[kind][:count]]
            string = tuple((site, letter) for site, (_, letter) in zip(first, word, strict=True))
            terms[string] = coefficient * prod(perm(counts[k], count) for k, count in used.items())
        return Strings(self.hilbert.shape, terms)

    def as_term(self) -> Strings:
        """Return those of the operator's strings that act on representatives alone."""
        terms = []
        for word, coefficient in self.words.items():
            used = Counter(kind for kind, _ in word).items()
            choices = (permutations(self.hilbert.sites_of_kind[k], count) for k, count in used)
            for chosen in product(*choices):
                pairs = zip((site for own in chosen for site in own), word, strict=True)
                terms.append((tuple(sorted((site, a) for site, (_, a) in pairs)), coefficient))
        return Strings.collect(self.hilbert.shape, terms)

    def as_jumps(self) -> list[Strings]:
        """Return `as_term` in a list, after checking that L†L fits on the representatives."""
        self._require_few_factors(MOST_FACTORS // 2, "A jump operator")
        return [self.as_term()]

    def _require_few_factors(self, most: int, what: str) -> None:
        for word in self.words:
            for kind, count in Counter(kind for kind, _ in word).items():
                if count > most and self.hilbert.counts[kind] > MOST_FACTORS:
                    raise ValueError(
                        f"{what} on Ensembles may be a product of up to {most} sums over one kind, "
                        f"and this one has {count} over kind {kind}. Use a lower power."
                    )

    def _of(self, terms: Iterable[tuple[String, complex]]) -> "CollectiveOperator":
        operator = CollectiveOperator(self.hilbert, Strings.collect((), terms).terms)
        operator._require_few_factors(MOST_FACTORS, "An operator")
        return operator

    def _read(self, other: Any) -> "CollectiveOperator":
        if getattr(other, "shape", None) == () and hasattr(other, "item"):
            other = other.item()
        if isinstance(other, Number):
            return self._of([((), complex(other))])  # type: ignore[call-overload]
        if not isinstance(other, CollectiveOperator):
            raise TypeError(
                f"A sum over Ensembles cannot be combined with a {type(other).__name__}. Wrap an "
                "operator of one site in `space.sum`, also for a kind with a single site."
            )
        if other.hilbert != self.hilbert:
            raise ValueError(
                f"The operators act on {self.hilbert} and {other.hilbert}. Build all on one space."
            )
        return other

    def _multiply(self, left: String, right: String) -> Iterator[tuple[String, complex]]:
        """Yield the words of a product. A left letter takes a free site, or a right letter's."""
        counts = self.hilbert.counts
        for partners in _partners([kind for kind, _ in left], [kind for kind, _ in right]):
            alone = [pair for place, pair in enumerate(right) if place not in partners]
            options = []
            for (kind, a), place in zip(left, partners, strict=True):
                b = 0 if place is None else right[place][1]
                options.append(site_product(a, b, int(self.hilbert.spaces[kind].shape[0])))
            for choice in product(*options):
                letters = [(kind, c) for (kind, _), (c, _) in zip(left, choice, strict=True)]
                word = tuple(sorted(pair for pair in alone + letters if pair[1]))
                taken = Counter(kind for kind, _ in alone + letters)
                active = Counter(kind for kind, _ in word)
                if all(count <= counts[kind] for kind, count in taken.items()):
                    # A site on which two letters make the identity may be any that is still free.
                    free = (perm(counts[k] - active[k], n - active[k]) for k, n in taken.items())
                    yield word, prod(free) * prod(factor for _, factor in choice)


@dataclass(frozen=True, eq=False, repr=False)
class LocalJumps:
    """One jump operator for each site of a kind, with the `matrix` (d, d) on that site."""

    hilbert: Representatives
    kind: int
    matrix: np.ndarray

    def as_jumps(self) -> list[Strings]:
        """Return the jump operator of each representative of the kind."""
        sites = self.hilbert.sites_of_kind[self.kind]
        return [Strings.from_matrix(self.matrix, [site], self.hilbert.shape) for site in sites]

    def __repr__(self) -> str:
        return f"LocalJumps({self.hilbert}, kind {self.kind})"


def _partners(left: list[int], right: list[int]) -> Iterator[tuple[int | None, ...]]:
    """Yield each way to give every one of the `left` kinds its own equal `right` one, or none."""
    options = [[None, *(place for place, own in enumerate(right) if own == kind)] for kind in left]
    for partners in product(*options):
        places = [place for place in partners if place is not None]
        if len(set(places)) == len(places):
            yield partners
