"""A mixture of product states, behind the interface of an ansatz."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..ansatz.interface import Ansatz, Arrays, Options, Plain, Products
from ..ansatz.parameters import checked_like
from ..operators.basis import site_rotations
from ..operators.models import Model
from ..operators.strings import Dims
from ..operators.symmetry import Group
from ..operators.types import PatchSize
from . import moments
from .arrangement import arrange
from .components import COMFORTABLE_PARAMETERS, Components, Layout
from .equations import ComponentEquations
from .metric import site_weights
from .moments import image_overlaps
from .patches import Patches
from .tied import Tied
from .tying import takes_order, tied_layout
from .whole import Whole

SHIFT = 1e-4
UNEQUAL_SITES = (
    "Components need sites of one dimension, and these differ. Use ansatz='auto' or 'cumulants', "
    "without `n_components`, `metric`, `patch_size` or gradients."
)
_FITTED_SITES = 6
"""The default metric fits correlations among more sites than this only loosely."""


@dataclass(frozen=True, eq=False)
class Coherent(Ansatz):
    """Components, and what is needed to lay them out.

    Attributes:
        n_idle: How many of the last components have no weight, and wait to be placed.
        seed: Seeds their directions.
        n_components: What the user asked for, as is `patch_size`.
    """

    name = record_name = "coherent"
    format_version = 1

    components: Components
    n_idle: int = 0
    seed: int = 0
    n_components: int | None = None
    patch_size: PatchSize = "auto"

    @classmethod
    def starting_from(
        cls, start: Products, group: Group, seed: int, count: int | None, patch_size: PatchSize
    ) -> Self:
        layout, n_occupied = Whole.of(group), len(start.weights)
        if count is not None and count < n_occupied:
            raise ValueError(
                f"The initial state needs {n_occupied} components, and `n_components` is "
                f"{count}. Raise it, or leave it out."
            )
        if n_occupied > 1 and isinstance(patch_size, int) and patch_size < group.n_sites:
            raise ValueError("Patches need a product as the initial state. Set patch_size=None.")
        state = cls(layout.holding(*start), 0, seed, count, patch_size)
        more = layout.component_count(state.dim) - 1 if count is None else count - n_occupied
        return state.extended(more)

    @classmethod
    def laid_out(cls, layout: Layout, start: Products, count: int, model: Model, seed: int) -> Self:
        """With `count` free components."""
        if isinstance(layout, Tied):
            components = layout.starting_from(start, count, model.distances, seed)
            return cls(components, 0, seed, components.count, None)
        patch_size = None if layout.covers_lattice else layout.patches.shape[1]
        return cls.starting_from(start, layout.symmetry, seed, count, patch_size)

    @property
    def group(self) -> Group:  # type: ignore[override]
        return self.components.layout.symmetry

    @property
    def dim(self) -> int:
        return self.components.dim

    @property
    def dims(self) -> Dims:  # type: ignore[override]
        return (self.dim,) * self.group.n_sites

    @property
    def patches(self) -> np.ndarray | None:
        layout = self.components.layout
        return None if layout.covers_lattice else layout.patches.copy()

    def extended(self, more: int) -> Self:
        """With `more` components that have no weight."""
        old = replace(self.components, layout=self.components.layout.untied())
        n_idle = self.n_idle + more
        if 100 * more * old.vectors[:, 0].size > 1e9:
            old.layout.require_memory(old.count + more, old.dim)
        # Until a driver shows the couplings, sites are taken to be as close as their numbers.
        sites = np.arange(self.group.n_sites)
        grown = old.resized(old.count + more).with_idle(
            n_idle, abs(sites[:, None] - sites), self.seed
        )
        return replace(self, components=grown, n_idle=n_idle)

    def as_parameters(self) -> Arrays:
        return self.components.layout.as_parameters(self.components)

    def with_parameters(self, parameters: Mapping[str, ArrayLike]) -> Self:
        advice = " To raise the number of components, use `add_components`."
        new = checked_like(self.as_parameters(), parameters, advice)
        return replace(self, components=self.components.layout.from_parameters(new), n_idle=0)

    def flat(self) -> np.ndarray:
        return self.components.flat()

    def with_flat(self, flat: np.ndarray) -> Self:
        return replace(self, components=self.components.with_flat(flat), n_idle=0)

    def equations(
        self, model: Model, options: Options, weight_factor: float = 1.0
    ) -> ComponentEquations:
        as_published = options.metric == "husimi" and self.patch_size == "auto"
        patch_size = None if as_published else self.patch_size
        if self._waits_for_order(model, options):
            kept = slice(self.components.count - self.n_idle)
            occupied = Products(*(array[kept] for array in self.skeleton()))
            tied = tied_layout(model, self.group, occupied)
            state = self.laid_out(tied, occupied, tied.component_count(self.dim), model, self.seed)
            return state.equations(model, options)
        arranged, n_idle = arrange(
            self.components, self.n_idle, model, self.n_components, patch_size
        )
        components, layout = arranged.with_idle(n_idle, model.distances, self.seed), arranged.layout
        weights, centred = site_weights(options.metric, layout, self.dim)
        layout.require_memory(components.count, self.dim, model.supports)
        start = replace(self, components=components, n_idle=n_idle)
        metric = (weights * weight_factor, centred)
        return layout.equations(model)(model, start, metric, options.diag_shift or SHIFT)

    def _waits_for_order(self, model: Model, options: Options) -> bool:
        """Whether the user has left the layout open, and the model calls for `Ordered`."""
        requests = (self.n_components, options.metric, self.patch_size or "auto")
        is_open = requests == (None, "auto", "auto") and self.n_idle and self.patches is None
        return bool(is_open and takes_order(model, COMFORTABLE_PARAMETERS))

    def rotated(self, unitaries: np.ndarray) -> Self:
        old, rotations = self.components, site_rotations(unitaries)[:, 1:, 1:]
        vectors = np.einsum("piab,pkib->pkia", rotations[old.layout.patches], old.vectors)
        first = self.group.first[: len(old.background)]
        background = np.einsum("oab,ob->oa", rotations[first], old.background)
        return replace(self, components=replace(old, vectors=vectors, background=background))

    def skeleton(self) -> Products:
        weights, vectors = self.components.products
        return Products(weights, vectors[..., 1:])

    def extremes(self) -> tuple[float, float]:
        return float(np.abs(self.components.weights).sum()), super().extremes()[1]

    def string_values(self, sites: np.ndarray, letters: np.ndarray) -> np.ndarray:
        return moments.string_values(*self.components.products, self.group.elements, sites, letters)

    def pair_moments(self, pairs: np.ndarray) -> np.ndarray:
        return moments.pair_moments(self.components, pairs)

    def site_moments(self, sites: Sequence[int]) -> np.ndarray:
        return moments.site_moments(self.components, sites)

    def site_means(self) -> np.ndarray:
        return self.components.site_means()

    def purity(self) -> float:
        weights, vectors = self.components.products
        return float(image_overlaps(weights, vectors / self.dim**0.5, self.group.elements).mean())

    def product_values(self, factors: np.ndarray) -> np.ndarray:
        weights, vectors = self.components.products
        images = (np.einsum("tia,kia->tki", factors, vectors[:, g]) for g in self.group.elements)
        return np.mean([image.prod(axis=-1) @ weights for image in images], axis=0)

    @property
    def is_product(self) -> bool:
        weights, vectors = self.skeleton()
        first, *others = vectors[weights != 0]
        return not others and bool((first[self.group.generators] == first).all())

    @property
    def reliable_sites(self) -> int:
        is_as_given = self.n_idle > 0 or np.count_nonzero(self.components.weights) <= 1
        return self.group.n_sites if is_as_given else _FITTED_SITES

    @property
    def measurable_sites(self) -> int:
        return self.group.n_sites

    def describe(self) -> str:
        patches = "" if self.patches is None else f", patch_size={self.patches.shape[1]}"
        return f"n_components={self.components.count}{patches}"

    def to_record(self) -> tuple[dict[str, Plain], Arrays]:
        requested: Plain = {"n_components": self.n_components, "patch_size": self.patch_size}
        tables = {"symmetries": self.group.elements, "patches": self.components.layout.patches}
        arrays = {name: table.astype(np.int32) for name, table in tables.items()}
        return {"n_idle": self.n_idle, "requested": requested}, arrays | self.as_parameters()

    @classmethod
    def from_record(cls, settings: Mapping[str, Any], arrays: Arrays, dims: Dims) -> Self:
        dim, n_sites = dims[0], len(dims)
        group, patches = Group.of(arrays["symmetries"], n_sites), arrays["patches"].astype(int)
        layout = (Whole if patches.shape[1] == n_sites else Patches)(group, patches)
        blank = np.zeros((len(patches), arrays["weights"].shape[-1], patches.shape[1], dim**2 - 1))
        state = cls(layout.around(np.zeros((n_sites, dim**2 - 1)), blank, blank[..., 0, 0]))
        state = state.with_parameters({name: arrays[name] for name in state.as_parameters()})
        return replace(
            state, n_idle=settings["n_idle"], seed=settings["seed"], **settings["requested"]
        )
