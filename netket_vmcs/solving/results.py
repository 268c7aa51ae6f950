"""What `solve` and `steadystate` return."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..state.vmcs_state import VMCSState


@dataclass
class Result:
    """Expectation values with their estimated errors.

    Attributes:
        times: The output times, or None for a steady state.
        expect: For each observable, its values at `times`, or its steady value.
        error: Likewise, an estimate of the absolute error. It is not a bound.
        converged: Whether every error is estimated to be within `tol`.
        state: The final state of the run that gave `expect`.
        runs: For each run made, its settings, its `seconds` and its largest `error`.
        e_data: From `mesolve`, the values by key.
    """

    times: np.ndarray | None
    expect: Any
    error: Any
    converged: bool
    state: VMCSState
    runs: list[dict[str, Any]] = field(default_factory=list)
    e_data: dict[Any, Any] | None = None

    def __repr__(self) -> str:
        named = self.error if isinstance(self.error, dict) else dict(enumerate(self.error))
        errors = ", ".join(f"{name}: {np.max(error):.1e}" for name, error in named.items())
        return (
            f"Result(converged={self.converged}, largest errors {{{errors}}}, state={self.state})"
        )
