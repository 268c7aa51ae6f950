"""Keep a computation in JAX on one device of this process.

Importing NetKet sets a mesh of all the devices of all processes. Under that mesh JAX takes every
computation for a joint one, which all processes make with the same numbers. The computations of
this package are not joint: each process may solve a problem of its own.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax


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
