"""What makes an `Evolution` a NetKet driver: logs indexed by time, callbacks, progress."""

from typing import Any

import jax
import netket as nk
from netket.callbacks import AbstractCallback, RunFinished
from netket.utils import struct
from tqdm.auto import tqdm

from ..state.vmcs_state import exact_stats, prepare_observables
from .evolution import Evolution
from .monitor import ENTRIES


class EvolutionDriver(nk.driver.AbstractDynamicsDriver):
    """Each iteration first moves the state and then logs it, so a failure loses no entry.

    Subclasses implement `_move`, and set `_at_output` and `_finished` in it.
    """

    _evolution: Evolution = struct.field(pytree_node=False, serialize=False)
    _time: float = struct.field(serialize=True, default=0.0)
    _observables: Any = struct.field(pytree_node=False, serialize=False, default=None)
    _diagnostics: Any = struct.field(pytree_node=False, serialize=False, default=None)
    _at_output: bool = struct.field(pytree_node=False, serialize=False, default=True)
    _finished: bool = struct.field(pytree_node=False, serialize=False, default=False)

    def __init__(self, evolution: Evolution) -> None:
        super().__init__(evolution.state, t0=evolution.t, minimized_quantity_name="LdagL")
        self._evolution, self._time = evolution, evolution.t

    @property
    def t(self) -> float:
        """The time of the state."""
        return self._time

    @t.setter
    def t(self, value: float) -> None:
        self._time = float(value)

    @property
    def dt(self) -> float:
        """The size of the next step."""
        return self._evolution.dt

    @property
    def n_evaluations(self) -> int:
        """How often the integrator has evaluated the equations of motion."""
        return self._evolution.equations.evaluations

    def compute_loss_and_update(self) -> tuple[Any, None]:
        """:meta private:"""
        if self._step_attempt == 0:
            self._move()
            if self._at_output:
                self._diagnostics = self._evolution.diagnose(self._needs_new_fit())
        return exact_stats(self._evolution.fit.change**2), None

    def update_parameters(self, dp: None) -> None:
        """:meta private:"""

    def _move(self) -> None:
        raise NotImplementedError

    def _needs_new_fit(self) -> bool:
        return True

    def _log_index(self) -> float:
        raise NotImplementedError

    def _start(self, obs: Any) -> None:
        """Get ready for a run, in a driver that may have been restored or given a new time."""
        evolution = self._evolution
        self._observables = prepare_observables(obs, self.state)
        for name in self._observables.keys() & {"t", "wallclock", "LdagL", "residual", *ENTRIES}:
            raise ValueError(f"The driver itself logs {name!r}. Give the observable another name.")
        for observable in jax.tree.leaves(self._observables):
            observable.warn_if_long()
        if evolution.state is not self.state or evolution.t != self.t:
            evolution.state, evolution.t = self.state, float(self.t)
            evolution.restart()
        self._finished = False

    def _log_additional_data(self, log_dict: dict[str, Any]) -> None:
        super()._log_additional_data(log_dict)
        if self._at_output:
            products = self.state._components.products
            log_dict.update(self._diagnostics)
            log_dict.update(jax.tree.map(lambda o: exact_stats(o(*products)), self._observables))

    def _default_callbacks(self, callbacks: Any, *, loggers: Any, **options: Any) -> Any:
        """Loggers and plain functions see the output times; NetKet's callbacks see every step."""
        hooks = [callback for callback in callbacks if isinstance(callback, AbstractCallback)]
        functions = [
            callback for callback in callbacks if not isinstance(callback, AbstractCallback)
        ]
        at_outputs = _AtOutputs(super()._default_callbacks(functions, loggers=loggers, **options))
        return super()._default_callbacks([*hooks, at_outputs, _Finish()], loggers=(), **options)


class Progress(AbstractCallback):
    """A bar that follows the driver's log index from `start`, for `length` if that is known."""

    _start: float = struct.field(pytree_node=False)
    _options: Any = struct.field(pytree_node=False)
    _bar: Any = struct.field(pytree_node=False, serialize=False, default=None)

    def __init__(self, start: float, length: float | None, **options: Any) -> None:
        self._start, self._options = start, {"total": length, **options}

    def on_run_start(self, step: int, driver: Any) -> None:
        self._bar = tqdm(disable=jax.process_index() != 0, dynamic_ncols=True, **self._options)

    def on_step_end(self, step: int, log_data: Any, driver: Any) -> None:
        self._bar.set_postfix_str(f"residual={driver._evolution.fit.residual:.1e}", refresh=False)
        self._bar.n = min(driver._log_index() - self._start, self._bar.total or float("inf"))
        self._bar.update(0)

    def on_run_end(self, step: int, driver: Any) -> None:
        self._bar.close()

    def on_run_error(self, step: int, error: Any, driver: Any) -> None:
        if self._bar is not None:
            self._bar.close()


class _AtOutputs(AbstractCallback):
    inner: Any

    def __init__(self, inner: AbstractCallback) -> None:
        self.inner = inner

    @property
    def callback_order(self) -> int:
        """After the callbacks that add to the log, and before those that stop the run."""
        return 10

    def on_run_start(self, step: int, driver: Any) -> None:
        self.inner.on_run_start(driver._log_index(), driver)

    def before_parameter_update(self, step: int, log_data: Any, driver: Any) -> None:
        if driver._at_output:
            self.inner.before_parameter_update(driver._log_index(), log_data, driver)

    def on_step_end(self, step: int, log_data: Any, driver: Any) -> None:
        if driver._at_output:
            self.inner.on_step_end(driver._log_index(), log_data, driver)

    def on_run_end(self, step: int, driver: Any) -> None:
        self.inner.on_run_end(driver._log_index(), driver)

    def on_run_error(self, step: int, error: Any, driver: Any) -> None:
        self.inner.on_run_error(driver._log_index(), error, driver)


class _Finish(AbstractCallback):
    @property
    def callback_order(self) -> int:
        return 1000

    def on_step_end(self, step: int, log_data: Any, driver: Any) -> None:
        if driver._finished:
            raise RunFinished
