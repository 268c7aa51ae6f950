import errno
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import netket as nk
import numpy as np
import pytest
from helpers import TIMES, ising

import netket_vmcs as vmcs
from netket_vmcs.solving.sweeps import points

DATA = Path(__file__).parents[1] / "data"
FIELDS = [0.5, 1.0, 1.5, 2.0]
QUIET = {"show_progress": False}
WORKER = """
import sys, jax
folder, rank, port = sys.argv[1], int(sys.argv[2]), sys.argv[3]
if port != "none":
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import numpy as np, netket_vmcs as vmcs
from helpers import ising
from jax._src.distributed import global_state
def meet(name):
    if port != "none":
        global_state.client.wait_at_barrier(name, 200_000)
asked = []
def model(g):
    asked.append(g)
    return ising(3, g)
result = vmcs.sweep(model, [0.5, 1.0, 1.5, 2.0], out=folder, show_progress=False)
cut = vmcs.solve(ising(30), None, np.arange(1e5), max_seconds=0.5, show_progress=False)
from netket_vmcs.methods.trajectories.dynamics import Dynamics
options = {"ansatz": "trajectories", "show_progress": False}
vmcs.solve(ising(3), None, [0, 1 + rank], tol=0.5, **options)
drawn, sample = [], Dynamics.sample
def recorded(self, number):
    if not drawn:
        meet("claimed")  # Otherwise a quick process could draw all before the other has begun.
    drawn.append(f"{self.name} {number}")
    return sample(self, number)
Dynamics.sample = recorded
shared = vmcs.solve(ising(4), None, [0, 2], tol=3e-2, **options)
Dynamics.sample = sample
found = {"z": shared.expect["z"], "drawn": drawn}
found |= {"x": result.expect["x"], "asked": asked, "reached": cut.times[-1]}
for ansatz in ("exact", "trajectories"):
    given = {"times": [0, 1], "initial_state": [1, 0, 0], "ansatz": ansatz, "show_progress": False}
    found[ansatz] = vmcs.average(lambda rng: ising(3, rng.normal()), tol=0.3, **given).expect["z"]
own = vmcs.solve(ising(3, 1 + rank), None, [0, 0.3], tol=0.1, backend="jax", show_progress=False)
import netket as nk
field = nk.operator.spin.sigmaz(nk.hilbert.Spin(1 / 2), 0) / 2
f = vmcs.differentiable([(field, lambda t, p: 2 * p * t)], [1, 0, 0], [0, 1], params=1.0)
found["turned"] = jax.jit(jax.value_and_grad(lambda p: f(p)["x"][-1]))(1.0 + rank)
found["by_jax"] = own.expect["z"]
meet("finished")
keys = global_state.client.key_value_dir_get_bytes("netket-vmcs") if port != "none" else []
found["n_calls_kept"] = len({key.split("netket-vmcs/")[1].split("/")[0] for key, _ in keys})
np.savez(f"{folder}/rank{rank}", devices=jax.device_count(), **found)
"""


def model(g, V=2.0):
    return ising(3, g, V)


@pytest.fixture(scope="module")
def serial():
    return vmcs.sweep(model, FIELDS, **QUIET)


def test_a_sweep_matches_qutip(serial):
    exact = [vmcs.reference.steadystate(model(g)).expect["x"] for g in FIELDS]
    assert serial.converged.all()
    np.testing.assert_allclose(serial.expect["x"], exact, atol=1e-3)


@pytest.mark.slow
def test_components_match_qutip_and_then_compile_nothing_new(serial, compilations):
    steady = vmcs.sweep(model, FIELDS, ansatz="coherent", **QUIET)
    np.testing.assert_allclose(steady.expect["x"], serial.expect["x"], atol=1e-3)
    compilations.clear()
    grid = {"g": [1.0, 2.0], "V": [0.5, 1.0, 1.5]}
    result = vmcs.sweep(
        model, grid, times=TIMES, initial_state=[1, 0, 0], ansatz="coherent", **QUIET
    )
    assert compilations == []
    assert result.expect["y"].shape == (2, 3, len(TIMES))
    exact = vmcs.reference.mesolve(model(2.0, 0.5), [1, 0, 0], TIMES).expect["y"]
    np.testing.assert_allclose(result.expect["y"][1, 0], exact, atol=1e-3)


