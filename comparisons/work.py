"""Read off the work that the package counts."""

from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

from netket_vmcs.numerics.budget import Budget


@contextmanager
def counted_work() -> Iterator[list[float]]:
    """Yield a list that receives all work which is charged to any call."""
    charges: list[float] = []
    charge = Budget.charge

    def noted(budget: Budget, work: float) -> None:
        if budget.parent is None:
            charges.append(work)
        charge(budget, work)

    with mock.patch.object(Budget, "charge", noted):
        yield charges
