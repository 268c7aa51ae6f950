"""A spectrum from a sampled correlation, and its errors."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import hyp1f1

from ..ansatz.interface import Verdict
from .estimate import estimate_error
from .refinement import Climb
from .runs import Run

_CHUNK, _NOISE = 2**22, 3
_ELSEWHERE = 0.3
"""Curves can cross by chance, so this share of their largest difference counts everywhere."""


def transform(values: np.ndarray, step: float, omegas: np.ndarray) -> np.ndarray:
    """2 Re ∫ C(τ) exp(−iωτ) dτ of the splines through `values` (M, T), at any ω: (M, W)."""
    if values.shape[1] < 2:
        return np.full((len(values), len(omegas)), np.nan)
    taus, powers = step * np.arange(values.shape[1]), np.arange(4, 0, -1)[:, None]
    pieces = CubicSpline(taus, values.T).c
    moments = step**powers / powers * hyp1f1(powers, powers + 1, -1j * step * omegas)
    chunks = np.array_split(omegas, len(omegas) * len(taus) // _CHUNK + 1)
    sums = np.concatenate([np.exp(-1j * np.outer(w, taus[:-1])) @ pieces for w in chunks], axis=1)
    return 2 * np.einsum("kw,kwm->mw", moments, sums).real


class SpectrumClimb(Climb):
    """Its `error` is that of the spectra at `omegas`, had they all times and no gaps.

    Attributes:
        slowest: A rate of the model at which a faint part of a correlation may linger.
    """

    omegas: np.ndarray
    slowest: float

    @property
    def step(self) -> float:
        assert self.task.times is not None
        return float(self.task.times[1])

    def spectra(self, every: int = 1) -> np.ndarray:
        return transform(self.run.values[:, ::every], every * self.step, self.omegas)

    def sampling_error(self) -> np.ndarray:
        """(M,). With half of the samples it is up to 16 times as large."""
        return np.abs(self.spectra(2) - self.spectra()).max(axis=1) / 6

    def longest_step(self, allowed: np.ndarray) -> float:
        """Between samples that miss no more than `allowed` (M,). No frequency arises later."""
        values, every = self.run.values, 1
        taus = np.arange(values.shape[1])
        while len(coarse := taus[:: 2 * every]) > 8:
            spline = CubicSpline(coarse, values[:, coarse], axis=1)
            if (np.abs(spline(taus) - values)[:, : coarse[-1]].max(axis=1) > allowed).any():
                break
            every *= 2
        return every * self.step

    def tail(self) -> tuple[np.ndarray, float]:
        """What the times after the last would add (M,), and the rate at which that falls."""
        quarter, duration = self.run.n_times // 4, self.step * self.run.n_times / 4
        if not quarter:
            return np.full(len(self.error), np.inf), 0.0
        sizes = np.abs(self.run.values)
        before, last = sizes[:, -2 * quarter : -quarter].max(1), sizes[:, -quarter:].max(1) + 1e-300
        rates = np.log(np.maximum(before / last, 1.1)) / duration
        tails = 2 * np.maximum(last * np.exp(-rates * duration), sizes[:, -1]) / rates
        noise = _NOISE * self.run.floor[-1] * self.task.observables.sizes
        tails = np.maximum(tails, 2 * (sizes[:, -1] - noise) / self.slowest)
        return tails, float(rates[tails.argmax()])

    def _estimate(self, run: Run, verdict: Verdict) -> np.ndarray:
        # An error in a correlation lasts about as long as the correlation itself.
        sizes = np.abs(run.values)
        lifetimes = self.step * sizes.sum(axis=1) / np.maximum(sizes.max(axis=1), 1e-300)
        own = estimate_error(run, verdict, [], self.task).max(axis=1)
        error = np.outer(2 * np.maximum(lifetimes, self.step) * own, np.ones(len(self.omegas)))
        for doubt, values in zip(verdict.doubt, self._earlier, strict=False):
            change = doubt * np.abs(transform(run.values - values, self.step, self.omegas))
            error = np.maximum(error, np.maximum(change, _ELSEWHERE * change.max(1, keepdims=True)))
        return np.nan_to_num(error, nan=np.inf, posinf=np.inf)
