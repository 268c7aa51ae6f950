"""Mean-field theory as a new method. docs/architecture.md walks through this file."""

from functools import reduce

import numpy as np

from netket_vmcs.ansatz.equations import Equations, Residuals
from netket_vmcs.ansatz.parametrised import VectorAnsatz
from netket_vmcs.dynamics.evolution import Stepping
from netket_vmcs.methods.interface import Cost, LimitReached, Refusal
from netket_vmcs.methods.runs import Runs
from netket_vmcs.operators.algebra.basis import site_rotations


class ProductState(VectorAnsatz):
    """The state ⊗ᵢ (1 + mᵢ·B)/d. Its `values` are the vectors (1, mᵢ) of all sites."""

    name = record_name = "mean field"

    @classmethod
    def starting_from(cls, start, group, dims):
        return cls(group, dims, np.insert(start.vectors[0], 0, 1.0, axis=1).ravel())

    @property
    def vectors(self):
        return self.values.reshape(len(self.dims), -1)

    def site_moments(self, sites):
        return reduce(np.multiply.outer, self.vectors[list(sites)])

    def rotated(self, unitaries):
        return self.with_flat((site_rotations(unitaries) @ self.vectors[..., None]).ravel())


class MeanFieldEquations(Equations):
    """Each site moves as the terms on it move the product state, traced over the other sites."""

    def velocity(self, t, flat):
        self.evaluations, self.work = self.evaluations + 1, self.work + 1e-5 * len(flat)
        return self._rates(t, flat)[0].ravel()

    def residuals(self, t, flat):
        rates, lost = self._rates(t, flat)
        total = np.linalg.norm(lost)
        return Residuals(total, np.hypot(total, np.linalg.norm(rates)), lost.max())

    def _rates(self, t, flat):
        """Return the velocity of each site, and the rate at which its correlations would grow."""
        state = self.start.with_flat(flat)
        rates, lost = np.zeros_like(state.vectors), np.zeros(len(state.dims))
        for sites, term in self.model.terms(t).items():
            change = np.tensordot(term, state.site_moments(sites), axes=len(sites))
            if len(sites) == 1:
                rates[sites] += change
                continue
            (left, right), marginals = state.vectors[list(sites)], (change[:, 0], change[0])
            rates[list(sites)] += marginals
            connected = change - np.outer(marginals[0], right) - np.outer(left, marginals[1])
            lost[list(sites)] += np.abs(connected).max()
        return rates, lost


class MeanField:
    name = ProductState.name
    state_types = (ProductState,)

    def assess(self, task):
        model = task.model
        if task.origin is not None or len(task.start.weights) > 1:
            return Refusal("Mean-field theory starts from a product state.", "Use ansatz='auto'.")
        if not model.has_equal_sites or max(map(len, model.supports), default=0) > 2:
            return Refusal("Mean-field theory takes equal sites and pairs.", "Use ansatz='auto'.")
        return Cost(0.1, "there is one Bloch vector for each site")

    def approximations(self, task, budget):
        start = ProductState.starting_from(task.start, task.group, task.dims)
        runs, stepping = Runs(task, budget), Stepping(task.tol / 20, residual_every=1)
        run = runs.integrate(MeanFieldEquations(task.model, start), stepping, is_only=True)
        # The drift is about the size that the dropped correlations would have reached.
        yield runs.approximation(run, {"n_parameters": start.values.size}, left_out=run.drift)
        runs.require_settled()
        raise LimitReached("the order of the theory, with ansatz='cumulants'")
