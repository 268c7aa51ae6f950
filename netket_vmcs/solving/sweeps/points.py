"""The finished points of a sweep, on disk."""

import hashlib
import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.parametrised import Parametrised
from netket_vmcs.methods import registry
from netket_vmcs.methods.capabilities import Record
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.representatives import Representatives
from netket_vmcs.solving.problem import Effort, Problem
from netket_vmcs.solving.results import Result, by_name
from netket_vmcs.state.core import parameters_of
from netket_vmcs.state.files import read_record, write_record
from netket_vmcs.state.vmcs_state import VMCSState


@dataclass
class Point:
    """One point of a sweep: M observables' values and errors, (M,) or (M, T), or a failure."""

    values: np.ndarray
    errors: np.ndarray
    converged: bool
    failure: str = ""

    @classmethod
    def of(cls, result: Result) -> "Point":
        """Extract the values and errors from a result."""
        values = np.array(list(by_name(result.expect).values()))
        errors = np.array(list(by_name(result.error).values()))
        return cls(values, errors, result.converged)

    @classmethod
    def failed(cls, message: str) -> "Point":
        """Return a point without values, whose solver failed with `message`."""
        return cls(np.zeros(0), np.zeros(0), False, message)

    def to_plain(self) -> list[Any]:
        """Return the point as a list that JSON can hold."""
        arrays = (self.values.real, self.values.imag, self.errors)
        return [*(array.tolist() for array in arrays), self.converged, self.failure]

    @classmethod
    def from_plain(cls, plain: list[Any]) -> "Point":
        """Rebuild a point from the result of `to_plain`."""
        real, imaginary, errors = map(np.array, plain[:3])
        return cls(real + 1j * imaginary, errors, *plain[3:])


class UnwritableFolder(OSError):
    """A sweep has points to solve, and no file could be made in its folder at the start."""


class PointStore:
    """A folder with two files for each point or draw: its numbers, and its final state.

    A file that cannot be read or written never costs a point its values. `notes` reports it.
    """

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self._folder = None if folder is None else Path(folder)
        self.has_folder = folder is not None
        self._owners: dict[str, str] = {}
        self._obstacle = None if self._folder is None else _obstacle_to_writing(self._folder)
        self._unread: list[Path] = []
        self._unwritten: list[Exception] = []

    def require_writable(self) -> None:
        """Raise `UnwritableFolder` if no file could be made when the store was opened.

        Call this only before a point is solved, so that a finished sweep can be read from anywhere.
        """
        if self._obstacle is not None:
            raise UnwritableFolder(
                f"The points cannot be saved in {self._folder} ({self._obstacle}). Pass a folder "
                "that can be written as `out`, or leave `out` out."
            ) from self._obstacle

    def load(self, keys: list[str]) -> Point | None:
        """Return the point saved under the first usable one of `keys`, or None.

        A key after the first may be shared by several points, and serves only the first that asks.
        """
        for key in [key for key in keys if self._owners.setdefault(key, keys[0]) == keys[0]]:
            if self._folder is not None and os.path.exists(path := self._folder / f"{key}.point"):
                try:
                    record = read_record(path, "sweep point")
                    return Point(record["values"], record["errors"], record["converged"])
                except Exception:
                    self._unread.append(path)
        return None

    def save(self, keys: list[str], point: Point, state: VMCSState) -> None:
        """Save a point and its state under the first of `keys`, if there is a folder."""
        if self._folder is None:
            return
        record = {"values": point.values, "errors": point.errors, "converged": point.converged}
        self._write(
            self._folder / f"{keys[0]}.point", "sweep point", record | {"version": 1}, state
        )

    def load_draw(self, key: str) -> Record | None:
        """Return the record that `save_draw` has saved under `key`, or None."""
        if self._folder is None or not os.path.exists(path := self._folder / f"{key}.draw"):
            return None
        try:
            record = read_record(path, "draw")
            if record.pop("has_state"):
                record["state"] = VMCSState.load(path.with_suffix(".vmcs"))
        except Exception:
            self._unread.append(path)
            return None
        return record

    def save_draw(self, key: str, record: Record) -> None:
        """Save the record of one draw, which may hold a "state"."""
        assert self._folder is not None
        own: Record = record | {"version": 4, "has_state": "state" in record}
        state = own.pop("state", None)
        self._write(self._folder / f"{key}.draw", "draw", own, state)

    def _write(self, path: Path, kind: str, record: Record, state: VMCSState | None) -> None:
        try:
            if state is not None:
                state.save(path.with_suffix(".vmcs"))
        except Exception as error:
            # The numbers need far less room than the state, and are enough to resume a sweep from.
            self._unwritten.append(error)
        try:
            write_record(path, kind, record)
        except OSError as error:
            self._unwritten.append(error)

    def notes(self) -> list[Warning]:
        """Return the warnings about files that could not be read, or could not be written."""
        messages = []
        if self._unread:
            messages.append(
                f"{len(self._unread)} of the saved points could not be read, and were solved "
                f"again. The first was {self._unread[0]}."
            )
        if self._unwritten:
            messages.append(
                f"{len(self._unwritten)} of the files in {self._folder} could not be written, the "
                f"first because of {self._unwritten[0]!r}. The result holds all points that were "
                "solved, so save it elsewhere: another call may have to solve them again."
            )
        return [UserWarning(message) for message in messages]


