"""Lay a Liouvillian's terms and a state's symmetries out as arrays for `phase_space`."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from ..operators.liouvillian import Terms
from ..operators.strings import Sites
from ..operators.windows import window_images, window_terms
from ..phase_space.overlaps import Images, TermBatch
from ..phase_space.patched import Windows
from ..phase_space.residual import subset_tables
from .components import Layout


class TermTables:
    """The terms that touch each of some sets of sites, by default the layout's patches.

    The arrays' shapes depend on the terms' sites alone, so new couplings compile nothing.
    For the paper's ansatz they have no axis of patches.
    """

    def __init__(
        self, supports: Iterable[Sites], layout: Layout, dim: int, cores: np.ndarray | None = None
    ) -> None:
        self.supports = sorted({*supports, *((site,) for site in range(layout.n_sites))})
        self._layout, self._dim = layout, dim
        cores = layout.patches if cores is None else cores
        self._windows, tables = window_terms(self.supports, cores)
        self._tables = [(i[0], s[0]) for i, s in tables] if layout.is_whole else tables
        self._sites = [jax.device_put(sites) for _, sites in self._tables]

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
        return [TermBatch(s, jax.device_put(m)) for s, m in zip(self._sites, matrices, strict=True)]

    def subsets(self) -> Any:
        return jax.device_put(subset_tables([sites for _, sites in self._tables]))

    def windows(self) -> Windows:
        layout = self._layout
        first, orbit = layout.orbits
        images = Images(**window_images(layout.group, layout.patches, self._windows))
        where = [np.argwhere(orbit[layout.patches] == o) for o in range(len(first))]
        place = np.array([rows[rows[:, 1].argmin()] for rows in where])
        return jax.device_put(Windows(images, orbit[self._windows], place))  # type: ignore[arg-type]


def whole_images(layout: Layout) -> Images:
    tables = window_images(layout.group, layout.patches, layout.patches)
    return jax.device_put(Images(**{name: table[0, 0] for name, table in tables.items()}))
