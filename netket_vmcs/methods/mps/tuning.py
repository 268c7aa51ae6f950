"""The tuned numbers of the matrix products."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MatrixProductTuning:
    """Each group of fields names the study in `comparisons/` that checks it."""

    # The truncation, and the errors: `accuracy/calibration.py`.
    letter_weight: float = 0.5
    """In the norm of a density operator, each site of a string multiplies its moment by this."""
    first_bond: int = 8
    """The bond dimension of the first run."""
    bond_factor: float = 1.5
    """Each run has this many times the bond dimension of the run before."""
    cutoff: float = 3e-3
    """The first run drops singular values below this share of `tol`. Later runs drop fewer."""
    over_change: float = 1.5
    """The truncation error counts this multiple of the change since the run before."""
    over_earlier_change: float = 0.2
    """It is at least this share of the change before that one."""
    over_watched: float = 0.3
    """Any string errs by this share of the largest change of a site or of two neighbours."""
    step_over_root: float = 14.0
    """The first step tried is this times √tol long, in units of the fastest time scale."""
    longest_step: float = 2.0
    """No step of a run through the output times is longer than this."""
    step_share: float = 0.7
    """The steps are shortened if their error exceeds the truncation, and this share of `tol`."""

    # Steady states: `speed/mps.py`.
    relaxing_step: float = 3.0
    """The first run relaxes in steps of this length, and later ones in shorter steps."""
    growing_weight: float = 0.7
    """This takes the place of `letter_weight` in a chain that is grown."""
    resolved: float = 2.0
    """A grown state has an error estimate if the next mode has this many times its residual."""

    # The work, in the unit of `numerics.budget`: `speed/mps.py`.
    work_per_site: float = 3e-4
    """The work of the Python calls for one site in one sweep."""
    work_per_product: float = 2e-5
    """The same for one product of the generator with a site's tensor."""
    work_per_flop: float = 1.5e-11
    """The work of one real operation in such a product, in single precision."""
    handicap: float = 10.0
    """This is added to a typical cost, since other methods are quicker where they converge."""
    typical_bond: float = 12.0
    """A ket on a chain typically needs this bond dimension, and a density operator twice it."""
    bond_per_coupling: float = 1.3
    """Each further coupling across a cut multiplies that by this."""
    exponent: float = 1.5
    """On a chain, the error falls like this power of 1/work once the first small runs are past."""
    typical_spread: float = 0.2
    """In a forecast, one jump on each site makes the kets' values spread by this much."""


TUNING = MatrixProductTuning()
