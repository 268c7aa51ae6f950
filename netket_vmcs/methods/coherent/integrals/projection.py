"""The regularised Dirac-Frenkel equations, for any layout of the components."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from netket_vmcs.methods.coherent.layouts.constraints import Constraints
from netket_vmcs.methods.coherent.tuning import TUNING

from .overlaps import EitherArray


class FitSettings(NamedTuple):
    """The metric and the regularisation. All are traced, so changing them compiles nothing."""

    weights: EitherArray  # (A,) the weight of each entry of a Bloch vector
    centred: EitherArray  # 1 to measure Bloch vectors from their mean, 0 from the origin
    shift: EitherArray  # the Tikhonov shift, relative to what a two-site correlation weighs in T
    rate: EitherArray  # the rate of the interactions and the dissipation, which scales v₀
    home: EitherArray  # (P, K, nA + 1) the weights and offsets that redundant parameters return to


class Motion(NamedTuple):
    """The solution of the Dirac-Frenkel equation at one instant."""

    velocity: EitherArray  # θ̇, the rate of change of the parameters
    captured: EitherArray  # ‖Lρ‖² − ‖Lρ − ∂t ρ‖²
    norm: EitherArray  # ‖ρ‖²
    change: EitherArray = None  # ‖Lρ‖², if the layout gives it at little cost


class Penalty(NamedTuple):
    """The `regulariser` of the free parameters of `Constraints`, for a shift and a rate of 1."""

    pull: EitherArray  # (K, NA + 1) v₀ of the first copy at zero offsets
    rates: EitherArray  # (K, NA + 1) the rates in v₀ = `pull` − `rates` × offsets
    shift: EitherArray  # ε of each free parameter
    is_weight: EitherArray  # 1 for each free parameter that is a weight
    n_tied: EitherArray  # how many entries of the first copy each free parameter sets

    def fit(
        self, solve: Callable[[EitherArray], EitherArray], force: EitherArray,
        shift: EitherArray, rows: EitherArray, mean: EitherArray, constraints: Constraints,
        settings: FitSettings,
    ) -> tuple[EitherArray, EitherArray]:  # fmt: skip
        """Solve for the free parameters, and return θ̇ of all copies and `Motion.captured`.

        `rows` (HK, NA + 1) are the state's parameters, and `mean` (N, A) its Bloch vectors.
        """
        xp = rows.__array_namespace__()
        offsets = constraints.first_copy(rows) - xp.concatenate([xp.zeros(1), mean.ravel()])
        v0 = settings.rate * constraints.summed(self.pull - self.rates * offsets) / self.n_tied
        free, captured = keep_trace(solve, force, shift, v0, self.is_weight)
        return constraints.all_copies(constraints.spread(free)).ravel(), captured


def row_factors(weights: Array, n_columns: int) -> Array:
    """Return the factors that scale T and F from unit weights: 1 for a weight, c for a vector."""
    return jnp.where(jnp.arange(n_columns) == 0, 1.0, weights[..., None]).ravel()


def regulariser(
    parameters: EitherArray, share: EitherArray, settings: FitSettings
) -> tuple[EitherArray, EitherArray]:
    """Return the diagonal shift ε and the velocity v₀ of the penalty ε (θ̇ − v₀)², both flat.

    Where T is singular, the parameters thus relax to `settings.home`. That keeps them bounded, and
    keeps idle components spread out, ready for correlations that arise later.

    Args:
        parameters: The weights and the offsets from the mean, (P, K, nA + 1).
        share: The factor on a component's weight in each of its images.
    """
    top = settings.weights.max()
    xp = parameters.__array_namespace__()
    n_sites = (parameters.shape[-1] - 1) // len(settings.weights)
    on_vectors = xp.tile(settings.weights / top, n_sites) * TUNING.typical_weight**2 / share
    shift = settings.shift * top**2 * xp.append(TUNING.weight_shift * share, on_vectors)
    rates = TUNING.pull * settings.rate * xp.where(xp.arange(len(shift)) == 0, 1, 2)
    v0 = rates * (settings.home - parameters)
    return xp.broadcast_to(shift, parameters.shape).ravel(), v0.ravel()


def solve_shifted(tensor: Array, shift: Array, right_sides: Array) -> Array:
    """Return (T + ε)⁻¹ `right_sides`, by a Cholesky factorisation."""
    # Rounding errs in proportion to T's entries, and must not make it indefinite.
    shift += 1e-12 * jnp.diag(tensor)
    # T is symmetric, and its transpose already has the column order that LAPACK wants.
    shifted = tensor.at[jnp.diag_indices_from(tensor)].add(shift).T
    factor = jax.lax.linalg.cholesky(shifted, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), right_sides)


def keep_trace(
    solve: Callable[[EitherArray], EitherArray],
    force: EitherArray,
    shift: EitherArray,
    v0: EitherArray,
    is_weight: EitherArray,
) -> tuple[EitherArray, EitherArray]:
    """Solve (T + ε) θ̇ = F + ε v₀ under Σċ = 0, and return θ̇ and `Motion.captured`.

    `solve(b)` must return (T + ε)⁻¹ b. A Lagrange multiplier keeps the sum of the weights.
    """
    target = force + shift * v0
    free, along = solve(force.__array_namespace__().asarray([target, is_weight]).T).T
    velocity = free - along * (is_weight @ free) / (is_weight @ along)
    # The equations themselves give θ̇ᵀTθ̇, without another pass over T.
    return velocity, velocity @ (2 * force - target + shift * velocity)
