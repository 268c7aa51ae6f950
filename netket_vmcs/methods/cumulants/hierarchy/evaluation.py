"""The loops over a list of products from `list_products`: its sum, and its derivatives."""

import numpy as np

from netket_vmcs.numerics.compiling import compiled_scalar


@compiled_scalar
def multiply(
    first: int, stream: np.ndarray, ends: np.ndarray, coefficients: np.ndarray,
    factors: np.ndarray, rates: np.ndarray,
) -> None:  # fmt: skip
    """Write to `rates` the sum of the products of each row, from the row `first` on."""
    start = 0
    for row in range(len(ends)):
        total = 0.0
        for kind in range(ends.shape[1]):
            part = stream[start : ends[row, kind]]
            start = ends[row, kind]
            # Pairs of sites make no more than three factors, and those loops are unrolled.
            if kind == 0:
                for k in range(len(part) // 2):
                    total += coefficients[part[2 * k]] * factors[part[2 * k + 1]]
            elif kind == 1:
                for k in range(len(part) // 3):
                    product = factors[part[3 * k + 1]] * factors[part[3 * k + 2]]
                    total += coefficients[part[3 * k]] * product
            else:
                for k in range(0, len(part), kind + 2):
                    product = factors[part[k + 1]] * factors[part[k + 2]] * factors[part[k + 3]]
                    for more in range(k + 4, k + kind + 2):
                        product *= factors[part[more]]
                    total += coefficients[part[k]] * product
        rates[first + row] = total


@compiled_scalar
def multiply_linear(
    first: int, stream: np.ndarray, ends: np.ndarray, coefficients: np.ndarray,
    probes: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Write to `out` the sums of a list's one-factor products, for each of four `probes`."""
    start = 0
    for row in range(len(ends)):
        part = stream[start : ends[row, 0]]
        a = b = c = d = np.float32(0)
        for k in range(len(part) // 2):
            coefficient, source = coefficients[part[2 * k]], part[2 * k + 1]
            a += coefficient * probes[source, 0]
            b += coefficient * probes[source, 1]
            c += coefficient * probes[source, 2]
            d += coefficient * probes[source, 3]
        start = ends[row, -1]
        out[first + row, 0], out[first + row, 1] = a, b
        out[first + row, 2], out[first + row, 3] = c, d


@compiled_scalar
def pull_back_linear(
    first: int, stream: np.ndarray, ends: np.ndarray, coefficients: np.ndarray,
    probes: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Add the transpose of a list's one-factor products, applied to `probes`, to `out`."""
    start = 0
    for row in range(len(ends)):
        part = stream[start : ends[row, 0]]
        start = ends[row, -1]
        probe = probes[first + row]
        a, b, c, d = probe[0], probe[1], probe[2], probe[3]
        for k in range(len(part) // 2):
            coefficient, target = coefficients[part[2 * k]], part[2 * k + 1]
            out[target, 0] += coefficient * a
            out[target, 1] += coefficient * b
            out[target, 2] += coefficient * c
            out[target, 3] += coefficient * d


@compiled_scalar
def pull_back_products(
    first: int, stream: np.ndarray, ends: np.ndarray, coefficients: np.ndarray,
    factors: np.ndarray, weights: np.ndarray, by_coefficients: np.ndarray, by_factors: np.ndarray,
) -> None:  # fmt: skip
    """Add the derivatives of `weights` · the rates of `multiply` to the last two arrays."""
    start = 0
    for row in range(len(ends)):
        weight = weights[first + row]
        for kind in range(ends.shape[1]):
            part = stream[start : ends[row, kind]]
            start = ends[row, kind]
            if kind == 0:
                for k in range(len(part) // 2):
                    entry, a = part[2 * k], part[2 * k + 1]
                    by_coefficients[entry] += weight * factors[a]
                    by_factors[a] += weight * coefficients[entry]
            elif kind == 1:
                for k in range(len(part) // 3):
                    entry, a, b = part[3 * k], part[3 * k + 1], part[3 * k + 2]
                    x, y = factors[a], factors[b]
                    scale = weight * coefficients[entry]
                    by_coefficients[entry] += weight * x * y
                    by_factors[a] += scale * y
                    by_factors[b] += scale * x
            elif kind == 2:
                for k in range(len(part) // 4):
                    entry, a, b, c = part[4 * k], part[4 * k + 1], part[4 * k + 2], part[4 * k + 3]
                    x, y, z = factors[a], factors[b], factors[c]
                    scale = weight * coefficients[entry]
                    by_coefficients[entry] += weight * x * y * z
                    by_factors[a] += scale * y * z
                    by_factors[b] += scale * x * z
                    by_factors[c] += scale * x * y
            else:
                for k in range(0, len(part), kind + 2):
                    for skipped in range(k, k + kind + 2):
                        product = weight
                        for other in range(k + 1, k + kind + 2):
                            product *= 1.0 if other == skipped else factors[part[other]]
                        if skipped == k:
                            by_coefficients[part[k]] += product
                        else:
                            by_factors[part[skipped]] += product * coefficients[part[k]]
