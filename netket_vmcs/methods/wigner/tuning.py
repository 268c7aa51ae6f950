"""The tuned numbers of the phase-space samples."""

from dataclasses import dataclass


@dataclass(frozen=True)
class WignerTuning:
    """Each group of fields names the study in `comparisons/` that checks it."""

    # The lengths of the noise, and the errors: `accuracy/wigner.py`.
    long_noise: tuple[float, float] = (1.0, 0.85)
    """The two lengths for couplings along one axis, where the error is least near 0.93."""
    short_noise: tuple[float, float] = (0.8, 0.65)
    """The two lengths for all other couplings, where it is least near 0.73."""
    one_axis: float = 0.9
    """Couplings count as along one axis if that has this share of their summed squares."""
    diverged: float = 6.0
    """A site of a sample has diverged once its vector or a cumulant is this large."""
    most_lost: float = 0.03
    """The short noise replaces the long one if more than this share of the sites diverges."""
    hopeless: float = 0.15
    """There is no error estimate once more than this share has diverged."""
    over_lengths: float = 1.0
    """The truncation error counts this multiple of the difference between the two lengths."""
    over_ising_lengths: float = 0.5
    """It counts this share for classical Ising spins, whose values are those of the full length."""
    over_correction: float = 0.2
    """It adds this share of the difference from plain samples."""
    over_neighbours: float = 0.2
    """Any string errs by at least this share of that difference in the moments of neighbours."""
    over_lost: float = 1.0
    """A string errs by this many times the share of the sites that have diverged."""
    first_step: float = 1.0
    """The first step tried is this long, in units of the fastest time scale."""
    step_share: float = 0.2
    """The steps are halved if their error exceeds this share of `tol` and of the truncation."""

    # The work, in the unit of `numerics.budget`: `speed/wigner.py`.
    work_per_pair: float = 2.5e-8
    """The work for each pair of sites in one evaluation with cumulants, without matrix products."""
    work_per_site: float = 1.2e-8
    """The same for each site of a plain sample, with its share of the noise."""
    work_per_flop: float = 1.5e-11
    """The work of one operation in a matrix product of single precision."""
    handicap: float = 20.0
    """This is added to a forecast, since methods that converge should be tried first."""
    typical_spread: float = 0.2
    """In a forecast, the samples' values spread by this much."""
    fewest_sites: int = 20
    """On fewer sites "auto" takes these samples only if nothing else has an error estimate."""


TUNING = WignerTuning()
