"""Measurements of a state other than `expect`: density matrices, correlations and the like."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from math import isqrt, log2
from typing import Any, Self

import netket as nk
import numpy as np
from numpy.typing import ArrayLike

from netket_vmcs.ansatz.base import Ansatz, Measure
from netket_vmcs.ansatz.capabilities import HasEntropies, Incomplete
from netket_vmcs.ansatz.kets import entropy_of_weights
from netket_vmcs.ansatz.shots import shots_of
from netket_vmcs.errors import AccuracyWarning
from netket_vmcs.operators import checks
from netket_vmcs.operators.algebra.basis import (
    coherent_ket,
    filled_up,
    from_coefficients,
    site_basis,
    site_matrices,
    spin_scale,
)
from netket_vmcs.operators.algebra.strings import dimension
from netket_vmcs.operators.representatives import require_lattice
from netket_vmcs.operators.types import Hilbert, Seed

from .core import Core
from .estimate import StateEstimate

MAX_MATRIX_DIMENSION = 4096
"""A reduced density matrix may have at most this many rows."""
_PAIRS = 2**18
"""Correlations are computed for about this many pairs of sites at once."""
_LARGEST_CHECKED = 256
"""A density matrix with up to this many rows is checked for negative eigenvalues."""
_OVER_NEGATIVE = 3.0
"""Making a matrix positive removes only part of its error. The whole is taken as this multiple."""


class Measurements:
    """The measurements of `VMCSState`.

    Spin operators are normalised as NetKet's `sigmax`, `sigmay` and `sigmaz` are: σ = 2S. On the
    state of a result, each issues an `AccuracyWarning` if it estimates its own error to be over
    twice the `tol` of that result, or over `tol` itself if the result has not converged.
    """

    core: Core
    _makes_positive = False

    def error_of(self, function: Callable[[Self], ArrayLike]) -> np.ndarray:
        """Estimate the absolute error of `function(state)`, for the state of a result.

        The function is called again on the state of the run before, or on batches of the
        trajectories. The estimate is never below the error of one entry of a Bloch vector. It is
        0 for a state that no call of `solve` or its relatives has made.

        Args:
            function: Computes a number, or an array of them, from a `VMCSState`.

        Examples:
            >>> state = vmcs.solve(lind, [1, 0, 0], times).state
            >>> print(state.error_of(lambda state: state.purity([0, 1])) < 1e-3)
            True
        """
        core = self.core

        def measure(ansatz: Ansatz, makes_positive: bool = False) -> np.ndarray:
            other = copy(self)
            other.core = replace(core, ansatz=ansatz, estimate=StateEstimate(), past=None)
            other._makes_positive = makes_positive
            return np.asarray(function(other))

        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            value = measure(core.ansatz)
            deviation = core.estimate.deviation(core.ansatz, measure, value, core.hilbert.size)
            if core.estimate.earlier is not None:
                # Two runs can be unphysical alike, which a function such as a negativity feels.
                unphysical = _OVER_NEGATIVE * np.abs(value - measure(core.ansatz, True))
                deviation = np.maximum(deviation, unphysical)
        if isinstance(core.ansatz, Incomplete) and core.ansatz.rest.found:
            deviation = np.maximum(deviation, core.completed().error)
        return core.estimate.error(core.ansatz, deviation, core.hilbert.size)[()]

    def _checked(
        self, what: str, measure: Measure, n_sites: int, size: float = 1.0,
        norm: Callable[[np.ndarray], Any] = np.max, least: float = 0.0,
        value: np.ndarray | None = None,
    ) -> np.ndarray:  # fmt: skip
        """Return `measure` of the ansatz, and warn if its estimated error is too large.

        Args:
            what: Names the measurement in the warning.
            n_sites: The most sites of any string that it depends on.
            size: How many times as large as one string it is.
            norm: Makes one number of the errors of its entries.
            least: An error that it is known to have.
            value: Its value, if the caller has that.
        """
        ansatz, estimate = self.core.ansatz, self.core.estimate
        value = measure(ansatz) if value is None else value
        if estimate.tol == np.inf or not np.size(value):
            return value
        deviation = norm(estimate.deviation(ansatz, measure, value, n_sites))
        error = max(float(estimate.error(ansatz, deviation, n_sites, size)), least)
        if estimate.is_worth_a_warning(error, size):
            warnings.warn(
                f"The estimated error of {what} is {error:.1e}, though the state was solved for "
                f"with tol = {estimate.tol:.1g}. That holds only for the observables in `obs`. Add "
                "what you need to those, or solve with a smaller `tol`.",
                AccuracyWarning,
                stacklevel=3,
            )
        return value

    def reduced_density_matrix(self, sites: int | Sequence[int]) -> np.ndarray:
        """Return the density matrix of `sites` in the order given, the first varying slowest.

        Examples:
            >>> state = vmcs.VMCSState(hilbert, 2, [1, 0, 0])
            >>> print(state.reduced_density_matrix(0).real)
            [[0.5 0.5]
             [0.5 0.5]]
        """
        chosen = self._check_sites(sites)
        size = self._matrix_size(chosen)
        moments = self.core.ansatz.site_moments(chosen)
        matrix = from_coefficients(moments) / size
        negative = 0.0
        if self._makes_positive and size <= _LARGEST_CHECKED:
            return _nearest_state(matrix)
        if self.core.estimate.earlier is not None and size <= _LARGEST_CHECKED:
            negative = -np.linalg.eigvalsh(matrix).clip(max=0).sum()
        # Half the root of the moments' squared errors bounds the error of any probability.
        self._checked(
            f"a probability in this density matrix of {len(chosen)} sites",
            lambda ansatz: ansatz.site_moments(chosen),
            len(chosen),
            norm=lambda errors: np.linalg.norm(errors) / 2,
            least=negative,
            value=moments,
        )
        return matrix

    def _matrix_size(self, chosen: list[int]) -> int:
        """Return the number of rows of a density matrix, or refuse one that is too large."""
        if (
            size := dimension(self.core.ansatz.dims[site] for site in chosen)
        ) > MAX_MATRIX_DIMENSION:
            raise ValueError(
                f"A density matrix on {len(chosen)} sites has 2^{log2(size):.4g} rows, and the "
                f"limit is {MAX_MATRIX_DIMENSION}. Use `expect`, or `reduced_density_matrix` on "
                "fewer sites."
            )
        return size

    def sample(
        self, *, n_samples: int = 1000, seed: Seed = None, readout_error: ArrayLike | None = None
    ) -> np.ndarray:
        """Draw configurations with the probabilities ⟨s|ρ|s⟩, as an experiment records them.

        It works for exact states and trajectories. The paper's ansatz and matrix products warn or
        refuse if their probabilities are negative, and cumulants refuse.

        Args:
            seed: By default each call draws anew.
            readout_error: For two-level sites, the probabilities (p01, p10) that a site in its
                first level is read as in its second, and the reverse. The first level is 0 for a
                `Qubit`, and up for a `Spin`. Each may be an array (N,).

        Returns:
            An array (`n_samples`, N) of the Hilbert space's local states, such as ±1 for spins.

        Examples:
            >>> state = vmcs.solve(lind, [0, 0, -1], times).state
            >>> shots = state.sample(n_samples=100, seed=0)
            >>> print(shots.shape, np.unique(shots))
            (100, 3) [-1  1]
        """
        count = checks.positive_integer(n_samples, "n_samples")
        hilbert = self._lattice("`sample`")
        rng = np.random.default_rng(checks.read_seed(seed))
        flips = None if readout_error is None else _flip_probabilities(readout_error, hilbert.shape)
        levels = shots_of(self.core.ansatz, rng, count)
        if flips is not None:
            levels = levels ^ (rng.random(levels.shape) < flips[levels, np.arange(hilbert.size)])
        columns = [np.asarray(hilbert.states_at_index(i))[own] for i, own in enumerate(levels.T)]
        return np.transpose(columns)

    def magnetization(self) -> np.ndarray:
        """Return ⟨σx⟩, ⟨σy⟩, ⟨σz⟩ of each site, of shape (N, 3).

        Examples:
            >>> state = vmcs.VMCSState(hilbert, 2, [1, 0, 0])
            >>> print(state.magnetization()[0])
            [1. 0. 0.]
        """
        size = _spin_scales(self.core.ansatz).max()
        return self._checked("the magnetization", _magnetization, 1, size)

    def correlations(self, connected: bool = False) -> np.ndarray:
        """Return all ⟨σᵢᵃ σⱼᵇ⟩, as an array `[i, j, a, b]` of shape (N, N, 3, 3).

        On one site the product is symmetrised, so that the array is real.

        Args:
            connected: Subtract ⟨σᵢᵃ⟩⟨σⱼᵇ⟩.

        Examples:
            >>> state = vmcs.steadystate(lind).state
            >>> print(state.correlations(connected=True)[0, 1].diagonal().round(2))
            [ 0.05 -0.02  0.07]
        """
        result = np.empty((self.core.hilbert.size,) * 2 + (3, 3))
        for rows, block in _rows(self.core.ansatz, connected):
            result[rows] = block
        self._checked(
            "a correlation",
            lambda ansatz: np.array([*_first_rows(ansatz, connected)]),
            2,
            _spin_scales(self.core.ansatz).max() ** 2,
            value=result[self.core.ansatz.group.first],
        )
        return result

    def structure_factor(
        self,
        wavevectors: ArrayLike,
        positions: ArrayLike | nk.graph.Lattice,
        axis: str = "z",
        connected: bool = False,
    ) -> np.ndarray:
        """Return the structure factor S(k) = Σᵢⱼ exp(ik·(rᵢ − rⱼ)) ⟨σᵢ σⱼ⟩ / N.

        Args:
            wavevectors: The k, of shape (…, dimensions).
            positions: The sites' positions (N, dimensions), or a NetKet lattice.
            axis: "x", "y" or "z".
            connected: Subtract ⟨σᵢ⟩⟨σⱼ⟩.

        Examples:
            >>> state = vmcs.VMCSState(hilbert, 2, [1, 0, 0])
            >>> print(state.structure_factor([[0], [2 * np.pi / 3]], graph, axis="x").round(2))
            [3. 0.]
        """
        points = np.asarray(getattr(positions, "positions", positions), dtype=float)
        waves = np.atleast_1d(wavevectors)
        n_sites = self._lattice("The structure factor").size
        if points.shape != (n_sites, waves.shape[-1]):
            raise ValueError(
                f"Expected positions of shape ({n_sites}, dimensions) and wavevectors of shape "
                f"(…, dimensions), got {points.shape} and {waves.shape}."
            )
        phases = np.exp(1j * waves @ points.T)
        a = axis_index(axis)

        def measure(ansatz: Ansatz) -> np.ndarray:
            weighted = sum(
                phases[..., rows] @ c[:, :, a, a] for rows, c in _rows(ansatz, connected)
            )
            return np.sum(weighted * phases.conj(), axis=-1).real / n_sites

        # It sums a site's correlations with all others, whose errors have random signs.
        size = n_sites**0.5 * _spin_scales(self.core.ansatz).max() ** 2
        return self._checked("the structure factor", measure, 2, size)

    def purity(self, sites: int | Sequence[int] | None = None) -> float:
        """Return Tr ρ² of `sites`, or of all sites. Warn if they are too many to be reliable.

        Examples:
            >>> state = vmcs.steadystate(lind).state
            >>> print(round(state.purity([0, 1]), 2))
            0.42
        """
        chosen = None if sites is None else self._check_sites(sites)
        n_sites = self._lattice("The purity").size if chosen is None else len(chosen)
        ansatz = self.core.able_to_measure(n_sites)
        if n_sites > ansatz.reliable_sites:
            warnings.warn(
                f"The purity of {n_sites} sites depends on correlations among all of them, "
                "which the method does not fit closely. Pass a few `sites` for a reliable value.",
                AccuracyWarning,
                stacklevel=2,
            )
        if chosen is not None:
            measure = partial(_purity_of_sites, chosen, self._matrix_size(chosen))
            return float(self._checked("this purity", measure, n_sites))
        if n_sites > ansatz.reliable_sites:
            return ansatz.purity()
        return float(self._checked("the purity", lambda own: np.array(own.purity()), n_sites))

    def entropy(self, sites: int | Sequence[int], order: float = 1) -> float:
        """Return the entropy of `sites`, with natural logarithms.

        Any state gives it for up to 4096 levels. Beyond that, a ket of ansatz="mps" gives it for
        the sites on one side of a cut, and the other states of that method do so for `order=2`.

        Args:
            order: That of the Rényi entropy ln(Tr ρ^order)/(1 − order). 1 is von Neumann's.

        Examples:
            >>> state = vmcs.steadystate(lind).state
            >>> print(round(state.entropy([0, 1], order=2), 1))
            0.9
        """
        chosen, order = self._check_sites(sites), checks.positive_number(order, "order")
        ansatz = self.core.able_to_measure(len(chosen))
        size = dimension(ansatz.dims[site] for site in chosen)

        def measure(own: Ansatz) -> np.ndarray:
            if isinstance(own, HasEntropies) and size > _LARGEST_CHECKED:
                return np.array(own.entropy_of(chosen, order))
            matrix = from_coefficients(own.site_moments(chosen)) / self._matrix_size(chosen)
            return np.array(entropy_of_weights(np.linalg.eigvalsh(matrix).clip(0), order))

        return float(self._checked("this entropy", measure, len(chosen), np.log(size)))

    def spin_squeezing(self) -> float:
        """Return Wineland's ξ² = 2SN min Var(J⊥)/|⟨J⟩|², which is 1 for a coherent state.

        Examples:
            >>> state = vmcs.VMCSState(hilbert, 2, [1, 0, 0])
            >>> print(round(state.spin_squeezing(), 2))
            1.0
        """
        remedy = "Put vmcs.quantities.squeezing(space) into `obs`."
        require_lattice(self.core.hilbert, "`spin_squeezing`", remedy)
        total = _total_spin(self.core.ansatz)
        n_halves = sum(dim - 1 for dim in self.core.ansatz.dims)
        if np.linalg.norm(total) < 1e-9 * n_halves:
            raise ValueError("The mean spin is 0, so ξ² is undefined. Use `correlations` instead.")
        value = _squeezing(self.core.ansatz)
        if value < -1e-9:
            warnings.warn(
                f"The state's least variance is negative, and would give ξ² = {value:.2g}. It is "
                "too rough for squeezing. Solve with a smaller `tol`, or another `ansatz`.",
                AccuracyWarning,
                stacklevel=2,
            )
        else:
            # ξ² is a sum over all partners of a site, divided by the squared length of a mean.
            ansatz, estimate = self.core.ansatz, self.core.estimate
            length = np.linalg.norm(total) / n_halves
            root = len(ansatz.dims) ** 0.5
            of_total = estimate.deviation(ansatz, _total_spin, total, 1).max() / n_halves
            of_length = float(estimate.error(ansatz, of_total, 1))
            least = (estimate.worst_bias * root / length + 2 * value * of_length) / length
            self._checked("ξ²", _squeezing, 2, root * max(value, 1), least=least / 2, value=value)
        return max(float(value), 0.0)

    def husimi(self, theta: ArrayLike, phi: ArrayLike, site: int | None = None) -> np.ndarray:
        """Return the Husimi function Q, normalised to 1 over the spheres.

        Args:
            theta: Polar angles, of shape (…, N), or of any shape if `site` is given.
            phi: Azimuths, likewise.
            site: Return the marginal of this site.

        Examples:
            >>> state = vmcs.VMCSState(hilbert, 2, [1, 0, 0])
            >>> print((2 * np.pi * state.husimi([0, np.pi / 2], [0, 0], site=0)).round(2))
            [0.5 1. ]
        """
        dims = self.core.ansatz.dims
        theta, phi = np.broadcast_arrays(theta, phi)
        if site is not None:
            chosen = self._check_sites(site)[:1]
            moments = self._checked("this site's state", lambda own: own.site_moments(chosen), 1)
            return _symbols(isqrt(len(moments)), theta, phi) @ moments
        if theta.shape[-1:] != (n_sites := self._lattice("The whole Husimi function").size,):
            raise ValueError(
                f"The last axis of the angles must run over the {n_sites} sites. "
                "For the marginal of one site, pass `site`."
            )
        angles = (np.reshape(angle, (-1, n_sites)).T for angle in (theta, phi))
        factors = filled_up([*map(_symbols, dims, *angles)]).swapaxes(0, 1)
        ansatz = self.core.able_to_measure(n_sites)
        values = ansatz.product_values(factors)
        if ansatz is self.core.ansatz:
            # Q is the probability of a product of coherent states, times this density.
            density = np.prod(np.divide(dims, 4 * np.pi))
            self._checked(
                "the probability behind Q",
                lambda own: own.product_values(factors) / density,
                n_sites,
                value=values / density,
            )
        return values.reshape(theta.shape[:-1])[()]

    def _lattice(self, what: str) -> Hilbert:
        """Return the space, for a measurement that is about all of its sites."""
        remedy = "Use `expect`, or ask about a few of `space.sites()`."
        require_lattice(self.core.hilbert, what, remedy)
        return self.core.hilbert

    def _check_sites(self, sites: int | Sequence[int]) -> list[int]:
        return checks.distinct_sites(sites, self.core.hilbert.size)


def _flip_probabilities(readout_error: Any, dims: Sequence[int]) -> np.ndarray:
    """Check a user's `readout_error`, and return the probability (2, N) to misread each level."""
    if set(dims) != {2}:
        raise ValueError("`readout_error` is for sites of two levels. Leave it out.")
    try:
        flips = np.array([np.broadcast_to(p, len(dims)) for p in readout_error], float)
    except (TypeError, ValueError):
        flips = np.zeros(0)
    if len(flips) != 2 or not ((flips >= 0) & (flips <= 1)).all():
        raise ValueError(
            "`readout_error` must be a pair (p01, p10) of probabilities, each a number or an "
            f"array with one for each site. Got {readout_error!r}."
        )
    return flips