def _obstacle_to_writing(folder: Path) -> OSError | None:
    """Make `folder` and try out a file in it. Return the error if either fails."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(b"trial")
    except OSError as error:
        return error
    return None


def fingerprint(problem: Problem, effort: Effort, warm_start: bool) -> str:
    """Hash the problem and settings of a point, so that a changed model gets a new file name."""
    digest = hashlib.sha256()
    feed = partial(_feed, digest)
    model = problem.model
    times = np.zeros(0) if problem.times is None else problem.times
    feed(times, effort.tol, effort.max_parameters or 2500, effort.seed, warm_start)
    feed(min(effort.max_seconds, 1e18))
    feed(*problem.start, *(_numbers_in(problem.origin.state) if problem.origin else []))
    feed(*_numbers_in(problem.source.ansatz) if problem.source and not problem.origin else [])
    feed(*[problem.period] if problem.period else [])
    if isinstance(model.hilbert, Representatives):
        digest.update(repr(model.hilbert.counts).encode())
    for piece in model.pieces:
        _feed_terms(digest, piece)
    if model.coefficients:
        feed([model.factors(t) for t in np.union1d(times, np.linspace(times[0], times[-1], 257))])
    for strings in problem.obs.values():
        _feed_terms(digest, strings.terms)
    feed(*problem.readout.at_generic_values())
    return digest.hexdigest()[:20]


def _numbers_in(state: Ansatz) -> list[np.ndarray]:
    """Return the arrays by which an initial `state` enters a fingerprint."""
    if isinstance(state, Parametrised):
        return [state.flat()]
    return [*(parameters_of(state) or state.to_record()[1]).values()]


def identity(problem: Problem, effort: Effort, *tags: str) -> str:
    """Hash a problem like `fingerprint`, and also its ansatz, step limit and observables' names."""
    key = keys_of(problem, effort, False, {})[0]
    return _digest([key, *problem.obs, problem.given_group is None, *tags])


def keys_of(
    problem: Problem, effort: Effort, warm_start: bool, parameters: Mapping[str, object]
) -> list[str]:
    """Return the name to save a point under, and then any other under which it counts as done.

    The bare fingerprint names a point solved by the coherent ansatz, and serves "auto" as well. It
    samples a drive coarsely, so a driven point's name also hashes `parameters` and more times.
    """
    model = problem.model
    bare = fingerprint(problem, effort, warm_start)
    tags = [effort.ansatz] * (effort.ansatz != registry.PAPER)
    own = "-".join([bare, *tags, *["limited"] * bool(tags and effort.max_parameters == 2500)])
    if problem.times is not None and (not model.is_constant or model.max_step < np.inf):
        drive = _drive(model, problem.times)
        own += "-" + _digest([sorted(parameters.items()), model.max_step, drive])
    accepts_bare = effort.ansatz in ("auto", registry.PAPER) and model.max_step == np.inf
    return [own, bare] if accepts_bare and own != bare else [own]


def _drive(model: Model, times: np.ndarray) -> str:
    """Hash the model between the output times, as finely as `max_step`, at up to 10⁵ times."""
    count = int(min(max(np.ptp(times) / model.max_step, 256 if model.function else 4096), 1e5))
    between = times[0] + np.ptp(times) * (np.arange(count) + 0.382) / count
    # A pulse may be too short for any of those times to fall within it.
    jumps = model.jumps_between(times[0], times[-1])
    between = np.append(between, (jumps[1:] + jumps[:-1]) / 2)
    digest = hashlib.sha256()
    for t in between if model.function else ():
        _feed_terms(digest, model.terms(t))
    _feed(digest, [model.factors(t) for t in between])
    return digest.hexdigest()


def _digest(items: list[object]) -> str:
    return hashlib.sha256(repr(items).encode()).hexdigest()[:12]


def _feed_terms(digest: "hashlib._Hash", terms: Mapping[Any, ArrayLike]) -> None:
    _feed(digest, (), *(item for term in sorted(terms.items()) for item in term))


def _feed(digest: "hashlib._Hash", *items: ArrayLike) -> None:
    for item in items:
        # Nine digits, so that another machine's rounding gives the same name.
        numbers = np.ravel(np.asarray(item, dtype=complex)).view(float)
        mantissas, exponents = np.frexp(numbers * 1.2345678912345)
        digest.update(np.round(mantissas * 1e9).astype("<i8").tobytes())
        digest.update(exponents.astype("<i8").tobytes() + b"|")
