"""A random change of the parameters, along which the coefficients are differentiated and tested."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Params: TypeAlias = Any
"""Any pytree."""
Moving: TypeAlias = tuple[bool, ...]
"""For each leaf of the parameters, whether the derivative by it is taken."""


def continuous_leaves(params: Params) -> Moving:
    """Tell which leaves are real or complex numbers, and not integers, truth values or keys."""
    types = (jax.typeof(leaf).dtype for leaf in jax.tree.leaves(params))
    return tuple(bool(jax.dtypes.issubdtype(dtype, jnp.inexact)) for dtype in types)


class Variation:
    """Changes each `moving` leaf of `params` by about its own size, or else by 1.

    The direction is the same at every call. JAX can trace all of this.
    """

    def __init__(self, params: Params, moving: Moving) -> None:
        self._leaves, self._tree = jax.tree.flatten(params)
        self._places = np.flatnonzero(moving).tolist()
        self._start = [jnp.asarray(self._leaves[place]) for place in self._places]
        rng = np.random.default_rng(0)
        self._draws = [_normal_numbers(leaf, rng) for leaf in self._start]

    def moved(self, steps: jax.Array) -> Params:
        """Return the parameters after a number of tiny `steps`, each far larger than rounding.

        Here each number changes by its own size, since one array may hold times and frequencies.
        """
        leaves = []
        for leaf, draw in zip(self._start, self._draws, strict=True):
            step = float(jnp.finfo(leaf.dtype).eps) ** 0.4
            sizes = jnp.where(leaf == 0, jnp.minimum(_size(leaf), 1), jnp.abs(leaf))
            leaves.append((leaf + steps * step * sizes * draw).astype(leaf.dtype))
        return self._with(leaves)

    def value_and_tangent(
        self, function: Callable[[Params], jax.Array], in_reverse: bool
    ) -> tuple[jax.Array, jax.Array]:
        """Return a `function` of the parameters, and its derivative along the variation.

        Args:
            in_reverse: Use only JAX's reverse mode, which is all that a `jax.custom_vjp` has.
        """

        def of_leaves(leaves: Sequence[jax.Array]) -> jax.Array:
            return function(self._with(leaves))

        pairs = zip(self._start, self._draws, strict=True)
        direction = [(draw * _size(leaf)).astype(leaf.dtype) for leaf, draw in pairs]
        if not in_reverse:
            return jax.jvp(of_leaves, (self._start,), (direction,))
        # The pull-back w ↦ w J is linear, so pulling a direction v back through it gives J v.
        value, pull_back = jax.vjp(of_leaves, self._start)
        _, push_forward = jax.vjp(pull_back, jnp.zeros_like(value))
        return value, push_forward((direction,))[0]

    def _with(self, moving_leaves: Sequence[jax.Array]) -> Params:
        leaves = list(self._leaves)
        for place, leaf in zip(self._places, moving_leaves, strict=True):
            leaves[place] = leaf
        return jax.tree.unflatten(self._tree, leaves)


def _normal_numbers(leaf: jax.Array, rng: np.random.Generator) -> np.ndarray:
    real, imaginary = rng.normal(size=(2, *leaf.shape))
    return real + 1j * imaginary if jnp.iscomplexobj(leaf) else real


def _size(leaf: jax.Array) -> jax.Array:
    """Return the largest magnitude in a leaf, or 1 if it holds only zeros."""
    largest = jnp.abs(leaf).max(initial=0)
    return jnp.where(largest > 0, largest, 1)
