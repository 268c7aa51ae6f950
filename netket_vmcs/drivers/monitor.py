"""Watch a run for signs that the ansatz has stopped following the dynamics."""

import warnings

import numpy as np
from scipy import sparse
from scipy.special import exprel

from ..ansatz.interface import Ansatz, Equations, Fit
from ..errors import AccuracyWarning
from ..operators.basis import site_basis

EIGENVALUE_LIMIT = -0.02
ENTRIES = (
    "drift",
    "weight_sum",
    "max_bloch_norm",
    "min_eigenvalue_one_site",
    "min_eigenvalue_two_sites",
)


class Monitor:
    """Diagnoses states along a run, and warns once.

    Attributes:
        drift: The local residual, summed over time and forgotten as the sites forget.
            It is an indicator of the error that few-site observables have gathered.
        present_trouble: A reason not to trust the last state diagnosed, or None.
    """

    def __init__(self, warn: bool = True) -> None:
        self.drift = 0.0
        self.present_trouble: str | None = None
        self._warn = warn
        self._last: float | None = None

    def bind(self, equations: Equations) -> None:
        model, group = equations.model, equations.start.group
        self._dissipation, self._equations = float(model.damping.mean()), equations
        pairs = np.transpose(sparse.triu(model.couplings).nonzero())
        if not len(pairs) and group.n_sites > 1:
            pairs = np.array([(0, group.n_sites - 1)])
        self.pairs = np.unique(group.to_first(pairs), axis=0)

    def record(self, t: float, fit: Fit) -> None:
        """Add the residual since the last call to the drift."""
        elapsed = 0.0 if self._last is None else max(t - self._last, 0.0)
        decay = self._dissipation * elapsed
        self.drift *= np.exp(-decay)
        self.drift += fit.local_residual * elapsed * exprel(-decay)
        self._last = t

    def diagnose(self, t: float, state: Ansatz) -> dict[str, float]:
        """Judge the state at time `t`, and return the entries for the log."""
        one_site, two_sites = self._lowest_eigenvalues(state)
        lowest = min(one_site, two_sites)
        self.present_trouble = None
        if lowest < EIGENVALUE_LIMIT:
            self.present_trouble = f"a reduced density matrix has the eigenvalue {lowest:.2g}"
        elif self.drift > self._equations.drift_limit:
            self.present_trouble = "it leaves out too much of the change that the Liouvillian makes"
        if self.present_trouble and self._warn:
            self._warn = False
            warnings.warn(
                f"By t = {t:.3g} the ansatz has stopped following the dynamics: "
                f"{self.present_trouble}. Errors may reach 0.01 or more. "
                f"{self._equations.remedy}, or let vmcs.solve estimate the error.",
                AccuracyWarning,
                stacklevel=2,
            )
        values = (self.drift, *state.extremes(), one_site, two_sites)
        return dict(zip(ENTRIES, map(float, values), strict=True))

    def _lowest_eigenvalues(self, state: Ansatz) -> tuple[float, float]:
        """Over all sites, and over all coupled pairs of sites."""
        dim, basis = state.dim, site_basis(state.dim)
        sites = basis[0] + np.tensordot(state.site_means()[state.group.first], basis[1:], axes=1)
        one_site = float(np.linalg.eigvalsh(sites).min() / dim)
        if not len(self.pairs):
            return one_site, one_site
        flat = basis.reshape(dim**2, dim**2)
        pairs = (flat.T @ state.pair_moments(self.pairs) @ flat).reshape(-1, *(dim,) * 4)
        pairs = pairs.swapaxes(2, 3).reshape(-1, dim**2, dim**2)
        return one_site, float(np.linalg.eigvalsh(pairs).min() / dim**2)
