"""The few sites that stand for a space of `Ensembles`, and how many sites each stands for.

A model whose sites are alike within each kind is known from its terms on a few sites of each kind.
It is therefore held as a small lattice, and drives, pulses and files need no code of their own.
"""

from collections import Counter
from collections.abc import Sequence
from math import comb, prod

import netket as nk
import numpy as np

from .algebra.strings import Sites

MOST_FACTORS = 4
"""So many sites stand for each kind, so an operator is a product of at most so many of its sums."""


class Representatives(nk.hilbert.DiscreteHilbert):
    """Up to `MOST_FACTORS` sites of each kind, in the order of the kinds.

    Attributes:
        spaces: The Hilbert space of one site of each kind.
        counts: The true number of sites of each kind.
        kind_of_site: The kind of each representative.
        sites_of_kind: The representatives of each kind.
    """

    is_finite = True
    constrained = False

    def __init__(self, spaces: Sequence[nk.hilbert.DiscreteHilbert], counts: Sequence[int]):
        self.spaces, self.counts = tuple(spaces), tuple(counts)
        self.kind_of_site = np.repeat(range(len(counts)), np.minimum(counts, MOST_FACTORS))
        self.sites_of_kind = [
            np.flatnonzero(self.kind_of_site == kind).tolist() for kind in range(len(counts))
        ]
        super().__init__(shape=tuple(int(spaces[kind].shape[0]) for kind in self.kind_of_site))

    @property
    def size(self) -> int:
        return len(self.kind_of_site)

    @property
    def _attrs(self) -> tuple[object, ...]:
        return self.spaces, self.counts

    @property
    def shares(self) -> np.ndarray:
        """How many sites each representative stands for, (size,)."""
        return np.divide(self.counts, np.bincount(self.kind_of_site))[self.kind_of_site]

    def idle_factor(self, sites: Sites, active: Sites) -> float:
        """Return the factor on the part of a term on `sites` that acts only on the `active` ones.

        Every choice of the other sites adds that part once, and the true space has more choices.
        """
        total, used = (Counter(self.kind_of_site[list(own)].tolist()) for own in (sites, active))
        return prod(
            comb(self.counts[kind] - used[kind], count - used[kind])
            / comb(len(self.sites_of_kind[kind]) - used[kind], count - used[kind])
            for kind, count in total.items()
        )

    def __repr__(self) -> str:
        return f"Ensembles({[*zip(self.spaces, self.counts, strict=True)]})"


def require_lattice(hilbert: object, what: str, remedy: str) -> None:
    """Raise a TypeError if `what` needs every site, and `hilbert` has only representatives."""
    if isinstance(hilbert, Representatives):
        raise TypeError(f"{what} needs a space that lists every site, not Ensembles. {remedy}")