def test_a_killed_sweep_resumes_and_a_changed_model_does_not(serial, tmp_path):
    def killed(g):
        if g > 1.2:
            raise KeyboardInterrupt
        return model(g)

    with pytest.raises(KeyboardInterrupt):
        vmcs.sweep(killed, FIELDS, out=tmp_path, **QUIET)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.point")}
    result = vmcs.sweep(model, FIELDS, out=tmp_path, **QUIET)
    assert len(written) == 2
    assert written == {path: path.stat().st_mtime_ns for path in written}
    np.testing.assert_allclose(result.expect["x"], serial.expect["x"], atol=1e-3)
    changed = vmcs.sweep(lambda g: model(g, V=1.0), FIELDS[:1], out=tmp_path, **QUIET)
    assert abs(changed.expect["x"][0] - result.expect["x"][0]) > 0.01


@pytest.mark.parametrize("share_left", [0, 0.5])
def test_a_damaged_point_is_solved_again_and_mended(share_left, serial, tmp_path, recwarn):
    vmcs.sweep(model, FIELDS[:1], out=tmp_path, **QUIET)
    (path,) = tmp_path.glob("*.point")
    os.truncate(path, int(share_left * path.stat().st_size))
    for _ in range(2):
        result = vmcs.sweep(model, FIELDS[:1], out=tmp_path, **QUIET)
        assert result.expect["x"] == pytest.approx(serial.expect["x"][:1])
    assert sum(path.name in str(warning.message) for warning in recwarn) == 1


