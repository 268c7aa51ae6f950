"""Common functions of expectation values, to be used as entries of `obs`.

Each is a `Derived`, so it is found at every output time, and its error counts towards `tol`. Spin
operators are normalised as NetKet's `sigmax`, `sigmay` and `sigmaz` are: σ = 2S.
"""

from collections.abc import Callable, Sequence
from itertools import combinations, combinations_with_replacement, product
from math import comb, prod
from typing import Any

import netket as nk
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import entr

from .operators import checks
from .operators.algebra.basis import from_coefficients, spin_scale
from .operators.algebra.strings import Strings, dimension, string_of
from .operators.collective import CollectiveOperator
from .operators.derived import Derived
from .operators.ensembles import Ensembles, space_behind
from .operators.reading.operators import read_operator
from .operators.representatives import Representatives
from .operators.types import Hilbert, OperatorLike
from .state.measurements import axis_index

__all__ = ["binder", "entropy", "negativity", "purity", "squeezing", "structure_factor", "variance"]

_MOST_STRINGS = 1_000_000
"""A fourth moment with more strings than this is refused."""
_LARGEST_MATRIX = 16
"""A quantity of a reduced density matrix takes sites with up to this many states together."""


def squeezing(hilbert: Hilbert | Ensembles) -> Derived:
    """Wineland's ξ² = 2SN min Var(J⊥)/|⟨J⟩|², which is 1 for a coherent state.

    It grows without bound as the mean spin vanishes, and so does its error. End `times` before. On
    `Ensembles` it is that of all kinds together, apart from any `Fock` kind.

    Examples:
        >>> obs = {"ξ²": vmcs.quantities.squeezing(hilbert)}
        >>> print(vmcs.solve(lind, [1, 0, 0], [0, 0.1], obs).expect["ξ²"].round(1))
        [1.  0.9]
    """
    spin: list[Any]
    if isinstance(space := space_behind(hilbert), Representatives):
        n_halves, spin = _spin_of_ensembles(space)
    else:
        n_halves = sum(dim - 1 for dim in checks.site_dimensions(space))
        spin = [_summed(space, axis, np.full(space.size, 1 / n_halves)) for axis in "xyz"]
    pairs = list(combinations_with_replacement(range(3), 2))

    def function(*values: float) -> float:
        mean, moments = np.array(values[:3]), np.zeros((3, 3))
        moments[*np.transpose(pairs)] = values[3:]
        across = np.linalg.svd(mean[None])[2][1:]
        least = np.linalg.eigvalsh(across @ (moments + np.triu(moments, 1).T) @ across.T)[0]
        return n_halves * least / (mean @ mean)

    return Derived(function, *spin, *(_real_part(spin[a] @ spin[b]) for a, b in pairs))


def variance(hilbert: Hilbert | Ensembles, operator: OperatorLike) -> Derived:
    """⟨A†A⟩ − |⟨A⟩|² of an `operator` A, which may be a sum over the lattice.

    Examples:
        >>> total = sum(sigmaz(hilbert, i) for i in range(3))
        >>> obs = {"noise": vmcs.quantities.variance(hilbert, total)}
        >>> print(vmcs.solve(lind, [1, 0, 0], [0], obs).expect["noise"].round(2))
        [3.]
    """
    strings = read_operator(operator, space_behind(hilbert))
    # A constant would only make the two terms that cancel larger.
    centred: Any
    if isinstance(operator, CollectiveOperator):
        centred = operator - strings.terms.get((), 0)
        square = centred.dag() @ centred
    else:
        centred = Strings(strings.dims, {s: c for s, c in strings.terms.items() if s})
        square = centred.adjoint() @ centred
    return Derived(lambda mean, second: second - abs(mean) ** 2, centred, _real_part(square))


