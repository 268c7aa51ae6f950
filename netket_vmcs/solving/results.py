"""What `solve` and `steadystate` return."""

from dataclasses import dataclass, field

import numpy as np

from ..ansatz.interface import Plain
from ..operators.types import Name, Values
from ..state.vmcs_state import VMCSState


@dataclass
class Result:
    """Expectation values with their estimated errors.

    Attributes:
        times: The output times, or None for a steady state.
        expect: For each observable, its values at `times`, or its steady value.
        error: Likewise, an estimate of the absolute error. It is not a bound.
        converged: Whether every error is estimated to be within `tol`.
        state: The final state of the run that gave `expect`. If it holds cumulants, components
            are fitted to them when its `parameters` or gradients are first asked for.
        runs: For each run made, its `ansatz` and settings, its `seconds` and its largest `error`,
            which is infinite if it diverged. Settings of another ansatz are None.
        e_data: From `mesolve`, the values by key.
        ansatz: The one that gave `expect`.
    """

    times: np.ndarray | None
    expect: Values
    error: Values
    converged: bool
    state: VMCSState
    runs: list[dict[str, Plain]] = field(default_factory=list)
    e_data: Values = None
    ansatz: str = "coherent"

    def __repr__(self) -> str:
        errors = ", ".join(f"{name}: {np.max(e):.1e}" for name, e in by_name(self.error).items())
        return (
            f"Result(converged={self.converged}, ansatz={self.ansatz!r}, "
            f"largest errors {{{errors}}}, state={self.state})"
        )


def by_name(values: Values) -> dict[Name, np.ndarray]:
    return values if isinstance(values, dict) else dict(enumerate(values))
