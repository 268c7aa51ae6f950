"""The average of independent runs for an ordered steady state, and its errors.

Each run fluctuates about the steady state, and has an offset that depends on its random seed. Both
errors are in proportion to the run's drift D, and average out over seeds, so the runs get the
weights 1/D². A bias remains, also in proportion to D, which only more components lower.
"""

import numpy as np

from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.methods.interface import SAMPLING, STEADY_STATE
from netket_vmcs.numerics.averaging import Summary
from netket_vmcs.numerics.sampling import CONFIDENCE

from .tuning import TUNING

_LEAST_DRIFT = 1e-12
"""A run without any residual is given this drift, so that its weight is finite."""


class Pool:
    """The time averages of independent runs on `n_sites` sites, each with W watched numbers."""

    def __init__(self, n_sites: int) -> None:
        self._summaries: list[Summary] = []
        self._drifts: list[float] = []
        self._n_sites = n_sites

    def __len__(self) -> int:
        return len(self._drifts)

    def add(self, summary: Summary, drift: float) -> None:
        """Add a run with its mean `drift`."""
        self._summaries.append(summary)
        self._drifts.append(max(drift, _LEAST_DRIFT))

    @property
    def mean(self) -> np.ndarray:
        """The average of the watched numbers, (W,)."""
        return self._averaged([summary.mean for summary in self._summaries])

    @property
    def drift(self) -> float:
        """The average of the drifts."""
        return float(self._averaged(self._drifts))

    def errors(self, observables: Observables, values: np.ndarray) -> dict[str, np.ndarray]:
        """Return the named errors (M, 1) of the `values` (M,) of a state that was moved to `mean`.

        The first 2M watched numbers are the real and imaginary parts of the observables, divided
        by their `bounds`.
        """

        def of_observables(watched: np.ndarray) -> np.ndarray:
            real, imaginary = watched[: 2 * len(values)].reshape(2, -1) * observables.bounds
            return (real + 1j * imaginary)[:, None]

        means, scatters, trends = np.swapaxes(self._summaries, 0, 1)
        # A few runs can agree by chance, so their scatters and drifts give lower bounds too.
        scatter = np.sqrt(self._averaged(scatters**2) / len(self))
        between = np.sqrt(self._averaged((means - self.mean) ** 2) / max(len(self) - 1, 1))
        measured = np.abs(of_observables(np.maximum(between, TUNING.mean_over_scatter * scatter)))
        standard_error = np.maximum(measured, self._displacement * observables.bounds[:, None])
        misfit = np.abs(values[:, None] - of_observables(self.mean))
        trend = np.maximum(np.abs(self._averaged(trends)) - scatter, 0)
        return {
            SAMPLING: CONFIDENCE * standard_error,
            STEADY_STATE: np.abs(of_observables(trend)) + misfit,
        }

    @property
    def _displacement(self) -> float:
        """The standard error of the average due to the seeds, which a run's scatter misses."""
        whole_drift = np.sqrt(self._n_sites * self._averaged(np.square(self._drifts)) / len(self))
        return TUNING.displacement_over_drift * float(whole_drift)

    def _averaged(self, by_run: np.ndarray | list) -> np.ndarray:
        return np.average(by_run, axis=0, weights=np.power(self._drifts, -2.0))
