"""The base class of the equations of motion of a mixture of product states."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
import numpy as np

from netket_vmcs.ansatz.equations import Equations, Residuals
from netket_vmcs.methods.coherent.ansatz import Coherent
from netket_vmcs.methods.coherent.integrals.overlaps import TermBatch
from netket_vmcs.methods.coherent.integrals.projection import FitSettings
from netket_vmcs.numerics.budget import dense_work
from netket_vmcs.numerics.steppers import (
    Accuracy,
    AdaptiveStepper,
    ExplicitSolver,
    Stepper,
    Stiffness,
    ThirdOrder,
)
from netket_vmcs.numerics.threads import with_one_blas_thread
from netket_vmcs.operators.algebra.strings import Sites
from netket_vmcs.operators.algebra.terms import site_rates
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.symmetry.permutations import require_invariant

from .step_errors import StepErrors
from .tables import TermTables

Tree = TypeVar("Tree")

_THREADED_CHOLESKY = 2000
"""From this size of T on, its factorisation gains from several threads."""
_NUMERICAL_JACOBIAN = 300
"""Up to this many parameters, implicit steps can afford a Jacobian by finite differences."""
_WORK_PER_CALL = 1e-3
"""The least work of evaluating T and F once."""
_WORK_PER_TERM = 5e-9
"""The work that one term of the model adds for one component and one image of another."""


class ComponentEquations(Equations):
    """The regularised Dirac-Frenkel equation (T + ε) θ̇ = F + ε v₀, in any layout.

    A subclass evaluates T and F for its layout. This class loads the Liouvillian at each time, and
    measures the errors of time steps.

    Args:
        metric: The weights (A,) of a Bloch vector's entries, and whether the metric is centred.
        shift: The shift ε, relative to what a two-site correlation weighs in T.

    Attributes:
        template: The components of `start`, which give the flat parameters their shape.
        strictness: A factor on the errors of the time steps.
    """

    strictness = 1.0

    def __init__(
        self, model: Model, start: Coherent, metric: tuple[np.ndarray, bool], shift: float
    ) -> None:
        super().__init__(model, start)
        components = self.template = start.components
        self._shift = shift
        self._shift_factor = self._pull_factor = 1.0
        # Components that have just been given weight move very fast.
        self.transient = 2 / model.fastest_rate if start.n_idle else 0.0
        weights, is_centred = metric
        self._weight = float(weights.max())
        layout = components.layout
        shape = components.weights.shape
        home = np.zeros((*shape, components.vectors[0, 0].size + 1))
        home[0, 0, 0] = layout.covers_lattice
        offsets = layout.idle_offsets(model.distances, components.count, start.dim, start.seed)
        home[..., 1:] = offsets.reshape(*shape, -1)
        self._settings = self._placed(FitSettings(weights, float(is_centred), shift, 0.0, home))
        self._loaded: bytes | None = None
        self._rates = model.rates[:, 1:].sum(axis=1).mean(axis=1)
        pair = np.argsort(model.distances[0], kind="stable")[:2]
        self._errors = StepErrors.of(components, pair, self.strictness)
        self._n_free = layout.constraints_for(start.dim).n_free_components(components.count)
        self._n_unknowns = layout.n_parameters(self._n_free, start.dim)
        self._work_per_call = _WORK_PER_CALL + dense_work(self._n_unknowns) + self._work_of_terms()
        self.drift_limit, self.remedy = layout.drift_limit, layout.remedy
        self._lay_out(model.supports)

    def velocity(self, t: float, flat: np.ndarray) -> np.ndarray:
        self._load(t)
        self.count_evaluations(1)
        return self._with_few_threads(lambda: self._velocity(flat))

    def _work_of_terms(self) -> float:
        """Return the part of an evaluation's work that grows with the number of terms."""
        n_pairs = self._n_free * self.template.count * self.start.group.order
        return _WORK_PER_TERM * n_pairs * len(self.model.supports)

    def count_evaluations(self, count: int) -> None:
        """Add `count` evaluations of the velocity to `evaluations` and to `work`."""
        self.evaluations += count
        self.work += count * self._work_per_call

    def residuals(self, t: float, flat: np.ndarray) -> Residuals:
        self._load(t)
        residual, change, n_sites = self._with_few_threads(lambda: self._squared_norms(flat))
        residual, change = np.sqrt(np.maximum([residual, change], 0)).tolist()
        return Residuals(residual, change, residual / (self._weight * np.sqrt(n_sites)))

    def stepper(self, t: float, flat: np.ndarray, dt: float, accuracy: Accuracy) -> Stepper:
        """Make a third-order integrator: the velocity is not smooth enough for higher orders."""
        is_small = len(flat) <= _NUMERICAL_JACOBIAN
        stiffness = Stiffness(self.model.fastest_rate, None) if is_small else None
        return AdaptiveStepper(self, t, flat, dt, accuracy, self._explicit, stiffness)

    def scale_regularisation(self, shift: float, pull: float) -> None:
        """Set factors on the shift ε and on the velocity v₀. Only ε v₀ moves a steady state."""
        self._shift_factor, self._pull_factor = shift, pull
        self._loaded = None

    def error_norm(self, flat: np.ndarray, error: np.ndarray) -> float:
        return float(self._errors.norm(flat, error))

    def observable_error(self, flat: np.ndarray, error: np.ndarray) -> float:
        return float(self._errors.in_observables(flat, error))

    @property
    def _explicit(self) -> ExplicitSolver:
        return ThirdOrder

    def _with_few_threads(self, function: Callable[[], Tree]) -> Tree:
        """Limit BLAS to one thread unless T is large, since its idle threads slow XLA's down."""
        if self._n_unknowns > _THREADED_CHOLESKY:
            return function()
        return with_one_blas_thread(function)

    def _placed(self, arrays: Tree) -> Tree:
        """Move `arrays` to the device on which the integrals are evaluated."""
        return jax.device_put(arrays)

    def _lay_out(self, supports: Iterable[Sites]) -> None:
        """Build the index tables and the matrices for terms on the given `supports`."""
        self._tables = TermTables(supports, self.template.layout, self.template.dim)
        self._pieces = [self._tables.matrices(piece) for piece in self.model.pieces]

    def _load(self, t: float) -> None:
        """Put the Liouvillian at time `t` on the device, unless it is already loaded."""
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
            _, interaction, dissipation = site_rates(terms, self.template.layout.n_sites)
            rate = np.mean(interaction + dissipation)
            matrices = self._tables.matrices(terms)
        self._terms: list[TermBatch] = self._placed(self._tables.batches(matrices))
        shift, rate = self._shift * self._shift_factor, float(rate * self._pull_factor)
        shift, rate = self._placed([shift, rate])
        self._settings = self._settings._replace(shift=shift, rate=rate)
        self._factors = factors if self.model.function is None else np.ones(1)
        self._time = t
        self._loaded = factors.tobytes()

    @abstractmethod
    def _velocity(self, flat: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _squared_norms(self, flat: np.ndarray) -> tuple[float, float, float]:
        """Return ‖Lρ − ∂t ρ‖²/‖ρ‖², ‖Lρ‖²/‖ρ‖², and the number of sites that both norms cover."""
