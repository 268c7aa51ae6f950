"""Run vMCS beside QuTiP or beside another ansatz, and tabulate the differences."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any, Unpack, cast

import numpy as np

from netket_vmcs.errors import AccuracyWarning
from netket_vmcs.methods import registry
from netket_vmcs.operators.algebra.strings import dimension
from netket_vmcs.operators.derived import has_functions
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.types import AnsatzName, LiouvillianLike, NamedOperators, Times, Values
from netket_vmcs.solving.problem import TOL, Settings, checked_model, read_times
from netket_vmcs.solving.results import Result, by_name
from netket_vmcs.solving.solve import solve, steadystate
from netket_vmcs.state.initial import StateLike

from . import solvers

_LARGEST_DENSITY_MATRIX = 2**10
"""By default "mesolve" is the reference for up to this many basis states."""


@dataclass
class Comparison:
    """A vMCS `result` beside a `reference`. Printing it gives a table."""

    result: Result
    reference: solvers.Reference

    @property
    def difference(self) -> Values:
        """vMCS minus the reference, for each observable."""
        exact = self.reference.expect
        if self.result.times is None:
            return {name: values - exact[name] for name, values in self.result.expect.items()}
        # Either run may have been cut short by `max_seconds`.
        n = min(len(self.result.times), len(np.asarray(self.reference.times)))
        return {name: values[:n] - exact[name][:n] for name, values in self.result.expect.items()}

    @property
    def max_difference(self) -> float:
        """The largest difference in size, over the observables and the times."""
        return max(float(np.max(np.abs(values))) for values in self.difference.values())

    def __str__(self) -> str:
        result, reference = self.result, self.reference
        spread = "its estimate" if reference.solver in registry.CROSS_CHECKS else "std. error"
        titles = ["final vMCS", f"final {reference.label}", "max difference", "vMCS estimate"]
        rows = [["", *titles, spread]]
        for name, difference in self.difference.items():
            finals = (np.ravel(by_name(r.expect)[name])[-1] for r in (result, reference))
            errors = (difference, by_name(result.error)[name], reference.error[name])
            cells = [*(f"{x:.5f}" for x in finals), *(f"{np.max(np.abs(e)):.1e}" for e in errors)]
            rows.append([str(name), *cells])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)

    __repr__ = __str__


def cross_validate(
    lindbladian: LiouvillianLike,
    initial_state: StateLike = None,
    times: Times | None = None,
    obs: NamedOperators | None = None,
    *,
    solver: str = "auto",
    ntraj: int = 100,
    **settings: Unpack[Settings],
) -> Comparison:
    """Solve a problem by one ansatz, and again by QuTiP or, beyond its reach, by another ansatz.

    Args:
        lindbladian: As for `solve`, and so are `initial_state` and `obs`.
        times: The output times. Without them, the steady states are compared.
        solver: The reference: QuTiP's "steadystate", "mesolve" or "mcsolve", or the ansatz
            "cumulants", "coherent" or "trajectories". By default it is the first of these that
            can do the problem, with "mesolve" for up to 1024 basis states and "mcsolve" only
            without a drive. Cumulants aim at `tol`/10.
        ntraj: The number of trajectories for "mcsolve".
        **settings: Passed on to `solve` or `steadystate`. Here `ansatz` is "coherent" by default.

    Examples:
        >>> comparison = vmcs.cross_validate(lind, [1, 0, 0], times, ansatz="cumulants")
        >>> print(comparison.reference.solver, comparison.max_difference < 1e-3)
        mesolve True
    """
    ansatz = registry.checked_name(settings.setdefault("ansatz", cast(AnsatzName, registry.PAPER)))
    model = checked_model(lindbladian, read_times(times))
    exact: tuple[str, ...] = ("steadystate",) if times is None else ("mesolve", "mcsolve")
    if pulses := list(settings.get("pulses") or ()):
        settings["pulses"] = pulses
    if pulses or has_functions(obs):
        if solver in exact:
            raise ValueError(
                f"qutip.{solver} takes no `pulses`, and no functions in `obs`. Name an ansatz as "
                "the `solver`."
            )
        exact = ()
    allowed = (*exact, *(name for name in registry.CROSS_CHECKS if name != ansatz))
    if solver == "auto":
        solver = _qutip_solver(model, exact)
    elif solver not in allowed:
        condition = "Without" if times is None else "With"
        raise ValueError(f"{condition} `times`, `solver` must be among {allowed}, got {solver!r}.")
    elif solver in exact:
        solvers.require_small(model.hilbert, solver)

    def run(options: Settings) -> Result:
        if times is None:
            return steadystate(lindbladian, obs, initial_state=initial_state, **options)  # type: ignore[misc]
        return solve(lindbladian, initial_state, times, obs, **options)

    may_choose = ansatz == "auto" and settings.get("backend", "auto") == "auto"
    if solver in registry.CROSS_CHECKS and may_choose:
        settings["ansatz"] = _other_than(solver)
    result = run(settings)
    if solver not in exact:
        other = _other_than(result.ansatz) if solver == "auto" else cast(AnsatzName, solver)
        tol = settings.get("tol", TOL)
        finer: Settings = {"tol": tol * registry.CROSS_CHECKS[other], "max_parameters": None}
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            second = run(settings | finer | {"ansatz": other, "backend": "auto"})
        return Comparison(result, _as_reference(second, tol))
    if times is None:
        reference = solvers.steadystate(lindbladian, obs, initial_state=initial_state)
        return Comparison(result, reference)
    problem = (lindbladian, initial_state, np.asarray(result.times), obs)
    steps: dict[str, Any] = {"max_step": settings["max_step"]} if settings.get("max_step") else {}
    if solver == "mcsolve":
        return Comparison(result, solvers.mcsolve(*problem, ntraj=ntraj, **steps))
    return Comparison(result, solvers.mesolve(*problem, **steps))


def _as_reference(result: Result, tol: float) -> solvers.Reference:
    errors = by_name(result.error)
    if (largest := max(np.max(error) for error in errors.values())) > tol:
        warnings.warn(
            f"The reference, by ansatz={result.ansatz!r}, has an estimated error of {largest:.1e} "
            "itself. Raise `max_seconds`, or compare on a lattice that QuTiP can solve.",
            AccuracyWarning,
            stacklevel=3,
        )
    return solvers.Reference(result.ansatz, result.times, by_name(result.expect), errors)


def _qutip_solver(model: Model, names: tuple[str, ...]) -> str:
    """Return the first of the QuTiP solvers `names` that can solve `model`, or else "auto"."""
    size = dimension(model.hilbert.shape)
    limits = solvers.MAX_DIMENSION | {"mesolve": _LARGEST_DENSITY_MATRIX}
    usable = (name for name in names if name != "mcsolve" or model.is_constant)
    return next((name for name in usable if size <= limits[name]), "auto")


def _other_than(name: str) -> AnsatzName:
    """Return the first ansatz other than `name` that can serve as a reference."""
    return cast(AnsatzName, next(other for other in registry.CROSS_CHECKS if other != name))
