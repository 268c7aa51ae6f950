"""What processes send each other, and what becomes of it in the coordinator's store."""

import enum
import json
import pickle
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from threading import Event, local

import jax
import numpy as np
import pytest
from helpers import ising, space
from netket.operator.spin import sigmam, sigmaz

import netket_vmcs as vmcs
from netket_vmcs.methods.trajectories.average import Sample
from netket_vmcs.numerics.budget import Budget
from netket_vmcs.solving.problem import Effort, Problem
from netket_vmcs.solving.solve import solve_together
from netket_vmcs.solving.sweeps import board, parallel
from netket_vmcs.solving.sweeps.messages import Unsendable, decode, encode


def sent(value, like=None):
    return decode(bytearray(b"".join(encode(value))), like)


def test_plain_values_keep_their_types():
    arrays = [np.arange(6, dtype=np.complex64).reshape(2, 3).T, np.zeros((0, 2)), np.array(True)]
    plain = {("a", 1): [None, 2**70, np.inf, 1j, (np.float32(0.1), "é")], 3: {}, "arrays": arrays}
    assert repr(sent(plain)) == repr(plain)
    sample = Sample(*range(len(Sample._fields)))
    assert repr(sent(sample)) == repr(sample)


def test_a_result_arrives_with_its_state_and_its_names():
    name, lind = enum.Enum("Spin", "LOWERING").LOWERING, ising(3)
    obs = {name: sigmam(space(lind), 0), ("z", 0): sigmaz(space(lind), 0)}
    problem = Problem.read(lind, None, [0, 1], obs, "auto")
    solution = solve_together(problem, Effort.read(), Budget.starting_now(60))
    solution = replace(solution.with_caveat("short"), notes=[vmcs.AccuracyWarning("note")])
    found, state = sent((solution, solution.states[-1]), like=solution)
    assert repr(found) == repr(solution) and found.states[-1] is state
    result = solution.result()
    np.testing.assert_equal(vars(found.result()) | {"state": 0}, vars(result) | {"state": 0})
    assert state.expect(obs[name]).mean == pytest.approx(result.expect[name][-1])


@pytest.mark.parametrize("value", [print, np.array([None]), ValueError("x"), {1, 2}])
def test_nothing_else_is_sent(value):
    with pytest.raises(Unsendable):
        encode([value])


def framed(description):
    text = json.dumps(description).encode()
    return len(text).to_bytes(16, "little") + text + bytes(64)


@pytest.mark.parametrize(
    "message",
    [
        pickle.dumps([1, 2]),
        framed(["record", "fractions:Fraction", ["dict", ["numerator", 1]]]),
        framed(["warning", "SystemExit", "x"]),
        framed(["array", "O", [1], 0]),
        framed(["array", "<f8", [1000], 0]),
    ],
    ids=["pickle", "unlisted class", "unlisted warning", "objects", "truncated"],
)
def test_nothing_else_is_read(message):
    with pytest.raises(ValueError, match="cannot be read"):
        decode(bytearray(message))


class Store(dict):
    """Behaves like JAX's client of the coordinator's store, with a limit of 1 kB on a value."""

    def key_value_set_bytes(self, key, value, allow_overwrite):
        if key in self and not allow_overwrite:
            raise jax.errors.JaxRuntimeError("ALREADY_EXISTS")
        assert len(value) <= 1000
        self[key] = value

    def key_value_try_get_bytes(self, key, status="NOT_FOUND"):
        if key not in self:
            raise jax.errors.JaxRuntimeError(status)
        return self[key]

    def blocking_key_value_get_bytes(self, key, milliseconds):
        return self.key_value_try_get_bytes(key, "DEADLINE_EXCEEDED")

    def key_value_dir_get_bytes(self, folder):
        return [item for item in self.copy().items() if item[0].startswith(f"{folder}/")]

    def key_value_delete(self, folder):
        for key, _ in self.key_value_dir_get_bytes(folder):
            self.pop(key, None)


@pytest.fixture
def store():
    return Store()


