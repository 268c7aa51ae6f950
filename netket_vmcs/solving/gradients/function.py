"""`differentiable`, and the function that it returns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import jax

from netket_vmcs.methods import registry
from netket_vmcs.methods.capabilities import Differentiates
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.numerics.threads import require_unforked
from netket_vmcs.operators.checks import positive_number, require_float64
from netket_vmcs.operators.derived import has_functions
from netket_vmcs.operators.types import AnsatzName, Name, NamedOperators, Times
from netket_vmcs.solving.problem import (
    MAX_SECONDS,
    TOL,
    Effort,
    Problem,
    SymmetryChoice,
    read_times,
)
from netket_vmcs.solving.results import Result
from netket_vmcs.state.initial import StateLike

from .fixed import FixedProblem
from .parts import Parts
from .pulses import parts_with_pulses
from .transform import with_gradient, with_test_of_gradient
from .variation import Params


def differentiable(
    model: Sequence[object],
    initial_state: StateLike,
    times: Times | None,
    obs: NamedOperators | None = None,
    tol: float = TOL,
    *,
    params: Params,
    pulses: Iterable[Sequence[object]] | None = None,
    ansatz: AnsatzName = "auto",
    symmetries: SymmetryChoice = "auto",
    max_parameters: int | None = None,
    max_seconds: float = MAX_SECONDS,
    max_step: float | None = None,
    show_progress: bool = True,
) -> Differentiable:
    """Return the observables under L = L₀ + Σ cₖ(t, p) Lₖ as a function of p with a JAX gradient.

    The ansatz is chosen at `params`, to hold the values and their gradient, and then stays fixed.
    If it does not meet `tol` there, an `AccuracyWarning` says so. The arguments that are not listed
    are those of `solve`.

    Args:
        model: A list such as `[L0, (H1, c1), (L2, c2)]`. Each part is a Hamiltonian or a
            Liouvillian, of NetKet's or as a `Qobj`, and each cₖ(t, p) a real function that is
            written with `jax.numpy`.
        initial_state: The state at `times[0]`. For a steady state it may be None.
        times: The output times, or None for the steady state.
        params: Typical parameters, as any pytree. It may also hold integers and JAX's keys.
        pulses: As for `solve`. In a triple (t, A, f), the function f(p) multiplies A, and so is
            the pulse's angle. `model` then needs no coefficient.
        ansatz: "exact" or "cumulants". "auto" takes the cheaper.
        symmetries: By default those permutations that keep every part by itself.
        max_seconds: The time for choosing the ansatz, and for each later estimate of the error.
            The values and the gradient of a call take as long as they need.

    Examples:
        >>> import jax
        >>> model = [lind, (sigmax(hilbert, 0), lambda t, p: p)]
        >>> f = vmcs.differentiable(model, [1, 0, 0], times, params=0.5)
        >>> print(f"{jax.grad(lambda p: f(p)['z'][-1])(0.5):.2f}")
        0.13
    """
    _require_untransformed(params)
    effort = Effort.read(tol, max_parameters, max_seconds, 0, ansatz)
    budget = Budget.starting_now(effort.max_seconds, show_progress)
    if not registry.able_to(Differentiates, effort.ansatz):
        names = " or ".join(repr(method.name) for method in registry.able_to(Differentiates))
        reason = getattr(registry.METHODS[ansatz], "why_no_gradients", "it has no adjoint")
        raise ValueError(f"ansatz={ansatz!r} gives no gradients, since {reason}. Use {names}.")
    if has_functions(obs):
        raise TypeError(
            "Here `obs` takes only operators. Apply your function to the values of `f(p)` with "
            "jax.numpy, so that JAX differentiates it too."
        )
    times = read_times(times)
    parts, pauses = parts_with_pulses(model, pulses, times, params)
    # The problem is read as dynamics, since its parts do not yet tell whether they are constant.
    stops = [0.0] if times is None else times
    problem = Problem.read(parts.structure, initial_state, stops, obs, symmetries, max_step)
    problem = replace(problem, times=times)
    if pauses is not None and times is not None:
        problem = replace(problem, times=pauses.outputs(times), asked_times=times)
    if times is None and max_step is not None:
        raise ValueError("`max_step` is for dynamics. Pass `times`, or leave it out.")
    function = Differentiable(parts, problem, effort, params, budget)
    function._fixed.solution.warn()
    return function


class Differentiable:
    """Observables as a function of the parameters. `vmcs.differentiable` makes it.

    It works under `jax.grad`, `jax.jacrev`, `jax.jit` and `jax.vmap`.

    Attributes:
        params: The parameters at which the ansatz was chosen.
        ansatz: The name of the ansatz.
        n_parameters: The number of its variational parameters.

    Examples:
        >>> model = [lind, (sigmax(hilbert, 0), lambda t, p: p)]
        >>> f = vmcs.differentiable(model, [1, 0, 0], times, params=0.5)
        >>> print(f.check(0.7).converged, f.refined(2.0).params)
        True 2.0
    """

    def __init__(
        self, parts: Parts, problem: Problem, effort: Effort, params: Params, budget: Budget
    ) -> None:
        self._parts, self._problem, self._effort = parts, problem, effort
        self._show_progress = budget.show_progress
        self.params = params
        self._fixed = fixed = FixedProblem(parts, problem, effort, params, budget)
        self.ansatz = fixed.solution.ansatz
        self.n_parameters = fixed.equations.start.flat().size
        shape = (len(problem.obs), 1 if problem.times is None else len(problem.times))
        self._function = with_gradient(fixed.values, fixed.gradient, shape)

    def __call__(self, params: Params) -> dict[Name, jax.Array]:
        """Return the values at `params`, in the form of `Result.expect`.

        It issues an `AccuracyWarning` where their estimated error is over three times `tol`.

        Raises:
            ValueError: A coefficient is not finite, or makes a rate negative. Or the gradient is
                taken by a parameter that moves a jump in time.
            NonFiniteError: The cumulants diverge. Under `jax.jit` and `jax.vmap`, JAX raises an
                error of its own in place of these, which holds the same message.
        """
        require_unforked()
        require_float64()
        fixed = self._fixed
        table = fixed.sampling.table(params)
        if len(self._parts.driven):
            table = with_test_of_gradient(
                table, params, fixed.smoothness.evidence, fixed.judge_gradient
            )
        values = self._function(table, fixed.sampling.scan(params))
        values = values[:, 0] if self._problem.times is None else fixed.as_asked(values)
        rows = zip(self._problem.obs, values, fixed.observables.is_hermitian, strict=True)
        return {name: row.real if is_real else row for name, row, is_real in rows}

    def check(self, params: Params) -> Result:
        """Return the values at `params` with their estimated errors. Warn if `tol` is missed."""
        _require_untransformed(params)
        budget = Budget.starting_now(self._effort.max_seconds, self._show_progress)
        return self._fixed.checked_at(params, budget).warn().result()

    def refined(self, params: Params, tol: float | None = None) -> Differentiable:
        """Return a new function whose ansatz is chosen at `params`, for this `tol` or the same."""
        _require_untransformed(params)
        effort = self._effort
        effort = effort if tol is None else replace(effort, tol=positive_number(tol, "tol"))
        budget = Budget.starting_now(effort.max_seconds, self._show_progress)
        function = Differentiable(self._parts, self._problem, effort, params, budget)
        function._fixed.solution.warn()
        return function

    def __repr__(self) -> str:
        return f"Differentiable(ansatz={self.ansatz!r}, n_parameters={self.n_parameters})"


def _require_untransformed(params: Params) -> None:
    """Raise an error unless JAX can evaluate the coefficients at `params` here and now."""
    require_unforked()
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(params)):
        raise TypeError(
            "The ansatz cannot be chosen or checked under a JAX transformation. Call "
            "vmcs.differentiable, `refined` and `check` outside of jax.jit, jax.grad and jax.vmap."
        )
