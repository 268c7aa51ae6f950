"""The models that the comparisons run on, as a NetKet user would write them."""

from dataclasses import dataclass
from functools import cache, reduce
from itertools import combinations
from typing import Any

import netket as nk
import numpy as np
from netket.operator.spin import sigmam, sigmap, sigmax, sigmay, sigmaz
from scipy.sparse import csr_matrix
from scipy.spatial.distance import pdist, squareform

import netket_vmcs as vmcs

PAULI = {"x": sigmax, "y": sigmay, "z": sigmaz}


@dataclass
class Case:
    graph: Any
    lind: Any
    initial_state: Any

    @property
    def hilbert(self) -> Any:
        return self.lind.hilbert.physical

    def observables(self, correlations: bool = False) -> dict[str, Any]:
        """σx, σy, σz averaged over the sites, and their products averaged over the bonds."""
        groups = [[(i,) for i in self.graph.nodes()], self.graph.edges()][: 1 + correlations]
        return {
            name * len(group[0]): local(self.hilbert, name * len(group[0]), group, 1 / len(group))
            for group in groups
            for name in PAULI
        }


@cache
def _pauli(letter: str, dim: int) -> np.ndarray:
    return np.asarray(PAULI[letter](nk.hilbert.Spin((dim - 1) / 2), 0).to_dense())


def local(hilbert: Any, letters: str, sites: Any, strengths: Any) -> Any:
    """Σ strength × a product of Pauli matrices, over tuples of sites."""
    matrix = reduce(np.kron, (_pauli(letter, hilbert.shape[0]) for letter in letters))
    matrices = [csr_matrix(s * matrix) for s in np.broadcast_to(strengths, len(sites))]
    return nk.operator.LocalOperator(hilbert, matrices, [list(s) for s in sites], dtype=complex)


def lattice(shape: Any, pbc: bool = True) -> tuple[Any, Any, list[tuple[int]]]:
    graph = nk.graph.Grid(list(shape), pbc=pbc)
    return graph, nk.hilbert.Spin(1 / 2, graph.n_nodes), [(i,) for i in graph.nodes()]


def decay(hilbert: Any, gamma: float) -> list[Any]:
    return [np.sqrt(gamma) * sigmam(hilbert, i) for i in range(hilbert.size) if gamma]


def ising(
    shape: Any, g: float, V: float = 2.0, gamma: float = 1.0, pbc: bool = True, disorder: int = 0
) -> Case:
    """The paper's model. A nonzero `disorder` seeds random transverse and longitudinal fields."""
    graph, hilbert, sites = lattice(shape, pbc)
    noise = np.random.default_rng(disorder).uniform(-0.5, 0.5, (2, len(sites))) * bool(disorder)
    hamiltonian = (
        local(hilbert, "x", sites, g / 2 * (1 + noise[0]))
        + local(hilbert, "z", sites, noise[1])
        + local(hilbert, "zz", graph.edges(), V / (4 * len(shape)))
    )
    return Case(graph, nk.operator.LocalLiouvillian(hamiltonian, decay(hilbert, gamma)), [1, 0, 0])


def xyz(shape: Any, Jy: float, gamma: float = 1.0, pbc: bool = True, shared: bool = True) -> Case:
    """The dissipative XYZ model, with Jx = 0.9 and Jz = 1 on each bond or `shared` by a site's."""
    graph, hilbert, _ = lattice(shape, pbc)
    couplings = {"xx": 0.9, "yy": Jy, "zz": 1.0}
    scale = 1 / (2 * len(shape)) if shared else 1
    parts = [local(hilbert, s, graph.edges(), J * scale) for s, J in couplings.items()]
    lind = nk.operator.LocalLiouvillian(sum(parts[1:], parts[0]), decay(hilbert, gamma))
    return Case(graph, lind, [1, 0, 0])


