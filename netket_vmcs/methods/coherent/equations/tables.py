"""Lay a Liouvillian's terms out as arrays for `integrals`."""

from collections.abc import Iterable

import jax
import numpy as np

from netket_vmcs.methods.coherent.integrals.overlaps import TermBatch
from netket_vmcs.methods.coherent.integrals.residual import subset_tables
from netket_vmcs.methods.coherent.layouts.base import Layout
from netket_vmcs.methods.coherent.layouts.windows import window_terms
from netket_vmcs.operators.algebra.strings import Sites
from netket_vmcs.operators.algebra.terms import Terms


class TermTables:
    """Index tables of the terms that touch each set of sites in `cores`, by default each patch.

    The arrays' shapes depend on the terms' sites alone, so new couplings compile nothing.
    If the components cover the lattice, the arrays have no axis of patches.
    """

    def __init__(
        self, supports: Iterable[Sites], layout: Layout, dim: int, cores: np.ndarray | None = None
    ) -> None:
        self.supports = sorted({*supports, *((site,) for site in range(layout.n_sites))})
        self._dim = dim
        cores = layout.patches if cores is None else cores
        self.windows, tables = window_terms(self.supports, cores)
        self._tables = [(i[0], s[0]) for i, s in tables] if layout.covers_lattice else tables

    def matrices(self, terms: Terms) -> list[np.ndarray]:
        """Return the matrices of `terms` in the tables' order, (P, T, Dʳ, Dʳ) for each size r."""
        stacks = []
        for indices, sites in self._tables:
            r = sites.shape[-1]
            size = self._dim ** (2 * r)
            zero = np.zeros((size, size))
            rows = [terms.get(s, zero).reshape(size, size) for s in self.supports if len(s) == r]
            stacks.append(np.array([*rows, zero])[indices])
        return stacks

    def batches(self, matrices: list[np.ndarray]) -> list[TermBatch]:
        """Pair the stacks from `matrices` with their terms' sites, numbered within the window."""
        return [TermBatch(s, m) for (_, s), m in zip(self._tables, matrices, strict=True)]

    def subsets(self) -> list[tuple[jax.Array, jax.Array]]:
        """Return the `subset_tables` of the terms, which ‖Lρ‖² needs."""
        return jax.device_put(subset_tables([sites for _, sites in self._tables]))
