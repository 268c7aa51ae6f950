"""Build the sparse matrix of a sum of local matrices on the whole lattice."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy import sparse

from netket_vmcs.operators.algebra.strings import Sites


def strides_of(sizes: Sequence[int]) -> np.ndarray:
    """Return the strides of the flat index, in which the first site is the slowest."""
    return np.cumprod([1, *sizes[:0:-1]])[::-1]


def embedded(
    blocks: Iterable[tuple[Sites, np.ndarray]], sizes: Sequence[int], rows: np.ndarray,
    labels: np.ndarray, check_time: Callable[[], None],
) -> sparse.csr_array:  # fmt: skip
    """Return the sparse sum of `blocks`, matrices on a few sites. Site i has `sizes[i]` values.

    Only the given `rows` of the full matrix are built, and columns with equal `labels` are added
    up. `check_time` is called before each block, and may raise.
    """
    strides = strides_of(sizes)
    shape = (len(rows), len(rows))
    digits = [digit.astype(np.int32) for digit in np.unravel_index(rows, sizes)]
    partial_sums: list[sparse.csr_array] = []
    for count, (sites, block) in enumerate(blocks, start=1):
        check_time()
        own = [sizes[site] for site in sites]
        offsets = strides[list(sites)] @ np.indices(own).reshape(len(sites), -1)
        local = np.ravel_multi_index([digits[site] for site in sites], own)
        part = sparse.csr_array(block.reshape(len(offsets), -1))[local]
        columns = np.repeat(rows - offsets[local], np.diff(part.indptr)) + offsets[part.indices]
        partial_sums.append(sparse.csr_array((part.data, labels[columns], part.indptr), shape))
        # Adding sums of like size keeps the time and the memory in proportion to the result.
        for _ in range((count & -count).bit_length() - 1):
            partial_sums.append(partial_sums.pop() + partial_sums.pop())
    return sum(reversed(partial_sums), sparse.csr_array(shape))
