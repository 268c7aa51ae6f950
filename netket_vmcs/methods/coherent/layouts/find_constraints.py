"""Choose the constraints for a new run, and find those that a given state already obeys."""

from dataclasses import replace
from math import ceil

import numpy as np

from netket_vmcs.ansatz.products import Products
from netket_vmcs.methods.coherent.tuning import TUNING
from netket_vmcs.operators.mean_field import are_related, sublattices
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.symmetry.group import Group
from netket_vmcs.operators.symmetry.spin_rotations import SpinRotations, find_spin_rotations

from .base import Components, Layout
from .constrained import Constrained
from .constraints import Constraints, has_pair_terms
from .full_lattice import FullLattice
from .ordered import Ordered

_LEAST_ORDER = 0.1
"""A branch of the mean field breaks a symmetry if its images differ by more than this."""


def fits_order(model: Model, max_parameters: float) -> bool:
    """Tell whether three free components that cover the lattice fit into `max_parameters`."""
    return 3 * model.hilbert.size * (model.hilbert.shape[0] ** 2 - 1) < max_parameters


def takes_order(model: Model, max_parameters: float) -> bool:
    """Tell whether the model tends to order, and the layout `Ordered` can be afforded for it."""
    return fits_order(model, max_parameters) and model.order is not None and not model.is_collective


def constrained_layout(model: Model, group: Group, start: Products) -> FullLattice:
    """Choose `Ordered` if the model tends to order, or `Constrained` if it has spin symmetries."""
    plain = FullLattice.of(group)
    if not has_pair_terms(model):
        return plain
    rotations = find_spin_rotations(model.pieces, group, *start)
    if model.order is None:
        return _layout(plain, Constraints(rotations, np.zeros(group.n_sites, int)), model)
    labels = model.order.labels
    n_uniform = TUNING.uniform_components * model.hilbert.shape[0] / 2 * (1 + labels.max() / 2)
    constraints = Constraints(rotations, labels, ceil(n_uniform / len(rotations.matrices)))
    return _layout(plain, constraints, model)


def ordered_start(model: Model, layout: Layout) -> Products | None:
    """Return a mixture of the mean field's branches if symmetries relate them all, or None.

    A damped lattice forgets its start, so a steady state need not follow the fast onset of order.
    """
    if not isinstance(layout, Ordered) or not layout.branch.any():
        return None
    images = _branch_images(model, layout, layout.constraints)
    if not are_related(images):
        return None
    distinct, counts = np.unique(images[0].round(9), axis=0, return_counts=True)
    mean = images[0].mean(axis=0)
    return Products(counts / counts.sum(), mean + TUNING.true_order * (distinct - mean))


def with_constraints_found(components: Components, model: Model) -> Components:
    """Attach the constraints that the components obey and `model` keeps, which no file stores."""
    plain = FullLattice.of(components.layout.symmetry)
    if not has_pair_terms(model):
        return replace(components, layout=plain)
    (weights,), (vectors,) = components.weights, components.vectors
    rotations = _rotations_obeyed(components, model)
    copies = np.arange(components.count).reshape(len(rotations.matrices), -1)
    for labels in (np.zeros(plain.n_sites, int), sublattices(model.couplings)):
        is_uniform = Constraints(rotations, labels).are_uniform(vectors[copies[0]])
        if TUNING.uniform_components // 4 <= is_uniform.sum() < len(is_uniform):
            order = copies[:, np.argsort(is_uniform, kind="stable")].ravel()
            layout = _layout(plain, Constraints(rotations, labels, int(is_uniform.sum())), model)
            return layout.holding(weights[order], vectors[order])
    return replace(components, layout=_layout(plain, Constraints(rotations, 0 * labels), model))


def _rotations_obeyed(components: Components, model: Model) -> SpinRotations:
    rows = components.flat().reshape(components.count, -1)
    means = components.site_means()
    if np.unique(rows[:, 0].round(9)).size <= len(rows) / 2:
        rotations = find_spin_rotations(
            model.pieces, components.layout.symmetry, np.ones(1), means[None]
        )
        constraints = Constraints(rotations, np.zeros(len(means), int))
        copied = constraints.all_copies(constraints.first_copy(rows))
        if copied.shape == rows.shape and np.allclose(copied, rows, rtol=0, atol=1e-9):
            return rotations
    return SpinRotations.trivial(*means.shape)


def _layout(plain: FullLattice, constraints: Constraints, model: Model) -> FullLattice:
    if not constraints.n_uniform:
        if constraints.n_copies == 1:
            return plain
        return Constrained(plain.symmetry, plain.patches, constraints)
    branch = np.zeros((plain.n_sites, constraints.rotations.matrices.shape[-1]))
    if model.order is not None:
        images = _branch_images(model, plain, constraints)
        offsets = constraints.smoothed(images[:, 0] - images.mean(axis=1))
        sizes = np.abs(offsets).max(axis=(1, 2))
        branch = offsets[sizes.argmax()] * (sizes.max() > _LEAST_ORDER)
    return Ordered(plain.symmetry, plain.patches, constraints, branch)


def _branch_images(model: Model, layout: Layout, constraints: Constraints) -> np.ndarray:
    """Return the symmetry images of each mean-field branch, itself first: (B, images, N, A)."""
    assert model.order is not None
    patterns = model.order.labels[constraints.few_images(layout.group)]
    images = np.array(
        [constraints.rotations.applied(branch[patterns]) for branch in model.order.branches]
    )
    return images.reshape(len(images), -1, *images.shape[3:])
