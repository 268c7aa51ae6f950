"""Choose the ties for a run that starts, and find those that a state already obeys."""

from dataclasses import replace
from math import ceil

import numpy as np

from ..ansatz.interface import Products
from ..operators.mean_field import are_related, sublattices
from ..operators.models import Model
from ..operators.symmetry import Group
from ..operators.turns import Turns, find_turns
from .components import Components, Layout
from .host import suits_host
from .ordered import CLOUD, TRUE_ORDER, Ordered
from .tied import Tied
from .ties import Ties
from .whole import Whole

_SMALLEST_CLOUD, _LEAST_ORDER = CLOUD // 4, 0.1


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
        return _layout(plain, Ties(turns, np.zeros(group.n_sites, int)), model)
    cloud = CLOUD * model.hilbert.shape[0] / 2 * (1 + model.order.labels.max() / 2)
    ties = Ties(turns, model.order.labels, ceil(cloud / len(turns.rotations)))
    return _layout(plain, ties, model)


def ordered_start(model: Model, layout: Layout) -> Products | None:
    """The mixture of the branches, if all are images of one.

    A damped lattice forgets its start, and this spares components the violent birth of the order.
    """
    if not isinstance(layout, Ordered) or not layout.branch.any():
        return None
    images = _branch_images(model, layout, layout.bound_by)
    if not are_related(images):
        return None
    distinct, counts = np.unique(images[0].round(9), axis=0, return_counts=True)
    mean = images[0].mean(axis=0)
    return Products(counts / counts.sum(), mean + TRUE_ORDER * (distinct - mean))


def retied(components: Components, model: Model) -> Components:
    """With the ties that the numbers obey and `model` keeps. Files do not hold them."""
    plain = Whole.of(components.layout.symmetry)
    if not suits_host(model):
        return replace(components, layout=plain)
    (weights,), (vectors,) = components.weights, components.vectors
    turns = _turns_obeyed(components, model)
    copies = np.arange(components.count).reshape(len(turns.rotations), -1)
    for labels in (np.zeros(plain.n_sites, int), sublattices(model.couplings)):
        is_uniform = Ties(turns, labels).are_uniform(vectors[copies[0]])
        if _SMALLEST_CLOUD <= is_uniform.sum() < len(is_uniform):
            order = copies[:, np.argsort(is_uniform, kind="stable")].ravel()
            layout = _layout(plain, Ties(turns, labels, int(is_uniform.sum())), model)
            return layout.holding(weights[order], vectors[order])
    return replace(components, layout=_layout(plain, Ties(turns, 0 * labels), model))


def _turns_obeyed(components: Components, model: Model) -> Turns:
    rows, means = components.flat().reshape(components.count, -1), components.site_means()
    if np.unique(rows[:, 0].round(9)).size <= len(rows) / 2:
        turns = find_turns(model.pieces, components.layout.symmetry, np.ones(1), means[None])
        ties = Ties(turns, np.zeros(len(means), int))
        copied = ties.all_copies(ties.first_copy(rows))
        if copied.shape == rows.shape and np.allclose(copied, rows, rtol=0, atol=1e-9):
            return turns
    return Turns.trivial(*means.shape)


def _layout(plain: Whole, ties: Ties, model: Model) -> Whole:
    if not ties.n_uniform:
        return Tied(plain.symmetry, plain.patches, ties) if ties.n_copies > 1 else plain
    branch = np.zeros((plain.n_sites, ties.turns.rotations.shape[-1]))
    if model.order is not None:
        images = _branch_images(model, plain, ties)
        offsets = ties.smoothed(images[:, 0] - images.mean(axis=1))
        sizes = np.abs(offsets).max(axis=(1, 2))
        branch = offsets[sizes.argmax()] * (sizes.max() > _LEAST_ORDER)
    return Ordered(plain.symmetry, plain.patches, ties, branch)


def _branch_images(model: Model, layout: Layout, ties: Ties) -> np.ndarray:
    """Of each branch of the mean field, itself first: (B, images, N, A)."""
    assert model.order is not None
    patterns = model.order.labels[ties.few_images(layout.group)]
    images = np.array([ties.turns.applied(branch[patterns]) for branch in model.order.branches])
    return images.reshape(len(images), -1, *images.shape[3:])
