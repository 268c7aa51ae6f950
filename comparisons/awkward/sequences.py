"""Draw what users do with a result: go on from it in a loop of calls, save it, and measure it."""

import pickle
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import qutip
from numpy.random import Generator

import netket_vmcs as vmcs

from . import families, measured
from .cases import MAX_SECONDS, REFERENCE_ERROR, draw_strings
from .closed_forms import FreeFermions, Ising
from .exact import Linear, Quantum
from .families import pick, terms_on
from .systems import Operator, System

_MOST_FAILURES = 3
"""A loop is given up after this many legs that have not converged, as a user would give it up."""


class Leg(NamedTuple):
    """One call, from the time 0 for a `duration`.

    Attributes:
        system: The index of its model.
        handover: How its state gets to the next call: "memory", "file" or "pickle".
    """

    system: int
    duration: float
    operators: list[Operator]
    ansatz: str
    handover: str


@dataclass(frozen=True)
class Sequence:
    """A loop of calls.

    Attributes:
        systems: The models that `solver` answers for. The calls get `copies` of each.
        start: The initial state as the first call gets it.
        matrix: The density matrix of one copy, or None for the product in the first system.
        limits: The `max_parameters` of each ansatz that has one.
    """

    systems: list[System]
    solver: Callable[[System], Any]
    copies: int
    start_kind: str
    start: Any
    matrix: np.ndarray | None
    legs: list[Leg]
    tol: float
    limits: dict[str, int]
    seed: int

    def times(self, leg: Leg) -> np.ndarray:
        return np.linspace(0, leg.duration, 3)

    def answers(self) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Yield the true values in each leg, and the density matrix at its end if that is known."""
        solvers, elapsed = [*map(self.solver, self.systems)], 0.0
        y = (
            self.matrix.ravel("F")
            if self.matrix is not None
            else getattr(solvers[0], "first", None)
        )
        for leg in self.legs:
            solver, times = solvers[leg.system], self.times(leg)
            if not isinstance(solver, Linear):
                yield solver.dynamics(leg.operators, elapsed + times), None
                elapsed += leg.duration
                continue
            states = solver.evolved(y, times)
            y, size = states[-1], 2**solver.system.n
            matrix = y.reshape(size, size, order="F") if isinstance(solver, Quantum) else None
            yield np.array([*map(solver.row, leg.operators)]) @ states.T, matrix

    def options(self, ansatz: str, max_seconds: float) -> dict[str, Any]:
        limits = {"max_parameters": self.limits.get(ansatz), "max_seconds": max_seconds}
        return {
            "tol": self.tol,
            "ansatz": ansatz,
            "seed": self.seed,
            "show_progress": False,
            **limits,
        }


def draw(seed: int) -> Sequence:
    """Return the loop of a seed. Two in three are small enough for an exact solution."""
    rng = np.random.default_rng([seed, 1])
    kind = pick(rng, *["small"] * 8, "clusters", "clusters", "ising", "fermions")
    solver: Callable[[System], Any] = Quantum
    copies = int(rng.integers(4, 7)) if kind == "clusters" else 1
    if kind == "ising":
        systems, solver = [families.ising(rng, int(rng.integers(12, 25)))], Ising
    elif kind == "fermions":
        n, solver = int(rng.integers(10, 17)), FreeFermions
        systems = [families.free_fermions(rng, n) for _ in range(pick(rng, 1, 2))]
    else:
        systems = _systems(rng, pick(rng, 2, 3) if copies > 1 else pick(rng, 2, 3, 4, 5, 5, 6))
    first = systems[0]
    start_kind, start, matrix = "product", np.tile(first.start, (copies, 1)), None
    if solver is Quantum:
        start_kind, start, matrix = _start(rng, first, copies)

    names = ["auto", "auto", "cumulants", "cumulants", "coherent"]
    names += ["exact", "trajectories", "trajectories", "trajectories"] * (kind == "small")
    names += ["closure"] * (3 if kind == "fermions" else kind == "small" and first.n < 5)
    if start_kind in ("random ket", "ground state", "graph state", "random matrix"):
        names = ["auto", "exact", "trajectories"]
    ansatzes = [pick(rng, *names) for _ in range(pick(rng, 1, 1, 2))]
    # Each leg of components solves the earlier ones again, and takes seconds.
    count = round(2 * (3 if "coherent" in ansatzes else 50) ** (rng.random() ** 2))
    strongest = max(abs(t[0]) ** 2 for s in systems for j in [*s.jumps, [(1,)]] for t in j)
    duration = min(10 ** rng.uniform(0, 0.8), 30 / strongest)
    durations = duration / count * pick(rng, np.ones(count), rng.uniform(0.2, 1.8, count))
    sets = [_operators(rng, kind, first.n) for _ in range(pick(rng, 1, 2, 3))]
    order, handover = pick(rng, "quench", "alternate"), pick(rng, "memory", "file", "pickle")
    legs = [
        Leg(
            k % len(systems) if order == "alternate" else k * len(systems) // count,
            float(durations[k]),
            sets[k * len(sets) // count],
            ansatzes[k * len(ansatzes) // count],
            pick(rng, handover, "memory"),
        )
        for k in range(count)
    ]
    is_sampled, n = "trajectories" in ansatzes, first.n * copies
    tol = pick(rng, 5e-2, 0.1) if is_sampled else pick(rng, 1e-3, 3e-3, 1e-2)
    most = max(min(pick(rng, 1000, 3000), 4**n // pick(rng, 1, 2)), 12 * n)
    limits = {"coherent": pick(rng, 200, 400), "cumulants": most}
    limits |= {"auto": most} if n > 10 else {}
    return Sequence(systems, solver, copies, start_kind, start, matrix, legs, tol, limits, seed)


def _systems(rng: Generator, n: int) -> list[System]:
    """Return a model, and those that a user may switch to: a pulse, a drive, or any other."""
    first = pick(rng, *families.SMALL, families.closed)(rng, n)
    field = terms_on(pick(rng, range(n), [0]), pick(rng, "x", "y"), rng.uniform(1, 4))
    others = [
        replace(first, hamiltonian=first.hamiltonian + field),
        replace(first, hamiltonian=field, jumps=[]),
        replace(first, drives=[families.periodic_drive(rng, n, rng.uniform(0.3, 3))]),
        families.generic(rng, n),
    ]
    return [first, *(pick(rng, *others) for _ in range(pick(rng, 0, 1, 1, 2)))]


def _start(rng: Generator, system: System, copies: int) -> tuple[str, Any, np.ndarray]:
    """Return the kind of an initial state, the argument for it, and one copy's density matrix."""
    n, vectors, dims = system.n, system.start, [2] * system.n
    entangled = ["random ket", "ground state", "graph state", "random matrix"] * (copies == 1)
    kind = pick(rng, *["product"] * 6, "mixed sites", "mixture", *entangled)

    def matrix_of(vectors: np.ndarray) -> np.ndarray:
        return replace(system, start=vectors).density_matrix().full()

    if kind == "mixture":
        rare = pick(rng, 0.01, 0.05, 0.3)
        whole = np.tile(vectors, (copies, 1))
        matrix = (1 - rare) * matrix_of(vectors) + rare * matrix_of(-vectors)
        return kind, vmcs.Mixture([(1 - rare, whole), (rare, -whole)]), matrix
    if kind not in entangled:
        vectors = vectors * (pick(rng, 0.5, 0.98) if kind == "mixed sites" else 1)
        return kind, np.tile(vectors, (copies, 1)), matrix_of(vectors)
    if kind == "random matrix":
        state = qutip.rand_dm(dims, distribution="ginibre", rank=min(2**n, 12), seed=rng)
    elif kind == "random ket":
        state = qutip.rand_ket(dims, seed=rng)
    elif kind == "ground state":
        state = system.for_qutip(families.generic(rng, n).hamiltonian).groundstate()[1]
    else:
        bits = np.indices(dims).reshape(n, -1)
        signs = reduce(np.multiply, (1 - 2 * bits[i] * bits[j] for i, j in families.chain(n)))
        state = qutip.Qobj(signs / 2 ** (n / 2), dims=[dims, [1] * n])
    return kind, state, (state.proj() if state.isket else state).full()


