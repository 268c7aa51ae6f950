"""The tuned numbers of the paper's ansatz."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CoherentTuning:
    """Each group of fields names the study in `comparisons/accuracy/` that set it."""

    # The metric, the idle components and the regularisation: `defaults.py`.
    metric_weight: float = 1.6
    """The default weight of the site overlap 1 + w m·m′ is w = this/N, and at most 1/3."""
    idle_amplitude: float = 0.8
    """An idle component's vector at its central site is this/√w away from the mean."""
    longest_offset: float = 3.0
    """An idle component's vector is never farther from the mean than this."""
    idle_range: float = 1.5
    """An idle offset falls off as exp(−(r/this)²) with the distance r from the central site."""
    shift: float = 1e-4
    """The default `diag_shift`."""
    weight_shift: float = 3.0
    """The shift on a component's weight is `diag_shift` times this factor."""
    typical_weight: float = 0.03
    """Below this weight for each image, the shift and not T limits how fast a vector moves."""
    pull: float = 0.4
    """Redundant parameters return to their places at this share of the model's rate."""
    parameter_slack: float = 7.0
    """A time step may err this many times more in the parameters than in the Bloch vectors."""
    driver_parameters: int = 3300
    """A driver's default layout has up to this many parameters."""
    fitted_components: float = 1.35
    """A fit to another method's state has this many times the components of a driver's default."""

    # The levels of refinement and their errors: `heuristics.py`.
    max_parameters: int = 2500
    """The default `max_parameters`."""
    first_fraction: float = 0.6
    """The first level has this share of the components of a driver's default."""
    growth: float = 1.5
    """Each level has this many times the components of the one before."""
    weight_factors: tuple[float, float] = (0.8, 1.25)
    """The levels take these factors on w in turn, so that they do not share the metric's error."""
    shift_fall: float = 1.3
    """Each level divides the shift by this."""
    step_share: float = 2e-3
    """A time step may err by this share of the drift of the level before."""
    error_over_drift: float = 0.01
    """The error in a Bloch vector is about this share of the drift."""
    earlier_level: float = 0.4
    """This share of the difference from the level before the last counts as error."""
    strongest_damping: float = 300.0
    """A steady state raises the shift by up to this factor, to damp its fluctuations."""

    # Patches: `defaults.py` and `heuristics.py`.
    patch_metric_weight: float = 0.15
    """The default w on patches."""
    most_patch_neighbours: int = 13
    """A site with more strong couplings than this, itself included, has no useful patch."""
    patch_test_functions: int = 24
    """The residual on patches is estimated from this many random test functions."""
    linked_share: float = 0.7
    """This share of the residual on patches counts, since the rest is unlinked correlations."""

    # Models in which all sites interact alike: `components.py`.
    collective_metric_weight: float = 5.5
    """A collective model has the default w = this/N."""
    collective_components: int = 100
    """The default number of components of a collective model."""
    collective_shift: float = 0.1
    """A factor on the shift, since collective dynamics can amplify fluctuations of size 1/N."""
    collective_pull: float = 0.05
    """A factor on the pull in a collective model, for the same reason as `collective_shift`."""
    collective_strictness: float = 10.0
    """The time steps err this many times less, for the same reason as `collective_shift`."""

    # Ordered phases: `ordered.py`, on the XYZ model at Jy = 1.2.
    ordered_metric_weight: float = 0.7
    """An ordered phase has w = this/√N, which is large enough to tell uniform components apart."""
    uniform_components: int = 32
    """The number of uniform components in all copies together, for spins 1/2."""
    uniform_radius: float = 0.6
    """The uniform components fill a ball of this radius around the mean Bloch vector."""
    free_radius: float = 0.6
    """The free components lie within this share of `uniform_radius`."""
    branch_radius: float = 0.2
    """This takes the place of `free_radius` around a mean-field branch that breaks a symmetry."""
    ordered_offset: float = 1.3
    """This takes the place of `longest_offset`. Long vectors all end up with negative weights."""
    true_order: float = 0.85
    """The order parameter is about this share of that of the mean field."""
    free_shifts: tuple[float, float] = (3.0, 3.0)
    """Factors on the shift of a free component's weight and of its vectors."""
    free_pulls: tuple[float, float] = (6.0, 2.0)
    """Factors on the pull of a free component's weight and of its vectors."""
    uniform_shifts: tuple[float, float] = (7.0, 70.0)
    """Factors on the shift of a uniform component's weight and of its vectors."""
    uniform_pulls: tuple[float, float] = (0.9, 0.3)
    """Factors on the pull of a uniform component's weight and of its vectors."""
    rough_drift: float = 0.5
    """Below this drift, the shift of the next level falls with the drift."""
    ordered_error_over_drift: float = 0.06
    """This takes the place of `error_over_drift`."""

    # Ordered steady states: `ordered.py`, on its named models with seeds below 500, and on its
    # draws from 0 to 19.
    steady_shift: float = 2.0
    """The least factor on the shift."""
    sites_per_shift: float = 8.0
    """The factor on the shift is also at least N/this."""
    stable_drift: float = 0.3
    """The factor on the shift is also at least `steady_shift` × (drift/this)⁴."""
    most_shift_growth: float = 10.0
    """The power (drift/`stable_drift`)⁴ is capped at this value."""
    pulled_sites: float = 128.0
    """The factor on the pull is (N/this)², unless ε v₀ would then exceed its usual size."""
    fewest_free: int = 5
    """The first level has at least this many free components, and each later level one more."""
    steady_step_error: float = 3e-3
    """The errors of the time steps add up to at most this, since more would add fluctuations."""
    fewest_windows: int = 16
    """A run lasts at least this many dissipation times."""
    noise_over_drift: float = 0.04
    """A trend in a run's time average below this share of the drift is noise."""
    mean_over_scatter: float = 0.5
    """A time average has a standard error of at least this share of the standard deviation."""
    displacement_over_drift: float = 0.006
    """A run's standard error is also at least this share of √N times the drift."""
    related_error_over_drift: float = 0.05
    """The mean of many runs errs by this share of the drift, if symmetry relates the branches."""
    other_error_over_drift: float = 0.12
    """The share for unrelated branches, whose weights depend on rare transitions between them."""


TUNING = CoherentTuning()
