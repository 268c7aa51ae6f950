"""The symmetries that a Liouvillian and an initial state share."""

from __future__ import annotations

from math import lcm

import numpy as np

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.capabilities import term_group_of
from netket_vmcs.ansatz.given import GivenKets
from netket_vmcs.ansatz.products import Products
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.reading.netket_models import as_model
from netket_vmcs.operators.representatives import Representatives, require_lattice
from netket_vmcs.operators.symmetry.automorphisms import find_group, listable
from netket_vmcs.operators.symmetry.group import Group
from netket_vmcs.operators.symmetry.permutations import broken_term
from netket_vmcs.operators.types import LiouvillianLike
from netket_vmcs.state.initial import StateLike, asymmetry, read_start


def find_symmetries(lindbladian: LiouvillianLike, initial_state: StateLike = None) -> np.ndarray:
    """The site permutations that leave a Liouvillian and an initial state invariant.

    Where there are more than 12 for each site, as for all-to-all couplings, the result is a
    subgroup that relates as many sites as it can.

    Args:
        lindbladian: In any form that `TDVP` takes. A function of time is looked at at t = 0.
        initial_state: In any form that `VMCSState` takes.

    Returns:
        An array (|G|, N), to be passed as `symmetries`.

    Examples:
        >>> print(vmcs.find_symmetries(lind, [[0, 0, 1], [0, 0, -1], [0, 0, -1]]))
        [[0 1 2]
         [0 2 1]]
    """
    model = as_model(lindbladian)
    require_lattice(model.hilbert, "vmcs.find_symmetries", "Their sites are alike anyway.")
    start, origin = read_start(initial_state, model.hilbert)
    if origin is not None:
        return listable(shared_group(model, origin.state, None)).elements
    return listable(symmetry_group(model, start)).elements


def symmetry_group(model: Model, start: Products) -> Group:
    """Find the permutations that keep a model and a mixture of products."""
    if isinstance(space := model.hilbert, Representatives):
        shift = np.concatenate([np.roll(sites, 1) for sites in space.sites_of_kind])
        order = lcm(*map(len, space.sites_of_kind))
        return Group([shift] * (order > 1), order, space.size)
    sites = np.column_stack([np.tensordot(*start, axes=1), model.hilbert.shape])
    return find_group(model.pieces, sites, lambda g: not asymmetry(*start, g))


def shared_group(model: Model, state: Ansatz, given: Group | None) -> Group:
    """Return the symmetries that `state` is known to have and the model keeps, or those `given`."""
    if isinstance(state, GivenKets):
        return _group_of_kets(model, state, given)
    own = term_group_of(state)
    if given is not None and not all(map(own.holds, given.generators)):
        raise ValueError(
            "`initial_state` was found with other symmetries than `symmetries`. Pass a subgroup "
            "of its own, or leave the argument out."
        )
    if given is not None:
        return own if given.order == own.order else given
    if not any(broken_term(terms, g) for terms in model.pieces for g in own.generators):
        return own
    return find_group(model.pieces, own.orbit[:, None], own.holds)


def _group_of_kets(model: Model, state: GivenKets, given: Group | None) -> Group:
    """Find the symmetries of a model and of a user's entangled state, or check those `given`."""
    if given is None:
        sites = np.column_stack([state.site_means(), state.dims])
        return find_group(model.pieces, sites, state.is_kept_by)
    if not all(map(state.is_kept_by, given.generators)):
        raise ValueError(
            "The initial state is not invariant under `symmetries`. Pass the subgroup that keeps "
            "it, or leave the argument out."
        )
    return given
