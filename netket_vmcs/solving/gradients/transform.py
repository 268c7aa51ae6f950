"""Let JAX call and differentiate a function that NumPy and Numba compute."""

from collections.abc import Callable
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np

_FORWARD_MODE = (
    "vmcs.differentiable has no forward mode, so jax.jvp, jax.jacfwd and jax.linearize cannot "
    "work. Use jax.grad, jax.vjp or jax.jacrev."
)
_SECOND_ORDER = (
    "vmcs.differentiable has only first derivatives, so jax.hessian and the derivative of a "
    "gradient cannot work. Take finite differences of the gradient."
)


def with_gradient(
    values: Callable[[np.ndarray, np.ndarray], np.ndarray],
    gradient: Callable[[np.ndarray, np.ndarray], np.ndarray],
    shape: tuple[int, ...],
) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """Return `values` as a JAX function of two real arrays, with a complex result of this `shape`.

    The second array serves only for checks. `gradient` takes the first, and a loss's derivative by
    the real + i × the imaginary parts of the result.
    """

    def forwards(table: jax.Array, scan: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _on_host(values, jax.ShapeDtypeStruct(shape, complex), table, scan), table

    def backwards(table: jax.Array, cotangent: jax.Array) -> tuple[jax.Array, None]:
        result = jax.ShapeDtypeStruct(table.shape, float)
        return _on_host(gradient, result, table, cotangent.conj()), None

    @jax.custom_vjp
    def function(table: jax.Array, scan: jax.Array) -> jax.Array:
        return forwards(table, scan)[0]

    function.defvjp(forwards, backwards)

    def checked(table: jax.Array, scan: jax.Array) -> jax.Array:
        try:
            return function(table, scan)
        except TypeError as error:
            if "forward-mode" in str(error):
                raise TypeError(_FORWARD_MODE) from None
            raise

    return checked


def _on_host(
    function: Callable[..., np.ndarray], result: jax.ShapeDtypeStruct, *arrays: jax.Array
) -> jax.Array:
    """Call `function` directly if the arrays are known, so that its exceptions keep their type."""

    def call(*known: jax.Array) -> np.ndarray:
        return np.asarray(function(*map(np.array, known)), result.dtype)

    if not any(isinstance(array, jax.core.Tracer) for array in arrays):
        return jnp.asarray(call(*arrays))

    @jax.custom_jvp
    def callback(*traced: jax.Array) -> jax.Array:
        return jax.pure_callback(call, result, *traced, vmap_method="sequential")

    @callback.defjvp
    def refuse(primals: object, tangents: object) -> NoReturn:
        raise TypeError(_SECOND_ORDER)

    return callback(*arrays)
