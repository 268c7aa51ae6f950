"""Answers from a full linear equation: QuTiP's Liouvillian, a rate equation, or one large spin."""

from functools import cached_property, reduce
from itertools import pairwise

import numpy as np
import qutip
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm, lu_factor, lu_solve
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import expm_multiply

from comparisons.solvable import MATRICES

from .systems import Operator, System

_TIGHT = {"method": "DOP853", "rtol": 1e-9, "atol": 1e-11}


class Linear:
    """The equation ẏ = (`matrix` + Σ f(t) A) y from `first`. Subclasses say what y is.

    Each answer has a row for each operator.
    """

    matrix: sparse.csr_matrix
    first: np.ndarray
    driven: tuple[sparse.csr_matrix, ...] = ()

    def __init__(self, system: System) -> None:
        self.system = system

    def row(self, operator: Operator) -> np.ndarray:
        """Return r such that r·y is the expectation value."""
        raise NotImplementedError

    def times_state(self, operator: Operator, y: np.ndarray) -> np.ndarray:
        """Return the y of the operator times ρ."""
        raise NotImplementedError

    def dynamics(self, operators: list[Operator], times: np.ndarray) -> np.ndarray:
        return self._rows(operators) @ self.evolved(self.first, times).T

    def steady(self, operators: list[Operator]) -> np.ndarray:
        return self._rows(operators) @ self._steady_state

    def cycle(self, operators: list[Operator], times: np.ndarray) -> np.ndarray:
        """The last of `times` is the period."""
        identity = np.eye(len(self.first), dtype=complex)
        maps = self.evolved(identity, times)
        return self._rows(operators) @ (maps @ self._limit(maps[-1] - identity, 1e-11)).T

    def correlation(self, a: Operator, b: Operator, taus: np.ndarray, steady: bool) -> np.ndarray:
        kicked = self.times_state(b, self._steady_state if steady else self.first)
        return self._rows([a]) @ self.evolved(kicked, taus).T

    def spectrum(self, a: Operator, b: Operator, omegas: np.ndarray) -> np.ndarray:
        """A peak without width lies at ω = 0 or a generic frequency, which `omegas` avoid."""
        kicked = self.times_state(b, self._steady_state)
        kicked = kicked - (self.row(b) @ self._steady_state) * self._steady_state
        dense, identity = self.matrix.toarray(), np.eye(len(kicked))
        solved = [np.linalg.solve(1j * omega * identity - dense, kicked) for omega in omegas]
        return 2 * (self._rows([a]) @ np.transpose(solved)).real

    def gap(self) -> float:
        """The diagonal blocks of a block triangular form keep a cascade's eigenvalues exact."""
        links = abs(self.matrix) > 1e-13 * abs(self.matrix).max()
        count, labels = connected_components(links, connection="strong")
        blocks = (self.matrix[labels == k][:, labels == k].toarray() for k in range(count))
        rates = np.sort(-np.concatenate([*map(np.linalg.eigvals, blocks)]).real)
        return max(float(rates[1]), 0.0)

    def _rows(self, operators: list[Operator]) -> np.ndarray:
        return np.array([*map(self.row, operators)])

    @cached_property
    def _steady_state(self) -> np.ndarray:
        return self._limit(self.matrix.toarray(), 1e-10 * abs(self.matrix).max())

    def _limit(self, generator: np.ndarray, shift: float) -> np.ndarray:
        """Take a few implicit steps of the length 1/`shift`, which keep what is conserved."""
        factors, y = lu_factor(shift * np.eye(len(generator)) - generator), self.first
        for _ in range(6):
            y = shift * lu_solve(factors, y)
        return y / (self.row([(1, "", ())]) @ y)

    def evolved(self, y: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Follow y, or the columns of a matrix, through the evenly spaced `times` from 0."""
        drives = list(zip(self.system.drives, self.driven, strict=True))
        if drives:

            def velocity(t: float, flat: np.ndarray) -> np.ndarray:
                now = flat.reshape(y.shape)
                return (
                    self.matrix @ now + sum(d.function(t) * (a @ now) for d, a in drives)
                ).ravel()

            corners = np.concatenate([drive.corners for drive, _ in drives])
            stops = np.union1d(times, corners.clip(0, times[-1]))
            states = [y.astype(complex).ravel()]
            for span in pairwise(stops):
                states.append(solve_ivp(velocity, span, states[-1], **_TIGHT).y[:, -1])
            return np.array(states)[np.isin(stops, times)].reshape(-1, *y.shape)
        if len(y) > 256 and abs(self.matrix).sum(axis=0).max() * times[-1] < 3e6 / len(y) ** 0.5:
            return expm_multiply(self.matrix, y, 0, times[-1], len(times))
        propagator, found = expm(self.matrix.toarray() * times[1]), [y]
        for _ in times[1:]:
            found.append(propagator @ found[-1])
        return np.array(found)


class Quantum(Linear):
    """y is ρ with its columns stacked, for up to seven spins."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.matrix, *driven = (
            _liouvillian(self.operator(part.hamiltonian), [*map(self.operator, part.jumps)])
            for part in (system, *system.drives)
        )
        self.driven, self.first = tuple(driven), self.state().full().ravel("F")

    def operator(self, operator: Operator) -> qutip.Qobj:
        return self.system.for_qutip(operator)

    def state(self) -> qutip.Qobj:
        return self.system.density_matrix()

    def row(self, operator: Operator) -> np.ndarray:
        return self.operator(operator).full().ravel()

    def times_state(self, operator: Operator, y: np.ndarray) -> np.ndarray:
        matrix = self.operator(operator).full()
        return (matrix @ y.reshape(matrix.shape, order="F")).ravel("F")


