"""Run a NetKet Liouvillian through QuTiP.

The operators' matrices come from NetKet itself, so a reference does not depend on the
translation into local terms that it is meant to check.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, reduce

import netket as nk
import numpy as np
import qutip
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from netket_vmcs.ansatz.capabilities import HoldsKets
from netket_vmcs.ansatz.given import GivenKets
from netket_vmcs.ansatz.products import Products
from netket_vmcs.errors import AccuracyWarning
from netket_vmcs.numerics.slow_modes import Solve, long_time_limit
from netket_vmcs.operators.algebra.basis import site_matrices
from netket_vmcs.operators.algebra.strings import Strings, dimension
from netket_vmcs.operators.checks import increasing_times, positive_integer, read_seed
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.reading.netket_models import as_model, list_entries, physical_space
from netket_vmcs.operators.reading.operators import is_qobj, read_observables, read_operator
from netket_vmcs.operators.representatives import require_lattice
from netket_vmcs.operators.slow_rates import slowest_plausible_rate
from netket_vmcs.operators.types import (
    Coefficient,
    Generator,
    Hilbert,
    LiouvillianLike,
    Name,
    NamedOperators,
    OperatorLike,
    Seed,
    Times,
    Values,
)
from netket_vmcs.state.initial import StateLike, read_start
from netket_vmcs.state.vmcs_state import VMCSState

MAX_DIMENSION = {"steadystate": 2**7, "mesolve": 2**11, "mcsolve": 2**20}
"""Each of QuTiP's solvers is run on Hilbert spaces of at most this dimension."""
_STEADY_ERROR = 1e-4
"""A steady state comes with a warning if an element of ρ may be off by more."""


@dataclass
class Reference:
    """A result from QuTiP, or from the second ansatz that `cross_validate` has run.

    Attributes:
        solver: The name of QuTiP's function, or of the ansatz.
        times: The output times, or None for a steady state.
        expect: For each observable, its values.
        error: The standard errors of `expect`, or an ansatz's estimates. Exact solvers give 0.
        state: The final density matrix, from the exact solvers.
    """

    solver: str
    times: np.ndarray | None
    expect: Values
    error: Values
    state: qutip.Qobj | None = None

    @property
    def label(self) -> str:
        """The solver's name for a legend."""
        return f"qutip.{self.solver}" if self.solver in MAX_DIMENSION else self.solver


def to_qutip(lindbladian: Generator) -> tuple[qutip.Qobj, list[qutip.Qobj]]:
    """Return the Hamiltonian and collapse operators as sparse `Qobj`s, diagonalising the rates.

    Examples:
        >>> H, c_ops = vmcs.reference.to_qutip(lind)
        >>> print(H.shape, len(c_ops))
        (8, 8) 3
    """
    hilbert = physical_space(lindbladian)
    require_small(hilbert, "mcsolve")
    jumps = [_qobj(jump, hilbert) for jump in lindbladian.jump_operators]
    if (rates := getattr(lindbladian, "rates", None)) is not None and jumps:
        values, vectors = np.linalg.eigh(rates) if rates.ndim == 2 else (rates, np.eye(len(rates)))
        rows = (vectors * np.sqrt(values.clip(0))).T[values > 1e-14 * values.max()]
        jumps = [sum(x * jump for x, jump in zip(row, jumps, strict=True) if x) for row in rows]
    return _qobj(0 if lindbladian.hamiltonian is None else lindbladian.hamiltonian, hilbert), jumps


def mesolve(
    lindbladian: LiouvillianLike,
    initial_state: StateLike,
    times: Times,
    obs: NamedOperators | None = None,
    **options: object,
) -> Reference:
    """Run `qutip.mesolve` on the arguments of `vmcs.solve`. `options` are QuTiP's.

    Examples:
        >>> print(vmcs.reference.mesolve(lind, [1, 0, 0], times).expect["z"].round(2))
        [ 0.   -0.38 -0.52 -0.48 -0.37]
    """
    times = increasing_times(times, "times")
    model = as_model(lindbladian, times[0])
    require_small(model.hilbert, "mesolve")
    operators = _observables(obs, model.hilbert)
    options = _with_step_limits(options, qutip.MESolver, model, times)
    result = qutip.mesolve(
        _superoperator(lindbladian, model.hilbert),
        _density_matrix(initial_state, model.hilbert),
        times,
        e_ops=operators,
        options={"store_final_state": True, **options},
    )
    expect = {name: _values(result.e_data[name], o) for name, o in operators.items()}
    zeros = {name: np.zeros(len(times)) for name in operators}
    return Reference("mesolve", times, expect, zeros, result.final_state)


