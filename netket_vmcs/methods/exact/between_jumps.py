"""Invert the motion between jumps, as a preconditioner for the steady state of a large ρ.

Between jumps ρ obeys ∂t ρ = Gρ + ρG†, with G = −iH − ½ Σ J†J. That is solved at once in the
eigenvectors of G, a matrix of the size of ρ. What is left for GMRES is the map from one jump to the
next, whose rates do not depend on how weak the damping is, or on how few sites have any.
"""

from collections.abc import Callable

import numpy as np

from netket_vmcs.numerics.budget import dense_work
from netket_vmcs.operators.algebra.basis import from_coefficients, to_moments
from netket_vmcs.operators.algebra.strings import dimension
from netket_vmcs.operators.algebra.terms import Terms, as_matrix, hamiltonian_of

from .embedding import embedded
from .moments import Moments

_EIGENVECTORS_OVER_PRODUCT = 200
"""The eigenvectors of a complex matrix take this many times the work of a real product."""
_PRODUCTS_PER_SOLUTION = 32
"""One solution takes four complex products, and two changes of basis of about the same work."""


class BetweenJumps:
    """The inverse of s − (G· + ·G†) on the moments of states like `state`.

    Attributes:
        work_per_solution: The work of applying it once.
    """

    def __init__(self, state: Moments, terms: Terms) -> None:
        self._state = state
        levels = np.arange(size := dimension(state.dims), dtype=np.int32)
        blocks = [(sites, -1j * hamiltonian_of(tensor)) for sites, tensor in terms.items()]
        generator = embedded(blocks, state.dims, levels, levels, lambda: None).toarray()
        # Those blocks count the mean decay twice, once for each side of ρ.
        decay = sum(np.trace(m) / len(m) for m in map(as_matrix, terms.values())) / 2
        rates, self._vectors = np.linalg.eig(generator - decay * np.eye(size))
        self._inverse = np.linalg.inv(self._vectors)
        self._rates = rates[:, None] + rates.conj()
        # A state that never jumps must not swamp all others.
        self._least_shift = 1e-6 * abs(decay)
        self.work_per_solution = _PRODUCTS_PER_SOLUTION * dense_work(size)

    @staticmethod
    def work_to_prepare(state: Moments) -> float:
        """Return the work of making one."""
        return _EIGENVECTORS_OVER_PRODUCT * dense_work(dimension(state.dims))

    def solver(self, shift: float) -> Callable[[np.ndarray], np.ndarray]:
        """Return the inverse for s = `shift`."""
        state, vectors, inverse = self._state, self._vectors, self._inverse
        lifetimes = 1 / (max(shift, self._least_shift) - self._rates) / len(vectors)

        def solve(values: np.ndarray) -> np.ndarray:
            modes = inverse @ from_coefficients(values[state.labels]) @ inverse.conj().T
            matrix = vectors @ (lifetimes * modes) @ vectors.conj().T
            return to_moments(matrix, state.dims).real.ravel()[state.leaders]

        return solve
