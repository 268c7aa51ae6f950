"""The callbacks that fit NetKet's loop to a driver whose log is indexed by time."""

from collections.abc import Callable
from typing import Any

import jax
import netket as nk
from netket.callbacks import AbstractCallback, StopRun
from netket.utils import struct
from tqdm.auto import tqdm


class Progress(AbstractCallback):
    """A progress bar for a log index that runs from `start` over `length`, which may be None."""

    _status: Callable[[], tuple[float, float]] = struct.field(pytree_node=False, serialize=False)
    _start: float = struct.field(pytree_node=False)
    _options: dict[str, Any] = struct.field(pytree_node=False)
    _bar: tqdm = struct.field(pytree_node=False, serialize=False, default=None)

    def __init__(
        self, status: Callable[[], tuple[float, float]], start: float, length: float | None,
        **options: str | None,
    ) -> None:  # fmt: skip
        """Take a function `status` that returns the log index and the residual."""
        self._status = status
        self._start = start
        self._options = {"total": length, **options}

    def on_run_start(self, step: int, driver: object) -> None:
        self._bar = tqdm(disable=jax.process_index() != 0, dynamic_ncols=True, **self._options)

    def on_step_end(self, step: int, log_data: object, driver: object) -> None:
        index, residual = self._status()
        self._bar.set_postfix_str(f"residual={residual:.1e}", refresh=False)
        self._bar.n = min(index - self._start, self._bar.total or float("inf"))
        self._bar.update(0)

    def on_run_end(self, step: int, driver: object) -> None:
        self._bar.close()

    def on_run_error(self, step: int, error: BaseException, driver: object) -> None:
        if self._bar is not None:
            self._bar.close()


class AtOutputs(AbstractCallback):
    """A wrapper that calls `inner` only at output steps, with the log `index` as the step."""

    inner: AbstractCallback
    _index: Callable[[], float] = struct.field(pytree_node=False, serialize=False)
    _is_output: Callable[[], bool] = struct.field(pytree_node=False, serialize=False)

    def __init__(
        self, inner: AbstractCallback, index: Callable[[], float], is_output: Callable[[], bool]
    ) -> None:
        self.inner = inner
        self._index = index
        self._is_output = is_output

    @property
    def callback_order(self) -> int:
        """Run after the callbacks that add to the log, and before those that stop the run."""
        return 10

    def on_run_start(self, step: int, driver: object) -> None:
        self.inner.on_run_start(self._index(), driver)

    def before_parameter_update(self, step: int, log_data: object, driver: object) -> None:
        if self._is_output():
            self.inner.before_parameter_update(self._index(), log_data, driver)

    def on_step_end(self, step: int, log_data: object, driver: object) -> None:
        if self._is_output():
            self.inner.on_step_end(self._index(), log_data, driver)

    def on_run_end(self, step: int, driver: object) -> None:
        self.inner.on_run_end(self._index(), driver)

    def on_run_error(self, step: int, error: BaseException, driver: object) -> None:
        self.inner.on_run_error(self._index(), error, driver)


class Finish(AbstractCallback):
    """A callback that ends the run after the first step at which `is_done` holds."""

    _is_done: Callable[[], bool] = struct.field(pytree_node=False, serialize=False)

    def __init__(self, is_done: Callable[[], bool]) -> None:
        self._is_done = is_done

    @property
    def callback_order(self) -> int:
        """This callback runs late, so that the others still see the last step."""
        return 1000

    def on_step_end(self, step: int, log_data: object, driver: object) -> None:
        if self._is_done():
            # Before 3.23, NetKet has no quiet way to end a run, and prints this.
            raise getattr(nk.callbacks, "RunFinished", StopRun)("the run is complete")
