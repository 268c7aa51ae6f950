"""Measurements of a state other than `expect`: density matrices, correlations and the like."""

import warnings
from collections.abc import Iterator, Sequence
from math import isqrt, log2

import netket as nk
import numpy as np
from numpy.typing import ArrayLike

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
from netket_vmcs.operators.types import Seed

from .core import Core

MAX_MATRIX_DIMENSION = 4096
"""A reduced density matrix may have at most this many rows."""
_PAIRS = 2**18
"""Correlations are computed for about this many pairs of sites at once."""


class Measurements:
    """The measurements of `VMCSState`.

    Spin operators are normalised as NetKet's `sigmax`, `sigmay` and `sigmaz` are: σ = 2S.
    """

    core: Core

    def reduced_density_matrix(self, sites: int | Sequence[int]) -> np.ndarray:
        """Return the density matrix of `sites` in the order given, the first varying slowest.

        Examples:
            >>> state = vmcs.VMCSState(hilbert, 2, [1, 0, 0])
            >>> print(state.reduced_density_matrix(0).real)
            [[0.5 0.5]
             [0.5 0.5]]
        """
        chosen = self._check_sites(sites)
        if (
            size := dimension(self.core.ansatz.dims[site] for site in chosen)
        ) > MAX_MATRIX_DIMENSION:
            raise ValueError(
                f"A density matrix on {len(chosen)} sites has 2^{log2(size):.4g} rows, and the "
                f"limit is {MAX_MATRIX_DIMENSION}. Use `expect`, or `reduced_density_matrix` on "
                "fewer sites."
            )
        return from_coefficients(self.core.ansatz.site_moments(chosen)) / size

    def sample(self, *, n_samples: int = 1000, seed: Seed = None) -> np.ndarray:
        """Draw configurations with the probabilities ⟨s|ρ|s⟩, as an experiment records them.

        It works for exact states and trajectories. The paper's ansatz warns or refuses if its
        probabilities are negative, and cumulants refuse.

        Args:
            seed: By default each call draws anew.

        Returns:
            An array (`n_samples`, N) of the Hilbert space's local states, such as ±1 for spins.

        Examples:
            >>> state = vmcs.solve(lind, [0, 0, -1], times).state
            >>> shots = state.sample(n_samples=100, seed=0)
            >>> print(shots.shape, np.unique(shots))
            (100, 3) [-1  1]
        """
        count, hilbert = checks.positive_integer(n_samples, "n_samples"), self.core.hilbert
        levels = self.core.ansatz.sample(np.random.default_rng(checks.read_seed(seed)), count)
        columns = [np.asarray(hilbert.states_at_index(i))[own] for i, own in enumerate(levels.T)]
        return np.transpose(columns)

    def magnetization(self) -> np.ndarray:
        """Return ⟨σx⟩, ⟨σy⟩, ⟨σz⟩ of each site, of shape (N, 3).

        Examples:
            >>> state = vmcs.VMCSState(hilbert, 2, [1, 0, 0])
            >>> print(state.magnetization()[0])
            [1. 0. 0.]
        """
        return self.core.ansatz.site_means()[:, :3] * self._spin_scales()[:, None]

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
        for rows, block in self._rows(connected):
            result[rows] = block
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
        waves, n_sites = np.atleast_1d(wavevectors), self.core.hilbert.size
        if points.shape != (n_sites, waves.shape[-1]):
            raise ValueError(
                f"Expected positions of shape ({n_sites}, dimensions) and wavevectors of shape "
                f"(…, dimensions), got {points.shape} and {waves.shape}."
            )
        phases, a = np.exp(1j * waves @ points.T), axis_index(axis)
        weighted = sum(phases[..., rows] @ c[:, :, a, a] for rows, c in self._rows(connected))
        return np.sum(weighted * phases.conj(), axis=-1).real / n_sites

    def purity(self, sites: int | Sequence[int] | None = None) -> float:
        """Return Tr ρ² of `sites`, or of all sites. Warn if they are too many to be reliable.

        Examples:
            >>> state = vmcs.steadystate(lind).state
            >>> print(round(state.purity([0, 1]), 2))
            0.42
        """
        n_sites = self.core.hilbert.size if sites is None else len(self._check_sites(sites))
        ansatz = self.core.able_to_measure(n_sites)
        if n_sites > ansatz.reliable_sites:
            warnings.warn(
                f"The purity of {n_sites} sites depends on correlations among all of them, "
                "which the method does not fit closely. Pass a few `sites` for a reliable value.",
                AccuracyWarning,
                stacklevel=2,
            )
        if sites is None:
            return ansatz.purity()
        return float(np.sum(np.abs(self.reduced_density_matrix(sites)) ** 2))

    def spin_squeezing(self) -> float:
        """Return Wineland's ξ² = 2SN min Var(J⊥)/|⟨J⟩|², which is 1 for a coherent state.

        Examples:
            >>> state = vmcs.VMCSState(hilbert, 2, [1, 0, 0])
            >>> print(round(state.spin_squeezing(), 2))
            1.0
        """
        total = self.magnetization().sum(axis=0)
        n_halves = sum(dim - 1 for dim in self.core.ansatz.dims)
        if np.linalg.norm(total) < 1e-9 * n_halves:
            raise ValueError("The mean spin is 0, so ξ² is undefined. Use `correlations` instead.")
        transverse = np.linalg.svd(total[None])[2][1:]
        covariance = sum(block.sum(axis=(0, 1)) for _, block in self._rows(connected=True))
        variance = np.linalg.eigvalsh(transverse @ covariance @ transverse.T)[0]
        return float(n_halves * variance / (total @ total))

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
        dims, (theta, phi) = self.core.ansatz.dims, np.broadcast_arrays(theta, phi)
        if site is not None:
            moments = self.core.ansatz.site_moments(self._check_sites(site)[:1])
            return _symbols(isqrt(len(moments)), theta, phi) @ moments
        if theta.shape[-1:] != (n_sites := len(dims),):
            raise ValueError(
                f"The last axis of the angles must run over the {n_sites} sites. "
                "For the marginal of one site, pass `site`."
            )
        angles = (np.reshape(angle, (-1, n_sites)).T for angle in (theta, phi))
        factors = filled_up([*map(_symbols, dims, *angles)]).swapaxes(0, 1)
        values = self.core.able_to_measure(n_sites).product_values(factors)
        return values.reshape(theta.shape[:-1])[()]

    def _spin_scales(self) -> np.ndarray:
        return np.array([*map(spin_scale, self.core.ansatz.dims)])

    def _rows(self, connected: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield `correlations` a few rows at a time, as their sites and the rows."""
        ansatz = self.core.ansatz
        group, means, scales = ansatz.group, ansatz.site_means(), self._spin_scales()
        sites = np.arange(group.n_sites)
        for orbit, first in enumerate(group.first):
            row = np.empty((len(sites), 3, 3))
            pairs = np.column_stack(np.broadcast_arrays(first, sites[sites != first]))
            if len(pairs):
                row[sites != first] = ansatz.pair_moments(pairs)[:, 1:4, 1:4]
            dim = ansatz.dims[first]
            spins, rho = site_basis(dim)[1:4], site_matrices(means[first], dim)
            row[first] = np.einsum("aij,bjk,ki->ab", spins, spins, rho).real
            if connected:
                row -= np.einsum("a,jb->jab", means[first, :3], means[:, :3])
            row *= scales[first] * scales[:, None, None]
            members = np.flatnonzero(group.orbit == orbit)
            for rows in np.array_split(members, len(members) * len(sites) // _PAIRS + 1):
                moved = group.to_first(np.column_stack([rows, np.tile(sites, (len(rows), 1))]))
                yield rows, row[moved[:, 1:]]

    def _check_sites(self, sites: int | Sequence[int]) -> list[int]:
        array, n_sites = np.atleast_1d(sites), self.core.hilbert.size
        chosen = array.tolist() if array.ndim == 1 and array.dtype.kind in "iu" else []
        if not chosen or len(set(chosen) & set(range(n_sites))) != len(chosen):
            raise ValueError(f"Expected distinct sites from 0 to {n_sites - 1}, got {sites!r}.")
        return chosen


def _symbols(dim: int, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """Return ⟨θ, φ|B_a|θ, φ⟩/4π, each basis operator's share in the Husimi function, (…, D)."""
    kets = coherent_ket(dim, theta, phi)
    return np.einsum("...i,aij,...j->...a", kets.conj(), site_basis(dim), kets).real / (4 * np.pi)


def axis_index(axis: str) -> int:
    """Return 0, 1 or 2 for the `axis` "x", "y" or "z"."""
    if axis not in ("x", "y", "z"):
        raise ValueError(f"`axis` must be 'x', 'y' or 'z', got {axis!r}.")
    return "xyz".index(axis)
