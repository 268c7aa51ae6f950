"""The steady state of a chain that is damped only at its ends, without any time steps.

Such a chain relaxes in a time of N² or more, through states that need far larger bonds than its
steady state does. Sweeps that minimise ‖Lρ‖ from a guess stall for the same reason. So the chain is
grown from its two ends, as in White's first DMRG. Each step joins the two blocks by two new sites,
finds the ρ of that shorter chain with the least ‖Lρ‖/‖ρ‖, and keeps its leading Schmidt vectors.

The model must commute with rotations about z. In the basis |j⟩⟨k| of each site, every vector of a
bond then has a definite *charge* Σ (j − k), and ρ joins only vectors whose charges cancel.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy import linalg

from netket_vmcs.methods.interface import (
    STEADY_STATE,
    TRUNCATION,
    Approximation,
    LimitReached,
    Task,
)
from netket_vmcs.numerics.budget import Budget, dense_work
from netket_vmcs.numerics.memory import fits_in_memory
from netket_vmcs.operators.algebra.basis import along_axes, site_basis
from netket_vmcs.operators.algebra.terms import distinct_tensors

from .generator import Generator
from .levels import error_band
from .row import Row
from .runs import Readings
from .states import DensityProduct
from .sweeps import mirrored
from .tuning import TUNING

_FIRST_BOND = 16
_SHIFT = 1e-12
"""This is added to L†L, with the fastest rate as the unit, so that it can be factorised."""
_ITERATIONS = 8
_SMALLEST_FACTOR, _FIRST_FACTOR = 0.1, 3.0
"""The error is at least this share of the last change, or this multiple if it is the only one."""
_NEXT_WORK = 10.0
"""The factorisations take the sixth power of the bond dimension."""


class Grown(NamedTuple):
    """A steady state, its `residual` ‖Lρ‖/‖ρ‖, and the `gap`: that of the next best ρ."""

    state: DensityProduct
    residual: float
    gap: float


def _can_grow(task: Task, row: Row) -> bool:
    """Tell whether the chain is damped only near its ends, and commutes with rotations about z."""
    model = task.model
    is_damped = model.dissipation[row.sites] > 1e-12 * model.fastest_rate
    if set(task.dims) != {2} or len(task.dims) < 6 or is_damped[2:-2].any():
        return False
    units, charges = _units(2, 1.0), _charges(2)
    for tensor in distinct_tensors(model.pieces[0])[0]:
        n_sites = tensor.ndim // 2
        own = np.abs(along_axes([units] * n_sites + [units.conj()] * n_sites, tensor))
        change = sum(np.ix_(*[charges] * n_sites, *[-charges] * n_sites))
        if np.any(own * (change != 0) > 1e-12 * own.max()):
            return False
    return True


def grown(task: Task, budget: Budget) -> Iterator[Approximation]:
    """Yield ever better steady states. It ends if the state is not unique, or far out of reach."""
    readings = Readings(task)
    if not _can_grow(task, readings.row):
        return
    dims = readings.row.dims(task.dims)
    generator = Generator.of_terms([readings.row.terms(task.model.pieces[0])], dims, 1e-12)
    operator = generator.at(np.array([1 / task.model.fastest_rate]), np.dtype(float))
    values: list[np.ndarray] = []
    residuals: list[float] = []
    for level in count():
        bond = ceil(_FIRST_BOND * TUNING.bond_factor**level)
        work = budget.work
        state, residual, gap = _grow(operator, readings.row, bond, budget)
        is_too_large = state.n_parameters > (task.max_parameters or np.inf)
        if is_too_large or not state.is_physical(len(dims)):
            return
        values.append(readings.values(state, 0.0)[:, None])
        residuals.append(residual if residual**2 > 3 * _SHIFT else 0.0)
        is_resolved = gap > TUNING.resolved * residual
        errors = {TRUNCATION: np.full((len(readings.allowed), 1), np.inf)}
        if level and is_resolved and (residuals[-1] < residuals[-2] or not residuals[-1]):
            errors[TRUNCATION] = error_band(task, _truncation(values, residuals))
            errors[STEADY_STATE] = 100 * _SHIFT / gap**2 * task.observables.bounds[:, None]
        settings = state.settings
        settings.update(bond_dimension=bond, form="grown density operator")
        shown = values[-1][: len(readings.allowed)]
        yield Approximation(shown, errors, [state], settings, next_work=_NEXT_WORK)
        is_exact = bool(level) and not any(residuals[-2:])
        if is_exact and is_resolved:
            raise LimitReached("the precision of its numbers", can_be_raised=False)
        if not is_resolved and (is_exact or _NEXT_WORK * (budget.work - work) > budget.work_left):
            return


def _truncation(values: list[np.ndarray], residuals: list[float]) -> np.ndarray:
    """Estimate the error of the last `values`, which is taken to go with the squared residual.

    The residual can also fall while the values stay, so the change before the last one counts too.
    """
    changes = np.abs(np.diff(values[-3:], axis=0))
    share = (residuals[-1] / residuals[-2]) ** 2 if residuals[-1] else 0.0
    factor = max(2 * share / (1 - share), _SMALLEST_FACTOR)
    if len(changes) == 1:
        return max(factor, _FIRST_FACTOR if share else 0) * changes[0]
    return np.maximum(factor * changes[1], share * changes[0])


@dataclass
class Block:
    """The sites from one end of the row up to a cut, seen from that end.

    Attributes:
        environment: The channels of L†L in the block's basis.
        charges: That of each vector of the basis.
        trace: The trace of each.
    """

    environment: np.ndarray
    charges: np.ndarray = field(default_factory=lambda: np.zeros(1, int))
    trace: np.ndarray = field(default_factory=lambda: np.ones(1))
    tensors: list[np.ndarray] = field(default_factory=list)

    def with_site(self, w: np.ndarray) -> "Block":
        """Add a site, whose tensor of L†L is `w`, with all of its basis."""
        size = 4 * len(self.charges)
        whole = np.tensordot(self.environment, w, (1, 0)).transpose(0, 2, 4, 1, 3)
        return Block(
            whole.reshape(size, -1, size),
            np.add.outer(self.charges, _charges(2)).ravel(),
            np.kron(self.trace, np.eye(2).ravel()),
            [*self.tensors, np.eye(size).reshape(-1, 4, size)],
        )

    def within(self, basis: np.ndarray, charges: np.ndarray) -> "Block":
        """Return the block in the orthonormal columns of `basis`, which have these `charges`."""
        environment = np.tensordot(basis.conj(), self.environment @ basis, (0, 0))
        tensors = [*self.tensors[:-1], self.tensors[-1] @ basis]
        return Block(environment, charges, self.trace @ basis, tensors)


def _grow(operator: list[np.ndarray], row: Row, bond: int, budget: Budget) -> Grown:
    """Grow the chain to its full length, with at most `bond` vectors in each block."""
    n_sites = len(operator)
    units = _units(2, TUNING.growing_weight)
    inverse = np.linalg.inv(units)

    def squared(place: int) -> np.ndarray:
        w = np.einsum("as,wstv,tb->wabv", units, operator[place], inverse)
        return np.einsum("aksb,cktd->acstbd", w.conj(), w).reshape(len(w) ** 2, 4, 4, -1)

    left, right = (Block(np.eye(4)[end].reshape(1, 4, 1)) for end in (0, -1))
    is_unique = True
    while True:
        left = left.with_site(squared(len(left.tensors)))
        if len(left.tensors) + len(right.tensors) < n_sites:
            right = right.with_site(squared(n_sites - 1 - len(right.tensors)).transpose(3, 1, 2, 0))
        cuts = len(left.tensors), n_sites - len(right.tensors)
        if cuts[0] < cuts[1] and len(left.charges) <= _FIRST_BOND:
            continue
        joint = _joint(operator, *cuts)
        rho, residual, gap = _least_residual(left, np.kron(joint, joint), right, budget)
        is_unique &= gap**2 > 10 * _SHIFT
        if cuts[0] == cuts[1]:
            break
        first, second, charges = _schmidt(rho, left.charges, right.charges, bond)
        left, right = left.within(first, charges), right.within(second, -charges)
    # The last cut is not truncated, since the residual is that of the whole `rho`.
    middle = left.tensors[-1] @ (rho / (left.trace @ rho @ right.trace))
    tensors = [inverse @ x for x in (*left.tensors[:-1], middle, *mirrored(right.tensors))]
    state = DensityProduct.of((2,) * n_sites, row, _real_part(tensors))
    return Grown(state, residual, gap * is_unique)


def _joint(operator: list[np.ndarray], first: int, second: int) -> np.ndarray:
    """Return the matrix that joins the channels at the cut `first` to those at the cut `second`.

    The channels of unfinished terms are orthonormal operators on the sites before a cut. The matrix
    holds their overlaps, once the two cuts are laid on each other.
    """
    overlaps = np.zeros((len(operator[0]) - 1, len(operator[second - first]) - 1))
    overlaps[0, 0] = 1
    for own, other in zip(operator[:first], operator[second - first : second], strict=True):
        own, other = (w[:-1, ..., :-1] for w in (own, other))
        overlaps = np.einsum("wv,wsta,vstb->ab", overlaps, own, other, optimize=True) / own.shape[1]
    return linalg.block_diag(overlaps, 1)


def _least_residual(
    left: Block, joint: np.ndarray, right: Block, budget: Budget
) -> tuple[np.ndarray, float, float]:
    """Return the ρ (left, right) with the least ‖Lρ‖/‖ρ‖, that ratio, and the next least one."""
    sectors = [*_sectors(left.charges, right.charges)]
    ends = np.cumsum([0, *(len(rows) * len(columns) for rows, columns in sectors)])
    if not fits_in_memory(20 * ends[-1] ** 2):
        raise LimitReached("the memory")
    budget.check()
    budget.spend(dense_work(ends[-1]) + 3e-8 * ends[-1] ** 2)
    matrix = np.zeros((ends[-1],) * 2, complex)
    joined = joint @ right.environment
    for j, (rows, columns) in enumerate(sectors):
        own, other = left.environment[rows], joined[columns]
        for k, (earlier_rows, earlier_columns) in enumerate(sectors[: j + 1]):
            block = np.tensordot(own[..., earlier_rows], other[..., earlier_columns], (1, 1))
            place = matrix[ends[j] : ends[j + 1], ends[k] : ends[k + 1]]
            place[:] = block.swapaxes(1, 2).reshape(place.shape)
    matrix.flat[:: len(matrix) + 1] += _SHIFT
    # The transpose is factorised in place, so the iteration finds the conjugate vectors.
    factor = linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    numbers = np.arange(len(left.charges) * len(right.charges)).reshape(len(left.charges), -1)
    entries = np.concatenate([numbers[np.ix_(*sector)].ravel() for sector in sectors])
    trace = np.outer(left.trace, right.trace).ravel()[entries]
    vectors = np.column_stack([trace, np.random.default_rng(0).normal(size=len(trace))])
    for _ in range(_ITERATIONS):
        vectors, triangle = np.linalg.qr(linalg.cho_solve(factor, vectors, check_finite=False))
    rho = np.zeros((len(left.charges), len(right.charges)), complex)
    rho.flat[entries] = vectors[:, 0].conj()
    residual, gap = np.abs(triangle.diagonal()) ** -0.5
    return rho, float(residual), float(gap)


def _sectors(left: np.ndarray, right: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the vectors of two blocks with these charges that can be joined, charge by charge."""
    for charge in np.intersect1d(left, -right):
        yield np.flatnonzero(left == charge), np.flatnonzero(right == -charge)


