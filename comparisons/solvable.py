"""Problems with an independent answer: small ones, copies of those, long rings, a closed form."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import combinations
from typing import Any

import netket as nk
import numpy as np
import qutip
from scipy.linalg import expm
from scipy.sparse import csr_matrix

import netket_vmcs as vmcs
from comparisons import models
from comparisons.accuracy import exact

MATRICES = {
    "x": np.array([[0, 1], [1, 0]]),
    "y": np.array([[0, -1j], [1j, 0]]),
    "z": np.diag([1, -1]),
    "n": np.diag([1, 0]),
    "-": np.array([[0, 0], [1, 0]]),
    "+": np.array([[0, 1], [0, 0]]),
}
Term = tuple[float, str, tuple[int, ...]]
"""A strength, letters of `MATRICES`, and their sites."""
PLUS, UP, DOWN = [1, 0, 0], [0, 0, 1], [0, 0, -1]


@dataclass
class Spins:
    """A problem. A jump's strength is its rate. Without a duration, it is the steady state."""

    n: int
    hamiltonian: list[Term]
    jumps: list[list[Term]]
    start: Any
    duration: float | None
    drives: list[tuple[list[Term], Callable[[float], float]]] = field(default_factory=list)
    answer: Callable[[], dict[str, Any]] | None = None
    watched: int | None = None

    @cached_property
    def hilbert(self) -> Any:
        return nk.hilbert.Spin(1 / 2, self.n)

    @property
    def times(self) -> np.ndarray | None:
        return None if self.duration is None else np.linspace(0, self.duration, 31)

    def operator(self, terms: list[Term]) -> Any:
        matrices = [
            csr_matrix(s * reduce(np.kron, map(MATRICES.get, word))) for s, word, _ in terms
        ]
        sites = [list(map(int, on)) for _, _, on in terms]
        return nk.operator.LocalOperator(self.hilbert, matrices, sites, dtype=complex)

    def lindbladian(self) -> Any:
        jumps = [self.operator([(r**0.5, *rest) for r, *rest in jump]) for jump in self.jumps]
        constant = nk.operator.LocalLiouvillian(self.operator(self.hamiltonian), jumps)
        return (
            [constant, *((self.operator(h), f) for h, f in self.drives)]
            if self.drives
            else constant
        )

    def observables(self) -> dict[str, Any]:
        """σ on the first two sites, and their three like correlations."""
        sites = range(min(self.watched or self.n, 2))
        words = {f"{a}{i}": (a, (i,)) for a in "xyz" for i in sites}
        words |= {a + a: (a + a, (0, 1)) for a in "xyz" if len(sites) > 1}
        return {name: self.operator([(1, *word)]) for name, word in words.items()}

    def truth(self) -> dict[str, Any]:
        if self.answer is not None:
            return self.answer()
        lind, obs = self.lindbladian(), self.observables()
        if self.times is None:
            return vmcs.reference.steadystate(lind, obs, initial_state=self.start).expect
        options = {"atol": 1e-11, "rtol": 1e-9, "nsteps": 10**8}
        if self.drives:
            options["max_step"] = self.duration / 3000
        if max((r for jump in self.jumps for r, _, _ in jump), default=0) * self.duration > 1e4:
            return self._by_exponential()
        return vmcs.reference.mesolve(lind, self.start, self.times, obs, **options).expect

    def _by_exponential(self) -> dict[str, Any]:
        """Of QuTiP's Liouvillian, whose integrators take many minutes for stiff rates."""
        lind = self.lindbladian()
        step = expm(qutip.liouvillian(*vmcs.reference.to_qutip(lind)).full() * self.times[1])
        states = [vmcs.reference.mesolve(lind, self.start, [0]).state.full().ravel("F")]
        for _ in self.times[1:]:
            states.append(step @ states[-1])
        return {k: np.dot(states, o.to_dense().ravel()).real for k, o in self.observables().items()}


def edges(shape: list[int], pbc: bool = True) -> list[tuple[int, int]]:
    return nk.graph.Grid(shape, pbc=pbc).edges()


def everywhere(n: int, strength: Any, word: str) -> list[Term]:
    return [(s, word, (i,)) for i, s in enumerate(np.broadcast_to(strength, n)) if s]


def each_site(n: int, **rates: Any) -> list[list[Term]]:
    words = {"decay": "-", "pump": "+", "dephasing": "z"}
    return [[term] for name, rate in rates.items() for term in everywhere(n, rate, words[name])]


def ising(shape, g, V, gamma, duration, pbc=True, disorder=0, start=PLUS) -> Spins:
    n = int(np.prod(shape))
    noise = np.random.default_rng(disorder).uniform(-0.5, 0.5, (2, n)) * bool(disorder)
    terms = everywhere(n, g / 2 * (1 + noise[0]), "x") + everywhere(n, noise[1], "z")
    terms += [(V / 4 / len(shape), "zz", bond) for bond in edges(shape, pbc)]
    return Spins(n, terms, each_site(n, decay=gamma), start, duration)


def xyz(n, Jy, gamma, duration, pbc=True) -> Spins:
    couplings = {"xx": 0.45, "yy": Jy / 2, "zz": 0.5}
    terms = [(J, word, bond) for word, J in couplings.items() for bond in edges([n], pbc)]
    return Spins(n, terms, each_site(n, decay=gamma), PLUS, duration)


