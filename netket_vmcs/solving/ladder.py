"""The sequence of ever finer settings that a problem is run with."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from math import ceil

import numpy as np

from ..operators.models import Model
from ..state import defaults
from ..state.arrangement import choose_layout
from ..state.memory import available_bytes, estimate_bytes

_FIRST_FRACTION = 0.6
_GROWTH = 1.5
_WEIGHT_FACTORS = (0.8, 1.25)


@dataclass(frozen=True)
class Rung:
    """Successive rungs differ in K, the seed, the metric, the shift and the patch, so that they
    do not share an error of any one of them."""

    n_components: int
    patch_size: int | None
    n_parameters: int
    seed: int
    weight_factor: float
    diag_shift: float


def rungs(
    model: Model, group: np.ndarray, initial: np.ndarray, tol: float, max_parameters: int, seed: int
) -> Iterator[Rung]:
    """Rungs within the budget and the memory; the first in any case.

    Args:
        initial: The vectors (K, N, A) of the components that the initial state takes.
    """
    dim = model.hilbert.shape[0]
    layout, n_initial = choose_layout(model, group, initial), len(initial)
    size, previous = layout.patches.shape[1], 0
    for level in count():
        if not layout.is_whole and level % 2:
            size = _wider(model.distances, layout.patches[:, 0], size)
            layout = defaults.patch_layout(group, model.distances, size)
        each = layout.n_free(dim)
        growth = _GROWTH ** (level if layout.is_whole else level // 2 + 1.3)
        wanted = ceil(_FIRST_FRACTION * growth * defaults.component_count(layout, dim))
        affordable = max_parameters // each
        if level == 0:
            # Leave room for a second run, without which there is no estimate of the error.
            affordable = int(affordable / _GROWTH)
        n_components = max(min(n_initial - 1 + wanted, affordable), n_initial, 2)
        fits = estimate_bytes(layout, n_components, dim, model.supports) < available_bytes()
        if level and not (fits and 1.2 * previous < n_components * each <= max_parameters):
            return
        previous = n_components * each
        yield Rung(
            n_components,
            None if layout.is_whole else size,
            previous,
            seed + level,
            _WEIGHT_FACTORS[level % 2],
            defaults.SHIFT * min(1.0, tol / 1e-3) / 1.3**level,
        )


def _wider(distances: np.ndarray, anchors: np.ndarray, size: int) -> int:
    """The size that completes the next shell of sites, but adds no more than 60 %."""
    around = np.sort(distances[anchors], axis=1)
    shell = int((around <= around[:, size, None] + 1e-9).sum(axis=1).max())
    return min(max(shell, size + 2), size + max(4, int(0.6 * size)), len(distances))
