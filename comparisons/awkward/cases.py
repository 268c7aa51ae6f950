"""Draw a model and a call from a seed, make the call, and compare its result with the answer."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import qutip

import netket_vmcs as vmcs

from . import families
from .closed_forms import FreeFermions, Ising
from .exact import Classical, Collective, Quantum
from .families import pick
from .systems import Operator, System

MAX_SECONDS = 6.0
REFERENCE_ERROR = 3e-6
"""The answers themselves are good to this, in units of the couplings."""
_DYNAMICS = ("solve", "mesolve", "sweep", "correlation from a start")
_CALLS = (
    *["solve"] * 4, "mesolve", "mesolve", *["steadystate"] * 3, "cycle", "cycle", "sweep",
    "correlation", "correlation from a start", "spectrum", "spectrum", "gap", "gap",
)  # fmt: skip


@dataclass(frozen=True)
class Case:
    """A call, with times and tolerances in units of the couplings.

    Attributes:
        solved: The system that `solver` answers for. The call gets `copies` of it.
        operators: The observables, or the a and b of a correlation.
        unit: The size of the couplings in the call.
        pulses: Times, each with a system whose Liouvillian L acts as exp(L) then.
    """

    family: str
    call: str
    solved: System
    solver: Callable[[System], Any]
    copies: int
    operators: list[Operator]
    times: np.ndarray
    unit: float
    tol: float
    ansatz: str
    max_parameters: int | None
    as_function: bool
    pulses: tuple[tuple[float, System], ...] = ()

    @property
    def omegas(self) -> np.ndarray:
        return np.array([-2.3, -0.9, 1e-3, 0.13, 1.1, 3.7])

    def answer(self) -> np.ndarray:
        """Return the true values, with a row for each operator."""
        solver, operators, times = self.solver(self.solved), self.operators, self.times
        match self.call:
            case "steadystate":
                return solver.steady(operators)[:, None]
            case "cycle":
                return solver.cycle(operators, times)
            case "correlation" | "correlation from a start":
                return solver.correlation(*operators, times, self.call == "correlation")
            case "spectrum":
                return solver.spectrum(*operators, self.omegas)
            case "gap":
                return np.array([[solver.gap()]])
        return solver.dynamics(operators, times)

    def prepared(self, max_seconds: float = MAX_SECONDS) -> tuple[Callable[[], Any], float]:
        """Return the call with all its arguments built, and the unit of its values."""
        system, unit, times = self.solved.copies(self.copies), self.unit, self.times / self.unit
        scale = {"gap": unit, "spectrum": 1 / unit}.get(self.call, 1.0)
        options = {"tol": self.tol * scale, "ansatz": self.ansatz, "max_seconds": max_seconds}
        options |= {"max_parameters": self.max_parameters, "show_progress": False}
        if self.pulses:
            options["pulses"] = [(t / unit, self._as_given(pulse)) for t, pulse in self.pulses]
        if self.call == "mesolve":
            (hamiltonian, c_ops), rho = system.qutip_arguments(unit), system.start
            e_ops = [*map(system.for_qutip, self.operators)]
            return lambda: vmcs.mesolve(hamiltonian, rho, times, c_ops, e_ops, **options), scale
        lind = system.lindbladian(unit, self.as_function)
        operators = [*map(system.for_netket, self.operators)]
        obs, started = dict(enumerate(operators)), options | {"initial_state": system.start}
        if self.call in _DYNAMICS and any(
            d.shortest_feature < self.times[-1] / 1000 for d in system.drives
        ):
            started["max_step"] = times[-1] / 3000  # As the manual asks for so short a pulse.
        calls = {
            "solve": lambda: vmcs.solve(lind, times=times, obs=obs, **started),
            "sweep": lambda: vmcs.sweep(lambda _: lind, [0, 1], obs, times=times, **started),
            "steadystate": lambda: vmcs.steadystate(lind, obs, **started),
            "cycle": lambda: vmcs.steadystate(lind, obs, period=times[-1], times=times, **started),
            "correlation": lambda: vmcs.correlation(lind, times, *operators, **options),
            "correlation from a start": lambda: vmcs.correlation(
                lind, times, *operators, **started
            ),
            "spectrum": lambda: vmcs.spectrum(lind, self.omegas * unit, *operators, **started),
            "gap": lambda: vmcs.gap(lind, **options),
        }
        return calls[self.call], scale

    def _as_given(self, pulse: System) -> Any:
        """Return a pulse in the form that goes with the call: an operator, or a channel."""
        if self.call != "mesolve":
            return pulse.lindbladian() if pulse.jumps else pulse.for_netket(pulse.hamiltonian)
        (hamiltonian,), c_ops = pulse.qutip_arguments()
        return qutip.liouvillian(hamiltonian, c_ops) if c_ops else hamiltonian


def draw(seed: int) -> Case:
    """Return the case of a seed. Three in five are small enough for an exact solution."""
    rng = np.random.default_rng(seed)
    kind = pick(
        rng,
        *["small"] * 12,
        *["clusters"] * 3,
        "ising",
        "ising",
        "fermions",
        "classical",
        "collective",
    )
    call, copies, duration = pick(rng, *_CALLS), 1, 10 ** rng.uniform(0, 0.9)
    solver: Callable[[System], Any] = Quantum
    if kind in ("small", "clusters"):
        call = "solve" if kind == "clusters" and call == "mesolve" else call
        family = pick(rng, *families.SMALL, *[families.closed] * (call in _DYNAMICS))
        sizes = (
            (4, 5, 5, 6, 6, 7)
            if call in _DYNAMICS
            else (2, 3, 4)
            if call == "cycle"
            else (3, 4, 5, 5)
        )
        if kind == "clusters":
            sizes, copies = (2, 3), int(rng.integers(4, 9))
        system = family(rng, pick(rng, *sizes))
        operators = draw_strings(rng, system.n, "xyz")
    elif kind == "ising":
        family, solver, call = families.ising, Ising, pick(rng, "solve", "solve", "sweep")
        system = family(rng, int(rng.integers(12, 41)))
        operators = draw_strings(rng, 6, "xyz")
    elif kind == "fermions":
        family, solver = families.free_fermions, FreeFermions
        system, duration = family(rng, int(rng.integers(10, 25))), 2 * duration
        call = pick(rng, "solve", "correlation from a start", *["steadystate"] * bool(system.jumps))
        k = system.n // 3
        operators = [
            [(1, "z", (k,))],
            [(1, "z", (1,))],
            [(1j, "+-", (k, k + 1)), (-1j, "+-", (k + 1, k))],
        ]
    elif kind == "classical":
        family, solver = families.classical, Classical
        system = family(rng, int(rng.integers(8, 11)))
        call = pick(rng, "solve", "steadystate", "steadystate")
        operators = draw_strings(rng, system.n, "z")
    else:
        family = families.collective
        solver = Collective
        call = pick(rng, "solve", "solve", "steadystate")
        system, operators = family(rng, int(rng.integers(10, 25))), draw_strings(rng, 2, "xyz")

    if "correlation" in call or call == "spectrum":
        a, b = ("z", "z") if kind == "fermions" else pick(rng, "+-", "+-", "zz", "xx", "zx")
        operators = [[(1, a, (int(rng.integers(2)),))], [(1, b, (1,))]]
    if call == "correlation":
        system = replace(system, start=np.tile([0.0, 0, -1], (system.n, 1)))
    strongest = max((abs(term[0]) ** 2 for jump in system.jumps for term in jump), default=0)
    if solver is Quantum and call in _DYNAMICS and system.n > 5:
        duration = min(duration, 40 / (strongest or 1))  # The answer would take too long.
    if call == "cycle":
        duration = min(10 ** rng.uniform(-1.5, 0.8), 30 / strongest)
        system = replace(system, drives=[families.periodic_drive(rng, system.n, duration)])
    elif solver is Quantum and call in _DYNAMICS and rng.random() < 0.5:
        duration = min(duration, 40 / (strongest or 1))
        system = replace(system, drives=[families.drive(rng, system.n, duration)])
    is_smooth = all(drive.shortest_feature >= duration / 50 for drive in system.drives)
    as_function = bool(system.drives) and is_smooth and copies == 1 and rng.random() < 0.2
    ansatz, limit = _ansatz(rng, call, system.n * copies)
    unit = pick(rng, 1.0, 1.0, 1.0, 2 * np.pi * 10 ** rng.uniform(5, 9))
    tol = pick(rng, 1e-3, 3e-3, 1e-2)
    name, times = family.__name__ + " clusters" * (copies > 1), np.linspace(0, duration, 13)
    return Case(
        name, call, system, solver, copies, operators, times, unit, tol, ansatz, limit, as_function
    )


def draw_for(ansatz: str, seed: int) -> Case:
    """Return a case for "trajectories", "wigner", "mps" or "closure", with a `tol` in reach."""
    rng = np.random.default_rng(seed)
    while True:
        case = replace(draw(int(rng.integers(2**40, 2**60))), ansatz=ansatz, max_parameters=None)
        n, is_plain = case.solved.n * case.copies, case.call in ("solve", "sweep", "steadystate")
        if ansatz == "trajectories" and n <= 12 and (is_plain or case.call in ("mesolve", "cycle")):
            return replace(case, tol=pick(rng, 2e-2, 3e-2, 5e-2))
        if ansatz == "wigner" and case.call in ("solve", "sweep", "mesolve") and _is_sampled(case):
            return replace(case, tol=pick(rng, 3e-2, 5e-2))
        if ansatz == "mps" and n > 5 and case.call not in ("cycle", "gap") and _is_mild(case):
            # Three sites of a density operator would take a bond dimension of 64.
            limit = 4 * n * pick(rng, 12, 18, 27) ** 2
            return replace(case, tol=pick(rng, 3e-3, 1e-2, 3e-2), max_parameters=limit)
        closes = n <= 5 or case.family == "free_fermions"
        if ansatz == "closure" and is_plain and closes and not case.as_function:
            return case


def _is_sampled(case: Case) -> bool:
    """Tell whether a case has only terms on pairs, jumps on single sites, and no stiff rate."""
    parts = [case.solved, *case.solved.drives]
    terms = [term for part in parts for term in part.hamiltonian]
    jumps = [term for part in parts for jump in part.jumps for term in jump]
    is_short = all(len(on) <= 2 for *_, on in terms) and all(len(on) == 1 for *_, on in jumps)
    return is_short and _is_mild(case)


def _is_mild(case: Case) -> bool:
    """Tell whether a case has no stiff rate."""
    jumps = [jump for part in (case.solved, *case.solved.drives) for jump in part.jumps]
    strongest = max((abs(term[0]) ** 2 for jump in jumps for term in jump), default=0)
    return strongest * case.times[-1] < 50


def judge(case: Case, max_seconds: float = MAX_SECONDS) -> dict[str, Any]:
    """Make the call, and return how its result compares with the answer.

    `error` is the largest true error over `tol`, and `covered` the share of the values whose band
    holds the truth. A result that ends early is judged on the times that it has reached,
    which after a pulse at the start may be none.
    """
    (call, scale), began = case.prepared(max_seconds), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = call()
    seconds = (time.perf_counter() - began) / (1 + (case.call == "sweep"))
    if getattr(result, "failures", None):
        raise RuntimeError(*result.failures.values())
    converged, shown = bool(np.all(result.converged)), getattr(result, "cycle", None) or result
    values, bands = (_rows(x, case.call == "sweep") / scale for x in (shown.expect, shown.error))
    errors = np.abs(values - case.answer()[:, : values.shape[1]])
    reached = ~np.isnan(values) if case.call == "sweep" else np.ones(values.shape, bool)
    covered = (errors <= bands + REFERENCE_ERROR)[reached]
    return {
        "used": getattr(result, "ansatz", ""),
        "converged": converged,
        "error": float(errors[reached].max(initial=0) / case.tol),
        "estimate": float(bands[reached].max(initial=0) / case.tol),
        "covered": float(covered.mean()) if covered.size else np.nan,
        "seconds": seconds,
    }


def _rows(values: Any, is_sweep: bool) -> np.ndarray:
    rows = (
        values.values()
        if isinstance(values, dict)
        else values
        if isinstance(values, list)
        else [values]
    )
    return np.array([np.ravel(row[-1] if is_sweep else row) for row in rows])


def draw_strings(rng: np.random.Generator, n: int, letters: str) -> list[Operator]:
    """Return means and correlations, and in a third of the draws a product over all n sites."""
    strings = [(a, (site,)) for a, site in zip(letters, (0, n // 2, n - 1), strict=False)]
    strings += [(a + a, (0, other)) for a, other in zip(letters, (1, 1, n - 1), strict=False)]
    if rng.random() < 1 / 3:
        strings.append((pick(rng, letters[0], "z") * n, tuple(range(n))))
    return [[(1, word, on)] for word, on in strings]


def _ansatz(rng: np.random.Generator, call: str, n: int) -> tuple[str, int | None]:
    """Return an `ansatz` that takes the call, and for an approximate one a `max_parameters`."""
    takes_components = "correlation" not in call and call not in ("spectrum", "gap")
    names = (
        ["auto"] * 2 + ["cumulants"] * 4 + ["coherent"] * 2 * takes_components + ["exact"] * (n < 8)
    )
    ansatz = pick(rng, *names)
    if ansatz == "coherent":
        return ansatz, pick(rng, 200, 400)
    if ansatz == "exact" or (ansatz == "auto" and n <= 10):
        return ansatz, None
    return ansatz, max(min(pick(rng, 300, 1000, 3000), 4**n // pick(rng, 2, 6)), 12 * n)
