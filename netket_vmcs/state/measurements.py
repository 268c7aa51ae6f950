"""What can be asked of a state beyond `expect`."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import AccuracyWarning
from ..operators.basis import coherent_ket, site_basis, spin_scale
from .components import Components
from .moments import FITTED_SITES, all_pair_moments, image_overlaps, reduced_matrix


class Measurements:
    """The measurements of `VMCSState`.

    Spin operators are normalised as NetKet's `sigmax`, `sigmay` and `sigmaz` are: σ = 2S.
    """

    _components: Components

    def reduced_density_matrix(self, sites: int | Sequence[int]) -> np.ndarray:
        """The density matrix of `sites`, in the order given. The first is the slowest index."""
        return reduced_matrix(self._components, self._check_sites(sites))

    def magnetization(self) -> np.ndarray:
        """⟨σx⟩, ⟨σy⟩, ⟨σz⟩ of each site, of shape (N, 3)."""
        return self._components.site_means()[:, :3] * spin_scale(self._components.dim)

    def correlations(self, connected: bool = False) -> np.ndarray:
        """All ⟨σᵢᵃ σⱼᵇ⟩, as an array `[i, j, a, b]` of shape (N, N, 3, 3).

        On one site the product is symmetrised, so that the array is real.

        Args:
            connected: Subtract ⟨σᵢᵃ⟩⟨σⱼᵇ⟩.
        """
        components = self._components
        dim, sites = components.dim, np.arange(components.layout.n_sites)
        basis = site_basis(dim)
        on_site = np.einsum("aij,bjk,cki->abc", basis[1:4], basis[1:4], basis).real / dim
        result = all_pair_moments(components)[..., 1:4, 1:4].copy()
        means = components.site_means()
        result[sites, sites] = on_site[..., 0] + np.einsum("abc,ic->iab", on_site[..., 1:], means)
        if connected:
            result -= np.einsum("ia,jb->ijab", means[:, :3], means[:, :3])
        return result * spin_scale(self._components.dim) ** 2

    def structure_factor(
        self, wavevectors: Any, positions: Any, axis: str = "z", connected: bool = False
    ) -> np.ndarray:
        """S(k) = Σᵢⱼ exp(ik·(rᵢ − rⱼ)) ⟨σᵢ σⱼ⟩ / N.

        Args:
            wavevectors: Of shape (…, dimensions).
            positions: The sites' positions (N, dimensions), or a NetKet lattice.
            axis: "x", "y" or "z".
            connected: Subtract ⟨σᵢ⟩⟨σⱼ⟩.
        """
        points = np.asarray(getattr(positions, "positions", positions), dtype=float)
        waves, n_sites = np.atleast_1d(wavevectors), self._components.layout.n_sites
        if points.shape != (n_sites, waves.shape[-1]):
            raise ValueError(
                f"Expected positions of shape ({n_sites}, dimensions) and wavevectors of shape "
                f"(…, dimensions), got {points.shape} and {waves.shape}."
            )
        phases, a = np.exp(1j * waves @ points.T), axis_index(axis)
        weighted = phases @ self.correlations(connected)[:, :, a, a]
        return np.sum(weighted * phases.conj(), axis=-1).real / n_sites

    def purity(self, sites: int | Sequence[int] | None = None) -> float:
        """Tr ρ² of `sites`, or of the whole system. It is well fitted for a few sites only."""
        layout = self._components.layout
        chosen = range(layout.n_sites) if sites is None else self._check_sites(sites)
        if len(chosen) > FITTED_SITES and np.count_nonzero(self._components.weights) > 1:
            warnings.warn(
                f"The purity of {len(chosen)} sites depends on correlations among all of them, "
                "which the method does not fit closely. Pass a few `sites` for a reliable value.",
                AccuracyWarning,
                stacklevel=2,
            )
        if sites is None:
            weights, vectors = self._components.products
            scaled = vectors / np.sqrt(self._components.dim)
            return float(image_overlaps(weights, scaled, layout.group).mean())
        return float(np.sum(np.abs(reduced_matrix(self._components, chosen)) ** 2))

    def spin_squeezing(self) -> float:
        """Wineland's ξ² = 2SN min Var(J⊥)/|⟨J⟩|², which is 1 for a coherent state."""
        components = self._components
        total = self.magnetization().sum(axis=0)
        n_halves = components.layout.n_sites * (components.dim - 1)
        if np.linalg.norm(total) < 1e-9 * n_halves:
            raise ValueError("The mean spin is 0, so ξ² is undefined. Use `correlations` instead.")
        transverse = np.linalg.svd(total[None])[2][1:]
        covariance = self.correlations(connected=True).sum(axis=(0, 1))
        variance = np.linalg.eigvalsh(transverse @ covariance @ transverse.T)[0]
        return float(n_halves * variance / (total @ total))

    def husimi(self, theta: Any, phi: Any, site: int | None = None) -> np.ndarray:
        """The Husimi function Q, normalised to 1 over the spheres.

        Args:
            theta: Polar angles, of shape (…, N), or of any shape if `site` is given.
            phi: Azimuths, likewise.
            site: Return the marginal of this site.
        """
        components = self._components
        dim, layout = components.dim, components.layout
        kets = coherent_ket(dim, *np.broadcast_arrays(theta, phi))
        symbols = np.einsum("...i,aij,...j->...a", kets.conj(), site_basis(dim), kets).real
        symbols /= 4 * np.pi
        if site is not None:
            return symbols @ np.append(1, components.site_means()[self._check_sites(site)[0]])
        if symbols.shape[-2:-1] != (layout.n_sites,):
            raise ValueError(
                f"The last axis of the angles must run over the {layout.n_sites} sites. "
                "For the marginal of one site, pass `site`."
            )
        weights, vectors = components.products
        images = (np.einsum("...ia,kia->...ki", symbols, vectors[:, g]) for g in layout.group)
        return np.mean([image.prod(axis=-1) @ weights for image in images], axis=0)

    def _check_sites(self, sites: Any) -> list[int]:
        array, n_sites = np.atleast_1d(sites), self._components.layout.n_sites
        chosen = array.tolist() if array.ndim == 1 and array.dtype.kind in "iu" else []
        if not chosen or len(set(chosen) & set(range(n_sites))) != len(chosen):
            raise ValueError(f"Expected distinct sites from 0 to {n_sites - 1}, got {sites!r}.")
        return chosen


def axis_index(axis: str) -> int:
    if axis not in ("x", "y", "z"):
        raise ValueError(f"`axis` must be 'x', 'y' or 'z', got {axis!r}.")
    return "xyz".index(axis)
