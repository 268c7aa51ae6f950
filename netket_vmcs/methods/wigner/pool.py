"""The average over rounds, and its errors."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from netket_vmcs.ansatz.base import Plain
from netket_vmcs.methods.capabilities import Record
from netket_vmcs.methods.estimate import spread_in_time
from netket_vmcs.methods.interface import (
    SAMPLING,
    TIME_STEPS,
    TRUNCATION,
    Approximation,
    Caveat,
    JointErrors,
    Task,
    last_columns,
)
from netket_vmcs.numerics.sampling import FEWEST, Mean, standard_errors
from netket_vmcs.operators.symmetry.group import Group

from .plan import Plan
from .rounds import CONTROL, CORRELATED, PLAIN
from .state import Batch, WignerSamples
from .tuning import TUNING

_GROUPS = 32
"""The values of the rounds are summed in this many groups, whose scatter gives the noise."""
_ROUNDING = 2e-6
"""The error of a string from single precision."""
_TOO_FEW = Caveat("Too few samples have been drawn for their variance to be believed.")
_SEMICLASSICAL = "semiclassical: they are those of plain truncated Wigner, which has no error bar"


class Curves(NamedTuple):
    """The values (M, T) of the observables, and the others from which their errors follow.

    Attributes:
        scattered: The values if the noise of each of G groups were as large as the band, (G, M, T).
        finer: The values with steps of half the length.
        by_length: The values for each length of the noise, (2, M, T), if there are cumulants.
        plain: The values of the plain samples.
        length_share: The share of the difference between the lengths that counts as an error.
        correction_share: The share (T,) of the difference from `plain` that counts as an error.
        has_estimate: Where the truncation error can be estimated, (M, T).
    """

    values: np.ndarray
    scattered: np.ndarray
    finer: np.ndarray
    by_length: np.ndarray
    plain: np.ndarray
    length_share: float
    correction_share: np.ndarray
    has_estimate: np.ndarray

    def errors(
        self, task: Task, rows: list[int] | slice, function: Callable[[np.ndarray], np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Return the parts of the error of a `function` of these `rows`, each (R, T).

        The errors of different observables are strongly correlated, and mostly cancel in a function
        such as ξ². Each estimate is therefore made from the function's own values.
        """
        values = function(self.values[rows])

        def distance(other: np.ndarray) -> np.ndarray:
            return np.nan_to_num(np.abs(function(other[rows]) - values), nan=np.inf, posinf=np.inf)

        noise = np.sqrt(np.mean([distance(own) ** 2 for own in self.scattered], axis=0))
        truncation = np.zeros(values.shape)
        if len(self.by_length):
            truncation += self.length_share * sum(map(distance, self.by_length))
            correction = np.where(self.correction_share > 0, distance(self.plain), 0)
            truncation += self.correction_share * correction
        has_estimate = self.has_estimate[rows]
        if len(has_estimate) != len(values):
            has_estimate = np.all(has_estimate, axis=0, keepdims=True)
        return {
            SAMPLING: noise if len(self.scattered) > 1 else noise + np.inf,
            TIME_STEPS: spread_in_time(task, distance(self.finer)),
            TRUNCATION: np.where(has_estimate, spread_in_time(task, truncation), np.inf),
        }


