"""Fill a `RuntimeLog` once at the end of a run, if no callback could have looked at it before.

NetKet grows a dozen arrays for each entry, which for a small lattice takes a tenth of the run.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import netket as nk
import numpy as np
from netket.utils import History


class BulkLog(nk.logging.AbstractLog):
    """A logger that keeps its entries, and passes them on to `log` when it is flushed."""

    def __init__(self, log: nk.logging.RuntimeLog) -> None:
        self._log = log
        self._entries: list[tuple[float, dict[str, Any]]] = []

    def __call__(self, step: float, item: dict[str, Any], variational_state: object = None) -> None:
        self._entries.append((step, item))

    def flush(self, variational_state: object = None) -> None:
        """Pass the entries on. NetKet logs the first and the last, and so sets the log's form."""
        entries, self._entries = self._entries, []
        # A `History` of one entry would take a list of one value for a vector.
        if len(entries) > 3:
            self._log(*entries[0])
            steps, items = zip(*entries[1:-1], strict=True)
            _extend(self._log.data, np.array(steps), items)
            entries = entries[-1:]
        for entry in entries:
            self._log(*entry)


def _extend(histories: Any, steps: np.ndarray, items: Sequence[Any]) -> None:
    """Append `items`, which are numbers, `Stats` or dictionaries of those, to their histories."""
    if isinstance(items[0], Mapping):
        for name in items[0]:
            _extend(histories[name], steps, [item[name] for item in items])
        return
    rows = [x.to_compound()[1] if hasattr(x, "to_compound") else {"value": x} for x in items]
    histories.append(History({key: np.array([row[key] for row in rows]) for key in rows[0]}, steps))
