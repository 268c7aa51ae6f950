"""Climb the ladder of settings until the estimated error is small enough."""

import time
import warnings
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import asdict, dataclass, field
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from ..drivers.evolution import Evolution
from ..drivers.monitor import DRIFT_LIMIT
from ..drivers.relaxation import MAX_ITERATIONS, Relaxation
from ..errors import AccuracyWarning, NonFiniteError
from ..operators import checks
from ..operators.basis import spin_scale
from ..operators.groups import as_group
from ..operators.models import Model
from ..operators.reading import read_operator
from ..operators.strings import Strings
from ..state.initial import read_initial_state
from ..state.moments import Observable
from ..state.vmcs_state import VMCSState
from .estimate import Run, estimate_error
from .ladder import Rung, rungs
from .results import Result
from .symmetries import find_symmetries

MAX_PARAMETERS = 2500
MAX_SECONDS = 180.0
_STEP_SHARE = 2e-3
_SMALL_RUN = 300


class _OutOfTime(Exception):
    pass


@dataclass
class Problem:
    """What is asked for. Without `times`, it is the steady state."""

    model: Model
    initial_state: Any
    times: np.ndarray | None
    obs: Any
    symmetries: Any
    tol: float
    max_parameters: int
    max_seconds: float
    seed: int
    show_progress: bool
    warm: dict[Rung, VMCSState] = field(default_factory=dict)
    """The state that each rung last settled in, to start from."""

    def __post_init__(self) -> None:
        checks.require_float64()
        self.tol = checks.positive_number(self.tol, "tol")
        self.max_parameters = checks.positive_integer(self.max_parameters, "max_parameters")
        if self.max_seconds != np.inf:
            self.max_seconds = checks.positive_number(self.max_seconds, "max_seconds")
        hilbert = self.model.hilbert
        self.obs = read_observables(self.obs, hilbert)
        self.mixture = read_initial_state(self.initial_state, hilbert, hilbert.shape[0])
        if isinstance(self.symmetries, str) and self.symmetries == "auto":
            self.symmetries = find_symmetries(self.model, self.initial_state)

    def solve(self) -> tuple[Result, str | None]:
        """The best result within the budget, and why it has not converged if it has not."""
        hilbert, initial = self.model.hilbert, self.mixture[1]
        start = VMCSState(hilbert, len(initial), self.initial_state, self.symmetries, self.seed)
        ladder = rungs(
            self.model, start.symmetries, initial, self.tol, self.max_parameters, start._seed
        )
        deadline = time.monotonic() + self.max_seconds
        runs: list[Run] = []
        records: list[dict[str, Any]] = []
        limit = f"`max_parameters` (now {self.max_parameters})"
        for rung in ladder:
            began = time.monotonic()
            # Time steps need only be as good as the ansatz, of which the last run tells.
            step_tol = _STEP_SHARE * runs[-1].drift.max() if runs else self.tol / 5
            step_tol = float(np.clip(step_tol, self.tol / 50, self.tol / 2.5))
            try:
                if len(runs) > 1 and began + 2 * records[-1]["seconds"] > deadline:
                    raise _OutOfTime
                run, memory = self._run(rung, step_tol, deadline if runs else np.inf)
            except _OutOfTime:
                limit = f"`max_seconds` (now {self.max_seconds:g})"
                break
            except NonFiniteError:
                if not runs:
                    raise
                continue
            runs.append(run)
            error = estimate_error(runs, np.zeros(1) if self.times is None else self.times, memory)
            seconds = time.monotonic() - began
            records.append({**asdict(rung), "error": float(error.max()), "seconds": seconds})
            # A state that will not settle although the ansatz follows it has no steady value.
            hopeless = run.failure and len(runs) > 1 and run.drift.max() < DRIFT_LIMIT / 2
            # Two small runs can agree by chance, and a third costs little.
            is_enough = len(runs) > 2 or rung.n_parameters > _SMALL_RUN
            if (error.max() <= self.tol and is_enough) or hopeless:
                break

        reason = runs[-1].failure
        if reason is None and error.max() > self.tol:
            reason = (
                f"The estimated error is {error.max():.1e}, above tol = {self.tol:g}, and the "
                f"budget is spent. The result is the best found. Raise {limit}, or `tol`."
            )
        pick = (lambda rows: rows) if self.times is not None else (lambda rows: rows[:, 0].tolist())
        expect = dict(zip(self.obs, pick(runs[-1].values), strict=True))
        for name, strings in self.obs.items():
            expect[name] = expect[name].real if strings.is_hermitian else expect[name]
        errors = dict(zip(self.obs, pick(error), strict=True))
        return Result(self.times, expect, errors, reason is None, runs[-1].state, records), reason

    def resembles(self, other: "Problem") -> bool:
        """Whether the states of `other` are laid out rightly for this problem."""
        mine, theirs = (as_group(p.symmetries, p.model.hilbert.size) for p in (self, other))
        return np.array_equal(mine, theirs) and self.model.supports == other.model.supports

    def solve_or_warn(self) -> Result:
        result, reason = self.solve()
        if reason:
            warnings.warn(reason, AccuracyWarning, stacklevel=3)
        return result

    def _run(self, rung: Rung, step_tol: float, deadline: float) -> tuple[Run, float]:
        """One rung's outcome, and the time for which the model remembers an error."""
        state = copy(self.warm[rung]) if rung in self.warm else self._new_state(rung)
        evolution = Evolution(
            self.model,
            state,
            0.0 if self.times is None else float(self.times[0]),
            diag_shift=rung.diag_shift,
            step_tol=min(step_tol, 4e-4),
            weight_factor=rung.weight_factor,
            warn=False,
        )
        length = None if self.times is None else self.times[-1] - self.times[0]
        with tqdm(
            total=length or None,
            desc=f"{rung.n_parameters} parameters",
            bar_format="{l_bar}{bar}| [{elapsed}<{remaining}]" if length else "{desc} [{elapsed}]",
            disable=not self.show_progress or jax.process_index() != 0,
        ) as bar:
            start = evolution.t

            def tick() -> None:
                bar.n = evolution.t - start
                bar.update(0)
                if time.monotonic() > deadline:
                    raise _OutOfTime

            evolution.after_step = tick
            observables = [state._observable(strings) for strings in self.obs.values()]
            measure = _Recorder(evolution, observables)
            if self.times is None:
                floor, failure = self._relax(evolution, observables, measure)
                self.warm[rung] = copy(state)
            else:
                floor, failure = self._follow(evolution, self.times, measure), None
        values, drift, lowest = (np.array(column).T for column in zip(*measure.rows, strict=True))
        sizes = np.array([observable.size for observable in observables])
        return Run(values, sizes, drift, lowest, floor, state, failure), 8 / evolution.pace

    def _new_state(self, rung: Rung) -> VMCSState:
        arguments = (rung.n_components, self.initial_state, self.symmetries, rung.seed)
        return VMCSState(self.model.hilbert, *arguments, patch_size=rung.patch_size)

    def _follow(
        self, evolution: Evolution, times: np.ndarray, measure: Callable[[], None]
    ) -> float:
        evolution.look_ahead(times, times[-1])
        for t in times:
            evolution.advance_to(t, times[-1])
            measure()
        evolution.state.time = evolution.t
        return evolution.step_tol

    def _relax(
        self, evolution: Evolution, observables: list[Observable], measure: Callable[[], None]
    ) -> tuple[float, str | None]:
        relaxation = Relaxation(evolution, self.tol / 2)
        relaxation.observables = observables
        for _ in range(MAX_ITERATIONS * relaxation.is_dissipative):
            relaxation.iterate()
            if relaxation.converged:
                break
        measure()
        return relaxation.remaining, None if relaxation.converged else relaxation.failure()


class _Recorder:
    def __init__(self, evolution: Evolution, observables: list[Observable]) -> None:
        self._evolution, self._observables = evolution, observables
        self.rows: list[tuple[list[complex], float, float]] = []

    def __call__(self) -> None:
        entries = self._evolution.diagnose(new_fit=not self.rows)
        products = self._evolution.state._components.products
        values = [observable(*products) for observable in self._observables]
        self.rows.append((values, entries["drift"], entries["min_eigenvalue_two_sites"]))


def read_observables(obs: Any, hilbert: Any) -> dict[Any, Strings]:
    """By default, the site averages of σx, σy and σz."""
    if obs is None:
        dim, n_sites = hilbert.shape[0], hilbert.size
        share = complex(spin_scale(dim) / n_sites)
        return {
            name: Strings(dim, {((site, axis),): share for site in range(n_sites)})
            for axis, name in enumerate("xyz", start=1)
        }
    if not isinstance(obs, Mapping) or not obs:
        raise TypeError(
            f"`obs` must be a dictionary of operators such as {{'x': sx}}, got {obs!r}."
        )
    return {name: read_operator(o, hilbert, f"observable {name!r}") for name, o in obs.items()}
