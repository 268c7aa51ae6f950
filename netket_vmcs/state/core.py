"""What a `VMCSState` holds: an ansatz, and what is needed to bind, show and save it."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from netket.optimizer.linear_operator import DenseOperator
from numpy.typing import ArrayLike
from scipy import sparse

from netket_vmcs.ansatz.base import FEW_SITES, Ansatz, Arrays, nested, with_prefix
from netket_vmcs.ansatz.capabilities import HasParameters, HasTerms, Incomplete, RandomSample
from netket_vmcs.ansatz.equations import Equations
from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.ansatz.products import Products
from netket_vmcs.ansatz.rest import Rest
from netket_vmcs.errors import AccuracyWarning
from netket_vmcs.methods import registry
from netket_vmcs.methods.capabilities import Drivable, FitOptions
from netket_vmcs.methods.coherent import fitting, gradients
from netket_vmcs.methods.coherent.ansatz import UNEQUAL_SITES, Coherent
from netket_vmcs.methods.interface import CorrelatedStart
from netket_vmcs.numerics.memory import TooLargeError
from netket_vmcs.operators import checks
from netket_vmcs.operators.checks import check_metric
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.representatives import require_lattice
from netket_vmcs.operators.types import BackendName, Hilbert, MetricName

from . import files
from .estimate import StateEstimate
from .past import Past
from .records import ansatz_from_record

_ESTIMATE_FIELDS = ("bias", "tol", "weight", "pair_bias", "converged")


@dataclass(frozen=True, eq=False)
class Core:
    """The content of a `VMCSState`.

    The public parameters and gradients of a `VMCSState` are those of the paper's ansatz. A state of
    another method therefore stands in for components, which are fitted to it on demand. This class
    is the one place outside that method's package that knows of it.

    Attributes:
        ansatz: The state that gives the expectation values.
        metric: The `metric` of the `VMCSState`, and `seed` its seed.
        convertible: Whether components may be fitted to a state of another method.
        couplings: Those of the model that the ansatz has evolved under, to lay components out by.
        error: The error in a Bloch vector that the `solve` which made it has estimated.
        backend: The `backend` of the `VMCSState`. It depends on the machine, and is not saved.
        estimate: What that call knows of the error of other quantities.
        past: How the state came about, if that is known.
    """

    hilbert: Hilbert
    ansatz: Ansatz
    metric: MetricName = "auto"
    seed: int = 0
    convertible: bool = False
    couplings: sparse.csr_array | None = None
    error: float = 0.0
    backend: BackendName = "auto"
    estimate: StateEstimate = field(default_factory=StateEstimate)
    past: Past | None = None

    @cached_property
    def coherent(self) -> Coherent:
        """The state as components."""
        if isinstance(self.ansatz, Coherent):
            return self.ansatz
        require_lattice(self.hilbert, "A state of components", "Use `expect`, or vmcs.solve.")
        if len(set(self.hilbert.shape)) > 1:
            raise ValueError(str(UNEQUAL_SITES))
        if not self.convertible:
            raise ValueError(
                "This needs components, and the state was built with ansatz='cumulants'. Build it "
                "with 'auto', which converts it on demand, or with 'coherent'."
            )
        return fitting.fitted(self.completed().ansatz, self.couplings, self.seed)

    @property
    def shown(self) -> Ansatz:
        """The ansatz whose parameters the user sees."""
        return self.coherent if self.convertible else self.ansatz

    @property
    def n_parameters(self) -> int:
        """The number of parameters of the ansatz that is `shown`, found without fitting it."""
        shown = self.ansatz
        if self.stands_in:
            shown = fitting.first_guess(self.ansatz, self.couplings, self.seed)
        return sum(array.size for array in parameters_of(shown).values())

    @property
    def is_product(self) -> bool:
        """Whether the state is known to be the product of its sites' states."""
        return isinstance(self.ansatz, HasTerms) and self.ansatz.is_product

    @property
    def stands_in(self) -> bool:
        """Whether the user sees components that are fitted to a state of another method."""
        return self.convertible and not isinstance(self.ansatz, Coherent)

    def holding(self, ansatz: Ansatz) -> "Core":
        """Return a copy with another `ansatz`, which inherits the `error` but has no past."""
        estimate = StateEstimate(self.error, self.estimate.tol)
        return replace(self, ansatz=ansatz, estimate=estimate, past=None)

    @property
    def is_complete(self) -> bool:
        """Whether the ansatz has left out no correlation, so that any model can go on with it."""
        return self.ansatz.reliable_sites >= self.hilbert.size and self.estimate.earlier is None

    def as_start(self) -> tuple[Products, CorrelatedStart]:
        """Return the product of the sites' states, and the whole state with its error."""
        core = self.completed()
        state, estimate = core.ansatz, core.estimate
        bias = estimate.bias_as_start(state, core.couplings)
        origin = CorrelatedStart(state, bias)
        if isinstance(state, RandomSample):
            origin = CorrelatedStart(state, max(core.error, bias + state.largest_noise), bias=bias)
        return Products(np.ones(1), state.site_means()[None]), origin

    def completed(self) -> "Core":
        """Return a copy whose ansatz knows all moments, even if that takes a run to find."""
        if not isinstance(self.ansatz, Incomplete):
            return self
        ansatz, error = self.ansatz.rest.solved()
        return replace(self, error=max(self.error, error)).holding(ansatz)

    def with_parameters(self, parameters: Mapping[str, ArrayLike]) -> "Core":
        """Assign the parameters that are `shown`. Unchanged ones leave a stand-in in place."""
        if not isinstance(shown := self.shown, HasParameters):
            raise ValueError(f"A state of ansatz={shown.name!r} has no parameters to assign.")
        changed = shown.with_parameters(parameters)
        pairs = zip(parameters_of(changed).values(), shown.as_parameters().values(), strict=True)
        is_as_shown = all(np.array_equal(new, old) for new, old in pairs)
        return self if self.stands_in and is_as_shown else self.holding(changed)

    def able_to_measure(self, n_sites: int) -> Ansatz:
        """Return the ansatz, or its components if a product over `n_sites` is beyond it."""
        if n_sites <= self.ansatz.measurable_sites:
            return self.ansatz
        if not self.convertible:
            raise ValueError(
                f"Cumulants give products over up to {self.ansatz.measurable_sites} sites, and "
                f"this one is over {n_sites}. Ask about fewer sites, or use ansatz='coherent'."
            )
        return self.coherent

    def gradient_of(self, observable: Observables) -> dict[str, jax.Array]:
        """Return the gradient of an expectation value with respect to the components."""
        return gradients.observable_gradient(self.coherent.components, observable)

    def steady_state_loss(self, model: Model) -> tuple[jax.Array, dict[str, jax.Array]]:
        """Return ‖Lρ‖²/‖ρ‖² of the components, and its gradient."""
        return gradients.steady_state_loss(self.coherent.components, model.pieces[0], self.metric)

    def geometric_tensor(self, diag_shift: float) -> DenseOperator:
        """Return ⟨∂ρ, ∂ρ⟩/‖ρ‖² of the components."""
        return gradients.geometric_tensor(self.coherent.components, self.metric, diag_shift)

    def bound(self, model: Model, options: FitOptions) -> tuple["Core", Equations]:
        """Lay the same density matrix out for `model`, and return it with its equations."""
        for hilbert in (self.hilbert, model.hilbert):
            require_lattice(hilbert, "A driver", "Use vmcs.solve or vmcs.steadystate.")
        if (completed := self.completed()) is not self:
            return completed.bound(model, options)
        model.require_invariant(self.ansatz.group)
        takes_it = options == FitOptions() and registry.able_to(Drivable, self.ansatz.name)
        ansatz = self.ansatz if takes_it else self.shown
        try:
            equations = drivable(ansatz).equations(ansatz, model, options)
        except TooLargeError:
            if not self.stands_in:
                raise
            equations = drivable(self.coherent).equations(self.coherent, model, options)
        return self.holding(equations.start), equations

    def evolved(self, ansatz: Ansatz, model: Model) -> "Core":
        """Return a copy with the `ansatz` that evolving under `model` has led to."""
        return replace(self.holding(ansatz), couplings=model.couplings)

    def to_record(self, time: float) -> dict[str, Any]:
        """Return the saved form, which docs/files.md describes."""
        settings, arrays = self.ansatz.to_record()
        space = files.describe_space(self.hilbert)
        shared = {"hilbert": space, "metric": self.metric, "seed": self.seed, "time": float(time)}
        if self.error:
            shared["error"] = self.error
        if self.stands_in:
            shared["convertible"] = True
        version, estimate = self.ansatz.format_version, self.estimate
        if self.couplings is not None and (self.stands_in or estimate.earlier is not None):
            pairs = self.couplings.tocoo()
            arrays |= {"coupled_sites": np.array(pairs.coords), "couplings": pairs.data}
        if estimate.tol < np.inf:
            version = 4
            shared["estimate"] = {name: getattr(estimate, name) for name in _ESTIMATE_FIELDS}
        for name, part in (("earlier", estimate.earlier), ("past", self.past)):
            if part is not None:
                version = 4
                shared[name], own_arrays = part.to_record()
                arrays |= with_prefix(name, own_arrays)
        return {"version": version, "settings": json.dumps(shared | settings), **arrays}

    @classmethod
    def from_record(cls, record: dict[str, Any], source: str) -> tuple["Core", float]:
        """Check a saved form, and return the core and its time. `source` names it in errors."""
        checks.require_float64()
        files.require_known_version(record.get("version"), source)
        try:
            settings = json.loads(record["settings"])
            hilbert = files.build_space(settings["hilbert"])
            arrays = {name: np.asarray(value) for name, value in record.items()}
            n_sites = hilbert.size
            past = earlier = couplings = None
            if "past" in settings:
                past = Past.from_record(settings["past"], nested("past", arrays), hilbert)
            if "earlier" in settings:
                own_arrays = nested("earlier", arrays)
                earlier = ansatz_from_record(settings["earlier"], own_arrays, hilbert.shape)
            ansatz = _read_ansatz(settings, arrays, hilbert, past)
            if "couplings" in arrays:
                pairs = (arrays["couplings"], tuple(arrays["coupled_sites"].astype(int)))
                couplings = sparse.csr_array(pairs, (n_sites, n_sites))
            metric = check_metric(settings["metric"])
            seed = checks.read_seed(settings["seed"])
            convertible = settings.get("convertible", False)
            inherited = settings.get("error", 0.0)
            numbers = settings.get("estimate", {"bias": inherited})
            core = cls(hilbert, ansatz, metric, seed, convertible, couplings, inherited, past=past)
            estimate = StateEstimate(**numbers, earlier=earlier)
            return replace(core, estimate=estimate), settings["time"]
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise ValueError(
                f"{source} is not a complete netket-vmcs state ({error!r}). Restore it from a copy."
            ) from error


