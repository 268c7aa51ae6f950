"""Show results as HTML tables, which is what Jupyter asks of them."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape

import numpy as np

from netket_vmcs.operators.types import Name

_MOST_ROWS = 24
"""Of a longer table, only the first and the last rows are shown."""


def with_error(value: complex, error: float) -> str:
    """Write a value to the second digit of its error, but to at most six digits of its own."""
    if not np.isfinite(value):
        return "no value"
    precision = max(error if np.isfinite(error) else 0, 1e-4 * abs(value), 1e-12)
    decimals = 1 - int(np.floor(np.log10(precision)))
    parts = [round(part, decimals) + 0.0 for part in (value.real, value.imag)]
    text = f"{parts[0]:.{max(decimals, 0)}f}"
    text += f"{parts[1]:+.{max(decimals, 0)}f}i" if parts[1] else ""
    return f"{text} ± {error:.1e}" if np.isfinite(error) else f"{text} ± unknown"


def html_table(caption: str, header: Iterable[object], rows: Sequence[Iterable[object]]) -> str:
    """Return a table whose cells are escaped."""

    def line(tag: str, cells: Iterable[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    header = list(header)
    half = _MOST_ROWS // 2
    if len(rows) > _MOST_ROWS:
        caption += f" {len(rows) - _MOST_ROWS} of {len(rows)} rows are not shown."
        rows = [*rows[:half], ["…"] * len(header), *rows[-half:]]
    body = "".join(line("td", row) for row in rows)
    head = f"<caption>{escape(caption)}</caption><thead>{line('th', header)}</thead>"
    return f"<table>{head}<tbody>{body}</tbody></table>"


def last_values(
    expect: Mapping[Name, np.ndarray], error: Mapping[Name, np.ndarray],
    parts: Mapping[str, Mapping[Name, np.ndarray]],
) -> list[list[object]]:  # fmt: skip
    """Return a row for each observable: its name, last value, largest error and largest part."""
    rows: list[list[object]] = []
    for name, values in expect.items():
        values, errors = np.atleast_1d(values), np.atleast_1d(error[name])
        sizes = {part: np.max(own[name], initial=0) for part, own in parts.items() if name in own}
        source = max(sizes, key=sizes.__getitem__) if any(sizes.values()) else ""
        is_number = values.ndim == 1 and values.size and values.dtype.kind in "iufc"
        last = with_error(values[-1].item(), errors[-1]) if is_number else "no number"
        rows.append([name, last, f"{np.max(errors, initial=0):.1e}", source])
    return rows
