"""Draw numbered samples until a tolerance is met, on all cores and all processes.

A sample depends only on the seed and on its number, and samples are added up in the order of their
numbers. A result therefore does not depend on how many threads or processes have drawn it.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import islice
from math import ceil
from threading import Event
from typing import TypeVar

import jax
import numpy as np
from scipy import stats
from tqdm.auto import tqdm

from .budget import Budget, OutOfBudget
from .compiling import ALL_THREADS

R = TypeVar("R")

CONFIDENCE = 2.5
"""A sampling error is this many standard errors, and more for few samples."""
FEWEST = 16
"""The variance of fewer samples is not believed."""


class Mean:
    """The mean of equally shaped arrays and its standard error, by Welford's recurrence."""

    def __init__(self) -> None:
        self.count = 0
        self.mean = self._squares = np.zeros(())

    def add(self, sample: np.ndarray) -> None:
        """Count one more array."""
        self.count += 1
        change = sample - self.mean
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

    @property
    def band(self) -> np.ndarray:
        """The sampling error to report: the standard error at the `CONFIDENCE`."""
        return standard_errors(self.count) * self.error


def standard_errors(count: int) -> float:
    """Return the quantile of Student's t that matches `CONFIDENCE`, for `count` samples."""
    return float(stats.t.isf(stats.norm.sf(CONFIDENCE), max(count - 1, 1)))


def next_count(count: int, noise: np.ndarray, allowed: np.ndarray | float) -> int:
    """Return how many samples would bring the `noise` down to `allowed`, but at most half more."""
    return 4 * ceil(count * np.clip(np.max(noise / allowed) ** 2, 1.1, 1.5) / 4)


class Sampler:
    """Runs the samples of one call within its `budget`.

    Args:
        label: Names the samples in the progress bar.
        stream: Tells apart calls with one `seed` whose samples must be independent.
    """

    def __init__(self, budget: Budget, label: str, seed: int, stream: int = 0) -> None:
        self.budget = budget
        self._label = label
        self._seed, self._stream = seed, stream
        self._stop = Event()

    def generator(self, number: int, generation: int = 0) -> np.random.Generator:
        """Return the random numbers of the sample with this `number`, which may be −1.

        Args:
            generation: The number of earlier calls that have drawn numbers for the same sample.
        """
        return np.random.default_rng([self._seed, number + 1, self._stream, generation])

    def check_time(self) -> None:
        """Raise `OutOfBudget` if the time is up, or if nobody waits for the sample any more."""
        if self._stop.is_set():
            raise OutOfBudget
        self.budget.check()

    def means(
        self, draw: Callable[[np.random.Generator], np.ndarray], allowed: np.ndarray | float,
        work: float, n_threads: int = ALL_THREADS,
    ) -> Iterator[Mean]:  # fmt: skip
        """Yield the mean of `draw` after each batch, until its band is within what is `allowed`.

        Args:
            work: The work of one draw, which is charged to the budget.
        """
        mean = Mean()
        count = FEWEST

        def run(number: int) -> np.ndarray:
            self.check_time()
            return draw(self.generator(number))

        while not mean.count or not (mean.band <= allowed).all():
            numbers = range(mean.count, count)
            for sample in self.results(run, numbers, self._label, n_threads):
                mean.add(sample)
            self.budget.charge(work * len(numbers))
            yield mean
            count = next_count(count, mean.band, allowed)

    def add_all(
        self, samples: Iterable[R], add: Callable[[R], None], work_of: Callable[[R], float]
    ) -> None:
        """Pass each of the `samples` to `add`, and charge their work once they end, for any reason.

        If the work were charged earlier, the number of cores would decide where the budget ends.
        """
        work = 0.0
        try:
            for sample in samples:
                add(sample)
                work += work_of(sample)
        finally:
            self.budget.charge(work)

    def results(
        self, run: Callable[[int], R], numbers: range, name: str, n_threads: int
    ) -> Iterator[R]:
        """Yield `run` of each of `numbers`. The `name` tells apart runs with other settings.

        Raises:
            OutOfBudget: The time is up before the next one has ended.
        """
        waiting = iter(numbers)
        hidden = not self.budget.show_progress or jax.process_index() != 0
        options = {"desc": self._label, "bar_format": "{l_bar}{bar}| {n_fmt} [{elapsed}]"}
        bar = tqdm(total=numbers.stop, initial=numbers.start, disable=hidden, **options)

        def claim(number: int) -> Callable[[], R]:
            result = self.budget.sharing(f"{name}/{number}", partial(run, number), self.check_time)
            bar.update()
            return result

        with bar, ThreadPoolExecutor(n_threads, "vmcs") as pool:
            try:
                while some := list(islice(waiting, 64 * n_threads)):
                    claimed = list[Callable[[], R]]()
                    with suppress(OutOfBudget):
                        for result in pool.map(claim, some) if n_threads > 1 else map(claim, some):
                            claimed.append(result)
                    yield from (result() for result in claimed)
                    if len(claimed) < len(some):
                        raise OutOfBudget
            except BaseException:
                self._stop.set()
                raise
