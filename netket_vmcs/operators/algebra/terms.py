"""A Lindblad generator as real local terms.

A term on r sites is the tensor M[a₁…a_r, b₁…b_r] = Tr(B_a L(B_b))/dʳ, which acts on the
sites' vectors (1, m). Whatever part of a term acts on fewer sites is moved to the term on
those sites. That makes the form unique: generators are equal exactly if their terms are.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import permutations, product
from math import isqrt, prod

import numpy as np
from scipy import sparse

from .basis import along_axes, from_pairs, paired, site_basis, to_moments
from .strings import ROUNDING, Dims, Sites, Strings, sites_of

Terms = dict[Sites, np.ndarray]

MAX_TERM_DIMENSION = 64
"""A term's sites span at most this dimension: six spins 1/2, three spins 1."""


def lindblad_terms(
    hamiltonian: Strings | None, jumps: Sequence[Strings] = (), rates: np.ndarray | None = None,
    idle_factor: Callable[[Sites, Sites], float] | None = None,
) -> Terms:  # fmt: skip
    """Return the terms of −i[H, ρ] + Σ Γᵢⱼ (Jᵢ ρ Jⱼ† − ½{Jⱼ† Jᵢ, ρ}).

    `rates` is the matrix Γ or its diagonal. By default each rate is 1. `idle_factor` is that of
    `Representatives`, if the sites stand for more.
    """
    translator = _Translator(idle_factor)
    if hamiltonian is not None:
        require_hermitian(hamiltonian)
        for sites, block in local_blocks(hamiltonian).items():
            translator.add_commutator(sites, block, hamiltonian.dims)
    rates = np.ones(len(jumps)) if rates is None else rates
    pairs = np.nonzero(rates) if rates.ndim == 2 else [np.flatnonzero(rates)] * 2
    # A jump on many sites is never assembled: each pair of its blocks makes a local term.
    blocks = [[*local_blocks(jump).items()] for jump in jumps]
    for i, j, rate in zip(*pairs, rates[rates != 0], strict=True):
        for (k, first), (n, second) in product(enumerate(blocks[i]), enumerate(blocks[j])):
            # The exchanged pair is the complex conjugate in a Hermitian basis.
            if (i, k) <= (j, n):
                count = 1 if (i, k) == (j, n) else 2
                translator.add_dissipator(first, second, rate * count, jumps[i].dims)
    return combine(translator.parts)


def require_hermitian(hamiltonian: Strings) -> None:
    """Raise a ValueError unless the Hamiltonian is Hermitian up to rounding."""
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


def summed(generators: Iterable[Terms]) -> Terms:
    """Return the terms of the sum of `generators`."""
    return combine(term for terms in generators for term in terms.items())


def scaled(terms: Terms, factor: float) -> Terms:
    """Return the terms of a generator that is multiplied by `factor`."""
    return {sites: factor * tensor for sites, tensor in terms.items()}


def distinct_tensors(terms: Terms) -> tuple[list[np.ndarray], dict[Sites, int]]:
    """Return a list of the distinct tensors in `terms`, and each term's index in that list."""
    index: dict[Hashable, int] = {}
    kinds = {s: index.setdefault((m.shape, m.tobytes()), len(index)) for s, m in terms.items()}
    tensors = dict(zip(kinds.values(), terms.values(), strict=True))
    return list(tensors.values()), kinds


def for_each_term(
    function: Callable[[np.ndarray], float], terms: Terms
) -> Iterator[tuple[Sites, float]]:
    """Yield each term's sites with `function` of its tensor. Equal tensors share one call."""
    tensors, kinds = distinct_tensors(terms)
    values = [float(function(tensor)) for tensor in tensors]
    return ((sites, values[kind]) for sites, kind in kinds.items())


def as_matrix(tensor: np.ndarray) -> np.ndarray:
    """Return a term as the square matrix that acts on the moments of its sites."""
    return tensor.reshape(isqrt(tensor.size), -1)


def _largest(tensor: np.ndarray) -> float:
    return np.abs(tensor).max()


