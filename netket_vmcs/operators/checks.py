"""Checks of the arguments that several entry points share."""

from numbers import Integral, Real
from typing import cast, get_args

import jax
import netket as nk
import numpy as np

from .types import AnsatzName, Hilbert, Seed, Times


def require_float64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise ValueError(
            "JAX's float64 is switched off, and the vMCS equations are too ill-conditioned for "
            "float32. Unset JAX_ENABLE_X64 and NETKET_ENABLE_X64, or call "
            "jax.config.update('jax_enable_x64', True)."
        )


def local_dimension(hilbert: Hilbert) -> int:
    """The dimension of each site of a space that products of site states can describe."""
    if not isinstance(hilbert, nk.hilbert.DiscreteHilbert):
        raise TypeError(
            f"Expected a discrete NetKet Hilbert space such as nk.hilbert.Spin, got {hilbert!r}."
        )
    if isinstance(hilbert, nk.hilbert.DoubledHilbert):
        raise TypeError("Got a doubled Hilbert space. Pass the physical one: `hilbert.physical`.")
    factors = getattr(hilbert, "subspaces", [hilbert])
    if any(isinstance(factor, nk.hilbert.SpinOrbitalFermions) for factor in factors):
        raise TypeError(
            "Fermions are not supported: their operators are not local on a product of sites. "
            "Map the model to spins first (Jordan-Wigner), and use nk.hilbert.Spin."
        )
    if any(factor.constrained for factor in factors):
        raise ValueError(
            f"{hilbert} is constrained, and product states do not stay in a sector. Build the "
            "space without `total_sz`, `n_particles` or `constraint`, and start in the sector."
        )
    dims = sorted(set(hilbert.shape))
    if len(dims) != 1 or not 2 <= dims[0] <= 32:
        raise ValueError(
            f"The sites of {hilbert} have dimensions {dims}. They need one common dimension "
            "from 2 to 32: give every site the same `s` or `n_max`."
        )
    return int(dims[0])


def require_same_space(found: Hilbert, expected: Hilbert, what: str) -> None:
    if found != expected:
        raise ValueError(
            f"The {what} acts on {found}, but {expected} is in use. "
            "Build the operators and the state on the same Hilbert space."
        )


def positive_integer(value: object, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be a whole number, got {value!r}.")
    if int(value) < 1:
        raise ValueError(f"`{name}` must be at least 1, got {value}.")
    return int(value)


def finite_number(value: object, name: str) -> float:
    if getattr(value, "shape", None) == ():
        value = np.asarray(value).item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"`{name}` must be a real number, got {value!r}.")
    if not np.isfinite(float(value)):
        raise ValueError(f"`{name}` must be finite, got {value}.")
    return float(value)


def positive_number(value: object, name: str) -> float:
    number = finite_number(value, name)
    if number <= 0:
        raise ValueError(f"`{name}` must be positive, got {value}.")
    return number


def increasing_times(times: Times, name: str) -> np.ndarray:
    array = np.asarray(times, dtype=float)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"`{name}` must be a list of times, such as np.linspace(0, 10, 51).")
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` holds NaN or infinity. Every time must be finite.")
    if np.any(np.diff(array) <= 0):
        raise ValueError(f"`{name}` is unsorted or repeats a time. Pass np.unique({name}).")
    return array


def ansatz_name(ansatz: object) -> AnsatzName:
    if not isinstance(ansatz, str) or ansatz not in get_args(AnsatzName):
        raise ValueError(f"`ansatz` must be one of {get_args(AnsatzName)}, got {ansatz!r}.")
    return cast(AnsatzName, ansatz)


def read_seed(seed: Seed) -> int:
    if isinstance(seed, jax.Array) and (
        seed.ndim == 1 or not jax.numpy.isdtype(seed.dtype, "integral")
    ):
        return int(jax.random.bits(seed, dtype=jax.numpy.uint32))
    if seed is None:
        return int(np.random.default_rng().integers(2**32))
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"`seed` must be a whole number from 0 up, a JAX key or None: {seed!r}.")
    return int(seed)
