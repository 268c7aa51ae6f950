"""Share independent work among the processes and devices of JAX's runtime."""

import json
import pickle
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import count
from threading import Event
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from netket_vmcs.numerics.sharing import unshared

T = TypeVar("T")
R = TypeVar("R")

_SECONDS_BETWEEN_POLLS = 10
"""A busy process tells the others this often whether it has finished."""
_calls: Counter[str] = Counter()


def own_share(items: Sequence[T]) -> list[T]:
    """Return this process's contiguous share of `items`."""
    return _chunks(items, jax.process_count())[jax.process_index()]


def map_over_devices(
    function: Callable[[list[T]], R], items: Sequence[T], interrupted: Event
) -> list[R]:
    """Give a chunk of `items` to each device of this process, each in a thread of its own.

    `interrupted` is set if the wait for them ends early, as by Ctrl-C. `function` must then return.
    """

    def on_device(device: Any, chunk: list[T]) -> R:
        with jax.default_device(device):
            return function(chunk)

    devices = jax.local_devices()
    if len(devices) == 1:
        return [function(list(items))]
    with _threads(len(devices), interrupted) as pool:
        return list(pool.map(on_device, devices, _chunks(items, len(devices))))


def until_all_are_done(work: Callable[[], R], interrupted: Event) -> R:
    """Do `work` while polling the other processes, since a long wait at `gather` times out."""
    if jax.process_count() == 1:
        return work()
    with _threads(1, interrupted) as pool:
        job = pool.submit(work)
        while not process_allgather(np.array(job.done())).all():
            wait([job], _SECONDS_BETWEEN_POLLS)
        return job.result()


class Call:
    """A call that several processes may make alike. None waits for another to make it.

    Args:
        name: Returns a name of the problem that is the same on all processes.
    """

    def __init__(self, name: Callable[[], str]) -> None:
        self._store: Any = None
        if jax.process_count() > 1:
            from jax._src.distributed import global_state

            _calls[work := name()] += 1
            self._store, self._key = global_state.client, f"netket-vmcs/{work}/{_calls[work]}"

    def first_to_finish(self, result: R) -> R:
        """Return the result of whichever process first finished the call.

        Each process applies time limits by its own clock, so their results could otherwise differ.
        """
        if self._store is None or self._publish("result", result):
            return result
        return self._read("result", lambda: None)

    def share(
        self, name: str, job: Callable[[], R], check_time: Callable[[], None]
    ) -> Callable[[], R]:
        """Be a `Sharing`. A job goes to the first process that asks for it."""
        if self._store is None:
            return unshared(name, job, check_time)
        if self._publish(f"claims/{name}", None):
            done: list[R] = []
            try:
                done.append(job())
            finally:
                self._publish(f"jobs/{name}", done)
            return lambda: done[0]
        # If the other process has run out of time, this one may still have some.
        return lambda: (self._read(f"jobs/{name}", check_time) or [job()])[0]

    def _publish(self, name: str, value: object) -> bool:
        """Store `value` under `name`, and tell whether this process was the first to do so."""
        try:
            self._store.key_value_set_bytes(f"{self._key}/{name}", pickle.dumps(value))
        except jax.errors.JaxRuntimeError as error:
            if "ALREADY_EXISTS" not in str(error):
                raise
            return False
        return True

    def _read(self, name: str, check_time: Callable[[], None]) -> Any:
        for doublings in count():
            try:
                key, milliseconds = f"{self._key}/{name}", 1000 * 2 ** min(doublings, 5)
                return pickle.loads(self._store.blocking_key_value_get_bytes(key, milliseconds))
            except jax.errors.JaxRuntimeError as error:
                if "DEADLINE_EXCEEDED" not in str(error):
                    raise
            check_time()


def gather(items: list[Any]) -> list[Any]:
    """Join the lists of all processes. The items must be serialisable as JSON."""
    if jax.process_count() == 1:
        return items
    data = np.frombuffer(json.dumps(items).encode(), dtype=np.uint8)
    lengths = process_allgather(np.array(len(data)))
    rows = process_allgather(np.pad(data, (0, lengths.max() - len(data))))
    parts = (json.loads(row[:n].tobytes()) for row, n in zip(rows, lengths, strict=True))
    return [item for part in parts for item in part]


@contextmanager
def _threads(number: int, interrupted: Event) -> Iterator[ThreadPoolExecutor]:
    """Open a pool, which after an exception tells its threads to stop before it waits for them."""
    with ThreadPoolExecutor(number) as pool:
        try:
            yield pool
        except BaseException:
            interrupted.set()
            raise


def _chunks(items: Sequence[T], number: int) -> list[list[T]]:
    return [[items[i] for i in part] for part in np.array_split(np.arange(len(items)), number)]
