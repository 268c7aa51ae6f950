"""What threads and forked processes need: a limit on BLAS's threads, and a guard for JAX."""

import os
import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
R = TypeVar("R")


class _BlasLimit:
    """Holds BLAS at one thread, on behalf of the first of Python's threads that asks for that.

    The limit belongs to the whole process. If each thread restored the number that it had found,
    the last to finish could restore another's limit. Nor can the last restore it for the first,
    since threadpoolctl may ignore all threads but the one that has first set a limit. That thread
    gives up its control only on leaving a context of threadpoolctl's, so the limit is held in one.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._owner = 0
        self._context: Any = None

    def hold(self) -> None:
        with self._lock:
            if not self._owner:
                # This context sets no limit, and only notes the numbers that it is to restore.
                self._context = _blas().limit(limits=None).__enter__()
                self._owner = threading.get_ident()
                for library in _blas().lib_controllers:
                    library.set_num_threads(1)

    def release(self) -> None:
        """Restore the number of threads. This may be called again after an interruption."""
        with self._lock:
            if self._owner == threading.get_ident():
                self._context.__exit__(None, None, None)
                self._owner = 0


_limit = _BlasLimit()
_forked = threading.Event()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forked.set)


def with_one_blas_thread(function: Callable[[], R]) -> R:
    """Call `function` with BLAS on one thread, and give it its threads back after any exit."""
    try:
        try:
            _limit.hold()
            return function()
        finally:
            _limit.release()
    except KeyboardInterrupt:
        _limit.release()  # Ctrl-C may have come during the first release.
        raise


def require_unforked() -> None:
    """Raise a RuntimeError in a forked process, where JAX would wait for its threads for ever."""
    if _forked.is_set():
        raise RuntimeError(
            "This computation runs in JAX, which hangs in a process that was forked. Start the "
            "workers with multiprocessing.get_context('spawn'), or use vmcs.sweep."
        )


def unless_forked(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function that JAX compiles fail at once in a forked process."""

    @wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
        require_unforked()
        return function(*args, **kwargs)

    return guarded


@cache
def _blas() -> ThreadpoolController:
    """Find the controllers of the BLAS libraries, which takes too long to do at every step."""
    return ThreadpoolController().select(user_api="blas")
