"""The kets that trajectories start from."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.capabilities import HoldsKets
from netket_vmcs.ansatz.kets import MAX_DIAGONALISED, density_matrix, eigenkets, is_pure, pure_ket
from netket_vmcs.ansatz.shots import draw_indices
from netket_vmcs.methods.interface import Refusal, Task, remedy_for_start
from netket_vmcs.numerics.memory import host_bytes
from netket_vmcs.operators.algebra.basis import from_coefficients, site_matrices
from netket_vmcs.operators.algebra.strings import dimension

from .ensemble import Ensemble, Twin

_MOST_CERTAIN = 8
"""Up to this many kets of a mixed start are followed for certain, with their exact weights."""
_MEMORY_SHARE = 1 / 8
"""The kets that are kept get this share of the memory."""


def affordable_kets(task: Task, dtype: np.dtype) -> int:
    """Return how many kets may be kept."""
    return int(_MEMORY_SHARE * host_bytes() / (dtype.itemsize * dimension(task.dims) + 200))


def refuse_start(task: Task) -> Refusal | None:
    """Refuse a start that cannot be written as a mixture of kets."""
    if task.origin is not None and not _has_kets(task.origin.state):
        return Refusal(
            f"`initial_state` is held by ansatz={task.origin.state.name!r}, which has no kets to "
            "go on with.",
            remedy_for_start(task.origin.state),
        )
    is_signed = task.origin is None and task.start.weights.min() < 0
    if is_signed and dimension(task.dims) > MAX_DIAGONALISED and not is_pure(task.start, task.dims):
        return Refusal(
            "`initial_state` is both mixed and entangled, and too large to diagonalise.",
            "Solve for each of its kets and average, or use ansatz='auto'.",
        )
    return None


def _has_kets(state: Ansatz) -> bool:
    """Tell whether `state` is held as kets, or is accurate and small enough to be diagonalised."""
    is_whole = state.reliable_sites >= len(state.dims)
    return isinstance(state, HoldsKets) or (is_whole and dimension(state.dims) <= MAX_DIAGONALISED)


class FirstKet(NamedTuple):
    """The ket that one trajectory starts from, and its `twin` if an earlier call has left one."""

    ket: np.ndarray
    twin: Twin | None = None


@dataclass(frozen=True)
class _Product:
    """A product of mixed sites, each given by the probabilities and the kets of its eigenstates."""

    sites: list[tuple[np.ndarray, list[np.ndarray]]]

    @property
    def is_pure(self) -> bool:
        return all(len(kets) == 1 for _, kets in self.sites)

    def draw(self, rng: np.random.Generator, dtype: np.dtype) -> np.ndarray:
        sites = [kets[p.cumsum()[:-1].searchsorted(rng.random())] for p, kets in self.sites]
        return reduce(lambda a, b: np.outer(b, a).ravel(), (s.astype(dtype) for s in sites[::-1]))


class Starts:
    """The initial state as a mixture of parts, each a ket or a product of mixed sites.

    `Dynamics` follows each of the most likely kets for certain, and draws from the other parts.

    Args:
        is_drawn: Whether the task is one of many random ones. It then gets a single trajectory, so
            no ket is certain.

    Attributes:
        weights: The probability of each part.
        certain: The indices of the most likely kets.
        rest: The probability of all other parts.
        earlier: The state that earlier trajectories have left, if that is the start.
    """

    def __init__(self, task: Task, is_drawn: bool = False) -> None:
        state = task.origin.state if task.origin else None
        self.is_drawn = is_drawn
        self.earlier = state if isinstance(state, Ensemble) and not is_drawn else None
        self.weights, self._parts = _parts_of(task)
        if self.earlier is not None:
            self.certain = [*range(self.earlier.n_exact)]
        else:
            most = min(_MOST_CERTAIN, max(affordable_kets(task, np.dtype(complex)) // 4, 1))
            likeliest = np.argsort(-self.weights.round(12), kind="stable").tolist()
            self.certain = [k for k in likeliest if self._is_one_ket(k)][: 0 if is_drawn else most]
        self._others = np.setdiff1d(np.arange(len(self.weights)), self.certain)
        self.rest = float(self.weights[self._others].sum())

    @property
    def n_inherited(self) -> int:
        """The number of random kets that earlier trajectories have left."""
        return len(self._others) if self.earlier is not None and self.rest else 0

    def part(self, index: int, rng: np.random.Generator, dtype: np.dtype) -> FirstKet:
        """Return a copy of the ket of one part, or a ket drawn from it if the part is mixed."""
        if isinstance(part := self._parts[index], _Product):
            return FirstKet(part.draw(rng, dtype))
        twins = {} if self.earlier is None else self.earlier.twins
        return FirstKet(part.astype(dtype), twins.get(index))

    def draw(self, rng: np.random.Generator, dtype: np.dtype) -> np.ndarray:
        """Draw a ket from the whole initial state, as a new array."""
        return self.part(draw_indices(rng, self.weights, 1)[0], rng, dtype).ket

    def other_part(self, number: int, rng: np.random.Generator) -> int:
        """Pick a part that is not certain, for the trajectory with this `number`.

        Each inherited ket goes on in one trajectory only, so that those stay independent.
        """
        weights = self.weights[self._others]
        index = number if self.n_inherited else draw_indices(rng, weights, 1)[0]
        return int(self._others[index])

    def _is_one_ket(self, index: int) -> bool:
        return not isinstance(part := self._parts[index], _Product) or part.is_pure


def _parts_of(task: Task) -> tuple[np.ndarray, list[np.ndarray] | list[_Product]]:
    """Return the probabilities and the parts of the initial state."""
    start, dims = task.start, task.dims
    if task.origin is not None:
        if isinstance(state := task.origin.state, HoldsKets):
            return state.as_kets()
        return eigenkets(from_coefficients(state.site_moments(range(len(dims)))) / dimension(dims))
    if start.weights.min() >= 0:
        matrices = (map(site_matrices, term, dims) for term in start.vectors)
        return start.weights, [_Product([*map(eigenkets, term)]) for term in matrices]
    if is_pure(start, dims):
        return np.ones(1), [pure_ket(start, dims)]
    return eigenkets(density_matrix(start, dims))
