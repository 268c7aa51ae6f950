"""Turn the best attempt into a `Result`, and word the warnings that go with it."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from netket_vmcs.dynamics.monitor import cut_off_warning
from netket_vmcs.errors import AccuracyWarning
from netket_vmcs.methods.interface import (
    PARTS,
    QUADRATURE,
    SAMPLING,
    START,
    STEADY_STATE,
    TIME_STEPS,
    TRUNCATION,
)
from netket_vmcs.operators.types import Name, Values
from netket_vmcs.state.vmcs_state import VMCSState

from .choice import Choice
from .refinement import Attempt
from .results import Result

_REMEDIES = {
    TRUNCATION: "Raise {limit}, or `tol`.",
    TIME_STEPS: "Pass a shorter `max_step`, or raise {limit} or `tol`.",
    START: "Raise the accuracy of the state that it starts from, or `tol`.",
    STEADY_STATE: "Start nearer to the steady state, or raise {limit} or `tol`.",
    QUADRATURE: "Raise {limit}, or `tol`.",
    SAMPLING: "Half that error takes four times as long. Raise {limit}, or `tol`.",
}
"""What to do about each part of the error. The limit is the one that ended the refinement."""


class Report(NamedTuple):
    """A result, and the warnings that the public function is to issue with it.

    Attributes:
        shortfall: Why the result has not converged, or None if it has.
        notes: Warnings that are due whether or not it has.
    """

    result: Result
    shortfall: str | None
    notes: list[Warning]

    def issued(self, stacklevel: int = 2) -> Result:
        """Issue the warnings and return the result. `stacklevel` counts from the caller."""
        for warning in [
            *self.notes,
            *([AccuracyWarning(self.shortfall)] if self.shortfall else []),
        ]:
            warnings.warn(warning, stacklevel=stacklevel + 1)
        return self.result


def result_of(
    choice: Choice, state: VMCSState, values: Values, arranged: Callable[[np.ndarray], Values]
) -> Result:
    """Make the result of the best attempt, without its `times`.

    Args:
        values: Its values, in the form of `Result.expect`.
        arranged: Puts an array (M, T) of errors into that form.
    """
    best, found = choice.attempts[0], choice.attempts[0].found
    zeros = np.zeros(found.values.shape)
    return Result(
        None,
        values,
        arranged(found.error),
        best.is_converged,
        state,
        runs=choice.runs,
        ansatz=best.method.name,
        error_parts={part: arranged(found.errors.get(part, zeros)) for part in PARTS},
        choice=choice.explanation,
    )


def shortfall_of(
    attempt: Attempt, names: Sequence[Name], sizes: np.ndarray, converged_until: float | None = None
) -> str | None:
    """Say why an attempt has not converged, name the largest part of its error, and give a remedy.

    Args:
        names: Those of the observables, which are `sizes` times as large as one spin.
    """
    if attempt.is_converged:
        return None
    found, part, hint = attempt.found, TRUNCATION, ""
    sentences = [caveat.message for caveat in found.caveats]
    if attempt.excess > 1:
        row = int(np.argmax(found.error.max(axis=1) / attempt.tolerances))
        part = max(found.errors, key=lambda part: found.errors[part][row].max())
        sentences.append(
            f"The estimated error of {names[row]!r} is {found.error[row].max():.1e}, above tol = "
            f"{attempt.tolerances[row]:g}. Its largest part is {part!r}."
        )
        if converged_until is not None:
            sentences.append(f"All errors are within `tol` up to t = {converged_until:g}.")
        if sizes[row] > 3:
            hint = f" `tol` is absolute, and that observable is {sizes[row]:.2g} times one spin."
    if not any(caveat.is_lasting for caveat in found.caveats):
        remedy = _REMEDIES[part].format(limit=attempt.limit)
        if attempt.limit is None:
            remedy = f"The ansatz ended because {attempt.ending}. Try another, or raise `tol`."
        if attempt.is_late and attempt.next_seconds >= 1 and part == TRUNCATION:
            remedy += f" One more run would take about {attempt.next_seconds:.0f} s, or longer."
        if attempt.has_made_way:
            remedy += (
                f' The values are from ansatz="{attempt.method.name}". Within "auto" '
                f"{attempt.ending}, so pass that ansatz to let it go on."
            )
        sentences.append(f"The result is the best found. {remedy}{hint}")
    return " ".join(sentences)


def notes_on(
    names: Sequence[Name], tolerances: np.ndarray, tol: float, top_level: float
) -> list[Warning]:
    """Return the warnings about relative tolerances, and about a boson's cut-off."""
    notes: list[Warning] = []
    named = zip(names, tolerances, strict=True)
    if loosened := ", ".join(f"{own:.1g} for {name!r}" for name, own in named if own > tol):
        message = (
            f"tol = {tol:g} is out of reach in the units of some observables, and is read relative "
            f"to their size: {loosened}. Rescale them, or raise `tol`."
        )
        notes.append(UserWarning(message))
    if cut_off := cut_off_warning(top_level):
        notes.append(AccuracyWarning(cut_off))
    return notes