def _read_ansatz(
    settings: Mapping[str, Any], arrays: Arrays, hilbert: Hilbert, past: Past | None
) -> Ansatz:
    """Rebuild the ansatz of a record. A closure's has the rest of its state, or else a `past`."""
    state = ansatz_from_record(settings, arrays, hilbert.shape)
    if (known := settings.get("known")) is None:
        return state
    if isinstance(state, Incomplete):
        if past is None or "max_seconds" not in known:
            return state
        return state.with_rest(past.as_rest(known["tol"], known["max_seconds"]))
    rest = Rest(tol=known["tol"], found=(state, known["error_of_rest"]))
    own, own_arrays = state.record_of_kind()
    own |= {"ansatz": registry.CLOSURE, "known": known}
    incomplete = ansatz_from_record(own, arrays | own_arrays, hilbert.shape)
    assert isinstance(incomplete, Incomplete)
    return incomplete.with_rest(rest)


def parameters_of(ansatz: Ansatz) -> Arrays:
    """Return the named parameters of `ansatz`, of which there may be none."""
    return ansatz.as_parameters() if isinstance(ansatz, HasParameters) else {}


def warn_if_long(observables: Observables, reliable_sites: int = FEW_SITES) -> None:
    """Warn if an observable is a product over more than `reliable_sites`."""
    if observables.longest > reliable_sites:
        warnings.warn(
            f"An observable is a product over {observables.longest} sites, and the method fits "
            "correlations among a few. Its value may be far off; vmcs.solve estimates by how much.",
            AccuracyWarning,
            stacklevel=3,
        )


def drivable(ansatz: Ansatz) -> Drivable:
    """Return the method that lets a driver evolve `ansatz`."""
    for method in registry.able_to(Drivable, ansatz.name):
        return method
    raise ValueError(
        f"The drivers cannot evolve a state of ansatz={ansatz.name!r}. Pass it to vmcs.solve as "
        "the `initial_state`."
    )