def _schmidt(
    rho: np.ndarray, left: np.ndarray, right: np.ndarray, bond: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the leading Schmidt vectors of `rho` on both sides, and the left ones' charges."""
    found = []
    for rows, columns in _sectors(left, right):
        firsts, values, seconds = np.linalg.svd(rho[np.ix_(rows, columns)], full_matrices=False)
        found += [(*own, rows, columns) for own in zip(values, firsts.T, seconds, strict=True)]
    found = sorted((own for own in found if own[0] > 1e-9), key=lambda own: -own[0])[:bond]
    first, second = (np.zeros((size, len(found)), complex) for size in rho.shape)
    for index, (_, own, other, rows, columns) in enumerate(found):
        first[rows, index], second[columns, index] = own, other
    return first, second, np.array([left[rows[0]] for *_, rows, _ in found])


def _real_part(tensors: list[np.ndarray]) -> list[np.ndarray]:
    """Return the real part of a complex matrix product, with twice its bond dimension."""
    doubled = [np.vstack([np.dstack([y.real, y.imag]) for y in (x, 1j * x)]) for x in tensors]
    return [doubled[0][:1], *doubled[1:-1], doubled[-1][..., :1]]


def _units(dim: int, weight: float) -> np.ndarray:
    """Return the matrix from a site's moments to its ρ[j, k], if each letter has this `weight`."""
    weights = np.where(np.arange(dim**2), weight, 1)
    return site_basis(dim).reshape(dim**2, -1).T * weights / dim**0.5


def _charges(dim: int) -> np.ndarray:
    return np.subtract.outer(np.arange(dim), np.arange(dim)).ravel()
