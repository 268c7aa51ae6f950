"""Halve the equations where the model conserves Sz but for incoherent loss and gain.

A rotation of all sites by π/2 about z then keeps the Liouvillian. It takes each string to ± its
rotated image, as σx σx to σy σy. With R that map, the velocity obeys f(Rκ) = R f(κ), so one string
of each pair needs a list of products, and a state with Rκ = κ needs one pass through those.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from netket_vmcs.methods.cumulants.strings.keys import LETTER, LETTER_BITS, MAX_LENGTH, encode
from netket_vmcs.methods.cumulants.strings.sets import Lattice, StringSet
from netket_vmcs.operators.algebra.basis import along_each_axis, quarter_rotation
from netket_vmcs.operators.algebra.terms import distinct_tensors
from netket_vmcs.operators.model import Model

from .hierarchy import Hierarchy
from .products import Screen
from .table import Table

_ROUNDING = 1e-14
"""A state counts as invariant if the rotation changes none of its values by more than this."""


def build_hierarchy(
    model: Model, strings: StringSet, table: Table, screen: Screen | None = None,
    check_time: Callable[[], None] = lambda: None,
) -> Hierarchy:  # fmt: skip
    """Build the hierarchy, halved if the rotation keeps the model, the live means and the set."""
    lattice = strings.lattice
    live = strings.codes[: len(table.live)][table.live]
    if lattice.dims == model.hilbert.shape and model.has_equal_sites:
        images, signs = rotated_strings(lattice, live)
        if np.array_equal(images, live) and (signs > 0).all() and _keeps_model(model):
            images, signs = rotated_strings(lattice, strings.codes)
            if (partners := strings.find(images)).min() >= 0:
                return HalfHierarchy(strings, table, screen, check_time, partners, signs)
    return Hierarchy(strings, table, screen, check_time)


def _keeps_model(model: Model) -> bool:
    """Tell whether rotating all sites by π/2 about z leaves the model invariant."""
    rotation = quarter_rotation(model.hilbert.shape[0])
    return model.function is None and all(
        np.abs(along_each_axis(rotation, tensor) - tensor).max() <= _ROUNDING * np.abs(tensor).max()
        for piece in model.pieces
        for tensor in distinct_tensors(piece)[0]
    )


class HalfHierarchy(Hierarchy):
    """A hierarchy that lists one string of each rotated pair, and is exact for any cumulants."""

    def __init__(
        self, strings: StringSet, table: Table, screen: Screen | None,
        check_time: Callable[[], None], partners: np.ndarray, signs: np.ndarray,
    ) -> None:  # fmt: skip
        """List the products, given that R takes string p to `signs[p]` × string `partners[p]`."""
        every = np.arange(len(strings))
        rows = np.flatnonzero(every <= partners)
        super().__init__(strings, table, screen, check_time, rows)
        # A string that is its own image averages both rates, so with a minus sign it stays at zero.
        shares = np.where(every == partners, 0.5, 1).astype(signs.dtype)
        self._rotation = sparse.csr_array((signs, (every, partners)))
        self._to_own = sparse.diags_array(shares, format="csc")[:, rows]
        self._to_image = self._rotation.T @ self._to_own
        self.dropped = float(2 * shares[rows] @ self._dropped)

    def velocity(self, packed: np.ndarray, values: np.ndarray) -> np.ndarray:
        own = of_image = super().velocity(packed, values)
        if np.abs((image := self._rotation @ values) - values).max() > _ROUNDING:
            of_image = super().velocity(packed, image)
        return self._to_own @ own + self._to_image @ of_image

    def apply_linear(self, coefficients: np.ndarray, probes: np.ndarray) -> np.ndarray:
        own = super().apply_linear(coefficients, probes)
        of_image = super().apply_linear(coefficients, self._rotation @ probes)
        return self._to_own @ own + self._to_image @ of_image

    def apply_transpose(self, coefficients: np.ndarray, probes: np.ndarray) -> np.ndarray:
        own = super().apply_transpose(coefficients, self._to_own.T @ probes)
        of_image = super().apply_transpose(coefficients, self._to_image.T @ probes)
        return own + self._rotation.T @ of_image

    def _by_products(
        self, packed: np.ndarray, values: np.ndarray, most_factors: int | None
    ) -> sparse.csr_array:
        own = super()._by_products(packed, values, most_factors)
        of_image = super()._by_products(packed, self._rotation @ values, most_factors)
        return sparse.csr_array(self._to_own @ own + self._to_image @ of_image @ self._rotation)

    def admit(self, codes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        lattice = self.strings.lattice
        both = np.hstack([codes, rotated_strings(lattice, codes)[0]]).reshape(-1, MAX_LENGTH)
        rows = lattice.first_of_each(both)
        if len(rows) > count:
            rows = rows[rows // 2 < rows[count] // 2]
        return both[rows], rows // 2


def rotated_strings(lattice: Lattice, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the image of each string under the rotation by π/2 about z, and its sign."""
    rotation = quarter_rotation(lattice.dims[0])
    letters = codes & LETTER
    images, signs = np.abs(rotation).argmax(axis=1), rotation.sum(axis=1, dtype=np.float32)
    return encode(codes >> LETTER_BITS, images[letters]), signs[letters].prod(axis=1)