def steadystate(
    lindbladian: LiouvillianLike,
    obs: NamedOperators | None = None,
    *,
    initial_state: StateLike = None,
    **options: object,
) -> Reference:
    """Find the state that `initial_state` relaxes to, for the arguments of `vmcs.steadystate`.

    With `options` it calls `qutip.steadystate`, which is right only if the steady state is unique.
    Without, it applies four implicit Euler steps (1 − LΔt)⁻¹ to the start, with a very long Δt,
    and longer ones if a slow mode is left. It warns if rounding could hide such a mode.

    Examples:
        >>> print(round(vmcs.reference.steadystate(lind).expect["x"], 2))
        0.23
    """
    model = as_model(lindbladian)
    model.require_constant()
    require_small(model.hilbert, "steadystate")
    operators = _observables(obs, model.hilbert)
    generator = _superoperator(lindbladian, model.hilbert)
    if options and initial_state is not None:
        raise ValueError("qutip.steadystate takes no start. Drop `initial_state`, or its options.")
    if options:
        state = qutip.steadystate(generator, **options)
    else:
        state = _relaxed(generator, _density_matrix(initial_state, model.hilbert), model)
    expect = {name: _values(qutip.expect(o, state), o) for name, o in operators.items()}
    return Reference("steadystate", None, expect, dict.fromkeys(operators, 0.0), state)


def mcsolve(
    lindbladian: LiouvillianLike,
    initial_state: StateLike,
    times: Times,
    obs: NamedOperators | None = None,
    ntraj: int = 100,
    seed: Seed = 0,
    **options: object,
) -> Reference:
    """Run `qutip.mcsolve` on the arguments of `vmcs.solve`. `options` are QuTiP's.

    Examples:
        >>> found = vmcs.reference.mcsolve(lind, [1, 0, 0], times, ntraj=20)
        >>> print(found.expect["z"].shape, found.error["z"].max() < 0.2)
        (5,) True
    """
    if positive_integer(ntraj, "ntraj") < 2:
        raise ValueError("A standard error needs `ntraj` of at least 2.")
    times = increasing_times(times, "times")
    model = as_model(lindbladian, times[0])
    hilbert = model.hilbert
    require_small(hilbert, "mcsolve")
    hamiltonian, jumps = _hamiltonian_and_jumps(lindbladian, hilbert, times[0])
    options = _with_step_limits(options, qutip.MCSolver, model, times)
    operators = _observables(obs, hilbert)
    solver = qutip.MCSolver(
        hamiltonian,
        jumps or [0 * hamiltonian],
        options={"progress_bar": False, **options},
    )
    rng = np.random.default_rng(read_seed(seed))
    samples = []
    draw = _ket_sampler(initial_state, hilbert, rng)
    for trajectory_seed in rng.integers(2**62, size=ntraj).tolist():
        result = solver.run(draw(), times, 1, e_ops=operators, seeds=trajectory_seed)
        samples.append(result.e_data)
    columns = {name: _values([s[name] for s in samples], o) for name, o in operators.items()}
    expect = {name: column.mean(axis=0) for name, column in columns.items()}
    error = {name: column.std(axis=0, ddof=1) / np.sqrt(ntraj) for name, column in columns.items()}
    return Reference("mcsolve", times, expect, error)


def require_small(hilbert: Hilbert, solver: str) -> None:
    """Raise a ValueError if the space exceeds the `MAX_DIMENSION` of `solver`."""
    remedy = "Check a few sites with NetKet's operators, or name another ansatz as the `solver`."
    require_lattice(hilbert, f"qutip.{solver}", remedy)
    if dimension(hilbert.shape) > MAX_DIMENSION[solver]:
        raise ValueError(
            f"{hilbert} is too large for qutip.{solver}, which is run on up to "
            f"{MAX_DIMENSION[solver]} basis states. Check the same model on a smaller lattice."
        )


