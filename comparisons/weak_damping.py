"""Weakly damped spins with couplings of any range, and answers that owe nothing to Wigner samples.

An answer is the array (T, 4, N, 4, N) of all ⟨σᵢᵃ σⱼᵇ⟩ with σ⁰ = 1, in which only i ≠ j counts.
"""

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np
import qutip
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import netket_vmcs as vmcs
from comparisons.solvable import MATRICES, PLUS, Spins, Term, each_site, everywhere

ISING, XY = {"zz": 1.0}, {"xx": 1.0, "yy": 1.0}
N_TIMES = 11


def grid(*shape: int) -> np.ndarray:
    return np.array(list(np.ndindex(shape)), float)


def crystal(n_shells: int) -> np.ndarray:
    """A hexagon of the triangular lattice. Six shells have 127 sites."""
    span = range(-n_shells, n_shells + 1)
    cells = [(a, b) for a, b in product(span, span) if abs(a + b) <= n_shells]
    return np.array(cells) @ [[1, 0], [0.5, 0.75**0.5]]


def random_places(rng: np.random.Generator, n: int, dim: int, nearest: float = 0.7) -> np.ndarray:
    """Places at the density 1, no two of which are nearer than `nearest`."""
    places: list[np.ndarray] = []
    while len(places) < n:
        place = rng.uniform(0, n ** (1 / dim), dim)
        if all(np.linalg.norm(place - other) > nearest for other in places):
            places.append(place)
    return np.array(places)