class Collective(Quantum):
    """Every term and jump treats all spins alike, so a pure uniform start stays one spin N/2.

    In that space, a string on one or two sites acts as its average over all sites or pairs.
    """

    def operator(self, operator: Operator) -> qutip.Qobj:
        n, total = self.system.n, dict[str, complex]()
        for amplitude, word, _ in operator:
            total[word] = total.get(word, 0) + amplitude
        spins = [qutip.qeye(n + 1) * n / 2, *qutip.jmat(n / 2)]
        pauli = [np.eye(2), *(MATRICES[letter] for letter in "xyz")]

        def summed(matrix: np.ndarray) -> qutip.Qobj:
            return sum(np.trace(matrix @ p) * s for p, s in zip(pauli, spins, strict=True))

        def averaged(word: str) -> qutip.Qobj:
            if len(word) < 2:
                return summed(MATRICES.get(word, np.eye(2))) / n
            a, b = map(MATRICES.get, word)
            return (summed(a) * summed(b) - summed(a @ b)) / (n * (n - 1))

        return sum((a * averaged(word) for word, a in total.items()), 0 * spins[0])

    def state(self) -> qutip.Qobj:
        x, y, z = self.system.start[0]
        return qutip.spin_coherent(self.system.n / 2, np.arccos(z), np.arctan2(y, x)).proj()


class Classical(Linear):
    """Each jump takes a configuration to one other, so the probabilities y obey rate equations."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        flows = sum(
            abs(system.for_qutip(jump).data_as("csr_matrix")).power(2) for jump in system.jumps
        )
        self.matrix = sparse.csr_matrix(flows - sparse.diags(np.ravel(flows.sum(axis=0))))
        self.first = reduce(np.kron, [np.array([1 + z, 1 - z]) / 2 for z in system.start[:, 2]])

    def row(self, operator: Operator) -> np.ndarray:
        return self.system.for_qutip(operator).diag()

    def times_state(self, operator: Operator, y: np.ndarray) -> np.ndarray:
        return self.row(operator) * y


def _liouvillian(hamiltonian: qutip.Qobj, jumps: list[qutip.Qobj]) -> sparse.csr_matrix:
    return qutip.liouvillian(hamiltonian, jumps).to("csr").data_as("csr_matrix")
