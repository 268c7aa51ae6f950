"""Checks of the arguments that several entry points share."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import get_args

import jax
import netket as nk
import numpy as np
from numpy.typing import ArrayLike

from .representatives import Representatives
from .types import BackendName, Hilbert, MetricName, Seed, Times


def require_float64() -> None:
    """Raise a ValueError if JAX's double precision is switched off."""
    if not jax.config.read("jax_enable_x64"):
        raise ValueError(
            "JAX's float64 is switched off, and the vMCS equations are too ill-conditioned for "
            "float32. Unset JAX_ENABLE_X64 and NETKET_ENABLE_X64, or call "
            "jax.config.update('jax_enable_x64', True)."
        )


def site_dimensions(hilbert: Hilbert) -> tuple[int, ...]:
    """Return the dimension of each site, checking that product states can describe the space."""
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
    require_few_levels(hilbert.shape)
    return hilbert.shape


def require_few_levels(dims: Sequence[int]) -> None:
    """Raise a ValueError unless every site has from 2 to 32 levels."""
    if not all(2 <= dim <= 32 for dim in set(dims)):
        raise ValueError(
            f"The sites have the dimensions {sorted(set(dims))}, and each must be from 2 to 32. "
            "Lower `s` or `n_max`, and give a space of many sites as a product of them."
        )


def fock_sites(hilbert: Hilbert) -> list[bool]:
    """Tell for each site whether it belongs to a `Fock` space."""
    if isinstance(hilbert, Representatives):
        return [fock_sites(hilbert.spaces[kind])[0] for kind in hilbert.kind_of_site]
    if isinstance(hilbert, nk.hilbert.TensorHilbert):
        return [is_fock for factor in hilbert.subspaces for is_fock in fock_sites(factor)]
    return [isinstance(hilbert, nk.hilbert.Fock)] * hilbert.size


def boson_sites(hilbert: Hilbert) -> tuple[int, ...]:
    """Return the `Fock` sites of over two levels."""
    pairs = enumerate(zip(fock_sites(hilbert), hilbert.shape, strict=True))
    return tuple(site for site, (is_fock, dim) in pairs if is_fock and dim > 2)


def require_same_space(found: Hilbert, expected: Hilbert, what: str) -> None:
    """Raise a ValueError that names `what` if the two Hilbert spaces differ."""
    if found != expected:
        raise ValueError(
            f"The {what} acts on {found}, but {expected} is in use. "
            "Build the operators and the state on the same Hilbert space."
        )


def positive_integer(value: object, name: str) -> int:
    """Return the argument `name` as an int, checking that it is at least 1."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be a whole number, got {value!r}.")
    if int(value) < 1:
        raise ValueError(f"`{name}` must be at least 1, got {value}.")
    return int(value)


def finite_number(value: object, name: str) -> float:
    """Return the argument `name` as a float, checking that it is real and finite."""
    if getattr(value, "shape", None) == ():
        value = np.asarray(value).item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"`{name}` must be a real number, got {value!r}.")
    if not np.isfinite(float(value)):
        raise ValueError(f"`{name}` must be finite, got {value}.")
    return float(value)


def positive_number(value: object, name: str) -> float:
    """Return the argument `name` as a float, checking that it is finite and positive."""
    number = finite_number(value, name)
    if number <= 0:
        raise ValueError(f"`{name}` must be positive, got {value}.")
    return number


def real_numbers(values: ArrayLike, name: str) -> np.ndarray:
    """Return the argument `name` as a float vector, checking that it is finite and not empty."""
    array = np.asarray(values)
    if array.ndim != 1 or not array.size or array.dtype.kind not in "iuf":
        raise ValueError(f"`{name}` must be a list of real numbers, such as np.linspace(-5, 5).")
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` holds NaN or infinity. Every entry must be finite.")
    return array.astype(float)


def distinct_sites(sites: int | Sequence[int], n_sites: int) -> list[int]:
    """Return one site or several as a list, checking that they exist and that none repeats."""
    array = np.atleast_1d(sites)
    chosen = array.tolist() if array.ndim == 1 and array.dtype.kind in "iu" else []
    if not chosen or len(set(chosen) & set(range(n_sites))) != len(chosen):
        raise ValueError(f"Expected distinct sites from 0 to {n_sites - 1}, got {sites!r}.")
    return chosen


def increasing_times(times: Times, name: str) -> np.ndarray:
    """Return the argument `name` as a vector of finite times, checking that they increase."""
    array = np.asarray(times, dtype=float)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"`{name}` must be a list of times, such as np.linspace(0, 10, 51).")
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` holds NaN or infinity. Every time must be finite.")
    if np.any(np.diff(array) <= 0):
        raise ValueError(f"`{name}` is unsorted or repeats a time. Pass np.unique({name}).")
    return array


def read_seed(seed: Seed) -> int:
    """Return an integer seed from an integer or a JAX key, or a random one for None.

    The keys `jax.random.key(n)` and `jax.random.PRNGKey(n)` give the same seed.
    """
    if seed is None:
        return int(np.random.default_rng().integers(2**32))
    number: object = seed
    if isinstance(seed, jax.Array | np.ndarray):
        is_typed_key = jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)
        is_raw_key = seed.dtype == np.uint32 and seed.ndim == 1
        if is_raw_key or (is_typed_key and seed.ndim == 0):
            return int(jax.random.bits(seed, dtype=np.uint32))
        if seed.ndim == 0:
            number = seed.item()
    if not isinstance(number, int | np.integer) or number < 0:
        raise ValueError(f"`seed` must be a whole number from 0 up, one JAX key or None: {seed!r}.")
    return int(number)


def check_backend(backend: BackendName) -> BackendName:
    """Return `backend`, checking that it is one of the three names."""
    if not isinstance(backend, str) or backend not in get_args(BackendName):
        raise ValueError(f"`backend` must be 'auto', 'jax' or 'numba', got {backend!r}.")
    return backend


def check_metric(metric: MetricName) -> MetricName:
    """Return `metric`, checking that it is "auto", "husimi" or a positive weight."""
    if not isinstance(metric, str):
        return positive_number(metric, "metric")
    if metric not in ("auto", "husimi"):
        raise ValueError(f"`metric` must be 'auto', 'husimi' or a weight w > 0, got {metric!r}.")
    return metric
