"""Recover the jumps and the evolution between them from a Liouvillian's local terms.

Any generator can be written L ρ = G ρ + ρ G† + Σ Kₛₜ Bₛ ρ Bₜ, where s and t run over the strings
other than the identity. K is the Kossakowski matrix, and G = −iH − ½ Σ Kₛₜ Bₜ Bₛ. Each eigenvector
v of K gives a jump operator Σ vₛ Bₛ without trace, whose rate is the eigenvalue. Both G and K are
linear in L, so a driven model has one of each for each of its pieces.
"""

from collections.abc import Iterator, Sequence
from math import isqrt, prod
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .algebra.basis import from_coefficients, to_moments
from .algebra.strings import ROUNDING, Dims, String, Strings, string_of
from .algebra.terms import Terms, slowest_damping


class RateBlock(NamedTuple):
    """A diagonal block of K, on n `strings`. Its `matrices` (pieces, n, n) are Hermitian."""

    strings: list[String]
    matrices: np.ndarray


class JumpForm(NamedTuple):
    """The `drifts` G of each piece of a model, and the `blocks` of its Kossakowski matrices."""

    drifts: list[Strings]
    blocks: list[RateBlock]


def jump_form(pieces: Sequence[Terms], dims: Dims) -> JumpForm:
    """Write each of the `pieces` in terms of G and K."""
    index: dict[String, int] = {}
    drifts, matrices = [], []
    for piece in pieces:
        entries = list(_sandwiches(piece))
        lone = ((s, x if s else x / 2) for s, t, x in entries if not t)
        drifts.append(Strings.collect(dims, lone))
        pairs = [(s, t, x) for s, t, x in entries if s and t]
        places = [[index.setdefault(string, len(index)) for string in pair[:2]] for pair in pairs]
        matrices.append((np.array(places, int).reshape(-1, 2), [x for _, _, x in pairs]))
    rates = [_summed(places, np.array(values, complex), len(index)) for places, values in matrices]
    pattern = sum(map(abs, rates[1:]), abs(rates[0]))
    strings = list(index)
    count, labels = connected_components(pattern, directed=False)
    groups = [sorted(np.flatnonzero(labels == k), key=strings.__getitem__) for k in range(count)]
    # No entry joins two blocks, so each is written to its place within the block of its row.
    blocks = [
        RateBlock([strings[i] for i in rows], np.zeros((len(rates), *[len(rows)] * 2), complex))
        for rows in groups
    ]
    place = np.zeros(len(strings), int)
    for rows in groups:
        place[rows] = range(len(rows))
    for piece_number, matrix in enumerate(map(sparse.coo_array, rates)):
        for label, row, column, x in zip(
            labels[matrix.row], place[matrix.row], place[matrix.col], matrix.data, strict=True
        ):
            if x:
                blocks[label].matrices[piece_number, row, column] = x
    return JumpForm(drifts, [block for block in blocks if block.matrices.any()])


def unshared_damping(terms: Terms, dims: Dims) -> np.ndarray:
    """Return the part (N,) of each site's damping that jumps shared with others cannot cancel.

    If K − θ D has no negative eigenvalue, where D holds the entries of K within each site, then
    the share θ of the sites' own dissipation acts independently of all the rest.
    """
    shares = np.ones(len(dims))
    for strings, (matrix,) in jump_form([terms], dims).blocks:
        sites = np.array([site for string in strings for site, _ in string])
        share = 0.0
        if len(sites) == len(strings):
            values, vectors = np.linalg.eigh(matrix * (sites[:, None] == sites))
            used = values > 1e-12 * values.max()
            scaled = vectors[:, used] / np.sqrt(values[used])
            share = max(np.linalg.eigvalsh(scaled.conj().T @ matrix @ scaled).min(initial=1), 0)
        shares[sites] = np.minimum(shares[sites], share)
    own: Terms = {sites: tensor for sites, tensor in terms.items() if len(sites) == 1}
    return shares * slowest_damping(own, len(dims))


def _sandwiches(terms: Terms) -> Iterator[tuple[String, String, complex]]:
    """Yield (s, t, χ) such that the terms are the sum of all χ Bₛ ρ Bₜ."""
    known: dict[tuple[tuple[int, ...], bytes], list[tuple[list[int], complex]]] = {}
    for sites, tensor in terms.items():
        if (key := (tensor.shape, tensor.tobytes())) not in known:
            chi = _process_matrix(tensor)
            used = np.argwhere(np.abs(chi) > 100 * ROUNDING * np.abs(chi).max())
            known[key] = [(letters, complex(chi[*letters])) for letters in used.tolist()]
        for letters, value in known[key]:
            left, right = letters[: len(sites)], letters[len(sites) :]
            yield string_of(sites, left), string_of(sites, right), value


def _process_matrix(tensor: np.ndarray) -> np.ndarray:
    """Return χ[s₁…s_r, t₁…t_r] of one term, by inverting `terms.doubled_tensor`."""
    dims = [*map(isqrt, tensor.shape)]
    size = isqrt(prod(dims))
    doubled = from_coefficients(tensor).reshape([size] * 4)
    return to_moments(doubled.swapaxes(2, 3).reshape(size**2, -1), dims) / size**3


def _summed(places: np.ndarray, values: np.ndarray, size: int) -> sparse.csr_array:
    """Add up the `values` at equal `places` (n, 2) of a matrix, and drop the sums that cancel."""
    total, gross = (sparse.csr_array((x, [*places.T]), (size, size)) for x in (values, abs(values)))
    return sparse.csr_array(total * (abs(total) > 100 * ROUNDING * gross))
