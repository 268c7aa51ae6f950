"""Share independent work among the processes and devices of JAX's runtime."""

import json
import pickle
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from threading import Event
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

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


def first_to_finish(name: Callable[[], str], result: R) -> R:
    """Return the result of whichever process first finished the work of this `name`.

    Each process applies time limits by its own clock, so their results could otherwise differ. None
    waits for another, so they may also do different work.
    """
    if jax.process_count() == 1:
        return result
    from jax._src.distributed import global_state

    store, work = global_state.client, name()
    _calls[work] += 1
    key = f"netket-vmcs/{work}/{_calls[work]}"
    try:
        store.key_value_set_bytes(key, pickle.dumps(result))  # type: ignore[union-attr]
    except jax.errors.JaxRuntimeError as error:
        if "ALREADY_EXISTS" in str(error):
            return pickle.loads(store.blocking_key_value_get_bytes(key, 60_000))  # type: ignore[union-attr]
        raise
    return result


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
def _threads(count: int, interrupted: Event) -> Iterator[ThreadPoolExecutor]:
    """Open a pool, which after an exception tells its threads to stop before it waits for them."""
    with ThreadPoolExecutor(count) as pool:
        try:
            yield pool
        except BaseException:
            interrupted.set()
            raise


def _chunks(items: Sequence[T], count: int) -> list[list[T]]:
    return [[items[i] for i in part] for part in np.array_split(np.arange(len(items)), count)]
