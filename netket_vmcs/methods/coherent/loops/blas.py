"""Direct calls of BLAS and LAPACK, through the addresses of their routines.

Compiled loops lack the reference counts that `np.dot` needs, and SciPy's own wrapper of the
Cholesky factorisation keeps Python's other threads waiting.
"""

import ctypes
from typing import Any, NamedTuple

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address

from netket_vmcs.numerics.compiling import inner

# Called by name, so that code from Numba's cache finds it in another process.
add_symbol("vmcs_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))
_dgemm: Any = types.ExternalFunction("vmcs_dgemm", types.void(*[types.uintp] * 13))
"""The BLAS routine for real matrix products, which takes its 13 arguments by address."""
_dpotrf = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(
    get_cython_function_address("scipy.linalg.cython_lapack", "dpotrf")
)


class Product(NamedTuple):
    """The arrays of `out` (M, N) = `left`ᵀ `right`, and the arguments BLAS takes by address."""

    left: np.ndarray
    right: np.ndarray
    out: np.ndarray
    sizes: np.ndarray
    letters: np.ndarray
    factors: np.ndarray

    @classmethod
    def of_size(cls, m: int, n: int, depth: int) -> "Product":
        """Allocate `left` (depth, m), `right` (depth, n) and `out` (m, n)."""
        matrices = (np.zeros((depth, m)), np.zeros((depth, n)), np.zeros((m, n)))
        constants = (
            np.array([m, n, depth], np.intc),
            np.array([*b"NT"], np.uint8),
            np.array([1.0, 0]),
        )
        return cls(*matrices, *constants)


@inner
def set_product(product: Product) -> None:
    """Overwrite `product.out` with `left`ᵀ `right`."""
    left, right, out, sizes, letters, factors = product
    m, n, depth = sizes.ctypes.data, sizes[1:].ctypes.data, sizes[2:].ctypes.data
    _dgemm(
        letters.ctypes.data, letters[1:].ctypes.data, n, m, depth, factors.ctypes.data,
        right.ctypes.data, n, left.ctypes.data, m, factors[1:].ctypes.data, out.ctypes.data, n,
    )  # fmt: skip


def factorise(matrix: np.ndarray) -> bool:
    """Overwrite the upper half of a C-ordered `matrix` = Uᵀ U with U, and tell if that worked."""
    size, status = ctypes.byref(ctypes.c_int(len(matrix))), ctypes.c_int()
    _dpotrf(b"L", size, matrix.ctypes.data, size, ctypes.byref(status))
    return not status.value
