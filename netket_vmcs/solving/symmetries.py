"""The symmetries that a Liouvillian and an initial state share."""

from typing import Any

import numpy as np

from ..operators.automorphisms import find_group
from ..operators.checks import local_dimension
from ..operators.models import as_model
from ..state.initial import asymmetry, read_initial_state


def find_symmetries(lindbladian: Any, initial_state: Any = None) -> np.ndarray:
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
    dim = local_dimension(model.hilbert)
    weights, vectors = read_initial_state(initial_state, model.hilbert, dim)
    means = np.tensordot(weights, vectors, axes=1)
    return find_group(model.pieces, means, lambda g: asymmetry(weights, vectors, g) is None)
