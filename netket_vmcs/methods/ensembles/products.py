"""Write a sum over sets of distinct sites as products of sums over all sites.

A product of sums Σᵢ Xᵢ Σⱼ Yⱼ is the sum over distinct sites plus Σᵢ (XY)ᵢ. In general it has one
such part for each way in which its factors can share sites. Subtracting those parts leaves products
of sums alone, in which a collective jump no longer acts on any site by itself.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from math import factorial, prod

import numpy as np

from .kinds import ByKinds, Legs, symmetrised

_ROUNDING = 1e-12


def as_products(generator: ByKinds) -> ByKinds:
    """Return tensors each of whose pairs of indices stands for a sum over all sites of its kind."""
    left = {legs: tensor / _n_orders(legs) for legs, tensor in generator.items()}
    sizes = {legs: np.abs(tensor).max() for legs, tensor in left.items()}
    found = {}
    while left:
        legs = max(left, key=len)
        tensor = symmetrised(left.pop(legs), legs)
        found[legs] = tensor * (np.abs(tensor) > _ROUNDING * sizes[legs])
        for blocks in _sharings(legs):
            if len(blocks) < len(legs):
                fewer = tuple(legs[block[0]] for block in blocks)
                part = _multiplied(tensor, blocks)
                left[fewer] = left.get(fewer, 0) - part
                sizes[fewer] = max(sizes.get(fewer, 0), np.abs(part).max())
    return {legs: tensor for legs, tensor in found.items() if tensor.any()}


def _n_orders(legs: Legs) -> int:
    return prod(map(factorial, Counter(legs).values()))


def _sharings(legs: Legs) -> Iterator[list[list[int]]]:
    """Yield all partitions of the legs into blocks of one kind."""
    if not legs:
        yield []
        return
    last = len(legs) - 1
    for blocks in _sharings(legs[:-1]):
        yield [*blocks, [last]]
        for k, block in enumerate(blocks):
            if legs[block[0]] == legs[last]:
                yield [*blocks[:k], [*block, last], *blocks[k + 1 :]]


def _multiplied(tensor: np.ndarray, blocks: list[list[int]]) -> np.ndarray:
    """Multiply the matrices of the legs in each block, in their order."""
    n_legs = tensor.ndim // 2
    columns = list(range(n_legs, 2 * n_legs))
    for block in blocks:
        for leg, following in pairwise(block):
            columns[leg] = following
    kept = [block[0] for block in blocks] + [columns[block[-1]] for block in blocks]
    return np.einsum(tensor, [*range(n_legs), *columns], kept)
