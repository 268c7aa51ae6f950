"""Share independent work among the processes and devices of JAX's runtime."""

import json
import warnings
import weakref
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from threading import Event
from typing import Any, TypeVar

import jax
import numpy as np

from netket_vmcs.numerics.budget import unshared

from .board import Board, Missing
from .messages import Unsendable, decode, encode

T = TypeVar("T")
R = TypeVar("R")

_SECONDS_BETWEEN_POLLS = 2
"""A busy process asks this often whether another has failed."""
_calls: Counter[str] = Counter()


def own_share(items: Sequence[T]) -> list[T]:
    """Return this process's contiguous share of `items`."""
    return _chunks(items, jax.process_count())[jax.process_index()]


def map_over_devices(
    function: Callable[[list[T]], R], items: Sequence[T], interrupted: Event
) -> list[R]:
    """Give a chunk of `items` to each device of this process, each in a thread of its own.

    If the wait for the threads ends early, as by Ctrl-C, `interrupted` asks `function` to return.
    """

    def on_device(device: Any, chunk: list[T]) -> R:
        with jax.default_device(device):
            return function(chunk)

    devices = jax.local_devices()
    if len(devices) == 1:
        return [function(list(items))]
    with _threads(len(devices), interrupted) as pool:
        return list(pool.map(on_device, devices, _chunks(items, len(devices))))


def from_all_processes(work: Callable[[], list[Any]], interrupted: Event) -> list[Any]:
    """Do each process's `work`, and join the lists, whose items must be serialisable as JSON.

    If the work raises in one process, all of them stop and raise. They meet in the coordinator's
    store, since JAX's collective operations time out, and fail if two processes share a GPU.
    """
    if jax.process_count() == 1:
        return work()
    board = _next_board("joined")
    own, ranks = str(jax.process_index()), [*map(str, range(jax.process_count()))]

    def check_others() -> None:
        if board.is_claimed("failure"):
            raise RuntimeError(
                f"The work of process {board.read('failure', lambda: None).decode()} has ended "
                "with an error, so this one has stopped too. See the output of that process."
            )

    def part_of(rank: str) -> list[Any]:
        board.claim(rank)  # That process may be late, and only a claimed message is waited for.
        return json.loads(board.read(rank, check_others))

    try:
        with _threads(1, interrupted) as pool:
            job = pool.submit(work)
            while wait([job], _SECONDS_BETWEEN_POLLS).not_done:
                check_others()
        board.post(own, [memoryview(json.dumps(job.result()).encode())])
        return [item for rank in ranks for item in part_of(rank)]
    except BaseException:
        if board.claim("failure"):
            board.post("failure", [memoryview(own.encode())])
        raise
    finally:
        board.leave()


class Call:
    """A call that several processes may make with the same problem. None waits for others to join.

    Args:
        name: Returns a name of the problem that is the same on all processes.
    """

    def __init__(self, name: Callable[[], str]) -> None:
        self._board: Board | None = None
        if jax.process_count() > 1:
            self._board = _next_board(name())
            # A call that ends with an exception never gets to `first_to_finish`.
            self._abandon = weakref.finalize(self, self._board.abandon)

    def first_to_finish(self, result: R) -> R:
        """End the call, and return the result of whichever process has first finished it.

        Each process applies time limits by its own clock, so their results could otherwise differ.
        """
        if self._board is None:
            return result
        try:
            return self._share("result", lambda: result, lambda: None, like=result)()
        finally:
            self._abandon.detach()
            self._board.leave()
            self._board = None

    def share(
        self, name: str, job: Callable[[], R], check_time: Callable[[], None]
    ) -> Callable[[], R]:
        """Give a job to the first process that asks for it. This is the call's `Sharing`."""
        return self._share(f"jobs/{name}", job, check_time)

    def _share(
        self, name: str, job: Callable[[], R], check_time: Callable[[], None], like: object = None
    ) -> Callable[[], R]:
        """Do a job and post its result, or return a function that reads another process's."""
        board = self._board
        if board is None:
            return unshared(name, job, check_time)

        def read() -> R:
            try:
                return decode(board.read(name, check_time), like)
            except Missing:
                # If the other process has run out of time, this one may still have some.
                return job()

        if not board.claim(name):
            return read
        try:
            result = job()
            board.post(name, encode(result))
        except Unsendable as error:
            board.withdraw(name)
            warnings.warn(f"{error} Each process keeps its own result.", stacklevel=2)
        except BaseException:
            board.withdraw(name)
            raise
        return lambda: result


def _next_board(name: str) -> Board:
    """Open the board of a call. Those of one `name` are numbered, alike on every process."""
    _calls[name] += 1
    return Board.of_this_process(f"{name}-{_calls[name]}")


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
