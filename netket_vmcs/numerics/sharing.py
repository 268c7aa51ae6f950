"""How a method hands out parts of its work to the other processes of a distributed run."""

from collections.abc import Callable
from typing import Protocol, TypeVar

R = TypeVar("R")


class Sharing(Protocol):
    """Does the `job` with this `name`, unless another process has claimed it first.

    It returns a function that gives the job's result. That function waits for the other process if
    need be, and calls `check_time` while it does.
    """

    def __call__(
        self, name: str, job: Callable[[], R], check_time: Callable[[], None]
    ) -> Callable[[], R]: ...


def unshared(name: str, job: Callable[[], R], check_time: Callable[[], None]) -> Callable[[], R]:
    """Be the `Sharing` of a single process."""
    result = job()
    return lambda: result
