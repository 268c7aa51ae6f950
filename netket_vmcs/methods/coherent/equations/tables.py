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
    """The terms that touch each of some sets of sites, by default the layout's patches.

    The arrays' shapes depend on the terms' sites alone, so new couplings compile nothing.
    For the paper's ansatz they have no axis of patches.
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
        """For each size of term, its matrices in the order of the tables."""
        stacks = []
        for indices, sites in self._tables:
            r, size = sites.shape[-1], self._dim ** (2 * sites.shape[-1])
            zero = np.zeros((size, size))
            rows = [terms.get(s, zero).reshape(size, size) for s in self.supports if len(s) == r]
            stacks.append(np.array([*rows, zero])[indices])
        return stacks

    def batches(self, matrices: list[np.ndarray]) -> list[TermBatch]:
        return [TermBatch(s, m) for (_, s), m in zip(self._tables, matrices, strict=True)]

    def subsets(self) -> list[tuple[jax.Array, jax.Array]]:
        return jax.device_put(subset_tables([sites for _, sites in self._tables]))
