"""A density operator as the matrix product of its moments, in a norm that suits local observables.

In the plain norm, a nearly pure state consists almost wholly of long strings, and a truncation
destroys its trace and its means. Two things prevent that. Each site's operators are centred on
their present means, so that a product state is a single entry. And each site of a string makes it
count less. The trace is not kept as a vector of its own in the bonds: it is an exponentially small
part of a long chain's norm, and such a vector would drift apart from the rest.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from netket_vmcs.ansatz.products import Products
from netket_vmcs.methods.interface import Task
from netket_vmcs.operators.algebra.strings import Dims

from .generator import Generator
from .row import Row
from .runs import Follower, row_of
from .states import DensityProduct, KetProduct
from .sweeps import Diverged, Precision, Sweeps
from .tuning import TUNING


class DensitySweeps(Sweeps):
    """Holds the moments of the operators g (B_a − ⟨B_a⟩), where g is the `letter_weight`."""

    def __init__(self, state: DensityProduct, precision: Precision, dtype: np.dtype) -> None:
        self._means = [state.site_moments([site])[1:] for site in state.row.sites]
        tensors = map(np.matmul, map(_centring, self._means), state.tensors)
        # At each cut, the trace of each vector of the block that was last passed, up to a factor.
        self._traces = [np.ones(1, dtype)] * (len(state.tensors) + 1)
        super().__init__([*tensors], precision, dtype)

    @property
    def moments(self) -> list[np.ndarray]:
        """The tensors of the plain moments."""
        return [*map(np.matmul, map(_undoing, self._means), self.tensors)]

    def _at_place(
        self, place: int, x: np.ndarray, is_evolving: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Centre a site anew when it is evolved. The blocks on its two sides stay orthonormal."""
        if is_evolving:
            behind, ahead = (self._traces[cut] for cut in self._cuts(place))
            moments = behind @ (x @ ahead)
            trace, shift = moments[0], moments[1:]
            if not np.abs(shift).max() < 10 * abs(trace):
                raise Diverged
            shift = shift / trace
            x = x.copy()
            x[:, 1:] -= shift[:, None] * x[:, :1]
            self._means[place] = self._means[place] + shift / TUNING.letter_weight
        means = self._means[place]
        tensor = _centring(means) @ self._operator[place].transpose(0, 3, 1, 2) @ _undoing(means)
        return x, tensor.transpose(0, 2, 3, 1).astype(x.dtype)

    def _passed(self, place: int, basis: np.ndarray) -> None:
        behind, ahead = self._cuts(place)
        traces = self._traces[behind] @ basis[:, 0]
        if not (norm := np.linalg.norm(traces)) > 0:
            raise Diverged
        self._traces[ahead] = traces / norm

    def _cuts(self, place: int) -> tuple[int, int]:
        """Return the cuts behind and ahead of this `place`, in the direction of the sweep."""
        return (place + 1, place) if self._is_mirrored else (place, place + 1)


def _centring(means: np.ndarray) -> np.ndarray:
    """Return the matrix (D, D) from a site's plain moments to those that `DensitySweeps` holds."""
    matrix = TUNING.letter_weight * np.eye(len(means) + 1)
    matrix[0, 0], matrix[1:, 0] = 1, -TUNING.letter_weight * means
    return matrix


def _undoing(means: np.ndarray) -> np.ndarray:
    """Return the inverse of `_centring`."""
    matrix = np.eye(len(means) + 1) / TUNING.letter_weight
    matrix[0, 0], matrix[1:, 0] = 1, means
    return matrix


class DensityFollower(Follower):
    """Runs of a density operator."""

    is_complex = False

    def __init__(self, task: Task, check_time: Callable[[], None]) -> None:
        super().__init__(task, check_time)
        dims = self.row.dims(task.dims)
        self.generator = Generator.of_terms(self._pieces, dims, self._channel_cutoff)

    @cached_property
    def start(self) -> DensityProduct:
        """The initial state, with any kicks in its probes."""
        task = self.task
        state = initial_density(task)
        if task.probes is None:
            return state
        dims = self.row.dims(task.dims)
        idle = [np.eye(dim**2)[0].reshape(1, -1, 1) for dim in dims[len(state.tensors) :]]
        kicks = Generator.of_terms([self.row.terms(task.probes.terms)], dims, 1e-12)
        kicked = _with_kicks(kicks.at(np.ones(1), np.dtype(float)), [*state.tensors, *idle])
        # A probe holds the connected response, so its own mean is taken off.
        whole = DensityProduct.of(task.dims, self.row, kicked)
        for place in range(len(state.tensors), len(dims)):
            means = whole.site_moments([place])[1:, None]
            kicked[place] = kicked[place] - np.insert(means, 0, 0, axis=0) * kicked[place][:, :1]
        return DensityProduct.of(task.dims, self.row, kicked)

    def started(self, precision: Precision) -> DensitySweeps:
        return DensitySweeps(self.start, precision, self.dtype)

    def state(self, sweeps: Sweeps) -> DensityProduct:
        assert isinstance(sweeps, DensitySweeps)
        state = DensityProduct.of(self.task.dims, self.row, sweeps.moments)
        if not state.is_physical(self.task.model.hilbert.size):
            raise Diverged
        return state


def initial_density(task: Task) -> DensityProduct:
    """Return the start of `task` without its probes."""
    if task.origin is None:
        return of_products(task.start, task.model.hilbert.shape, row_of(task))
    state = task.origin.state
    state = state.as_density() if isinstance(state, KetProduct) else state
    assert isinstance(state, DensityProduct)
    return state


def of_products(products: Products, dims: Dims, row: Row) -> DensityProduct:
    """Return a mixture of K products, with the bond dimension K."""
    weights, vectors = products
    tensors = []
    for site in row.sites:
        own = np.insert(vectors[:, site, : dims[site] ** 2 - 1], 0, 1, axis=1)
        tensors.append(own[:, :, None] * np.eye(len(weights))[:, None])
    tensors[0] = np.tensordot(weights, tensors[0], 1)[None]
    tensors[-1] = tensors[-1].sum(axis=2, keepdims=True)
    return DensityProduct.of(dims, row, tensors)


def _with_kicks(operator: Sequence[np.ndarray], tensors: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Apply 1 + the generator with the tensors `operator`."""
    operator = [operator[0][:1], *operator[1:]]
    # The channel in which no term has begun holds the identity.
    operator[-1] = operator[-1].sum(axis=3, keepdims=True)
    products = (np.einsum("wstv,ltr->wlsvr", w, x) for w, x in zip(operator, tensors, strict=True))
    return [x.reshape(x.shape[0] * x.shape[1], x.shape[2], -1) for x in products]
