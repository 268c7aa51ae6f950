"""The equations of components that differ from a shared background on a patch only."""

from collections.abc import Iterable

import jax
import numpy as np

from netket_vmcs.methods.coherent.integrals import patched
from netket_vmcs.methods.coherent.integrals.overlaps import Images
from netket_vmcs.methods.coherent.layouts.base import Layout
from netket_vmcs.methods.coherent.layouts.windows import nearest_sites, window_images
from netket_vmcs.methods.coherent.tuning import TUNING
from netket_vmcs.numerics.devices import on_own_device
from netket_vmcs.operators.algebra.strings import Sites

from .compiled import CompiledEquations, LayoutSystem
from .tables import TermTables

_WORK_PER_TERM = 6e-8
"""The work that one term adds for two components on overlapping patches."""


class PatchEquations(CompiledEquations):
    """The equations of `integrals.patched`.

    The residual is measured on twice as many sites as a patch has, so that it includes the
    correlations that reach beyond the patches.
    """

    system = LayoutSystem(patched.motion)

    def _work_of_terms(self) -> float:
        """Each patch meets only the terms and the images of patches that overlap it."""
        n_patches, size = self.template.layout.patches.shape
        n_sites = self.model.hilbert.size
        n_terms = len(self.model.supports) * size / n_sites
        n_images = size**2 * self.start.group.order * n_patches / n_sites
        return _WORK_PER_TERM * n_patches * self.template.count**2 * n_terms * n_images

    def _lay_out(self, supports: Iterable[Sites]) -> None:
        super()._lay_out(supports)
        layout, dim = self.template.layout, self.template.dim
        self._layout_tables = _windows(self._tables, layout)
        self._n_probed = min(2 * layout.patches.shape[1], layout.n_sites)
        cores = []
        for patch in layout.patches:
            near = nearest_sites(self.model.distances, patch[0], layout.n_sites)
            cores.append(np.append(patch, near[~np.isin(near, patch)])[: self._n_probed])
        self._wide = TermTables(self._tables.supports, layout, dim, np.array(cores))
        self._wide_windows = _windows(self._wide, layout)
        self._wide_loaded = b""
        shape = (TUNING.patch_test_functions, self._wide_windows.orbit.shape[1], dim**2 - 1)
        self._probes = np.random.default_rng(0).choice([-1.0, 1.0], size=shape)
        self._probes[:, self._n_probed :] = 0

    def _squared_norms(self, flat: np.ndarray) -> tuple[float, float, float]:
        if self._loaded and self._wide_loaded != self._loaded:
            matrices = self._wide.matrices(self.model.terms(self._time))
            self._wide_terms = self._placed(self._wide.batches(matrices))
            self._wide_loaded = self._loaded
        arrays = (self._wide_windows, self._wide_terms, self._probes, self._settings)
        with on_own_device():
            residual, change = patched.probed_norms(flat, self._velocity(flat), *arrays)
        return float(residual), float(change), self._n_probed / TUNING.linked_share**2


def _windows(tables: TermTables, layout: Layout) -> patched.Windows:
    orbit = layout.symmetry.orbit
    images = Images(**jax.device_put(window_images(layout.group, layout.patches, tables.windows)))
    where = [np.argwhere(orbit[layout.patches] == o) for o in range(len(layout.symmetry.first))]
    place = np.array([rows[rows[:, 1].argmin()] for rows in where])
    return jax.device_put(patched.Windows(images, orbit[tables.windows], place))  # type: ignore[arg-type]