def _nearest_state(matrix: np.ndarray) -> np.ndarray:
    """Lower all eigenvalues alike, but none below 0, until they sum to 1."""
    values, vectors = np.linalg.eigh(matrix)
    shift = np.max((np.cumsum(values[::-1]) - 1) / np.arange(1, len(values) + 1))
    return vectors * (values - shift).clip(0) @ vectors.conj().T


def _spin_scales(ansatz: Ansatz) -> np.ndarray:
    return np.array([*map(spin_scale, ansatz.dims)])


def _magnetization(ansatz: Ansatz) -> np.ndarray:
    return ansatz.site_means()[:, :3] * _spin_scales(ansatz)[:, None]


def _total_spin(ansatz: Ansatz) -> np.ndarray:
    return _magnetization(ansatz).sum(axis=0)


def _purity_of_sites(sites: list[int], size: int, ansatz: Ansatz) -> np.ndarray:
    return np.sum(ansatz.site_moments(sites) ** 2) / size


def _squeezing(ansatz: Ansatz) -> np.ndarray:
    """Return ξ², which is negative if the state is unphysical."""
    total = _total_spin(ansatz)
    transverse = np.linalg.svd(total[None])[2][1:]
    rows = zip(_first_rows(ansatz, True), np.bincount(ansatz.group.orbit), strict=True)
    covariance = sum(count * row.sum(axis=0) for row, count in rows)
    variance = np.linalg.eigvalsh(transverse @ covariance @ transverse.T)[0]
    return sum(dim - 1 for dim in ansatz.dims) * variance / max(total @ total, 1e-100)


