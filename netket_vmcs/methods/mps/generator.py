"""A sum of local terms as a matrix product operator (MPO), whose pieces have factors in time.

At each cut, the terms that cross it form a matrix between their parts on the left and their parts
on the right. Its singular vectors are the MPO's channels. Couplings that fall off smoothly with the
distance therefore need only a few channels, whatever their range. Channel 0 holds the terms that
have not begun, and the last one those that have ended.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from netket_vmcs.operators.algebra.basis import along_axes, paired, site_basis
from netket_vmcs.operators.algebra.strings import Dims, String, Strings
from netket_vmcs.operators.algebra.terms import Terms, distinct_tensors

Words: TypeAlias = list[dict[String, complex]]
"""For each piece, the coefficient of each product of letters, as (place in the row, letter)."""

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Generator:
    """The MPO of Σ fₖ pieceₖ. Each tensor W[w, s', s, w'] is linear in the factors fₖ.

    Attributes:
        passing: For each site, the part of W that no factor multiplies, (w, d, d, w').
        ending: For each site, the pieces whose terms end there, and their W[..., −1], (K, w, d, d).
    """

    passing: list[np.ndarray]
    ending: list[tuple[np.ndarray, np.ndarray]]

    @classmethod
    def of_words(cls, words: Words, alphabets: Sequence[np.ndarray], cutoff: float) -> "Generator":
        """Compress `words`, whose letters index each site's `alphabets` (n, d, d). Letter 0 is 1.

        Args:
            cutoff: Channels whose singular value is below this share of the largest are dropped.
        """
        dtype = np.result_type(*{alphabet.dtype for alphabet in alphabets})
        beginning = defaultdict(list)
        for piece, own in enumerate(words):
            for string, coefficient in own.items():
                beginning[string[0][0]].append((piece, string, coefficient))
        passing, ending = [], []
        # Each open term is known by its piece and by what remains of its string.
        remains: list[tuple[int, String]] = []
        amounts = np.zeros((0, 0), dtype)
        for site, alphabet in enumerate(alphabets):
            width = len(amounts) + 2
            begun = zip(remains, amounts.T, strict=True)
            entries: list[tuple] = [(slice(1, -1), *key, column) for key, column in begun]
            entries += [(slice(1), *term) for term in beginning[site]]
            columns: dict[tuple[int, String], np.ndarray]
            columns = defaultdict(partial(np.zeros, (width, len(alphabet)), dtype))
            for rows, piece, string, amount in entries:
                letter, rest = (string[0][1], string[1:]) if string[0][0] == site else (0, string)
                columns[piece, rest][rows, letter] += amount
            ended = {piece: columns.pop((piece, ())) for piece, rest in [*columns] if not rest}
            remains = [*columns]
            matrix = np.reshape([*columns.values()], (len(columns), width * len(alphabet))).T
            channels, amounts = _channels(matrix, np.array([k for k, _ in remains], int), cutoff)
            tensor = np.zeros((width, len(alphabet), len(amounts) + 2), dtype)
            tensor[0, 0, 0] = tensor[-1, 0, -1] = 1
            tensor[..., 1:-1] = channels.reshape(width, len(alphabet), len(amounts))
            passing.append(np.einsum("wav,ast->wstv", tensor, alphabet))
            ends = np.reshape([*ended.values()], (len(ended), width, len(alphabet)))
            ending.append((np.array([*ended], int), np.tensordot(ends, alphabet, 1)))
        return cls(passing, ending)

    @classmethod
    def of_strings(cls, pieces: Sequence[Strings], dims: Dims, cutoff: float) -> "Generator":
        """Return the MPO that acts on kets. The strings' sites are places in the row."""
        words = [{s: c for s, c in piece.terms.items() if s} for piece in pieces]
        return cls.of_words(words, [*map(site_basis, dims)], cutoff)

    @classmethod
    def of_terms(cls, pieces: Sequence[Terms], dims: Dims, cutoff: float) -> "Generator":
        """Return the real MPO that acts on moments. The terms' sites are places in the row."""
        alphabets = _alphabets(pieces, dims)
        words: Words = []
        for piece in pieces:
            words.append({})
            for sites, tensor in piece.items():
                maps = (alphabets[i].reshape(len(alphabets[i]), -1) / dims[i] ** 2 for i in sites)
                core = along_axes(maps, _by_site(tensor))
                for letters in np.argwhere(np.abs(core) > _ROUNDING * np.abs(core).max()).tolist():
                    words[-1][tuple(zip(sites, letters, strict=True))] = core[*letters]
        return cls.of_words(words, alphabets, cutoff)

    @property
    def widths(self) -> list[int]:
        """The number of channels to the left of each site."""
        return [len(tensor) for tensor in self.passing]

    def at(self, factors: np.ndarray, dtype: np.dtype) -> list[np.ndarray]:
        """Return the tensors W for these `factors` of the pieces."""
        tensors = []
        for passing, (pieces, ends) in zip(self.passing, self.ending, strict=True):
            tensors.append(passing.astype(dtype))
            if len(pieces):
                tensors[-1][..., -1] += (ends.T @ factors[pieces]).T
        return tensors


def _channels(
    matrix: np.ndarray, pieces: np.ndarray, cutoff: float
) -> tuple[np.ndarray, np.ndarray]:
    """Factorise `matrix` with as few channels as hold each of the `pieces` in its columns."""
    if not matrix.size:
        return np.zeros((len(matrix), 0)), np.zeros((0, matrix.shape[1]))
    # A piece may be small and have a large factor, so each is judged against its own size.
    sizes = np.zeros(pieces.max() + 1)
    np.maximum.at(sizes, pieces, np.abs(matrix).max(axis=0))
    vectors, values, _ = np.linalg.svd(matrix / sizes[pieces].clip(1e-300), full_matrices=False)
    vectors = vectors[:, values > cutoff]
    return vectors, vectors.conj().T @ matrix


def _by_site(tensor: np.ndarray) -> np.ndarray:
    """Give a term M[a…, b…] one index (a, b) for each of its sites."""
    n_sites = tensor.ndim // 2
    return tensor.transpose(paired(n_sites)).reshape(np.square(tensor.shape[:n_sites]))


def _alphabets(pieces: Sequence[Terms], dims: Dims) -> list[np.ndarray]:
    """Return for each site the identity, and orthogonal matrices that span its terms' factors."""
    factors: list[dict[tuple[int, int, int], np.ndarray]] = [{} for _ in dims]
    for number, piece in enumerate(pieces):
        tensors, kinds = distinct_tensors(piece)
        spans = [[*_factors(tensor)] for tensor in tensors]
        for sites, kind in kinds.items():
            for leg, site in enumerate(sites):
                factors[site][number, kind, leg] = spans[kind][leg]
    alphabets = []
    for dim, own in zip(dims, factors, strict=True):
        identity = np.eye(dim**2).reshape(1, -1) / dim
        rows = np.concatenate([0 * identity, *own.values()])
        letters = np.concatenate([identity, _span(rows - rows @ identity.T @ identity)])
        alphabets.append(dim * letters.reshape(-1, dim**2, dim**2))
    return alphabets


def _factors(tensor: np.ndarray) -> Iterator[np.ndarray]:
    """Yield, for each site of a term, orthonormal rows that span its factors on that site."""
    by_site = _by_site(tensor / np.abs(tensor).max())
    for leg, size in enumerate(by_site.shape):
        yield _span(np.moveaxis(by_site, leg, -1).reshape(-1, size))


def _span(rows: np.ndarray) -> np.ndarray:
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    return vectors[values > _ROUNDING]
