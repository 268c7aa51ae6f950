"""Control variates: functions of a ket whose mean in a steady state is known to be zero.

Under weak damping the energy e = ⟨H⟩ of a trajectory changes slowly, and the observables follow it.
For any function f, the expected rate of change of f(e) vanishes in the steady state. That rate is

    f′(e) ⟨L†H⟩ + R E[f(e′) − f(e) − f′(e) (e′ − e)],

where R is the rate of all jumps, and e′ the energy after one. Subtracting the best combination of
these for f = e, e², … from an observable keeps its mean and removes most of its slow fluctuations.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from netket_vmcs.numerics.sampling import FEWEST
from netket_vmcs.operators.algebra.strings import String, Strings
from netket_vmcs.operators.algebra.terms import Terms

from .channels import Channels
from .kets.strings import table_of_sums
from .tuning import TUNING


class Controls:
    """The expected rates of change of the first powers of the energy, for a constant model.

    Args:
        terms: The terms of the Liouvillian.
        drift: The generator between jumps, G = −iH − ½ Σ J†J.
    """

    def __init__(self, terms: Terms, drift: Strings, channels: Channels, real: type) -> None:
        self._channels = channels
        energy = Strings.collect(drift.dims, ((s, -c.imag) for s, c in drift.terms.items() if s))
        change = Strings.collect(drift.dims, _under_adjoint(terms, energy))
        self._energy, self._with_change = _Meter([energy], real), _Meter([energy, change], real)
        self.work = self._energy.work + self._with_change.work + channels.work

    def of(self, ket: np.ndarray, draw: float) -> np.ndarray:
        """Return the controls (K,). One jump, picked by `draw`, estimates the mean over jumps."""
        energy, change = self._with_change.of(ket)
        jumped = ket.copy()
        rates = self._channels.rates(ket, np.ones(1))
        if rates.any():
            self._channels.jump(jumped, np.ones(1), self._channels.choose(rates, draw))
        (after,) = self._energy.of(jumped)
        powers = np.arange(1, TUNING.energy_powers + 1)
        slopes = powers * energy ** (powers - 1)
        curved = after**powers - energy**powers - slopes * (after - energy)
        return slopes * change + rates.sum() * curved


class _Meter:
    """Measures Hermitian operators. Rounding errors give zero, since a fit would amplify them."""

    def __init__(self, operators: list[Strings], real: type) -> None:
        sums = [tuple((string, c.real) for string, c in o.terms.items()) for o in operators]
        self._table = table_of_sums(sums, operators[0].dims, real)
        self.work = self._table.work
        sizes = np.array([sum(abs(c) for _, c in terms) for terms in sums])
        self._rounding = 10 * np.finfo(real).eps * sizes

    def of(self, ket: np.ndarray) -> np.ndarray:
        values = self._table.expectations(ket)
        return values * (np.abs(values) > self._rounding)


def _under_adjoint(terms: Terms, operator: Strings) -> Iterator[tuple[String, complex]]:
    """Yield the strings of L† `operator` with their coefficients."""
    for string, coefficient in operator.terms.items():
        letters = dict(string)
        for sites, tensor in terms.items():
            if not letters.keys().isdisjoint(sites):
                row = tensor[tuple(letters.get(site, 0) for site in sites)]
                for new in np.argwhere(row).tolist():
                    changed = letters | dict(zip(sites, new, strict=True))
                    factors = tuple(sorted(pair for pair in changed.items() if pair[1]))
                    yield factors, coefficient * row[*new]


class Correction(NamedTuple):
    """The averages of M observables, corrected by K control variates.

    Attributes:
        slopes: The multiples (M, K) of the controls that are subtracted.
        samples: The corrected average of each of n trajectories, (n, M).
    """

    slopes: np.ndarray
    samples: np.ndarray

    @classmethod
    def fit(cls, values: np.ndarray, controls: np.ndarray) -> "Correction":
        """Regress the `values` (n, B, M) of B stretches of each trajectory on `controls` (n, B, K).

        Each trajectory is corrected by the slopes of the others, so a fit to noise neither biases
        the mean nor hides variance. Only changes within a trajectory enter the fit. Trajectories
        that have settled in different sectors differ for good, and what remains of the start in
        their controls must not explain that. An observable that gains little is not corrected.
        """
        plain = values.mean(axis=1)
        n, _, n_controls = controls.shape
        changes = controls - controls.mean(axis=1, keepdims=True)
        uncorrected = cls(np.zeros((values.shape[2], n_controls)), plain)
        if n < FEWEST or not changes.any():
            return uncorrected
        # The powers of e are nearly dependent, and the fit needs independent combinations.
        scales = np.maximum(np.abs(controls).max(axis=(0, 1)), 1e-300)
        flat = np.vstack(changes)
        _, sizes, axes = np.linalg.svd(flat / scales, full_matrices=False)
        used = sizes > 1e-9 * sizes[0]
        basis = (axes / scales)[used].T / sizes[used]
        # Controls whose mean is farther from zero than their changes reach are biased, by rounding
        # or by the time steps, and the fit would extrapolate.
        if len(flat) * np.sum((controls.mean(axis=(0, 1)) @ basis) ** 2) > 1:
            return uncorrected
        design = changes @ basis
        squares, products = design.mT @ design, design.mT @ values
        others = np.linalg.pinv(squares.sum(axis=0) - squares, 1e-9, hermitian=True)
        slopes = others @ (products.sum(axis=0) - products)
        corrected = plain - np.einsum("nk,nkm->nm", controls.mean(axis=1) @ basis, slopes)
        gains = corrected.var(axis=0) < TUNING.corrected_variance * plain.var(axis=0)
        return cls((basis @ slopes.mean(axis=0) * gains).T, np.where(gains, corrected, plain))