def _first_rows(ansatz: Ansatz, connected: bool) -> Iterator[np.ndarray]:
    """Yield the `correlations` (N, 3, 3) of the first site of each orbit."""
    means = ansatz.site_means()
    scales = _spin_scales(ansatz)
    sites = np.arange(len(ansatz.dims))
    for first in ansatz.group.first:
        row = np.empty((len(sites), 3, 3))
        pairs = np.column_stack(np.broadcast_arrays(first, sites[sites != first]))
        if len(pairs):
            row[sites != first] = ansatz.pair_moments(pairs)[:, 1:4, 1:4]
        dim = ansatz.dims[first]
        spins = site_basis(dim)[1:4]
        rho = site_matrices(means[first], dim)
        row[first] = np.einsum("aij,bjk,ki->ab", spins, spins, rho).real
        if connected:
            row -= np.einsum("a,jb->jab", means[first, :3], means[:, :3])
        yield row * scales[first] * scales[:, None, None]


def _rows(ansatz: Ansatz, connected: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield `correlations` a few rows at a time, as their sites and the rows."""
    group = ansatz.group
    sites = np.arange(group.n_sites)
    for orbit, row in enumerate(_first_rows(ansatz, connected)):
        members = np.flatnonzero(group.orbit == orbit)
        for rows in np.array_split(members, len(members) * len(sites) // _PAIRS + 1):
            moved = group.to_first(np.column_stack([rows, np.tile(sites, (len(rows), 1))]))
            yield rows, row[moved[:, 1:]]


def _symbols(dim: int, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """Return ⟨θ, φ|B_a|θ, φ⟩/4π, each basis operator's share in the Husimi function, (…, D)."""
    kets = coherent_ket(dim, theta, phi)
    return np.einsum("...i,aij,...j->...a", kets.conj(), site_basis(dim), kets).real / (4 * np.pi)


def axis_index(axis: str) -> int:
    """Return 0, 1 or 2 for the `axis` "x", "y" or "z"."""
    if axis not in ("x", "y", "z"):
        raise ValueError(f"`axis` must be 'x', 'y' or 'z', got {axis!r}.")
    return "xyz".index(axis)
