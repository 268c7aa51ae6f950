"""The symmetries that a Liouvillian and an initial state share."""

import numpy as np

from ..ansatz.interface import Products
from ..operators.automorphisms import find_group
from ..operators.models import Model, as_model
from ..operators.symmetry import Group
from ..operators.types import LiouvillianLike
from ..state.initial import StateLike, asymmetry, read_initial_state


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
    return symmetry_group(model, read_initial_state(initial_state, model.hilbert), 12).elements


def symmetry_group(model: Model, start: Products, images_per_site: int) -> Group:
    means = np.tensordot(*start, axes=1)
    return find_group(model.pieces, means, lambda g: not asymmetry(*start, g), images_per_site)
