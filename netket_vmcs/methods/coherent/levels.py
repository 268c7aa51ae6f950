"""The sequence of ever larger mixtures that a task is run with."""

from dataclasses import replace
from math import ceil
from typing import NamedTuple, cast

from netket_vmcs.methods.interface import LimitReached, Task
from netket_vmcs.numerics.memory import device_bytes, host_bytes
from netket_vmcs.operators.types import BackendName

from .ansatz import Coherent
from .layouts.arrangement import choose_layout
from .layouts.find_constraints import constrained_layout, ordered_start, takes_order
from .layouts.full_lattice import FullLattice
from .layouts.ordered import Ordered
from .layouts.patches import Patches
from .tuning import TUNING


class Level(NamedTuple):
    """The settings of one run, as `Result.runs` lists them.

    Successive levels differ in every setting, so that their difference shows the error of each.
    The runs of a `Pool` share the weight factor, and a run that repeats a size has only a new seed.
    """

    n_components: int
    patch_size: int | None
    n_parameters: int
    seed: int
    weight_factor: float
    diag_shift: float


class Levels:
    """The planner of the levels, which chooses each one from the drifts of the earlier runs.

    Attributes:
        layout: The layout of the latest level.
        drifts: The largest `Monitor.drift` of each run so far. The caller appends to it.
    """

    def __init__(self, task: Task, backend: BackendName) -> None:
        self._backend = backend
        self._task = task
        self._limit = task.max_parameters or TUNING.max_parameters
        self._origin = cast(Coherent, task.origin.state) if task.origin else None
        self.layout = choose_layout(task.model, task.group, task.start.vectors)
        if self._origin is not None:
            self.layout = self._origin.components.layout.unconstrained()
        elif type(self.layout) is FullLattice or takes_order(task.model, self._limit):
            self.layout = constrained_layout(task.model, task.group, task.start)
        self.drifts: list[float] = []
        self._planned: list[Level] = []
        self._counts: list[int] = []

    @property
    def misses_order(self) -> bool:
        """Whether the layout is patches, and so cannot hold the task's ordered steady state."""
        is_ordered = self._task.times is None and self._task.model.order is not None
        return is_ordered and not self.layout.covers_lattice

    @property
    def _is_pooled(self) -> bool:
        return isinstance(self.layout, Ordered) and self._task.times is None

    def next(self) -> tuple[Level, Coherent]:
        """Return the next level and the state that it starts from, or raise `LimitReached`."""
        task = self._task
        index = len(self._counts)
        limit = f"`max_parameters` (now {self._limit})"
        if index and self.misses_order:
            raise LimitReached(
                f"{limit}, which is too small for components that can hold long-range order"
            )
        dim = task.model.hilbert.shape[0]
        if isinstance(self.layout, Patches) and index % 2 and self._origin is None:
            self.layout = self.layout.widened(task.model.distances)
        layout = self.layout
        count = self._free_components(index, dim)
        size = layout.n_parameters(count, dim)
        total = layout.total(count)
        if index:
            if not 1.15 * self._planned[-1].n_parameters < size <= self._limit:
                raise LimitReached(limit)
            memory = host_bytes() if self._backend == "numba" else device_bytes()
            if layout.peak_bytes(total, dim, task.model.supports) > memory:
                raise LimitReached("the memory")
        drift = self.drifts[-1] if self.drifts else 0.0
        # An ordered steady state weakens the pull, and needs no smaller shift than any other state.
        plain = layout.unconstrained() if self._is_pooled else layout
        shift = TUNING.shift * plain.shift_factor(index, drift, task.tol)
        self._counts.append(count)
        return self._plan(Level(total, layout.patch_size, size, 0, 1.0, shift))

    def again(self) -> tuple[Level, Coherent]:
        """Return the latest level once more, and another random state to start from."""
        return self._plan(self._planned[-1])

    def _plan(self, level: Level) -> tuple[Level, Coherent]:
        """Give `level` the seed and the weight factor of the next run."""
        n_runs = len(self._planned)
        seed = self._task.seed + n_runs
        # A pool weights its runs by their drifts, which are comparable only in the same metric.
        factor = 1.0 if self._is_pooled else TUNING.weight_factors[n_runs % 2]
        self._planned.append(level._replace(seed=seed, weight_factor=factor))
        return self._planned[-1], self._first_state(self._counts[-1], seed)

    def _free_components(self, index: int, dim: int) -> int:
        """Return the number of free components for the level number `index`."""
        layout = self.layout
        if self._origin is not None:
            return max(ceil(self._origin.components.count * TUNING.growth**index), 2)
        # Patches grow wider on every second level, and more numerous on the others.
        growth = TUNING.growth ** (index if layout.covers_lattice else index // 2 + 1.3)
        wanted = ceil(TUNING.first_fraction * growth * layout.component_count(dim))
        if self._is_pooled:
            wanted = max(wanted, TUNING.fewest_free + index)
        affordable = (self._limit - layout.n_parameters(0, dim)) // layout.component_size(dim)
        if index == 0:
            # Leave room for a second level, without which there is no estimate of the error.
            affordable = int(affordable / TUNING.growth)
        n_initial = len(self._task.start.weights)
        return max(min(n_initial - 1 + wanted, affordable), n_initial, 2)

    def _first_state(self, count: int, seed: int) -> Coherent:
        task = self._task
        if self._origin is None:
            branches = ordered_start(task.model, self.layout) if task.times is None else None
            return Coherent.laid_out(self.layout, branches or task.start, count, task.model, seed)
        state = replace(self._origin, seed=seed, n_components=count)
        more = count - state.components.count
        return state.extended(more) if more else state
