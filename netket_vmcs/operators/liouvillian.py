"""A Lindblad generator as real local terms.

A term on r sites is the tensor M[a₁…a_r, b₁…b_r] = Tr(B_a L(B_b))/dʳ, which acts on the
sites' vectors (1, m). Whatever part of a term acts on fewer sites is moved to the term on
those sites. That makes the form unique: generators are equal exactly if their terms are.
"""

from collections.abc import Hashable, Iterable, Sequence
from itertools import combinations_with_replacement, permutations
from math import isqrt

import numpy as np
from scipy import sparse

from .basis import along_each_axis, pair_indices, site_basis
from .strings import ROUNDING, Sites, Strings, sites_of

Terms = dict[Sites, np.ndarray]

MAX_TERM_DIMENSION = 64
"""A term's sites span at most this dimension: six spins 1/2, three spins 1."""


def lindblad_terms(hamiltonian: Strings | None, jumps: Sequence[Strings] = ()) -> Terms:
    """The terms of −i[H, ρ] + Σ (J ρ J† − ½{J†J, ρ})."""
    translator = _Translator()
    if hamiltonian is not None:
        require_hermitian(hamiltonian)
        for sites, block in _blocks(hamiltonian).items():
            translator.add_commutator(sites, block, hamiltonian.dim)
    for jump in jumps:
        # A jump on many sites is never assembled: each pair of its blocks makes a local term.
        for first, second in combinations_with_replacement(_blocks(jump).items(), 2):
            translator.add_dissipator(first, second, jump.dim)
    return combine(translator.parts)


def require_hermitian(hamiltonian: Strings) -> None:
    # Single-precision input is Hermitian only up to its own rounding.
    floor = 1e-12 * max(map(abs, hamiltonian.terms.values()), default=0)
    for string, coefficient in hamiltonian.terms.items():
        if abs(coefficient.imag) > 1e-6 * abs(coefficient) + floor:
            raise ValueError(
                f"The Hamiltonian is not Hermitian: see its term on sites {list(sites_of(string))}."
                " Add the Hermitian conjugate, and write losses as jump operators."
            )


def combine(parts: Iterable[tuple[Sites, np.ndarray]]) -> Terms:
    """Add the tensors on equal sites, and drop the ones that cancel."""
    total: Terms = {}
    size: dict[Sites, float] = {}
    for sites, tensor in parts:
        total[sites] = total.get(sites, 0) + tensor
        size[sites] = size.get(sites, 0) + np.abs(tensor).max()
    return {s: total[s] for s in sorted(total) if np.abs(total[s]).max() > ROUNDING * size[s]}


def site_rates(terms: Terms, n_sites: int) -> np.ndarray:
    """How fast one-site terms, interactions and dissipation change each site: (3, N)."""
    rates = np.zeros((3, n_sites))
    for sites, tensor in terms.items():
        size = isqrt(tensor.size)
        rates[int(len(sites) > 1), sites] += np.abs(tensor).max()
        # The trace is the sum of the decay rates. A Hamiltonian adds nothing to it.
        rates[2, sites] -= np.trace(tensor.reshape(size, size)) / size / len(sites)
    rates[2] = np.maximum(rates[2], 0)
    return rates


def slowest_damping(terms: Terms, n_sites: int) -> np.ndarray:
    """The rate of each site's slowest mode under its own term, (N,).

    Dissipation that it shares with others can undo that, as in a dark state, and is taken off.
    """
    rates = np.zeros(n_sites)
    if own := {sites[0]: tensor[1:, 1:] for sites, tensor in terms.items() if len(sites) == 1}:
        eigenvalues = np.linalg.eigvals(np.array(list(own.values())))
        slowest = -eigenvalues.real.max(axis=1)
        rates[list(own)] = slowest * (slowest > 1e-14 * np.abs(eigenvalues).max(axis=1))
    for sites, tensor in terms.items():
        if len(sites) > 1:
            matrix = tensor.reshape(isqrt(tensor.size), -1)
            shared = np.abs(matrix + matrix.T).sum(axis=1).max() / 2
            rates[list(sites)] -= shared * (shared > 1e-12 * np.abs(matrix).max())
    return np.maximum(rates, 0)


def hamiltonian_of(tensor: np.ndarray) -> np.ndarray:
    """The traceless matrix H of a term that is −i[H, ρ]. Σ_b L(B_b) B_b is a multiple of it."""
    r, basis = tensor.ndim // 2, site_basis(isqrt(len(tensor)))
    products = np.einsum("aij,bjk->ikab", basis, basis).reshape(len(basis), -1) / len(basis)
    paired = tensor.transpose(np.arange(2 * r).reshape(2, r).T.ravel()).reshape(
        [len(basis) ** 2] * r
    )
    matrix = 1j * along_each_axis(products, paired).reshape([len(basis[0])] * (2 * r))
    matrix = matrix.transpose(np.arange(2 * r).reshape(r, 2).T.ravel()).reshape(
        len(basis[0]) ** r, -1
    )
    floor = ROUNDING * np.abs(matrix).max()
    return matrix.real * (np.abs(matrix.real) > floor) + 1j * matrix.imag * (
        np.abs(matrix.imag) > floor
    )


