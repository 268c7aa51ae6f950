"""The translations among a group's elements, and their wavevectors, found without coordinates."""

from typing import NamedTuple

import numpy as np

from .group import Group

_TESTED_SITES = 16
"""To rank elements by how many others they commute with, this many random sites are tested."""


class Translations(NamedTuple):
    """An abelian subgroup of T site permutations, with its inequivalent wavevectors.

    Attributes:
        group: The subgroup.
        elements: Its permutations, (T, N).
        characters: exp(ik·r) for each wavevector and element, (Q, T). Wavevectors share a spectrum
            if another symmetry or k → −k relates them. Of those that are found to, one is kept.
    """

    group: Group
    elements: np.ndarray
    characters: np.ndarray


def find_translations(group: Group) -> Translations:
    """Find a large abelian subgroup of `group`, and its characters.

    Elements that commute with many others are tried first. The choice affects only the speed.
    """
    pool = group.moves[0]
    tested = pool[:, np.random.default_rng(0).permutation(group.n_sites)[:_TESTED_SITES]]
    products = pool[:, tested]
    partners = (products == products.swapaxes(0, 1)).all(axis=2).sum(axis=1)
    elements, angles = np.arange(group.n_sites, dtype=np.int32)[None], np.zeros((1, 1))
    index = {elements[0].tobytes(): 0}
    chosen = list[np.ndarray]()
    for g in pool[np.argsort(-partners, kind="stable")]:
        if g.tobytes() in index or any((g[h] != h[g]).any() for h in chosen):
            continue
        powers = [elements[0], g]
        while powers[-1].tobytes() not in index:
            powers.append(g[powers[-1]])
        # gⁿ is in the subgroup so far, so each character χ extends by χ(g) = any nth root of χ(gⁿ).
        count = len(powers) - 1
        roots = (angles[:, index[powers[-1].tobytes()], None] + np.arange(count)) / count
        angles = roots[..., None, None] * np.arange(count)[:, None] + angles[:, None, None]
        elements = np.concatenate([power[elements] for power in powers[:-1]])
        angles = angles.reshape(len(elements), -1)
        index = {h.tobytes(): k for k, h in enumerate(elements)}
        chosen.append(g)

    def columns(g: np.ndarray) -> list[int | None]:
        return [index.get(g[h[np.argsort(g)]].astype(np.int32).tobytes()) for h in chosen]

    labels = np.round(angles * len(angles)).astype(int)
    seen, distinct = set(), []
    conjugators = (elements[0], *group.generators, *pool[:64])
    images = [image for image in map(columns, conjugators) if None not in image]
    for row, label in enumerate(labels):
        if tuple(label[images[0]] % len(angles)) not in seen:
            distinct.append(row)
            seen |= {tuple(s * label[image] % len(angles)) for image in images for s in (1, -1)}
    subgroup = Group(chosen, len(elements), group.n_sites)
    return Translations(subgroup, elements, np.exp(2j * np.pi * angles[distinct]))
