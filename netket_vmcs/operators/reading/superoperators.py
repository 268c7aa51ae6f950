"""Find the local terms of a superoperator, given as a sparse matrix on stacked columns."""

from collections import defaultdict
from math import isqrt, prod

import numpy as np
from scipy import sparse

from netket_vmcs.operators.algebra.basis import from_coefficients
from netket_vmcs.operators.algebra.strings import Sites, String, Strings
from netket_vmcs.operators.algebra.terms import (
    Terms,
    combine,
    doubled_tensor,
    local_dims,
    split_by_sites,
)


def superoperator_terms(doubled: Strings) -> Terms:
    """Return the real terms of ρ → Σ A ρ B, given Σ Bᵀ ⊗ A on two copies of the lattice."""
    n_sites = len(doubled.dims) // 2
    by_sites: dict[Sites, list[String]] = defaultdict(list)
    for string in filter(None, doubled.terms):
        by_sites[tuple(sorted({site % n_sites for site, _ in string}))].append(string)
    parts = []
    for sites, strings in by_sites.items():
        dims = local_dims(sites, doubled.dims)
        both = [*sites, *np.add(sites, n_sites)]
        coefficients = np.zeros(np.square(dims * 2), complex)
        for string in strings:
            coefficients[tuple(dict(string).get(site, 0) for site in both)] = doubled.terms[string]
        matrix = from_coefficients(coefficients).reshape([prod(dims)] * 4)
        terms = split_by_sites(doubled_tensor(matrix.transpose(1, 2, 0, 3), dims).real)
        parts += [(tuple(sites[leg] for leg in legs), tensor) for legs, tensor in terms.items()]
    return combine(parts)


def real_if_physical(matrix: sparse.csr_matrix) -> np.ndarray:
    """Return numbers that are linear in a generator, and real if it keeps trace and Hermiticity.

    The numbers are taken from Lρ for a random Hermitian matrix ρ.
    """
    size = isqrt(matrix.shape[0])
    probe = np.random.default_rng(0).normal(size=(size, size, 2)) @ [1, 1j]
    change = (matrix @ (probe + probe.conj().T).ravel()).reshape(size, size)
    trace = change.trace() / size**0.5
    return np.concatenate([[trace, 1j * trace], *(change + change.T), *(1j * (change - change.T))])


def require_physical(matrix: sparse.csr_matrix) -> None:
    """Raise a ValueError unless a generator preserves trace and Hermiticity."""
    numbers = real_if_physical(matrix)
    if np.abs(numbers.imag).max() > 1e-9 * np.abs(numbers).max():
        raise ValueError(
            "The superoperators do not keep ρ Hermitian with trace 1. Build them with "
            "qutip.liouvillian and qutip.lindblad_dissipator, or use qutip.mesolve."
        )
