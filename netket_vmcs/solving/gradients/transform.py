"""Let JAX call and differentiate a function that NumPy and Numba compute."""

from collections.abc import Callable, Sequence
from threading import Lock
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero
from jax.sharding import PartitionSpec

from netket_vmcs.numerics.threads import require_unforked

from .variation import Moving, Params

_FORWARD_MODE = (
    "vmcs.differentiable has no forward mode, so jax.jvp, jax.jacfwd and jax.linearize cannot "
    "work. Use jax.grad, jax.vjp or jax.jacrev."
)
_SECOND_ORDER = (
    "vmcs.differentiable has only first derivatives, so jax.hessian and the derivative of a "
    "gradient cannot work. Take finite differences of the gradient."
)
_one_device_at_a_time = Lock()
"""The devices of a process make their callbacks side by side, and the equations share buffers."""


def with_gradient(
    values: Callable[[np.ndarray, np.ndarray], np.ndarray],
    gradient: Callable[[np.ndarray, np.ndarray], np.ndarray],
    shape: tuple[int, ...],
) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """Return `values` as a JAX function of two real arrays, with a complex result of this `shape`.

    The second array serves only for checks. `gradient` takes the first array and, for the result z,
    the derivative ∂loss/∂Re z + i ∂loss/∂Im z. It returns the derivative by the first array.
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

    return _naming_forward_mode(function)


def with_test_of_gradient(
    table: jax.Array, params: Params, evidence: Callable[[Params, Moving], Sequence[Any]],
    judge: Callable[..., None],
) -> jax.Array:  # fmt: skip
    """Return `table` as it is, but test any gradient by `params` that is taken through it.

    JAX computes the `evidence` for the leaves by which it differentiates. `judge` gets its arrays
    on the host, and may raise or warn.
    """
    leaves, tree = jax.tree.flatten(params)

    def forwards(table: CustomVJPPrimal, leaves: list[CustomVJPPrimal]) -> tuple[jax.Array, Any]:
        values = [leaf.value for leaf in leaves]
        return table.value, (values, [leaf.value if leaf.perturbed else None for leaf in leaves])

    def verdict(*arrays: np.ndarray) -> np.ndarray:
        judge(*arrays)
        return np.zeros(())

    def backwards(kept: Any, cotangent: jax.Array | SymbolicZero) -> tuple[Any, list[Any]]:
        values, perturbed = kept
        if isinstance(cotangent, SymbolicZero):
            return None, [None] * len(values)
        moving = tuple(leaf is not None for leaf in perturbed)
        arrays = evidence(jax.tree.unflatten(tree, values), moving)
        zero = _on_host(verdict, jax.ShapeDtypeStruct((), float), *arrays)
        # The gradient has to depend on the test, or else the compiler would drop it.
        zeros = [None if leaf is None else jnp.full_like(leaf, zero) for leaf in perturbed]
        return cotangent, zeros

    @jax.custom_vjp
    def unchanged(table: jax.Array, leaves: list[jax.Array]) -> jax.Array:
        return table

    unchanged.defvjp(forwards, backwards, symbolic_zeros=True)
    return _naming_forward_mode(unchanged)(table, leaves)


def _naming_forward_mode(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Replace JAX's error on the use of forward mode, which speaks of a `custom_vjp`."""

    def checked(*arguments: object) -> jax.Array:
        try:
            return function(*arguments)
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
        require_unforked()
        return np.asarray(function(*map(np.array, known)), result.dtype)

    if not any(isinstance(array, jax.core.Tracer) for array in arrays):
        return jnp.asarray(call(*arrays))

    @jax.custom_jvp
    def callback(*traced: jax.Array) -> jax.Array:
        return _in_each_process(call, result, *traced)

    @callback.defjvp
    def refuse(primals: object, tangents: object) -> NoReturn:
        raise TypeError(_SECOND_ORDER)

    return callback(*arrays)


def _in_each_process(
    call: Callable[..., np.ndarray], result: jax.ShapeDtypeStruct, *arrays: jax.Array
) -> jax.Array:
    """Make a callback that gives each process the result for its own `arrays`.

    Under a mesh, such as the one that NetKet sets, JAX runs a callback on the first device and
    sends the result to all others. Only within `jax.shard_map` does every device run it.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if jax.process_count() == 1 or mesh.empty or mesh.manual_axes:
        return jax.pure_callback(call, result, *arrays, vmap_method="sequential")
    last: dict[tuple[bytes, ...], np.ndarray] = {}

    def once_for_all_devices(*known: jax.Array) -> np.ndarray:
        key = tuple(np.asarray(array).tobytes() for array in known)
        with _one_device_at_a_time:
            if key not in last:
                last.clear()
                last[key] = call(*known)
            return last[key]

    def on_one_device(*own: jax.Array) -> jax.Array:
        return jax.pure_callback(once_for_all_devices, result, *own, vmap_method="sequential")

    whole = PartitionSpec()
    return jax.shard_map(on_one_device, in_specs=whole, out_specs=whole, check_vma=False)(*arrays)