def _mean_decay(tensor: np.ndarray) -> float:
    """Return a term's decay rate for each of its sites. A Hamiltonian adds nothing to the trace."""
    matrix = as_matrix(tensor)
    return -np.trace(matrix) / len(matrix) / (tensor.ndim // 2)


def _shared_decay(tensor: np.ndarray) -> float:
    """Bound the rate at which a term on several sites can undo the decay of one of them."""
    matrix = as_matrix(tensor)
    shared = np.abs(matrix + matrix.T).sum(axis=1).max() / 2
    return shared * (tensor.ndim > 2 and shared > 1e-12 * np.abs(matrix).max())


def site_rates(terms: Terms, n_sites: int) -> np.ndarray:
    """Return how fast one-site terms, interactions and dissipation change each site, (3, N)."""
    own, shared, decay = ([0.0] * n_sites for _ in range(3))
    for sites, size in for_each_term(_largest, terms):
        for site in sites:
            (shared if len(sites) > 1 else own)[site] += size
    for sites, rate in for_each_term(_mean_decay, terms):
        for site in sites:
            decay[site] += rate
    return np.maximum([own, shared, decay], 0)


def slowest_damping(terms: Terms, n_sites: int, with_fields: bool = True) -> np.ndarray:
    """Return the decay rate of each site's slowest mode under its one-site term, (N,).

    Dissipation shared with other sites can cancel that decay, as in a dark state, so it is
    subtracted. If `with_fields` is False, the rate is a bound for any one-site Hamiltonian.
    """
    rates = np.zeros(n_sites)
    for shape in {tensor.shape for sites, tensor in terms.items() if len(sites) == 1}:
        own = {sites[0]: tensor[1:, 1:] for sites, tensor in terms.items() if tensor.shape == shape}
        blocks = np.array(list(own.values()))
        eigenvalues = np.linalg.eigvals(blocks if with_fields else (blocks + blocks.mT) / 2)
        slowest = -eigenvalues.real.max(axis=1)
        rates[list(own)] = slowest * (slowest > 1e-14 * np.abs(blocks).max(axis=(1, 2)))
    for sites, shared in for_each_term(_shared_decay, terms):
        for site in sites:
            rates[site] -= shared
    return np.maximum(rates, 0)


def hamiltonian_of(tensor: np.ndarray) -> np.ndarray:
    """Return the traceless H of a term L = −i[H, ρ], using Σ_b L(B_b) B_b ∝ H."""
    sizes = tensor.shape[: tensor.ndim // 2]
    bases = [site_basis(isqrt(size)) for size in sizes]
    products = (np.einsum("aij,bjk->ikab", b, b).reshape(len(b), -1) / len(b) for b in bases)
    pairs = tensor.transpose(paired(len(sizes))).reshape([size**2 for size in sizes])
    matrix = 1j * from_pairs(along_axes(products, pairs), [*map(isqrt, sizes)])
    return _chopped(matrix, ROUNDING * np.abs(matrix).max())


def _chopped(array: np.ndarray, floor: float) -> np.ndarray:
    """Set the real and imaginary parts that are no larger than `floor` to zero."""
    real, imaginary = (part * (np.abs(part) > floor) for part in (array.real, array.imag))
    return real + 1j * imaginary


def coupling_strengths(pieces: Iterable[Terms], n_sites: int) -> sparse.csr_array:
    """Return Jᵢⱼ (N, N), the sum of the largest |element| of each term that acts on i and j."""
    entries = [
        (i, j, size)
        for terms in pieces
        for sites, size in for_each_term(_largest, terms)
        for i, j in permutations(sites, 2)
    ]
    rows, columns, sizes = np.reshape(entries, (-1, 3)).T
    return sparse.csr_array((sizes, (rows.astype(int), columns.astype(int))), (n_sites, n_sites))


def coordination(couplings: sparse.csr_array) -> float:
    """Return the effective number of neighbours (Σⱼ Jᵢⱼ)²/Σⱼ Jᵢⱼ², averaged over the sites."""
    squares = np.maximum((couplings**2).sum(axis=1), 1e-300)
    return float(np.mean(couplings.sum(axis=1) ** 2 / squares))


def reorder(tensor: np.ndarray, order: Sequence[int]) -> np.ndarray:
    """Return the same term with its sites listed in another `order`."""
    return tensor.transpose([*order, *(len(order) + leg for leg in order)])


def local_dims(sites: Sites, dims: Dims) -> Dims:
    """Return the dimensions of a term's sites, checking them against `MAX_TERM_DIMENSION`."""
    own = tuple(dims[site] for site in sites)
    if prod(own) > MAX_TERM_DIMENSION:
        raise ValueError(
            f"A term acts on the {len(sites)} sites {list(sites)} at once, which have {prod(own)} "
            f"states, and the limit is {MAX_TERM_DIMENSION}, as for 6 spins 1/2. Split it into "
            "terms on fewer sites, or lower the sites' dimension."
        )
    return own


def embedded_blocks(*blocks: tuple[Sites, np.ndarray], dims: Dims) -> list[np.ndarray]:
    """Extend each (sites, matrix) by identities to the sorted union of all their sites."""
    sites = sorted({site for on, _ in blocks for site in on})
    size = prod(local_dims(tuple(sites), dims))
    matrices = []
    for on, block in blocks:
        order = [*on, *(site for site in sites if site not in on)]
        full = np.kron(block, np.eye(size // len(block))).reshape([dims[i] for i in order] * 2)
        matrices.append(reorder(full, np.argsort(order).tolist()).reshape(size, size))
    return matrices


def local_blocks(operator: Strings) -> dict[Sites, np.ndarray]:
    """Return `operator.blocks()`, after checking each against `MAX_TERM_DIMENSION`."""
    for sites in {*map(sites_of, operator.terms)}:
        local_dims(sites, operator.dims)
    return operator.blocks()


def sandwich_tensor(sandwiches: Sequence[tuple[np.ndarray, np.ndarray]], dims: Dims) -> np.ndarray:
    """Return the complex tensor M of ρ → Σ A ρ B, for pairs (A, B) on sites of `dims`."""
    return doubled_tensor(np.einsum("sij,skl->iklj", *zip(*sandwiches, strict=True)), dims)


def doubled_tensor(doubled: np.ndarray, dims: Dims) -> np.ndarray:
    """Return M[a, b] = Σ Tr(B_a A B_b B)/dʳ, from `doubled[i, k, l, j]` = Σ A_ij B_kl."""
    return _chopped(to_moments(doubled, dims * 2) / prod(dims), ROUNDING * np.abs(doubled).max())


def split_by_sites(tensor: np.ndarray) -> Terms:
    """Split a real M by the sites that its parts act on, dropping a multiple of the identity."""
    n_legs = tensor.ndim // 2
    floor = ROUNDING * np.abs(tensor).max()
    terms = {tuple(range(n_legs)): tensor} if n_legs else {}
    for leg in range(n_legs):
        for legs, unsplit in list(terms.items()):
            axes = (legs.index(leg), len(legs) + legs.index(leg))
            front = np.moveaxis(unsplit, axes, (0, 1))
            idle = front[0, 0]
            active = front - np.multiply.outer(np.eye(len(front)), idle)
            del terms[legs]
            for key, part in (
                (legs, np.moveaxis(active, (0, 1), axes)),
                (tuple(other for other in legs if other != leg), idle),
            ):
                if key and np.abs(part).max() > floor:
                    terms[key] = np.where(np.abs(part) > floor, part, 0)
    return terms


class _Translator:
    """A collector of real terms, which reuses the tensors of superoperators that repeat."""

    def __init__(self, idle_factor: Callable[[Sites, Sites], float] | None) -> None:
        self._idle_factor = idle_factor
        self.parts: list[tuple[Sites, np.ndarray]] = []
        self._known: dict[Hashable, Terms] = {}

    def add_commutator(self, sites: Sites, block: np.ndarray, dims: Dims) -> None:
        """Add −i[H, ρ] for the matrix H = `block` on `sites`."""
        scale = max(np.abs(block).max(), 1e-300)
        block = block / scale
        key = (own := local_dims(sites, dims), block.tobytes())
        if key not in self._known:
            one = np.eye(len(block))
            tensor = sandwich_tensor([(-1j * block, one), (one, 1j * block)], own)
            self._known[key] = split_by_sites(tensor.real)
        self._place(self._known[key], sites, scale)

    def add_dissipator(
        self, first: tuple[Sites, np.ndarray], second: tuple[Sites, np.ndarray], rate: complex,
        dims: Dims,
    ) -> None:  # fmt: skip
        """Add the real part of `rate` × (A ρ B† − ½{B†A, ρ}), for A `first` and B `second`."""
        sites = tuple(sorted({*first[0], *second[0]}))
        blocks = [(*map(sites.index, on), block.tobytes()) for on, block in (first, second)]
        for phase, factor in ((1, rate.real), (1j, rate.imag))[: 1 + bool(rate.imag)]:
            key = (own := local_dims(sites, dims), phase, *blocks)
            if key not in self._known:
                a, b = embedded_blocks(first, second, dims=dims)
                decay = -0.5 * b.conj().T @ a
                one = np.eye(len(a))
                tensor = sandwich_tensor([(a, b.conj().T), (decay, one), (one, decay)], own)
                self._known[key] = split_by_sites((phase * tensor).real)
            self._place(self._known[key], sites, factor)

    def _place(self, terms: Terms, sites: Sites, factor: float) -> None:
        for legs, tensor in terms.items():
            active = tuple(sites[leg] for leg in legs)
            more = self._idle_factor(sites, active) if self._idle_factor else 1
            self.parts.append((active, factor * more * tensor))
