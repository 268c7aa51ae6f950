import numpy as np
import pytest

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
