"""What a `VMCSState` holds: an ansatz, and what is needed to bind, show and save it."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..ansatz.interface import Ansatz, Equations, Options
from ..ansatz.memory import TooLargeError
from ..ansatz.observables import Observables
from ..coherent import fitting
from ..coherent.ansatz import UNEQUAL_SITES, Coherent
from ..coherent.metric import check_metric
from ..cumulants.ansatz import Cumulants
from ..errors import AccuracyWarning
from ..exact.kets import Ket
from ..exact.moments import Moments
from ..operators import checks
from ..operators.models import Model
from ..operators.types import Hilbert, MetricName
from . import files

_FEW_SITES = 6
_KINDS: dict[str, type[Ansatz]] = {k.record_name: k for k in (Coherent, Cumulants, Moments, Ket)}


@dataclass(frozen=True, eq=False)
class Core:
    """An ansatz that is `convertible` stands in for components, and is fitted to them on demand.

    Attributes:
        couplings: Of the model that a convertible ansatz has evolved under, to lay them out by.
        error: In a Bloch vector, as the `solve` that made it estimated.
    """

    hilbert: Hilbert
    ansatz: Ansatz
    metric: MetricName = "auto"
    seed: int = 0
    convertible: bool = False
    couplings: sparse.csr_array | None = None
    error: float = 0.0

    @cached_property
    def coherent(self) -> Coherent:
        """The state as components."""
        if isinstance(self.ansatz, Coherent):
            return self.ansatz
        if len(set(self.hilbert.shape)) > 1:
            raise ValueError(UNEQUAL_SITES)
        if not self.convertible:
            raise ValueError(
                "This needs components, and the state was built with ansatz='cumulants'. Build it "
                "with 'auto', which converts it on demand, or with 'coherent'."
            )
        return fitting.fitted(self.ansatz, self.couplings, self.seed)

    @property
    def shown(self) -> Ansatz:
        """The ansatz whose parameters the user sees."""
        return self.coherent if self.convertible else self.ansatz

    @property
    def n_parameters(self) -> int:
        """Of the ansatz `shown`, without fitting it."""
        shown = self.ansatz
        if self.stands_in:
            shown = fitting.first_guess(self.ansatz, self.couplings, self.seed)
        return sum(array.size for array in shown.as_parameters().values())

    @property
    def stands_in(self) -> bool:
        return self.convertible and not isinstance(self.ansatz, Coherent)

    def holding(self, ansatz: Ansatz) -> "Core":
        return replace(self, ansatz=ansatz)

    def with_parameters(self, parameters: Mapping[str, ArrayLike]) -> "Core":
        changed = self.shown.with_parameters(parameters)
        is_as_shown = np.array_equal(changed.flat(), self.shown.flat())
        return self if self.stands_in and is_as_shown else self.holding(changed)

    def able_to_measure(self, n_sites: int) -> Ansatz:
        """The ansatz, or its components if a product over so many sites is beyond it."""
        if n_sites <= self.ansatz.measurable_sites:
            return self.ansatz
        if not self.convertible:
            raise ValueError(
                f"Cumulants give products over up to {self.ansatz.measurable_sites} sites, and "
                f"this one is over {n_sites}. Ask about fewer sites, or use ansatz='coherent'."
            )
        return self.coherent

    def bound(self, model: Model, options: Options) -> tuple["Core", Equations]:
        """The same density matrix laid out for `model`, and its equations."""
        model.require_invariant(self.ansatz.group)
        ansatz = self.ansatz if options == Options() else self.shown
        try:
            equations = ansatz.equations(model, options)
        except TooLargeError:
            if not self.stands_in:
                raise
            equations = self.coherent.equations(model, options)
        return self.holding(equations.start), equations

    def evolved(self, ansatz: Ansatz, model: Model) -> "Core":
        return replace(self, ansatz=ansatz, couplings=model.couplings)

    def to_record(self, time: float) -> dict[str, Any]:
        settings, arrays = self.ansatz.to_record()
        space = files.describe_space(self.hilbert)
        shared = {"hilbert": space, "metric": self.metric, "seed": self.seed, "time": float(time)}
        if self.error:
            shared["error"] = self.error
        if self.stands_in:
            shared["convertible"] = True
            if self.couplings is not None:
                pairs = self.couplings.tocoo()
                arrays |= {"coupled_sites": np.array(pairs.coords), "couplings": pairs.data}
        text = json.dumps(shared | settings)
        return {"version": self.ansatz.format_version, "settings": text, **arrays}

    @classmethod
    def from_record(cls, record: dict[str, Any], source: str) -> tuple["Core", float]:
        """The core, and the state's time."""
        checks.require_float64()
        files.require_known_version(record.get("version"), source)
        try:
            settings = json.loads(record["settings"])
            hilbert = files.build_space(settings["hilbert"])
            arrays = {name: np.asarray(value) for name, value in record.items()}
            kind, n_sites = _KINDS[settings.get("ansatz", Coherent.name)], hilbert.size
            ansatz, couplings = kind.from_record(settings, arrays, hilbert.shape), None
            if "couplings" in arrays:
                pairs = (arrays["couplings"], tuple(arrays["coupled_sites"].astype(int)))
                couplings = sparse.csr_array(pairs, (n_sites, n_sites))
            metric, seed = check_metric(settings["metric"]), checks.read_seed(settings["seed"])
            convertible, inherited = settings.get("convertible", False), settings.get("error", 0.0)
            core = cls(hilbert, ansatz, metric, seed, convertible, couplings, inherited)
            return core, settings["time"]
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise ValueError(
                f"{source} is not a complete netket-vmcs state ({error!r}). Restore it from a copy."
            ) from error


def warn_if_long(observables: Observables, reliable_sites: int = _FEW_SITES) -> None:
    if observables.longest > reliable_sites:
        warnings.warn(
            f"An observable is a product over {observables.longest} sites, and the method fits "
            "correlations among a few. Its value may be far off; vmcs.solve estimates by how much.",
            AccuracyWarning,
            stacklevel=3,
        )
