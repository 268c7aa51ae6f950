"""Keep a computation in JAX on one device of this process, and compile it for that device.

Importing NetKet sets a mesh of all the devices of all processes. Under that mesh JAX takes every
computation for a joint one, which all processes make with the same numbers. The computations of
this package are not joint: each process may solve a problem of its own.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache, wraps
from typing import Any, TypeVar

import jax

R = TypeVar("R")

_QUICKER_ON_A_CPU = {"xla_cpu_use_fusion_emitters": False}
"""With this option, XLA compiles many small operations in half the time, and they run as fast."""


def own_device() -> Any:
    """Return the device on which this thread computes: JAX's default, or the first local one."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def on_own_device() -> AbstractContextManager[object]:
    """Return a context in which a mesh of several devices gives way to one of `own_device` alone.

    It cannot be entered under a transformation such as `jax.jit`.
    """
    if jax.sharding.get_abstract_mesh().size <= 1:
        return nullcontext()
    mesh = jax.sharding.Mesh([own_device()], ("own",))
    if hasattr(jax, "set_mesh"):
        return jax.set_mesh(mesh)
    return jax.sharding.use_mesh(mesh)  # type: ignore[attr-defined]  # The name in JAX 0.7.0.


def jit_of_many_operations(
    function: Callable[..., R], static: Sequence[str] = ()
) -> Callable[..., R]:
    """Do the same as `jax.jit`, for a long function that no other compiled function calls.

    Args:
        static: The names of the arguments that are not traced.
    """

    @cache
    def jitted() -> Callable[..., R]:
        return jax.jit(function, static_argnames=static, compiler_options=_known_options())

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> R:
        return jitted()(*args, **kwargs)

    return call


@cache
def _known_options() -> dict[str, Any]:
    """Return the options for a quicker compilation, or none if this release of XLA refuses them."""
    try:
        with on_own_device():
            jax.jit(lambda: 0, compiler_options=_QUICKER_ON_A_CPU).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _QUICKER_ON_A_CPU
