"""An operator as a sum of strings of basis operators: Pauli strings, for any dimension."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from .basis import from_coefficients, site_basis, to_moments

Sites = tuple[int, ...]
String = tuple[tuple[int, int], ...]
"""(site, basis index) pairs, by site and without identities."""

ROUNDING = 1e-14
MAX_STRINGS = 300_000
_DENSE_DIMENSION = 64


@dataclass(frozen=True)
class Strings:
    """Σ coefficient × string. The form is unique, so equal operators have equal terms."""

    dim: int
    terms: dict[String, complex]

    @classmethod
    def collect(cls, dim: int, terms: Iterable[tuple[String, complex]]) -> "Strings":
        """Add up `terms`, and drop the ones that cancel."""
        total: dict[String, complex] = defaultdict(complex)
        size: dict[String, float] = defaultdict(float)
        for string, coefficient in terms:
            total[string] += coefficient
            size[string] += abs(coefficient)
        _require_finite(np.array(list(total.values())))
        return cls(dim, {s: c for s, c in total.items() if abs(c) > ROUNDING * size[s]})

    @classmethod
    def from_matrix(cls, matrix: Any, sites: Sequence[int], dim: int) -> "Strings":
        """A dense or sparse matrix on `sites`, the first site being its slowest index."""
        if matrix.shape[0] > _DENSE_DIMENSION:
            matrix = sparse.csr_array(matrix, dtype=complex)
        elif sparse.issparse(matrix):
            matrix = matrix.toarray()
        entries = matrix.data if sparse.issparse(matrix) else np.asarray(matrix)
        _require_finite(entries)
        terms: dict[String, complex] = {}
        floor = ROUNDING * float(np.abs(entries).max(initial=0))
        _expand(matrix, tuple(int(site) for site in sites), dim, (), floor, terms)
        return cls(dim, terms)

    def __mul__(self, factor: complex) -> "Strings":
        return self.collect(self.dim, ((s, complex(factor) * c) for s, c in self.terms.items()))

    def __matmul__(self, other: "Strings") -> "Strings":
        return self.collect(
            self.dim,
            (
                (string, a * b * factor)
                for left, a in self.terms.items()
                for right, b in other.terms.items()
                for string, factor in _multiply(left, right, self.dim)
            ),
        )

    def adjoint(self) -> "Strings":
        return Strings(self.dim, {s: c.conjugate() for s, c in self.terms.items()})

    def transpose(self) -> "Strings":
        sign = np.where(site_basis(self.dim).imag.any(axis=(1, 2)), -1, 1)
        return Strings(
            self.dim, {s: c * prod(sign[a] for _, a in s) for s, c in self.terms.items()}
        )

    @property
    def is_hermitian(self) -> bool:
        return all(abs(c.imag) <= ROUNDING * abs(c) for c in self.terms.values())

    def blocks(self) -> dict[Sites, np.ndarray]:
        """The matrix of all strings on exactly the same sites, for each set of sites."""
        grouped: dict[Sites, np.ndarray] = {}
        for string, coefficient in self.terms.items():
            empty = np.zeros((self.dim**2,) * len(string), dtype=complex)
            grouped.setdefault(sites_of(string), empty)[tuple(a for _, a in string)] = coefficient
        return {sites: from_coefficients(block, self.dim) for sites, block in grouped.items()}

    def to_sparse(self, n_sites: int) -> sparse.csr_array:
        """The matrix on the whole lattice, for exact references."""
        basis = site_basis(self.dim)
        total = sparse.csr_array((self.dim**n_sites,) * 2, dtype=complex)
        for string, coefficient in self.terms.items():
            matrix, done = sparse.csr_array([[coefficient]]), 0
            for site, index in string:
                matrix = sparse.kron(matrix, sparse.eye_array(self.dim ** (site - done)), "csr")
                matrix, done = sparse.kron(matrix, sparse.csr_array(basis[index]), "csr"), site + 1
            total += sparse.kron(matrix, sparse.eye_array(self.dim ** (n_sites - done)), "csr")
        return total


def add(dim: int, operators: Iterable[Strings]) -> Strings:
    return Strings.collect(dim, (term for operator in operators for term in operator.terms.items()))


def sites_of(string: String) -> Sites:
    return tuple(site for site, _ in string)


def _require_finite(entries: np.ndarray) -> None:
    if not np.isfinite(entries).all():
        raise ValueError("An operator holds NaN or infinity. Check its couplings and rates.")


def _expand(
    matrix: Any, sites: Sites, dim: int, prefix: String, floor: float, found: dict[String, complex]
) -> None:
    """Peel one site at a time off a sparse matrix, following only the branches that are not 0."""
    size = matrix.shape[0]
    if size <= _DENSE_DIMENSION:
        dense = matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)
        coefficients = to_moments(dense, dim, len(sites)) / size
        for indices in np.argwhere(np.abs(coefficients) > floor).tolist():
            factors = tuple((site, a) for site, a in zip(sites, indices, strict=True) if a)
            found[tuple(sorted(prefix + factors))] = complex(coefficients[tuple(indices)])
        if len(found) > MAX_STRINGS:
            raise ValueError(
                f"An operator is a sum of more than {MAX_STRINGS} strings, so it is not local. "
                "Use operators that act on a few sites at a time."
            )
        return
    cuts = [slice(i * size // dim, (i + 1) * size // dim) for i in range(dim)]
    quadrants = [[band[:, cut] for cut in cuts] for band in (matrix[cut] for cut in cuts)]
    for index, operator in enumerate(site_basis(dim)):
        rest: Any = sum(operator[j, i] / dim * quadrants[i][j] for j, i in np.argwhere(operator))
        if np.abs(rest.data).max(initial=0) > floor:
            factor = ((sites[0], index),) if index else ()
            _expand(rest, sites[1:], dim, prefix + factor, floor, found)


@cache
def _site_product(a: int, b: int, dim: int) -> list[tuple[int, complex]]:
    basis = site_basis(dim)
    coefficients = to_moments(basis[a] @ basis[b], dim, 1) / dim
    return [(c, complex(value)) for c, value in enumerate(coefficients) if abs(value) > ROUNDING]


def _multiply(left: String, right: String, dim: int) -> Iterable[tuple[String, complex]]:
    first, second = dict(left), dict(right)
    sites = sorted(first.keys() | second.keys())
    for choice in product(*(_site_product(first.get(i, 0), second.get(i, 0), dim) for i in sites)):
        string = tuple((site, a) for site, (a, _) in zip(sites, choice, strict=True) if a)
        yield string, prod(value for _, value in choice)
