import json
from pathlib import Path

import netket as nk
import nqxpack
import numpy as np
import pytest
from flax import serialization
from helpers import TIMES, evolve, ising, largest_difference, random_state, rotations, space

import netket_vmcs as vmcs
from netket_vmcs.solving.sweeps.points import PointStore

DATA = Path(__file__).parents[1] / "data"
HI = nk.hilbert.Spin(1 / 2, 4)


@pytest.mark.parametrize(
    "hi",
    [
        HI,
        nk.hilbert.Spin(1, 4, inverted_ordering=True),
        nk.hilbert.Qubit(4),
        nk.hilbert.Fock(2, 4),
        nk.hilbert.Qubit(2) * nk.hilbert.Spin(1 / 2, 2),
    ],
    ids=str,
)
def test_a_saved_state_comes_back_whole(hi, tmp_path):
    state = random_state(hi, group=rotations(4), metric="husimi")
    state.save(tmp_path / "new" / "state")
    blank = vmcs.VMCSState(hi)
    from_flax = serialization.from_bytes(blank, serialization.to_bytes(state))
    for loaded in (vmcs.VMCSState.load(tmp_path / "new" / "state"), from_flax):
        assert (loaded.hilbert_physical, loaded.metric) == (hi, "husimi")
        np.testing.assert_array_equal(loaded.to_matrix(), state.to_matrix())
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["state"]


@pytest.mark.parametrize("name", ["whole", "patches"])
def test_states_of_format_1_open_and_run_on(name):
    """Both files hold the paper's model on a ring of 8, from +x, at t = 1."""
    state = vmcs.VMCSState.load(DATA / f"format_1_{name}.vmcs")
    expected = json.loads((DATA / "format_1.json").read_text())[name]
    np.testing.assert_allclose(state.correlations()[0, 1], expected, atol=1e-13)
    assert (state.time, len(state.symmetries), state.patches is None) == (1, 8, name == "whole")
    assert vmcs.TDVP(ising(8), state, t0=state.time).state is state


def test_a_sweep_point_of_format_1_opens():
    point = PointStore(DATA).load(["format_1"])
    assert (point.values.tolist(), point.errors.tolist()) == ([0.25, -0.5], [1e-4, 2e-4])
    assert point.converged is True


def test_bad_files_are_refused(tmp_path):
    path = tmp_path / "state"
    random_state(HI).save(path)
    whole, record = path.read_bytes(), dict(np.load(path))

    def refused(message):
        with pytest.raises(ValueError, match=message):
            vmcs.VMCSState.load(path)

    def rewrite(**arrays):
        with path.open("wb") as file:
            np.savez(file, **arrays)

    for content in (b"", b"hello", whole[: len(whole) // 2], whole[:-9]):
        path.write_bytes(content)
        refused("truncated")
    rewrite(other=np.ones(3))
    refused("not a netket-vmcs state")
    rewrite(**record | {"weights": np.array([print], dtype=object)})
    refused("damaged")
    rewrite(**record | {"weights": np.ones(7)})
    refused("not a complete")
    rewrite(**record | {"header": str(record["header"]).replace('"version": 1', '"version": 99')})
    refused("upgrade")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    state = random_state(HI)
    state.save(tmp_path / "state")
    before = (tmp_path / "state").read_bytes()

    def full_disk(file, **_):
        file.write(b"PK")
        raise OSError("No space left")

    monkeypatch.setattr(np, "savez_compressed", full_disk)
    with pytest.raises(OSError, match="No space"):
        state.save(tmp_path / "state")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_a_killed_run_resumes_from_its_checkpoint(tmp_path):
    lind = ising(4)

    def fresh():
        return vmcs.VMCSState(space(lind), 10, [1, 0, 0], rotations(4))

    def checkpoint(t, log_data, driver):
        if t > 1:
            raise KeyboardInterrupt
        driver.state.save(tmp_path / "checkpoint")
        return True

    with pytest.raises(KeyboardInterrupt):
        vmcs.TDVP(lind, fresh()).run(3, tstops=TIMES, callback=checkpoint, show_progress=False)
    state = vmcs.VMCSState.load(tmp_path / "checkpoint")
    assert state.time == TIMES[4]
    unbroken = {name: values[4:] for name, values in evolve(lind, fresh()).items()}
    assert largest_difference(evolve(lind, state, TIMES[4:]), unbroken) < 5e-4


def driven_ring():
    """The model of the files of format 4, which have followed it from +x to t = 1."""
    return [ising(4), (sum(nk.operator.spin.sigmaz(HI, i) for i in range(4)), np.cos)]


@pytest.mark.parametrize("name", ["closure", "coherent", "cumulants", "trajectories"])
def test_states_of_format_4_open_with_their_past(name, tmp_path):
    state = vmcs.VMCSState.load(DATA / f"format_4_{name}.vmcs")
    exact = vmcs.reference.mesolve(driven_ring(), [1, 0, 0], [0, 1, 2], atol=1e-10, rtol=1e-10)
    error = state.error_of(lambda own: own.magnetization()[0, 0])
    assert abs(state.magnetization()[0, 0] - exact.expect["x"][1]) < error < 0.2
    nqxpack.save(state, tmp_path / "state.nk")
    from_flax = serialization.from_bytes(vmcs.VMCSState(HI), serialization.to_bytes(state))
    for start in (state, from_flax, nqxpack.load(tmp_path / "state.nk")):
        np.testing.assert_allclose(start.magnetization(), state.magnetization(), atol=1e-7)
        # Only the past can give a result that is so much more accurate than its start.
        later = vmcs.solve(driven_ring(), start, [1, 2], tol=1e-5, show_progress=False)
        assert later.converged and abs(later.expect["x"][1] - exact.expect["x"][2]) < 1e-5


def test_a_past_of_format_4_can_begin_with_entangled_kets():
    """The file has followed the paper's model on a ring of 5 to t = 1."""
    state = vmcs.VMCSState.load(DATA / "format_4_given_kets.vmcs")
    ket = np.exp(1j * np.arange(32.0) ** 2) / 32**0.5
    exact = vmcs.reference.mesolve(ising(5), ket, [0, 1, 2], atol=1e-12, rtol=1e-12)
    later = vmcs.solve(ising(5), state, [1, 2], tol=1e-8, show_progress=False)
    assert later.converged and abs(later.expect["x"][1] - exact.expect["x"][2]) < 1e-8