def pauli_sum(hilbert: Any, terms: list[tuple[str, Any, float]]) -> Any:
    """Σ strength × letters on sites, as `PauliStrings`."""
    words = np.full((len(terms), hilbert.size), "I")
    for word, (letters, sites, _) in zip(words, terms, strict=True):
        word[list(sites)] = list(letters)
    return nk.operator.PauliStrings(hilbert, [*map("".join, words)], [term[2] for term in terms])


def dipole_couplings(side: int, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """The exchange Ω and the rates Γ of a square in free space, with dipoles normal to it."""
    points = spacing * np.indices((side, side)).reshape(2, -1).T
    k = 2 * np.pi * squareform(pdist(points)) + np.eye(side**2)
    field = 1.5 * np.exp(1j * k) * (1 / k + 1j / k**2 - 1 / k**3)
    np.fill_diagonal(field, 1j)
    return -field.real / 2, field.imag


def free_space(side: int, spacing: float) -> tuple[Any, dict[str, Any]]:
    """The Lindbladian, with the mean σz and the emission rate of an atom."""
    (exchange, rates), n = dipole_couplings(side, spacing), side**2
    hilbert, pairs = nk.hilbert.Spin(1 / 2, n), list(combinations(range(n), 2))

    def hopping(matrix: np.ndarray) -> list[tuple[str, Any, float]]:
        return [(word, pair, matrix[pair] / 2) for pair in pairs for word in ("XX", "YY")]

    z = pauli_sum(hilbert, [("Z", [i], 1 / n) for i in range(n)])
    own = [("I", [0], 0.5), *(("Z", [i], 0.5 / n) for i in range(n))]
    lind = vmcs.Lindbladian(pauli_sum(hilbert, hopping(exchange)), decay(hilbert, 1), rates)
    return lind, {"z": z, "emission": pauli_sum(hilbert, own + hopping(rates / n))}


def rydberg_array(side: int, seed: int, V: float = 3.0) -> tuple[Any, dict[str, Any]]:
    """The example's pulse with a tenth of the atoms missing: each ⟨n⟩, and neighbours' ⟨n n⟩."""
    grid = np.indices((side, side)).reshape(2, -1).T
    points = np.delete(
        grid, np.random.default_rng(seed).permutation(side**2)[: round(side**2 / 10)], 0
    )
    hilbert, distances = nk.hilbert.Spin(1 / 2, len(points)), squareform(pdist(points))
    atoms, both = range(len(points)), np.diag([1.0, 0, 0, 0])
    pairs = list(combinations(atoms, 2))
    repulsion = nk.operator.LocalOperator(
        hilbert, [V / distances[p] ** 6 * both for p in pairs], pairs
    )
    near = [pair for pair in pairs if distances[pair] == 1]
    excited = [sigmap(hilbert, i) @ sigmam(hilbert, i) for i in atoms]
    drive = local(hilbert, "x", [(i,) for i in atoms], 0.5)
    lind = [
        vmcs.Lindbladian(repulsion, decay(hilbert, 0.5) + excited),
        (drive, lambda t: 3.0 * np.sin(np.pi * t / 2) ** 2 * (t < 2)),
    ]
    blocked = nk.operator.LocalOperator(hilbert, [both / len(near)] * len(near), near)
    return lind, {"nn": blocked} | {f"n{i}": n for i, n in enumerate(excited)}


def free_precession(graph: Any, strengths: Any, t: np.ndarray, gamma: float) -> np.ndarray:
    """⟨σx + iσy⟩ of each site under Σ J σz σz and decay, from +x: (N, T).

    Each neighbour turns a spin one way until it decays, and the other way after that.
    """
    values = np.tile(np.exp(-gamma * t / 2) + 0j, (graph.n_nodes, 1))
    for bond, J in zip(graph.edges(), strengths, strict=True):
        angle = t * (2 * J + 0.5j * gamma)
        values[list(bond)] *= np.exp(-gamma * t / 2) * (
            np.cos(angle) + gamma * t / 2 * np.sinc(angle / np.pi)
        )
    return values
