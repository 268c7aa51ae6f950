"""The phases of the levels that a generator cannot tell, and the sectors that it therefore keeps.

An element |a⟩⟨b| of a site has a *charge*: +1 for the level a of its kind, and −1 for b. Each entry
of a generator shifts the total charge by some integer vector. Two charges lie in one *sector* if
they differ by a sum of such shifts. That covers a conserved number of excitations, and a parity.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from netket_vmcs.operators.algebra.basis import along_axes

from .kinds import ByKinds, Kinds, Legs, to_units

_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Charges:
    """The shifts that a generator can make.

    Attributes:
        shifts: A basis of them in echelon form, (any number, levels of all kinds).
    """

    dims: tuple[int, ...]
    shifts: np.ndarray

    @classmethod
    def of(cls, kinds: Kinds, generators: Iterable[ByKinds]) -> "Charges":
        """Find the shifts of all `generators`."""
        found = [shifts_of(kinds, generator) for generator in generators]
        return cls(kinds.dims, _echelon(np.unique(np.concatenate(found), axis=0)))

    def sector(self, charges: np.ndarray) -> np.ndarray:
        """Reduce `charges` (…, levels), so that those of one sector become equal."""
        for shift in self.shifts:
            first = np.flatnonzero(shift)[0]
            charges = charges - (charges[..., first] // shift[first])[..., None] * shift
        return charges

    def averaged(self, legs: Legs, moments: np.ndarray) -> np.ndarray:
        """Average the `moments` of some sites over the phases, which leaves only the sector 0."""
        changes = [to_units(self.dims[kind]) for kind in legs]
        elements = along_axes(changes, moments)
        elements *= ~self._sectors_of(legs).any(axis=-1)
        return along_axes((len(change) ** 0.5 * change.conj().T for change in changes), elements)

    def split(self, operator: ByKinds) -> dict[tuple[int, ...], ByKinds]:
        """Return the part of `operator` in each sector."""
        parts: dict[tuple[int, ...], ByKinds] = {}
        for legs, tensor in operator.items():
            changes = [to_units(self.dims[kind]) for kind in legs]
            elements, sectors = along_axes(changes, tensor), self._sectors_of(legs)
            is_there = np.abs(elements) > _ROUNDING * np.abs(elements).max()
            for sector in np.unique(sectors[is_there], axis=0):
                own = elements * (sectors == sector).all(axis=-1)
                part = along_axes(map(np.linalg.inv, changes), np.asarray(own))
                parts.setdefault(tuple(sector.tolist()), {})[legs] = part
        return parts

    def _sectors_of(self, legs: Legs) -> np.ndarray:
        """Return the sector of each product of elements of these sites, (D, D, …, levels)."""
        total = np.zeros(sum(self.dims), int)
        for kind in legs:
            total = total[..., None, :] + unit_charges(self.dims, kind)
        return self.sector(total)


@cache
def unit_charges(dims: tuple[int, ...], kind: int) -> np.ndarray:
    """Return the charge of each element of a site's density matrix, (D, levels of all kinds)."""
    levels = np.eye(dims[kind], sum(dims), sum(dims[:kind]), int)
    return (levels[:, None] - levels).reshape(-1, sum(dims))


def shifts_of(kinds: Kinds, generator: ByKinds) -> np.ndarray:
    """Return the distinct shifts of the charge that a generator's entries make, and 0."""
    found = [np.zeros((1, sum(kinds.dims)), int)]
    for legs, tensor in generator.items():
        sizes = np.abs(kinds.in_units(legs, tensor))
        entries = np.argwhere(sizes > _ROUNDING * sizes.max())
        tables = [unit_charges(kinds.dims, kind) for kind in legs]
        signed = zip([*tables, *(-table for table in tables)], entries.T, strict=True)
        found.append(sum((table[index] for table, index in signed), found[0]))
    return np.unique(np.concatenate(found), axis=0)


def _echelon(rows: np.ndarray) -> np.ndarray:
    """Return a basis of the integer combinations of `rows`, by Euclid's algorithm."""
    basis = []
    for column in range(rows.shape[1]):
        while len(active := np.flatnonzero(rows[:, column])):
            least = active[np.abs(rows[active, column]).argmin()]
            pivot = rows[least] * np.sign(rows[least, column])
            rows = rows - np.outer(rows[:, column] // pivot[column], pivot)
            if rows[:, column].any():
                rows[least] = pivot
            else:
                basis.append(pivot)
    return np.array(basis, int).reshape(-1, rows.shape[1])
