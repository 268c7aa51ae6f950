"""Two-time correlations, as observables on a lattice with `Probes`."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from netket_vmcs.operators.algebra.strings import Strings, add
from netket_vmcs.operators.probes import Probes
from netket_vmcs.operators.symmetry.group import Group

from .observables import Observables


class Responses(Observables):
    """The correlators Tr(a S ρ) of each operator a and its kick S. The probes hold S − ⟨S⟩.

    Args:
        means: ⟨S⟩ for each kick, (M,), or zeros for connected correlations.
        sizes: The scale of each correlator, (M,). The coefficients would overestimate it, since
            strings far from the kick are nearly zero.
    """

    def __init__(
        self, operators: Sequence[Strings], probes: Probes, means: np.ndarray, sizes: np.ndarray
    ) -> None:
        alone = [
            add(a.dims, [a * mean] if mean else [])
            for a, mean in zip(operators, means, strict=True)
        ]
        super().__init__(alone, probes.group)
        strings = Observables(operators, Group.of(None, len(operators[0].dims)))
        blocks = []
        used = np.flatnonzero(probes.amounts.any(axis=0))
        done = 0
        for sites, letters in strings.batches if len(used) else ():
            coefficients = strings.matrix[:, done : (done := done + len(sites))].toarray()
            batch, columns = _with_probes(sites, letters, probes.letters[used], probes.group)
            block = np.zeros((len(operators), len(batch[0])), complex)
            for row, amounts, own in zip(block, probes.amounts[:, used], coefficients, strict=True):
                r, t = np.flatnonzero(amounts), np.flatnonzero(own)
                np.add.at(row, columns[np.ix_(r, t)], np.outer(amounts[r], own[t]))
            self.batches.append(batch)
            blocks.append(sparse.csr_array(block))
        self.matrix = sparse.hstack([self.matrix, *blocks], format="csr")
        self.is_hermitian[:] = False
        self.sizes = sizes
        self.bounds = sizes
        # The errors of all orbits add up in a response, where those of means are averaged.
        self.emphasis = len(probes.group.first) ** 0.5

    def beyond_range(self, values: np.ndarray) -> np.ndarray:
        """A correlator is no expectation value, so its operator's range does not bound it."""
        return np.zeros(values.shape)


def _with_probes(
    sites: np.ndarray, letters: np.ndarray, probes: np.ndarray, group: Group
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """Return the distinct products of R probe letters with T strings, and their indices (R, T)."""
    factors = np.random.default_rng(0).integers(2**63, size=(2, sites.shape[1] + 1))

    def product(probe: np.ndarray) -> np.ndarray:
        moved = group.to_first(np.append(probe[0], sites)[None])[0]
        parts = ((moved[0], moved[1:].reshape(sites.shape)), (probe[1], letters))
        return np.stack([np.insert(rest, 0, first, axis=1) for first, rest in parts], axis=1)

    keys = np.array([np.tensordot(product(probe), factors) for probe in probes])
    _, first, columns = np.unique(keys, return_index=True, return_inverse=True)
    owner, string = np.divmod(first, len(sites))
    distinct = np.zeros((len(first), *factors.shape), int)
    for r in np.unique(owner):
        distinct[owner == r] = product(probes[r])[string[owner == r]]
    return (distinct[:, 0], distinct[:, 1]), columns.reshape(keys.shape)
