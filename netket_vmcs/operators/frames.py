"""A rotating frame that takes large frequencies out of a model, exactly.

If a sum of one-site Hamiltonians commutes with every term, its rotation can be left out of the
evolution and applied to the results.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from .algebra.basis import site_basis
from .algebra.terms import Terms
from .model import Model
from .symmetry.group import Group

_FEWEST_RADIANS = 50
"""A frame is used only if the one-site terms rotate by at least this angle during the run."""
_LEAST_GAIN = 3
"""A frame is used only if it lowers the fastest rate by at least this factor."""
_LARGEST_SEARCH = 4000
"""The search for a frame solves for at most this many field components."""
_ALLOWED_ERROR = 1e-6
"""A term's commutator with the frame, relative to the frame's largest field and multiplied by
the run's duration, must stay below this."""


@dataclass(frozen=True)
class Frame(ABC):
    """A frame in which each site i is turned by some Uᵢ(t).

    Attributes:
        model: The model in that frame.
    """

    model: Model

    @abstractmethod
    def unitaries(self, t: float | np.ndarray) -> np.ndarray:
        """Return the Uᵢ(t), (…, N, d, d), which take each site from the frame to the laboratory."""

    @abstractmethod
    def samples(self) -> np.ndarray:
        """Return `unitaries` at enough times to show which basis operators the frame ever mixes."""


@dataclass(frozen=True)
class RotatingFrame(Frame):
    """A frame in which site i rotates with Uᵢ(t) = exp(−iHᵢ(t − t0)).

    Attributes:
        hamiltonians: The one-site Hamiltonians Hᵢ, (N, d, d).
        t0: The time at which the frame coincides with the laboratory.
    """

    hamiltonians: np.ndarray
    t0: float

    def unitaries(self, t: float | np.ndarray) -> np.ndarray:
        energies, states = np.linalg.eigh(self.hamiltonians)
        phases = np.exp(-1j * np.multiply.outer(t - self.t0, energies))
        return states * phases[..., None, :] @ states.conj().swapaxes(1, 2)

    def samples(self) -> np.ndarray:
        unrelated = np.array([0.37, 1e3 / 7, 1e7 / 13])
        return self.unitaries(self.t0 + unrelated / np.abs(self.hamiltonians).max())


def is_identity(unitaries: np.ndarray) -> bool:
    """Tell whether `unitaries` (N, d, d) leave every site as it is."""
    return bool(np.abs(unitaries - np.eye(unitaries.shape[-1])).max() < 1e-14)


def find_frame(model: Model, group: Group, t0: float, t1: float) -> RotatingFrame | None:
    """Find a frame that lowers the fastest rate severalfold from `t0` to `t1`, or return None."""
    dim = model.hilbert.shape[0]
    fastest, others = model.rates[0, 0].max(), model.rates[:, 1:].sum(axis=(0, 1)).max()
    is_fast = fastest * (t1 - t0) >= _FEWEST_RADIANS and fastest >= _LEAST_GAIN * others
    is_small = dim <= 8 and len(group.first) * (dim**2 - 1) <= _LARGEST_SEARCH
    if model.function or not (is_fast and is_small and model.has_equal_sites):
        return None
    generators = _generators(dim)
    own = np.array([_field(model.pieces[0].get((int(i),), 0 * generators[0])) for i in group.first])
    # The field and the dissipation of a term can differ greatly in size, so each must commute.
    parts = {
        (tuple(group.orbit[list(sites)]), part.tobytes()): part
        for piece in model.pieces
        for sites, tensor in piece.items()
        for part in split_off_field(tensor)
    }
    commutators = [
        (legs, _commutators(part), np.abs(part).max()) for (legs, _), part in parts.items()
    ]
    gram = np.zeros((own.size, own.size))
    for legs, rows, size in commutators:
        index = np.arange(own.size).reshape(own.shape)[list(legs)].ravel()
        np.add.at(gram, np.ix_(index, index), rows @ rows.T / size**2)
    eigenvalues, vectors = np.linalg.eigh(gram)
    free = vectors[:, eigenvalues < 1e-11 * max(eigenvalues[-1], 1)]
    fields = (free @ (free.T @ own.ravel())).reshape(own.shape)
    fields *= np.abs(fields) > 1e-12 * np.abs(own).max()
    misfits = (np.abs(fields[list(legs)].ravel() @ rows).max() for legs, rows, _ in commutators)
    if max(misfits) * (t1 - t0) >= _ALLOWED_ERROR * np.abs(fields).max():
        return None

    constant: Terms = dict(model.pieces[0])
    for site, field in enumerate(fields[group.orbit]):
        rest = constant.pop((site,), 0) - np.tensordot(field, generators, axes=1)
        if (rest := rest * (np.abs(rest) > 1e-14 * np.abs(field).max())).any():
            constant[site,] = rest
    slow = replace(model, pieces=[constant, *model.pieces[1:]])
    if _LEAST_GAIN * slow.rates.sum(axis=1).max() > model.fastest_rate:
        return None
    return RotatingFrame(slow, np.tensordot(fields[group.orbit], site_basis(dim)[1:], axes=1), t0)


@cache
def _generators(dim: int) -> np.ndarray:
    """Return the one-site term −i[B_c, ρ] of each basis operator B_c ≠ 1, (D − 1, D, D)."""
    basis = site_basis(dim)
    products = np.einsum("aij,cjk,bki->cab", basis, basis[1:], basis, optimize=True)
    return np.round(2 * products.imag / dim, 15)


def _field(tensor: np.ndarray) -> np.ndarray:
    """Return the coefficients h_c of the Hamiltonian Σ h_c B_c in a one-site term."""
    generators = _generators(round(len(tensor) ** 0.5))
    return np.tensordot(generators, tensor) / np.sum(generators[0] ** 2)


def split_off_field(tensor: np.ndarray) -> list[np.ndarray]:
    """Split a one-site term into its Hamiltonian part and the rest. Leave other terms alone."""
    if tensor.ndim > 2:
        return [tensor]
    coherent = np.tensordot(_field(tensor), _generators(round(len(tensor) ** 0.5)), axes=1)
    floor = 1e-14 * np.abs(tensor).max()
    parts = (part * (np.abs(part) > floor) for part in (coherent, tensor - coherent))
    return [part for part in parts if part.any()]


def _commutators(tensor: np.ndarray) -> np.ndarray:
    """Return a term's commutators with each generator on each of its r sites, (r (D − 1), size)."""
    r = tensor.ndim // 2
    generators = _generators(round(len(tensor) ** 0.5))
    rows = []
    for leg in range(r):
        # The generators are antisymmetric, so the commutator acts alike on both indices.
        sides = (
            np.moveaxis(np.tensordot(generators, tensor, (2, k)), 1, k + 1) for k in (leg, r + leg)
        )
        rows.append(np.add(*sides).reshape(len(generators), -1))
    return np.concatenate(rows)