@dataclass
class Array:
    """H has `words` × `strength`/rᵅ on each pair, and fields. With α = ∞, only neighbours count."""

    places: np.ndarray
    alpha: float
    words: dict[str, float]
    duration: float
    strength: float = 0.25
    fields: dict[str, Any] = field(default_factory=dict)
    decay: float = 0.0
    dephasing: float = 0.0
    start: Any = field(default_factory=lambda: PLUS)

    @property
    def n(self) -> int:
        return len(self.places)

    @property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.duration, N_TIMES)

    @cached_property
    def distances(self) -> np.ndarray:
        between = np.linalg.norm(self.places[:, None] - self.places, axis=2)
        return between.round(12) + np.diag(np.full(self.n, np.inf))

    @property
    def couplings(self) -> np.ndarray:
        return self.strength * self.distances**-self.alpha * (1 - np.eye(self.n))

    @property
    def spins(self) -> Spins:
        J = self.couplings
        pairs = [pair for pair in combinations(range(self.n), 2) if J[pair]]
        terms = [(x * J[pair], word, pair) for pair in pairs for word, x in self.words.items()]
        terms += [term for axis, h in self.fields.items() for term in everywhere(self.n, h, axis)]
        jumps = each_site(self.n, decay=self.decay, dephasing=self.dephasing)
        return Spins(self.n, terms, jumps, self.start, self.duration)

    def words_measured(self) -> dict[str, list[Term]]:
        """The mean spin, signed as the start is, and the correlations of neighbours and of all."""
        starts = np.broadcast_to(self.start, (self.n, 3))
        signs = np.sign(starts @ starts[0])
        is_near = self.distances <= self.distances.min(axis=0)
        near, every = np.argwhere(np.triu(is_near | is_near.T)), [*combinations(range(self.n), 2)]
        words = {axis: everywhere(self.n, signs / self.n, axis) for axis in "xyz"}
        for (name, pairs), axis in product({"near": near, "all": every}.items(), "xyz"):
            words[f"{axis * 2}, {name}"] = [(1 / len(pairs), axis * 2, (i, j)) for i, j in pairs]
        return words

    def observables(self) -> dict[str, Any]:
        spins = Spins(self.n, [], [], self.start, None)
        return {name: spins.operator(terms) for name, terms in self.words_measured().items()}

    def truth(self, tol: float = 1.5e-2, max_seconds: float = 30) -> dict[str, Any]:
        """The values of the `observables`, and the largest standard error if they are sampled."""
        if self.has_closed_form or not (self.decay or self.dephasing):
            moments, words = self.moments(), self.words_measured()
            return {"expect": {name: _value(moments, words[name]) for name in words}, "noise": 0.0}
        given = (self.spins.lindbladian(), self.start, self.times, self.observables(), tol)
        options = {"ansatz": "trajectories", "max_seconds": max_seconds, "show_progress": False}
        with warnings.catch_warnings(action="ignore"):
            result = vmcs.solve(*given, **options)
        return {"expect": result.expect, "noise": result.largest_error / 2.5}

    @property
    def has_closed_form(self) -> bool:
        return self.words == ISING and not self.fields and self.start is PLUS

    def moments(self) -> np.ndarray:
        if self.has_closed_form:
            return np.array([self._ising(t) for t in self.times])
        return self._of_collective_spin() if self.alpha == 0 else self._of_ket()

    def _ising(self, t: float) -> np.ndarray:
        """Each σz is a classical process, which decays from ±1 to −1 and turns the other spins."""
        J, gamma, n = self.couplings, self.decay, self.n

        def still_up(J: np.ndarray) -> np.ndarray:
            return np.exp((2j * J - gamma) * t) / 2

        def phase(J: np.ndarray) -> np.ndarray:
            """Return the mean of exp(2iJ ∫σz dt)."""
            decayed = gamma * np.expm1((4j * J - gamma) * t) / (4j * J - gamma) if gamma else 0
            return still_up(J) + np.exp(-2j * J * t) * (1 + decayed) / 2

        def over_others(angles: np.ndarray) -> np.ndarray:
            is_own = np.eye(n, dtype=bool)
            return np.where(is_own[:, None] | is_own, 1, phase(angles)).prod(axis=2)

        fading, z = np.exp(-(gamma / 2 + 2 * self.dephasing) * t), np.expm1(-gamma * t)
        # These are the means of σx + iσy: alone, with σz, with itself and with its conjugate.
        alone = fading * phase(J).prod(axis=1, keepdims=True)
        with_z = fading * over_others(J[:, None] + 0 * J) * (2 * still_up(J) - phase(J))
        same, other = (fading**2 * over_others(J[:, None] + sign * J) / 2 for sign in (1, -1))
        moments = np.ones((4, n, 4, n))
        moments[1, :, 0], moments[2, :, 0], moments[3, :, 0] = alone.real, alone.imag, z
        moments[1, :, 3], moments[2, :, 3], moments[3, :, 3] = with_z.real, with_z.imag, z**2
        moments[1, :, 1], moments[2, :, 2] = (same + other).real, (other - same).real
        moments[2, :, 1] = (same + other).imag
        for a, b in ((1, 0), (2, 0), (3, 0), (1, 3), (2, 3), (2, 1)):
            moments[b, :, a] = moments[a, :, b].T
        return moments

    def _of_ket(self) -> np.ndarray:
        n = self.n
        sigma = {
            (axis, i): sparse.kron(
                sparse.kron(sparse.eye(2**i), MATRICES[axis]), sparse.eye(2 ** (n - 1 - i)), "csr"
            )
            for axis, i in product("xyz", range(n))
        }
        hamiltonian = 0
        for i, row in enumerate(np.triu(self.couplings)):
            own = sum(np.broadcast_to(h, n)[i] * sigma[axis, i] for axis, h in self.fields.items())
            for (first, second), x in self.words.items() if row.any() else ():
                own += sigma[first, i] @ sum(
                    x * J * sigma[second, j] for j, J in enumerate(row) if J
                )
            hamiltonian += own
        ket = np.ones(1)
        for vector in np.broadcast_to(self.start, (n, 3)):
            ket = np.kron(ket, np.linalg.eigh(np.tensordot(vector, _PAULI, 1))[1][:, 1])
        kets = expm_multiply(-1j * hamiltonian, ket, 0, self.duration, N_TIMES)
        images = (np.array([*[x] * n, *(s @ x for s in sigma.values())]) for x in kets)
        return np.reshape([(x.conj() @ x.T).real for x in images], (-1, 4, n, 4, n))

    def _of_collective_spin(self) -> np.ndarray:
        n = self.n
        total = dict(zip("xyz", (2 * s for s in qutip.jmat(n / 2)), strict=True))
        hamiltonian = sum(x * self.strength / 2 * total[w[0]] ** 2 for w, x in self.words.items())
        hamiltonian += sum(h * total[axis] for axis, h in self.fields.items())
        x, y, z = self.start
        start = qutip.spin_coherent(n / 2, np.arccos(z), np.arctan2(y, x))
        moments = []
        for t in self.times:
            ket = (-1j * t * hamiltonian).expm() @ start
            images = np.array([ket.full()[:, 0], *((s @ ket).full()[:, 0] for s in total.values())])
            pair = (images.conj() @ images.T).real / n
            pair[1:, 1:] = (pair[1:, 1:] - np.eye(3)) / (n - 1)
            moments.append(np.broadcast_to(pair[:, None, :, None], (4, n, 4, n)))
        return np.array(moments)

    def squeezing(self) -> np.ndarray:
        """Wineland's ξ² at each time, from the `moments`."""
        values = []
        for moments in self.moments():
            mean = moments[1:, :, 0, 0].sum(axis=1)
            pairs = np.einsum("aibj,ij->ab", moments[1:, :, 1:], 1 - np.eye(self.n))
            across = np.linalg.svd(mean[None])[2][1:]
            least = self.n + np.linalg.eigvalsh(across @ pairs @ across.T)[0]
            values.append(self.n * least / (mean @ mean))
        return np.array(values)


