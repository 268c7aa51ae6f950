"""Groups of site permutations, as arrays of shape (|G|, N), and checks of invariance."""

from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np

from netket_vmcs.errors import BrokenSymmetryError
from netket_vmcs.operators.algebra.strings import Sites
from netket_vmcs.operators.algebra.terms import Terms, distinct_tensors, reorder
from netket_vmcs.operators.types import Symmetries

TOLERANCE = 1e-9
"""Terms (relative to their size) or Bloch vectors that differ by less than this count as equal."""


def as_group(symmetries: Symmetries, n_sites: int) -> np.ndarray:
    """Return the sorted, distinct permutations (|G|, N), after checking that they form a group."""
    if symmetries is None:
        return np.arange(n_sites)[None]
    try:
        given = np.asarray(symmetries.to_array() if hasattr(symmetries, "to_array") else symmetries)
    except ValueError:
        given = np.zeros(0)
    if given.dtype.kind not in "iuf":
        raise TypeError(
            "`symmetries` must be a permutation group, such as graph.translation_group(), or an "
            f"array of permutations. Got a {type(symmetries).__name__}."
        )
    if given.ndim != 2 or given.shape[1] != n_sites or len(given) == 0:
        raise ValueError(
            f"`symmetries` must have one row for each permutation and {n_sites} columns, one for "
            "each site. Take the group from the graph that the model is built on."
        )
    wrong = np.flatnonzero((np.sort(given, axis=1) != np.arange(n_sites)).any(axis=1))
    if wrong.size:
        raise ValueError(
            f"Row {wrong[0]} of `symmetries`, {_show(given[wrong[0]])}, is no permutation. "
            f"Each row must hold the sites 0 to {n_sites - 1} once."
        )
    group = np.unique(given.astype(int), axis=0)
    members = {element.tobytes() for element in group}
    for generator in generators(group):
        for element, product in zip(group, group[:, generator], strict=True):
            if product.tobytes() not in members:
                raise ValueError(
                    f"`symmetries` is not a group: it lacks {_show(product)}, the product of "
                    f"{_show(element)} and {_show(generator)}. Pass all the elements."
                )
    return group


def closure(elements: Sequence[np.ndarray], n_sites: int, limit: int) -> np.ndarray | None:
    """Return the group that `elements` generate, or None if it has over `limit` members."""
    members = [np.arange(n_sites)]
    seen = {members[0].tobytes()}
    for member in members:
        for element in elements:
            product = member[element]
            if product.tobytes() not in seen:
                seen.add(product.tobytes())
                members.append(product)
        if len(members) > limit:
            return None
    return np.array(members)


def generators(group: np.ndarray) -> list[np.ndarray]:
    """Pick a few elements that generate `group`. If it is not closed, they generate more."""
    chosen: list[np.ndarray] = []
    reached = {np.arange(group.shape[1]).tobytes()}
    for element in group:
        if element.tobytes() not in reached:
            chosen.append(element)
            subgroup = closure(chosen, group.shape[1], len(group))
            if subgroup is None:
                break
            reached = {member.tobytes() for member in subgroup}
    return chosen


def broken_term(
    terms: Terms, permutation: np.ndarray, others: Terms | None = None
) -> tuple[Sites, Sites] | None:
    """Find a term that `permutation` does not map onto an equal one, or return None.

    The result is the term's sites and their image. Images are looked up in `others`, by default
    in `terms`.
    """
    tensors, kinds = distinct_tensors(terms)
    images, image_kinds = distinct_tensors(others) if others else (tensors, kinds)
    floor = 1e-13 * max((np.abs(tensor).max() for tensor in tensors), default=0)

    @cache
    def differs(kind: int, order: tuple[int, ...], image_kind: int | None) -> bool:
        permuted = reorder(tensors[kind], order)
        other = 0 * permuted if image_kind is None else images[image_kind]
        allowed = TOLERANCE * np.abs(permuted).max() + floor
        return other.shape != permuted.shape or np.abs(permuted - other).max() > allowed

    new_site = permutation.tolist()
    for sites, kind in kinds.items():
        moved = [new_site[site] for site in sites]
        order = tuple(sorted(range(len(moved)), key=moved.__getitem__))
        image = tuple(sorted(moved))
        if differs(kind, order, image_kinds.get(image)):
            return sites, image
    return None


def require_invariant(
    terms: Terms, permutations: Iterable[np.ndarray], t: float | None = None
) -> None:
    """Raise a BrokenSymmetryError, for the time `t`, if a permutation changes the terms."""
    for permutation in permutations:
        if broken := broken_term(terms, permutation):
            raise BrokenSymmetryError(
                f"The Liouvillian is not invariant under the permutation {_show(permutation)} of "
                f"`symmetries`: its term on sites {list(broken[0])} does not match the one on "
                f"sites {list(broken[1])}. Pass a subgroup that keeps the model, or None.",
                t,
            )


def _show(permutation: np.ndarray) -> str:
    return np.array2string(permutation, separator=", ", threshold=20, max_line_width=200)
