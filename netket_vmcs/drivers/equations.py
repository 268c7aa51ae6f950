"""A model and a state's layout, bound into an ordinary differential equation."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from ..operators.groups import generators, require_invariant
from ..operators.liouvillian import Terms, site_rates
from ..operators.models import Model
from ..operators.strings import Sites
from ..operators.windows import nearest_sites
from ..phase_space import collective, patched, whole
from ..phase_space.overlaps import TermBatch
from ..phase_space.projection import TYPICAL_WEIGHT, Settings
from ..state import defaults
from ..state.components import Components
from ..state.tables import TermTables, whole_images

_PROBES = 24
_LINKED_SHARE = 0.7
"""The rest of a patch's residual is products of separate correlations, which do no harm."""
_THREADED_CHOLESKY = 2000
_COLLECTIVE_STRICTNESS = 10
_PARAMETER_SLACK = 7
"""How much more a step may err in the redundant parameters than in the mean Bloch vectors."""


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class Fit(NamedTuple):
    """How well the ansatz follows the Liouvillian at one instant."""

    residual: float  # ‖Lρ − ∂t ρ‖/‖ρ‖
    change: float  # ‖Lρ‖/‖ρ‖
    local_residual: float  # the residual for one site, in units of two-site correlations


class Equations(ABC):
    """θ̇ = `velocity(t, θ)` for the flat parameters of states like `components`."""

    def __init__(
        self,
        model: Model,
        components: Components,
        metric: tuple[np.ndarray, bool],
        shift: float,
        seed: int,
    ) -> None:
        self.model, self.template = model, components
        self.evaluations, self.damping, self._shift = 0, 1.0, shift
        layout, count = components.layout, components.weights.shape[1]
        self._generators = generators(layout.group)
        self._weight = float(metric[0].max())
        home = np.zeros((*components.weights.shape, components.vectors[0, 0].size + 1))
        home[0, 0, 0] = layout.is_whole
        offsets = defaults.idle_offsets(layout, model.distances, count, components.dim, seed)
        home[..., 1:] = offsets.reshape(*components.weights.shape, -1)
        self._settings = jax.device_put(Settings(metric[0], float(metric[1]), shift, 0.0, home))  # type: ignore[arg-type]
        self._loaded: bytes | None = None
        self._rates = np.array([self._rate(piece) for piece in model.pieces])
        self._lay_out(model.supports)

    def velocity(self, t: float, flat: np.ndarray) -> np.ndarray:
        self._load(t)
        self.evaluations += 1
        with self._blas_threads():
            return self._velocity(flat)

    def fit(self, t: float, flat: np.ndarray) -> Fit:
        self._load(t)
        with self._blas_threads():
            residual, change, n_sites = self._squared_norms(flat)
        residual, change = np.sqrt(np.maximum([residual, change], 0)).tolist()
        return Fit(residual, change, residual / (self._weight * np.sqrt(n_sites)))

    def set_damping(self, damping: float) -> None:
        """Multiply the shift by `damping`, and leave the force of the pull as it is."""
        self.damping, self._loaded = damping, None

    def error_norm(self, flat: np.ndarray, error: np.ndarray) -> float:
        """The size of a step's `error`, by what it does to the state."""
        state, wrong = self.template.with_flat(flat), self.template.with_flat(error)
        share, n_orbits = state.layout.share, len(state.layout.orbits[0])
        importance = (share * state.weights) ** 2 + (TYPICAL_WEIGHT / 3) ** 2
        parameters = np.sum((share * wrong.weights) ** 2) + np.einsum(
            "pk,pkia,pkia->", importance, wrong.vectors, wrong.vectors
        )
        means = self.template.with_flat(flat + error).orbit_means() - state.orbit_means()
        return float(np.sqrt((parameters / _PARAMETER_SLACK**2 + np.sum(means**2)) / n_orbits))

    def _blas_threads(self) -> Any:
        """Idle BLAS threads spin and slow XLA's down, which only a large Cholesky makes up for."""
        state = self.template
        is_large = state.weights.shape[1] * state.layout.n_free(state.dim) > _THREADED_CHOLESKY
        return _blas().limit(limits=None if is_large else 1)

    def _rate(self, terms: Terms) -> float:
        _, interaction, dissipation = site_rates(terms, self.template.layout.n_sites)
        return float(np.mean(interaction + dissipation))

    def _lay_out(self, supports: Iterable[Sites]) -> None:
        self._tables = TermTables(supports, self.template.layout, self.template.dim)
        self._pieces = [self._tables.matrices(piece) for piece in self.model.pieces]

    def _load(self, t: float) -> None:
        """Put the Liouvillian at time `t` on the device, unless it is there."""
        factors = self.model.factors(t) if self.model.function is None else np.array([t])
        if factors.tobytes() == self._loaded:
            return
        if self.model.function is None:
            rate = np.abs(factors) @ self._rates
            matrices = [
                np.tensordot(factors, stack, 1) for stack in zip(*self._pieces, strict=True)
            ]
        else:
            terms = self.model.terms(t)
            require_invariant(terms, self._generators)
            if not terms.keys() <= set(self._tables.supports):
                self._lay_out([*self._tables.supports, *terms])
            rate, matrices = self._rate(terms), self._tables.matrices(terms)
        self._terms: list[TermBatch] = self._tables.batches(matrices)
        shift, rate = jax.device_put([self._shift * self.damping, float(rate / self.damping)])
        self._settings = self._settings._replace(shift=shift, rate=rate)
        self._time, self._loaded = t, factors.tobytes()

    @abstractmethod
    def _velocity(self, flat: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _squared_norms(self, flat: np.ndarray) -> tuple[float, float, float]:
        """‖Lρ − ∂t ρ‖² and ‖Lρ‖² over ‖ρ‖², and the number of sites that they cover."""


class WholeEquations(Equations):
    def _lay_out(self, supports: Iterable[Sites]) -> None:
        super()._lay_out(supports)
        self._images, self._subsets = whole_images(self.template.layout), self._tables.subsets()

    def _velocity(self, flat: np.ndarray) -> np.ndarray:
        return np.asarray(whole.motion(flat, self._images, self._terms, self._settings).velocity)

    def _squared_norms(self, flat: np.ndarray) -> tuple[float, float, float]:
        group, settings = self._images.source, self._settings
        # The first call compiles both functions, which two threads do side by side.
        with ThreadPoolExecutor(1) as pool:
            job = pool.submit(
                whole.squared_change, flat, group, self._terms, self._subsets, settings
            )
            _, captured, norm = whole.motion(flat, self._images, self._terms, settings)
            change = float(job.result())
        return (change - float(captured)) / float(norm), change / float(norm), group.shape[1]


class CollectiveEquations(Equations):
    """Solves for one site of each component, and copies the result to the others."""

    def error_norm(self, flat: np.ndarray, error: np.ndarray) -> float:
        """Collective dynamics can amplify an error in the fluctuations N-fold."""
        return _COLLECTIVE_STRICTNESS * super().error_norm(flat, error)

    def _velocity(self, flat: np.ndarray) -> np.ndarray:
        rows = np.reshape(self._motion(flat)[0].velocity, (self.template.weights.size, -1))
        return np.column_stack([rows[:, 0], np.tile(rows[:, 1:], self.model.hilbert.size)]).ravel()

    def _squared_norms(self, flat: np.ndarray) -> tuple[float, float, float]:
        (_, captured, norm), change = jax.device_get(self._motion(flat))
        return (change - captured) / norm, change / norm, self.model.hilbert.size

    def _motion(self, flat: np.ndarray) -> Any:
        size = self.template.dim**2
        rows = flat.reshape(self.template.weights.size, -1)[:, :size]
        settings = self._settings._replace(home=self._settings.home[..., :size])
        matrices = (batch.matrices[0] for batch in self._terms)
        return collective.motion(rows, *matrices, settings, n=self.model.hilbert.size)


class PatchEquations(Equations):
    """The residual covers twice a patch's sites, so that it sees what the patches cut off."""

    def _lay_out(self, supports: Iterable[Sites]) -> None:
        super()._lay_out(supports)
        layout, dim = self.template.layout, self.template.dim
        self._windows = self._tables.windows()
        self._n_probed = min(2 * layout.patches.shape[1], layout.n_sites)
        cores = []
        for patch in layout.patches:
            near = nearest_sites(self.model.distances, patch[0], layout.n_sites)
            cores.append(np.append(patch, near[~np.isin(near, patch)])[: self._n_probed])
        self._wide = TermTables(self._tables.supports, layout, dim, np.array(cores))
        self._wide_windows, self._wide_loaded = self._wide.windows(), b""
        shape = (_PROBES, self._wide_windows.orbit.shape[1], dim**2 - 1)
        self._probes = np.random.default_rng(0).choice([-1.0, 1.0], size=shape)
        self._probes[:, self._n_probed :] = 0

    def _velocity(self, flat: np.ndarray) -> np.ndarray:
        return np.asarray(patched.velocity(flat, self._windows, self._terms, self._settings))

    def _squared_norms(self, flat: np.ndarray) -> tuple[float, float, float]:
        if self._loaded and self._wide_loaded != self._loaded:
            matrices = self._wide.matrices(self.model.terms(self._time))
            self._wide_terms, self._wide_loaded = self._wide.batches(matrices), self._loaded
        arrays = (self._wide_windows, self._wide_terms, self._probes, self._settings)
        residual, change = patched.probed_norms(flat, self._velocity(flat), *arrays)
        return float(residual), float(change), self._n_probed / _LINKED_SHARE**2


def equations_for(model: Model, components: Components, *settings: Any) -> Equations:
    if components.layout.collective:
        return CollectiveEquations(model, components, *settings)
    kind = WholeEquations if components.layout.is_whole else PatchEquations
    return kind(model, components, *settings)