def _with_step_limits(
    options: dict[str, object], solver: type[qutip.MESolver], model: Model, times: np.ndarray
) -> dict[str, object]:
    """Allow many steps and let them resolve a drive, if the chosen integrator has such options."""
    limits: dict[str, object] = {"nsteps": 10**6}
    if not model.is_constant and len(times) > 1:
        limits["max_step"] = min(np.diff(times).min() / 2, model.max_step)
    integrator = solver.avail_integrators().get(
        options.get("method", solver.solver_options["method"])
    )
    known = getattr(integrator, "integrator_options", limits)
    return {name: value for name, value in limits.items() if name in known} | options


def _relaxed(generator: qutip.Qobj, start: qutip.Qobj, model: Model) -> qutip.Qobj:
    matrix = sparse.csr_array(generator.to("csr").data_as("csr_matrix"))
    step = 1e9 / (abs(matrix).max() or 1)

    @lru_cache(maxsize=1)
    def factorise(shift: float) -> Solve:
        try:
            return splu(sparse.csc_array(shift * sparse.eye_array(matrix.shape[0]) - matrix)).solve
        except RuntimeError:
            return lambda right: np.nan * right

    vector = start.full().ravel("F")
    for _ in range(4):
        vector = factorise(1 / step)(vector / step)
    vector, distance, _ = long_time_limit(
        matrix, vector, factorise, step, slowest_plausible_rate(model)
    )
    if not distance < _STEADY_ERROR:
        warnings.warn(
            "The model's rates differ so much that this reference may not have relaxed in full. "
            "Take the largest frequency or rate out of the model.",
            AccuracyWarning,
            stacklevel=3,
        )
    state = qutip.Qobj(vector.reshape(start.shape, order="F"), dims=start.dims)
    return (state + state.dag()) / (2 * state.tr().real)


def _qobj(operator: OperatorLike | Strings, hilbert: Hilbert) -> qutip.Qobj:
    if is_qobj(operator):
        return operator
    if isinstance(operator, nk.operator.AbstractOperator) and hasattr(operator, "to_sparse"):
        matrix = operator.to_sparse()
    else:
        matrix = read_operator(operator, hilbert).to_sparse()
    matrix = sparse.csr_matrix(matrix, dtype=complex, copy=True)
    # NetKet lists an element once for each term, and QuTiP would keep only one of them.
    matrix.sum_duplicates()
    return qutip.Qobj(matrix, dims=[list(hilbert.shape)] * 2)


def _values(values: ArrayLike, operator: qutip.Qobj) -> np.ndarray:
    return (np.asarray(values).real if operator.isherm else np.asarray(values))[()]


def _observables(obs: NamedOperators | None, hilbert: Hilbert) -> dict[Name, qutip.Qobj]:
    checked = read_observables(obs, hilbert)
    return {name: _qobj(operator, hilbert) for name, operator in (obs or checked).items()}


def _superoperator(lindbladian: LiouvillianLike, hilbert: Hilbert) -> qutip.Qobj | qutip.QobjEvo:
    if isinstance(lindbladian, Generator):
        return qutip.liouvillian(*to_qutip(lindbladian))
    if isinstance(lindbladian, nk.operator.AbstractOperator):
        return qutip.liouvillian(_qobj(lindbladian, hilbert))
    if callable(lindbladian):
        return qutip.QobjEvo(lambda t: _superoperator(lindbladian(t), hilbert))
    parts = [(_superoperator(operator, hilbert), f) for operator, f in list_entries(lindbladian)]
    total = qutip.QobjEvo([part if f is None else [part, _of_time(f)] for part, f in parts])
    return total(0) if total.isconstant else total