_PAULI = np.array([MATRICES[axis] for axis in "xyz"])


def _value(moments: np.ndarray, terms: list[Term]) -> np.ndarray:
    total = 0.0
    for strength, word, on in terms:
        a, b = ("1xyz".index(axis) for axis in (word + "1")[:2])
        total += strength * moments[:, a, on[0], b, on[-1]]
    return total


def draw(seed: int) -> Array:
    """Draw 14 to 16 spins, or more if they have a closed form, for one to four coupling times."""
    rng = np.random.default_rng(seed)

    def pick(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    kind = pick(*["Ising"] * 3, *["closed"] * 5, "damped", "collective")
    shapes = [(20,), (5, 5), (6, 6)] if kind == "Ising" else [(14,), (2, 7), (4, 4)]
    places = grid(*pick(*shapes[: 2 if kind == "damped" else 3]))
    alpha = pick(0.5, 1, 1.5, 2, 3, 3, 6, np.inf)
    if rng.random() < 0.25:
        places, alpha = random_places(rng, len(places), pick(2, 3)), min(alpha, 3)
    array = Array(places, alpha, ISING, 1.0)
    if kind != "Ising":
        anisotropic = {"xx": 1, "yy": rng.uniform(-1, 1), "zz": rng.uniform(-2, 2)}
        array.words = pick(ISING, XY, XY, XY | {"zz": rng.uniform(-2, 2)}, anisotropic)
        polar = rng.uniform(0.3, 1.5)
        starts = [PLUS, PLUS, [np.sin(polar), 0, np.cos(polar)]]
        if kind == "collective":
            array.places, array.alpha = grid(pick(20, 36)), 0
        else:
            starts.append([[0, 0, (-1) ** i] for i in range(array.n)])
        array.start = pick(*starts)
    # A site's couplings act together at about this rate.
    rate = 2 * np.sqrt((array.couplings**2).sum(axis=1).mean())
    rate *= np.linalg.norm([*array.words.values()]) ** 0.5
    array.duration = rng.uniform(0.7, 2.5) / rate
    if kind != "Ising" and (array.words == ISING or rng.random() < 0.3):
        array.fields = {"x": rate * rng.uniform(0.1, 1)}
    if kind in ("closed", "damped") and rng.random() < 0.25:
        array.fields["z"] = rate / 2 * rng.normal(size=array.n)
    if kind in ("Ising", "damped"):
        array.decay, array.dephasing = rate * 10 ** rng.uniform(-2.5, -1, 2)
    return array
