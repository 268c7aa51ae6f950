"""Components that differ from a shared background on a patch of sites only."""

from collections.abc import Iterable

import jax
import numpy as np

from ..ansatz.interface import Arrays
from ..operators.models import Model
from ..operators.strings import Sites
from ..operators.symmetry import Group
from .components import COMFORTABLE_PARAMETERS, Components, Layout
from .equations import ComponentEquations
from .integrals import patched
from .integrals.overlaps import Images
from .tables import TermTables
from .whole import Whole
from .windows import nearest_sites, window_images

_LARGEST_STAR = 13
"""A site with more strong couplings than this has no useful neighbourhood."""
_WEIGHT = 0.15
_PROBES = 24
_LINKED_SHARE = 0.7
"""The rest of a patch's residual is products of separate correlations, which do no harm."""


class Patches(Layout):
    covers_lattice = False
    shrinking = "lower `patch_size`"

    @property
    def share(self) -> float:
        return 1.0

    @property
    def metric_weight(self) -> float:
        return _WEIGHT

    def equations(self, model: Model) -> type[ComponentEquations]:
        return PatchEquations

    def component_count(self, dim: int) -> int:
        images = self.symmetry.order / self.n_sites * len(self.symmetry.first)
        wanted = 22 * (self.patches.shape[1] / 5) ** 0.8 / max(images, 1) ** 0.5
        return self._affordable(wanted, dim, COMFORTABLE_PARAMETERS)

    def idle_offsets(self, distances: np.ndarray, count: int, dim: int, seed: int) -> np.ndarray:
        reach = distances[self.patches[:, :1], self.patches]
        return self._directions(count, dim, seed) * self._envelope(reach[:, None])

    def around(self, means: np.ndarray, offsets: np.ndarray, weights: np.ndarray) -> Components:
        return Components(self, weights, offsets, means[self.symmetry.first])

    def as_parameters(self, components: Components) -> Arrays:
        arrays = (components.background, components.vectors, components.weights)
        return dict(zip(("background", "offsets", "weights"), arrays, strict=True))

    def from_parameters(self, parameters: Arrays) -> Components:
        return Components(self, *(parameters[k] for k in ("weights", "offsets", "background")))

    def products(self, components: Components) -> tuple[np.ndarray, np.ndarray]:
        background = components.background[self.symmetry.orbit]
        spread = np.tile(background, (*components.weights.shape, 1, 1))
        for full, patch, offsets in zip(spread, self.patches, components.vectors, strict=True):
            full[:, patch] += offsets
        weights = components.weights.ravel() * self.symmetry.order
        return np.append(weights, 1 - weights.sum()), np.concatenate([*spread, background[None]])

    def widened(self, distances: np.ndarray) -> Layout:
        """With the next shell of sites completed, but no more than 60 % added."""
        size, around = self.patches.shape[1], np.sort(distances[self.patches[:, 0]], axis=1)
        shell = int((around <= around[:, size, None] + 1e-9).sum(axis=1).max())
        size = min(max(shell, size + 2), size + max(4, int(0.6 * size)))
        return patches_of_size(self.symmetry, distances, size)


def patches_of_size(symmetry: Group, distances: np.ndarray, size: int) -> Layout:
    """A patch around a site of each orbit, less those that are images of an earlier one."""
    if size >= symmetry.n_sites:
        return Whole.of(symmetry)
    patches: dict[bytes, np.ndarray] = {}
    for site in symmetry.first:
        patch = nearest_sites(distances, site, size)
        images = np.sort(symmetry.elements[:, patch])
        patches.setdefault(np.unique(images, axis=0)[0].tobytes(), patch)
    return Patches(symmetry, np.array(list(patches.values())))


def patches_if_large(
    symmetry: Group, distances: np.ndarray, dim: int, n_components: int | None
) -> Layout:
    """Patches on large lattices with short-range couplings, else the paper's layout."""
    whole, n_sites, n_orbits = Whole.of(symmetry), symmetry.n_sites, len(symmetry.first)
    # The most sites that one site is strongly coupled to, itself included.
    star = int((distances < 1.3).sum(axis=1).max())
    if n_components is None:
        large = n_sites > (16 if n_orbits <= 2 else 9) / (dim - 1)
    else:
        large = n_sites > 50 or n_components * whole.n_free(dim) > COMFORTABLE_PARAMETERS
    if not large or star > _LARGEST_STAR:
        return whole
    size = max(star, 5 if dim == 2 and n_orbits <= 16 else 3)
    layout = patches_of_size(symmetry, distances, size)
    # A given number of components is a budget, which many patches would multiply.
    return whole if n_components is not None and layout.patches.size >= n_sites else layout


class PatchEquations(ComponentEquations):
    """The residual covers twice a patch's sites, so that it sees what the patches cut off."""

    drift_limit = 0.1

    def _lay_out(self, supports: Iterable[Sites]) -> None:
        super()._lay_out(supports)
        layout, dim = self.template.layout, self.template.dim
        self._windows = _windows(self._tables, layout)
        self._n_probed = min(2 * layout.patches.shape[1], layout.n_sites)
        cores = []
        for patch in layout.patches:
            near = nearest_sites(self.model.distances, patch[0], layout.n_sites)
            cores.append(np.append(patch, near[~np.isin(near, patch)])[: self._n_probed])
        self._wide = TermTables(self._tables.supports, layout, dim, np.array(cores))
        self._wide_windows, self._wide_loaded = _windows(self._wide, layout), b""
        shape = (_PROBES, self._wide_windows.orbit.shape[1], dim**2 - 1)
        self._probes = np.random.default_rng(0).choice([-1.0, 1.0], size=shape)
        self._probes[:, self._n_probed :] = 0

    def _velocity(self, flat: np.ndarray) -> np.ndarray:
        return np.asarray(patched.velocity(flat, self._windows, self._terms, self._settings))

    def _squared_norms(self, flat: np.ndarray) -> tuple[float, float, float]:
        if self._loaded and self._wide_loaded != self._loaded:
            matrices = self._wide.matrices(self.model.terms(self._time))
            self._wide_terms = self._placed(self._wide.batches(matrices))
            self._wide_loaded = self._loaded
        arrays = (self._wide_windows, self._wide_terms, self._probes, self._settings)
        residual, change = patched.probed_norms(flat, self._velocity(flat), *arrays)
        return float(residual), float(change), self._n_probed / _LINKED_SHARE**2


def _windows(tables: TermTables, layout: Layout) -> patched.Windows:
    first, orbit = layout.symmetry.first, layout.symmetry.orbit
    images = Images(**jax.device_put(window_images(layout.group, layout.patches, tables.windows)))
    where = [np.argwhere(orbit[layout.patches] == o) for o in range(len(first))]
    place = np.array([rows[rows[:, 1].argmin()] for rows in where])
    return jax.device_put(patched.Windows(images, orbit[tables.windows], place))  # type: ignore[arg-type]
