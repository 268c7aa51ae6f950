"""The tuned numbers of the selected cumulants."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CumulantTuning:
    """Each group of fields names the study in `comparisons/` that set it."""

    # The sizes of the sets: `speed/cumulants.py` and `accuracy/heuristics.py`.
    growth: float = 2.0
    """Each set has this many times the strings of the one before."""
    fast_growth: float = 3.0
    """This replaces `growth` for a set with fewer than `small_set` strings."""
    small_set: int = 100
    """A set with fewer strings than this grows by `fast_growth`."""
    least_growth: float = 1.3
    """The refinement ends if a limit keeps the set from growing by at least this factor."""
    complete_set: int = 300
    """If all strings together are no more than this, the first set has them all."""
    strings_on_terms: int = 20_000
    """With hardly any damping, the first set has up to this many strings on the terms' sites."""
    driver_strings: int = 2000
    """A driver's default `n_strings` is this, and `strings_per_mean` more for each mean."""
    strings_per_mean: int = 100
    """A driver's default `n_strings` has this many strings for each mean."""

    # The choice of the strings: `accuracy/heuristics.py`.
    history_states: int = 11
    """The choice looks at this many states of the last run."""
    history_by_time: float = 0.25
    """In spacing those states, time has this weight beside motion, so a quiet stretch has some."""
    pair_weight: float = 0.3
    """Any two-site correlation weighs this much beside a mean, even if it was not asked for."""
    requested_share: float = 0.25
    """Up to this share of the new strings are parts of the observables, whatever their effect."""
    spreading: float = 0.3
    """This share of a site's couplings adds to the rate at which its factor in a string decays."""
    echo: float = 0.2
    """A link that acts one way is taken to act this strongly the other way, by longer paths."""
    steps_back: int = 6
    """The sensitivity is carried back by up to this many steps between two states of a run."""
    lasting_push: float = 0.2
    """A perturbation of a cumulant that keeps its sign, as a leak does, counts with this weight."""
    screened: float = 0.1
    """A product is left out if its effect is below this share of the weakest new string's."""

    # Long-range couplings: `speed/arrays.py`.
    many_couplings: float = 12
    """Where a site has more couplings than this, only the strongest links are followed. The error
    that is followed forwards in time then counts only where it is below that of the whole run."""
    followed_couplings: int = 5
    """With long-range couplings, about this many are followed from each site of a string."""

    # The error estimate: `accuracy/heuristics.py` and `accuracy/bands.py`.
    error_over_dropped: float = 0.2
    """The error in a mean is about this share of the estimated effect of the dropped strings."""
    margin: float = 3.0
    """An error that has been followed forwards in time counts this many times."""
    over_feeds: float = 2.0
    """The signed feeds count this many times, since they leave out products of cumulants."""
    steps_forward: int = 100
    """Errors are followed forwards for up to this many steps. Later times are judged without."""
    still_counts: float = 4.0
    """An earlier set counts in full until the dropped strings' effect has fallen by this factor."""
    least_weight: float = 0.05
    """The difference from the last set has at least this weight, unless nothing is dropped."""
    leak_factor: float = 10.0
    """Where a conserved quantity may leak, the dropped strings' effect is multiplied by this."""
    large_set: int = 400
    """From this size on, a set reaches far enough to show long-range order."""
    lost_order: float = 3.0
    """Long-range order counts this many times, since a set holds only part of it."""
    metric_weight: float = 0.15
    """A string on n sites weighs this to the power n in a driver's residual."""

    # The time steps: `accuracy/heuristics.py`.
    step_share: float = 0.05
    """One step may err by this share of `tol`."""
    agreeing_steps: float = 2.0
    """The steps' errors in a sum have one sign, so their band is widened by up to this factor."""
    max_step_error: float = 3e-5
    """No step may err by more than this, since its error would swamp the small cumulants."""

    # Gaps: `accuracy/responses.py`.
    steady_share: float = 0.3
    """This share of the new strings is chosen for the steady state, and the rest for the modes."""
    earlier_set: float = 0.4
    """This share of an eigenvalue's change since the set before the last counts as error."""
    sector_margin: float = 3.0
    """A sector is passed over if it is faster by this many times the largest change of a rate."""
    longest_life: float = 3.0
    """A mode's own decay may lengthen the lifetime of a dropped string by at most this factor."""

    # The work, in the unit of `numerics.budget`: `accuracy/heuristics.py` sets it beside the time.
    work_per_call: float = 1e-4
    """The work of one evaluation of a small set, with its share of a time step."""
    work_per_byte: float = 2e-10
    """The work that each byte of the lists of products adds to an evaluation."""
    listing_calls: float = 100
    """Listing the products of a set is as much work as this many evaluations."""
    work_per_string: float = 4e-5
    """The work of a choice of strings, for each string of the last set."""


TUNING = CumulantTuning()
