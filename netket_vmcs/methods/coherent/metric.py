"""Translate the `metric` argument into the weights w of the site overlap 1 + Σ_a w_a m_a m′_a."""

import numpy as np

from netket_vmcs.operators.algebra.basis import husimi_weights
from netket_vmcs.operators.types import MetricName

from .layouts.base import Layout


def site_weights(metric: MetricName, layout: Layout, dim: int) -> tuple[np.ndarray, bool]:
    """Return the weights w_a, (A,), and whether Bloch vectors are measured from their mean."""
    if metric == "auto":
        return np.full(dim**2 - 1, layout.metric_weight / (dim - 1)), True
    husimi = husimi_weights(dim)
    if metric != "husimi":
        return husimi * float(metric) / husimi[0], not layout.covers_lattice
    if not layout.covers_lattice:
        raise ValueError(
            "The Husimi metric needs components that cover the lattice, and this state has "
            "patches. Build it with patch_size=None, or use another `metric`."
        )
    return husimi, False
