"""Gradients and the geometric tensor, for NetKet's own optimisation drivers."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from netket.optimizer.linear_operator import DenseOperator

from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.numerics.threads import unless_forked
from netket_vmcs.operators.algebra.terms import Terms
from netket_vmcs.operators.symmetry.permutations import require_invariant
from netket_vmcs.operators.types import MetricName

from .equations.by_jax import lattice_images
from .equations.tables import TermTables
from .integrals import full_lattice
from .integrals.overlaps import Images, Metric, TermBatch, with_unit, without_nudge
from .integrals.residual import squared_norm_of_change
from .layouts.base import Components
from .layouts.full_lattice import FullLattice
from .metric import site_weights
from .moments import string_values


def observable_gradient(components: Components, observable: Observables) -> dict[str, Array]:
    """Return the gradient of an expectation value, complex if the operator is not Hermitian."""
    layout = _full_layout(components)

    def value(parameters: dict[str, Array]) -> Array:
        weights, vectors = _normalised(parameters)
        padded = with_unit(vectors)
        values = [string_values(weights, padded, layout.group, *b) for b in observable.batches]
        result = observable.matrix.toarray()[0] @ jnp.concatenate([jnp.zeros(0), *values])
        return jnp.array([jnp.real(result), jnp.imag(result)])

    parts = jax.jacrev(value)(layout.as_parameters(components))
    return jax.tree.map(lambda x: x[0] if observable.is_hermitian[0] else x[0] + 1j * x[1], parts)


def steady_state_loss(
    components: Components, terms: Terms, metric: MetricName
) -> tuple[Array, dict[str, Array]]:
    """Return the loss ‖Lρ‖²/‖ρ‖² and its gradient with respect to the named parameters."""
    layout = _full_layout(components)
    require_invariant(terms, layout.symmetry.generators)
    layout.require_memory(components.count, components.dim, terms)
    tables = TermTables(terms, layout, components.dim)
    arrays = (layout.group, tables.batches(tables.matrices(terms)), tables.subsets())
    return _loss_and_gradient(
        layout.as_parameters(components), *arrays, _metric(components, metric)
    )


def geometric_tensor(
    components: Components, metric: MetricName, diag_shift: float
) -> DenseOperator:
    """Return ⟨∂ρ, ∂ρ⟩/‖ρ‖² of the normalised state, in the order of the flattened parameters."""
    layout = _full_layout(components)
    layout.require_memory(components.count, components.dim)
    images = lattice_images(layout.group)
    matrix = _tensor(layout.as_parameters(components), images, _metric(components, metric))
    return DenseOperator(matrix=matrix, diag_shift=diag_shift)


def _full_layout(components: Components) -> FullLattice:
    if not components.layout.covers_lattice:
        raise ValueError(
            "Gradients, L†L and the geometric tensor need components that cover the lattice. "
            "Build the state with patch_size=None, or use vmcs.SteadyState."
        )
    return FullLattice.of(components.layout.symmetry)


def _metric(components: Components, metric: MetricName) -> Metric:
    """Build the uncentred metric. Here "auto" means Hilbert-Schmidt, as in NetKet's L†L."""
    weights = site_weights(metric, components.layout, components.dim)[0]
    weights = np.ones_like(weights) if metric == "auto" else weights
    return full_lattice.metric_of(jnp.asarray(components.site_means()), jnp.asarray(weights), 0.0)


def _normalised(parameters: dict[str, Array]) -> tuple[Array, Array]:
    return parameters["weights"] / parameters["weights"].sum(), parameters["bloch_vectors"]


@unless_forked
@jax.jit
@jax.value_and_grad
def _loss_and_gradient(
    parameters: dict[str, Array],
    group: Array,
    terms: Sequence[TermBatch],
    subsets: Sequence[tuple[Array, Array]],
    metric: Metric,
) -> Array:
    weights, vectors = _normalised(parameters)
    change = without_nudge(
        lambda m: squared_norm_of_change(weights, vectors, group, terms, subsets, m), metric, 1e-3
    )
    return change / full_lattice.squared_norm(weights, vectors, group, metric)


@unless_forked
@jax.jit
def _tensor(parameters: dict[str, Array], images: Images, metric: Metric) -> Array:
    weights, vectors = _normalised(parameters)
    tensor = without_nudge(
        lambda m: full_lattice.geometric_tensor(weights, vectors, images, m), metric
    )
    index = jnp.arange(len(tensor)).reshape(len(weights), -1)
    order = jnp.append(index[:, 1:], index[:, 0])
    k = len(weights)
    tensor = tensor[order][:, order]
    normalising = jnp.eye(k) - weights[:, None]
    tensor = tensor.at[:, -k:].set(tensor[:, -k:] @ normalising)
    tensor = tensor.at[-k:].set(normalising.T @ tensor[-k:])
    return tensor / full_lattice.squared_norm(weights, vectors, images.source, metric)
