"""The part of the coordinator's key-value store in which the processes of one call meet.

All keys of a call lie in one folder:

    present/<rank>          "working" or "left", for each process that has come to the call
    claims/<name>           set by the process that is going to post the message <name>
    posts/<name>            its rank and the number of pieces, which is 0 if it has given up
    pieces/<name>/<rank>/<number>

The last process to leave deletes the folder. But some processes may never make the call, and no
process waits for them. So a process also deletes the oldest folders that it has left, once they
hold too many bytes. A reader that finds a message gone does the work itself.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from threading import Lock
from typing import Any, Self

import jax

_PIECE_BYTES = 2**21
"""A message is cut into pieces of this size, since the store refuses large values."""
_KEPT_BYTES = 2**28
"""For others that come late, a process keeps its last call and this many bytes of earlier ones."""
_BYTES_PER_KEY = 1000
"""A generous estimate of what a key takes in the store, without its value."""


class Missing(Exception):
    """A message is not going to come: its sender has given up, or it has been deleted."""


class Member:
    """One process's connection to the store, and the boards that it has still to clear away.

    Attributes:
        store: JAX's client of the key-value store.
        rank: The number of this process, of `n_processes`.
        left: The boards that this process has left before some other one, the oldest first.
        abandoned: The boards of calls that have ended with an exception.
        lock: Guards `left`.
    """

    def __init__(self, store: Any, rank: int, n_processes: int) -> None:
        self.store = store
        self.rank = rank
        self.n_processes = n_processes
        self.left: list[Board] = []
        self.abandoned: deque[Board] = deque()
        self.lock = Lock()


_members: dict[int, Member] = {}


class Board:
    """The messages of the call with this `name`. Several threads may use a board at once."""

    def __init__(self, member: Member, name: str) -> None:
        self._member = member
        self._store = member.store
        self._folder = f"netket-vmcs/{name}"
        self._n_bytes = 0
        while member.abandoned:
            member.abandoned.popleft().leave()
        self._set(f"present/{member.rank}", b"working")

    @classmethod
    def of_this_process(cls, name: str) -> Self:
        """Open a board in the store of JAX's distributed runtime."""
        from jax._src.distributed import global_state

        member = Member(global_state.client, jax.process_index(), jax.process_count())
        return cls(_members.setdefault(id(member.store), member), name)

    def claim(self, name: str) -> bool:
        """Tell whether this process is the first to claim `name`, and must `post` or `withdraw`."""
        try:
            self._set(f"claims/{name}", b"claimed", allow_overwrite=False)
        except jax.errors.JaxRuntimeError as error:
            if "ALREADY_EXISTS" not in str(error):
                raise
            return False
        return True

    def is_claimed(self, name: str) -> bool:
        """Tell whether any process has claimed `name`."""
        try:
            return bool(self._get(f"claims/{name}"))
        except Missing:
            return False

    def post(self, name: str, message: Sequence[memoryview]) -> None:
        """Store a message, which is given as buffers of bytes that follow each other."""
        rank = self._member.rank
        n_pieces = 0
        for piece in _pieces(message):
            self._set(f"pieces/{name}/{rank}/{n_pieces}", piece)
            n_pieces += 1
        self._set(f"posts/{name}", f"{rank} {n_pieces}".encode())

    def withdraw(self, name: str) -> None:
        """Tell those who wait for a message that it is not going to come."""
        self.post(name, [])

    def read(self, name: str, check_time: Callable[[], None]) -> bytearray:
        """Wait for the message that another process has claimed, and call `check_time` meanwhile.

        Raises:
            Missing: There is no such message, and there will be none.
        """
        rank, n_pieces = map(int, self._wait_for_post(name, check_time).split())
        if not n_pieces:
            raise Missing
        message = bytearray()
        for number in range(n_pieces):
            message += self._get(f"pieces/{name}/{rank}/{number}")
        return message

    def leave(self) -> None:
        """End this process's part in the call, and delete what nobody is likely to read."""
        member = self._member
        self._set(f"present/{member.rank}", b"left")
        with member.lock:
            if self._attendance().count(b"left") == member.n_processes:
                self._delete()
            else:
                member.left.append(self)
            excess = sum(board._n_bytes for board in member.left[:-1]) - _KEPT_BYTES
            for board in member.left[:-1]:
                if excess <= 0:
                    break
                excess -= board._n_bytes
                if b"working" not in board._attendance():
                    board._delete()
                    member.left.remove(board)

    def abandon(self) -> None:
        """Have the next call `leave` this board. It is safe in a finaliser, as it sends nothing."""
        self._member.abandoned.append(self)

    def _wait_for_post(self, name: str, check_time: Callable[[], None]) -> bytes:
        key = f"{self._folder}/posts/{name}"
        milliseconds = 1000
        while True:
            try:
                return self._store.blocking_key_value_get_bytes(key, milliseconds)
            except jax.errors.JaxRuntimeError as error:
                if "DEADLINE_EXCEEDED" not in str(error):
                    raise
            check_time()
            # If the claim is gone, then the folder has been deleted, and the message with it.
            self._get(f"claims/{name}")
            milliseconds = min(2 * milliseconds, 8000)

    def _attendance(self) -> list[bytes]:
        """Return "working" or "left" for each process that has come to the call."""
        entries = self._store.key_value_dir_get_bytes(f"{self._folder}/present")
        return [value for _, value in entries]

    def _set(self, key: str, value: bytes, allow_overwrite: bool = True) -> None:
        self._store.key_value_set_bytes(f"{self._folder}/{key}", value, allow_overwrite)
        self._n_bytes += _BYTES_PER_KEY + len(value)

    def _get(self, key: str) -> bytes:
        try:
            return self._store.key_value_try_get_bytes(f"{self._folder}/{key}")
        except jax.errors.JaxRuntimeError as error:
            if "NOT_FOUND" not in str(error):
                raise
            raise Missing from None

    def _delete(self) -> None:
        self._store.key_value_delete(self._folder)


def _pieces(buffers: Sequence[memoryview]) -> Iterator[bytes]:
    """Yield the bytes of all `buffers` in pieces of `_PIECE_BYTES`, without copying all at once."""
    piece = bytearray()
    for rest in buffers:
        while rest:
            room = _PIECE_BYTES - len(piece)
            piece += rest[:room]
            rest = rest[room:]
            if len(piece) == _PIECE_BYTES:
                yield bytes(piece)
                piece.clear()
    if piece:
        yield bytes(piece)
