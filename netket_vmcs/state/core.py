"""What a `VMCSState` holds: an ansatz, and what is needed to bind, show and save it."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..ansatz.interface import Ansatz, Equations, Options
from ..ansatz.observables import Observables
from ..coherent.ansatz import Coherent
from ..coherent.metric import check_metric
from ..errors import AccuracyWarning
from ..operators import checks
from ..operators.models import Model
from ..operators.types import Hilbert, MetricName
from . import files

_FEW_SITES = 6


@dataclass(frozen=True, eq=False)
class Core:
    hilbert: Hilbert
    ansatz: Ansatz
    metric: MetricName = "auto"
    seed: int = 0

    @cached_property
    def coherent(self) -> Coherent:
        """The state as components."""
        assert isinstance(self.ansatz, Coherent)
        return self.ansatz

    @property
    def shown(self) -> Ansatz:
        """The ansatz whose parameters the user sees."""
        return self.coherent

    def holding(self, ansatz: Ansatz) -> "Core":
        return replace(self, ansatz=ansatz)

    def with_parameters(self, parameters: Mapping[str, ArrayLike]) -> "Core":
        return self.holding(self.shown.with_parameters(parameters))

    def able_to_measure(self, n_sites: int) -> Ansatz:
        """The ansatz, or its components if a product over so many sites is beyond it."""
        return self.ansatz if n_sites <= self.ansatz.measurable_sites else self.coherent

    def bound(self, model: Model, options: Options) -> tuple["Core", Equations]:
        """The same density matrix laid out for `model`, and its equations."""
        model.require_invariant(self.ansatz.group)
        equations = self.ansatz.equations(model, options)
        return self.holding(equations.start), equations

    def to_record(self, time: float) -> dict[str, Any]:
        settings, arrays = self.ansatz.to_record()
        space = files.describe_space(self.hilbert)
        shared = {"hilbert": space, "metric": self.metric, "seed": self.seed, "time": float(time)}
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
            ansatz = Coherent.from_record(settings, arrays, hilbert.shape[0], hilbert.size)
            metric, seed = check_metric(settings["metric"]), checks.read_seed(settings["seed"])
            return cls(hilbert, ansatz, metric, seed), settings["time"]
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