def _hamiltonian_and_jumps(
    lindbladian: LiouvillianLike, hilbert: Hilbert, t0: float
) -> tuple[qutip.Qobj | qutip.QobjEvo, list[qutip.Qobj | qutip.QobjEvo]]:
    """Return QuTiP's Hamiltonian and collapse operators, which may depend on time."""
    if isinstance(lindbladian, Generator):
        return to_qutip(lindbladian)
    if isinstance(lindbladian, nk.operator.AbstractOperator):
        return _qobj(lindbladian, hilbert), []
    if callable(lindbladian):
        count = len(lindbladian(t0).jump_operators)

        @lru_cache(maxsize=1)
        def at(t: float) -> list[qutip.Qobj]:
            hamiltonian, jumps = to_qutip(lindbladian(t))
            if len(jumps) > count:
                raise ValueError(
                    "`mcsolve` needs the same number of jumps at all times. Add some with rate 0."
                )
            return [hamiltonian, *jumps, *[0 * hamiltonian] * (count - len(jumps))]

        first, *rest = (qutip.QobjEvo(_item_of(at, k)) for k in range(count + 1))
        return first, rest
    terms, jumps = [], []
    for operator, f in list_entries(lindbladian):
        term, own = _hamiltonian_and_jumps(operator, hilbert, t0)
        terms.append(term if f is None else [term, _of_time(f)])
        jumps += [jump if f is None else qutip.QobjEvo([jump, _root_of(f)]) for jump in own]
    return qutip.QobjEvo(terms), jumps


def _item_of(
    function: Callable[[float], list[qutip.Qobj]], k: int
) -> Callable[[float], qutip.Qobj]:
    return lambda t: function(t)[k]


def _root_of(rate: Coefficient) -> Coefficient:
    def root(t: float) -> float:
        if (value := complex(rate(t)).real) < -1e-12:
            raise ValueError(
                f"A rate is negative at t = {t:g}, and so has no jumps. Use `mesolve`."
            )
        return max(value, 0) ** 0.5

    return root


def _of_time(function: Coefficient) -> Coefficient:
    """Wrap `function` so that it takes only the time, since QuTiP would fill other arguments."""
    return lambda t: complex(function(t))


def _site_matrices(start: Products, hilbert: Hilbert) -> list[list[np.ndarray]]:
    """Return the density matrix of each site in each product of `start`."""
    return [[*map(site_matrices, term, hilbert.shape)] for term in start.vectors]


def _density_matrix(initial_state: StateLike, hilbert: Hilbert) -> qutip.Qobj:
    if isinstance(initial_state, VMCSState) and initial_state.core.hilbert.shape == hilbert.shape:
        return qutip.Qobj(np.asarray(initial_state.to_matrix()), dims=[list(hilbert.shape)] * 2)
    start, origin = read_start(initial_state, hilbert)
    if origin is not None and isinstance(origin.state, GivenKets):
        matrix = origin.state.rows.T @ origin.state.rows.conj()
    else:
        products = zip(start.weights, _site_matrices(start, hilbert), strict=True)
        matrix = sum(weight * reduce(np.kron, sites) for weight, sites in products)
    return qutip.Qobj(matrix, dims=[list(hilbert.shape)] * 2)


def _ket_sampler(
    initial_state: StateLike, hilbert: Hilbert, rng: np.random.Generator
) -> Callable[[], qutip.Qobj]:
    """Return a function that draws kets whose mixture is the initial state."""
    start, origin = read_start(initial_state, hilbert)
    dims = [list(hilbert.shape), [1] * hilbert.size]
    if origin is not None and isinstance(origin.state, HoldsKets):
        shares, whole = origin.state.as_kets()
        return lambda: qutip.Qobj(whole[rng.choice(len(shares), p=shares)], dims=dims)
    weights, matrices = start.weights, _site_matrices(start, hilbert)
    if origin is not None or weights.min() < 0:
        require_small(hilbert, "mesolve")
        weights, matrices = np.ones(1), [[_density_matrix(initial_state, hilbert).full()]]
    terms = [[(p.clip(0), kets) for p, kets in map(np.linalg.eigh, term)] for term in matrices]

    def draw() -> qutip.Qobj:
        sites = terms[rng.choice(len(weights), p=weights)]
        ket = reduce(np.kron, [v[:, rng.choice(len(p), p=p / p.sum())] for p, v in sites])
        return qutip.Qobj(ket, dims=dims)

    return draw
