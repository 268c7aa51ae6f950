"""The equations linearised about a symmetric state, for changes with any wavevector."""

import numpy as np
from scipy import sparse

from netket_vmcs.methods.cumulants.ansatz import Cumulants
from netket_vmcs.methods.cumulants.hierarchy.hierarchy import Hierarchy
from netket_vmcs.methods.cumulants.hierarchy.table import Table
from netket_vmcs.methods.cumulants.strings.keys import LETTER, LETTER_BITS, encode
from netket_vmcs.methods.cumulants.strings.sets import Lattice, StringSet, moved
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.symmetry.group import Group
from netket_vmcs.operators.symmetry.translations import find_translations


class Sectors:
    """The wavevectors of a lattice, and the tables that all linearisations of a model share."""

    def __init__(self, model: Model, group: Group) -> None:
        dims = model.hilbert.shape
        self.couplings = model.couplings
        self.translations = find_translations(group)
        self.periodic = Lattice(self.translations.group, dims)
        self.plain = Lattice(Group.of(None, len(dims)), dims)
        self.table = Table(self.plain, model.pieces, np.ones(self.plain.n_means, bool))

    def __len__(self) -> int:
        return len(self.translations.characters)


class Linearisation:
    """The Jacobian about a state, in the rows of the strings of one unit cell.

    Attributes:
        codes: The strings of one unit cell.
        orbit: The row of each of those strings in the state's own set.
    """

    def __init__(self, sectors: Sectors, state: Cumulants) -> None:
        group, elements, characters = sectors.translations
        codes = state.strings.unfolded(sectors.periodic).codes
        sites = group.to_first(codes >> LETTER_BITS)
        self.codes = codes = encode(sites, codes & LETTER)
        self.orbit = state.strings.find(codes)

        own = np.unique(sites[codes > 0])
        near = np.union1d(own, sectors.couplings[own].indices)
        near = np.union1d(near, sectors.couplings[near].indices)
        reaches = np.isin(elements[:, own], near).any(axis=1)
        images = np.concatenate([moved(codes, element) for element in elements[reaches]])
        # The identity is the first element, so the cell's strings come right after the means.
        every = sectors.plain.distinct(np.concatenate([sectors.plain.mean_strings(), images]))
        strings = StringSet(sectors.plain, every)
        self._images = strings.find(images)
        self._characters = characters[:, reaches]
        rows = self._images[: len(codes)]

        hierarchy = Hierarchy(strings, sectors.table, rows=rows)
        values = state.on(strings).values[0]
        means = np.flatnonzero(np.isin(every[: sectors.plain.n_means, 0] >> LETTER_BITS, near))
        self._rows = hierarchy.full_jacobian(sectors.table.packed[0], values, means)

    def matrix(self, sector: int) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the Jacobian at one wavevector, and the rows of `codes` that it acts on.

        A string that a translation maps to itself is absent at some wavevectors.
        """
        size = len(self.codes)
        phases = self._characters[sector]
        phases = phases.real if np.abs(phases.imag).max() < 1e-12 else phases
        columns = np.tile(np.arange(size), len(phases))
        shape = (self._rows.shape[1], size)
        waves = sparse.csr_array((np.repeat(phases, size), (self._images, columns)), shape)
        own = waves[self._images[:size]].diagonal().real
        kept = np.flatnonzero(own > 0.5)
        return self._rows[kept] @ waves[:, kept] @ sparse.diags_array(1 / own[kept]), kept
