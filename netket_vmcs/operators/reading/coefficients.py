"""Complex coefficients that check, whenever they are evaluated, that their model is physical."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from operator import attrgetter

import numpy as np

from netket_vmcs.operators.types import Coefficient

_ROUNDING = 1e-12
_IMAGINARY = attrgetter("imag")


def checked_coefficients(
    functions: Sequence[Coefficient], table: np.ndarray, check: Callable[[np.ndarray], None]
) -> list[Coefficient]:
    """Wrap the fₖ(t) of an operator A₀ + Σ fₖ(t) Aₖ, so that each evaluation checks the operator.

    Args:
        table: A matrix (any number, 1 + K) with a column for each Aₖ. Its product with the factors
            (1, f₁, f₂, …) is real if the operator is physical.
        check: Is called with the factors if that product is not real, and may raise a ValueError.
    """
    # The product's imaginary part is linear in the factors. The few rows of R give the same norm.
    imaginary = np.stack([table.imag, table.real], axis=-1).reshape(len(table), 2 * table.shape[1])
    rows = np.linalg.qr(imaginary, mode="r")
    sizes = np.abs(table).max(axis=0, initial=0)
    is_real = not table.imag.any()

    @lru_cache(maxsize=1)
    def factors(t: float) -> list[complex]:
        plain = [1 + 0j, *[complex(function(t)) for function in functions]]
        # The usual case needs no arithmetic, which would take as long as a small system's step.
        if is_real and not any(map(_IMAGINARY, plain)):
            return plain
        values = np.array(plain)
        misfit = rows @ values.view(float)
        if misfit @ misfit > (_ROUNDING * sizes @ np.abs(values)) ** 2:
            try:
                check(values)
            except ValueError as error:
                raise ValueError(f"{error} This was found at t = {t:g}.") from None
        return plain

    def coefficient(k: int) -> Coefficient:
        return lambda t: factors(t)[k]

    return [coefficient(k + 1) for k in range(len(functions))]