@pytest.fixture
def call(store, monkeypatch):
    """Begins a `Call` as one of two processes."""
    members, counts = [board.Member(store, rank, 2) for rank in (0, 1)], [Counter(), Counter()]
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    monkeypatch.setattr(board, "_PIECE_BYTES", 1000)
    monkeypatch.setattr(board, "_KEPT_BYTES", 50_000)

    def call(rank, problem="same"):
        monkeypatch.setattr(parallel, "_calls", counts[rank])
        monkeypatch.setattr(board.Board, "of_this_process", lambda n: board.Board(members[rank], n))
        return parallel.Call(lambda: problem)

    return call


def test_a_large_result_goes_in_pieces_and_the_last_to_leave_deletes_them(call, store):
    large = np.arange(10_000.0)
    call(0).first_to_finish(large)
    np.testing.assert_array_equal(call(1).first_to_finish(0 * large), large)
    assert not store


def test_calls_that_no_other_process_makes_do_not_fill_the_store(call, store):
    for number in range(50):
        call(0, str(number)).first_to_finish(np.full(1000, number))
    assert sum(map(len, store.values())) < 60_000
    assert call(1, "48").first_to_finish([None])[0] == 48
    assert call(1, "0").first_to_finish("its own") == "its own"


def test_a_call_is_kept_for_a_process_that_is_still_in_it(call):
    slow = call(1)
    call(0).first_to_finish("first")
    for number in range(50):
        call(0, str(number)).first_to_finish(np.zeros(1000))
    assert slow.first_to_finish("second") == "first"


def test_a_job_that_fails_or_is_deleted_is_done_by_whoever_waits(call, store):
    first, second = call(0), call(1)
    with pytest.raises(ZeroDivisionError):
        first.share("failed", lambda: 1 / 0, print)
    assert second.share("failed", lambda: "again", print)() == "again"
    first.share("done", lambda: "theirs", print)
    waiting = second.share("done", lambda: "again", lambda: None)
    assert waiting() == "theirs"
    store.clear()
    assert waiting() == "again"


def test_a_call_that_has_raised_is_cleared_away_by_the_next(call, store):
    call(0, "raised").share("job", lambda: 1, print)
    call(1, "raised").first_to_finish(2)
    for rank in (0, 1):
        call(rank).first_to_finish(3)
    assert not store


def test_a_result_that_cannot_be_sent_is_not_lost(call):
    with pytest.warns(UserWarning, match="keeps its own"):
        assert call(0).first_to_finish({1}) == {1}
    assert call(1).first_to_finish({2}) == {2}


@pytest.fixture
def in_processes(store, monkeypatch):
    """Calls `from_all_processes` in a thread for each work, and returns the futures."""
    own = local()
    monkeypatch.setattr(jax, "process_index", lambda: own.member.rank)
    monkeypatch.setattr(jax, "process_count", lambda: own.member.n_processes)
    monkeypatch.setattr(board.Board, "of_this_process", lambda _: board.Board(own.member, "sweep"))
    monkeypatch.setattr(board, "_PIECE_BYTES", 1000)
    monkeypatch.setattr(parallel, "_SECONDS_BETWEEN_POLLS", 0.01)

    def in_processes(*works):
        def process(rank):
            own.member, interrupted = board.Member(store, rank, len(works)), Event()
            return parallel.from_all_processes(lambda: works[rank](interrupted), interrupted)

        with ThreadPoolExecutor(len(works)) as pool:
            return [pool.submit(process, rank) for rank in range(len(works))]

    return in_processes


def test_all_processes_get_the_work_of_all_in_their_order(in_processes, store):
    def slow(interrupted):
        interrupted.wait(0.1)
        return ["slow"]

    jobs = in_processes(slow, lambda _: [], lambda _: [*range(1000)])
    assert [job.result() for job in jobs] == [["slow", *range(1000)]] * 3 and not store


def test_a_failure_stops_both_a_busy_process_and_a_finished_one(in_processes, store):
    stopped = []
    busy, failed, finished = in_processes(
        lambda interrupted: stopped.append(interrupted.wait(60)), lambda _: 1 / 0, lambda _: []
    )
    assert isinstance(failed.exception(), ZeroDivisionError) and stopped == [True] and not store
    for job in (busy, finished):
        with pytest.raises(RuntimeError, match="process 1 has ended with an error"):
            job.result()
