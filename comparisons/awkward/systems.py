"""Models of spins 1/2 as lists of terms, and their translation for NetKet and for QuTiP."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import netket as nk
import numpy as np
import qutip
from numpy.typing import ArrayLike
from scipy import sparse

import netket_vmcs as vmcs
from comparisons.solvable import MATRICES

Term = tuple[complex, str, tuple[int, ...]]
"""An amplitude, letters of `MATRICES`, and their distinct sites."""
Operator = list[Term]


class Drive(NamedTuple):
    """A Hamiltonian, or the rate of some jumps, times `function(t)`.

    Attributes:
        corners: Times at which a step of the reference must end, lest it miss something.
        samples: The times and the values of a factor that is interpolated linearly, or None.
    """

    hamiltonian: Operator
    jumps: list[Operator]
    analytic: Callable[[float], float]
    corners: ArrayLike = ()
    samples: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def shortest_feature(self) -> float:
        return float(np.diff(self.corners).min(initial=np.inf))

    def function(self, t: float) -> float:
        return self.analytic(t) * (1 if self.samples is None else np.interp(t, *self.samples))


@dataclass(frozen=True)
class System:
    """A model with couplings of about 1, and a product state (N, 3) to start from."""

    hamiltonian: Operator
    jumps: list[Operator]
    start: np.ndarray
    drives: list[Drive] = field(default_factory=list)

    @property
    def n(self) -> int:
        return len(self.start)

    def copies(self, count: int) -> "System":
        """Place `count` of it side by side, with no couplings between them."""

        def shifted(operator: Operator, k: int) -> Operator:
            return [(a, word, tuple(i + k * self.n for i in on)) for a, word, on in operator]

        def tiled(part: Any) -> dict[str, Any]:
            return {
                "hamiltonian": [t for k in range(count) for t in shifted(part.hamiltonian, k)],
                "jumps": [shifted(jump, k) for k in range(count) for jump in part.jumps],
            }

        drives = [drive._replace(**tiled(drive)) for drive in self.drives]
        return replace(self, **tiled(self), start=np.tile(self.start, (count, 1)), drives=drives)

    def for_netket(self, operator: Operator, factor: float = 1.0) -> Any:
        hilbert = nk.hilbert.Spin(1 / 2, self.n)
        matrices = [
            sparse.csr_matrix(factor * a * reduce(np.kron, map(MATRICES.get, word)), dtype=complex)
            for a, word, _ in operator
        ]
        sites = [[*map(int, on)] for _, _, on in operator]
        return nk.operator.LocalOperator(hilbert, matrices, sites, dtype=complex)

    def for_qutip(self, operator: Operator, factor: float = 1.0) -> qutip.Qobj:
        total = sparse.csr_matrix((2**self.n,) * 2, dtype=complex)
        for amplitude, word, on in operator:
            letters = dict(zip(on, map(MATRICES.get, word), strict=True))
            factors = [sparse.csr_matrix(letters.get(i, np.eye(2))) for i in range(self.n)]
            total += factor * amplitude * reduce(lambda a, b: sparse.kron(a, b, "csr"), factors)
        return qutip.Qobj(total, dims=[[2] * self.n] * 2)

    def lindbladian(self, unit: float = 1.0, as_function: bool = False) -> Any:
        """Return it for `vmcs.solve`, with every rate multiplied by `unit`."""

        def generator(part: Any, factor: float = 1.0) -> vmcs.Lindbladian:
            jumps = [self.for_netket(jump, (factor * unit) ** 0.5) for jump in part.jumps]
            return vmcs.Lindbladian(self.for_netket(part.hamiltonian, factor * unit), jumps)

        constant, driven = generator(self), [*map(generator, self.drives)]
        functions = [lambda t, drive=drive: drive.function(t * unit) for drive in self.drives]
        if not as_function:
            return [constant, *zip(driven, functions, strict=True)] if driven else constant

        def at(t: float) -> vmcs.Lindbladian:
            parts = [(constant, 1.0), *((p, f(t)) for p, f in zip(driven, functions, strict=True))]
            hamiltonian = sum(float(value) * part.hamiltonian for part, value in parts)
            jumps = [(jump, value) for part, value in parts for jump in part.jump_operators]
            return vmcs.Lindbladian(hamiltonian, [j for j, _ in jumps], [r for _, r in jumps])

        return at

    def qutip_arguments(self, unit: float = 1.0) -> tuple[list[Any], list[Any]]:
        """Return `H` and `c_ops` for `mesolve`. A rate that varies goes on a superoperator."""
        hamiltonian = [self.for_qutip(self.hamiltonian, unit)]
        c_ops = [self.for_qutip(jump, unit**0.5) for jump in self.jumps]
        for drive in self.drives:
            coefficient = qutip.coefficient(_in_units(drive.analytic, unit))
            if drive.samples is not None:
                times, values = drive.samples
                coefficient = coefficient * qutip.coefficient(values, tlist=times / unit, order=1)
            hamiltonian.append([self.for_qutip(drive.hamiltonian, unit), coefficient])
            for jump in drive.jumps:
                dissipator = qutip.lindblad_dissipator(self.for_qutip(jump, unit**0.5))
                c_ops.append(qutip.QobjEvo([dissipator, coefficient]))
        return hamiltonian, c_ops

    def density_matrix(self) -> qutip.Qobj:
        """Return the start on all sites."""
        pauli = np.array([MATRICES[letter] for letter in "xyz"])
        sites = [qutip.Qobj((np.eye(2) + np.tensordot(m, pauli, 1)) / 2) for m in self.start]
        return qutip.tensor(sites)


def _in_units(function: Callable[[float], float], unit: float) -> Callable[[float], float]:
    return lambda t: function(t * unit)
