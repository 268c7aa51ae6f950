"""The models that the comparisons run on, as a NetKet user would write them."""

from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import netket as nk
import numpy as np
from netket.operator.spin import sigmam, sigmap, sigmax, sigmay, sigmaz
from scipy.sparse import csr_matrix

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


def rydberg(
    shape: Any, rabi: float, V: float, detuning: float = 0.0, gamma: float = 1.0, pbc: bool = True
) -> Case:
    """Driven atoms that interact by V/r⁶, from their ground state."""
    graph, hilbert, sites = lattice(shape, pbc)
    pairs = np.transpose(np.triu_indices(len(sites), 1))
    offsets = np.abs(graph.positions[pairs[:, 0]] - graph.positions[pairs[:, 1]])
    offsets = np.minimum(offsets, np.array(shape) - offsets) if pbc else offsets
    blockade = [csr_matrix(np.diag([V / r**6, 0, 0, 0])) for r in np.linalg.norm(offsets, axis=1)]
    hamiltonian = (
        local(hilbert, "x", sites, rabi / 2)
        + local(hilbert, "z", sites, -detuning / 2)
        + nk.operator.LocalOperator(hilbert, blockade, pairs.tolist())
    )
    return Case(graph, nk.operator.LocalLiouvillian(hamiltonian, decay(hilbert, gamma)), [0, 0, -1])


def driven_xxz(n: int, anisotropy: float, bias: float, dephasing: float = 0.0) -> Case:
    """An open XXZ chain that is pumped at one end and drained at the other, from mixed spins."""
    graph, hilbert, _ = lattice([n], pbc=False)
    couplings = {"xx": 0.25, "yy": 0.25, "zz": 0.25 * anisotropy}
    parts = [local(hilbert, letters, graph.edges(), J) for letters, J in couplings.items()]
    jumps = [np.sqrt(dephasing) * sigmaz(hilbert, i) for i in range(n) if dephasing]
    for site, sign in ((0, 1), (n - 1, -1)):
        jumps.append(np.sqrt((1 + sign * bias) / 2) * sigmap(hilbert, site))
        jumps.append(np.sqrt((1 - sign * bias) / 2) * sigmam(hilbert, site))
    return Case(graph, nk.operator.LocalLiouvillian(sum(parts[1:], parts[0]), jumps), [0, 0, 0])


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
