"""The equations of components that cover the lattice, evaluated by compiled loops on the CPU."""

from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from netket_vmcs.methods.coherent.integrals.full_lattice import metric_of
from netket_vmcs.methods.coherent.integrals.projection import (
    Motion,
    Settings,
    keep_trace,
    regulariser,
)
from netket_vmcs.methods.coherent.loops.force import Force
from netket_vmcs.methods.coherent.loops.images import Vectors, pairs_for_each_thread
from netket_vmcs.methods.coherent.loops.residual import SquaredChange
from netket_vmcs.methods.coherent.loops.tensor import Tensor
from netket_vmcs.operators.algebra.strings import Sites

from .base import ComponentEquations

Tree = TypeVar("Tree")


class NumbaEquations(ComponentEquations):
    """The equations of `integrals.full_lattice`, for the free parameters of `Constraints`."""

    _regularised: Settings | None = None

    @property
    def _n_unknowns(self) -> int:
        return len(self._n_copies_of)

    def _placed(self, arrays: Tree) -> Tree:
        return arrays

    def _lay_out(self, supports: Iterable[Sites]) -> None:
        super()._lay_out(supports)
        layout = self.template.layout
        self._constraints = self.template.layout.constraints_for(self.template.dim)
        bonds = np.reshape([s for s in self._tables.supports if len(s) == 2], (-1, 2)).astype(int)
        count = self.template.count // self._constraints.n_copies
        shares = pairs_for_each_thread(layout.group, self._constraints, count)
        self._tensor = Tensor(shares, self._constraints, count)
        self._force = Force(layout.group, self._constraints, count, bonds, len(shares))
        self._squared_change = SquaredChange(shares, layout.n_sites, bonds)
        self._averaging = layout.averaging[layout.symmetry.orbit]
        self._n_copies_of = self._constraints.summed(np.ones(self._settings.home[0, :count].shape))
        self._is_weight = np.isin(np.arange(len(self._n_copies_of)), self._tensor.weight_rows) * 1.0

    def _velocity(self, flat: np.ndarray) -> np.ndarray:
        return self._constraints.all_copies(
            self._constraints.spread(self._motion(flat)[0].velocity)
        ).ravel()

    def _squared_norms(self, flat: np.ndarray) -> tuple[float, float, float]:
        (_, captured, norm), vectors = self._motion(flat)
        change = self._squared_change(vectors, *self._matrices())
        return (change - captured) / norm, change / norm, self.template.layout.n_sites

    def _motion(self, flat: np.ndarray) -> tuple[Motion, Vectors]:
        constraints = self._constraints
        settings = self._settings
        rows = flat.reshape(self.template.count, -1)
        mean = self._averaging @ (rows[:, 0] @ rows[:, 1:]).reshape(len(self._averaging), -1)
        metric = metric_of(mean, settings.weights, settings.centred)
        vectors = Vectors.of(
            rows, constraints.n_copies, metric.weights, metric.centre, metric.scale
        )
        force, norm = self._force(vectors, *self._matrices()), self._tensor.update(vectors)
        shift, pull, rates = self._affine_regulariser()
        v0 = constraints.summed(pull - rates * (constraints.first_copy(rows) - np.append(0, mean)))
        fitted = keep_trace(
            self._tensor.solve, force, shift * norm, v0 / self._n_copies_of, self._is_weight
        )
        return Motion(*fitted, norm), vectors

    def _affine_regulariser(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the free parameters' shift ε, and the rows a and b of v₀ = a − b × offsets."""
        if self._regularised is not self._settings:
            zeros = 0 * self._constraints.first_copy(self._settings.home[0])
            (shift, pull), further = self._regulariser(zeros), self._regulariser(zeros + 1)[1]
            self._affine = self._constraints.summed(shift), pull, pull - further
            self._regularised = self._settings
        return self._affine

    def _matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrices of the terms on the sites, (N, D, D), and on bonds, (T, D², D²)."""
        one_site, *others = (np.asarray(batch.matrices) for batch in self._terms)
        return one_site, others[0] if others else np.zeros((0, *[one_site[0].size] * 2))

    def _regulariser(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the shift ε and the velocity v₀ of `regulariser`, each shaped like `offsets`."""
        share = self.template.layout.share / self._constraints.n_copies
        settings = self._settings._replace(home=self._settings.home[0, : len(offsets)])
        shift, v0 = regulariser(offsets, share, settings)
        return shift.reshape(offsets.shape), v0.reshape(offsets.shape)