class Pool:
    """The running sums over the records of rounds.

    Attributes:
        count: The number of rounds so far.
        lost: The share of the samples' sites that have diverged, for each length and time.
    """

    def __init__(self, task: Task, plan: Plan) -> None:
        self.task, self.plan = task, plan
        self.count = 0
        self.lost = Mean()
        self._n_times = len(np.asarray(task.times))
        self._values = [Mean() for _ in range(_GROUPS)]
        self._change = Mean()
        self._is_ising = self._is_uncoupled = True
        self._vectors: list[np.ndarray] = []
        self._moments: list[np.ndarray] = []

    def add(self, record: Record) -> None:
        """Count one more round."""

        def columns(name: str) -> np.ndarray:
            return last_columns(record[name], self._n_times)

        self._values[self.count % _GROUPS].add(columns("values"))
        if "change" in record:
            self._change.add(columns("change"))
        self._is_ising &= record["is_ising"]
        self._is_uncoupled &= record["is_uncoupled"]
        if self.count < FEWEST:
            self._vectors.append(record["vectors"])
        if self.plan.lengths:
            self.lost.add(columns("lost"))
            if self.count < FEWEST:
                self._moments.append(record["moments"].copy())
            else:
                earlier = self._moments[self.count % FEWEST]
                earlier += (record["moments"] - earlier) / (self.count // FEWEST + 1)
        self.count += 1

    def approximation(self) -> Approximation:
        """Return the average so far."""
        task, plan = self.task, self.plan
        n_rows = len(task.observables.sizes)
        curves, weights = self._curves()
        every = curves.errors(task, slice(None), lambda values: values)
        errors = {part: error[:n_rows] for part, error in every.items()}
        least = self._least_truncation(curves, n_rows)
        bounds = task.observables.bounds[:, None]
        errors[TRUNCATION] = np.maximum(errors[TRUNCATION], bounds * least)
        errors[TIME_STEPS] = np.maximum(errors[TIME_STEPS], bounds * _ROUNDING)
        # The rows after the observables' are the moments of neighbours, and stand for any string.
        of_a_string = np.maximum(every[TRUNCATION][n_rows:].max(axis=0), least)
        settings: dict[str, Plain] = {
            "n_parameters": plan.n_parameters(len(task.dims)),
            "n_samples": self.count * (plan.n_correlated if plan.lengths else plan.n_plain),
            "noise_lengths": [*plan.lengths],
            "diverged": float(self.lost.mean.max()),
        }
        return Approximation(
            curves.values[:n_rows],
            errors,
            self._states(weights, of_a_string, curves.has_estimate[-1]),
            settings,
            [_TOO_FEW] * (self.count < FEWEST) + self._caveats(curves.has_estimate[:n_rows]),
            next_work=0,
            shown_parts=(SAMPLING, TRUNCATION),
            only_noise_falls=True,
            joint=JointErrors(errors, partial(curves.errors, task)),
        )

    def _curves(self) -> tuple[Curves, np.ndarray]:
        """Return the curves, and the weight (T,) that the control variates have on average."""
        groups = self._values[: self.count]
        counts = np.array([group.count for group in groups])
        means = np.array([group.mean for group in groups])
        plain = means[:, PLAIN]
        shape = plain.shape[1:]
        chosen, by_length, weights = plain, means[:, CORRELATED:], np.zeros((2, self._n_times))
        has_estimate = np.full(shape, self._is_uncoupled) | (np.arange(self._n_times) == 0)
        correction_share = np.zeros(self._n_times)
        if self.plan.lengths:
            # The control has no mean, and follows the noise of the samples with cumulants.
            control = means[:, [CONTROL]]
            weights = _regression(by_length, control)
            by_length = by_length - weights[:, None] * control
            lost = self.lost.mean.mean(axis=0)
            is_sound = np.broadcast_to(lost <= TUNING.hopeless, shape).copy()
            is_sound[np.flatnonzero(self._long_rows())] = False
            chosen = np.where(is_sound, np.average(by_length, 1, self._shares), plain)
            has_estimate |= is_sound
            by_length = np.where(is_sound, by_length, plain[:, None])
            correction_share = TUNING.over_correction * (not self._is_nearly_exact) + lost
        average = partial(np.average, axis=0, weights=counts)
        values = average(chosen)
        n_groups = len(groups)
        scales = standard_errors(n_groups) * np.sqrt(counts * n_groups / max(n_groups - 1, 1))
        scattered = values + (scales / self.count**0.5)[:, None, None] * (chosen - values)
        curves = Curves(
            values, scattered, values + self._change.mean, average(by_length), average(plain),
            TUNING.over_ising_lengths if self._is_nearly_exact else TUNING.over_lengths,
            correction_share, has_estimate,
        )  # fmt: skip
        return curves, np.dot(self._shares, weights)

    @property
    def _is_nearly_exact(self) -> bool:
        """Whether classical Ising spins have been run with noise of full length."""
        return self._is_ising and self.plan.lengths == TUNING.long_noise

    @property
    def _shares(self) -> list[float]:
        """The share of each length in the values."""
        return [1, 0] if self._is_nearly_exact else [0.5, 0.5]

    def _long_rows(self) -> np.ndarray:
        """Tell for each observable whether it has a string on more than two sites."""
        observables = self.task.observables
        lengths = [np.full(len(sites), sites.shape[1]) for sites, _ in observables.batches]
        return abs(observables.matrix) @ (np.concatenate([np.zeros(0), *lengths]) > 2) > 0

    def _least_truncation(self, curves: Curves, n_rows: int) -> np.ndarray:
        """Return an error (T,) that any string may have, though both lengths agree on it."""
        if not self.plan.lengths:
            return np.zeros(self._n_times)
        correction = np.abs(curves.values - curves.plain)[n_rows:].max(axis=0)
        least = TUNING.over_neighbours * correction * (not self._is_nearly_exact)
        least += TUNING.over_lost * self.lost.mean.mean(axis=0)
        return spread_in_time(self.task, least[None])[0]

    def _states(
        self, weights: np.ndarray, errors: np.ndarray, has_cumulants: np.ndarray
    ) -> list[WignerSamples]:
        """Return the kept states, given the control's `weights` and a string's `errors`, (T,)."""
        dims = self.task.dims
        group = Group.of(None, len(dims))
        n_kept = sum(vectors.shape[-1] for vectors in self._vectors)
        states = []
        for time in range(-len(self._vectors[0]), 0):
            batches = [
                Batch(group, dims, own[time], keeps_sums=not self._is_uncoupled)
                for own in self._vectors
            ]
            noise_factor = (self.count * self.plan.n_plain / n_kept) ** 0.5
            if self.plan.lengths and has_cumulants[time]:
                factors = np.array([*self._shares, -weights[time]], np.float32)
                batches = [
                    Batch(group, dims, vectors[time], np.tensordot(factors, moments[time], 1))
                    for vectors, moments in zip(self._vectors, self._moments, strict=True)
                ]
                noise_factor = 1.0
            states.append(WignerSamples(group, dims, batches, noise_factor, float(errors[time])))
        return states

    def _caveats(self, has_estimate: np.ndarray) -> list[Caveat]:
        """Say why any values have no error estimate."""
        if has_estimate.all():
            return []
        message = f"The values are {_SEMICLASSICAL}. Samples with cumulants, by ansatz='wigner', "
        message += "have one where they fit into `max_parameters`, `max_seconds` and the memory."
        if self.plan.lengths:
            is_hopeless = self.lost.mean.mean(axis=0) > TUNING.hopeless
            message = f"The values of products over three or more sites are {_SEMICLASSICAL}."
            if is_hopeless.any():
                time = self.task.model.clock(np.asarray(self.task.times)[is_hopeless.argmax()])
                message = (
                    f"By t = {time:g}, samples with cumulants have diverged on over "
                    f"{TUNING.hopeless:.0%} of their sites. From there on the values are "
                    f"{_SEMICLASSICAL}."
                )
        return [Caveat(message, is_lasting=True)]


def _regression(values: np.ndarray, control: np.ndarray) -> np.ndarray:
    """Return the weight (L, T) with which `control` best explains the `values` (G, L, M, T).

    All observables share one weight, so that their noise still cancels in a function of them.
    """
    values, control = values - values.mean(axis=0), control - control.mean(axis=0)
    scales = 1 / (np.sum(np.abs(values) ** 2 + np.abs(control) ** 2, axis=0) + 1e-300)
    scales *= np.abs(control).max(axis=0) > _ROUNDING * np.abs(control).max(axis=(0, 3))[..., None]
    covariance = np.sum((values * control.conj()).real * scales, axis=(0, 2))
    variance = np.sum(np.abs(control) ** 2 * scales, axis=(0, 2))
    return np.clip(covariance / (variance + 1e-300), 0, 1)
