"""A method that samples, and has no equations of motion: uncoupled sites from a mixed start."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.linalg import expm

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.methods.interface import SAMPLING, Approximation, Cost, Refusal
from netket_vmcs.numerics.sampling import Sampler
from netket_vmcs.operators.algebra.basis import site_rotations
from netket_vmcs.operators.symmetry.group import Group


@dataclass(frozen=True, eq=False)
class DrawnProducts(Ansatz):
    """A mixture of products with the `weights` (K,) and the `vectors` (1, m), (K, N, D)."""

    name = record_name = "drawn products"
    format_version = 2

    group: Group
    dims: tuple
    weights: np.ndarray
    vectors: np.ndarray

    def site_moments(self, sites):
        products = [reduce(np.multiply.outer, term[list(sites)]) for term in self.vectors]
        return np.tensordot(self.weights, products, axes=1)

    def rotated(self, unitaries):
        return replace(self, vectors=(site_rotations(unitaries) @ self.vectors[..., None])[..., 0])

    def to_record(self):
        settings, arrays = self.record_of_kind()
        return settings, arrays | {"weights": self.weights, "vectors": self.vectors}

    @classmethod
    def from_record(cls, settings, arrays, dims):
        group = cls.group_in_record(settings, arrays, dims)
        return cls(group, dims, arrays["weights"], arrays["vectors"])


class DrawnStarts:
    name = DrawnProducts.name
    state_types = (DrawnProducts,)

    def assess(self, task):
        model = task.model
        is_free = model.is_constant and all(len(sites) == 1 for sites in model.supports)
        if not (is_free and task.is_dynamics) or task.origin or task.start.weights.min() < 0:
            return Refusal("Only free sites can be followed from a mixture.", "Use ansatz='auto'.")
        return Cost(1e-4 / task.tol**2, "each sample is a product", least_work=1e-3)

    def approximations(self, task, budget):
        weights, terms = task.start.weights, task.model.pieces[0]
        starts = np.insert(task.start.vectors, 0, 1.0, axis=2)[..., None]
        generators = np.array([terms[site,] for site in range(len(task.dims))])
        paths = [(expm((t - task.times[0]) * generators) @ starts)[..., 0] for t in task.times]

        def state(shares, vectors):
            return DrawnProducts(task.group, task.dims, shares, vectors)

        def draw(rng):
            """Return how often each term was drawn, and then the values (M, T)."""
            drawn = rng.multinomial(1, weights)
            pairs = zip(task.times, paths, strict=True)
            values = [state(drawn, at).measure(task.observables.at(t)) for t, at in pairs]
            return np.append(drawn, np.transpose(values))

        sampler = Sampler(budget, self.name, task.seed, task.stream)
        for mean in sampler.means(draw, task.tol, work=1e-4):
            values, band = (
                x[len(weights) :].reshape(-1, len(paths)) for x in (mean.mean, mean.band)
            )
            end = state(mean.mean[: len(weights)].real, paths[-1])
            settings = {"n_parameters": end.vectors.size, "n_samples": mean.count}
            yield Approximation(values, {SAMPLING: band}, [end], settings, next_work=0)
