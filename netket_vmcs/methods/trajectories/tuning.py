"""The tuned numbers of the trajectories."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TrajectoryTuning:
    """Each group of fields names the study in `comparisons/` that set it."""

    # The errors: `accuracy/calibration.py`.
    first_batch: int = 4
    """This many trajectories decide on the time step."""
    first_step: float = 1.0
    """The first step tried is this long, in units of the fastest time scale."""
    bias_limit: float = 0.4
    """The first trajectories are discarded if steps or start bias them by this share of `tol`."""
    later_bias_limit: float = 0.7
    """This replaces `bias_limit` after many trajectories. Their noise gets the rest of `tol`."""
    bias_share: float = 0.2
    """After a restart, the step and the duration aim at a bias of this share of `tol`."""
    repeated: int = 32
    """Up to this many trajectories are repeated with steps twice as long."""
    samples_per_quarter: int = 16
    """A trajectory in the steady state is measured this many times in each quarter."""
    most_samples: int = 256
    """A longer trajectory is measured as densely, but at most this many times in a quarter."""
    energy_powers: int = 4
    """The control variates are the rates of change of this many powers of the energy."""
    corrected_variance: float = 0.85
    """Control variates are used if they leave less than this share of an observable's variance."""

    # The loops and their work, in the unit of `numerics.budget`: `speed/trajectories.py`.
    row_length: int = 256
    """To measure strings, a ket is read in rows of up to this many amplitudes."""
    tile_rows: int = 4096
    """A tile has up to this many rows, so that it fits into the cache."""
    work_per_product: float = 1.4e-10
    """The work of one complex multiplication and addition in a gate."""
    work_per_move: float = 1.3e-9
    """The work, for each amplitude, of copying the tiles of a pass or of applying the phases."""
    work_per_line: float = 1.8e-10
    """The work of one complex multiplication and addition in measuring or applying a string."""
    work_per_call: float = 5e-5
    """The work that Python adds to each jump and measurement."""
    work_per_draw: float = 0.04
    """The work of reading a random model and preparing its trajectory."""
    handicap: float = 10.0
    """This is added to a forecast, since a method that is about as quick has no noise."""
    typical_bias: float = 1e-2
    """A forecast assumes that `first_step` is short enough for this `tol`."""
    typical_samples: int = 40
    """In a forecast, a trajectory in the steady state is worth this many independent samples."""
    typical_spread: float = 0.3
    """In a forecast, trajectories spread by this share of what a jump on each site could do."""


TUNING = TrajectoryTuning()