def structure_factor(
    hilbert: Hilbert,
    wavevector: ArrayLike,
    positions: ArrayLike | nk.graph.Lattice,
    axis: str = "z",
    connected: bool = False,
) -> Derived:
    """S(k) = Σᵢⱼ exp(ik·(rᵢ − rⱼ)) ⟨σᵢ σⱼ⟩ / N, as `VMCSState.structure_factor` for one k.

    Examples:
        >>> obs = {"S": vmcs.quantities.structure_factor(hilbert, [0], graph, axis="x")}
        >>> print(vmcs.solve(lind, [1, 0, 0], [0], obs).expect["S"].round(2))
        [3.]
    """
    points = np.asarray(getattr(positions, "positions", positions), float)
    wave = checks.real_numbers(np.atleast_1d(wavevector), "wavevector")
    if points.shape != (hilbert.size, len(wave)):
        raise ValueError(
            f"For this wavevector, `positions` must have the shape {(hilbert.size, len(wave))}, "
            f"and has {points.shape}."
        )
    mode = _summed(hilbert, axis, np.exp(1j * points @ wave) / hilbert.size**0.5)
    if connected:
        return variance(hilbert, mode)  # type: ignore[arg-type]
    return Derived(float, _real_part(mode.adjoint() @ mode))


def binder(hilbert: Hilbert, axis: str = "z", signs: ArrayLike | None = None) -> Derived:
    """The Binder cumulant 1 − ⟨M⁴⟩/(3⟨M²⟩²) of M = Σ sᵢ σᵢ, for up to 71 spins 1/2.

    Args:
        signs: The sᵢ = ±1, as for a staggered order. By default all are 1.

    Examples:
        >>> obs = {"U": vmcs.quantities.binder(hilbert, "x")}
        >>> print(vmcs.solve(lind, [1, 0, 0], [0], obs).expect["U"].round(2))
        [0.67]
    """
    dims = checks.site_dimensions(hilbert)
    n = len(dims)
    letter = 1 + axis_index(axis)
    factors = [1.0] * n if signs is None else checks.real_numbers(signs, "signs").tolist()
    if set(dims) != {2} or len(factors) != n or set(factors) - {1, -1}:
        raise ValueError("A Binder cumulant needs spins 1/2, and `signs` a 1 or −1 for each.")
    if comb(n, 4) > _MOST_STRINGS:
        raise ValueError(
            f"⟨M⁴⟩ of {n} spins is a sum of {comb(n, 4)} correlations, and the limit is "
            f"{_MOST_STRINGS}. Use a smaller lattice, or take the moments from `state.sample`."
        )

    def moment(amounts: dict[int, float]) -> Strings:
        """Sum the products over each number of distinct sites, times its amount."""
        sets = (sites for count in amounts for sites in combinations(range(n), count))
        terms = {
            tuple((i, letter) for i in sites): complex(
                amounts[len(sites)] * prod(factors[i] for i in sites)
            )
            for sites in sets
        }
        return Strings(dims, terms)

    second = moment({0: 1 / n, 2: 2 / n**2})
    fourth = moment({0: (3 * n - 2) / n**3, 2: (12 * n - 16) / n**4, 4: 24 / n**4})
    return Derived(lambda m2, m4: 1 - m4 / (3 * m2**2), second, fourth)


def purity(hilbert: Hilbert, sites: int | Sequence[int]) -> Derived:
    """Tr ρ² of a few `sites`, with up to 16 states together.

    Examples:
        >>> obs = {"P": vmcs.quantities.purity(hilbert, [0, 1])}
        >>> print(round(vmcs.steadystate(lind, obs).expect["P"], 2))
        0.42
    """
    return _of_matrix(hilbert, sites, lambda matrix: np.vdot(matrix, matrix).real)


def entropy(hilbert: Hilbert, sites: int | Sequence[int]) -> Derived:
    """Von Neumann's entropy −Tr ρ ln ρ of a few `sites`, with up to 16 states together.

    Examples:
        >>> obs = {"S": vmcs.quantities.entropy(hilbert, 0)}
        >>> print(vmcs.solve(lind, [0, 0, 0], [0], obs).expect["S"].round(2))
        [0.69]
    """
    return _of_matrix(
        hilbert, sites, lambda matrix: entr(np.linalg.eigvalsh(matrix).clip(0, 1)).sum()
    )


