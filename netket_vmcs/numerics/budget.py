"""What a call may spend: time on the clock, and work that is counted.

The clock only ever ends a computation. Every choice between computations goes by the counted
work, so that a call gives the same numbers on an idle and on a busy machine. The unit of work is
about one second on one core of a laptop, which lets it be compared with `max_seconds`.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from threading import Event
from typing import NoReturn, Protocol, Self, TypeVar

import numpy as np

R = TypeVar("R")

WORK_PER_SECOND = 3.0
"""Work that runs on all cores is taken to go this fast. No choice depends on their real number."""
_WORK_PER_FLOP = 3e-11
_OVERTIME = 0.3
"""What cannot be cut short, or is needed for any result, may end this share of the time late."""


class OutOfBudget(Exception):
    """The time is up, or the work that was allowed has been done."""


class Sharing(Protocol):
    """Does the `job` with this `name`, unless another process has claimed it first.

    It returns a function that gives the job's result. That function waits for the other process if
    need be, and calls `check_time` while it does.
    """

    def __call__(
        self, name: str, job: Callable[[], R], check_time: Callable[[], None]
    ) -> Callable[[], R]: ...


def unshared(name: str, job: Callable[[], R], check_time: Callable[[], None]) -> Callable[[], R]:
    """Do the `job` at once. This is the `Sharing` of a single process."""
    result = job()
    return lambda: result


@dataclass
class Budget:
    """A deadline, and a count of the work done so far.

    Attributes:
        max_seconds: The user's argument, for messages and for shares of the work.
        deadline: When the time is up, on the clock of `time.monotonic`.
        show_progress: Whether runs show a progress bar.
        sharing: Lets other processes that make the same call take over named jobs.
        share: The share of `max_seconds` that this budget has been given.
        allowance: The most work that may be done.
        work: The work done so far.
        parent: The budget that this one is a part of, and that its work is also charged to.
        is_short_of_time: Whether the clock has ended or shortened any work on this budget.
        interrupted: Another thread sets it to pass on Ctrl-C, which only the main thread gets.
    """

    max_seconds: float
    deadline: float
    show_progress: bool = False
    sharing: Sharing = unshared
    share: float = 1.0
    allowance: float = np.inf
    work: float = 0.0
    parent: "Budget | None" = None
    is_short_of_time: bool = False
    interrupted: Event = field(default_factory=Event)

    @classmethod
    def starting_now(cls, max_seconds: float, show_progress: bool = False) -> Self:
        """Start the clock."""
        return cls(max_seconds, time.monotonic() + max_seconds, show_progress)

    def part(self, time_share: float = 1.0, allowance: float = np.inf) -> "Budget":
        """Set aside a share of the time that is left, and at most the work `allowance`."""
        deadline = time.monotonic() + time_share * self.seconds_left
        allowance = min(allowance, self.allowance - self.work)
        share = time_share * self._share_left
        return replace(
            self, deadline=deadline, share=share, allowance=allowance, work=0.0, parent=self,
            is_short_of_time=False,
        )  # fmt: skip

    def extended(self, share: float) -> "Budget":
        """Set aside the time that is left, but at least a `share` of `max_seconds`."""
        deadline = max(self.deadline, time.monotonic() + share * self.max_seconds)
        return replace(self.part(), deadline=deadline, share=max(self._share_left, share))

    @property
    def work_left(self) -> float:
        """The work that is expected to fit into what is left, by the count and not the clock."""
        return max(min(self._share_left * self.max_seconds, self.allowance - self.work), 1e-300)

    @property
    def _share_left(self) -> float:
        """A quarter always counts as left, since the machine may be faster than the count."""
        return max(self.share - self.work / self.max_seconds, self.share / 4)

    @property
    def seconds_left(self) -> float:
        """The time until the deadline, which is negative once that has passed."""
        return self.deadline - time.monotonic()

    def charge(self, work: float) -> None:
        """Count `work` as done."""
        self.work += work
        if self.parent is not None:
            self.parent.charge(work)

    def check(self) -> None:
        """Raise `OutOfBudget` if the deadline has passed or the allowance is used up."""
        if self.work > self.allowance:
            raise OutOfBudget
        if self.seconds_left < 0:
            self.run_out_of_time()
        self.check_overtime()

    def spend(self, work: float) -> None:
        """Charge the `work` of a computation that cannot be cut short, unless it would end late."""
        self.check_overtime(work)
        self.charge(work)

    def check_overtime(self, work: float = 0.0) -> None:
        """Raise `OutOfBudget` if it is well past the deadline, or would be after `work` more."""
        if self.interrupted.is_set():
            raise KeyboardInterrupt
        if work > self.seconds_left + _OVERTIME * self.max_seconds:
            self.run_out_of_time()

    def run_out_of_time(self) -> NoReturn:
        """End the present work because of the clock, whether or not the deadline has passed."""
        self.is_short_of_time = True
        raise OutOfBudget


def dense_work(size: float) -> float:
    """Estimate the work of multiplying or factorising dense matrices with `size` rows."""
    return _WORK_PER_FLOP * size**3


def product_work(n_entries: float, size: float) -> float:
    """Estimate the work of one step of a Krylov method, for a sparse matrix with `size` rows.

    Beside the product with its `n_entries`, each step makes a vector orthogonal to some dozens.
    """
    return 2e-4 + 1.2e-9 * n_entries + 4e-8 * size
