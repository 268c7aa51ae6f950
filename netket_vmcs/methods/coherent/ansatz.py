"""The paper's ansatz: a weighted sum of product states, averaged over a symmetry group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from netket_vmcs.ansatz.base import FEW_SITES, Arrays, Plain
from netket_vmcs.ansatz.parametrised import Parametrised, checked_like
from netket_vmcs.ansatz.products import Products, image_overlaps
from netket_vmcs.ansatz.shots import draw_from_products
from netket_vmcs.methods.interface import Refusal
from netket_vmcs.operators.algebra.basis import site_basis, site_rotations
from netket_vmcs.operators.algebra.strings import Dims
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.symmetry.group import Group
from netket_vmcs.operators.types import PatchSize

from . import moments
from .layouts.base import Components, Layout
from .layouts.constrained import Constrained
from .layouts.full_lattice import FullLattice
from .layouts.patches import Patches

UNEQUAL_SITES = Refusal(
    "Components need sites of one dimension, and these differ.",
    "Use ansatz='auto' or 'cumulants', without `n_components`, `metric`, `patch_size` or "
    "gradients.",
)


@dataclass(frozen=True, eq=False)
class Coherent(Parametrised):
    """The state ρ = 1/|G| Σ_g Σ_k c_k ⊗_i (1 + m_{k,g(i)}·σ)/2, or its analogue for larger sites.

    Attributes:
        components: The weights c and the Bloch vectors m, with their layout.
        n_idle: The number of idle components. They come last, have no weight, and get new vectors
            once the model is known.
        seed: The seed for the random directions of the idle components.
        n_components: The number of components that the user asked for, if any.
        patch_size: The size of a patch that the user asked for.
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
        """Represent `start` exactly, with idle components that bring the total to `count`.

        Without a `count`, the layout's default number of idle components is added.
        """
        layout = FullLattice.of(group)
        n_occupied = len(start.weights)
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
        """Represent `start` with `count` free components, for the given `layout`."""
        if isinstance(layout, Constrained):
            components = layout.starting_from(start, count, model.distances, seed)
            return cls(components, 0, seed, components.count, None)
        return cls.starting_from(start, layout.symmetry, seed, count, layout.patch_size)

    @property
    def group(self) -> Group:  # type: ignore[override]
        return self.components.layout.symmetry

    @property
    def dim(self) -> int:
        """The dimension of each site."""
        return self.components.dim

    @property
    def dims(self) -> Dims:  # type: ignore[override]
        return (self.dim,) * self.group.n_sites

    @property
    def patches(self) -> np.ndarray | None:
        """The sites of each patch, (P, n), or None if the components cover the lattice."""
        layout = self.components.layout
        return None if layout.covers_lattice else layout.patches.copy()

    def extended(self, more: int) -> Self:
        """Return the same density matrix with `more` additional components of zero weight."""
        old = replace(self.components, layout=self.components.layout.unconstrained())
        n_idle = self.n_idle + more
        if 100 * more * old.vectors[:, 0].size > 1e9:
            old.layout.require_memory(old.count + more, old.dim)
        # The couplings are not known yet, so |i − j| stands in for the distance between sites.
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

    def rotated(self, unitaries: np.ndarray) -> Self:
        old = self.components
        rotations = site_rotations(unitaries)[:, 1:, 1:]
        vectors = np.einsum("piab,pkib->pkia", rotations[old.layout.patches], old.vectors)
        first = self.group.first[: len(old.background)]
        background = np.einsum("oab,ob->oa", rotations[first], old.background)
        return replace(self, components=replace(old, vectors=vectors, background=background))

    def as_products(self) -> Products:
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

    def sample(self, rng: np.random.Generator, n_samples: int) -> np.ndarray:
        weights, vectors = self.components.products
        levels = vectors @ np.einsum("aii->ai", site_basis(self.dim)).real / self.dim
        return draw_from_products(rng, weights, levels, self.group.elements, n_samples)

    @property
    def term_group(self) -> Group:
        return self.group

    @property
    def is_product(self) -> bool:
        weights, vectors = self.as_products()
        first, *others = vectors[weights != 0]
        return not others and bool((first[self.group.generators] == first).all())

    @property
    def reliable_sites(self) -> int:
        is_as_given = self.n_idle > 0 or np.count_nonzero(self.components.weights) <= 1
        return self.group.n_sites if is_as_given else FEW_SITES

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
        n_sites, n_axes = len(dims), dims[0] ** 2 - 1
        group = Group.of(arrays["symmetries"], n_sites)
        patches = arrays["patches"].astype(int)
        layout = (FullLattice if patches.shape[1] == n_sites else Patches)(group, patches)
        blank = np.zeros((len(patches), arrays["weights"].shape[-1], patches.shape[1], n_axes))
        state = cls(layout.around(np.zeros((n_sites, n_axes)), blank, blank[..., 0, 0]))
        state = state.with_parameters({name: arrays[name] for name in state.as_parameters()})
        return replace(
            state, n_idle=settings["n_idle"], seed=settings["seed"], **settings["requested"]
        )
