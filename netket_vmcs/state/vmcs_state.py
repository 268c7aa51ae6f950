"""The variational state."""

import json
import os
from collections.abc import Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np

from ..operators import checks
from ..operators.groups import as_group, generators
from ..operators.models import Model, as_model
from ..operators.reading import read_operator
from . import defaults, files, gradients
from .arrangement import arrange, place_idle
from .components import Components, Layout
from .initial import read_initial_state, require_symmetric
from .measurements import Measurements
from .memory import require_memory
from .metric import MetricName, check_metric
from .moments import Observable, reduced_matrix


class VMCSState(Measurements, nk.vqs.VariationalMixedState):
    """A density matrix ρ = Σₖ cₖ ⊗ᵢ (1 + mₖᵢ·σ)/2, averaged over a group of permutations.

    The weights cₖ are signed and sum to 1. The initial state is represented exactly. The
    components that it does not need start without weight, and the first driver places them
    according to the couplings. On a large lattice that driver may also confine the components
    to patches, which changes the parameters' shapes but not the state.

    Args:
        hilbert: The physical space: `Spin`, `Qubit` or `Fock`, without constraints.
        n_components: K. By default it is chosen from the problem.
        initial_state: A Bloch vector, ket or density matrix for all sites, or a list with one
            for each site; a ket or density matrix of the whole system; or a `Mixture`.
            The default is all spins down, and the vacuum for `Fock` with `n_max` > 1.
        symmetries: A NetKet permutation group, or an array (|G|, N) of all its permutations.
        seed: Seeds the directions of the idle components. None draws a new one.
        metric: The inner product that drivers fit in: "auto", "husimi" for the paper's, or
            a number w for the site overlap 1 + w m·m′.
        patch_size: The number of sites that a component may differ on from the background.
            None for the paper's ansatz; "auto" chooses by size.

    Attributes:
        time: The time up to which `TDVP` has evolved the state. It is saved with it.
    """

    def __init__(
        self,
        hilbert: Any,
        n_components: int | None = None,
        initial_state: Any = None,
        symmetries: Any = None,
        seed: Any = 0,
        *,
        metric: MetricName = "auto",
        patch_size: int | Literal["auto"] | None = "auto",
    ) -> None:
        checks.require_float64()
        dim = checks.local_dimension(hilbert)
        super().__init__(hilbert, nk.hilbert.DoubledHilbert(hilbert))
        self.mutable = False
        self.time = 0.0
        self._metric = check_metric(metric)
        self._seed = _read_seed(seed)
        if n_components is not None:
            n_components = checks.positive_integer(n_components, "n_components")
        if patch_size not in ("auto", None):
            patch_size = checks.positive_integer(patch_size, "patch_size")
        self._requested: dict[str, Any] = {"n_components": n_components, "patch_size": patch_size}

        group = as_group(symmetries, hilbert.size)
        weights, vectors = read_initial_state(initial_state, hilbert, dim)
        require_symmetric(weights, vectors, generators(group))
        if n_components is not None and n_components < len(weights):
            raise ValueError(
                f"The initial state needs {len(weights)} components, and `n_components` is "
                f"{n_components}. Raise it, or leave it out."
            )
        if len(weights) > 1 and isinstance(patch_size, int) and patch_size < hilbert.size:
            raise ValueError("Patches need a product as the initial state. Set patch_size=None.")
        self._components = Components.whole(group, weights, vectors)
        self._n_idle = 0
        default = defaults.component_count(self._components.layout, dim) - 1
        self._extend(default if n_components is None else n_components - len(weights))

    @property
    def parameters(self) -> dict[str, jax.Array]:
        """`weights` (K,) and `bloch_vectors` (K, N, d² − 1).

        On P patches of n sites they are `weights` (P, K), `offsets` (P, K, n, d² − 1) and
        `background`, with a Bloch vector for each orbit of sites.
        """
        return {name: jnp.array(x) for name, x in self._components.as_parameters().items()}

    @parameters.setter
    def parameters(self, parameters: Any) -> None:
        self._adopt(self._components.with_parameters(parameters))

    @property
    def n_components(self) -> int:
        """K, for each patch if there are patches."""
        return self._components.weights.shape[1]

    @property
    def symmetries(self) -> np.ndarray:
        """The group's permutations, (|G|, N)."""
        return self._components.layout.group.copy()

    @property
    def patches(self) -> np.ndarray | None:
        """The sites of each patch (P, n), or None if the components cover the lattice."""
        layout = self._components.layout
        return None if layout.is_whole else layout.patches.copy()

    @property
    def metric(self) -> MetricName:
        """The inner product that drivers use unless they are given another."""
        return self._metric

    def add_components(self, count: int = 1) -> None:
        """Add `count` components without weight, which leaves the density matrix as it is."""
        self._extend(checks.positive_integer(count, "count"))
        self._requested = {**self._requested, "n_components": self.n_components}

    def expect(self, operator: Any) -> nk.stats.Stats:
        """Tr(ρ O), or ‖Lρ‖²/‖ρ‖² for `Squared(L)`.

        Nothing is sampled, so `error_of_mean` is 0 and the other statistics are NaN. That says
        nothing of the error of the ansatz, which `solve` estimates.
        """
        if _is_squared_liouvillian(operator):
            return self.expect_and_grad(operator)[0]
        observable = self._observable(operator)
        if not self._n_idle and self.n_components > 1:
            observable.warn_if_long()
        return exact_stats(observable(*self._components.products))

    def expect_and_grad(self, operator: Any, **_sampling_options: Any) -> tuple[Any, Any]:
        """`expect`, and its gradient with respect to `parameters`."""
        checks.require_float64()
        if _is_squared_liouvillian(operator):
            model = as_model(operator.parent)
            checks.require_same_space(model.hilbert, self.hilbert_physical, "Liouvillian")
            loss, grad = gradients.steady_state_loss(self._components, model.pieces[0], self.metric)
            return exact_stats(float(loss)), grad
        observable = self._observable(operator)
        value = exact_stats(observable(*self._components.products))
        return value, gradients.observable_gradient(self._components, observable)

    def quantum_geometric_tensor(
        self, qgt_T: Any = None, *, diag_shift: float = 0.0, diag_scale: None = None
    ) -> Any:
        """⟨∂ρ, ∂ρ⟩/‖ρ‖², as a NetKet linear operator on `parameters`.

        Like L†L, it is in the Hilbert-Schmidt product unless `metric` names another. Use it
        as `nk.optimizer.SR(qgt=VMCSState.quantum_geometric_tensor)`. NetKet's own constructors
        work on samples, so `qgt_T` is not used.
        """
        checks.require_float64()
        if diag_scale is not None:
            raise ValueError("`diag_scale` is not supported. Use `diag_shift`.")
        return gradients.geometric_tensor(self._components, self.metric, diag_shift)

    def to_matrix(self, normalize: bool = True) -> jax.Array:
        """The density matrix, for up to 4096 basis states. Its trace is always 1."""
        return jnp.asarray(reduced_matrix(self._components, range(self.hilbert_physical.size)))

    def to_array(self, normalize: bool = True) -> jax.Array:
        """The density matrix as a vector, by default of unit length as in NetKet."""
        vector = self.to_matrix().ravel()
        return vector / jnp.linalg.norm(vector) if normalize else vector

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that `load` needs to `path`, replacing any old file atomically."""
        files.write_record(path, "state", self._to_record())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "VMCSState":
        """Read a file that `save` wrote."""
        return cls._from_record(files.read_record(path, "state"), str(path))

    def __repr__(self) -> str:
        patches = "" if self.patches is None else f", patch_size={self.patches.shape[1]}"
        return (
            f"VMCSState({self.hilbert_physical}, n_components={self.n_components}{patches}, "
            f"{len(self._components.layout.group)} symmetries, {self.n_parameters} parameters)"
        )

    def _observable(self, operator: Any) -> Observable:
        strings = read_operator(operator, self.hilbert_physical, "observable")
        return Observable(strings, self._components.layout)

    def _adopt(self, components: Components, n_idle: int = 0) -> None:
        self._components, self._n_idle = components, n_idle

    def _extend(self, count: int) -> None:
        old = self._components
        if 100 * count * old.vectors[:, 0].size > 1e9:
            require_memory(old.layout, self.n_components + count, old.dim)
        # Until a driver shows the couplings, sites are taken to be as close as their numbers.
        sites, n_idle = np.arange(old.layout.n_sites), self._n_idle + count
        grown = old.resized(self.n_components + count)
        self._adopt(place_idle(grown, n_idle, abs(sites[:, None] - sites), self._seed), n_idle)

    def _arranged(self, model: Model, metric: MetricName) -> tuple[Components, int]:
        """The same density matrix laid out for `model`, and how many of its components idle."""
        return arrange(self._components, self._n_idle, model, metric, self._seed, **self._requested)

    def _to_record(self) -> dict[str, Any]:
        components = self._components
        settings = {
            "hilbert": files.describe_space(self.hilbert_physical),
            "metric": self._metric,
            "seed": self._seed,
            "time": float(self.time),
            "n_idle": self._n_idle,
            "requested": self._requested,
        }
        return {
            "version": files.FORMAT_VERSION,
            "settings": json.dumps(settings),
            "symmetries": components.layout.group.astype(np.int32),
            "patches": components.layout.patches.astype(np.int32),
            **components.as_parameters(),
        }

    @classmethod
    def _from_record(cls, record: dict[str, Any], source: str) -> "VMCSState":
        checks.require_float64()
        files.require_known_version(record.get("version"), source)
        try:
            settings = json.loads(record["settings"])
            hilbert = files.build_space(settings["hilbert"])
            state = cls(hilbert, 1, seed=settings["seed"], metric=settings["metric"])
            group = as_group(record["symmetries"], hilbert.size)
            layout = Layout(group, np.asarray(record["patches"], dtype=int))
            blank = Components.zeros(layout, np.shape(record["weights"])[-1], hilbert.shape[0])
            parameters = {name: record[name] for name in blank.as_parameters()}
            state._adopt(blank.with_parameters(parameters), settings["n_idle"])
            state._requested, state.time = settings["requested"], settings["time"]
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise ValueError(
                f"{source} is not a complete netket-vmcs state ({error!r}). Restore it from a copy."
            ) from error
        return state


def prepare_observables(obs: Any, state: VMCSState) -> dict[str, Any]:
    """Translate a dictionary of operators once, for measuring it many times on `state`."""
    if not isinstance(obs, Mapping | None):
        raise TypeError(
            f"`obs` must be a dictionary such as {{'x': sx}}, got {type(obs).__name__}."
        )
    return {
        name: prepare_observables(o, state) if isinstance(o, Mapping) else state._observable(o)
        for name, o in (obs or {}).items()
    }


def exact_stats(value: complex) -> nk.stats.Stats:
    return nk.stats.Stats(mean=np.asarray(value)[()], error_of_mean=0.0)


def _is_squared_liouvillian(operator: Any) -> bool:
    return isinstance(operator, nk.operator.Squared) and isinstance(
        operator.parent, nk.operator.LocalLiouvillian
    )


def _read_seed(seed: Any) -> int:
    if isinstance(seed, jax.Array) and (seed.ndim == 1 or not jnp.isdtype(seed.dtype, "integral")):
        return int(jax.random.bits(seed, dtype=jnp.uint32))
    if seed is None:
        return int(np.random.default_rng().integers(2**32))
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"`seed` must be a whole number from 0 up, a JAX key or None: {seed!r}.")
    return int(seed)
