from types import SimpleNamespace

import numpy as np
import pytest
from helpers import ising

import netket_vmcs as vmcs
from netket_vmcs.numerics import memory
from netket_vmcs.numerics.memory import cgroup_limit


@pytest.mark.parametrize(
    ("groups", "files", "limit"),
    [
        (
            "0::/slurm/job/step",
            {"slurm/job/memory.max": "4000", "slurm/job/step/memory.max": "max"},
            4000,
        ),
        ("5:cpu:/x\n4:memory:/slurm/job", {"memory/slurm/job/memory.limit_in_bytes": "3000"}, 3000),
        ("0::/outside/the/container", {"memory.max": "2000"}, 2000),
        ("0::/", {}, np.inf),
    ],
    ids=["nested version 2", "version 1", "container", "none"],
)
def test_the_tightest_control_group_counts(groups, files, limit, tmp_path):
    paths = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": groups, **paths}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cgroup_limit(tmp_path) == limit


def test_a_small_device_limits_only_what_jax_holds(monkeypatch):
    device = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 1e6})
    monkeypatch.setattr(memory, "own_device", lambda: device)
    monkeypatch.delenv("VMCS_MEMORY_GB", raising=False)
    task = {"times": [0, 0.1], "tol": 0.1, "show_progress": False}
    for options in ({"ansatz": "exact"}, {"ansatz": "cumulants"}, {"backend": "numba"}):
        assert vmcs.solve(ising(3), None, **task, **options).converged
    with pytest.raises(ValueError, match=r"there are 0\.0 GB"):
        vmcs.solve(ising(3), None, **task, backend="jax")
