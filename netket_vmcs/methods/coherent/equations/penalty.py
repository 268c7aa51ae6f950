"""The regularisation of the free parameters, for components that cover the lattice."""

import numpy as np

from netket_vmcs.methods.coherent.integrals.projection import Penalty, Settings, regulariser
from netket_vmcs.methods.coherent.layouts.base import Layout
from netket_vmcs.methods.coherent.layouts.constraints import Constraints
from netket_vmcs.methods.coherent.layouts.ordered import Ordered
from netket_vmcs.methods.coherent.tuning import TUNING


def penalty_of(layout: Layout, constraints: Constraints, settings: Settings) -> Penalty:
    """Read the `Penalty` off `regulariser`, which is affine in the parameters."""
    home = np.array(settings.home)[0]
    home = home[: len(home) // constraints.n_copies]
    unit = Settings(np.asarray(settings.weights), settings.centred, 1.0, 1.0, home)
    rule = _in_ordered_phases if isinstance(layout, Ordered) else _elsewhere
    (shift, pull), (_, further) = (rule(0 * home + x, layout, constraints, unit) for x in (0, 1))
    is_weight = 0 * home + (np.arange(home.shape[1]) == 0)
    free = map(constraints.summed, (shift, is_weight, 0 * home + 1))
    return Penalty(pull, pull - further, *free)


def _elsewhere(
    offsets: np.ndarray, layout: Layout, constraints: Constraints, settings: Settings
) -> np.ndarray:
    """Return the shift ε and the velocity v₀, each shaped like `offsets`."""
    found = regulariser(offsets, layout.share / constraints.n_copies, settings)
    return np.reshape(found, (2, *offsets.shape))


def _in_ordered_phases(
    offsets: np.ndarray, layout: Layout, constraints: Constraints, settings: Settings
) -> np.ndarray:
    """Regularise the free and the uniform components with different strengths."""
    n_free, home = len(offsets) - constraints.n_uniform, settings.home.copy()
    home[:, 0] = np.arange(len(home)) == n_free
    on_vectors, parts = (np.arange(offsets.shape[1]) > 0).astype(int), []
    for rows, share, *factors in (
        (slice(n_free), layout.share, TUNING.free_shifts, TUNING.free_pulls),
        (slice(n_free, None), 1, TUNING.uniform_shifts, TUNING.uniform_pulls),
    ):
        own = settings._replace(home=home[rows])
        found = regulariser(offsets[rows], share / constraints.n_copies, own)
        by_column = np.take(factors, on_vectors, axis=1)[:, None]
        parts.append(by_column * np.reshape(found, (2, -1, len(on_vectors))))
    return np.concatenate(parts, axis=1)
