"""The jump operators at a given time, and the random choice among them."""

from collections.abc import Sequence
from itertools import product
from math import prod

import numpy as np
from scipy import sparse

from netket_vmcs.methods.interface import Unsuited
from netket_vmcs.operators.algebra.basis import letter_norms
from netket_vmcs.operators.algebra.strings import Dims, String, Strings
from netket_vmcs.operators.jumps import RateBlock

from .kets.strings import StringTable, string_table


class Channels:
    """The C eigenvectors of the Kossakowski matrix, as jump operators Jc = Σ Vcs Bₛ.

    Jumps are of one kind if they differ only in their sites and their rate.

    Args:
        samples: The factors (n, K) of the model's pieces, at times that resolve them.

    Attributes:
        kinds: The kind of each channel, (C,).
        names: A name for each kind, which is the same in other models.
        largest_rates: For each kind, a bound on Σ ‖Jc ψ‖² over its channels, at any time.

    Raises:
        Unsuited: A rate is negative.
    """

    def __init__(
        self, blocks: Sequence[RateBlock], samples: np.ndarray, dims: Dims, real: type
    ) -> None:
        self._blocks = blocks
        names: dict[object, int] = {}
        kinds, bounds = [], [np.zeros(0)]
        for strings, matrices in blocks:
            words = tuple(tuple((dims[site], a) for site, a in string) for string in strings)
            kinds += [names.setdefault((words, rank), len(names)) for rank in range(len(words))]
            used = samples if matrices[1:].any() else samples[:1]
            rates, vectors = np.linalg.eigh(np.tensordot(used, matrices, axes=1))
            if rates.min() < -1e-7 * np.abs(rates).max():
                raise Unsuited(
                    "The Liouvillian has a negative rate, so it has no quantum jumps.",
                    "Use ansatz='auto'.",
                )
            norms = [prod(letter_norms(d)[a] for d, a in word) for word in words]
            rates *= rates > 1e-12 * rates.max()
            bounds.append((rates * (norms @ np.abs(vectors)) ** 2).max(axis=0))
        self.kinds = np.array(kinds, int)
        self._bounds = np.concatenate(bounds)
        self.names = [*map(repr, names)]
        self.largest_rates = np.bincount(self.kinds, self._bounds)
        self._strings = string_table([s for block in blocks for s in block.strings], dims, real)
        self._products, self._gram = _products(blocks, dims, real)
        is_constant = not any(block.matrices[1:].any() for block in blocks)
        self._constant = self._operators(samples[0]) if is_constant else None
        self.work = self._products.work + self._strings.work / max(len(blocks), 1)

    def rates(self, ket: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Return ‖Jc ψ‖² of each channel, (C,), with rates at the rounding level set to zero."""
        squares = (self._constant or self._operators(factors))[1]
        rates = (squares @ (self._gram @ self._products.expectations(ket))).real
        return rates * (rates > 10 * np.finfo(ket.dtype).eps * self._bounds)

    @staticmethod
    def choose(rates: np.ndarray, draw: float) -> int:
        """Pick a channel in proportion to the `rates`, by a `draw` that is uniform in [0, 1)."""
        total = rates.cumsum()
        return int(np.searchsorted(total, draw * total[-1], "right"))

    def jump(self, ket: np.ndarray, factors: np.ndarray, channel: int) -> float:
        """Replace ψ by the normalised Jc ψ unless that is 0, and return ‖Jc ψ‖²."""
        rows = (self._constant or self._operators(factors))[0]
        jumped = self._strings.applied(rows[channel], ket)
        if rate := float(np.vdot(jumped, jumped).real):
            np.multiply(jumped, rate**-0.5, out=ket)
        return rate

    def _operators(self, factors: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """Return V, (C, C), and the Vcs Vct* that give Jc† Jc from the products Bₜ Bₛ."""
        rows = np.zeros((len(self.kinds),) * 2, complex)
        values = [sparse.coo_array((0, 0))]
        start = 0
        for _, matrices in self._blocks:
            rates, vectors = np.linalg.eigh(np.tensordot(factors, matrices, axes=1))
            own = (vectors * np.sqrt(rates.clip(0))).T
            end = start + len(rates)
            rows[start:end, start:end] = own
            start = end
            values.append((own[:, :, None] * own[:, None].conj()).reshape(len(own), -1))
        return rows, sparse.csr_array(sparse.block_diag(values))


def _products(
    blocks: Sequence[RateBlock], dims: Dims, real: type
) -> tuple[StringTable, sparse.csr_array]:
    """Return the strings in all products Bₜ Bₛ within a block, and those products' coefficients."""
    index: dict[String, int] = {}
    columns, values, ends = [], list[complex](), [0]
    for strings, _ in blocks:
        for first, second in product([Strings(dims, {s: 1}) for s in strings], repeat=2):
            terms = (second @ first).terms
            columns += [index.setdefault(string, len(index)) for string in terms]
            values += terms.values()
            ends.append(len(columns))
    parts = (np.array(values, complex), np.array(columns, int), ends)
    coefficients = sparse.csr_array(parts, (len(ends) - 1, len(index)))
    return string_table(index, dims, real), coefficients
