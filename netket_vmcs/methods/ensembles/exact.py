"""The state and the equations of ansatz="exact" for sites that are alike, and its steady state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from netket_vmcs.ansatz.base import Arrays, Plain
from netket_vmcs.ansatz.products import Products
from netket_vmcs.ansatz.shots import draw_indices
from netket_vmcs.methods.interface import Task
from netket_vmcs.numerics.steppers import (
    DENSE_JACOBIAN,
    Accuracy,
    AdaptiveStepper,
    EighthOrder,
    Stepper,
    Stiffness,
)
from netket_vmcs.operators.algebra.basis import site_matrices

from .basis import Basis, Sectors, combinations_of, factor_of, locally_changed
from .kinds import ByKinds, Kinds, Legs
from .state import GeneratorByKinds, SymmetricEquations, SymmetricState
from .tuning import TUNING

_ROUNDING = 1e-14
_SHIFT, _N_ITERATIONS = 1e-10, 5
"""Inverse iteration is shifted by this share of the largest rate, and takes so many steps."""
_LARGE_SUM = 10.0
_TIMES_I = sparse.csr_array([[0.0, -1], [1, 0]])


@dataclass(frozen=True, eq=False)
class SymmetricMatrix(SymmetricState):
    """The elements of ρ in a `basis`. If they are complex, `values` hold their parts in turn.

    A state that follows responses holds those instead, as the columns of a matrix.
    """

    record_name = "ensemble matrix"
    form = "the density matrix"

    basis: Basis

    @classmethod
    def of(cls, task: Task, basis: Basis, elements: np.ndarray) -> Self:
        """Hold the `elements`, as real numbers if they are."""
        values = elements.real.copy() if not elements.imag.any() else elements.view(float)
        return cls(task.group, task.dims, values, basis.kinds, basis)

    @cached_property
    def elements(self) -> np.ndarray:
        """The elements (S,) of ρ."""
        values = np.ascontiguousarray(self.values)
        return values if len(values) == len(self.basis) else values.view(complex)

    @property
    def reliable_sites(self) -> int:
        return self.group.n_sites

    def held_moments(self, legs: Legs) -> np.ndarray:
        return self.basis.moments(legs, self.elements)

    def mapped(self, maps: Sequence[ByKinds]) -> np.ndarray:
        """Apply `maps` in turn to the state, and return the complex elements (S,)."""
        elements = self.elements + 0j
        for own in maps:
            elements = self.basis.matrix(own) @ elements
        return elements

    def with_responses(self, responses: np.ndarray, sectors: Sequence[tuple[int, ...]]) -> Self:
        """Hold the rows `responses` (R, S) in place of the state."""
        return self.with_flat(responses.T.copy().view(float).ravel())

    def response_moments(self, response: int, legs: Legs) -> np.ndarray:
        """Return what `held_moments` does, for one of the responses."""
        return self.basis.moments(legs, self.elements.reshape(len(self.basis), -1)[:, response])

    def sample(self, rng: np.random.Generator, n_samples: int) -> np.ndarray:
        """Draw how many sites of each kind are in each level, and then which."""
        for rotation in () if self.rotations is None else self.rotations:
            matrices = site_matrices(rotation[1:, 1:].T, self.kinds.dims[0])
            before = site_matrices(np.eye(len(rotation) - 1), self.kinds.dims[0])
            if np.abs((matrices - before).diagonal(axis1=1, axis2=2)).max() > 1e-12:
                raise ValueError(
                    "This state was solved for in a turned frame, and gives no shots. Solve with "
                    "ansatz='trajectories', or go on from it with a last, short call."
                )
        traces = self.basis.traces()
        drawn = draw_indices(rng, (traces * self.elements).real.clip(0), n_samples)
        shots = np.empty((n_samples, len(self.dims)), int)
        for sites, levels in zip(self.kinds.sites, self.basis.levels(), strict=True):
            ends = levels[drawn].cumsum(axis=1)
            in_order = (np.arange(len(sites))[:, None] >= ends[:, None]).sum(axis=2)
            shots[:, sites] = rng.permuted(in_order, axis=1)
        return shots

    def own_record(self) -> tuple[dict[str, Plain], Arrays]:
        return {}, {"labels": self.basis.labels}

    @classmethod
    def own_fields(cls, settings: Mapping[str, Any], arrays: Arrays, kinds: Kinds) -> tuple[Basis]:
        return (Basis(kinds, arrays["labels"]),)


def sectors_for(
    task: Task, generator: GeneratorByKinds, only_neutral: bool, shifts: np.ndarray | None = None
) -> Sectors | None:
    """Choose the elements that the start of `task` can reach. Return None if they are too many.

    Args:
        only_neutral: Whether only the sector 0 lasts, as in a steady state that is unique.
        shifts: Those by which kicks move the charge, including 0.
    """
    kinds = generator.kinds
    if max(kinds.counts) > TUNING.max_states_of_a_kind:
        return None
    with_all_spins = locally_changed(kinds, generator.pieces)
    starts = np.zeros((1, sum(kinds.dims)), int)
    if only_neutral:
        with_all_spins = set(range(len(kinds.counts)))
    elif task.origin is not None and isinstance(held := task.origin.state, SymmetricMatrix):
        with_all_spins |= held.basis.shortened_spins()
        starts = np.unique(held.basis.charges()[held.elements != 0], axis=0)
    elif Sectors.reached(kinds, with_all_spins, generator.charges, starts) is not None:
        possible = []
        for kind, matrices in enumerate(zip(*_site_states(kinds, task.start), strict=True)):
            count, dim = kinds.counts[kind], kinds.dims[kind]
            if np.linalg.eigvalsh(matrices)[:, -1].min() < 1 - _ROUNDING:
                with_all_spins.add(kind)
            is_diagonal = not (np.array(matrices) * (1 - np.eye(dim))).any()
            possible.append(
                np.zeros((1, dim), int) if is_diagonal else factor_of(count, dim).charges()[0]
            )
        starts = combinations_of(possible)
    if shifts is not None:
        starts = np.unique(generator.charges.sector(starts), axis=0)
        starts = (starts[:, None] + shifts).reshape(-1, starts.shape[1])
    return Sectors.reached(kinds, with_all_spins, generator.charges, starts)


def initial_matrix(task: Task, basis: Basis) -> SymmetricMatrix:
    """Represent the start of `task`, or its Bloch vectors if another method holds it."""
    if task.origin is not None and isinstance(held := task.origin.state, SymmetricMatrix):
        return SymmetricMatrix.of(task, basis, basis.taken_from(held.basis, held.elements))
    parts = [*map(basis.product_state, _site_states(basis.kinds, task.start))]
    elements = task.start.weights @ np.array(parts)
    return SymmetricMatrix.of(task, basis, elements / (basis.traces() @ elements).real)


def _site_states(kinds: Kinds, start: Products) -> list[list[np.ndarray]]:
    """Return the density matrix of each kind in each product, without its rounding errors."""
    rows = ([*map(site_matrices, kinds.vectors_of(own), kinds.dims)] for own in start.vectors)
    return [[matrix * (np.abs(matrix) > _ROUNDING) for matrix in row] for row in rows]


class MatrixByKinds(SymmetricEquations):
    """The linear equations of a `SymmetricMatrix`.

    Args:
        matrices: That of each piece of the generator.
        is_narrow: Whether the matrices have sparse factors, so that steps may be implicit.
    """

    is_truncated = False

    def __init__(
        self, generator: GeneratorByKinds, start: SymmetricMatrix,
        matrices: Sequence[sparse.csr_array], is_narrow: bool,
    ) -> None:  # fmt: skip
        size = len(start.basis)
        self._is_real = not any(np.iscomplexobj(matrix) for matrix in matrices)
        if not self._is_real and len(start.values) == size:
            start = replace(start, values=(start.values + 0j).view(float))
        super().__init__(generator, start)
        self._matrices, self._size = matrices, size
        self._may_be_implicit = is_narrow or len(start.values) <= DENSE_JACOBIAN
        n_entries = sum(matrix.nnz for matrix in matrices) * len(start.values) / size
        self._work = TUNING.work_per_call * len(matrices) + TUNING.work_per_entry * n_entries / 2

    def velocity(self, t: float, flat: np.ndarray) -> np.ndarray:
        self.evaluations += 1
        self.work += self._work
        columns = flat if self._is_real else np.ascontiguousarray(flat).view(complex)
        columns = columns.reshape(self._size, -1)
        total = self._matrices[0] @ columns
        for factor, matrix in zip(self.generator.factors(t)[1:], self._matrices[1:], strict=True):
            total = total + factor * (matrix @ columns) if factor else total
        return total.ravel().view(float)

    def error_norm(self, flat: np.ndarray, error: np.ndarray) -> float:
        """Measure a step's error against what rounding leaves of a state with large elements."""
        return self.observable_error(flat, error) / max(np.abs(flat).sum() / _LARGE_SUM, 1)

    def observable_error(self, flat: np.ndarray, error: np.ndarray) -> float:
        """Return a bound on the trace norm, which no later step can raise."""
        return float(np.abs(error).sum())

    def stepper(self, t: float, flat: np.ndarray, dt: float, accuracy: Accuracy) -> Stepper:
        fastest = max(abs(matrix).sum(axis=0).max() for matrix in self._matrices)
        stiffness = Stiffness(fastest, self._jacobian) if self._may_be_implicit else None
        return AdaptiveStepper(
            self, t, flat, min(dt, 1 / (fastest or 1)), accuracy, EighthOrder, stiffness
        )

    def _jacobian(self, t: float, flat: np.ndarray) -> sparse.csr_array:
        pairs = zip(self.generator.factors(t), self._matrices, strict=True)
        total = sum(factor * matrix for factor, matrix in pairs)
        n_columns = len(flat) // self._size
        jacobian = sparse.kron(total.real, sparse.eye_array(n_columns))
        if not self._is_real:
            jacobian += sparse.kron(
                total.imag, sparse.kron(sparse.eye_array(n_columns // 2), _TIMES_I)
            )
        return sparse.csr_array(jacobian)


def stationary_states(
    matrix: sparse.csr_array, basis: Basis, starts: Sequence[np.ndarray], is_unique: bool
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the last two steps of inverse iteration from each of the `starts`.

    Each step is the average of the dynamics over a very long time, so it keeps whatever is
    conserved. It is written as a correction by the residual. If the state `is_unique`, the factors
    therefore need not be accurate, and are found several times faster without pivoting.
    """
    shift = _SHIFT * abs(matrix).sum(axis=0).max()
    shifted = sparse.csc_array(shift * sparse.eye_array(len(basis)) - matrix)
    quickly = {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0,
        "options": {"SymmetricMode": True},
    }
    solve = splu(shifted, **quickly if is_unique else {}).solve
    traces, found = basis.traces(), []
    for start in starts:
        steps = [start]
        for _ in range(_N_ITERATIONS):
            change = matrix @ steps[-1]
            is_split = np.iscomplexobj(change) and not np.iscomplexobj(matrix)
            change = solve(change.real) + 1j * solve(change.imag) if is_split else solve(change)
            steps.append((steps[-1] + change) / (traces @ (steps[-1] + change)).real)
        found.append((steps[-2], steps[-1]))
    return found
