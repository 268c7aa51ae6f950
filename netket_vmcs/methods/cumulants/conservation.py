"""Detect conserved quantities, through which a steady state can depend on the way to it.

An incomplete set keeps a conserved sum, but lets its fluctuations leak away. It then ends in a
state that is at rest and shows no sign of error, so the errors on the way have to count.
"""

import numpy as np

from netket_vmcs.operators.model import Model

from .hierarchy.hierarchy import Hierarchy
from .hierarchy.table import Table
from .strings.sets import Lattice, StringSet

_MOST_MEANS = 400
"""With more means than this, the search for a conserved sum is skipped and one is assumed."""


def may_conserve(model: Model, lattice: Lattice) -> bool:
    """Tell whether the model may have a conserved quantity.

    The answer is False only if all sites are damped, or if some are and no linear combination of
    the means is conserved.
    """
    is_damped = model.damping > 1e-9 * model.fastest_rate
    if is_damped.all() or not is_damped.any() or lattice.n_means > _MOST_MEANS:
        return not is_damped.all()
    strings = StringSet.of_means(lattice).on_supports(model.supports, 100 * _MOST_MEANS)
    table = Table(lattice, model.pieces, np.ones(lattice.n_means, bool))
    velocity = Hierarchy(strings, table).velocity
    samples = np.random.default_rng(0).normal(size=(lattice.n_means + 5, len(strings)))
    rates = [velocity(table.packed[0], values)[: lattice.n_means] for values in samples]
    return bool(np.linalg.svd(rates, compute_uv=False)[-1] < 1e-11 * model.fastest_rate)
