"""One time step of ψ̇ = G ψ by Strang's splitting, whose error falls like the step squared.

The interactions that are diagonal make one vector of energies E, however many they are. Every other
part of G is a gate: the exact exponential of a small matrix. Gates on distinct sites form a layer.
With the layers A, B, …, Z, a step is exp(−iE/2) exp(A/2) exp(B/2) … exp(Z) … exp(A/2) exp(−iE/2).
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from netket_vmcs.methods.trajectories.tuning import TUNING
from netket_vmcs.numerics.lanes import WIDTH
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
        diagonal, gates = _divide(drifts)
        *halves, middle = _layers(gates)
        exponents = {s: matrices / (1 if s in middle else 2) for s, matrices in gates.items()}
        order = [sites for layer in [*halves, middle, *halves[::-1]] for sites in layer]
        self._circuit = circuit = self._lay_out(diagonal, exponents, _passes(order, self._dims))
        self.n_actions = len(order) + 2
        n_products = 0
        for first_tile, last_tile, _, _, first, last in circuit.passes:
            _, sizes, starts, ends = circuit.actions[first:last].T
            n_products += WIDTH * (last_tile - first_tile) * sizes @ (ends - starts)
        n_moves = (prod(self._dims) + 1000) * (len(circuit.passes) + 2)
        self.work = float(TUNING.work_per_product * n_products + TUNING.work_per_move * n_moves)

    def scratch(self) -> loops.Buffers:
        """Allocate the working memory of one trajectory."""
        circuit, dims, real = self._circuit, self._dims, self._real
        n_pieces, n_elements = circuit.generators.shape
        n_rows = (circuit.passes[:, 3] - circuit.passes[:, 2]).max()
        return loops.Buffers(
            np.full(n_pieces, np.inf),
            np.zeros(2 * n_elements, real),
            np.zeros((4, n_elements), complex),
            _aligned(2 * WIDTH * n_rows, real),
            _aligned(2 * WIDTH * circuit.blocks[:, 1].max(), real),
            _aligned(prod(dims[n_outer_sites(dims) :]), real),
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
        passes: list[list[Sites]],
    ) -> loops.Circuit:  # fmt: skip
        dims = self._dims
        generators, blocks = [], []
        blocks_of: dict[Sites, list[tuple[int, np.ndarray]]] = {}
        n_elements = 0
        for sites, matrices in exponents.items():
            blocks_of[sites] = []
            for states in _unmixed_states(matrices.any(axis=0).tobytes(), matrices.shape[1]):
                generators.append(matrices[:, states[:, None], states].reshape(len(matrices), -1))
                blocks.append((n_elements, len(states)))
                blocks_of[sites].append((n_elements, states))
                n_elements += len(states) ** 2
        columns, rows, actions, places, ranges = (list[Any]() for _ in range(5))
        n_places = 0
        for applied in passes:
            before = len(columns), len(rows), len(actions)
            own = sorted(set().union(*applied))
            others = _offsets(sorted(set(range(len(dims))) - set(own)), dims)
            # The last tile is filled up by repeating a column.
            columns += list(np.pad(others, (0, -len(others) % WIDTH), "edge").reshape(-1, WIDTH))
            rows += _offsets(own, dims).tolist()
            shape = [dims[site] for site in own]
            for sites in applied:
                legs = [own.index(site) for site in sites]
                rest = _offsets([leg for leg in range(len(own)) if leg not in legs], shape)
                for start, states in blocks_of[sites]:
                    places.append(WIDTH * np.add.outer(rest, _offsets(legs, shape)[states]).ravel())
                    actions.append((start, len(states), n_places, n_places + len(places[-1])))
                    n_places += len(places[-1])
            ranges.append(np.transpose([before, (len(columns), len(rows), len(actions))]).ravel())
        lists = [blocks, ranges, columns, rows, actions]
        return loops.Circuit(
            *_energies(diagonal, dims, self._real),
            np.hstack(generators),
            *(np.array(each, int, order="C") for each in lists),  # type: ignore[call-arg]
            np.concatenate(places).astype(np.int32),  # type: ignore[misc]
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


def _passes(gates: list[Sites], dims: Dims) -> list[list[Sites]]:
    """Group the `gates` into passes. A gate may go ahead of those with which it shares no site."""
    most_rows = min(TUNING.tile_rows, prod(dims) // WIDTH)
    passes = []
    while gates:
        covered, waiting = set[int](), set[int]()
        applied, left = list[Sites](), []
        for sites in gates:
            n_rows = prod(dims[site] for site in covered.union(sites))
            fits = n_rows <= most_rows or not applied or covered.issuperset(sites)
            if fits and waiting.isdisjoint(sites):
                covered.update(sites)
                applied.append(sites)
            else:
                waiting.update(sites)
                left.append(sites)
        passes.append(applied)
        gates = left
    return passes


def _offsets(sites: Sequence[int], dims: Sequence[int]) -> np.ndarray:
    """Return the flat index of each state of `sites`, with all other sites in their first level."""
    offsets = np.zeros(1, int)
    for site in sites:
        offsets = (offsets[:, None] + prod(dims[site + 1 :]) * np.arange(dims[site])).ravel()
    return offsets


@lru_cache(64)
def _unmixed_states(links: bytes, size: int) -> list[np.ndarray]:
    """Return the states of each block of a gate. `links` says which elements are not zero."""
    count, labels = connected_components(np.frombuffer(links, bool).reshape(size, size).copy())
    return [np.flatnonzero(labels == block) for block in range(count)]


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


def _aligned(size: int, real: type) -> np.ndarray:
    """Return zeros that begin on a line of the cache, where vector loads are fastest."""
    memory = np.zeros(size * np.dtype(real).itemsize + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][: len(memory) - 64].view(real)
