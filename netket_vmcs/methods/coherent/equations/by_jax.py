"""The equations of components that cover the lattice, evaluated by JAX on any device."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from netket_vmcs.methods.coherent.integrals import full_lattice
from netket_vmcs.methods.coherent.integrals.overlaps import Images
from netket_vmcs.methods.coherent.layouts.base import Layout
from netket_vmcs.methods.coherent.layouts.windows import window_images
from netket_vmcs.operators.algebra.strings import Sites

from .base import ComponentEquations


def lattice_images(layout: Layout) -> Images:
    """Return the `Images` of a layout that covers the lattice, without the axes of patches."""
    tables = window_images(layout.group, layout.patches, layout.patches)
    return jax.device_put(Images(**{name: table[0, 0] for name, table in tables.items()}))


class JaxEquations(ComponentEquations):
    """The equations of `integrals.full_lattice`, for terms on any number of sites."""

    def _lay_out(self, supports: Iterable[Sites]) -> None:
        super()._lay_out(supports)
        self._images, self._subsets = lattice_images(self.template.layout), self._tables.subsets()

    def _velocity(self, flat: np.ndarray) -> np.ndarray:
        return np.asarray(
            full_lattice.motion(flat, self._images, self._terms, self._settings).velocity
        )

    def _squared_norms(self, flat: np.ndarray) -> tuple[float, float, float]:
        group, settings = self._images.source, self._settings
        # The first call compiles both functions, which two threads do side by side.
        with ThreadPoolExecutor(1) as pool:
            job = pool.submit(
                full_lattice.squared_change, flat, group, self._terms, self._subsets, settings
            )
            _, captured, norm = full_lattice.motion(flat, self._images, self._terms, settings)
            change = float(job.result())
        return (change - float(captured)) / float(norm), change / float(norm), group.shape[1]
