"""A Liouvillian L₀ + Σ cₖ(t, p) Lₖ whose coefficients are JAX functions of parameters p."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import qutip

from netket_vmcs.operators.algebra.terms import scaled, summed
from netket_vmcs.operators.jumps import RateBlock, jump_form
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.reading.netket_models import as_model, list_entries, physical_space
from netket_vmcs.operators.reading.operators import is_qobj
from netket_vmcs.operators.reading.qutip_models import qutip_model
from netket_vmcs.operators.representatives import require_lattice

from .variation import Params, Variation, continuous_leaves

Coefficients: TypeAlias = dict[str, Callable[..., Any]]
"""Each cₖ(t, p), under its place in the user's arguments, such as "model[2]"."""

_ROUNDING = 1e-12


class Parts:
    """The pieces Lₖ and their coefficients. The K factors of a model are 1 and then the cₖ.

    Attributes:
        structure: A model with all the pieces. It gives what holds at any p, such as symmetries.
        factors: Gives the factors (T, K) at T times for some parameters. JAX can trace it.
        rates: How fast each piece changes each site, for a factor of 1: (K, N).
        driven: The numbers (D,) of the pieces whose coefficients make any use of the time.
        driven_factors: Gives the factors (T, D) of those pieces alone.
        is_reverse_only: Whether JAX can differentiate some coefficient only in reverse mode.
    """

    def __init__(self, structure: Model, coefficients: Coefficients, params: Params) -> None:
        uses_time = [checked_use_of_time(f, params, name) for name, f in coefficients.items()]
        self.structure = structure
        self._names = list(coefficients)
        self.rates = self.structure.rates.sum(axis=1)
        self.is_dissipative = self.structure.rates[:, 2].max(axis=1) > _ROUNDING * self.rates.max(1)
        functions = [lambda t, p: 1.0, *coefficients.values()]
        self.factors = _stacked(functions)
        self.driven = 1 + np.flatnonzero(uses_time)
        self.driven_factors = _stacked([functions[piece] for piece in self.driven])
        self._with_tangents = jax.jit(self._factors_and_tangents, static_argnums=2)
        self.is_reverse_only = self._needs_reverse_mode(params)

    def with_tangents(self, times: np.ndarray, params: Params) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors (T, K), and their derivatives along the `Variation` of `params`."""
        values, tangents = self._with_tangents(times, params, self.is_reverse_only)
        return np.asarray(values), np.asarray(tangents)

    def _factors_and_tangents(
        self, times: jax.Array, params: Params, in_reverse: bool
    ) -> tuple[jax.Array, jax.Array]:
        variation = Variation(params, continuous_leaves(params))
        return variation.value_and_tangent(partial(self.factors, times), in_reverse)

    def _needs_reverse_mode(self, params: Params) -> bool:
        """Try out the forward mode, and then the reverse one. Raise a TypeError if both fail."""
        errors = []
        for in_reverse in (False, True):
            try:
                self._with_tangents.lower(np.zeros(1), params, in_reverse)
            except (TypeError, ValueError, NotImplementedError) as error:
                errors.append(error)
            else:
                return in_reverse
        raise TypeError(
            "JAX cannot differentiate the coefficients. Give a callback a jax.custom_jvp, or a "
            "jax.custom_vjp whose backward rule multiplies by the cotangent in jax.numpy. "
            f"The error was: {str(errors[-1]).splitlines()[0]}"
        ) from errors[-1]

    def name(self, piece: int) -> str:
        """Name a piece that has a coefficient by its place in the user's list, as in model[2]."""
        return self._names[piece - 1]

    def require_finite(self, times: np.ndarray, factors: np.ndarray, what: str = "") -> None:
        """Raise a ValueError if any of the `factors` (T, K) at `times` is NaN or infinite."""
        for row, piece in np.argwhere(~np.isfinite(factors))[:1]:
            t = self.structure.clock(times[row])
            raise ValueError(
                f"The {what}coefficient of {self.name(piece)} is {factors[row, piece]} at "
                f"t = {t:g}. Check the parameters, and that function."
            )

    def require_constant(self, varying: np.ndarray) -> None:
        """Raise a ValueError for a steady state, if any pieces are listed as `varying` in time."""
        for piece in varying[:1]:
            raise ValueError(
                f"A steady state needs a constant Liouvillian, and {self.name(piece)} depends on "
                "time. Pass `times` and an `initial_state`."
            )

    def require_physical(self, times: np.ndarray, factors: np.ndarray) -> None:
        """Raise a ValueError unless the `factors` are finite, and give no negative rate."""
        self.require_finite(times, factors)
        negative = (factors < 0) & self.is_dissipative
        rows = np.flatnonzero(negative.any(axis=1))
        for _, matrices in self._rate_blocks if len(rows) else ():
            rates = np.linalg.eigvalsh(np.tensordot(factors[rows], matrices, axes=1))[:, 0]
            sizes = np.abs(matrices).max(axis=(1, 2))
            for row in rows[rates < -_ROUNDING * np.abs(factors[rows]) @ sizes][:1]:
                piece = int(np.argmin(factors[row] * sizes * self.is_dissipative))
                raise ValueError(
                    f"The coefficient of {self.name(piece)} is {factors[row, piece]:.3g} at "
                    f"t = {self.structure.clock(times[row]):g}, which makes a rate negative. Give "
                    "the optimiser bounds, or write the rate as jnp.exp of a parameter."
                )

    @cached_property
    def _rate_blocks(self) -> list[RateBlock]:
        return jump_form(self.structure.pieces, self.structure.hilbert.shape).blocks

    def model(self, samples: np.ndarray, factors_at: Callable[[float], np.ndarray]) -> Model:
        """Return the plain model with the factors `factors_at(t)`, given their `samples` (T, K).

        The methods judge a model by the sizes of its pieces and by the damping in the constant one.
        So whatever never changes joins the constant piece, and the others get their largest size.
        """
        varies = varies_in_time(samples)
        lasting = np.where(varies, samples.min(axis=0).clip(0) * self.is_dissipative, samples[0])
        scales = np.abs(samples - lasting).max(axis=0)
        factors_at = lru_cache(1)(factors_at)

        def coefficient(piece: int) -> Callable[[float], float]:
            return lambda t: float((factors_at(t)[piece] - lasting[piece]) / scales[piece])

        structure = self.structure
        constant = summed(scaled(structure.pieces[k], lasting[k]) for k in np.flatnonzero(lasting))
        driven = np.flatnonzero(varies).tolist()
        pieces = [constant, *(scaled(structure.pieces[k], scales[k]) for k in driven)]
        return replace(structure, pieces=pieces, coefficients=[*map(coefficient, driven)])


