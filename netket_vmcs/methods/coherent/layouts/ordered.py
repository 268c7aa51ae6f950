"""The layout for a lattice whose state is a mixture of macroscopically different branches.

Many uniform components, which are cheap, hold the distribution of the order parameter. The
regularisation pulls them back to their places: left to follow the mean field, they would gather on
its branches, and their weights would grow without bound. A few free components add the correlations
of near sites. The constants were chosen on the XYZ model at Jy = 1.2, and
`comparisons/accuracy/ordered.py` tries others.
"""

from dataclasses import dataclass

import numpy as np

from netket_vmcs.methods.coherent.tuning import TUNING

from .constrained import Constrained


@dataclass(frozen=True, eq=False)
class Ordered(Constrained):
    """A layout with uniform components for the order parameter, and free ones for correlations.

    Attributes:
        branch: A branch's offset from the average of its images, (N, A). The free components are
            placed around this offset, which is zero if the mean field breaks no symmetry.
    """

    branch: np.ndarray

    drift_limit = 0.3
    remedy = "Raise `max_parameters` in vmcs.steadystate or vmcs.solve"

    @property
    def metric_weight(self) -> float:
        """The default w falls only like 1/√N, so that it tells the uniform components apart."""
        return min(1 / 3, TUNING.ordered_metric_weight / self.n_sites**0.5)

    def component_count(self, dim: int) -> int:
        """Return the default count, larger on a small lattice, which fluctuates more."""
        return max(4, round(super().component_count(dim) * min(1.6, 8.5 / self.n_sites**0.6)))

    def shift_factor(self, level: int, drift: float, tol: float) -> float:
        """Return a factor on the shift that falls with the level, and faster for a small `drift`.

        The shift biases the order, but a shift much smaller than the residual is unstable.
        """
        share = np.clip(drift / TUNING.rough_drift, 0.01, 1) if level else 1
        return float(2 ** min(np.round(1.5 * np.log2(share)), -level))

    def adjustments(self, count: int) -> np.ndarray:
        """Return the directions that move weight from all uniform components to each of them.

        Each row is a change in the flat parameters of a state with `count` components in all.
        """
        constraints = self.constraints
        n = constraints.n_uniform
        moves = np.zeros((n, count // constraints.n_copies, self.branch.size + 1))
        moves[:, -n:, 0] = np.eye(n) - 1 / n
        return np.array([constraints.all_copies(move).ravel() for move in moves])

    @property
    def _longest_offset(self) -> float:
        return TUNING.ordered_offset

    def _first_offsets(self, distances: np.ndarray, count: int, dim: int, seed: int) -> np.ndarray:
        """Draw offsets at random from a ball. The first uniform component is at its centre."""
        labels = self.constraints.labels
        rng = np.random.default_rng([seed, 1])
        n_free = count - self.constraints.n_uniform
        shape = (count, labels.max() + 1, dim**2 - 1)
        places = rng.normal(size=shape)
        places /= np.linalg.norm(places, axis=-1, keepdims=True)
        radius = TUNING.uniform_radius * (dim - 1) ** 0.5
        places *= radius * rng.uniform(0.05, 1, (count, 1, 1)) ** (1 / 3)
        offsets = places[:, labels]
        offsets[:n_free] *= TUNING.branch_radius if self.branch.any() else TUNING.free_radius
        offsets[:n_free] += TUNING.true_order * self.branch
        offsets[:n_free] += super()._first_offsets(distances, n_free + 1, dim, seed)[1:]
        offsets[n_free] = 0
        return offsets
