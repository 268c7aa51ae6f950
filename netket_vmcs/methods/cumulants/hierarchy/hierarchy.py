"""The equations of motion of a set of cumulants, as fixed lists of products."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from netket_vmcs.methods.cumulants.strings.sets import StringSet
from netket_vmcs.methods.cumulants.tuning import TUNING
from netket_vmcs.numerics.compiling import N_THREADS, in_threads
from netket_vmcs.numerics.memory import RUNTIME_BYTES, require_bytes

from .evaluation import multiply, multiply_linear, pull_back_linear, pull_back_products
from .products import Scratch, Screen, list_products, partitions
from .table import Table

_ROWS_AT_ONCE = 2048
"""A thread lists the products of at most this many strings at a time."""
_SMALL = 6000
"""For a set with more strings than this, the Jacobian has only the products of one factor."""
_FEW_MEANS = 200
"""With more nonzero means than this, the Jacobian takes the coefficients as constant."""
_WORTH_A_THREAD = 300_000
"""A list with fewer integers than this is evaluated before another thread would have started."""


class _Part(NamedTuple):
    """The products of the rows from `first` on. See `list_products`."""

    first: int
    stream: np.ndarray
    ends: np.ndarray


class Hierarchy:
    """The right-hand side κ̇ = Σ coefficient × κ κ …, for one set of n strings and one table.

    Attributes:
        dropped: The sum of the squared effects of the products that `screen` has left out.
        n_bytes: The memory of the lists of products.
    """

    def __init__(
        self, strings: StringSet, table: Table, screen: Screen | None = None,
        check_time: Callable[[], None] = lambda: None, rows: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        """List the products. If `rows` is given, only those strings get an equation."""
        self.strings, self.table = strings, table
        self.n_bytes = 0
        n = len(strings)
        listed = slice(None) if rows is None else rows
        screen = screen or Screen(np.ones(n), np.ones(len(table.entries.acts)), np.ones(n), 0.0)
        self._screen = screen._replace(worth=screen.worth[listed])
        self._codes = strings.codes[listed]
        self._n_rows = n_rows = len(self._codes)
        self._index = strings.index  # It is cached, and must be built before the threads start.
        self._dropped = np.zeros(n_rows)
        self._check_time = check_time
        step = min(_ROWS_AT_ONCE, max(n_rows // (4 * N_THREADS), 128))
        stretches = list(pairwise([*range(0, n_rows, step), n_rows]))
        parts = [part for found in in_threads(self._list_products, stretches) for part in found]
        self.dropped = float(self._dropped.sum())
        self._parts = _merged(parts, N_THREADS if self.n_bytes > 4 * _WORTH_A_THREAD else 1)

    @property
    def work_per_call(self) -> float:
        """The work of one `velocity`, in the unit of `numerics.budget`."""
        n_bytes = self.n_bytes + 32 * len(self.table.entries.acts)
        return TUNING.work_per_call + TUNING.work_per_byte * n_bytes

    def velocity(self, packed: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the rates of change of the means and the cumulants `values`, (n,)."""
        coefficients, factors = self._operands(packed, values)
        rates = np.empty(self._n_rows)
        in_threads(lambda part: multiply(*part, coefficients, factors, rates), self._parts)
        return rates

    def pull_back(
        self, packed: np.ndarray, values: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives of `weights` · `velocity` by the `values` and by `packed`."""
        arrays = self._operands(packed, values)
        n_means = len(self.table.live)

        def pull(part: _Part) -> list[np.ndarray]:
            sums = [np.zeros(len(array)) for array in arrays]
            pull_back_products(*part, *arrays, weights, *sums)
            return sums

        found = zip(*in_threads(pull, self._parts), strict=True)
        by_coefficients, by_factors = (sum(others, first) for first, *others in found)
        by_packed, by_factors[:n_means] = self.table.pull_back(
            packed, values[:n_means], by_coefficients
        )
        return by_factors[:-1], by_packed

    def _operands(self, packed: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients, and the factors: zero for each mean, the cumulants, and 1."""
        n_means = len(self.table.live)
        factors = np.empty(len(values) + 1)
        factors[:n_means], factors[n_means:-1], factors[-1] = 0, values[n_means:], 1
        return self.table.coefficients(packed, values[:n_means]), factors

    def products(self, most_factors: int | None = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield batches of P products: their rows (P,), and their entry and factors (P, 1 + F)."""
        for first, stream, ends in self._parts:
            lengths = np.diff(ends.ravel(), prepend=0).reshape(ends.shape)
            kinds = np.repeat(np.indices(ends.shape, np.int8)[1].ravel(), lengths.ravel())
            for kind in range(most_factors or ends.shape[1]):
                rows = first + np.repeat(np.arange(len(ends)), lengths[:, kind] // (kind + 2))
                yield rows, stream[kinds == kind].reshape(-1, kind + 2).astype(np.int32)

    def jacobian(self, packed: np.ndarray, values: np.ndarray) -> sparse.csr_array:
        """Return the Jacobian of `velocity`, or on a large set that of its linear part.

        For a large set or many means, it leaves out how the coefficients depend on the means.
        """
        means = np.flatnonzero(self.table.live)
        is_small = len(values) <= _SMALL
        if is_small and len(means) <= _FEW_MEANS:
            return self.full_jacobian(packed, values, means)
        return self._by_products(packed, values, None if is_small else 1)

    def full_jacobian(
        self, packed: np.ndarray, values: np.ndarray, means: np.ndarray
    ) -> sparse.csr_array:
        """Return the Jacobian of `velocity`, with finite differences in the columns `means`."""
        total = self._by_products(packed, values, None)
        columns = []
        for mean in means:
            step = 1e-4 * (np.arange(len(values)) == mean)
            change = self.velocity(packed, values + step) - self.velocity(packed, values - step)
            columns.append(sparse.csc_array(change[:, None] / 2e-4))
        order = np.arange(len(values))
        order[means] = len(values) + np.arange(len(means))
        return sparse.csr_array(sparse.hstack([total, *columns], "csc")[:, order])

    def _by_products(
        self, packed: np.ndarray, values: np.ndarray, most_factors: int | None
    ) -> sparse.csr_array:
        """Differentiate the products of up to `most_factors` factors, at fixed coefficients."""
        coefficients, factors = self._operands(packed, values)
        total = sparse.csr_array((self._n_rows, len(factors)))
        for rows, products in self.products(most_factors):
            for k in range(1, products.shape[1]):
                others = factors[np.delete(products, [0, k], axis=1)].prod(axis=1)
                entries = (coefficients[products[:, 0]] * others, (rows, products[:, k]))
                total += sparse.csr_array(entries, total.shape)
        return total[:, :-1]

    def apply_linear(self, coefficients: np.ndarray, probes: np.ndarray) -> np.ndarray:
        """Apply the equations' linear part to `probes` (n, 4)."""
        factors = np.concatenate([probes, np.zeros_like(probes[:1])])
        out = np.empty((self._n_rows, probes.shape[1]), probes.dtype)
        in_threads(lambda part: multiply_linear(*part, coefficients, factors, out), self._parts)
        return out

    def apply_transpose(self, coefficients: np.ndarray, probes: np.ndarray) -> np.ndarray:
        """Apply the transpose of the equations' linear part to `probes` (n, 4)."""

        def pull(part: _Part) -> np.ndarray:
            out = np.zeros((len(self.strings) + 1, probes.shape[1]), probes.dtype)
            pull_back_linear(*part, coefficients, probes, out)
            return out[:-1]

        first, *others = in_threads(pull, self._parts)
        return sum(others, first)

    def admit(self, codes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return up to `count` strings that add the first of `codes`, and each one's row there."""
        return codes[:count], np.arange(min(len(codes), count))

    def _list_products(self, rows: tuple[int, int]) -> list[_Part]:
        first, end = rows
        lattice, entries = self.strings.lattice, self.table.entries
        n_legs = entries.sites.shape[1]
        parts = []
        room = 1 << 16
        fixed = (lattice.geometry, self._index, entries, partitions(n_legs), self._screen)
        while first < end:
            self._check_time()
            stream = np.empty(16 * room, np.int32)
            ends = np.empty((end - first, 2 * n_legs - 1), np.int64)
            self._dropped[first:end] = 0
            outputs = (Scratch.of_size(n_legs, room), stream, ends, self._dropped)
            done = list_products(*fixed, self._codes, lattice.n_means, first, *outputs)
            if done:
                parts.append(_Part(first, stream[: ends[done - 1, -1]].copy(), ends[:done]))
                self.n_bytes += parts[-1].stream.nbytes
            else:
                room *= 4
            first += done
            if max(self.n_bytes, 200 * room) > 1e8:
                advice = f"It has {len(self.strings)} strings. Lower `n_strings`."
                require_bytes(RUNTIME_BYTES + 2.5 * self.n_bytes + 200 * room, advice)
        return parts


def _merged(parts: list[_Part], count: int) -> list[_Part]:
    """Join neighbouring parts, so that there are `count` parts of about the same length."""
    lengths = np.array([len(part.stream) for part in parts])
    before = np.cumsum(lengths) - lengths
    share = (before + lengths // 2) * count // (lengths.sum() + 1)
    merged = []
    for members in (np.flatnonzero(share == k) for k in np.unique(share)):
        ends = [parts[k].ends + (before[k] - before[members[0]]) for k in members]
        stream = np.concatenate([parts[k].stream for k in members])
        merged.append(_Part(parts[members[0]].first, stream.view(np.uint32), np.concatenate(ends)))
    return merged
