"""Half of the equations, where the model conserves Sz but for incoherent loss and gain.

A quarter turn of all sites about z then keeps the Liouvillian. It takes each string to ± another,
its twin, as σx σx to σy σy. With R that map, the velocity obeys f(Rκ) = R f(κ), so one string of
each pair needs a list of products, and a state with Rκ = κ needs one pass through those.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from netket_vmcs.methods.cumulants.strings.keys import LETTER, LETTER_BITS, MAX_LENGTH, encode
from netket_vmcs.methods.cumulants.strings.sets import Lattice, StringSet
from netket_vmcs.operators.algebra.basis import quarter_rotation
from netket_vmcs.operators.model import Model

from .hierarchy import Hierarchy
from .products import Screen
from .table import Table

_ROUNDING = 1e-14


def build_hierarchy(
    model: Model, strings: StringSet, table: Table, screen: Screen | None = None,
    check_time: Callable[[], None] = lambda: None,
) -> Hierarchy:  # fmt: skip
    """A `HalfHierarchy` if the turn keeps the model, the means that can arise, and the set."""
    lattice, live = strings.lattice, strings.codes[: len(table.live)][table.live]
    if lattice.dims == model.hilbert.shape and model.has_equal_sites:
        images, signs = turned(lattice, live)
        if np.array_equal(images, live) and (signs > 0).all() and model.has_quarter_rotation:
            images, signs = turned(lattice, strings.codes)
            if (partners := strings.find(images)).min() >= 0:
                return HalfHierarchy(strings, table, screen, check_time, partners, signs)
    return Hierarchy(strings, table, screen, check_time)


class HalfHierarchy(Hierarchy):
    """Lists the products of the first string of each pair, and is exact for any cumulants."""

    def __init__(
        self, strings: StringSet, table: Table, screen: Screen | None,
        check_time: Callable[[], None], partners: np.ndarray, signs: np.ndarray,
    ) -> None:  # fmt: skip
        """The turn takes each string to its entry of `signs` times the string `partners`."""
        every = np.arange(len(strings))
        rows = np.flatnonzero(every <= partners)
        super().__init__(strings, table, screen, check_time, rows)
        # A string that is minus itself gets half of each, and so stays at zero without rounding.
        shares = np.where(every == partners, 0.5, 1).astype(signs.dtype)
        self._rotation = sparse.csr_array((signs, (every, partners)))
        self._to_own = sparse.diags_array(shares, format="csc")[:, rows]
        self._to_image = self._rotation.T @ self._to_own
        self.dropped = float(2 * shares[rows] @ self._dropped)

    def velocity(self, packed: np.ndarray, values: np.ndarray) -> np.ndarray:
        own = twin = super().velocity(packed, values)
        if np.abs((image := self._rotation @ values) - values).max() > _ROUNDING:
            twin = super().velocity(packed, image)
        return self._to_own @ own + self._to_image @ twin

    def pulled_back(self, coefficients: np.ndarray, probes: np.ndarray) -> np.ndarray:
        own = super().pulled_back(coefficients, self._to_own.T @ probes)
        return own + self._rotation.T @ super().pulled_back(coefficients, self._to_image.T @ probes)

    def _by_products(
        self, packed: np.ndarray, values: np.ndarray, most_factors: int | None
    ) -> sparse.csr_array:
        own = super()._by_products(packed, values, most_factors)
        twin = super()._by_products(packed, self._rotation @ values, most_factors)
        return sparse.csr_array(self._to_own @ own + self._to_image @ twin @ self._rotation)

    def admit(self, codes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        lattice = self.strings.lattice
        both = np.hstack([codes, turned(lattice, codes)[0]]).reshape(-1, MAX_LENGTH)
        rows = lattice.first_of_each(both)
        if len(rows) > count:
            rows = rows[rows // 2 < rows[count] // 2]
        return both[rows], rows // 2


def turned(lattice: Lattice, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The twin of each string, and its sign."""
    turn, letters = quarter_rotation(lattice.dims[0]), codes & LETTER
    images, signs = np.abs(turn).argmax(axis=1), turn.sum(axis=1, dtype=np.float32)
    return encode(codes >> LETTER_BITS, images[letters]), signs[letters].prod(axis=1)
