"""Observables that are functions of expectation values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from .algebra.strings import Strings
from .reading.operators import is_qobj, read_observables, read_operator
from .types import Hilbert, Name, NamedOperators, OperatorLike


class Derived:
    """A function of expectation values, as an entry of `obs`. Its error counts towards `tol`.

    The function is called many times, with values that are moved by their errors, so it should
    be quick and have no side effects. `vmcs.quantities` has the common ones.

    Args:
        function: Takes a number for each of the `operators`, and returns one number.
        operators: The operators whose expectation values it takes, in any form that `obs` does.

    Examples:
        >>> x, z = sigmax(hilbert, 0), sigmaz(hilbert, 0)
        >>> result = vmcs.steadystate(lind, {"angle": vmcs.Derived(np.arctan2, x, z)})
        >>> print(result.converged, round(result.expect["angle"], 1))
        True 2.4
    """

    def __init__(self, function: Callable[..., complex], *operators: OperatorLike | Strings):
        if not is_function(function) or not operators:
            raise TypeError(
                "Derived needs a function and then the operators whose values it takes, as in "
                "vmcs.Derived(lambda x, z: x / z, sx, sz)."
            )
        self.function = function
        self.operators = operators


@dataclass(frozen=True)
class Argument:
    """The name under which the operator with this `index` of a `Derived` entry is measured."""

    name: Name
    index: int
    function: Callable[..., complex] = field(compare=False, repr=False)


def is_function(value: object) -> bool:
    """Tell a function from an operator, which can be called too."""
    return callable(value) and not is_qobj(value) and not hasattr(value, "hilbert")


def has_functions(obs: NamedOperators | None) -> bool:
    """Tell whether any entry of `obs` is a function of expectation values."""
    entries = obs.values() if isinstance(obs, Mapping) else ()
    return any(isinstance(entry, Derived) or is_function(entry) for entry in entries)


def read_with_arguments(obs: NamedOperators | None, hilbert: Hilbert) -> dict[Name, Strings]:
    """Read the observables. A function gives way to its operators, each named as an `Argument`.

    A plain function takes a dictionary with the values of all entries that are operators.
    """
    if obs is None or not has_functions(obs):
        return read_observables(obs, hilbert)
    plain = {
        name: read_operator(entry, hilbert, f"observable {name!r}")
        for name, entry in obs.items()
        if not has_functions({name: entry})
    }
    rows: dict[Name, Strings] = {}
    entry: Any
    for name, entry in obs.items():
        if name in plain:
            rows[name] = plain[name]
            continue
        derived = entry if isinstance(entry, Derived) else _of_entries(entry, name, plain)
        for index, operator in enumerate(derived.operators):
            strings = read_operator(operator, hilbert, f"operator {index} of {name!r}")
            if strings.dims != hilbert.shape:
                raise ValueError(
                    f"The observable {name!r} was built for another space than {hilbert}."
                )
            rows[Argument(name, index, derived.function)] = strings
    return rows


def _of_entries(function: Callable[..., Any], name: Name, plain: dict[Name, Strings]) -> Derived:
    if not plain:
        raise TypeError(
            f"The function {name!r} takes the values of the operators in `obs`, and there are "
            "none. Add them, or pass vmcs.Derived(function, operator, …)."
        )
    return Derived(lambda *values: function(dict(zip(plain, values, strict=True))), *plain.values())
