"""Solve a model on a grid of parameter values."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from threading import Event
from typing import Any, TypeAlias
from zlib import crc32

import jax
import numpy as np
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from netket_vmcs.errors import AccuracyWarning
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.types import (
    AnsatzName,
    BackendName,
    LiouvillianLike,
    Name,
    NamedOperators,
    Pulses,
    Seed,
    Times,
)
from netket_vmcs.state.initial import StateLike

from .problem import MAX_SECONDS, Effort, Problem, SymmetryChoice, checked_model, read_times
from .solver import solve_problem
from .sweeps.parallel import from_all_processes, map_over_devices, own_share
from .sweeps.points import Point, PointStore, UnwritableFolder, keys_of
from .tables import html_table, with_error

Grid: TypeAlias = ArrayLike | Mapping[str, ArrayLike]

_BAR = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}]"
"""Points can differ a hundredfold in their cost, so the bar forecasts no time."""


@dataclass
class SweepResult:
    """The results on a grid. Every array has the grid's shape, then an axis of times if any.

    Attributes:
        grid: The values of each parameter.
        times: The output times, or None for steady states.
        expect: For each observable, its values. They are NaN where a point failed, and at times
            that it did not reach within `max_seconds`.
        error: Their estimated errors.
        converged: Whether each point met `tol`.
        failures: The error message of each point that failed, by its index on the grid.
    """

    grid: dict[str, np.ndarray]
    times: np.ndarray | None
    expect: dict[Name, np.ndarray]
    error: dict[Name, np.ndarray]
    converged: np.ndarray
    failures: dict[tuple[int, ...], str]

    def _repr_html_(self) -> str:
        last = () if self.times is None else (-1,)
        rows = []
        for index in np.ndindex(self.converged.shape):
            at = (*index, *last)
            point = [axis[k] for axis, k in zip(self.grid.values(), index, strict=True)]
            values = [with_error(x[at].item(), self.error[o][at]) for o, x in self.expect.items()]
            rows.append([*point, *values, self.failures.get(index, self.converged[index])])
        caption = f"{self.converged.sum()} of {self.converged.size} points have converged."
        caption += "" if self.times is None else f" The values are at t = {self.times[-1]:g}."
        return html_table(caption, [*self.grid, *self.expect, "converged"], rows)


def sweep(
    model: Callable[..., LiouvillianLike],
    grid: Grid,
    obs: NamedOperators | None = None,
    tol: float = 1e-3,
    *,
    times: Times | None = None,
    initial_state: StateLike = None,
    pulses: Pulses | Callable[..., Pulses] | None = None,
    out: str | os.PathLike[str] | None = None,
    warm_start: bool = True,
    ansatz: AnsatzName = "auto",
    backend: BackendName = "auto",
    symmetries: SymmetryChoice = "auto",
    max_parameters: int | None = None,
    max_seconds: float = MAX_SECONDS,
    max_step: float | None = None,
    seed: Seed = 0,
    show_progress: bool = True,
) -> SweepResult:
    """Run `steadystate`, or `solve` if `times` are given, at every point of a grid.

    Points whose terms act on the same sites share their compiled code. The points are spread
    over JAX's devices and processes, and every process gets the whole result. A point that
    raises an exception is reported and skipped. The other arguments are those of `solve`.

    Args:
        model: A function from parameters to a Liouvillian.
        grid: A list of values for the model's one argument, or a dictionary of such lists for
            its keyword arguments, of which every combination is solved.
        pulses: A list, or a function of the same parameters as `model` that returns one.
        out: A folder in which each point is saved when it is done. A sweep that finds its
            points there does not solve them again. An OSError says at once if the folder cannot be
            written. If that fails only later, the sweep goes on and warns.
        warm_start: Start each steady state from the one at the point before. In a bistable
            model, that follows one branch. Cumulants also start from that point's strings.

    Examples:
        >>> def model(rate):
        ...     return vmcs.Lindbladian(hamiltonian, jumps, [rate] * 3)
        >>> result = vmcs.sweep(model, {"rate": [1, 2, 4]})
        >>> print(result.converged, result.expect["z"].round(2))
        [ True  True  True] [-0.25 -0.52 -0.76]
    """
    axes = _read_grid(model, grid)
    effort = Effort.read(tol, max_parameters, max_seconds, seed, ansatz, backend)
    stops = read_times(times)
    shape = tuple(map(len, axes.values()))
    path = _snake(shape)

    if max_step is not None and stops is None:
        raise ValueError("`max_step` is for dynamics. Pass `times`, or leave it out.")

    def parameters(index: tuple[int, ...]) -> dict[str, object]:
        return {name: axes[name][i].item() for name, i in zip(axes, index, strict=True)}

    def at_point(function: Callable[..., Any], index: tuple[int, ...]) -> Any:
        values = parameters(index)
        return function(**values) if isinstance(grid, Mapping) else function(*values.values())

    def translate(index: tuple[int, ...]) -> Model:
        return checked_model(at_point(model, index), stops).with_max_step(max_step)

    # Settings that are wrong for every point should fail now, not be reported for each.
    fixed_pulses = None if callable(pulses) or pulses is None else list(pulses)
    first = _first_model(translate, path)
    template = Problem.read(first, initial_state, stops, obs, None, pulses=fixed_pulses)
    template = replace(template, times=stops)
    store = PointStore(out)
    notes = list[Warning]()
    interrupted = Event()

    def solve_chain(indices: list[tuple[int, ...]]) -> dict[tuple[int, ...], Point]:
        points = {}
        previous = None
        for index in indices:
            budget = replace(Budget.starting_now(effort.max_seconds), interrupted=interrupted)
            if interrupted.is_set():
                break
            try:
                own_pulses = at_point(pulses, index) if callable(pulses) else fixed_pulses
                problem = Problem.read(
                    translate(index), initial_state, stops, obs, symmetries, pulses=own_pulses
                )
                keys = (
                    [] if out is None else keys_of(problem, effort, warm_start, parameters(index))
                )
                if (point := store.load(keys)) is None:
                    store.require_writable()
                    own = replace(effort, stream=crc32(repr((index, parameters(index))).encode()))
                    solution = solve_problem(problem, own, budget, previous)
                    previous = solution.neighbour if warm_start else None
                    point = Point.of(solution.result())
                    store.save(keys, point, solution.states[-1])
                    notes.extend(solution.notes)
            except UnwritableFolder:
                raise
            except Exception as error:
                point, previous = Point.failed(f"{type(error).__name__}: {error}"), None
            points[index] = point
            bar.update()
        return points

    def solve_own_share() -> list[Any]:
        chains = map_over_devices(solve_chain, mine, interrupted)
        return [(index, point.to_plain()) for chain in chains for index, point in chain.items()]

    mine = own_share(path)
    with tqdm(
        total=len(mine), bar_format=_BAR, disable=not show_progress or jax.process_index() != 0
    ) as bar:
        found = from_all_processes(solve_own_share, interrupted)
    for note in [*notes, *store.notes()]:
        warnings.warn(note, stacklevel=2)
    points = {tuple(index): Point.from_plain(plain) for index, plain in found}
    return _assemble(points, axes, template, effort.tol)


def _read_grid(model: object, grid: Grid) -> dict[str, np.ndarray]:
    if not callable(model) or hasattr(model, "hilbert"):
        raise TypeError("`model` must be a function from parameters to a Liouvillian.")
    named = grid if isinstance(grid, Mapping) else {"parameter": grid}
    axes = {name: np.asarray(values) for name, values in named.items()}
    if not axes or any(a.ndim != 1 or a.size == 0 or a.dtype == object for a in axes.values()):
        raise ValueError("`grid` must be a list of values, or a dictionary of such lists.")
    return axes


def _snake(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """All indices, in an order in which each is a neighbour of the one before."""
    path: list[tuple[int, ...]] = [()]
    for size in shape:
        rows = product(enumerate(path), range(size))
        path = [(*index, size - 1 - i if row % 2 else i) for (row, index), i in rows]
    return path


def _first_model(
    translate: Callable[[tuple[int, ...]], Model], path: list[tuple[int, ...]]
) -> Model:
    errors = []
    for index in path:
        try:
            return translate(index)
        except Exception as error:
            errors.append(error)
    raise errors[0]


def _assemble(
    points: dict[tuple[int, ...], Point], axes: dict[str, np.ndarray], template: Problem, tol: float
) -> SweepResult:
    shape = tuple(map(len, axes.values()))
    readout = template.readout
    full = (len(readout.names), *shape, *(() if template.times is None else template.times.shape))
    values, errors = np.full(full, np.nan, dtype=complex), np.full(full, np.nan)
    converged = np.zeros(shape, dtype=bool)
    failures = {index: point.failure for index, point in sorted(points.items()) if point.failure}
    for index in points.keys() - failures.keys():
        point = points[index]
        reached = () if template.times is None else (slice(point.values.shape[1]),)
        where: Any = (slice(None), *index, *reached)
        values[where], errors[where] = point.values, point.errors
        converged[index] = point.converged
    if not converged.all():
        example = f" The first failure was {next(iter(failures.values()))}" if failures else ""
        warnings.warn(
            f"Of {converged.size} points, {len(failures)} failed and "
            f"{np.sum(~converged) - len(failures)} did not reach tol = {tol:g}. "
            f"See `failures`, `converged` and `error` in the result.{example}",
            AccuracyWarning,
            stacklevel=3,
        )
    expect = readout.numbers(values)
    error = dict(zip(readout.names, errors, strict=True))
    return SweepResult(axes, template.times, expect, error, converged, failures)
