"""The tuned numbers of the methods for ensembles. `comparisons/speed/ensembles.py` tries them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EnsembleTuning:
    """The sizes of the runs, their steps, the factors of the estimates, and the costs."""

    orders: tuple[int, ...] = (1, 2, 4, 6, 8, 12, 16, 24, 32)
    """The orders of the central moments. An odd order often adds nothing to the one before."""
    moments_step_error: float = 1e-7
    """The error of a time step at the first order. It falls tenfold with each further order."""
    finest_step_error: float = 1e-12
    """The error of a step towards a steady state and in a response, where a slow drift counts."""
    noise: float = 1e-10
    """A smaller change may be the error of such steps."""
    most_steps: int = 4000
    """A state that still moves after this many time steps is taken not to settle."""
    n_other_starts: int = 3
    """The mean field is followed from this many random starts, to find other branches."""
    other_branch: float = 0.1
    """Moments that differ by more belong to different branches."""
    largest_factor: float = 4.0
    """A change that does not shrink from run to run counts this many times."""
    patience: int = 2
    """A method ends after this many runs in a row that were no better than an earlier one."""

    first_components: int = 50
    """The number of components in the first run. It doubles from run to run."""
    most_directions: int = 12
    """Components cannot fill more dimensions than this."""
    first_radius: float = 4.0
    """The components start within this many standard deviations of the projection noise."""
    spreading: float = 4.0
    """The components spread this many times as fast as the state may diffuse."""
    kernel_width: float = 1.0
    """The width of the overlap over that of the components' cloud, with 200 components."""
    shift: float = 1e-7
    """It is added to the diagonal of the components' overlaps."""
    components_steps_share: float = 0.1
    """The errors of the first run's steps add up to this share of `tol`, and then to ever less."""

    max_states: int = 4_000_000
    """The most elements of an exact state."""
    max_states_of_a_kind: int = 200_000
    """The most Dicke states of one length of spin, and the most sets of occupation numbers."""
    widest_implicit: float = 30.0
    """Exact steps may be implicit if the basis is at most this many times its longest side."""
    typical_work: float = 2.0
    """The work of the first few orders, for one kind of spin 1/2."""
    work_per_call: float = 3e-5
    """The work of calling for a velocity, for each term or piece."""
    work_per_entry: float = 4e-9
    """The work for each entry of a sparse matrix or of a gathered array, in one velocity."""
    work_per_state: float = 2e-5
    """The work of building and factorising a generator, for each element of the state."""
    work_per_flop: float = 2e-8
    """Its factorisation also takes this times the cube of the basis' cross-section."""


TUNING = EnsembleTuning()
