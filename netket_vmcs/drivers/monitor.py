"""Watch a run for signs that the ansatz has stopped following the dynamics."""

import warnings

import numpy as np

from ..operators.basis import site_basis
from ..state.components import Components
from ..state.moments import pair_moments
from .equations import Equations, Fit

DRIFT_LIMIT = 0.1
EIGENVALUE_LIMIT = -0.02


class AccuracyWarning(UserWarning):
    """A result may be less accurate than it looks."""


class Monitor:
    """Diagnoses states along a run, and warns once.

    Attributes:
        drift: The local residual, summed over time and forgotten at the rate of dissipation.
            It is an indicator of the error that few-site observables have gathered.
        present_trouble: A reason not to trust the last state diagnosed, or None.
    """

    def __init__(self, warn: bool = True) -> None:
        self.drift = 0.0
        self.present_trouble: str | None = None
        self._warn = warn
        self._last: tuple[float, float] | None = None

    def bind(self, equations: Equations, dissipation: float) -> None:
        self._equations, self._dissipation = equations, dissipation
        layout = equations.template.layout
        coupled = {(sites[0], other) for sites in equations.model.supports for other in sites[1:]}
        pairs = np.array(sorted(coupled) or [(0, layout.n_sites - 1)])
        self.pairs = np.unique(layout.representatives(pairs), axis=0)

    def diagnose(self, t: float, state: Components) -> tuple[Fit, dict[str, float]]:
        """The fit at time `t`, and the entries for the log."""
        fit = self._equations.fit(t, state.flat())
        if self._last is not None and t > self._last[0]:
            elapsed, mean = t - self._last[0], (fit.local_residual + self._last[1]) / 2
            decay = self._dissipation * elapsed
            self.drift *= np.exp(-decay)
            self.drift += mean * elapsed * (-np.expm1(-decay) / decay if decay > 0 else 1)
        self._last = (t, fit.local_residual)

        one_site, two_sites = self._lowest_eigenvalues(state)
        lowest = min(one_site, two_sites)
        self.present_trouble = None
        if lowest < EIGENVALUE_LIMIT:
            self.present_trouble = f"a reduced density matrix has the eigenvalue {lowest:.2g}"
        elif self.drift > DRIFT_LIMIT:
            self.present_trouble = "it leaves out too much of the change that the Liouvillian makes"
        if self.present_trouble and self._warn:
            self._warn = False
            warnings.warn(
                f"By t = {t:.3g} the ansatz has stopped following the dynamics: "
                f"{self.present_trouble}. Errors may reach 0.01 or more. Raise `n_components` or "
                "`patch_size`, or let vmcs.solve estimate the error.",
                AccuracyWarning,
                stacklevel=2,
            )
        lengths = np.linalg.norm(state.products[1][..., 1:], axis=-1)
        return fit, {
            "residual": fit.residual,
            "drift": float(self.drift),
            "weight_sum": float(np.abs(state.weights).sum()),
            "max_bloch_norm": float(lengths.max()),
            "min_eigenvalue_one_site": one_site,
            "min_eigenvalue_two_sites": two_sites,
        }

    def _lowest_eigenvalues(self, state: Components) -> tuple[float, float]:
        """Over all sites, and over all coupled pairs of sites."""
        dim, basis = state.dim, site_basis(state.dim)
        sites = basis[0] + np.tensordot(state.orbit_means(), basis[1:], axes=1)
        one_site = float(np.linalg.eigvalsh(sites).min() / dim)
        if state.layout.n_sites == 1:
            return one_site, one_site
        flat = basis.reshape(dim**2, dim**2)
        pairs = (flat.T @ pair_moments(state, self.pairs) @ flat).reshape(-1, *(dim,) * 4)
        pairs = pairs.swapaxes(2, 3).reshape(-1, dim**2, dim**2)
        return one_site, float(np.linalg.eigvalsh(pairs).min() / dim**2)
