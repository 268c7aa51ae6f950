"""One time step of ψ̇ = G ψ by Strang's splitting, whose error falls like the step squared.

The interactions that are diagonal make one vector of energies E, however many they are. Every other
part of G is a gate: the exact exponential of a small matrix. Gates on distinct sites form a layer.
With the layers A, B, …, Z, a step is exp(−iE/2) exp(A/2) exp(B/2) … exp(Z) … exp(A/2) exp(−iE/2).
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from math import ceil, isqrt, prod
from typing import Any

import numpy as np
from scipy.sparse.csgraph import shortest_path

from netket_vmcs.methods.trajectories.tuning import TUNING
from netket_vmcs.operators.algebra.strings import Dims, Sites, Strings
from netket_vmcs.operators.algebra.terms import embedded_blocks

from . import loops
from .strings import as_reals, n_outer_sites


class Splitting:
    """The steps for G(t) = Σ fₖ(t) `drifts[k]`, on kets whose parts have the type `real`.

    Attributes:
        n_actions: How many times a step multiplies the ket.
        work: The work of a step.
    """

    def __init__(self, drifts: Sequence[Strings], real: type) -> None:
        self._dims, self._real = drifts[0].dims, real
        self._cut = n_outer_sites(self._dims)
        self._length = prod(self._dims[self._cut :])
        diagonal, gates = _divide(drifts)
        *halves, middle = _layers(gates)
        exponents = {s: matrices / (1 if s in middle else 2) for s, matrices in gates.items()}
        passes = _passes([*halves, middle, *halves[::-1]], self._dims, self._cut)
        self._circuit = self._lay_out(diagonal, exponents, passes)
        self.n_actions = len(self._circuit.actions) + 2
        n_lines = self._circuit.actions[:, 1].sum() + 4 * len(passes) + 8
        self.work = float(TUNING.work_per_line * n_lines * (prod(self._dims) + 4 * self._length))

    def scratch(self) -> loops.Buffers:
        """Allocate the working memory of one trajectory."""
        circuit, length, real = self._circuit, self._length, self._real
        n_pieces, n_elements = circuit.generators.shape
        n_rows = (circuit.passes[:, 3] - circuit.passes[:, 2]).max()
        return loops.Buffers(
            np.full(n_pieces, np.inf),
            _aligned((len(circuit.shifts), 2, length), real),
            np.zeros((4, n_elements + 1), complex),
            _aligned((4, (n_rows + 3) * length), real),
            _aligned((length,), real),
        )

    def advance(
        self, ket: np.ndarray, scratch: loops.Buffers, weights: np.ndarray, hazard: float = np.inf
    ) -> np.ndarray:
        """Take steps in place, as `loops.advance` does, and return the loss of each."""
        losses = np.empty(len(weights))
        n_steps = loops.advance(as_reals(ket), self._circuit, scratch, weights, hazard, losses)
        return losses[:n_steps]

    def _lay_out(
        self, diagonal: dict[Sites, np.ndarray], exponents: dict[Sites, np.ndarray],
        passes: list[tuple[list[int], list[Sites]]],
    ) -> loops.Circuit:  # fmt: skip
        dims, cut = self._dims, self._cut
        inner = list(range(cut, len(dims)))
        flat = [matrices.reshape(len(matrices), -1) for matrices in exponents.values()]
        *starts, zero = np.cumsum([0, *(each.shape[1] for each in flat)]).tolist()
        start_of = dict(zip(exponents, starts, strict=True))
        tiles, rows, actions, row_lines, shifts, elements, ranges = (list[Any]() for _ in range(7))
        for outer, applied in passes:
            before = len(tiles), len(rows), len(actions)
            tiles += _offsets(sorted(set(range(cut)) - set(outer)), dims).tolist()
            rows += _offsets(outer, dims).tolist()
            for sites in applied:
                places = [(outer + inner).index(site) for site in sites]
                shape = [dims[site] for site in outer + inner]
                links = exponents[sites].any(axis=0).tobytes()
                kinds, own_shifts, own = _lines(links, (*places,), (*shape,), self._length)
                actions.append((len(row_lines), own_shifts.shape[1], sites[-1] >= cut))
                row_lines += (len(shifts) + kinds * own_shifts.shape[1]).tolist()
                shifts += own_shifts.ravel().tolist()
                elements.append(np.where(own < 0, zero, own + start_of[sites]))
            ranges.append(np.transpose([before, (len(tiles), len(rows), len(actions))]).ravel())
        gates = [(start_of[sites], matrices.shape[1]) for sites, matrices in exponents.items()]
        lists = [gates, ranges, tiles, rows, actions, row_lines, shifts]
        return loops.Circuit(
            *_energies(diagonal, dims, self._real),
            np.hstack(flat),
            *(np.array(each, int, order="C") for each in lists),  # type: ignore[call-arg]
            np.concatenate(elements).astype(np.int32),  # type: ignore[misc]
        )


def _divide(drifts: Sequence[Strings]) -> tuple[dict[Sites, np.ndarray], dict[Sites, np.ndarray]]:
    """Return the diagonal energies (K, n) and the gates' matrices (K, n, n), by their sites.

    A term joins a gate on more sites if there is one. That saves a gate and a commutator.
    """
    dims = drifts[0].dims
    blocks = [drift.blocks() for drift in drifts]
    diagonal, gates = dict[Sites, np.ndarray](), dict[Sites, np.ndarray]()
    for sites in sorted({(), *(s for piece in blocks for s in piece)}, key=lambda s: (-len(s), s)):
        size = prod(dims[site] for site in sites)
        matrices = np.array([piece.get(sites, np.zeros((size, size), complex)) for piece in blocks])
        matrices = matrices.reshape(-1, size, size)
        energies = -np.diagonal(matrices, axis1=1, axis2=2).imag
        rest = np.abs(matrices + 1j * energies[:, None] * np.eye(size)).max(axis=(1, 2))
        is_phase = bool((rest <= 1e-12 * np.abs(energies).max(axis=1)).all())
        hosts = [on for on in gates if set(sites) <= set(on)] or [(0,)] * (not sites)
        for on in hosts:
            shape = (prod(dims[site] for site in on),) * 2
            wider = [
                embedded_blocks((sites, m), (on, np.zeros(shape)), dims=dims)[0]
                if m.any()
                else np.zeros(shape)
                for m in matrices
            ]
            gates[on] = gates.get(on, 0) + np.array(wider) / len(hosts)
        if not hosts and is_phase:
            diagonal[sites] = energies
        elif not hosts:
            gates[sites] = matrices
    return diagonal, gates


def _layers(gates: Iterable[Sites]) -> list[list[Sites]]:
    """Put each gate into the first layer that has room for it. The fullest layer comes last."""
    layers: list[list[Sites]] = []
    for sites in sorted(gates):
        free = (layer for layer in layers if all(set(sites).isdisjoint(on) for on in layer))
        if (layer := next(free, None)) is None:
            layers.append([sites])
        else:
            layer.append(sites)
    return sorted(layers, key=len)


def _passes(
    layers: Sequence[list[Sites]], dims: Dims, cut: int
) -> list[tuple[list[int], list[Sites]]]:
    """Group the gates, in order, into passes. Return the outer sites and the gates of each."""
    passes: list[tuple[set[int], list[Sites]]] = [(set(), [])]
    for layer in layers:
        while layer:
            outer, applied = passes[-1]
            left = []
            for sites in layer:
                wider = outer | {site for site in sites if site < cut}
                if prod(dims[site] for site in wider) <= TUNING.tile_rows or not applied:
                    outer |= wider
                    applied.append(sites)
                else:
                    left.append(sites)
            if layer := left:
                passes.append((set(), []))
    return [(sorted(outer), applied) for outer, applied in passes]


def _offsets(sites: Sequence[int], dims: Sequence[int]) -> np.ndarray:
    """Return the flat index of each state of `sites`, with all other sites in their first level."""
    offsets = np.zeros(1, int)
    for site in sites:
        offsets = (offsets[:, None] + prod(dims[site + 1 :]) * np.arange(dims[site])).ravel()
    return offsets


@lru_cache(64)
def _lines(
    links: bytes, places: Sites, shape: Dims, length: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Write the gate on the `places` of a tile of this `shape` as lines.

    `links` says which of the gate's elements are not zero.

    Return the kind of each row, the shifts (kinds, W) and the elements (kinds × W, `length`) of
    the gate, which are −1 where there are none. The loops take the W lines in twos or threes.
    """
    pattern = np.frombuffer(links, bool).reshape(isqrt(len(links)), -1)
    is_linked = np.isfinite(shortest_path(pattern.copy(), unweighted=True))
    digits = np.unravel_index(np.arange(prod(shape)), shape)
    states = np.ravel_multi_index([digits[i] for i in places], [shape[i] for i in places])
    _, firsts, kinds = np.unique(states[::length], return_index=True, return_inverse=True)
    offsets = _offsets(places, shape)
    moves = offsets - offsets[:, None]
    rows = states.reshape(-1, length)[firsts]
    found = [np.unique(moves[row][is_linked[row]]) for row in rows]
    together = 3 if prod(shape[places[-1] :]) <= length else 2
    shifts = np.zeros((len(rows), together * ceil(max(map(len, found)) / together)), int)
    elements = np.full((*shifts.shape, length), -1)
    for kind, (row, own) in enumerate(zip(rows, found, strict=True)):
        columns, sources = np.nonzero(is_linked[row])
        line = np.searchsorted(own, moves[row[columns], sources])
        shifts[kind, : len(own)] = own
        elements[kind, line, columns] = row[columns] * len(offsets) + sources
    return kinds, shifts, elements.reshape(-1, length)


