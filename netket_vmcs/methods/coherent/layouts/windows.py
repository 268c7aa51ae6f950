"""Index tables that say which terms and which symmetry images overlap each patch.

The components of a state live on patches of n sites. A patch's window is the patch followed
by the other sites of the terms that touch it. The paper's ansatz is the case of one patch
that covers the lattice.
"""

from collections.abc import Sequence

import numpy as np

from netket_vmcs.operators.algebra.basis import filled_up
from netket_vmcs.operators.algebra.strings import Sites


def nearest_sites(distances: np.ndarray, anchor: int, count: int) -> np.ndarray:
    """Return the `count` sites nearest to `anchor`, the best connected first among equals."""
    connection = np.exp(-distances[anchor]) @ np.exp(-distances)
    return np.lexsort((-connection.round(9), distances[anchor].round(9)))[:count]


def window_terms(
    supports: Sequence[Sites], patches: np.ndarray
) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """Return the windows (P, E) and, for each size r of term, the terms that touch each patch.

    The terms are given by their indices among the supports of that size, (P, T), padded with −1,
    and by the places of their sites in the window, (P, T, r).
    """
    by_size = [
        np.array([s for s in supports if len(s) == r]) for r in sorted({*map(len, supports)})
    ]
    windows, indices, places = [], [], []
    for patch in patches:
        touching = [np.flatnonzero(np.isin(sites, patch).any(axis=1)) for sites in by_size]
        reached = [sites[t] for sites, t in zip(by_size, touching, strict=True)]
        outer = np.setdiff1d(np.concatenate([patch, *(sites.ravel() for sites in reached)]), patch)
        window = np.concatenate([patch, outer])
        order = np.argsort(window)
        windows.append(window)
        indices.append(touching)
        places.append([order[np.searchsorted(window, sites, sorter=order)] for sites in reached])
    tables = [
        (
            filled_up([i[r] for i in indices], -1),
            filled_up([p[r] for p in places], np.arange(s.shape[1])),
        )
        for r, s in enumerate(by_size)
    ]
    return filled_up(windows, -1), tables


def window_images(
    group: np.ndarray, patches: np.ndarray, windows: np.ndarray
) -> dict[str, np.ndarray]:
    """Find the images of the patches that reach into each window, as the fields of `Images`."""
    n_patches, size = patches.shape
    # The last column is for the padding of the windows, which lies in no patch.
    place = np.full((n_patches, group.shape[1] + 1), size)
    np.put_along_axis(place, patches, np.arange(size), axis=1)
    sources, partners = [], []
    for window in windows:
        landing = place[:, np.where(window < 0, -1, group[:, window])]
        reaches = (landing < size).any(axis=2)
        partners.append(np.flatnonzero(reaches.any(axis=1)))
        sources.append(filled_up([landing[q, reaches[q]] for q in partners[-1]], size))
    source = filled_up(sources, size)

    n_images = source.shape[2]
    p, q, g, i = np.nonzero(source[..., :size] < size)
    j = source[p, q, g, i]
    target = np.full((*source.shape[:3], size), size)
    target[p, q, g, j] = i
    pair = np.ravel_multi_index((p, q, i, j), (*source.shape[:2], size, size))
    order = np.argsort(pair, kind="stable")
    slot = np.arange(len(pair)) - np.searchsorted(pair[order], pair[order])
    matches = np.full((slot.max() + 1, source.shape[0] * source.shape[1] * size**2), n_images)
    matches[slot, pair[order]] = g[order]
    return {
        "partner": filled_up(partners, 0),
        "share": (source < size).any(axis=3) / (len(group) if size == group.shape[1] else 1),
        "source": source,
        "target": target,
        "matches": np.moveaxis(matches.reshape(-1, *source.shape[:2], size, size), 0, 2),
    }
