"""The tuned numbers of the exact method."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ExactTuning:
    """The limits on size, and the costs in a forecast. `comparisons/speed/small.py` tries them."""

    max_moments: int = 2**22
    """The most elements of a density matrix."""
    max_amplitudes: int = 2**20
    """The most elements of a ket."""
    largest_exponential: int = 2500
    """The most equations whose dense exponential is taken."""
    largest_for_series: int = 2**17
    """The most equations that step by Taylor series, which keep all their terms in memory."""
    always_quick: int = 1100
    """This many equations are quick even if they are stiff."""
    always_by_map: int = 100
    """The cycle of this many equations comes from the map over one period, without any waiting."""
    gradient_step_error: float = 1e-9
    """The error of one time step of a differentiable function."""
    gradient_work: float = 3.0
    """A differentiable run takes this many times the work, for finer steps and more matrices."""
    always_differentiated: int = 4096
    """Up to this many equations "auto" takes exact gradients, which no truncation can spoil."""
    work_per_call: float = 2e-5
    """The work of calling for a velocity, in the unit of `numerics.budget`."""
    work_per_entry: float = 1.2e-9
    """The work of multiplying by one entry of the sparse generator."""
    work_per_built_entry: float = 6e-8
    """The work of building one entry of the sparse generator."""


TUNING = ExactTuning()
