"""Run numbered trajectories of a task side by side, and sum up what they give."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import islice
from threading import Event
from typing import TypeVar

import jax
import numpy as np
from tqdm.auto import tqdm

from netket_vmcs.methods.interface import Task
from netket_vmcs.numerics.budget import WORK_PER_SECOND, Budget, OutOfBudget
from netket_vmcs.numerics.compiling import ALL_THREADS
from netket_vmcs.numerics.memory import available_bytes
from netket_vmcs.operators.algebra.strings import dimension

R = TypeVar("R")

_KETS_PER_THREAD, _MEMORY_SHARE = 4, 1 / 8
"""A thread needs the memory of this many kets. Threads and kept kets get this share each."""
_LEAST_FOR_THREADS = 2048
"""Smaller kets spend most of their time in Python, where threads would only wait for each other."""


def affordable_kets(task: Task, dtype: np.dtype) -> int:
    """Return how many kets may be kept."""
    return int(_MEMORY_SHARE * available_bytes() / (dtype.itemsize * dimension(task.dims) + 200))


class Workers:
    """Runs trajectories on all cores, and on all processes that share the task.

    Each trajectory depends only on the seed and its number, and the results come in that order, so
    they do not depend on who has run them.
    """

    def __init__(self, task: Task, budget: Budget) -> None:
        self._task, self._budget, self._stop = task, budget, Event()

    def check_time(self) -> None:
        """Raise `OutOfBudget` if the time is up, or if nobody waits for the trajectory any more."""
        if self._stop.is_set():
            raise OutOfBudget
        self._budget.check()

    @property
    def work_in_reach(self) -> float:
        """About the most work that the budget allows."""
        return WORK_PER_SECOND * self._budget.max_seconds

    def charge(self, work: float) -> None:
        """Count `work` as done."""
        self._budget.charge(work)

    def results(
        self, run: Callable[[int], R], numbers: range, name: str, dtype: np.dtype
    ) -> Iterator[R]:
        """Yield `run` of each of `numbers`. The `name` tells apart runs with other settings.

        Raises:
            OutOfBudget: The time is up before the next one has ended.
        """
        task, waiting = self._task, iter(numbers)
        count = min(ALL_THREADS, 3 * affordable_kets(task, dtype) // _KETS_PER_THREAD)
        count = max(count, 1) if dimension(task.dims) >= _LEAST_FOR_THREADS else 1
        hidden = not self._budget.show_progress or jax.process_index() != 0
        options = {"desc": "trajectories", "bar_format": "{l_bar}{bar}| {n_fmt} [{elapsed}]"}
        bar = tqdm(total=numbers.stop, initial=numbers.start, disable=hidden, **options)

        def claim(number: int) -> Callable[[], R]:
            result = task.sharing(f"{name}/{number}", partial(run, number), self.check_time)
            bar.update()
            return result

        with bar, ThreadPoolExecutor(count, "vmcs") as pool:
            try:
                while some := list(islice(waiting, 64 * count)):
                    claimed = list[Callable[[], R]]()
                    with suppress(OutOfBudget):
                        for result in pool.map(claim, some) if count > 1 else map(claim, some):
                            claimed.append(result)
                    yield from (result() for result in claimed)
                    if len(claimed) < len(some):
                        raise OutOfBudget
            except BaseException:
                self._stop.set()
                raise


class Mean:
    """The mean of equally shaped arrays and its standard error, by Welford's recurrence."""

    def __init__(self) -> None:
        self.count, self.mean, self._squares = 0, np.zeros(()), np.zeros(())

    def add(self, sample: np.ndarray) -> None:
        """Count one more array."""
        self.count, change = self.count + 1, sample - self.mean
        self.mean = self.mean + change / self.count
        self._squares = self._squares + np.abs(change) ** 2 * (1 - 1 / self.count)

    @property
    def variance(self) -> np.ndarray:
        """The variance of one sample, which is infinite until there are two."""
        return self._squares / (self.count - 1) if self.count > 1 else self._squares + np.inf

    @property
    def error(self) -> np.ndarray:
        """The standard error of the mean."""
        return np.sqrt(self.variance / max(self.count, 1))
