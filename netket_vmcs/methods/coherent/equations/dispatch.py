"""Lay components out for a model, and choose the equations that go with their layout."""

from dataclasses import replace

import jax

from netket_vmcs.ansatz.products import Products
from netket_vmcs.methods.capabilities import FitOptions
from netket_vmcs.methods.coherent.ansatz import Coherent
from netket_vmcs.methods.coherent.layouts.arrangement import arrange
from netket_vmcs.methods.coherent.layouts.base import Layout
from netket_vmcs.methods.coherent.layouts.collective import Collective
from netket_vmcs.methods.coherent.layouts.constraints import has_pair_terms
from netket_vmcs.methods.coherent.layouts.find_constraints import constrained_layout, takes_order
from netket_vmcs.methods.coherent.layouts.patches import Patches
from netket_vmcs.methods.coherent.metric import site_weights
from netket_vmcs.methods.coherent.tuning import TUNING
from netket_vmcs.operators.model import Model
from netket_vmcs.operators.types import BackendName

from .base import ComponentEquations
from .by_jax import JaxEquations
from .by_numba import NumbaEquations
from .collective import CollectiveEquations
from .patches import PatchEquations


def component_equations(
    state: Coherent, model: Model, options: FitOptions, weight_factor: float = 1.0
) -> ComponentEquations:
    """Return the equations of `state`, with the metric's weight w scaled by `weight_factor`."""
    if _should_be_ordered(state, model, options):
        kept = slice(state.components.count - state.n_idle)
        occupied = Products(*(array[kept] for array in state.as_products()))
        ordered = constrained_layout(model, state.group, occupied)
        count = ordered.component_count(state.dim)
        state = Coherent.laid_out(ordered, occupied, count, model, state.seed)
    is_as_published = options.metric == "husimi" and state.patch_size == "auto"
    patch_size = None if is_as_published else state.patch_size
    arranged, n_idle = arrange(
        state.components, state.n_idle, model, state.n_components, patch_size
    )
    components = arranged.with_idle(n_idle, model.distances, state.seed)
    layout = components.layout
    weights, is_centred = site_weights(options.metric, layout, state.dim)
    equations_type = _equations_type(layout, model, options.backend)
    on_device = equations_type is not NumbaEquations
    layout.require_memory(components.count, state.dim, model.supports, on_device)
    start = replace(state, components=components, n_idle=n_idle)
    metric = (weights * weight_factor, is_centred)
    return equations_type(model, start, metric, options.diag_shift or TUNING.shift)


def _should_be_ordered(state: Coherent, model: Model, options: FitOptions) -> bool:
    """Tell whether the user has left the layout open, and the model calls for `Ordered`."""
    requests = (state.n_components, options.metric, state.patch_size or "auto")
    is_open = requests == (None, "auto", "auto") and state.n_idle and state.patches is None
    return bool(is_open and takes_order(model, TUNING.driver_parameters))


def _equations_type(layout: Layout, model: Model, backend: BackendName) -> type[ComponentEquations]:
    """Choose the equations. "auto" takes Numba's loops on a CPU, wherever they apply."""
    in_jax: type[ComponentEquations] = JaxEquations
    obstacle = None
    if isinstance(layout, Patches):
        in_jax, obstacle = PatchEquations, "the components are confined to patches"
    elif isinstance(layout, Collective):
        in_jax, obstacle = CollectiveEquations, "all sites interact alike"
    elif not has_pair_terms(model):
        obstacle = "the Liouvillian is a function of time, or has terms on more than two sites"
    if backend == "numba" and obstacle:
        raise ValueError(f"backend='numba' cannot serve, since {obstacle}. Use 'auto' or 'jax'.")
    takes_loops = backend == "numba" or (backend == "auto" and jax.default_backend() == "cpu")
    return NumbaEquations if takes_loops and not obstacle else in_jax
