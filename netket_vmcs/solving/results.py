"""What `solve` and its relatives return."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np
import qutip
from qutip.core.dimensions import Dimensions

from netket_vmcs.ansatz.base import Plain
from netket_vmcs.errors import AccuracyWarning
from netket_vmcs.numerics.memory import host_bytes
from netket_vmcs.operators.algebra.basis import from_coefficients
from netket_vmcs.operators.algebra.strings import dimension
from netket_vmcs.operators.representatives import Representatives
from netket_vmcs.operators.types import Name, Values
from netket_vmcs.state.measurements import MAX_MATRIX_DIMENSION
from netket_vmcs.state.vmcs_state import VMCSState

from .tables import html_table, last_values

_SMALL_MATRIX = 1100
"""Density matrices with fewer elements are built together."""


@dataclass
class Result:
    """Expectation values with their estimated errors. In a notebook it shows as a table.

    Attributes:
        times: The output times, or None for a steady state.
        expect: For each observable, its values at `times`, or its steady value.
        error: Likewise, an estimate of the absolute error. It is not a bound. For each observable
            and time it is "start" plus "sampling" plus the largest other of the `error_parts`.
        converged: Whether every error is estimated to be within `tol`.
        state: The final state of the run that gave `expect`. If it holds cumulants, components
            are fitted to them when its `parameters` or gradients are first asked for.
        runs: For each run made, its `ansatz` and settings, its `seconds` and its largest `error`,
            which is infinite if it diverged. Settings of another ansatz are None. The runs of the
            result's `ansatz` come last. One for the early times alone has their end as `until`.
        e_data: From `mesolve`, the values by key.
        ansatz: The one that gave `expect`.
        omegas: From `spectrum`, the frequencies that take the place of `times`.
        eigenvalues: From `gap`, those that were asked for.
        cycle: From `steadystate` with a `period`, the values over that period.
        error_parts: The sources of the error, each in the form of `error`: "truncation" of the
            ansatz, "time steps", an inexact "start", the distance from the "steady state", the
            "quadrature" of a spectrum or of a cycle's average, and the "sampling" of random runs.
        choice: Why `ansatz` was chosen, with a line for each ansatz that was considered.
        converged_until: In dynamics, the last of `times` up to which every error is estimated to be
            within `tol`. It is None if there is no such time.

    Examples:
        >>> result = vmcs.solve(lind, [1, 0, 0], times)
        >>> print(result.ansatz, list(result.expect), result.largest_error < 1e-3)
        exact ['x', 'y', 'z'] True
    """

    times: np.ndarray | None
    expect: Values
    error: Values
    converged: bool
    state: VMCSState
    runs: list[dict[str, Plain]] = field(default_factory=list)
    e_data: Values = None
    ansatz: str = "coherent"
    omegas: np.ndarray | None = None
    eigenvalues: np.ndarray | None = None
    cycle: "Result | None" = None
    error_parts: dict[str, Values] = field(default_factory=dict, kw_only=True)
    choice: str = field(default="", kw_only=True)
    converged_until: float | None = field(default=None, kw_only=True)

    def __setstate__(self, state: dict[str, object]) -> None:
        """A result that was pickled before errors had parts gets none."""
        vars(self).update({"error_parts": {}} | state)

    @property
    def backend(self) -> str | None:
        """For the paper's ansatz, whether "jax" or "numba" gave `expect`. For any other, None."""
        return cast(str | None, self.runs[-1].get("backend")) if self.runs else None

    @property
    def largest_error(self) -> float:
        """The largest `error`, over the observables and the times."""
        return max((np.max(e, initial=0) for e in by_name(self.error).values()), default=0.0)

    @cached_property
    def final_state(self) -> qutip.Qobj | VMCSState:
        """`state`, as a density matrix if it has up to 4096 rows."""
        return as_in_qutip([self.state], stacklevel=3)[0]

    def __float__(self) -> float:
        if not isinstance(self.expect, float):
            raise TypeError("Only the result of vmcs.gap is a number. Use `expect`.")
        return self.expect

    def __repr__(self) -> str:
        errors = ", ".join(
            f"{name}: {np.max(e, initial=0):.1e}" for name, e in by_name(self.error).items()
        )
        return (
            f"Result(converged={self.converged}, ansatz={self.ansatz!r}, "
            f"largest errors {{{errors}}}, state={self.state})"
        )

    def _repr_html_(self) -> str:
        caption = f"{'Converged' if self.converged else 'Not converged'}, by {self.ansatz!r}."
        if not self.converged and self.converged_until is not None:
            caption += f" It is within tol up to t = {self.converged_until:g}."
        where = "value"
        for symbol, axis in (("t", self.times), ("ω", self.omegas)):
            where += f" at {symbol} = {axis[-1]:g}" if axis is not None and len(axis) else ""
        parts = {part: by_name(errors) for part, errors in self.error_parts.items()}
        rows = last_values(by_name(self.expect), by_name(self.error), parts)
        if isinstance(self.e_data, dict):
            rows = [[key, *row[1:]] for key, row in zip(self.e_data, rows, strict=True)]
        return html_table(caption, ["observable", where, "largest error", "its source"], rows)


def by_name(values: Values) -> dict[Name, np.ndarray]:
    """Return values that may be a dictionary, a list or a single array as a dictionary."""
    if isinstance(values, dict):
        return values
    return dict(enumerate(values if isinstance(values, list) else [values]))


def as_in_qutip(states: list[VMCSState], stacklevel: int = 2) -> list[qutip.Qobj] | list[VMCSState]:
    """Convert states to density matrices if all fit. `stacklevel` counts from the caller."""
    dims = list(states[0].core.hilbert.shape)
    if (
        isinstance(states[0].core.hilbert, Representatives)
        or dimension(dims) > MAX_MATRIX_DIMENSION
        or 64 * len(states) * dimension(dims) ** 2 > host_bytes()
    ):
        return states
    if (error := states[-1].core.error) and states[-1].core.ansatz.reliable_sites < len(dims):
        warnings.warn(
            f"These density matrices come from ansatz={states[0].ansatz!r}. Their error of "
            f"{error:.1g} holds for a few sites at a time. For all of ρ, use ansatz='exact'.",
            AccuracyWarning,
            stacklevel=stacklevel + 1,
        )
    size = dimension(dims)
    shape = Dimensions([dims, dims])
    moments = (state.core.ansatz.site_moments(range(len(dims))) for state in states)
    if size**2 < min(len(states), _SMALL_MATRIX):
        # One product with the matrices of all strings is quicker than a conversion for each state.
        strings = np.eye(size**2).reshape(-1, *np.square(dims))
        matrices = np.tensordot([m.ravel() for m in moments], [*map(from_coefficients, strings)], 1)
    else:
        matrices = map(from_coefficients, moments)  # type: ignore[assignment]
    return [qutip.Qobj(matrix / size, dims=shape, isherm=True, copy=False) for matrix in matrices]
