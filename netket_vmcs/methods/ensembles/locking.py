"""Hold a free phase in place, so that the steady state of a laser stays narrow.

A free phase diffuses without end, and central moments would soon describe the ring badly. But the
state is averaged over that phase in the end, so any turn may be added to the dynamics, even one
whose speed depends on the Bloch vectors. No observable that the phase leaves alone can tell. The
turn here stops the rotation of the mean, and takes each part of the state back towards its phase.

A response is measured by an operator with a charge, which such a turn multiplies by a known phase.
That phase is taken out again as it arises.
"""

import numpy as np
from scipy.linalg import block_diag, null_space

from netket_vmcs.operators.algebra.terms import sandwich_tensor

from .charges import Charges
from .hierarchy import MomentTable
from .kinds import ByKinds, Kinds

_TINY = 1e-6
_LEAST_LEVER = 4.0
"""The phase of a mean that is not this many times its projection noise is hardly held."""


class PhaseLock:
    """The term that holds all continuous phases which `charges` leave free, at the given `rate`.

    Args:
        sectors: That of the operator which measures each response, (R, levels of all kinds).
    """

    def __init__(self, kinds: Kinds, charges: Charges, rate: float, sectors: np.ndarray) -> None:
        whole_kinds = block_diag(*map(np.ones, kinds.dims))
        self._rate = rate
        self._turns: list[ByKinds] = []
        free = null_space(np.vstack([charges.shifts, whole_kinds])).T
        self._charges = free @ sectors.T
        for angles in free:
            levels = np.split(angles, np.cumsum(kinds.dims)[:-1])
            self._turns.append({(kind,): _turn(own) for kind, own in enumerate(levels)})
        self._matrices = [block_diag(*(t[1:, 1:] for t in turn.values())) for turn in self._turns]
        self._counts = kinds.counts_by_letter

    def rates(
        self, table: MomentTable, means: np.ndarray, velocity: np.ndarray, moments: np.ndarray
    ) -> np.ndarray:
        """Return the change of the `moments` (S, C), whose `means` would have this `velocity`."""
        total = np.zeros_like(moments)
        if not self._turns:
            return total
        # The angles are a least-squares fit of the deviation from the mean by its turns.
        tangents = np.array(self._matrices) @ means
        weighted = tangents * self._counts
        gram, one = weighted @ tangents.T, np.eye(len(tangents))
        frequencies = np.linalg.solve(gram + _TINY * one, weighted @ velocity)
        angles = np.linalg.solve(gram + _LEAST_LEVER**2 * one, weighted)
        rows = zip(self._turns, frequencies, angles, self._charges, strict=True)
        for turn, frequency, angle, charges in rows:
            speeds = frequency * moments + self._rate * table.times(angle, moments)
            total -= table.applied(turn, means, speeds)[0]
            total[:, 1::2] -= charges * speeds[:, 2::2]
            total[:, 2::2] += charges * speeds[:, 1::2]
        return total


def _turn(angles: np.ndarray) -> np.ndarray:
    """Return the term of one site whose levels turn by these `angles` in unit time."""
    levels, one = np.diag(angles), np.eye(len(angles))
    return sandwich_tensor([(-1j * levels, one), (one, 1j * levels)], (len(angles),)).real
