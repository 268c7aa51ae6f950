"""A Lindblad generator with a matrix of rates."""

from collections.abc import Iterable
from typing import TypeAlias

import netket as nk
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .collective import CollectiveOperator, LocalJumps

Operator: TypeAlias = nk.operator.AbstractOperator | CollectiveOperator
_ROUNDING = 1e-9
"""The rates may miss being Hermitian and positive by about this fraction of the largest."""


class Lindbladian:
    """The generator Lρ = −i[H, ρ] + Σ Γᵢⱼ (Jᵢ ρ Jⱼ† − ½{Jⱼ† Jᵢ, ρ}).

    This package takes it wherever it takes a `LocalLiouvillian`. It only holds its arguments, so
    it is built at once, and the operators may be of any of NetKet's kinds, or those of
    `Ensembles`.

    Args:
        hamiltonian: H, or None.
        jump_ops: The Jᵢ.
        rates: Γ, which is Hermitian and positive; or its diagonal. By default each rate is 1.

    Attributes:
        hilbert: The doubled space, as in NetKet. `hilbert.physical` is that of the operators.
        rates: A vector or a matrix, as it was given.

    Examples:
        Atoms that share their light decay faster than atoms on their own.

        >>> for rates in (np.eye(3), np.ones((3, 3))):
        ...     result = vmcs.solve(vmcs.Lindbladian(None, jumps, rates), [0, 0, 1], [0, 1])
        ...     print(result.expect["z"].round(2))
        [ 1.   -0.26]
        [ 1.   -0.63]
    """

    def __init__(
        self,
        hamiltonian: Operator | None,
        jump_ops: Iterable[Operator | LocalJumps] = (),
        rates: ArrayLike | None = None,
    ) -> None:
        if isinstance(jump_ops, Operator):
            raise TypeError("`jump_ops` must be a list of operators. Put a single one in brackets.")
        self.hamiltonian, self.jump_operators = hamiltonian, list(jump_ops)
        operators = self.jump_operators + ([] if hamiltonian is None else [hamiltonian])
        if any(isinstance(o, list) for o in operators) or isinstance(hamiltonian, LocalJumps):
            raise TypeError(
                "`jump_ops` must be one flat list, so write [jump, *space.each(A)]. A Hamiltonian "
                "takes `space.sum`."
            )
        if not operators or not all(isinstance(o, Operator | LocalJumps) for o in operators):
            raise TypeError(
                "A Lindbladian needs a Hamiltonian or jump operators, and all must be NetKet's "
                "operators or those of vmcs.Ensembles. For those of QuTiP, use vmcs.mesolve."
            )
        physical = operators[-1].hilbert
        if others := [operator.hilbert for operator in operators if operator.hilbert != physical]:
            raise ValueError(
                f"The operators act on {physical} and on {others[0]}. Build all on one space."
            )
        self.hilbert = nk.hilbert.DoubledHilbert(physical)
        self.rates = _checked_rates(rates, len(self.jump_operators))
        is_local = [isinstance(jump, LocalJumps) for jump in self.jump_operators]
        if self.rates.ndim == 2 and (self.rates * (1 - np.eye(len(is_local))))[is_local].any():
            raise ValueError(
                "`rates` correlates a jump from `space.each` with another. Diagonalise that part "
                "of the matrix, and pass each of its jumps by itself."
            )

    def __repr__(self) -> str:
        kind = "a matrix" if self.rates.ndim == 2 else "a vector"
        return f"Lindbladian({self.hilbert.physical}, {len(self.rates)} jumps, {kind} of rates)"


def _checked_rates(rates: ArrayLike | None, count: int) -> np.ndarray:
    array = np.ones(count) if rates is None else rates
    array = np.array(array.toarray() if sparse.issparse(array) else array)  # type: ignore[union-attr]
    if array.dtype.kind not in "iufc" or array.shape not in ((count,), (count, count)):
        raise ValueError(
            f"`rates` has the shape {array.shape} and the type {array.dtype}. For {count} jump "
            f"operators it must hold numbers, in the shape ({count},) or ({count}, {count})."
        )
    if not np.isfinite(array).all():
        raise ValueError(
            "`rates` holds NaN or infinity. Check its diagonal, where distances are 0."
        )
    allowed = _ROUNDING * np.abs(array).max(initial=0)
    adjoint = array.conj().T
    if (gaps := np.abs(array - adjoint)).max(initial=0) > allowed:
        where = [int(i) for i in np.unravel_index(gaps.argmax(), gaps.shape)]
        raise ValueError(
            f"`rates` is not Hermitian: see its entry {where}. Move the part that is not into the "
            "Hamiltonian."
        )
    array = (array + adjoint) / 2
    lowest = (np.linalg.eigvalsh(array) if array.ndim == 2 else array.real).min(initial=0)
    if lowest < -allowed * count:
        raise ValueError(
            f"`rates` is not positive: it has the eigenvalue {lowest:.3g}, so ρ would not stay a "
            "state. Check the signs, and do not cut a matrix off at some distance."
        )
    return array if array.imag.any() else array.real
