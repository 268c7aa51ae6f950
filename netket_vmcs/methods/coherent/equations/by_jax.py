"""The equations of components that cover the lattice, evaluated by JAX on any device."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from math import ceil

import jax
import numpy as np

from netket_vmcs.methods.coherent.integrals import constrained
from netket_vmcs.methods.coherent.integrals.overlaps import Images
from netket_vmcs.methods.coherent.layouts.windows import window_images
from netket_vmcs.operators.algebra.strings import Sites

from .compiled import CompiledEquations, LayoutSystem
from .penalty import penalty_of


def lattice_images(permutations: np.ndarray) -> Images:
    """Return the `Images` of the whole lattice under `permutations`, without axes of patches."""
    sites = np.arange(permutations.shape[1])[None]
    tables = window_images(permutations, sites, sites)
    return Images(**{name: table[0, 0] for name, table in tables.items()})


class JaxEquations(CompiledEquations):
    """The equations of `integrals.constrained`, for terms on any number of sites."""

    system = LayoutSystem(constrained.motion)

    def _lay_out(self, supports: Iterable[Sites]) -> None:
        super()._lay_out(supports)
        layout, dim = self.template.layout, self.template.dim
        constraints = layout.constraints_for(dim)
        # T is built for each copy in turn, and its memory is quadratic in the count.
        n_free = constraints.n_free_components(self.template.count)
        count = ceil(n_free * constraints.n_copies**0.5)
        layout.unconstrained().require_memory(count, dim, self._tables.supports)
        images = [lattice_images(own[layout.group]) for own in constraints.rotations.permutations]
        stacked = jax.tree.map(lambda *tables: np.stack(tables), *images)
        penalty = penalty_of(layout, constraints, self._settings)
        few = constraints.few_images(layout.group)
        tables = constrained.LatticeTables(constraints, penalty, layout.group, few, stacked)  # type: ignore[arg-type]
        self._layout_tables = jax.device_put(tables)
        self._subsets = self._tables.subsets()

    def _squared_norms(self, flat: np.ndarray) -> tuple[float, float, float]:
        arrays = (self._layout_tables, self._terms, self._subsets, self._settings)
        # The first call compiles both functions, which two threads do side by side.
        with ThreadPoolExecutor(1) as pool:
            job = pool.submit(constrained.squared_change, flat, *arrays)
            motion = self._motion(flat)
            change = float(job.result())
        n_sites = self.template.layout.n_sites
        return (change - motion.captured) / motion.norm, change / motion.norm, n_sites
