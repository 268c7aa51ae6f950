"""Watch a run for signs that the ansatz has stopped following the dynamics."""

import warnings

import numpy as np
from scipy import sparse
from scipy.special import exprel

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.equations import Equations, Residuals
from netket_vmcs.ansatz.parametrised import Parametrised
from netket_vmcs.errors import AccuracyWarning
from netket_vmcs.operators.algebra.basis import site_basis, site_matrices

_EIGENVALUE_LIMIT = -0.02
"""A driver warns if a reduced density matrix has a lower eigenvalue."""
_TOP_LEVEL_LIMIT = 1e-3
"""A warning is due if the highest level of a boson is more likely than this."""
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
        drift: ∫ r(s) exp(−γ(t − s)) ds, with r the local residual and γ the sites' mean damping.
            It indicates the error that observables on a few sites have gathered.
        pairs: One pair of coupled sites from each orbit of such pairs, (T, 2).
        present_trouble: A reason not to trust the last state diagnosed, or None.
        top_level_now: The largest probability of a boson's highest level in the last state.
        top_level: The largest `top_level_now` so far.
    """

    def __init__(self, warn: bool = True) -> None:
        self.drift = self.top_level = self.top_level_now = 0.0
        self.present_trouble: str | None = None
        self._warn = warn
        self._last: float | None = None

    def bind(self, equations: Equations) -> None:
        """Find the sites and the pairs to watch, for the model and the group of `equations`."""
        model, group = equations.model, equations.start.group
        dims, n_sites = np.array(model.hilbert.shape), model.hilbert.size
        self._equations = equations
        self._damping = float(model.damping.mean())
        pairs = np.transpose(sparse.triu(model.couplings).nonzero())
        if not len(pairs) and n_sites > 1:
            pairs = np.array([(0, n_sites - 1)])
        self.pairs = group.distinct_pairs(pairs)
        sites = group.first[group.first < n_sites]
        shapes = dims[self.pairs]
        self._sites = {dim: sites[dims[sites] == dim] for dim in set(dims.tolist())}
        kinds = set(map(tuple, shapes.tolist()))
        self._pairs = {kind: self.pairs[(shapes == kind).all(axis=1)] for kind in kinds}
        self._is_boson = np.isin(range(n_sites), model.bosons)

    def record(self, t: float, residuals: Residuals) -> None:
        """Add the residual since the last call to the drift."""
        elapsed = 0.0 if self._last is None else max(t - self._last, 0.0)
        decay = self._damping * elapsed
        self.drift *= np.exp(-decay)
        self.drift += residuals.local_residual * elapsed * exprel(-decay)
        self._last = t

    def diagnose(self, t: float, state: Parametrised) -> dict[str, float]:
        """Judge the state at time `t`, and return the entries for the log."""
        one_site, two_sites = self._lowest_eigenvalues(state)
        lowest = min(one_site, two_sites)
        self.present_trouble = None
        if lowest < _EIGENVALUE_LIMIT:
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
        """Return the lowest eigenvalue of any site and any coupled pair, and note `top_level`."""
        means = state.site_means()
        self.top_level_now = 0.0
        one_site, two_sites = [], []
        for dim, sites in self._sites.items():
            matrices = site_matrices(means[sites], dim)
            one_site.append(np.linalg.eigvalsh(matrices).min())
            top = matrices[self._is_boson[sites], -1, -1].real
            self.top_level_now = float(top.max(initial=self.top_level_now))
        self.top_level = max(self.top_level, self.top_level_now)
        for (d, e), pairs in self._pairs.items():
            first, second = (site_basis(dim).reshape(dim**2, -1) for dim in (d, e))
            matrices = (first.T @ state.pair_moments(pairs) @ second).reshape(-1, d, d, e, e)
            matrices = matrices.swapaxes(2, 3).reshape(-1, d * e, d * e)
            two_sites.append(np.linalg.eigvalsh(matrices).min() / (d * e))
        return float(min(one_site)), float(min(two_sites or one_site))


def cut_off_warning(top_level: float) -> str | None:
    """Word the warning that is due if a boson's highest level has the probability `top_level`."""
    if top_level <= _TOP_LEVEL_LIMIT:
        return None
    return (
        f"A boson's highest level has the probability {top_level:.2g}. The results are those "
        "of the space as it was cut off. Unless that is meant, give the bosons more levels."
    )
