"""The regularisation of the free parameters, for components that cover the lattice."""

import numpy as np

from netket_vmcs.methods.coherent.integrals.projection import FitSettings, Penalty, regulariser
from netket_vmcs.methods.coherent.layouts.base import Layout
from netket_vmcs.methods.coherent.layouts.constraints import Constraints
from netket_vmcs.methods.coherent.layouts.ordered import Ordered
from netket_vmcs.methods.coherent.tuning import TUNING


def penalty_of(layout: Layout, constraints: Constraints, settings: FitSettings) -> Penalty:
    """Build the `Penalty` by evaluating the affine `regulariser` at the offsets 0 and 1."""
    home = np.array(settings.home)[0]
    home = home[: len(home) // constraints.n_copies]
    unit = FitSettings(np.asarray(settings.weights), settings.centred, 1.0, 1.0, home)
    zeros, ones = np.zeros_like(home), np.ones_like(home)
    shift, pull = _shift_and_pull(zeros, layout, constraints, unit)
    _, pull_at_one = _shift_and_pull(ones, layout, constraints, unit)
    is_weight = zeros + (np.arange(home.shape[1]) == 0)
    return Penalty(pull, pull - pull_at_one, *map(constraints.summed, (shift, is_weight, ones)))


def _shift_and_pull(
    offsets: np.ndarray, layout: Layout, constraints: Constraints, settings: FitSettings
) -> np.ndarray:
    """Return the shift ε and the velocity v₀, each shaped like `offsets`."""
    if not isinstance(layout, Ordered):
        found = regulariser(offsets, layout.share / constraints.n_copies, settings)
        return np.reshape(found, (2, *offsets.shape))
    # The free and the uniform components are regularised with different strengths.
    n_free = len(offsets) - constraints.n_uniform
    home = settings.home.copy()
    home[:, 0] = np.arange(len(home)) == n_free
    on_vectors = (np.arange(offsets.shape[1]) > 0).astype(int)
    parts = []
    for rows, share, *factors in (
        (slice(n_free), layout.share, TUNING.free_shifts, TUNING.free_pulls),
        (slice(n_free, None), 1, TUNING.uniform_shifts, TUNING.uniform_pulls),
    ):
        own = settings._replace(home=home[rows])
        found = regulariser(offsets[rows], share / constraints.n_copies, own)
        by_column = np.take(factors, on_vectors, axis=1)[:, None]
        parts.append(by_column * np.reshape(found, (2, -1, len(on_vectors))))
    return np.concatenate(parts, axis=1)
