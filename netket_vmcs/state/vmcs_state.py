"""The variational state."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NoReturn, TypeGuard

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
from netket.optimizer.linear_operator import LinearOperator
from numpy.typing import ArrayLike

from netket_vmcs.ansatz.capabilities import RandomSample
from netket_vmcs.ansatz.observables import Observables
from netket_vmcs.methods import registry
from netket_vmcs.methods.capabilities import Drivable, StateOptions
from netket_vmcs.methods.interface import Refusal
from netket_vmcs.operators import checks
from netket_vmcs.operators.checks import check_metric
from netket_vmcs.operators.reading.netket_models import as_model
from netket_vmcs.operators.reading.operators import read_operator
from netket_vmcs.operators.symmetry.group import Group
from netket_vmcs.operators.types import (
    AnsatzName,
    BackendName,
    Generator,
    Hilbert,
    MetricName,
    OperatorLike,
    PatchSize,
    Seed,
    Symmetries,
)

from . import files
from .core import Core, parameters_of, warn_if_long
from .initial import StateLike, read_initial_state, require_symmetric
from .measurements import Measurements

_SAMPLING_OPTIONS = {"mutable", "use_covariance", "chunk_size"}
_NOT_SAMPLED = (
    "A VMCSState is a density matrix that is not sampled, so VMC, VMC_SR and NetKet's own "
    "geometric tensors do not apply. For a steady state use vmcs.SteadyState, or "
    "nk.SteadyState with nk.optimizer.SR(qgt=vmcs.VMCSState.quantum_geometric_tensor)."
)

_doubled = lru_cache(8)(nk.hilbert.DoubledHilbert)
"""The space of density matrices, which takes longer to build than the rest of a state."""


class VMCSState(Measurements, nk.vqs.VariationalMixedState):
    """A density matrix ρ = Σₖ cₖ ⊗ᵢ (1 + mₖᵢ·σ)/2, averaged over a group of permutations.

    The weights cₖ are signed and sum to 1. The initial state is represented exactly. The
    components that it does not need start without weight, and the first driver places them
    according to the couplings. On a large lattice that driver may also confine the components
    to patches, which changes the parameters' shapes but not the state.

    Args:
        hilbert: The physical space: `Spin`, `Qubit`, `Fock` or their product, without constraints.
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
        ansatz: "coherent" for the components above. "cumulants" for a set of cumulants, which
            the first run of a driver chooses; it has no `n_components`, `metric`, `patch_size` or
            gradients. "auto" takes components if one of those arguments is given, and else
            cumulants that are converted to components where needed, as in a `Result`. The
            default is "coherent", and cumulants for sites of unequal dimension.
        n_strings: The most means and cumulants to follow. By default 2000, and 100 more for
            each mean that symmetry does not fix.
        backend: What drivers evaluate components with: "jax" on any device, or "numba" on a CPU.
            "auto" takes Numba there if it can. It is not saved with the state.

    Attributes:
        time: The time up to which `TDVP` has evolved the state. It is saved with it.
        core: Internal.

    Examples:
        >>> state = vmcs.VMCSState(hilbert, 4, [1, 0, 0], graph.translation_group())
        >>> print(state.n_parameters, state.parameters["bloch_vectors"].shape)
        40 (4, 3, 3)
    """

    def __init__(
        self,
        hilbert: Hilbert,
        n_components: int | None = None,
        initial_state: StateLike = None,
        symmetries: Symmetries = None,
        seed: Seed = 0,
        *,
        metric: MetricName = "auto",
        patch_size: PatchSize = "auto",
        ansatz: AnsatzName | None = None,
        n_strings: int | None = None,
        backend: BackendName = "auto",
    ) -> None:
        checks.require_float64()
        dims = checks.site_dimensions(hilbert)
        metric = check_metric(metric)
        seed = checks.read_seed(seed)
        if n_components is not None:
            n_components = checks.positive_integer(n_components, "n_components")
        if patch_size not in ("auto", None):
            patch_size = checks.positive_integer(patch_size, "patch_size")
        if n_strings is not None:
            n_strings = checks.positive_integer(n_strings, "n_strings")
        group = Group.of(symmetries, hilbert.size)
        group.require_keeps(dims)
        start = read_initial_state(initial_state, hilbert)
        are_equal = len(set(dims)) == 1
        require_symmetric(*start, group.generators)
        name = (registry.PAPER if are_equal else "auto") if ansatz is None else ansatz
        options = StateOptions(
            n_components, metric, patch_size, n_strings, checks.check_backend(backend)
        )
        refusal = Refusal(
            f"A state of ansatz={name!r} can only be the result of vmcs.solve.",
            "Use ansatz='auto'.",
        )
        for method in registry.able_to(Drivable, registry.checked_name(name)):
            state = method.initial_state(start, group, dims, seed, options)
            if not isinstance(state, Refusal):
                convertible = are_equal and name == "auto"
                self._hold(Core(hilbert, state, metric, seed, convertible, backend=backend))
                return
            refusal = state
        raise ValueError(str(refusal))

    def _hold(self, core: Core, time: float = 0.0) -> None:
        super().__init__(core.hilbert, _doubled(core.hilbert))
        self.mutable = False
        self.core = core
        self.time = time

    @classmethod
    def from_core(cls, core: Core, time: float = 0.0) -> VMCSState:
        """:meta private:"""
        state = cls.__new__(cls)
        state._hold(core, time)
        return state

    @property
    def parameters(self) -> dict[str, jax.Array]:
        """`weights` (K,) and `bloch_vectors` (K, N, d² − 1).

        On P patches of n sites they are `weights` (P, K), `offsets` (P, K, n, d² − 1) and
        `background`, with a Bloch vector for each orbit of sites. With ansatz="cumulants" they
        are the `weights` of the initial state's terms, and each term's `bloch_vectors` on the
        orbits and its `cumulants`.
        """
        return {name: jnp.array(x) for name, x in parameters_of(self.core.shown).items()}

    @parameters.setter
    def parameters(self, parameters: Mapping[str, ArrayLike]) -> None:
        self.core = self.core.with_parameters(parameters)

    @property
    def samples(self) -> NoReturn:
        """:meta private:"""
        raise AttributeError(_NOT_SAMPLED)

    n_samples = sampler = samples

    @property
    def n_parameters(self) -> int:
        """The number of entries in `parameters`."""
        return self.core.n_parameters

    @property
    def ansatz(self) -> str:
        """The name of the ansatz that holds the state and gives its expectation values."""
        return self.core.ansatz.name

    @property
    def n_components(self) -> int:
        """K, for each patch if there are patches."""
        return self.core.coherent.components.count

    @property
    def symmetries(self) -> np.ndarray:
        """The group's permutations, (|G|, N)."""
        return self.core.ansatz.group.elements.copy()

    @property
    def patches(self) -> np.ndarray | None:
        """The sites of each patch (P, n), or None if the components cover the lattice."""
        return self.core.coherent.patches

    @property
    def metric(self) -> MetricName:
        """The inner product that drivers use unless they are given another."""
        return self.core.metric

    def add_components(self, count: int = 1) -> None:
        """Add `count` components without weight, which leaves the density matrix as it is.

        Examples:
            >>> state = vmcs.VMCSState(hilbert, 2, [1, 0, 0])
            >>> state.add_components(3)
            >>> state.n_components
            5
        """
        grown = self.core.coherent.extended(checks.positive_integer(count, "count"))
        self.core = self.core.holding(replace(grown, n_components=grown.components.count))

    def expect(self, operator: OperatorLike) -> nk.stats.Stats:
        """Tr(ρ O), or ‖Lρ‖²/‖ρ‖² for `Squared(L)`.

        `error_of_mean` is the standard error over the kets of a state of trajectories, and
        otherwise 0. The other statistics are NaN. `error_of` estimates the whole error, with that
        of the ansatz.

        Examples:
            >>> state = vmcs.VMCSState(hilbert, 2, [1, 0, 0])
            >>> print(state.expect(sigmax(hilbert, 0)).mean.real)
            1.0
        """
        if _is_squared_liouvillian(operator):
            return self.expect_and_grad(operator)[0]
        observable = self._observable(operator)
        ansatz = self.core.able_to_measure(observable.longest)
        warn_if_long(observable, ansatz.reliable_sites)
        if isinstance(ansatz, RandomSample):
            values, errors = ansatz.measure_with_error(observable)
        else:
            values, errors = ansatz.measure(observable), np.zeros(1)
        if observable.longest <= ansatz.reliable_sites and ansatz is self.core.ansatz:
            self._checked(
                "this expectation value",
                lambda own: own.measure(observable),
                observable.longest,
                float(observable.sizes[0]),
                value=values,
            )
        return nk.stats.Stats(observable.numbers(values)[0][()], error_of_mean=float(errors[0]))

    def expect_and_grad(
        self, operator: OperatorLike, **sampling_options: object
    ) -> tuple[nk.stats.Stats, dict[str, jax.Array]]:
        """`expect`, and its gradient with respect to `parameters`.

        Examples:
            >>> state = vmcs.VMCSState(hilbert, 2, [1, 0, 0])
            >>> value, gradient = state.expect_and_grad(sigmaz(hilbert, 0))
            >>> print(gradient["bloch_vectors"][0, 0])
            [0. 0. 1.]
        """
        checks.require_float64()
        if unknown := sorted(sampling_options.keys() - _SAMPLING_OPTIONS):
            raise TypeError(f"`expect_and_grad` has no arguments {unknown}. Leave them out.")
        if _is_squared_liouvillian(operator):
            model = as_model(operator.parent)
            checks.require_same_space(model.hilbert, self.hilbert_physical, "Liouvillian")
            loss, grad = self.core.steady_state_loss(model)
            return exact_stats(float(loss)), grad
        observable = self._observable(operator)
        value = self.core.able_to_measure(observable.longest).measure(observable)
        gradient = self.core.gradient_of(observable)
        return exact_stats(observable.numbers(value)[0]), gradient

    def quantum_geometric_tensor(
        self, qgt_T: object = None, *, diag_shift: float = 0.0, diag_scale: None = None
    ) -> LinearOperator:
        """⟨∂ρ, ∂ρ⟩/‖ρ‖², as a NetKet linear operator on `parameters`.

        Like L†L, it is in the Hilbert-Schmidt product unless `metric` names another. Use it
        as `nk.optimizer.SR(qgt=VMCSState.quantum_geometric_tensor)`. NetKet's own constructors
        work on samples, so `qgt_T` is not used.

        Examples:
            >>> state = vmcs.VMCSState(hilbert, 2, [1, 0, 0])
            >>> state.quantum_geometric_tensor().to_dense().shape
            (20, 20)
        """
        checks.require_float64()
        if diag_scale is not None:
            raise ValueError("`diag_scale` is not supported. Use `diag_shift`.")
        return self.core.geometric_tensor(diag_shift)

    def to_matrix(self, normalize: bool = True) -> jax.Array:
        """The density matrix, for up to 4096 basis states. Its trace is always 1.

        Examples:
            >>> state = vmcs.VMCSState(hilbert, 2, [1, 0, 0])
            >>> print(state.to_matrix().shape, state.to_matrix()[0, 7].real)
            (8, 8) 0.125
        """
        return jnp.asarray(self.reduced_density_matrix(range(self._lattice("The matrix").size)))

    def to_array(self, normalize: bool = True) -> jax.Array:
        """The density matrix as a vector, by default of unit length as in NetKet.

        Examples:
            >>> state = vmcs.VMCSState(hilbert, 2, [1, 0, 0])
            >>> state.to_array().shape
            (64,)
        """
        vector = self.to_matrix().ravel()
        return vector / jnp.linalg.norm(vector) if normalize else vector

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that `load` needs to `path`, replacing any old file atomically.

        Examples:
            >>> state = vmcs.VMCSState(hilbert, 2, [1, 0, 0])
            >>> state.save("state.vmcs")
        """
        files.write_record(path, "state", self.core.to_record(self.time))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> VMCSState:
        """Read a file that `save` wrote.

        Examples:
            >>> vmcs.VMCSState(hilbert, 2, [1, 0, 0]).save("state.vmcs")
            >>> vmcs.VMCSState.load("state.vmcs").n_components
            2
        """
        return cls.from_core(*Core.from_record(files.read_record(path, "state"), str(path)))

    def __copy__(self) -> VMCSState:
        """NetKet's loggers take one at every entry, so it must not go through `__reduce__`."""
        return self.from_core(self.core, self.time)

    def __reduce__(self) -> tuple[Callable[..., VMCSState], tuple[dict[str, object]]]:
        return _unpickle, (self.core.to_record(self.time),)

    def __repr__(self) -> str:
        ansatz = self.core.ansatz
        size = sum(array.size for array in parameters_of(ansatz).values())
        return (
            f"VMCSState({self.hilbert_physical}, {ansatz.describe()}, "
            f"{ansatz.group.order} symmetries{f', {size} parameters' if size else ''})"
        )

    def _observable(self, operator: OperatorLike) -> Observables:
        if isinstance(operator, Generator):
            raise TypeError(
                "A Liouvillian is no observable, and VMC cannot minimise it. Use vmcs.SteadyState, "
                "or measure nk.operator.Squared(liouvillian)."
            )
        strings = read_operator(operator, self.hilbert_physical, "observable")
        return Observables([strings], self.core.ansatz.group)


def _unpickle(record: dict[str, object]) -> VMCSState:
    return VMCSState.from_core(*Core.from_record(record, "The pickled state"))


def exact_stats(value: complex | np.ndarray) -> nk.stats.Stats:
    return nk.stats.Stats(mean=np.asarray(value)[()], error_of_mean=0.0)


def _is_squared_liouvillian(operator: object) -> TypeGuard[nk.operator.Squared]:
    return isinstance(operator, nk.operator.Squared) and isinstance(
        operator.parent, nk.operator.LocalLiouvillian
    )