def xxz(n, anisotropy, bias, dephasing, duration, hopping=0.25) -> Spins:
    """Driven at its ends, from mixed spins; or without a bias closed there, from a domain wall."""
    couplings = {"xx": hopping, "yy": hopping, "zz": hopping * anisotropy}
    terms = [(J, word, b) for word, J in couplings.items() for b in edges([n], False) if J]
    jumps = each_site(n, dephasing=dephasing)
    for site, sign in ((0, 1), (n - 1, -1)) if bias else ():
        jumps += [[((1 + sign * bias) / 2, "+", (site,))], [((1 - sign * bias) / 2, "-", (site,))]]
    return Spins(n, terms, jumps, [0, 0, 0] if bias else [UP] * 2 + [DOWN] * (n - 2), duration)


def rydberg(shape, rabi, V, detuning, duration, decay=1.0, dephasing=0.0) -> Spins:
    """With open edges. The Rabi frequency and the detuning may be functions of time."""
    points = nk.graph.Grid(shape, pbc=False).positions
    n, drives = len(points), []
    terms = [
        (V / np.linalg.norm(points[i] - points[j]) ** 6, "nn", (i, j))
        for i, j in combinations(range(n), 2)
    ]
    for value, unit in ((rabi, everywhere(n, 0.5, "x")), (detuning, everywhere(n, -1, "n"))):
        if callable(value):
            drives.append((unit, value))
        else:
            terms += [(value * s, *rest) for s, *rest in unit if value]
    return Spins(n, terms, each_site(n, decay=decay, dephasing=dephasing), DOWN, duration, drives)


def swept(shape, V, peak, duration, decay) -> Spins:
    """Rydberg atoms on the way into their antiferromagnet."""
    return rydberg(
        shape, lambda t: peak * V * np.sin(np.pi * t / duration) ** 2, V,
        lambda t: V * (8 * t / duration - 6), duration, decay, decay,
    )  # fmt: skip


def pulsed(problem: Spins, centre: float, width: float, angle: float) -> Spins:
    def pulse(t: float) -> float:
        return angle * np.exp(-(((t - centre) / width) ** 2) / 2) / (width * (2 * np.pi) ** 0.5)

    return replace(problem, drives=[(everywhere(problem.n, 0.5, "y"), pulse)])


def shaken(problem: Spins, frequency: float, amplitude: float) -> Spins:
    drive = (everywhere(problem.n, amplitude, "x"), lambda t: np.cos(frequency * t))
    return replace(problem, drives=[drive])


def plus(problem: Spins, field: float = 0.0, **rates: Any) -> Spins:
    """With a field along z, and more dissipation."""
    terms = problem.hamiltonian + everywhere(problem.n, field, "z")
    return replace(problem, hamiltonian=terms, jumps=problem.jumps + each_site(problem.n, **rates))


def shared_decay(problem: Spins, rate: float) -> Spins:
    return replace(problem, jumps=[*problem.jumps, everywhere(problem.n, rate, "-")])


def copies(problem: Spins, count: int) -> Spins:
    """Side by side, with no couplings between them."""

    def shifted(terms: list[Term], k: int) -> list[Term]:
        return [(s, word, tuple(i + k * problem.n for i in on)) for s, word, on in terms]

    def tiled(terms: list[Term]) -> list[Term]:
        return [term for k in range(count) for term in shifted(terms, k)]

    jumps = [shifted(jump, k) for k in range(count) for jump in problem.jumps]
    start = problem.start * count if np.ndim(problem.start) == 2 else problem.start
    drives = [(tiled(terms), f) for terms, f in problem.drives]
    whole = (tiled(problem.hamiltonian), jumps, start, problem.duration, drives)
    return Spins(problem.n * count, *whole, problem.truth, problem.n)


def long_ring(n: int, g: float, is_steady: bool = False) -> Spins:
    """The paper's model. The stored ring of 10 stands in for it to 1.4e-4."""

    def answer() -> dict[str, Any]:
        found = exact.steady_values((10,), g) if is_steady else exact.curves((10,), g, 6)
        return {name if len(name) == 2 else f"{name}0": value for name, value in found.items()}

    return replace(ising([n], g, 2, 1, None if is_steady else 6), answer=answer)


def power_law(shape: list[int], power: float, total: float, gamma: float, duration: float) -> Spins:
    """σz σz between all pairs of an open lattice. A site's couplings add up to about `total`."""
    points = nk.graph.Grid(shape, pbc=False).positions
    graph = nk.graph.Graph(list(combinations(range(len(points)), 2)))
    J = np.array([np.linalg.norm(points[i] - points[j]) ** -power for i, j in graph.edges()])
    return without_field(graph, J * total * len(points) / 2 / J.sum(), gamma, duration, 1)


def without_field(graph: Any, J: Any, gamma: float, duration: float, disorder: int = 0) -> Spins:
    noise = np.random.default_rng(disorder).uniform(-0.5, 0.5, graph.n_edges) * bool(disorder)
    terms = [(s, "zz", bond) for s, bond in zip(J * (1 + noise), graph.edges(), strict=True)]
    problem = Spins(graph.n_nodes, terms, each_site(graph.n_nodes, decay=gamma), PLUS, duration)

    def answer() -> dict[str, Any]:
        values = models.free_precession(graph, J * (1 + noise), problem.times, gamma)
        return {
            f"{a}{i}": part(values[i])
            for a, part in (("x", np.real), ("y", np.imag))
            for i in (0, 1)
        }

    return replace(problem, answer=answer)
