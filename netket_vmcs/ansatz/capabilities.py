"""What only some states can do. A state has a capability if it has the protocol's members."""

from collections.abc import Mapping, Sequence
from typing import Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from netket_vmcs.operators.symmetry.group import Group

from .base import Ansatz, Arrays, Measure
from .observables import Observables
from .products import Products
from .rest import Rest


@runtime_checkable
class HasParameters(Protocol):
    """The state has arrays that a user can read and assign, as `VMCSState.parameters`."""

    def as_parameters(self) -> Arrays:
        """Return the parameters as named arrays."""

    def with_parameters(self, parameters: Mapping[str, ArrayLike]) -> Ansatz:
        """Check a user's named arrays, and return the state that has them."""


@runtime_checkable
class GivesShots(Protocol):
    """The state holds the probability of every configuration."""

    def sample(self, rng: np.random.Generator, n_samples: int) -> np.ndarray:
        """Draw the level of each site, (`n_samples`, N), from the diagonal of ρ."""


@runtime_checkable
class HasEntropies(Protocol):
    """The state gives entropies of more sites than any density matrix could hold."""

    def entropy_of(self, sites: Sequence[int], order: float) -> float:
        """Return the Rényi entropy of `sites`, or raise a ValueError that says what it can give."""


@runtime_checkable
class HoldsKets(Protocol):
    """The state is held as kets, so that they need not be found by diagonalising ρ."""

    @property
    def is_one_ket(self) -> bool:
        """Whether the state is a single ket that was not drawn at random."""

    def as_kets(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return probabilities and flat kets, whose mixture averaged over the group is ρ."""


@runtime_checkable
class HasTerms(Protocol):
    """The state is a weighted sum of terms, each of which is at or near a product state."""

    @property
    def term_group(self) -> Group:
        """A group that leaves each term invariant, and not only their sum."""

    @property
    def is_product(self) -> bool:
        """Whether the state is exactly the product of its sites' states."""

    def as_products(self) -> Products:
        """Return the weights of the terms, and the Bloch vectors of each."""


@runtime_checkable
class RandomSample(Protocol):
    """The state is an average over random members, whose scatter shows its error."""

    @property
    def noise_factor(self) -> float:
        """The ratio of this state's sampling error to that of the result that it came with.

        It exceeds 1 if only some of the members were kept.
        """

    @property
    def largest_noise(self) -> float:
        """A bound on the sampling error of any string."""

    @property
    def unseen_error(self) -> float:
        """How much a string could be changed by events that no member has had."""

    def own_error(self, measure: Measure) -> np.ndarray:
        """Estimate the error of `measure(self)` from the scatter of the members."""

    def measure_with_error(self, observables: Observables) -> tuple[np.ndarray, np.ndarray]:
        """Return the values (M,) of the `observables`, and their standard errors."""


@runtime_checkable
class Incomplete(Protocol):
    """The state knows only some moments, and takes all others from its `rest`."""

    @property
    def rest(self) -> Rest:
        """The same state by another method. The method itself leaves it without a solver."""

    def with_rest(self, rest: Rest) -> Self:
        """Return the same moments with another `rest`."""


def products_of(state: Ansatz) -> Products:
    """Return a few product states whose average over the group has the same Bloch vectors."""
    if isinstance(state, HasTerms):
        return state.as_products()
    return Products(np.ones(1), state.site_means()[None])


def term_group_of(state: Ansatz) -> Group:
    """Return the symmetries that a run from `state` may rely on."""
    return state.term_group if isinstance(state, HasTerms) else state.group


def noise_factor_of(state: Ansatz) -> float:
    """Return `RandomSample.noise_factor`, or 1 for a state that is not random."""
    return state.noise_factor if isinstance(state, RandomSample) else 1.0
