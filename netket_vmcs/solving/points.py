"""The finished points of a sweep, on disk."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..state.files import read_record, write_record
from ..state.vmcs_state import VMCSState
from .problem import Effort, Problem
from .results import Result, by_name


@dataclass
class Point:
    """The values and errors of M observables, (M,) or (M, T), or why there are none."""

    values: np.ndarray
    errors: np.ndarray
    converged: bool
    failure: str = ""

    @classmethod
    def of(cls, result: Result) -> "Point":
        values, errors = (
            np.array(list(by_name(x).values())) for x in (result.expect, result.error)
        )
        return cls(values, errors, result.converged)

    @classmethod
    def failed(cls, message: str) -> "Point":
        return cls(np.zeros(0), np.zeros(0), False, message)

    def to_plain(self) -> list[Any]:
        arrays = (self.values.real, self.values.imag, self.errors)
        return [*(array.tolist() for array in arrays), self.converged, self.failure]

    @classmethod
    def from_plain(cls, plain: list[Any]) -> "Point":
        real, imaginary, errors = map(np.array, plain[:3])
        return cls(real + 1j * imaginary, errors, *plain[3:])


class PointStore:
    """A folder with two files for each point: its numbers, and its final state."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self._folder = None if folder is None else Path(folder)
        if self._folder is not None:
            self._folder.mkdir(parents=True, exist_ok=True)

    def load(self, keys: list[str]) -> Point | None:
        for key in keys:
            if self._folder is not None and (path := self._folder / f"{key}.point").exists():
                record = read_record(path, "sweep point")
                return Point(record["values"], record["errors"], record["converged"])
        return None

    def save(self, key: str, point: Point, state: VMCSState) -> None:
        if self._folder is not None:
            state.save(self._folder / f"{key}.vmcs")
            record = {"values": point.values, "errors": point.errors, "converged": point.converged}
            write_record(self._folder / f"{key}.point", "sweep point", record | {"version": 1})


def fingerprint(problem: Problem, effort: Effort, warm_start: bool) -> str:
    """A name for what is asked at a point, so that a changed model never meets old results."""
    digest = hashlib.sha256()

    def feed(*items: Any) -> None:
        for item in items:
            # Nine digits, so that another machine's rounding gives the same name.
            numbers = np.ravel(np.asarray(item, dtype=complex)).view(float)
            mantissas, exponents = np.frexp(numbers * 1.2345678912345)
            digest.update(np.round(mantissas * 1e9).astype("<i8").tobytes())
            digest.update(exponents.astype("<i8").tobytes() + b"|")

    model, times = problem.model, np.zeros(0) if problem.times is None else problem.times
    feed(times, effort.tol, effort.max_parameters or 2500, effort.seed, warm_start)
    feed(min(effort.max_seconds, 1e18))
    feed(*problem.start)
    for piece in model.pieces:
        feed((), *(item for term in sorted(piece.items()) for item in term))
    if model.coefficients:
        feed([model.factors(t) for t in np.union1d(times, np.linspace(times[0], times[-1], 257))])
    for strings in problem.obs.values():
        feed((), *(item for term in sorted(strings.terms.items()) for item in term))
    return digest.hexdigest()[:20]


def keys_of(problem: Problem, effort: Effort, warm_start: bool) -> list[str]:
    """The name to save a point under, and then any others under which it counts as done.

    A bare fingerprint names a point that components have solved, which serves "auto" as well.
    """
    bare = fingerprint(problem, effort, warm_start)
    if effort.ansatz == "coherent":
        return [bare]
    own = f"{bare}-{effort.ansatz}" + "-limited" * (effort.max_parameters == 2500)
    return [own, bare] if effort.ansatz == "auto" else [own]