def _operators(rng: Generator, kind: str, n: int) -> list[Operator]:
    if kind == "fermions":
        k = int(rng.integers(n - 1))
        every = [[(1, "z", (k,))], [(1j, "+-", (k, k + 1)), (-1j, "+-", (k + 1, k))]]
    else:
        every = draw_strings(rng, min(n, 6), "xyz")
    return [every[k] for k in sorted(rng.permutation(len(every))[: pick(rng, 1, 3, 7)])]


def judge(sequence: Sequence, max_seconds: float = MAX_SECONDS) -> dict[str, Any]:
    """Make the calls, measure the last state, and compare all with the answers.

    Return whether every leg has `converged`, the largest true `error` over `tol` of any leg that
    has converged and of any measurement without a warning, the shares of the values and of the
    measurements that their bands have `covered`, and the `seconds` of the slowest call.
    """
    systems = [system.copies(sequence.copies) for system in sequence.systems]
    models = [system.lindbladian() for system in systems]
    state, matrix, quiet, seconds, n_failures = sequence.start, None, 0.0, 0.0, 0
    covered, widths, observed = list[bool](), list[float](), dict[int, Any]()
    for leg, (answer, matrix) in zip(sequence.legs, sequence.answers(), strict=True):
        if id(leg.operators) not in observed:
            observed[id(leg.operators)] = dict(enumerate(map(systems[0].for_netket, leg.operators)))
        options, began = sequence.options(leg.ansatz, max_seconds), time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            arguments = (sequence.times(leg), observed[id(leg.operators)])
            result = vmcs.solve(models[leg.system], state, *arguments, **options)
        seconds = max(seconds, time.perf_counter() - began)
        values, bands = (np.array([*x.values()]) for x in (result.expect, result.error))
        errors = np.abs(values - answer[:, : values.shape[1]])
        covered += (errors <= bands + REFERENCE_ERROR).ravel().tolist()
        widths.append(bands.max() / sequence.tol)
        quiet = max(quiet, errors.max() / sequence.tol * result.converged)
        state, n_failures = (
            _handed_over(result.state, leg.handover),
            n_failures + (not result.converged),
        )
        if values.shape != answer.shape:
            matrix = None
        if values.shape != answer.shape or n_failures == _MOST_FAILURES:
            break
    found = measured.judge(state, matrix, sequence.copies, sequence.tol)
    return {
        "converged": not n_failures,
        "error": float(quiet),
        "estimate": float(max(widths)),
        "covered": float(np.mean(covered)),
        "seconds": seconds,
        **{f"measured {key}": value for key, value in found.items()},
    }


