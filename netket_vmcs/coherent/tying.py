"""Choose the ties for a run that starts, and find those that a state already obeys."""

from dataclasses import replace
from math import ceil

import numpy as np

from ..ansatz.interface import Products
from ..operators.mean_field import sublattices
from ..operators.models import Model
from ..operators.symmetry import Group
from ..operators.turns import Turns, find_turns
from .components import Components
from .host import suits_host
from .ordered import CLOUD, Ordered
from .tied import Tied
from .ties import Ties
from .whole import Whole

_SMALLEST_CLOUD = CLOUD // 4


def takes_order(model: Model, budget: float) -> bool:
    """Whether the model tends to order, and a few free components fit into the `budget`."""
    each = model.hilbert.size * (model.hilbert.shape[0] ** 2 - 1)
    return 3 * each < budget and model.order is not None and not model.is_collective


def tied_layout(model: Model, group: Group, start: Products) -> Whole:
    """`Ordered` if the model tends to order, else `Tied` if it has turns, else the paper's."""
    plain = Whole.of(group)
    if not suits_host(model):
        return plain
    turns = find_turns(model.pieces, group, *start)
    if model.order is None:
        return _layout(plain, Ties(turns, np.zeros(group.n_sites, int)))
    cloud = CLOUD * model.hilbert.shape[0] / 2 * (1 + model.order.labels.max() / 2)
    return _layout(plain, Ties(turns, model.order.labels, ceil(cloud / len(turns.rotations))))


def retied(components: Components, model: Model) -> Components:
    """With the ties that the numbers obey and `model` keeps. Files do not hold them."""
    group, (weights,), (vectors,) = (
        components.layout.symmetry,
        components.weights,
        components.vectors,
    )
    plain, turns = Whole.of(group), Turns.trivial(*vectors.shape[1:])
    if not suits_host(model):
        return replace(components, layout=plain)
    if np.unique(weights.round(9)).size <= len(weights) / 2:
        found = find_turns(model.pieces, group, np.ones(1), components.site_means()[None])
        ties, rows = (
            Ties(found, np.zeros(group.n_sites, int)),
            components.flat().reshape(len(weights), -1),
        )
        if len(rows) % ties.n_copies == 0 and np.allclose(
            ties.all_copies(ties.first_copy(rows)), rows, 0, 1e-9
        ):
            turns = found
    n_copies = len(turns.rotations)
    for labels in (np.zeros(group.n_sites, int), sublattices(model.couplings)):
        is_uniform = Ties(turns, labels).are_uniform(vectors[: len(vectors) // n_copies])
        if is_uniform.sum() >= _SMALLEST_CLOUD and group.n_sites > 2 * labels.max() + 2:
            order = (
                np.arange(len(weights))
                .reshape(n_copies, -1)[:, np.argsort(is_uniform, kind="stable")]
                .ravel()
            )
            layout = _layout(plain, Ties(turns, labels, int(is_uniform.sum())))
            return layout.holding(weights[order], vectors[order])
    return replace(components, layout=_layout(plain, Ties(turns, 0 * labels)))


def _layout(plain: Whole, ties: Ties) -> Whole:
    if ties.n_uniform or ties.n_copies > 1:
        return (Ordered if ties.n_uniform else Tied)(plain.symmetry, plain.patches, ties)
    return plain