def _energies(
    diagonal: dict[Sites, np.ndarray], dims: Dims, real: type
) -> tuple[np.ndarray, np.ndarray]:
    """Return `Circuit.energies` and `Circuit.energy_pieces`."""
    pieces = sorted({int(k) for e in diagonal.values() for k in np.flatnonzero(e.any(axis=1))})
    total = np.zeros(len(pieces))
    # Adding the sites one by one, from the last, keeps most of the sums small.
    for site in reversed(range(len(dims))):
        own = np.zeros([len(pieces), *[1] * (len(dims) - site)])
        for sites in sorted((s for s in diagonal if s[0] == site), reverse=True):
            shape = [dims[i] if i in sites else 1 for i in range(site, len(dims))]
            own = own + diagonal[sites][pieces].reshape(-1, *shape)
        total = np.broadcast_to(total[:, None] + own, (len(pieces), *dims[site:]))
    return total.reshape(len(pieces), prod(dims)).astype(real, order="C"), np.array(pieces, int)


def _aligned(shape: tuple[int, ...], real: type) -> np.ndarray:
    """Return zeros that begin on a line of the cache, where vector loads are fastest."""
    memory = np.zeros(prod(shape) * np.dtype(real).itemsize + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][: len(memory) - 64].view(real).reshape(shape)
