"""Pulser's observables, as operators to measure and as a way back from their values."""

from collections import Counter
from collections.abc import Callable
from functools import reduce
from itertools import combinations_with_replacement
from operator import matmul
from typing import Any, NamedTuple

import numpy as np
from pulser.backend import (
    BitStrings,
    CorrelationMatrix,
    EmulationConfig,
    Energy,
    Expectation,
    Observable,
    Occupation,
)

from netket_vmcs.ansatz.base import Ansatz
from netket_vmcs.ansatz.shots import shots_of
from netket_vmcs.operators.algebra.strings import Strings, add
from netket_vmcs.operators.jumps import jump_form

from .models import Experiment

_ONE_STATES = {"gr": "r", "gh": "h", "du": "d"}
"""The state that is read as 1, for each sorted pair of states."""


class Recipe(NamedTuple):
    """How one of Pulser's observables follows from the values of some `operators`.

    Attributes:
        value: Takes their values and the time in microseconds, and returns the observable.
        error: Does the same for their errors.
    """

    operators: list[Strings]
    value: Callable[[np.ndarray, float], Any]
    error: Callable[[np.ndarray, float], Any]


def evaluation_times(observable: Observable, config: EmulationConfig, duration: int) -> np.ndarray:
    """Return the times at which `observable` is wanted, as shares of the `duration`."""
    times: Any = observable.evaluation_times
    times = config.default_evaluation_times if times is None else times
    return np.arange(duration + 1) / duration if isinstance(times, str) else np.asarray(times)


def recipe_for(observable: Observable, experiment: Experiment) -> Recipe:
    """Return the recipe of `observable`. That of bit strings gives their occupations."""
    kind = type(observable)
    if kind in (Occupation, BitStrings):
        return _occupations(_projectors(observable, experiment))
    if kind is CorrelationMatrix:
        return _correlations(_projectors(observable, experiment))
    if kind is Energy:
        return _energy(experiment)
    if kind is Expectation:
        operator = _operator(observable, experiment)

        def number(values: np.ndarray, _: float) -> complex:
            return (values[0].real if operator.is_hermitian else values[0]).item()

        return Recipe([operator], number, lambda errors, _: float(errors[0]))
    raise NotImplementedError(
        f"VMCSBackend cannot give {kind.__name__}. It gives BitStrings, Occupation, "
        "CorrelationMatrix, Energy and Expectation. After a run, `result.state` is the last state."
    )


def bit_strings(
    observable: Observable, experiment: Experiment, state: Ansatz, count: int,
    rng: np.random.Generator,
) -> Counter[str]:  # fmt: skip
    """Take `count` shots of `state`, with the errors of the readout."""
    one = experiment.levels.index(_one_state(observable, experiment))
    bits = shots_of(state, rng, count) == one
    noise = experiment.noise
    bits ^= rng.random(bits.shape) < np.where(bits, noise.p_false_neg, noise.p_false_pos)
    return Counter("".join(row) for row in np.where(bits, "1", "0"))


def _one_state(observable: Any, experiment: Experiment) -> str:
    states = "".join(sorted(set(experiment.levels) - {"x"}))
    if not (one := observable.one_state or _ONE_STATES.get(states)):
        raise ValueError(
            f"The atoms have the states {experiment.levels}. Say which of them {observable.tag!r} "
            "counts, as its `one_state`."
        )
    return one


def _projectors(observable: Observable, experiment: Experiment) -> list[Strings]:
    matrix = experiment.matrix(2 * _one_state(observable, experiment))
    dims = experiment.hilbert.shape
    return [Strings.from_matrix(matrix, [site], dims) for site in range(len(dims))]


def _occupations(projectors: list[Strings]) -> Recipe:
    def listed(values: np.ndarray, _: float) -> list[float]:
        return values.real.tolist()

    return Recipe(projectors, listed, listed)


def _correlations(projectors: list[Strings]) -> Recipe:
    pairs = list(combinations_with_replacement(range(len(projectors)), 2))
    rows, columns = np.transpose(pairs)

    def as_matrix(values: np.ndarray, _: float) -> list[list[float]]:
        matrix = np.zeros((len(projectors),) * 2)
        matrix[rows, columns] = matrix[columns, rows] = values.real
        return matrix.tolist()

    return Recipe([projectors[i] @ projectors[j] for i, j in pairs], as_matrix, as_matrix)


def _energy(experiment: Experiment) -> Recipe:
    """Measure each part of the noiseless Hamiltonian, in units of its largest possible value."""
    model, constants = experiment.without_noise()
    dims = model.hilbert.shape
    parts = [drift * 1j for drift in jump_form(model.pieces, dims).drifts]
    scales = np.array([sum(map(abs, part.terms.values())) or 1.0 for part in parts])

    def value(values: np.ndarray, t: float) -> float:
        return float(model.factors(t) @ (scales * values.real + constants))

    def error(errors: np.ndarray, t: float) -> float:
        return float(np.abs(model.factors(t)) @ (scales * errors))

    return Recipe([part * (1 / x) for part, x in zip(parts, scales, strict=True)], value, error)


def _operator(observable: Any, experiment: Experiment) -> Strings:
    """Read the operator of an `Expectation`."""
    operator, dims = observable.operator, experiment.hilbert.shape
    if operator._operations is None or operator._n_qudits != len(dims):
        raise NotImplementedError(
            f"The operator of {observable.tag!r} cannot be read. Build it for {len(dims)} atoms, "
            "with `from_operator_repr`."
        )
    products = []
    for factor, tensor in operator._operations:
        factors = [Strings(dims, {(): complex(factor)})]
        for entries, sites in tensor:
            matrix = sum(complex(x) * experiment.matrix(name) for name, x in entries.items())
            factors += [Strings.from_matrix(matrix, [site], dims) for site in sites]
        products.append(reduce(matmul, factors))
    return add(dims, products)
