"""The base class of the equations that JAX evaluates and integrates, on any device."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from netket_vmcs.methods.coherent.integrals.overlaps import EitherArray, TermBatch
from netket_vmcs.methods.coherent.integrals.projection import FitSettings, Motion
from netket_vmcs.numerics.compiled_steps import (
    MOST_STEPS,
    CompiledSteps,
    Drive,
    Path,
    StepEnd,
    take_steps,
)
from netket_vmcs.numerics.devices import on_own_device
from netket_vmcs.numerics.steppers import Accuracy, ExplicitSolver, Outlook, ThirdOrder
from netket_vmcs.numerics.threads import require_unforked

from .base import ComponentEquations
from .step_errors import StepErrors

_MOST_NUMBERS = 1_000_000
"""One compiled call returns states with up to this many parameters in all."""
_SECONDS_PER_CALL = 0.5
"""A compiled call lasts about this long, or one step, as Ctrl-C and the budget cannot end it."""


class _Arrays(NamedTuple):
    """The arguments of the compiled equations. All are traced, so new values compile nothing.

    Attributes:
        tables: The index tables of the layout.
        pieces: The terms, with a leading axis for the pieces of the Liouvillian.
        rates: What each piece adds to `FitSettings.rate`.
    """

    tables: Any
    pieces: Sequence[TermBatch]
    rates: EitherArray
    settings: FitSettings
    errors: StepErrors


@dataclass(frozen=True)
class LayoutSystem:
    """The `compiled_steps.System` of a layout. `function` is its `motion` from `integrals`."""

    function: Callable[[Array, Any, Sequence[TermBatch], FitSettings], Motion]

    def motion(self, y: Array, factors: Array, arrays: _Arrays) -> Motion:
        terms = [TermBatch(sites, jnp.tensordot(factors, m, 1)) for sites, m in arrays.pieces]
        settings = arrays.settings._replace(rate=jnp.abs(factors) @ arrays.rates)
        return self.function(y, arrays.tables, terms, settings)

    def errors(self, y: Array, error: Array, arrays: _Arrays) -> tuple[Array, Array]:
        return arrays.errors.norm(y, error), arrays.errors.in_observables(y, error)


class CompiledEquations(ComponentEquations):
    """Equations for which one compiled function both evaluates the velocity and takes steps.

    A subclass names its `system`, and sets `_layout_tables` in `_lay_out`.
    """

    backend = "jax"
    system: ClassVar[LayoutSystem]
    _layout_tables: Any = None
    _arrays: tuple[object, _Arrays] | None = None
    _steps_per_call = 1

    @property
    def _explicit(self) -> ExplicitSolver:
        if self.model.function is not None:
            # Python must read such a Liouvillian anew for each evaluation.
            return ThirdOrder
        return partial(CompiledSteps, self.model.factors, self.model.piece_rates)

    def steps(self, drive: Drive, start: StepEnd, accuracy: Accuracy, outlook: Outlook) -> Path:
        """Take steps from `start` in one call, whose duration sets the next call's step count."""
        began = time.perf_counter()
        path = self._with_few_threads(
            lambda: self._call(drive, start, accuracy, outlook, self._steps_per_call)
        )
        seconds = max(time.perf_counter() - began, 1e-6)
        self._steps_per_call = max(int(_SECONDS_PER_CALL / seconds * path.count), 1)
        return path

    def _velocity(self, flat: np.ndarray) -> np.ndarray:
        return self._motion(flat).velocity

    def _motion(self, flat: np.ndarray) -> Motion:
        """Evaluate the equations at the time that has been loaded."""
        start = StepEnd(0.0, flat, 0 * flat, 0.0)
        unused_limits = Accuracy(1.0), Outlook(1.0, 1.0, 1.0)
        return self._call(Drive.constant(self._factors), start, *unused_limits, n_steps=0).motion

    def _call(
        self, drive: Drive, start: StepEnd, accuracy: Accuracy, outlook: Outlook, n_steps: int
    ) -> Path:
        require_unforked()
        capacity = min(_MOST_NUMBERS // len(start.y) + 1, MOST_STEPS)
        with on_own_device():
            fixed = (self.system, capacity, self._on_device(), drive)
            path = take_steps(*fixed, start, accuracy, outlook, min(n_steps, capacity))
        return jax.tree.map(np.asarray, path)

    def _on_device(self) -> _Arrays:
        """Return the `_Arrays`, rebuilt if the regularisation or the terms in them are outdated."""
        is_function = self.model.function is not None
        key = (self._shift_factor, self._pull_factor, self._loaded if is_function else None)
        if self._arrays is None or self._arrays[0] != key:
            if is_function:
                pieces = [TermBatch(sites, matrices[None]) for sites, matrices in self._terms]
                rates = np.array([self._settings.rate])
            else:
                pieces = self._tables.batches([*map(np.array, zip(*self._pieces, strict=True))])
                rates = self._rates * self._pull_factor
            settings = self._settings._replace(shift=self._shift * self._shift_factor, rate=0.0)
            arrays = _Arrays(self._layout_tables, pieces, rates, settings, self._errors)
            self._arrays = key, jax.device_put(arrays)
        return self._arrays[1]
