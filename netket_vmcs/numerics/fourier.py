"""The Fourier transform of an evenly sampled, decaying function, and the errors of sampling it."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import spherical_jn

_CHUNK = 2**22
"""The most phases exp(−iωτ) that are held at once."""
_IN_LEGENDRE = np.array([[15, 27, 15, 3], [20, 30, 10, 0], [30, 30, 0, 0], [60, 0, 0, 0]]) / 60
"""The rows write u³, u², u and 1 as sums of the Legendre polynomials Pₙ(2u − 1)."""


def transform(values: np.ndarray, step: float, omegas: np.ndarray) -> np.ndarray:
    """Return 2 Re ∫ C(τ) exp(−iωτ) dτ, (M, W), for the cubic splines C through `values` (M, T)."""
    if values.shape[1] < 2:
        return np.full((len(values), len(omegas)), np.nan)
    taus = step * np.arange(values.shape[1])
    powers = np.arange(4, 0, -1)[:, None]
    pieces = CubicSpline(taus, values.T).c
    moments = step**powers * _power_integrals(step * omegas)
    chunks = np.array_split(omegas, len(omegas) * len(taus) // _CHUNK + 1)
    sums = np.concatenate([np.exp(-1j * np.outer(w, taus[:-1])) @ pieces for w in chunks], axis=1)
    return 2 * np.einsum("kw,kwm->mw", moments, sums).real


def _power_integrals(phases: np.ndarray) -> np.ndarray:
    """Return ∫ uᵏ exp(−iφu) du from 0 to 1, (4, W), for k = 3, 2, 1, 0 and the `phases` φ.

    With Pₙ(2u − 1) for uᵏ, the integral is exp(−iφ/2) (−i)ⁿ jₙ(φ/2), without cancellation at small
    φ. `hyp1f1` would be shorter, but in SciPy 1.13 it is inaccurate for an imaginary argument.
    """
    orders = np.arange(4)[:, None]
    bessels = np.where(phases < 0, 1j, -1j) ** orders * spherical_jn(orders, np.abs(phases) / 2)
    return np.exp(-0.5j * phases) * (_IN_LEGENDRE @ bessels)


def sampling_error(values: np.ndarray, step: float, omegas: np.ndarray) -> np.ndarray:
    """Estimate the largest error of each `transform`, (M,), by leaving out every second sample.

    The error of a cubic spline grows up to 16-fold when the step doubles.
    """
    change = transform(values[:, ::2], 2 * step, omegas) - transform(values, step, omegas)
    return np.abs(change).max(axis=1) / 6


def largest_stride(values: np.ndarray, allowed: np.ndarray) -> int:
    """Find the largest 2ⁿ for which a spline through every 2ⁿ-th sample keeps `allowed` (M,)."""
    taus = np.arange(values.shape[1])
    stride = 1
    while len(coarse := taus[:: 2 * stride]) > 8:
        spline = CubicSpline(coarse, values[:, coarse], axis=1)
        if (np.abs(spline(taus) - values)[:, : coarse[-1]].max(axis=1) > allowed).any():
            break
        stride *= 2
    return stride


def exponential_tails(values: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Estimate 2 ∫ |C| dτ beyond the last sample, and the rate at which |C| falls there: (M,) each.

    The rate comes from the largest sizes in the last two quarters of the samples.
    """
    quarter = values.shape[1] // 4
    if not quarter:
        return np.full(len(values), np.inf), np.zeros(len(values))
    sizes = np.abs(values)
    before, last = sizes[:, -2 * quarter : -quarter].max(1), sizes[:, -quarter:].max(1) + 1e-300
    duration = step * values.shape[1] / 4
    rates = np.log(np.maximum(before / last, 1.1)) / duration
    return 2 * np.maximum(last * np.exp(-rates * duration), sizes[:, -1]) / rates, rates
