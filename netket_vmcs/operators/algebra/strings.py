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
Dims = tuple[int, ...]
"""The dimension of each site of the lattice."""
String = tuple[tuple[int, int], ...]
"""A product of basis operators, as (site, basis index) pairs sorted by site, without identities."""

ROUNDING = 1e-14
"""A result below this fraction of its inputs counts as rounding error, and is dropped."""
MAX_STRINGS = 300_000
"""A matrix that expands into more strings than this is refused as not local."""
_DENSE_DIMENSION = 64
"""Matrices up to this dimension are expanded as dense arrays."""


@dataclass(frozen=True)
class Strings:
    """An operator Σ coefficient × string. The form is unique: equal operators have equal terms."""

    dims: Dims
    terms: dict[String, complex]

    @classmethod
    def collect(cls, dims: Dims, terms: Iterable[tuple[String, complex]]) -> "Strings":
        """Add up `terms`, and drop the ones that cancel."""
        total: dict[String, complex] = defaultdict(complex)
        size: dict[String, float] = defaultdict(float)
        for string, coefficient in terms:
            total[string] += coefficient
            size[string] += abs(coefficient)
        _require_finite(np.array(list(total.values())))
        return cls(dims, {s: c for s, c in total.items() if abs(c) > ROUNDING * size[s]})

    @classmethod
    def from_matrix(cls, matrix: Any, sites: Sequence[int], dims: Dims) -> "Strings":
        """Expand a dense or sparse matrix on `sites`, the first site being its slowest index."""
        if matrix.shape[0] > _DENSE_DIMENSION:
            matrix = sparse.csr_array(matrix, dtype=complex)
        elif sparse.issparse(matrix):
            matrix = matrix.toarray()
        entries = matrix.data if sparse.issparse(matrix) else np.asarray(matrix)
        _require_finite(entries)
        terms: dict[String, complex] = {}
        floor = ROUNDING * float(np.abs(entries).max(initial=0))
        _expand(matrix, tuple(int(site) for site in sites), dims, (), floor, terms)
        return cls(dims, terms)

    def __mul__(self, factor: complex) -> "Strings":
        return self.collect(self.dims, ((s, complex(factor) * c) for s, c in self.terms.items()))

    def __matmul__(self, other: "Strings") -> "Strings":
        return self.collect(
            self.dims,
            (
                (string, a * b * factor)
                for left, a in self.terms.items()
                for right, b in other.terms.items()
                for string, factor in _multiply(left, right, self.dims)
            ),
        )

    def adjoint(self) -> "Strings":
        """Return the Hermitian conjugate."""
        return Strings(self.dims, {s: c.conjugate() for s, c in self.terms.items()})

    def transpose(self) -> "Strings":
        """Return the transpose, in which each imaginary basis operator changes sign."""

        def sign(string: String) -> int:
            return prod(-1 if site_basis(self.dims[i])[a].imag.any() else 1 for i, a in string)

        return Strings(self.dims, {s: c * sign(s) for s, c in self.terms.items()})

    @property
    def is_hermitian(self) -> bool:
        """Whether the operator is Hermitian, that is, all its coefficients are real."""
        return all(abs(c.imag) <= ROUNDING * abs(c) for c in self.terms.values())

    def blocks(self) -> dict[Sites, np.ndarray]:
        """Return, for each set of sites, the matrix of all strings on exactly those sites."""
        grouped: dict[Sites, np.ndarray] = {}
        for string, coefficient in self.terms.items():
            empty = np.zeros([self.dims[site] ** 2 for site, _ in string], dtype=complex)
            grouped.setdefault(sites_of(string), empty)[tuple(a for _, a in string)] = coefficient
        return {sites: from_coefficients(block) for sites, block in grouped.items()}

    def to_sparse(self) -> sparse.csr_array:
        """Return the sparse matrix on all sites."""
        total = sparse.csr_array((dimension(self.dims),) * 2, dtype=complex)
        for string, coefficient in self.terms.items():
            letters = dict(string)
            # SciPy's Kronecker product would take most of the time for small matrices.
            places, values = np.zeros((2, 1), np.int32), np.array([coefficient])
            for site, dim in enumerate(map(int, self.dims)):
                factor = site_basis(dim)[letters.get(site, 0)]
                own = np.array(factor.nonzero(), np.int32)
                places = (dim * places[:, :, None] + own[:, None]).reshape(2, -1)
                values = np.outer(values, factor[*own]).ravel()
            total += sparse.csr_array((values, places), total.shape)
        return total


def add(dims: Dims, operators: Iterable[Strings]) -> Strings:
    """Return the sum of `operators`."""
    return Strings.collect(
        dims, (term for operator in operators for term in operator.terms.items())
    )


def dimension(dims: Iterable[int]) -> int:
    """Return the number of states of all sites. NetKet's `dims` may be integers that overflow."""
    return prod(map(int, dims))


def string_of(sites: Sequence[int], letters: Iterable[int]) -> String:
    """Return the string with one of the basis indices `letters` on each of the sorted `sites`."""
    return tuple((site, a) for site, a in zip(sites, letters, strict=True) if a)


def sites_of(string: String) -> Sites:
    """Return the sites on which a string acts."""
    return tuple(site for site, _ in string)


def _require_finite(entries: np.ndarray) -> None:
    if not np.isfinite(entries).all():
        raise ValueError("An operator holds NaN or infinity. Check its couplings and rates.")


def _expand(
    matrix: Any,
    sites: Sites,
    dims: Dims,
    prefix: String,
    floor: float,
    found: dict[String, complex],
) -> None:
    """Add a matrix's strings to `found`, site by site, skipping the branches that vanish."""
    size = matrix.shape[0]
    if size <= _DENSE_DIMENSION:
        dense = matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)
        coefficients = to_moments(dense, [dims[site] for site in sites]) / size
        for indices in np.argwhere(np.abs(coefficients) > floor).tolist():
            factors = tuple((site, a) for site, a in zip(sites, indices, strict=True) if a)
            found[tuple(sorted(prefix + factors))] = complex(coefficients[tuple(indices)])
        if len(found) > MAX_STRINGS:
            raise ValueError(
                f"An operator is a sum of more than {MAX_STRINGS} strings, so it is not local. "
                "Use operators that act on a few sites at a time."
            )
        return
    dim = dims[sites[0]]
    cuts = [slice(i * size // dim, (i + 1) * size // dim) for i in range(dim)]
    quadrants = [[band[:, cut] for cut in cuts] for band in (matrix[cut] for cut in cuts)]
    for index, operator in enumerate(site_basis(dim)):
        rest: Any = sum(operator[j, i] / dim * quadrants[i][j] for j, i in np.argwhere(operator))
        if np.abs(rest.data).max(initial=0) > floor:
            factor = ((sites[0], index),) if index else ()
            _expand(rest, sites[1:], dims, prefix + factor, floor, found)


@cache
def site_product(a: int, b: int, dim: int) -> list[tuple[int, complex]]:
    """Return the letters c of B_a B_b on a site, with their coefficients."""
    basis = site_basis(dim)
    coefficients = to_moments(basis[a] @ basis[b], [dim]) / dim
    return [(c, complex(value)) for c, value in enumerate(coefficients) if abs(value) > ROUNDING]


def _multiply(left: String, right: String, dims: Dims) -> Iterable[tuple[String, complex]]:
    first, second = dict(left), dict(right)
    sites = sorted(first.keys() | second.keys())
    factors = (site_product(first.get(i, 0), second.get(i, 0), dims[i]) for i in sites)
    for choice in product(*factors):
        yield string_of(sites, (a for a, _ in choice)), prod(value for _, value in choice)
