"""The symmetries that a Liouvillian and an initial state share."""

import numpy as np

from ..ansatz.interface import Ansatz, Products
from ..operators.automorphisms import find_group
from ..operators.groups import broken_term
from ..operators.models import Model, as_model
from ..operators.symmetry import Group
from ..operators.types import LiouvillianLike
from ..state.initial import StateLike, asymmetry, read_start


def find_symmetries(lindbladian: LiouvillianLike, initial_state: StateLike = None) -> np.ndarray:
    """The site permutations that leave a Liouvillian and an initial state invariant.

    Where there are more than 12 for each site, as for all-to-all couplings, the result is a
    subgroup that relates as many sites as it can.

    Args:
        lindbladian: In any form that `TDVP` takes. A function of time is looked at at t = 0.
        initial_state: In any form that `VMCSState` takes.

    Returns:
        An array (|G|, N), to be passed as `symmetries`.
    """
    model = as_model(lindbladian)
    start, origin = read_start(initial_state, model.hilbert)
    group = shared_group(model, origin.state, None) if origin else symmetry_group(model, start, 12)
    return group.elements


def symmetry_group(model: Model, start: Products, images_per_site: int) -> Group:
    sites = np.column_stack([np.tensordot(*start, axes=1), model.hilbert.shape])
    return find_group(model.pieces, sites, lambda g: not asymmetry(*start, g), images_per_site)


def shared_group(model: Model, state: Ansatz, given: Group | None) -> Group:
    """The symmetries that `state` is known to have and the model keeps, or those `given`."""
    own = state.least_group
    if given is not None and not all(map(own.holds, given.generators)):
        raise ValueError(
            "`initial_state` was found with other symmetries than `symmetries`. Pass a subgroup "
            "of its own, or leave the argument out."
        )
    if given is not None:
        return own if given.order == own.order else given
    if not any(broken_term(terms, g) for terms in model.pieces for g in own.generators):
        return own
    return find_group(model.pieces, own.orbit[:, None], own.holds, 48)
