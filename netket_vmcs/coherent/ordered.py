"""The layout for a lattice whose state is a mixture of macroscopically different branches.

A cloud of uniform components, which are cheap, holds the distribution of the order parameter. They
are tethered to their places: left to follow the mean field, they would gather on its branches, and
their weights would grow without bound. A few free components add the correlations of near sites.
The constants were chosen on the XYZ model at Jy = 1.2.
`comparisons/accuracy/ordered.py` tries others.
"""

from dataclasses import dataclass

import numpy as np

from ..operators.models import Model
from .equations import ComponentEquations
from .host import HostEquations
from .integrals.projection import regulariser
from .tied import Tied

CLOUD = 32
"""The number of uniform components in all copies together, for spins 1/2."""
TRUE_ORDER = 0.85
"""Over that of the mean field."""
_WEIGHT_TIMES_SIDE, _RADIUS, _NEARER, _AROUND_A_BRANCH = 0.7, 0.6, 0.6, 0.2
_ROUGH_DRIFT = 0.5
_SHIFTS, _PULLS = (3.0, 3.0), (6.0, 2.0)
"""Factors on those of `regulariser`, for a free component's weight and for its vectors."""
_CLOUD_SHIFTS, _CLOUD_PULLS = (7.0, 70.0), (0.9, 0.3)


@dataclass(frozen=True, eq=False)
class Ordered(Tied):
    """Attributes:
    branch: A branch's offset from the average of its images, (N, A). The free components belong
        there. It is zero if the mean field breaks no symmetry.
    """

    branch: np.ndarray

    @property
    def metric_weight(self) -> float:
        """Larger than for one branch, so that it tells the uniform components apart."""
        return min(1 / 3, _WEIGHT_TIMES_SIDE / self.n_sites**0.5)

    def equations(self, model: Model) -> type[ComponentEquations]:
        return OrderedEquations

    def component_count(self, dim: int) -> int:
        """A small lattice fluctuates more, and its components cost less."""
        return max(4, round(super().component_count(dim) * min(1.6, 8.5 / self.n_sites**0.6)))

    def shift_factor(self, level: int, drift: float, tol: float) -> float:
        """The shift biases the order, and one that is small beside the residual is unstable."""
        share = np.clip(drift / _ROUGH_DRIFT, 0.01, 1) if level else 1
        return float(2 ** min(np.round(1.5 * np.log2(share)), -level))

    def _first_offsets(self, distances: np.ndarray, count: int, dim: int, seed: int) -> np.ndarray:
        """Each component sits somewhere in the cloud. The first uniform one is its centre."""
        ties, rng = self.bound_by, np.random.default_rng([seed, 1])
        n_free, shape = count - ties.n_uniform, (count, ties.labels.max() + 1, dim**2 - 1)
        places = rng.normal(size=shape)
        places /= np.linalg.norm(places, axis=-1, keepdims=True)
        places *= _RADIUS * (dim - 1) ** 0.5 * rng.uniform(0.05, 1, (count, 1, 1)) ** (1 / 3)
        offsets = places[:, ties.labels]
        offsets[:n_free] *= _AROUND_A_BRANCH if self.branch.any() else _NEARER
        offsets[:n_free] += TRUE_ORDER * self.branch
        offsets[:n_free] += super()._first_offsets(distances, n_free + 1, dim, seed)[1:]
        offsets[n_free] = 0
        return offsets


class OrderedEquations(HostEquations):
    wanders = True
    drift_limit, error_over_drift = 0.3, 0.06
    remedy = "Raise `max_parameters` in vmcs.steadystate or vmcs.solve"

    def adjustments(self) -> np.ndarray:
        """Moving weight from the whole cloud to each of its components."""
        ties = self._ties
        moves = np.zeros((ties.n_uniform, *ties.first_copy(self._settings.home[0]).shape))
        moves[:, -ties.n_uniform :, 0] = np.eye(ties.n_uniform) - 1 / ties.n_uniform
        return np.array([ties.all_copies(move).ravel() for move in moves])

    def _regulariser(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        layout, ties, settings = self.template.layout, self._ties, self._settings
        n_free, home = len(offsets) - ties.n_uniform, settings.home[0, : len(offsets)].copy()
        home[:, 0] = np.arange(len(home)) == n_free
        on_vectors, parts = (np.arange(offsets.shape[1]) > 0).astype(int), []
        for rows, share, *factors in (
            (slice(n_free), layout.share, _SHIFTS, _PULLS),
            (slice(n_free, None), 1, _CLOUD_SHIFTS, _CLOUD_PULLS),
        ):
            own = settings._replace(home=home[rows])
            found = regulariser(offsets[rows], share / ties.n_copies, own)
            by_column = np.take(factors, on_vectors, axis=1)[:, None]
            parts.append(by_column * np.reshape(found, (2, -1, len(on_vectors))))
        shift, drift = np.concatenate(parts, axis=1)
        return shift, drift