def negativity(
    hilbert: Hilbert, first: int | Sequence[int], second: int | Sequence[int]
) -> Derived:
    """The negativity (‖ρᵀ¹‖₁ − 1)/2 between two sets of sites, with up to 16 states together.

    Examples:
        >>> obs = {"N": vmcs.quantities.negativity(hilbert, 0, 1)}
        >>> print(vmcs.solve(lind, qutip.w_state(3), [0], obs).expect["N"].round(2))
        [0.21]
    """
    size = dimension(hilbert.shape[site] for site in checks.distinct_sites(first, hilbert.size))

    def function(matrix: np.ndarray) -> float:
        blocks = matrix.reshape(size, len(matrix) // size, size, -1)
        transposed = blocks.swapaxes(0, 2).reshape(matrix.shape)
        return np.maximum(-np.linalg.eigvalsh(transposed), 0).sum()

    return _of_matrix(hilbert, np.append(first, second).tolist(), function)


def _summed(hilbert: Hilbert, axis: str, factors: np.ndarray) -> Strings:
    """Return Σ `factors[i]` σᵢ along an `axis`."""
    dims = checks.site_dimensions(hilbert)
    letter = 1 + axis_index(axis)
    terms = {((i, letter),): complex(x * spin_scale(dims[i])) for i, x in enumerate(factors)}
    return Strings.collect(dims, terms.items())


def _spin_of_ensembles(space: Representatives) -> tuple[int, list[CollectiveOperator]]:
    """Return 2SN of the kinds that are spins, and their total σx, σy and σz over that number."""
    kinds = [kind for kind, own in enumerate(space.spaces) if not checks.fock_sites(own)[0]]
    dims = {kind: space.spaces[kind].shape[0] for kind in kinds}
    if not (n_halves := sum(space.counts[kind] * (dim - 1) for kind, dim in dims.items())):
        raise ValueError(f"{space} has no spins to squeeze. Use nk.hilbert.Spin for the atoms.")
    shares = {kind: complex(spin_scale(dim) / n_halves) for kind, dim in dims.items()}
    return n_halves, [
        CollectiveOperator(space, {((kind, letter),): share for kind, share in shares.items()})
        for letter in (1, 2, 3)
    ]


def _real_part(operator: Strings | CollectiveOperator) -> Any:
    """Return (A + A†)/2."""
    if isinstance(operator, CollectiveOperator):
        return (operator + operator.dag()) / 2
    return Strings(operator.dims, {s: c.real + 0j for s, c in operator.terms.items() if c.real})


def _of_matrix(
    hilbert: Hilbert, sites: int | Sequence[int], function: Callable[[np.ndarray], float]
) -> Derived:
    """Return a `function` of the density matrix of `sites`, the first varying slowest."""
    dims = checks.site_dimensions(hilbert)
    chosen = checks.distinct_sites(sites, len(dims))
    if (size := dimension(dims[site] for site in chosen)) > _LARGEST_MATRIX:
        raise ValueError(
            f"The sites {chosen} have {size} states, and the limit is {_LARGEST_MATRIX}. For more, "
            "use `state.reduced_density_matrix` and `state.error_of` at the last time."
        )
    shape = [dims[site] ** 2 for site in chosen]
    matrices = [from_coefficients(row.reshape(shape)).ravel() / size for row in np.eye(size**2)]
    basis = np.array(matrices)
    words = list(product(*map(range, shape)))[1:]
    strings = (Strings(dims, {tuple(sorted(string_of(chosen, word))): 1 + 0j}) for word in words)
    return Derived(lambda *means: function(([1, *means] @ basis).reshape(size, size)), *strings)