def coupling_strengths(pieces: Iterable[Terms], n_sites: int) -> sparse.csr_array:
    """For each pair of sites, the sum of the largest elements of the terms that hold both."""
    entries = [
        (i, j, size)
        for terms in pieces
        for sites, tensor in terms.items()
        for size in [np.abs(tensor).max()]
        for i, j in permutations(sites, 2)
    ]
    rows, columns, sizes = np.reshape(entries, (-1, 3)).T
    return sparse.csr_array((sizes, (rows.astype(int), columns.astype(int))), (n_sites, n_sites))


def reorder(tensor: np.ndarray, order: Sequence[int]) -> np.ndarray:
    """The same term, with its sites listed in another order."""
    return tensor.transpose([*order, *(len(order) + leg for leg in order)])


def _require_local(sites: Sites, dim: int) -> None:
    if dim ** len(sites) > MAX_TERM_DIMENSION:
        limit = int(np.log(MAX_TERM_DIMENSION + 0.5) / np.log(dim))
        raise ValueError(
            f"A term of the Liouvillian acts on the {len(sites)} sites {list(sites)} at once, and "
            f"the limit is {limit} sites of dimension {dim}. Split it into terms on fewer sites, "
            "or lower the sites' dimension."
        )


def _blocks(operator: Strings) -> dict[Sites, np.ndarray]:
    longest = max(operator.terms, key=len, default=())
    _require_local(sites_of(longest), operator.dim)
    return operator.blocks()


class _Translator:
    """Collects real terms, working out each distinct superoperator once."""

    def __init__(self) -> None:
        self.parts: list[tuple[Sites, np.ndarray]] = []
        self._known: dict[Hashable, Terms] = {}

    def add_commutator(self, sites: Sites, block: np.ndarray, dim: int) -> None:
        key = block.tobytes()
        if key not in self._known:
            one = np.eye(len(block))
            self._known[key] = _real_terms([(-1j * block, one), (one, 1j * block)], dim, len(sites))
        self._place(self._known[key], sites)

    def add_dissipator(
        self, first: tuple[Sites, np.ndarray], second: tuple[Sites, np.ndarray], dim: int
    ) -> None:
        """A ρ B† − ½{B†A, ρ} for two blocks of a jump, plus the same with them exchanged."""
        sites = tuple(sorted({*first[0], *second[0]}))
        _require_local(sites, dim)
        blocks = [(tuple(map(sites.index, on)), block) for on, block in (first, second)]
        key = tuple((legs, block.tobytes()) for legs, block in blocks)
        if key not in self._known:
            a, b = (_embed(block, legs, len(sites), dim) for legs, block in blocks)
            # The exchanged pair is the complex conjugate in a Hermitian basis.
            a = a if first[0] == second[0] else 2 * a
            decay, one = -0.5 * b.conj().T @ a, np.eye(len(a))
            sandwiches = [(a, b.conj().T), (decay, one), (one, decay)]
            self._known[key] = _real_terms(sandwiches, dim, len(sites))
        self._place(self._known[key], sites)

    def _place(self, terms: Terms, sites: Sites) -> None:
        self.parts += [(tuple(sites[leg] for leg in legs), t) for legs, t in terms.items()]


def _embed(block: np.ndarray, legs: Sites, n_sites: int, dim: int) -> np.ndarray:
    order = np.argsort([*legs, *(leg for leg in range(n_sites) if leg not in legs)])
    full = np.kron(block, np.eye(dim ** (n_sites - len(legs)))).reshape((dim,) * (2 * n_sites))
    return reorder(full, order.tolist()).reshape(dim**n_sites, dim**n_sites)


def _real_terms(sandwiches: list[tuple[np.ndarray, np.ndarray]], dim: int, n_sites: int) -> Terms:
    """The real part of ρ → Σ A ρ B, split by the sites that it acts on."""
    if n_sites == 0:
        return {}
    size = dim**n_sites
    # Tr(B_a A B_b B) is a moment of one operator on two copies of the sites.
    doubled = np.einsum("sij,skl->iklj", *zip(*sandwiches, strict=True)).reshape(size**2, size**2)
    flat = site_basis(dim).reshape(dim**2, dim**2).conj()
    tensor = along_each_axis(flat, pair_indices(doubled, dim, 2 * n_sites)).real / size
    floor = ROUNDING * np.abs(doubled).max()

    terms = {tuple(range(n_sites)): tensor}
    for site in range(n_sites):
        for legs, whole in list(terms.items()):
            axes = (legs.index(site), len(legs) + legs.index(site))
            front = np.moveaxis(whole, axes, (0, 1))
            idle = front[0, 0]
            active = front - np.multiply.outer(np.eye(dim**2), idle)
            del terms[legs]
            for key, part in (
                (legs, np.moveaxis(active, (0, 1), axes)),
                (tuple(leg for leg in legs if leg != site), idle),
            ):
                if key and np.abs(part).max() > floor:
                    terms[key] = np.where(np.abs(part) > floor, part, 0)
    return terms
