"""Turn the values of a task's operators into what the user has asked for, with its errors."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Number

import numpy as np

from netket_vmcs.methods.interface import Approximation, combined
from netket_vmcs.operators.algebra.strings import Strings
from netket_vmcs.operators.derived import Argument
from netket_vmcs.operators.types import Name


class Readout:
    """The R entries of `obs`, each one of the M operators of a task or a function of several.

    Attributes:
        names: The user's name of each entry.
        has_functions: Whether any entry is a function.
    """

    def __init__(self, obs: Mapping[Name, Strings]) -> None:
        self._rows: dict[Name, list[int]] = {}
        self._functions: dict[Name, Callable[..., complex]] = {}
        self._is_real = [operator.is_hermitian for operator in obs.values()]
        self._last: tuple[Approximation, Approximation] | None = None
        for row, name in enumerate(obs):
            if isinstance(name, Argument):
                self._functions[name.name] = name.function
                name = name.name
            self._rows.setdefault(name, []).append(row)
        self.names = list(self._rows)
        self.has_functions = bool(self._functions)

    def __call__(self, found: Approximation) -> Approximation:
        """Return `found` with a row for each entry."""
        if not self.has_functions:
            return found
        if self._last is None or self._last[0] is not found:
            entries = [self._entry(name, found) for name in self.names]
            values = np.array([values for values, _ in entries])
            errors = {part: np.array([own[part] for _, own in entries]) for part in found.errors}
            self._last = found, replace(found, values=values, errors=errors, joint=None)
        return self._last[1]

    def per_entry(self, per_operator: np.ndarray, for_functions: float) -> np.ndarray:
        """Return a number (R,) for each entry, from one (M,) for each operator."""
        own = (per_operator[rows[0]] for rows in self._rows.values())
        return np.where([name in self._functions for name in self.names], for_functions, [*own])

    def numbers(self, values: np.ndarray) -> dict[Name, np.ndarray]:
        """Name the rows (R, …) of `values`, which are real wherever the entry is."""
        named = dict(zip(self.names, values, strict=True))
        for name, row in named.items():
            is_real = self._is_real[self._rows[name][0]]
            if name in self._functions:
                is_real = not np.nan_to_num(row.imag).any()
            named[name] = row.real if is_real else row
        return named

    def at_generic_values(self) -> list[complex]:
        """Evaluate each function at fixed arguments, so that a changed one can be told apart."""
        arguments = np.random.default_rng(0).uniform(0.1, 0.3, len(self._is_real))
        values = [self._value(name, [*arguments[self._rows[name]]]) for name in self._functions]
        return np.nan_to_num(values).tolist()

    def _entry(self, name: Name, found: Approximation) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the values (T,) of one entry, and the parts of their error."""
        rows = self._rows[name]
        errors = {part: error[rows] for part, error in found.errors.items()}
        if name not in self._functions:
            return found.values[rows[0]], {part: error[0] for part, error in errors.items()}
        if found.joint is None:
            return self._propagated(name, found.values[rows], errors)

        def function(columns: np.ndarray) -> np.ndarray:
            return np.array([[self._value(name, self._arguments(name, c)) for c in columns.T]])

        # Only what has been added to the method's own errors is propagated from the arguments.
        n_times = found.values.shape[1]
        for part, own in found.joint.parts.items():
            is_raised = errors[part] > (own := own[rows, -n_times:])
            errors[part] = np.where(is_raised, errors[part], 0) - np.where(is_raised, own, 0)
        values, parts = self._propagated(name, found.values[rows], errors)
        for part, error in found.joint.of_function(rows, function).items():
            parts[part] += error[0, -n_times:]
        return values, parts

    def _propagated(
        self, name: Name, arguments: np.ndarray, errors: Mapping[str, np.ndarray]
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return a function's values (T,), with the summed effects of its arguments' `errors`."""
        total = combined(errors)
        columns = zip(arguments.T, total.T, strict=True)
        values, effects = map(
            np.array, zip(*(self._with_effects(name, *c) for c in columns), strict=True)
        )
        # Each part has the share in an argument's effect that it has in the argument's error.
        parts = {}
        for part, error in errors.items():
            with np.errstate(invalid="ignore"):
                shares = np.where(np.isinf(error), 1, np.nan_to_num(error / total))
                parts[part] = np.where(shares > 0, shares * effects.T, 0).sum(axis=0)
            parts[part][~np.isfinite(values)] = np.inf
        return values, parts

    def _with_effects(
        self, name: Name, values: np.ndarray, errors: np.ndarray
    ) -> tuple[complex, list[float]]:
        """Return a function's value, and how far it moves if each argument moves by its error.

        A derivative would not do, since that of an entropy or a norm can be infinite or undefined.
        """
        are_real = [self._is_real[row] for row in self._rows[name]]
        arguments = self._arguments(name, values)
        value = self._value(name, arguments)
        effects = []
        for index, (error, is_real) in enumerate(zip(errors.tolist(), are_real, strict=True)):
            changes = []
            for direction in (1, -1, 1j, -1j)[: (2 if is_real else 4) * (error > 0)]:
                moved = arguments.copy()
                moved[index] += direction * (error if error < np.inf else 1)
                changes.append(abs(self._value(name, moved) - value))
            # One side may lie outside the function's domain, as for the root of a variance.
            effect = max((x for x in changes if not np.isnan(x)), default=np.inf if error else 0)
            effects.append(np.inf if effect and error == np.inf else effect)
        return value, effects

    def _arguments(self, name: Name, values: np.ndarray) -> list[complex]:
        """Return the `values` of a function's operators, as real numbers where they are real."""
        pairs = zip(values, self._rows[name], strict=True)
        return [x.real if self._is_real[row] else x for x, row in pairs]

    def _value(self, name: Name, arguments: list[complex]) -> complex:
        try:
            with np.errstate(all="ignore"):
                value = np.asarray(self._functions[name](*arguments))[()]
        except (ArithmeticError, np.linalg.LinAlgError):
            return complex(np.nan)
        except ValueError as error:
            if "math domain" not in str(error):
                raise
            return complex(np.nan)
        if not isinstance(value, Number | np.bool_):
            raise TypeError(
                f"The function {name!r} in `obs` must return one number, and has returned "
                f"{value!r}. Give each number an entry of its own."
            )
        return complex(value)  # type: ignore[arg-type]
