"""Run vMCS beside QuTiP, and tabulate the differences."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..operators.checks import increasing_times
from ..operators.models import as_model
from ..solving.results import Result
from ..solving.solve import solve, steadystate
from . import solvers

_LARGEST_DENSITY_MATRIX = 2**10


@dataclass
class Comparison:
    """A vMCS `result` beside a `reference`. Printing it gives a table."""

    result: Result
    reference: solvers.Reference

    @property
    def difference(self) -> dict[Any, Any]:
        """vMCS minus the reference, for each observable."""
        exact = self.reference.expect
        return {name: values - exact[name] for name, values in self.result.expect.items()}

    @property
    def max_difference(self) -> float:
        """The largest difference in size, over the observables and the times."""
        return max(float(np.max(np.abs(values))) for values in self.difference.values())

    def __str__(self) -> str:
        solver = f"qutip.{self.reference.solver}"
        rows = [
            ("", "final vMCS", f"final {solver}", "max difference", "vMCS estimate", "std. error")
        ]
        for name, difference in self.difference.items():
            finals = (np.ravel(r.expect[name])[-1] for r in (self.result, self.reference))
            errors = (difference, self.result.error[name], self.reference.error[name])
            cells = [*(f"{x:.5f}" for x in finals), *(f"{np.max(np.abs(e)):.1e}" for e in errors)]
            rows.append((str(name), *cells))  # type: ignore[arg-type]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)

    __repr__ = __str__


def cross_validate(
    lindbladian: Any,
    initial_state: Any = None,
    times: Any = None,
    obs: Any = None,
    *,
    solver: str = "auto",
    ntraj: int = 100,
    **settings: Any,
) -> Comparison:
    """Solve a small problem by vMCS and by QuTiP.

    Args:
        lindbladian: As for `solve`, and so are `initial_state` and `obs`.
        times: The output times. Without them, the steady states are compared.
        solver: "steadystate", "mesolve" or "mcsolve". By default the first without `times`,
            the second for up to 1024 basis states, and the third beyond.
        ntraj: The number of trajectories for "mcsolve".
        **settings: Passed on to `solve` or `steadystate`.
    """
    allowed = ("steadystate",) if times is None else ("mesolve", "mcsolve")
    hilbert = as_model(
        lindbladian, 0.0 if times is None else increasing_times(times, "times")[0]
    ).hilbert
    if solver == "auto":
        solver = allowed[-1 if hilbert.shape[0] ** hilbert.size > _LARGEST_DENSITY_MATRIX else 0]
    if solver not in allowed:
        condition = "Without" if times is None else "With"
        raise ValueError(f"{condition} `times`, `solver` must be among {allowed}, got {solver!r}.")
    solvers.require_small(hilbert, solver)

    if times is None:
        result = steadystate(lindbladian, obs, initial_state=initial_state, **settings)
        return Comparison(result, solvers.steadystate(lindbladian, obs))
    problem = (lindbladian, initial_state, times, obs)
    result = solve(*problem, **settings)
    if solver == "mcsolve":
        return Comparison(result, solvers.mcsolve(*problem, ntraj=ntraj))
    return Comparison(result, solvers.mesolve(*problem))
