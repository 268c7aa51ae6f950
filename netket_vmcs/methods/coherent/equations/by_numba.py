"""The equations of components that cover the lattice, evaluated by compiled loops on the CPU."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from netket_vmcs.methods.coherent.integrals.full_lattice import metric_of
from netket_vmcs.methods.coherent.integrals.projection import Motion
from netket_vmcs.methods.coherent.loops.force import Force
from netket_vmcs.methods.coherent.loops.images import Vectors, pairs_for_each_thread
from netket_vmcs.methods.coherent.loops.residual import SquaredChange
from netket_vmcs.methods.coherent.loops.tensor import Tensor
from netket_vmcs.numerics.compiling import side_by_side
from netket_vmcs.operators.algebra.strings import Sites

from .base import ComponentEquations, Tree
from .penalty import penalty_of


class NumbaEquations(ComponentEquations):
    """The equations of `integrals.constrained`, for terms on up to two sites."""

    backend = "numba"

    def _placed(self, arrays: Tree) -> Tree:
        return arrays

    def _lay_out(self, supports: Iterable[Sites]) -> None:
        super()._lay_out(supports)
        layout = self.template.layout
        self._constraints = layout.constraints_for(self.template.dim)
        bonds = np.reshape([s for s in self._tables.supports if len(s) == 2], (-1, 2)).astype(int)
        count = self.template.count // self._constraints.n_copies
        by_thread = pairs_for_each_thread(layout.group, self._constraints, count)
        self._uses_threads = len(by_thread) > 1
        self._tensor = Tensor(by_thread, self._constraints, count)
        self._force = Force(layout.group, self._constraints, count, bonds, len(by_thread))
        self._squared_change = SquaredChange(by_thread, layout.n_sites, bonds)
        self._averaging = layout.averaging[layout.symmetry.orbit]
        self._penalty = penalty_of(layout, self._constraints, self._settings)

    def _velocity(self, flat: np.ndarray) -> np.ndarray:
        return self._motion(flat)[0].velocity

    def _squared_norms(self, flat: np.ndarray) -> tuple[float, float, float]:
        (_, captured, norm, _), vectors = self._motion(flat)
        change = self._squared_change(vectors, *self._matrices())
        return (change - captured) / norm, change / norm, self.template.layout.n_sites

    def _motion(self, flat: np.ndarray) -> tuple[Motion, Vectors]:
        settings = self._settings
        rows = flat.reshape(self.template.count, -1)
        mean = self._averaging @ (rows[:, 0] @ rows[:, 1:]).reshape(len(self._averaging), -1)
        metric = metric_of(mean, settings.weights, settings.centred)
        vectors = Vectors.of(rows, self._constraints.n_copies, metric)
        norm = self._tensor.update(vectors)
        shift = settings.shift * norm * self._penalty.shift
        jobs = (
            lambda: self._force(vectors, *self._matrices()),
            partial(self._tensor.factorise, shift),
        )
        force, _ = side_by_side(*jobs) if self._uses_threads else [job() for job in jobs]
        fitted = self._penalty.fit(
            self._tensor.solve, force, shift, rows, mean, self._constraints, settings
        )
        return Motion(*fitted, norm), vectors

    def _matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrices of the terms on the sites, (N, D, D), and on bonds, (T, D², D²)."""
        one_site, *others = (np.asarray(batch.matrices) for batch in self._terms)
        return one_site, others[0] if others else np.zeros((0, *[one_site[0].size] * 2))