def _handed_over(state: vmcs.VMCSState, handover: str) -> vmcs.VMCSState:
    if handover == "pickle":
        return pickle.loads(pickle.dumps(state))
    if handover == "memory":
        return state
    with TemporaryDirectory() as folder:
        state.save(Path(folder) / "state")
        return vmcs.VMCSState.load(Path(folder) / "state")


def converges_in_one_call(sequence: Sequence, max_seconds: float = MAX_SECONDS) -> bool:
    """Solve all legs as one model, for all their observables, by each ansatz that they use."""
    systems = [system.copies(sequence.copies) for system in sequence.systems]
    ends = np.cumsum([0, *(leg.duration for leg in sequence.legs)])

    def factor(index: int, function: Callable[[float], float]) -> Callable[[float], float]:
        def at(t: float) -> float:
            k = min(max(int(ends.searchsorted(t)) - 1, 0), len(sequence.legs) - 1)
            return function(t - ends[k]) if sequence.legs[k].system == index else 0.0

        return at

    model: Any = systems[0].lindbladian()
    if len(systems) > 1:
        # The first model's jumps stand in the constant part if all share them, as a user would do.
        shared = systems[0].jumps if all(s.jumps == systems[0].jumps for s in systems) else []
        model = [System([], shared, systems[0].start).lindbladian()]
        for index, system in enumerate(systems):
            own = replace(system, jumps=[] if shared else system.jumps, drives=[])
            model.append((own.lindbladian(), factor(index, lambda t: 1.0)))
            for drive in system.drives:
                part = System(drive.hamiltonian, drive.jumps, system.start)
                model.append((part.lindbladian(), factor(index, drive.function)))
    distinct = {repr(o): o for leg in sequence.legs for o in leg.operators}
    obs = dict(enumerate(map(systems[0].for_netket, distinct.values())))
    times = np.union1d(ends, (ends[1:] + ends[:-1]) / 2)
    with warnings.catch_warnings(action="ignore"):
        return all(
            vmcs.solve(
                model, sequence.start, times, obs, **sequence.options(name, max_seconds)
            ).converged
            for name in sorted({leg.ansatz for leg in sequence.legs})
        )
