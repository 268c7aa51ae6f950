"""A Liouvillian L₀ + Σ cₖ(t, p) Lₖ whose coefficients are JAX functions of parameters p."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from netket_vmcs.operators.algebra.terms import Terms, combine
from netket_vmcs.operators.jumps import RateBlock, jump_form
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.reading.netket_models import as_model, list_entries

Params: TypeAlias = Any
"""Any pytree."""

_ROUNDING = 1e-12


class Parts:
    """The pieces Lₖ and their coefficients. The K factors of a model are 1 and then the cₖ.

    Attributes:
        structure: A model with all the pieces, for what holds at every p, such as its symmetries.
        factors: Gives the factors (T, K) at T times for some parameters. JAX can trace it.
        rates: How fast each piece changes each site, for a factor of 1: (K, N).
    """

    def __init__(self, entries: Sequence[object], params: Params) -> None:
        pairs = list_entries(entries) if isinstance(entries, list | tuple) else []
        self._functions: dict[int, Any] = {k: f for k, (_, f) in enumerate(pairs) if f is not None}
        if not self._functions:
            raise TypeError(
                "`model` must be a list in which some part has a coefficient, such as "
                "[lind, (drive, lambda t, p: p['g'] * jnp.sin(t))]."
            )
        for entry, function in self._functions.items():
            _require_traceable(function, params, entry)
        self.structure = as_model([op if f is None else (op, float) for op, f in pairs])
        self.rates = self.structure.rates.sum(axis=1)
        self.is_dissipative = self.structure.rates[:, 2].max(axis=1) > _ROUNDING * self.rates.max(1)
        self.factors = jax.jit(jax.vmap(self._factors_at, in_axes=(0, None)))

    def _factors_at(self, t: jax.Array, params: Params) -> jax.Array:
        values = (jnp.asarray(f(t, params), float) for f in self._functions.values())
        return jnp.stack([jnp.ones(()), *values])

    def name(self, piece: int) -> str:
        """Say which entry of the user's list a piece with a coefficient is."""
        return f"model[{list(self._functions)[piece - 1]}]"

    def require_finite(self, times: np.ndarray, factors: np.ndarray, what: str = "") -> None:
        """Raise a ValueError if any of the `factors` (T, K) at `times` is NaN or infinite."""
        for row, piece in np.argwhere(~np.isfinite(factors))[:1]:
            raise ValueError(
                f"The {what}coefficient of {self.name(piece)} is {factors[row, piece]} at "
                f"t = {times[row]:g}. Check the parameters, and that function."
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
                    f"t = {times[row]:g}, which makes a rate negative. Give the optimiser bounds, "
                    "or write the rate as jnp.exp of a parameter."
                )

    @cached_property
    def _rate_blocks(self) -> list[RateBlock]:
        return jump_form(self.structure.pieces, self.structure.hilbert.shape).blocks

    def model(self, samples: np.ndarray, factors_at: Callable[[float], np.ndarray]) -> Model:
        """Return the plain model whose factors are `factors_at` t, and take the values `samples`.

        The methods judge a model by the sizes of its pieces and by the damping in the constant
        one. So what never changes joins that piece, and the others are scaled to their largest.
        """
        structure, varies = self.structure, varies_in_time(samples)
        lasting = np.where(varies, samples.min(axis=0).clip(0) * self.is_dissipative, samples[0])
        scales, factors_at = np.abs(samples - lasting).max(axis=0), lru_cache(1)(factors_at)

        def scaled(piece: int, factor: float) -> Terms:
            return {sites: factor * tensor for sites, tensor in structure.pieces[piece].items()}

        def coefficient(piece: int) -> Callable[[float], float]:
            return lambda t: float((factors_at(t)[piece] - lasting[piece]) / scales[piece])

        constant = (scaled(piece, lasting[piece]) for piece in np.flatnonzero(lasting).tolist())
        driven = np.flatnonzero(varies).tolist()
        pieces = [combine(term for terms in constant for term in terms.items())]
        pieces += [scaled(piece, scales[piece]) for piece in driven]
        return Model(
            structure.hilbert, pieces, [*map(coefficient, driven)], bosons=structure.bosons
        )


def varies_in_time(samples: np.ndarray) -> np.ndarray:
    """Tell for each column of `samples` (T, K) whether it changes by more than rounding."""
    return np.ptp(samples, axis=0) > _ROUNDING * np.abs(samples).max(axis=0)


def _require_traceable(function: Callable[..., object], params: Params, entry: int) -> None:
    try:
        found = jax.eval_shape(lambda t, p: jnp.asarray(function(t, p)), 0.0, params)
    except (TypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace the coefficient of model[{entry}]. It must take (t, p), and use "
            "jax.numpy in place of NumPy, SciPy and `math`, and jnp.where in place of `if`. "
            f"The error was: {str(error).splitlines()[0]}"
        ) from error
    if found.shape or jnp.issubdtype(found.dtype, jnp.complexfloating):
        raise TypeError(
            f"The coefficient of model[{entry}] must be one real number, and is {found.dtype} of "
            f"the shape {found.shape}. Give each operator a part of its own, and write a complex "
            "drive as two Hermitian operators."
        )
