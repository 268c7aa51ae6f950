"""Compile loops with Numba, and run them side by side."""

import gc
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache, partial
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.compiler import Compiler

from .disk_cache import DiskCache, source_digest

F = TypeVar("F", bound=Callable)
T = TypeVar("T")
R = TypeVar("R")

# No loop allocates. Counting references to arrays would take longer than the loops themselves.
_compile: Callable[..., Any] = partial(
    numba.njit,
    nogil=True,
    error_model="numpy",
    fastmath={"contract", "reassoc"},
    no_cfunc_wrapper=True,
    _nrt=False,
)
ALL_THREADS: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
"""Independent computations run on as many threads as Numba is set to use."""
N_THREADS = min(ALL_THREADS, 16)
"""The parts of one loop run on at most 16 of them."""
ZERO, ONE, FOUR, SIXTEEN = np.array([0, 1, 4, 16])
"""Constants to pass to an `inner` function, which Numba would compile anew for each plain one."""


class _Compiler(Compiler):
    """Numba's compiler without Python's garbage collector, which would take a tenth of its time."""

    def compile_extra(self, function: Callable) -> Any:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_enabled:
                gc.enable()


class _WithoutVectors(_Compiler):
    """That compiler without LLVM's vectoriser. Numba's lock guards the change of its setting."""

    def compile_extra(self, function: Callable) -> Any:
        settings = vars(numba.config)
        before, settings["LOOP_VECTORIZE"] = settings["LOOP_VECTORIZE"], False
        try:
            return super().compile_extra(function)
        finally:
            settings["LOOP_VECTORIZE"] = before


class _ForInlining(Compiler):
    """Numba's compiler without LLVM's passes over the module, which the caller runs anyway."""

    def compile_extra(self, function: Callable) -> Any:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library._optimize_final_module = lambda: None
        self.state.library = library
        return super().compile_extra(function)


def compiled(function: F, compiler: type[Compiler] = _Compiler) -> F:
    """Compile `function` on its first call, and cache it on disk if there is a place for that."""
    # Closures over different constants must not share the name of their compiled symbol.
    function.__qualname__ += "".join(
        f"_{cell.cell_contents}" for cell in function.__closure__ or ()
    )
    loop = _compile(function, pipeline_class=compiler)
    with suppress(RuntimeError, OSError):
        # The digest is taken now, since the files may be replaced while this process runs.
        source_digest()
        loop._cache = DiskCache(function)
    return loop


def compiled_scalar(function: F) -> F:
    """Do the same for short loops over scattered numbers, which vectors would only slow down."""
    return compiled(function, _WithoutVectors)


def inner(function: F) -> F:
    """Compile `function` for inlining into other compiled functions. Python cannot call it."""
    return _compile(
        function, forceinline=True, no_cpython_wrapper=True, pipeline_class=_ForInlining
    )


def in_threads(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Map `function` over `items` in threads. Numba's own would fail in a sweep over devices."""
    return list(one_by_one(function, items))


def one_by_one(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Do the same as `in_threads`, but yield the results in their order as they come."""
    if len(items) == 1 or N_THREADS == 1:
        return map(function, items)
    return _pool(os.getpid()).map(function, items)


def side_by_side(first: Callable[[], T], second: Callable[[], R]) -> tuple[T, R]:
    """Call `first` in another thread while `second` runs. It may itself use `in_threads`."""
    if N_THREADS == 1:
        return first(), second()
    job = _pool(os.getpid(), "vmcs-beside").submit(first)
    try:
        found = second()
    finally:
        wait([job])
    return job.result(), found


@cache
def _pool(process: int, name: str = "vmcs") -> ThreadPoolExecutor:
    """Return a thread pool of a process id, since a forked process needs its own."""
    return ThreadPoolExecutor(N_THREADS, name)