def read_parts(model: object) -> tuple[Model, Coefficients]:
    """Return the `Parts.structure` of a user's `model`, and its coefficients."""
    pairs = list_entries(model if isinstance(model, list | tuple) else [model])
    coefficients = {f"model[{k}]": f for k, (_, f) in enumerate(pairs) if f is not None}
    return _structure_of(pairs), coefficients


def varies_in_time(samples: np.ndarray) -> np.ndarray:
    """Tell for each column of `samples` (T, K) whether it changes by more than rounding."""
    return np.ptp(samples, axis=0) > _ROUNDING * np.abs(samples).max(axis=0)


def _stacked(functions: Sequence[Callable[..., Any]]) -> Callable[[Any, Params], jax.Array]:
    """Return a compiled function that gives the values (T, K) of K `functions` at T times."""

    def values_at(t: jax.Array, params: Params) -> jax.Array:
        return jnp.stack([jnp.asarray(function(t, params), float) for function in functions])

    return jax.jit(jax.vmap(values_at, in_axes=(0, None)))


def _structure_of(pairs: Sequence[tuple[Any, object]]) -> Model:
    """Return a model whose first piece holds all constant parts, followed by each other part."""
    operators = [operator for operator, _ in pairs]
    if any(isinstance(operator, qutip.QobjEvo) for operator in operators):
        raise TypeError(
            "A part of `model` is a QobjEvo, whose coefficients JAX cannot differentiate. Give "
            "each of its operators as a pair (Qobj, function of (t, p))."
        )
    if others := [operator for operator in operators if not is_qobj(operator)]:
        if any(is_qobj(operator) and operator.issuper for operator in operators):
            raise TypeError(
                "`model` mixes a superoperator of QuTiP's with NetKet's operators. Give all parts "
                "as Qobjs, or write that one as vmcs.Lindbladian(None, jumps)."
            )
        # The first entry defines the space, on which any Hamiltonian of QuTiP's is then read.
        hilbert = physical_space(others[0])
        require_lattice(hilbert, "vmcs.differentiable", "Take differences of vmcs.solve.")
        zero = nk.operator.LocalOperator(hilbert)
        return as_model([zero, *(op if f is None else (op, float) for op, f in pairs)])

    def read(parts: list[qutip.Qobj]) -> Model:
        hamiltonians = [part for part in parts if not part.issuper]
        supers = [part for part in parts if part.issuper]
        return qutip_model(hamiltonians or supers.pop(), supers, np.zeros(1), None)

    whole = read(operators)
    constant = [operator for operator, f in pairs if f is None]
    driven = [read([operator]).pieces[0] for operator, f in pairs if f is not None]
    pieces = [read(constant).pieces[0] if constant else {}, *driven]
    return Model(whole.hilbert, pieces, [float] * len(driven), bosons=whole.bosons)


def checked_use_of_time(function: Callable[..., object], params: Params, name: str) -> bool:
    """Check that JAX can trace a coefficient, and tell whether it makes any use of the time."""
    try:
        traced = jax.make_jaxpr(lambda t, p: jnp.asarray(function(t, p)))(0.0, params)
    except (TypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace the coefficient of {name}. It must take (t, p), and use "
            "jax.numpy in place of NumPy, SciPy and `math`, and jnp.where in place of `if`. "
            f"The error was: {str(error).splitlines()[0]}"
        ) from error
    (found,) = traced.out_avals
    if found.shape or jnp.issubdtype(found.dtype, jnp.complexfloating):
        raise TypeError(
            f"The coefficient of {name} must be one real number, and is {found.dtype} of "
            f"the shape {found.shape}. Give each operator a part of its own, and write a complex "
            "drive as two Hermitian operators."
        )
    program = traced.jaxpr
    used = [*program.outvars, *(operand for step in program.eqns for operand in step.invars)]
    return any(operand is program.invars[0] for operand in used)