def full_disk(*arguments, **options):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_points_that_cannot_be_saved_are_kept(serial, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.warns(UserWarning, match="could not be written.*No space"):
        result = vmcs.sweep(model, FIELDS, out=tmp_path, **QUIET)
    assert result.converged.all() and not result.failures
    np.testing.assert_allclose(result.expect["x"], serial.expect["x"])


def test_an_unwritable_folder_can_be_read_but_is_refused_before_any_work(tmp_path, monkeypatch):
    vmcs.sweep(model, FIELDS[:1], out=tmp_path, **QUIET)
    monkeypatch.setattr(sys.modules[vmcs.sweep.__module__], "solve_problem", None)
    with pytest.raises(OSError, match="cannot be saved"):
        vmcs.sweep(model, FIELDS, out=next(tmp_path.glob("*.point")) / "within a file", **QUIET)
    monkeypatch.setattr(points.tempfile, "TemporaryFile", full_disk)
    assert vmcs.sweep(model, FIELDS[:1], out=tmp_path, **QUIET).converged.all()
    with pytest.raises(OSError, match="cannot be saved"):
        vmcs.sweep(model, FIELDS, out=tmp_path, **QUIET)


def test_a_folder_of_the_first_release_resumes(serial, tmp_path):
    shutil.copytree(DATA / "format_1_sweep", tmp_path, dirs_exist_ok=True)
    for ansatz, n_points in (("auto", 1), ("coherent", 1), ("cumulants", 2)):
        result = vmcs.sweep(model, FIELDS[:1], out=tmp_path, ansatz=ansatz, **QUIET)
        assert len(list(tmp_path.glob("*.point"))) == n_points
        assert result.expect["x"][0] == pytest.approx(serial.expect["x"][0], abs=1e-3)


@pytest.mark.parametrize(("spins", "sizes"), [([0.5, 0.5], [1, 2]), ([0.5, 1], [1, 1])])
def test_each_point_has_its_own_observables(spins, sizes):
    def decay(k):
        hi = nk.hilbert.Spin(spins[k], sizes[k])
        jumps = [nk.operator.spin.sigmam(hi, i) for i in range(hi.size)]
        return nk.operator.LocalLiouvillian(nk.operator.LocalOperator(hi), jumps)

    result = vmcs.sweep(decay, [0, 1], **QUIET)
    np.testing.assert_allclose(result.expect["z"], -2 * np.array(spins), atol=1e-6)


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("form", ["list", "function"])
def test_drives_that_differ_only_between_the_outputs_have_files_of_their_own(form, tmp_path):
    hi = nk.hilbert.Spin(1 / 2)
    x = nk.operator.spin.sigmax(hi, 0)

    def driven(area):
        def rabi(t):
            return area * np.sin(np.pi * t) ** 2 * (t % 1 > 0)

        if form == "list":
            return [(x, rabi)]
        return lambda t: nk.operator.LocalLiouvillian(rabi(t) * x, [])

    for scale in (1, 1, 2):
        result = vmcs.sweep(
            lambda a, s=scale: driven(s * a), FIELDS[:3], times=[0, 1], out=tmp_path, **QUIET
        )
        np.testing.assert_allclose(
            result.expect["z"][:, 1], -np.cos(scale * np.array(FIELDS[:3])), atol=1e-4
        )
        assert len(list(tmp_path.glob("*.point"))) == 3 * scale


def test_a_warm_start_does_not_carry_over_what_is_conserved():
    hi = nk.hilbert.Spin(1 / 2)
    jumps = [nk.operator.spin.sigmaz(hi, 0), nk.operator.spin.sigmap(hi, 0)]

    def pumped(rate):
        return nk.operator.LocalLiouvillian(
            nk.operator.LocalOperator(hi), [jumps[0], rate * jumps[1]]
        )

    for ansatz in ("coherent", "cumulants"):
        result = vmcs.sweep(pumped, [1.0, 0.0], ansatz=ansatz, **QUIET)
        np.testing.assert_allclose(result.expect["z"], [1, -1], atol=1e-3)


def test_a_failed_point_loses_no_other(serial):
    with pytest.warns(vmcs.AccuracyWarning, match="1 failed"):
        result = vmcs.sweep(lambda g: model(g if g > 0.5 else 1 / 0), FIELDS, **QUIET)
    assert list(result.failures) == [(0,)]
    assert result.converged.tolist() == [False, True, True, True]
    np.testing.assert_allclose(result.expect["x"], [np.nan, *serial.expect["x"][1:]], atol=1e-3)


def test_mistakes_that_hold_for_every_point_are_raised_at_once():
    with pytest.raises(TypeError, match="function from parameters"):
        vmcs.sweep(model(1.0), FIELDS)
    with pytest.raises(ValueError, match="list of values"):
        vmcs.sweep(model, [])
    with pytest.raises(ValueError, match="longer than 1"):
        vmcs.sweep(model, FIELDS, initial_state=[2, 0, 0])
    with pytest.raises(TypeError, match="unexpected keyword"):
        vmcs.sweep(model, {"h": FIELDS})


@pytest.mark.slow
@pytest.mark.parametrize(
    "processes", [2, pytest.param(1, marks=pytest.mark.long)], ids=["two processes", "two devices"]
)
def test_a_shared_sweep_equals_the_serial_one(processes, serial, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1]) if processes == 2 else "none"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    environment["JAX_NUM_CPU_DEVICES"] = str(2 // processes)
    if processes == 1:
        environment["JAX_PLATFORMS"] = "cpu"
    commands = ([sys.executable, "-c", WORKER, tmp_path, str(r), port] for r in range(processes))
    workers = [subprocess.Popen(command, env=environment) for command in commands]
    try:
        assert [worker.wait(timeout=240) for worker in workers] == [0] * processes
    finally:
        for worker in workers:
            worker.kill()
    results = [np.load(tmp_path / f"rank{rank}.npz") for rank in range(processes)]
    alone = vmcs.solve(ising(4), None, [0, 2], tol=3e-2, ansatz="trajectories", **QUIET)
    for ansatz in ("exact", "trajectories"):
        given = {"times": [0, 1], "initial_state": [1, 0, 0], "ansatz": ansatz, **QUIET}
        averaged = vmcs.average(lambda rng: ising(3, rng.normal()), tol=0.3, **given)
        for result in results:
            np.testing.assert_allclose(result[ansatz], averaged.expect["z"], atol=1e-9)
    for rank, result in enumerate(results):
        exact = vmcs.reference.mesolve(ising(3, 1 + rank), None, [0, 0.3]).expect["z"]
        np.testing.assert_allclose(result["by_jax"], exact, atol=0.02)
        np.testing.assert_allclose(result["turned"], [np.cos(1 + rank), -np.sin(1 + rank)], 1e-6)
        # Each process has made two calls that the other has not, and only those are still there.
        assert result["n_calls_kept"] == 4 * (processes - 1)
        assert (result["z"] == alone.expect["z"]).all()
        assert (result["devices"], result["reached"]) == (2, results[0]["reached"])
        np.testing.assert_allclose(result["x"], serial.expect["x"], atol=1e-3)
    assert (2.0 in results[0]["asked"]) == (processes == 1)
    drawn = [name for result in results for name in result["drawn"]]
    assert len(set(drawn)) == len(drawn) >= alone.runs[-1]["n_trajectories"]
