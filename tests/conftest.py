import os
import sys

os.environ.setdefault("MPLBACKEND", "Agg")
# Tests run side by side, and idle BLAS threads spin.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Otherwise the first of them would take most of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """Each worker compiles for itself, so they must not share a core, and many gain little."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    return min(cores or 1, 4)


@pytest.fixture
def compilations():
    """The names of the functions that XLA compiles from here on."""
    import jax.monitoring

    names = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.clear_event_listeners()
