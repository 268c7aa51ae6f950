"""The base class of the equations of motion of a mixture of product states."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
import numpy as np

from netket_vmcs.ansatz.equations import Equations, Residuals
from netket_vmcs.methods.coherent.ansatz import Coherent
from netket_vmcs.methods.coherent.integrals.overlaps import TermBatch
from netket_vmcs.methods.coherent.integrals.projection import Settings
from netket_vmcs.methods.coherent.moments import pair_moments
from netket_vmcs.methods.coherent.tuning import TUNING
from netket_vmcs.numerics.budget import dense_work
from netket_vmcs.numerics.steppers import Accuracy, AdaptiveStepper, Stepper, Stiffness, ThirdOrder
from netket_vmcs.numerics.threads import with_one_blas_thread
from netket_vmcs.operators.algebra.strings import Sites
from netket_vmcs.operators.algebra.terms import Terms, site_rates
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.symmetry.permutations import require_invariant

from .tables import TermTables

Tree = TypeVar("Tree")

_THREADED_CHOLESKY = 2000
"""From this size of T on, its factorisation gains from several threads."""
_NUMERICAL_JACOBIAN = 300
"""Up to this many parameters, implicit steps can afford a Jacobian by finite differences."""
_WORK_PER_CALL = 2e-3
"""The work of T and F, beside that of the factorisation."""


class ComponentEquations(Equations):
    """The regularised Dirac-Frenkel equation (T + ε) θ̇ = F + ε v₀, in any layout.

    A subclass evaluates T and F for its layout. This class loads the Liouvillian at each time, and
    measures the errors of time steps.

    Args:
        metric: The weight of each entry of a Bloch vector, and whether it counts from the mean.
        shift: The shift ε, relative to what a two-site correlation weighs in T.

    Attributes:
        template: The components of `start`, which give the flat parameters their shape.
        damping: A factor on the shift, which a steady state raises to damp redundant parameters.
    """

    drift_limit = 0.12
    remedy = "Raise `n_components` or `patch_size`"

    def __init__(
        self, model: Model, start: Coherent, metric: tuple[np.ndarray, bool], shift: float
    ) -> None:
        super().__init__(model, start)
        components = self.template = start.components
        self._shift, self.damping = shift, 1.0
        # Components that have just been given weight move very fast.
        self.transient = 2 / model.fastest_rate if start.n_idle else 0.0
        self._weight = float(metric[0].max())
        layout, shape = components.layout, components.weights.shape
        home = np.zeros((*shape, components.vectors[0, 0].size + 1))
        home[0, 0, 0] = layout.covers_lattice
        offsets = layout.idle_offsets(model.distances, components.count, start.dim, start.seed)
        home[..., 1:] = offsets.reshape(*shape, -1)
        self._settings = self._placed(Settings(metric[0], float(metric[1]), shift, 0.0, home))
        self._loaded: bytes | None = None
        self._rates = model.rates[:, 1:].sum(axis=1).mean(axis=1)
        self._pair = np.argsort(model.distances[0], kind="stable")[None, :2]
        self._lay_out(model.supports)

    def velocity(self, t: float, flat: np.ndarray) -> np.ndarray:
        self._load(t)
        self.evaluations += 1
        self.work += _WORK_PER_CALL + dense_work(self._n_unknowns)
        return self._with_few_threads(lambda: self._velocity(flat))

    def residuals(self, t: float, flat: np.ndarray) -> Residuals:
        self._load(t)
        residual, change, n_sites = self._with_few_threads(lambda: self._squared_norms(flat))
        residual, change = np.sqrt(np.maximum([residual, change], 0)).tolist()
        return Residuals(residual, change, residual / (self._weight * np.sqrt(n_sites)))

    def stepper(self, t: float, flat: np.ndarray, dt: float, accuracy: Accuracy) -> Stepper:
        """Make a third-order integrator: the velocity is not smooth enough for higher orders."""
        is_small = len(flat) <= _NUMERICAL_JACOBIAN
        stiffness = Stiffness(self.model.fastest_rate, None) if is_small else None
        return AdaptiveStepper(self, t, flat, dt, accuracy, ThirdOrder, stiffness)

    def set_damping(self, damping: float) -> None:
        """Multiply the shift ε by `damping` and divide v₀ by it, so that ε v₀ stays the same."""
        self.damping, self._loaded = damping, None

    def error_norm(self, flat: np.ndarray, error: np.ndarray) -> float:
        """Return the size of a step's `error` in the means and, more loosely, in the parameters."""
        state, wrong = self.template.with_flat(flat), self.template.with_flat(error)
        share, n_orbits = state.layout.share, len(state.layout.symmetry.first)
        importance = (share * state.weights) ** 2 + (TUNING.typical_weight / 3) ** 2
        parameters = np.sum((share * wrong.weights) ** 2) + np.einsum(
            "pk,pkia,pkia->", importance, wrong.vectors, wrong.vectors
        )
        means = self.template.with_flat(flat + error).orbit_means() - state.orbit_means()
        return float(
            np.sqrt((parameters / TUNING.parameter_slack**2 + np.sum(means**2)) / n_orbits)
        )

    def observable_error(self, flat: np.ndarray, error: np.ndarray) -> float:
        """Return the largest error in the means and, without patches, in one pair's moments."""
        right, wrong = self.template.with_flat(flat), self.template.with_flat(flat + error)
        changes = [wrong.orbit_means() - right.orbit_means()]
        if right.layout.covers_lattice and right.layout.n_sites > 1:
            changes.append(pair_moments(wrong, self._pair) - pair_moments(right, self._pair))
        return max(float(np.abs(change).max()) for change in changes)

    @property
    def _n_unknowns(self) -> int:
        """The number of rows of T."""
        return self.template.count * self.template.layout.n_free(self.template.dim)

    def _with_few_threads(self, function: Callable[[], Tree]) -> Tree:
        """Limit BLAS to one thread unless T is large, since its idle threads slow XLA's down."""
        return (
            function() if self._n_unknowns > _THREADED_CHOLESKY else with_one_blas_thread(function)
        )

    def _placed(self, arrays: Tree) -> Tree:
        """Move `arrays` to the device on which the integrals are evaluated."""
        return jax.device_put(arrays)

    def _rate(self, terms: Terms) -> float:
        """Return the rate of the interactions and the dissipation, averaged over the sites."""
        _, interaction, dissipation = site_rates(terms, self.template.layout.n_sites)
        return float(np.mean(interaction + dissipation))

    def _lay_out(self, supports: Iterable[Sites]) -> None:
        """Build the index tables and the matrices for terms on the given `supports`."""
        self._tables = TermTables(supports, self.template.layout, self.template.dim)
        self._pieces = [self._tables.matrices(piece) for piece in self.model.pieces]

    def _load(self, t: float) -> None:
        """Put the Liouvillian at time `t` on the device, unless it is there."""
        factors = self.model.factors(t) if self.model.function is None else np.array([t])
        if factors.tobytes() == self._loaded:
            return
        if self.model.function is None:
            rate = np.abs(factors) @ self._rates
            matrices = [
                np.tensordot(factors, stack, 1) for stack in zip(*self._pieces, strict=True)
            ]
        else:
            terms = self.model.terms(t)
            require_invariant(terms, self.start.group.generators, t)
            if not terms.keys() <= set(self._tables.supports):
                self._lay_out([*self._tables.supports, *terms])
            rate, matrices = self._rate(terms), self._tables.matrices(terms)
        self._terms: list[TermBatch] = self._placed(self._tables.batches(matrices))
        shift, rate = self._placed([self._shift * self.damping, float(rate / self.damping)])
        self._settings = self._settings._replace(shift=shift, rate=rate)
        self._time, self._loaded = t, factors.tobytes()

    @abstractmethod
    def _velocity(self, flat: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _squared_norms(self, flat: np.ndarray) -> tuple[float, float, float]:
        """Return ‖Lρ − ∂t ρ‖²/‖ρ‖², ‖Lρ‖²/‖ρ‖², and the number of sites that they cover."""
