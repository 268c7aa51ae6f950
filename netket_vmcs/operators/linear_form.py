"""Write many generators as combinations of a few, so that a model needs only those as pieces."""

from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from scipy.linalg import qr

from .algebra.strings import Sites
from .algebra.terms import Terms
from .model import Model

R = TypeVar("R")
Factors: TypeAlias = Callable[[float], np.ndarray]
"""Gives the factors (K,) of a model's pieces at a time. The first is always 1."""


class Span:
    """The linear combinations of some generators.

    Attributes:
        basis: A largest linearly independent subset of the generators.
    """

    def __init__(self, generators: Sequence[Terms]) -> None:
        self._is_used: dict[Sites, np.ndarray] = {}
        for terms in generators:
            for sites, tensor in terms.items():
                self._is_used[sites] = self._is_used.get(sites, False) | (tensor != 0)
        columns = np.transpose([*map(self._flat, generators)])
        triangle, order = qr(columns, mode="r", pivoting=True)
        sizes = np.abs(np.diagonal(triangle))
        chosen = order[: np.count_nonzero(sizes > 1e-10 * sizes[0])]
        self.basis = [generators[k] for k in chosen]
        self._columns = columns[:, chosen]
        self._inverse = np.linalg.pinv(self._columns)
        self._largest = sizes[0]

    def coordinates(self, terms: Terms) -> np.ndarray | None:
        """Return the coefficients of `terms` in the `basis`, or None if it does not span them."""
        vector = self._flat(terms)
        factors = self._inverse @ vector
        misfit = np.linalg.norm(self._columns @ factors - vector)
        for sites, tensor in terms.items():
            misfit += np.abs(np.where(self._is_used.get(sites, False), 0, tensor)).max()
        return factors if misfit <= 1e-8 * self._largest else None

    def _flat(self, terms: Terms) -> np.ndarray:
        parts = (
            terms[sites][is_used] if sites in terms else np.zeros(is_used.sum())
            for sites, is_used in self._is_used.items()
        )
        return np.concatenate([np.zeros(1), *parts])


class _NewTerm(Exception):
    """At the time `args[0]`, a function of time is no linear combination of its samples."""


def with_linear_form(model: Model, use: Callable[[list[Terms], Factors], R]) -> R:
    """Call `use` with pieces Lₖ and factors fₖ such that L(t) = Σ fₖ(t) Lₖ, and return its result.

    For a function of time, the pieces are a basis of its samples. If `use` asks for a time at which
    these pieces do not span L(t), then `use` is called anew with one more piece.
    """
    while model.function is not None:
        span = Span(model.pieces)
        try:
            return use([{}, *span.basis], _factors_in(span, model.function))
        except _NewTerm as new:
            model = model.also_at(*new.args)
    return use(model.pieces, model.factors)


def _factors_in(span: Span, function: Callable[[float], Terms]) -> Factors:
    known: dict[float, np.ndarray] = {}

    def factors(t: float) -> np.ndarray:
        if t not in known:
            if (coordinates := span.coordinates(function(t))) is None:
                raise _NewTerm(t)
            known[t] = np.append(1, coordinates)
        return known[t]

    return factors
