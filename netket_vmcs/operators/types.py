"""Type aliases for the arguments and results of the public functions."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import jax
import netket as nk
import numpy as np
import qutip
from numpy.typing import ArrayLike
from scipy import sparse

from .lindbladian import Lindbladian, Operator

Hilbert: TypeAlias = nk.hilbert.DiscreteHilbert
"""`Spin`, `Qubit`, `Fock` or a product of them, without constraints."""

Matrix: TypeAlias = np.ndarray | jax.Array | sparse.sparray | sparse.spmatrix | qutip.Qobj
OperatorLike: TypeAlias = Operator | Matrix | complex
"""An operator of NetKet or of `Ensembles`, a matrix on the whole space, or a number."""

Coefficient: TypeAlias = Callable[[float], complex]
Generator: TypeAlias = nk.operator.LocalLiouvillian | Lindbladian
_Entry: TypeAlias = Operator | Lindbladian
LiouvillianLike: TypeAlias = (
    Generator | Sequence[_Entry | tuple[_Entry, Coefficient]] | Callable[[float], Generator]
)
"""A Liouvillian is a constant one, a list such as `[L0, (H1, f), (L2, g)]`, or a function of t."""

Pulses: TypeAlias = Iterable[tuple[float, OperatorLike | Generator]]
"""Times, each with a Hermitian A that acts as exp(−iA), or a Liouvillian L that acts as exp(L)."""
NamedOperators: TypeAlias = Mapping[Any, Any]
"""Operators under any hashable names. `solve` and its relatives also take functions of them."""

QobjEvoLike: TypeAlias = qutip.Qobj | qutip.QobjEvo | Sequence[object] | Callable[..., qutip.Qobj]
"""Anything that `qutip.QobjEvo` accepts, such as `[H0, [H1, f]]`."""

Values: TypeAlias = Any
"""Results hold an array over the times, or a number, for each observable: by name or in a list."""

Name: TypeAlias = Hashable
Times: TypeAlias = ArrayLike
Symmetries: TypeAlias = nk.utils.group.PermutationGroup | ArrayLike | None
"""A NetKet group, an array (|G|, N) of all permutations, or None for no symmetry."""

Seed: TypeAlias = int | jax.Array | None
AnsatzName: TypeAlias = Literal[
    "auto", "closure", "coherent", "cumulants", "dtwa", "exact", "mps", "trajectories", "wigner"
]
BackendName: TypeAlias = Literal["auto", "jax", "numba"]
MetricName: TypeAlias = Literal["auto", "husimi"] | float
PatchSize: TypeAlias = int | Literal["auto"] | None
