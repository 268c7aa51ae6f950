"""A steady state that may be only metastable, because the mean field has other branches.

A lattice that is damped on every site has one steady state. The time to leave a branch can grow
exponentially with its size, and no residual shows that. A start in another branch does.
"""

import numpy as np

from ..ansatz.interface import Ansatz, Products
from ..operators.mean_field import are_related
from ..operators.turns import find_turns
from .problem import Problem


class Branches:
    """Those of the mean field, under the symmetries of the start."""

    def __init__(self, problem: Problem) -> None:
        assert problem.model.order is not None
        (labels, branches), group = problem.model.order, problem.group(12)
        patterns = np.unique([labels, *labels[group.generators]], axis=0)
        turns = find_turns(problem.model.pieces, group, *problem.start)
        images = [turns.applied(branch[patterns]) for branch in branches]
        # (B, images, N, A)
        self._images = np.reshape(images, (len(branches), -1, *problem.start.vectors.shape[1:]))

    @classmethod
    def if_distinct(cls, problem: Problem) -> "Branches | None":
        """None unless some are not related to each other by a symmetry."""
        if problem.times is not None or problem.model.order is None:
            return None
        branches = cls(problem)
        return None if are_related(branches._images) else branches

    def farthest_from(self, end: Ansatz) -> Products:
        """As a start with those symmetries."""
        gaps = np.linalg.norm(self._images.mean(axis=1) - end.site_means(), axis=(1, 2))
        images = self._images[gaps.argmax()].round(9)
        distinct, counts = np.unique(images, axis=0, return_counts=True)
        return Products(counts / counts.sum(), distinct)
