"""A steady state that may be only metastable, because the mean field has other branches.

A lattice that is damped on every site has one steady state. The time to leave a branch can grow
exponentially with its size, and no residual shows that. A start in another branch does.
"""

import numpy as np

from ..ansatz.interface import Ansatz, Products
from ..operators.turns import find_turns
from .problem import Problem

_DISTINCT = 0.2


def may_be_metastable(problem: Problem) -> bool:
    """Whether there are branches that no symmetry of the start relates to each other."""
    if problem.times is not None or problem.model.order is None:
        return False
    images = _images(problem)
    return bool(np.abs(images - images[0, :1]).max(axis=(2, 3)).min(axis=1).max() > _DISTINCT)


def other_start(problem: Problem, end: Ansatz) -> Products:
    """The branch that is farthest from the state `end`, with the symmetries of the start."""
    images = _images(problem)
    farthest = images[np.linalg.norm(images.mean(axis=1) - end.site_means(), axis=(1, 2)).argmax()]
    distinct, counts = np.unique(farthest.round(9), axis=0, return_counts=True)
    return Products(counts / counts.sum(), distinct)


def _images(problem: Problem) -> np.ndarray:
    """Of each of the B branches under those symmetries: (B, images, N, A)."""
    assert problem.model.order is not None
    (labels, branches), group = problem.model.order, problem.group(12)
    patterns = np.unique([labels, *labels[group.generators]], axis=0)
    turns = find_turns(problem.model.pieces, group, *problem.start)
    images = [turns.applied(branch[patterns]) for branch in branches]
    return np.reshape(images, (len(branches), -1, *problem.start.vectors.shape[1:]))
