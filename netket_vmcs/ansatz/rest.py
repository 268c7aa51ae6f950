"""The moments that a state does not know, which another method solves for when they are needed."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

from netket_vmcs.errors import AccuracyWarning

from .base import Ansatz


@dataclass
class Rest:
    """A whole state that stands in for the moments which an incomplete one lacks.

    Attributes:
        solve: Returns the whole state and its error in a Bloch vector. None if nothing can.
        tol: Using the whole state is worth a warning if its error is larger.
        max_seconds: If it is given, `solve` works from the state's past within this time. A file
            that holds the past then need not hold the whole state.
        found: The result of `solve`, once that has been called.
    """

    solve: Callable[[], tuple[Ansatz, float]] | None = None
    tol: float = 0.0
    max_seconds: float | None = None
    found: tuple[Ansatz, float] | None = None

    def solved(self) -> tuple[Ansatz, float]:
        """Return the whole state and its error. Only the first call solves anything."""
        if self.found is None:
            if self.solve is None:
                raise ValueError(
                    "This state holds only the moments that its observables have needed, and no "
                    "past from which others could be solved for. Solve again, and pass what you "
                    "need in `obs`."
                )
            self.found = self.solve()
        return self.found

    def state(self, n_sites: int = 0) -> Ansatz:
        """Return the whole state for a product over `n_sites`, and warn if it is inaccurate."""
        state, error = self.solved()
        if n_sites > state.measurable_sites:
            raise ValueError(
                f"The closed equations of this result do not hold this product over {n_sites} "
                f"sites, and ansatz={state.name!r} gives products over up to "
                f"{state.measurable_sites}. Ask about fewer sites, or pass the operator in `obs`."
            )
        if error > self.tol:
            warnings.warn(
                "The closed equations of this result do not hold all that is asked for. The rest "
                f"comes from ansatz={state.name!r}, with an estimated error of {error:.1e}. Pass "
                "what you need in `obs`, or name another `ansatz`.",
                AccuracyWarning,
                stacklevel=2,
            )
        return state
