"""Tell a boson, whose highest level is a cut-off, from a spin or a qudit by what acts on it."""

from collections import defaultdict
from collections.abc import Hashable, Iterable

import numpy as np

from netket_vmcs.operators.algebra.basis import from_coefficients
from netket_vmcs.operators.algebra.strings import Dims, Sites, Strings


def find_bosons(operators: Iterable[Strings], dims: Dims) -> Sites:
    """Find the sites of over two levels on which a bosonic ladder operator acts.

    A ladder operator is recognised by the elements √n beside the diagonal. The `operators` may be
    superoperators, on two copies of the sites.
    """
    factors: dict[tuple[int, Hashable], dict[int, complex]] = defaultdict(dict)
    for index, operator in enumerate(operators if max(dims) > 2 else ()):
        for string, coefficient in operator.terms.items():
            for k, (site, letter) in enumerate(string):
                factors[site, (index, string[:k] + string[k + 1 :])][letter] = coefficient
    found = set()
    for (site, _), letters in factors.items():
        if (site := site % len(dims)) not in found and _has_sqrt_n_elements(letters, dims[site]):
            found.add(site)
    return tuple(sorted(found))


def _has_sqrt_n_elements(letters: dict[int, complex], dim: int) -> bool:
    matrix = from_coefficients(np.array([letters.get(a, 0) for a in range(dim**2)]))
    ratios = np.array([matrix.diagonal(1), matrix.diagonal(-1)]) / np.sqrt(np.arange(1, dim))
    is_there = np.abs(ratios[:, 0]) > 1e-9 * np.abs(matrix).max()
    return dim > 2 and bool((is_there & np.isclose(ratios, ratios[:, :1], 1e-6, 0).all(1)).any())
