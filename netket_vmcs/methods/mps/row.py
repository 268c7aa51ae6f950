"""Put the sites in a row, so that few couplings cross each cut."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from netket_vmcs.operators.algebra.strings import Dims
from netket_vmcs.operators.algebra.terms import Terms, reorder
from netket_vmcs.operators.model import bond_graph

_STRONG = 0.3
"""A coupling counts as a bond if it has this share of the strongest one of either site."""
_MOST_FOR_SPECTRUM = 600
"""The Laplacian of the couplings is diagonalised for up to this many sites."""


@dataclass(frozen=True, eq=False)
class Row:
    """An order of the sites.

    Attributes:
        sites: The site at each place of the row, (N,).
    """

    sites: np.ndarray

    @classmethod
    def of(cls, couplings: sparse.csr_array) -> "Row":
        """Return the best of three orders: as given, by bandwidth, and by the Fiedler vector."""
        n_sites = couplings.shape[0]
        candidates = [np.arange(n_sites)]
        if couplings.nnz:
            strongest = couplings.max(axis=1).toarray().ravel()
            is_strong = couplings.data >= _STRONG * strongest[couplings.indices]
            bonds = bond_graph(couplings, is_strong.astype(float)).copy()
            bonds.eliminate_zeros()
            candidates.append(reverse_cuthill_mckee(bonds + bonds.T, True).astype(int))
        if couplings.nnz and n_sites <= _MOST_FOR_SPECTRUM:
            weights = couplings.toarray() ** 2
            fiedler = np.linalg.eigh(np.diag(weights.sum(axis=1)) - weights)[1][:, 1]
            fiedler = fiedler.round(9) * np.copysign(1, -fiedler[0])
            # The sites of one rung have the same entry, and keep the order of the bandwidth.
            candidates.append(np.lexsort((np.argsort(candidates[-1]), fiedler)))
        rows = [*map(cls, candidates)]
        return min(rows, key=lambda row: round(float(np.sum(row.widths(couplings) ** 2)), 6))

    @cached_property
    def places(self) -> np.ndarray:
        """The place of each site, (N,)."""
        return np.argsort(self.sites)

    def widths(self, couplings: sparse.csr_array) -> np.ndarray:
        """Return Σ J² over the couplings that cross each cut, (N,), with the largest J as 1."""
        entries = sparse.coo_array(couplings)
        squares = (entries.data / entries.data.max(initial=1e-300)) ** 2
        first, second = self.places[entries.row], self.places[entries.col]
        return np.bincount(first, squares * np.sign(second - first), len(self.sites)).cumsum()

    def width(self, couplings: sparse.csr_array) -> float:
        """Return the largest of the `widths`, and at least 1."""
        return max(float(self.widths(couplings).max()), 1.0)

    def with_more(self, n_sites: int) -> "Row":
        """Return the row with further sites at its end, until it has `n_sites`."""
        return Row(np.append(self.sites, np.arange(len(self.sites), n_sites)))

    def dims(self, dims: Dims) -> Dims:
        """Return the dimension at each place."""
        return tuple(int(dims[site]) for site in self.sites)

    def terms(self, terms: Terms) -> Terms:
        """Return the same terms, with places for their sites."""
        places = self.places.tolist()
        moved: Terms = {}
        for sites, tensor in terms.items():
            own = [places[site] for site in sites]
            moved[tuple(sorted(own))] = reorder(tensor, np.argsort(own).tolist())
        return moved
