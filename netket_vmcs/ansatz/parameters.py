"""The check of parameters that a user assigns."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from .interface import Arrays


def checked_like(old: Arrays, parameters: Mapping[str, ArrayLike], advice: str = "") -> Arrays:
    """Copies of `parameters`, which must be real, finite and shaped like `old`."""
    shapes = {name: value.shape for name, value in old.items()}
    if not hasattr(parameters, "items") or shapes != {
        name: np.shape(value) for name, value in parameters.items()
    }:
        raise ValueError(
            f"The parameters must be a dictionary of arrays with the shapes {shapes}.{advice}"
        )
    if any(np.iscomplexobj(v) or not np.isfinite(v).all() for v in parameters.values()):
        raise ValueError("The parameters must be real, and hold neither NaN nor infinity.")
    return {name: np.array(value, dtype=float) for name, value in parameters.items()}


def unit_trace(weights: np.ndarray) -> np.ndarray:
    """The weights of a mixture, scaled to sum to 1."""
    trace = weights.sum()
    if abs(trace) <= 1e-12 * np.abs(weights).sum():
        raise ValueError("The weights sum to 0, so the state has no trace. They must sum to 1.")
    return weights if abs(trace - 1) < 1e-13 else weights / trace
