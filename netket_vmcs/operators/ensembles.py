"""A space of many sites that are alike within each kind, and the operators on it."""

from collections.abc import Iterable
from numbers import Integral

import netket as nk
import numpy as np
import qutip
from scipy import sparse

from . import checks
from .algebra.strings import Strings
from .collective import CollectiveOperator, LocalJumps
from .representatives import Representatives
from .types import Hilbert, Matrix

_MOST_SITES = 10**12
"""Beyond this many sites, the terms between two of them drown in the rounding of the others."""


class Ensembles:
    """Kinds of site, each with its number. Nothing that is built from it grows with those numbers.

    Its operators go into a `Lindbladian`, and into the `obs` and `pulses` of `solve` and its
    relatives. An `initial_state` is that of one site, or a list with one for each kind.

    Args:
        kinds: Pairs of a Hilbert space of one site and the number of such sites. A cavity is a
            kind with one site.

    Attributes:
        counts: The number of sites of each kind.

    Examples:
        A superradiant laser of a million atoms.

        >>> space = vmcs.Ensembles([(nk.hilbert.Spin(1 / 2), 10**6)])
        >>> lowering = space.sum(qutip.sigmam())
        >>> laser = vmcs.Lindbladian(None, [lowering / 1e3, *space.each(0.7 * qutip.sigmap())])
        >>> result = vmcs.steadystate(laser, {"z": space.sum(qutip.sigmaz()) / 1e6})
        >>> print(result.converged, round(result.expect["z"], 3))
        True 0.49
    """

    def __init__(self, kinds: Iterable[tuple[Hilbert, int]]) -> None:
        pairs = list(kinds) if isinstance(kinds, Iterable) else []
        if not pairs or not all(isinstance(p, tuple | list) and len(p) == 2 for p in pairs):
            raise TypeError(
                "`kinds` must be a list of pairs (space of one site, number of sites), as in "
                "[(nk.hilbert.Spin(1 / 2), 1000)]."
            )
        for space, count in pairs:
            if len(checks.site_dimensions(space)) != 1:
                raise ValueError(
                    f"{space} has {space.size} sites. Give the space of one site, and the number "
                    "of sites beside it."
                )
            if checks.positive_integer(count, "the number of sites") > _MOST_SITES:
                raise ValueError(f"A kind has {count} sites. Use at most {_MOST_SITES:.0e}.")
        self.counts = tuple(int(count) for _, count in pairs)
        self._representatives = Representatives([space for space, _ in pairs], self.counts)

    def sum(self, operator: Matrix, kind: int | None = None) -> CollectiveOperator:
        """Return Σᵢ Aᵢ over the sites of a `kind`, for the `operator` A of one site.

        Such sums can be added, scaled, multiplied with `*` or `@`, raised to a power, and
        conjugated with `.dag()` or `.H`. A product has up to four factors of each kind.

        Args:
            operator: A matrix, a `Qobj`, or a NetKet operator on the space of one site.
            kind: Its place in the list of kinds. It may be left out if there is only one.
        """
        kind, matrix = self._read(operator, kind)
        own = Strings.from_matrix(matrix, [0], (len(matrix),)).terms.items()
        words = {
            tuple((kind, letter) for _, letter in string): c * (1 if string else self.counts[kind])
            for string, c in own
        }
        return CollectiveOperator(self._representatives, words)

    def each(self, operator: Matrix, kind: int | None = None) -> list[LocalJumps]:
        """Return a list that stands for one jump `operator` on each site of a `kind`.

        It has a single entry, and so takes a single one of a `Lindbladian`'s `rates`.
        """
        return [LocalJumps(self._representatives, *self._read(operator, kind))]

    def sites(self, kind: int | None = None) -> list[int]:
        """Return the up to four sites that stand for a `kind` in the `state` of a result."""
        return list(self._representatives.sites_of_kind[self._kind(kind)])

    def __repr__(self) -> str:
        return repr(self._representatives)

    def _kind(self, kind: int | None) -> int:
        n_kinds = len(self.counts)
        if kind is None and n_kinds == 1:
            return 0
        if not isinstance(kind, Integral) or not 0 <= kind < n_kinds:
            raise ValueError(f"`kind` must be a number from 0 to {n_kinds - 1}, got {kind!r}.")
        return int(kind)

    def _read(self, operator: Matrix, kind: int | None) -> tuple[int, np.ndarray]:
        kind = self._kind(kind)
        dim = self._representatives.spaces[kind].shape[0]
        if isinstance(operator, qutip.Qobj):
            operator = operator.full()
        elif isinstance(operator, nk.operator.DiscreteOperator):
            operator = operator.to_dense()
        matrix = np.asarray(operator.toarray() if sparse.issparse(operator) else operator)  # type: ignore[union-attr]
        if matrix.shape != (dim, dim) or matrix.dtype.kind not in "iufc":
            raise ValueError(
                f"A site of kind {kind} has {dim} levels, so its operator must be a matrix of the "
                f"shape ({dim}, {dim}). This one has the shape {matrix.shape}."
            )
        if not np.isfinite(matrix).all():
            raise ValueError("An operator holds NaN or infinity. Check its couplings and rates.")
        return kind, matrix.astype(complex)


def space_behind(space: Hilbert | Ensembles) -> Hilbert:
    """Return the representatives of `Ensembles`, and any other space as it is."""
    return space._representatives if isinstance(space, Ensembles) else space
