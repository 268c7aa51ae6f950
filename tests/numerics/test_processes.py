"""The cache on disk, forks and Ctrl-C, each in real processes."""

import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from netket_vmcs import numerics
from netket_vmcs.numerics.threads import with_one_blas_thread

KERNELS = """
from .compiling import compiled
from .inlined import factor

def loop(size):
    def scaled(x):
        return size * factor() * x
    return compiled(scaled)
"""
INLINED = """
from .compiling import inner

@inner
def factor():
    return {}
"""
USE = """
import sys
from copied.numerics.kernels import loop
{}
loops = [loop(int(size)) for size in sys.argv[1:]]
print([each(1) for each in loops], sum(sum(each.stats.cache_hits.values()) for each in loops))
"""
MODEL = f"""
import sys
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
import netket_vmcs as vmcs
from helpers import ising
"""


@pytest.fixture
def start(tmp_path):
    """Starts a process that uses closures in a copy of the package's `numerics`."""
    folder = tmp_path / "copied" / "numerics"
    shutil.copytree(
        Path(numerics.__file__).parent, folder, ignore=shutil.ignore_patterns("__pycache__")
    )
    (folder / "kernels.py").write_text(KERNELS)
    (folder / "inlined.py").write_text(INLINED.format(10))

    def start(*sizes, first="", cache=tmp_path / "cache"):
        command = [sys.executable, "-B", "-c", USE.format(first), *map(str, sizes)]
        env = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
        return subprocess.Popen(command, cwd=tmp_path, env=env, stdout=subprocess.PIPE, text=True)

    return start


def output(process):
    return process.communicate(timeout=200)[0].strip()


@pytest.mark.slow
def test_first_runs_that_start_together_each_keep_their_own_code(start):
    together = [start(size) for size in (2, 3, 4, 4)]
    assert [output(process)[:4] for process in together] == ["[20]", "[30]", "[40]", "[40]"]
    assert output(start(4, 3, 2)) == "[40, 30, 20] 3"


@pytest.mark.slow
def test_a_changed_inlined_function_or_a_damaged_file_is_compiled_anew(start, tmp_path):
    assert output(start(2)) == "[20] 0"
    (tmp_path / "copied/numerics/inlined.py").write_text(INLINED.format(11))
    assert output(start(2)) == "[22] 0"
    (file,) = (tmp_path / "cache").rglob("*.nbc")
    file.write_bytes(file.read_bytes()[:-100])
    assert [output(start(2)) for _ in range(2)] == ["[22] 0", "[22] 1"]


@pytest.mark.slow
def test_a_full_or_unwritable_disk_only_costs_a_compilation(start, tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert output(start(2, first=full)) == "[20] 0"
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]
    # A file in the place of each folder stops even a user who may write anywhere.
    (blocked := tmp_path / "copied/numerics/__pycache__").touch()
    nowhere = f"import os; os.environ['XDG_CACHE_HOME'] = {str(blocked)!r}"
    assert output(start(2, first=nowhere, cache=blocked)) == "[20] 0"


@pytest.mark.slow
def test_a_forked_worker_works_or_names_spawn():
    script = """
import multiprocessing
small, large = ising(3), ising(20)

def work(ansatz):
    lind = small if ansatz == "exact" else large
    try:
        if ansatz == "gradients":
            vmcs.differentiable([(small, lambda t, p: p)], None, [0, 1], params=1.0)
        return vmcs.solve(lind, None, [0, 0.2], ansatz=ansatz, show_progress=False).converged
    except RuntimeError as error:
        return "spawn" in str(error) and "refused"

work("cumulants")
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.map(work, ["exact", "cumulants", "coherent", "gradients"]))
"""
    process = subprocess.Popen(
        [sys.executable, "-c", MODEL + script], stdout=subprocess.PIPE, text=True
    )
    assert output(process) == "[True, True, 'refused', 'refused']"


@pytest.mark.long
@pytest.mark.slow
def test_ctrl_c_ends_a_sweep_on_two_devices_and_blas_gets_its_threads_back():
    script = """
import signal, numpy as np
from threadpoolctl import threadpool_info, threadpool_limits
signal.signal(signal.SIGINT, signal.default_int_handler)
threadpool_limits(2, "blas")
lind, calls = ising(3), []

def drive(t):
    calls.append(t)
    if len(calls) == 5000:
        print("running", flush=True)
    return np.cos(t)

try:
    vmcs.sweep(lambda g: [lind, (lind.hamiltonian, drive)], range(20), times=[0, 1e6],
               ansatz="coherent", max_seconds=1e4, show_progress=False)
except KeyboardInterrupt:
    print({entry["num_threads"] for entry in threadpool_info() if entry["user_api"] == "blas"})
"""
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    with subprocess.Popen(
        [sys.executable, "-c", MODEL + script], env=env, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            assert process.stdout.readline() == "running\n"
            process.send_signal(signal.SIGINT)
            assert output(process) == "{2}"
        finally:
            process.kill()


def counts():
    return {entry["num_threads"] for entry in threadpool_info() if entry["user_api"] == "blas"}


def test_another_thread_can_limit_blas_afterwards():
    def limited_to_two():
        with threadpool_limits(2, "blas"):
            return counts(), with_one_blas_thread(counts)

    with_one_blas_thread(counts)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited_to_two).result() == ({2}, {1})


def test_blas_gets_its_threads_back_after_two_overlapping_limits():
    entered, may_leave = threading.Event(), threading.Event()
    other = threading.Thread(
        target=with_one_blas_thread, args=[lambda: (entered.set(), may_leave.wait(60))]
    )
    with threadpool_limits(2, "blas"):
        *_, during = with_one_blas_thread(lambda: (other.start(), entered.wait(60), counts()))
        may_leave.set()
        other.join()
        assert during == {1} and counts() == {2}
