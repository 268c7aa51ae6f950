"""Turn results into bytes for another process, and back.

Whoever can reach the coordinator can write to its store, so reading a message must never run code
that the message chooses. A message is the length of a JSON text, that text, and then the bytes of
plain arrays. In the text, None, numbers and strings stand for themselves, and any other value is a
list that begins with its kind, such as ["tuple", 1, 2].
"""

import json
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from math import prod
from pkgutil import resolve_name
from typing import Any

import numpy as np

from netket_vmcs.errors import AccuracyWarning
from netket_vmcs.state.core import Core
from netket_vmcs.state.vmcs_state import VMCSState

RECORDS = (
    "netket_vmcs.methods.trajectories.average:Sample",
    "netket_vmcs.methods.trajectories.ensemble:Twin",
    "netket_vmcs.methods.interface:Caveat",
    "netket_vmcs.solving.solution:Quantity",
    "netket_vmcs.solving.solution:Solution",
)
"""The only NamedTuples and dataclasses that a message may hold. They may have any fields."""
_WARNINGS = {kind.__name__: kind for kind in (AccuracyWarning, UserWarning, RuntimeWarning)}
_PLAIN_KINDS = "biufcSU"
"""The kinds of NumPy's types that are numbers or text."""
_ALIGNMENT = 16
"""The length of the text takes this many bytes, and each array begins at a multiple of it."""


class Unsendable(TypeError):
    """A value has no form that a message could hold."""


def encode(value: object) -> list[memoryview]:
    """Return the message for `value`, as buffers of bytes that follow each other.

    Raises:
        Unsendable: The value holds something that is not plain data, a state or one of `RECORDS`.
    """
    writer = _Writer()
    text = json.dumps(writer.describe(value)).encode()
    text += b" " * (-len(text) % _ALIGNMENT)
    return [memoryview(len(text).to_bytes(_ALIGNMENT, "little") + text), *writer.buffers]


def decode(message: bytearray, like: object = None) -> Any:
    """Return the value of a message. Its arrays share the memory of `message`.

    Args:
        like: The reader's own value of the same kind. The user may name an observable by any
            object. Such a name is sent as its `repr`, and looked up among the keys in `like`.

    Raises:
        ValueError: The bytes are not a message from `encode`.
    """
    end = _ALIGNMENT + int.from_bytes(message[:_ALIGNMENT], "little")
    reader = _Reader(memoryview(message)[end:], {repr(key): key for key in _keys_in(like)})
    try:
        return reader.build(json.loads(message[_ALIGNMENT:end]))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"A message from another process cannot be read ({error!r}). Run the same release of "
            "netket-vmcs in all processes, and let no other program reach the coordinator's port."
        ) from error


class _Writer:
    """Describes values for JSON, and collects the bytes of their arrays in `buffers`."""

    def __init__(self) -> None:
        self.buffers: list[memoryview] = []
        self._n_bytes = 0
        self._state_numbers: dict[int, int] = {}

    def describe(self, value: object) -> object:
        if isinstance(value, np.ndarray):
            return ["array", *self._add_array(value)]
        if isinstance(value, np.generic):
            return ["scalar", *self._add_array(np.asarray(value))]
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, complex):
            return ["complex", value.real, value.imag]
        if isinstance(value, VMCSState):
            return self._describe_state(value)
        if type(value) in _WARNINGS.values():
            return ["warning", type(value).__name__, str(value)]
        if (name := _name_of_type(value)) in RECORDS:
            return ["record", name, self.describe(_fields_of(value))]
        if isinstance(value, dict):
            pairs = ([self._describe_key(key), self.describe(x)] for key, x in value.items())
            return ["dict", *pairs]
        if isinstance(value, list | tuple) and type(value) in (list, tuple):
            return [type(value).__name__, *map(self.describe, value)]
        raise Unsendable(f"A {name} cannot be sent to another process.")

    def _describe_key(self, key: object) -> object:
        try:
            return self.describe(key)
        except Unsendable:
            return ["name", repr(key)]

    def _describe_state(self, state: VMCSState) -> list[object]:
        """Describe a state in full the first time that it comes up, and later by its number."""
        if id(state) in self._state_numbers:
            return ["same state", self._state_numbers[id(state)]]
        self._state_numbers[id(state)] = len(self._state_numbers)
        try:
            record = state.core.to_record(state.time)
        except TypeError as error:
            raise Unsendable(f"The state cannot be sent to another process. {error}") from error
        return ["state", self.describe(record)]

    def _add_array(self, array: np.ndarray) -> list[object]:
        """Append the bytes of an array, and return its type, its shape and where it begins."""
        if array.dtype.kind not in _PLAIN_KINDS:
            raise Unsendable(f"An array of {array.dtype} cannot be sent to another process.")
        offset = self._n_bytes
        padding = bytes(-array.nbytes % _ALIGNMENT)
        self.buffers += [array.ravel().view(np.uint8).data, memoryview(padding)]
        self._n_bytes += array.nbytes + len(padding)
        return [array.dtype.str, array.shape, offset]


class _Reader:
    """Builds values from their descriptions, the `data` of the arrays, and the known `names`."""

    def __init__(self, data: memoryview, names: dict[str, object]) -> None:
        self._data = data
        self._names = names
        self._states: list[VMCSState] = []

    def build(self, description: Any) -> Any:
        match description:
            case None | bool() | int() | float() | str():
                return description
            case ["array", str(dtype), list(shape), int(offset)]:
                return self._array(dtype, shape, offset)
            case ["scalar", str(dtype), [], int(offset)]:
                return self._array(dtype, [], offset)[()]
            case ["complex", float(real), float(imaginary)]:
                return complex(real, imaginary)
            case ["list", *items]:
                return [*map(self.build, items)]
            case ["tuple", *items]:
                return tuple(map(self.build, items))
            case ["dict", *pairs]:
                return {self.build(key): self.build(value) for key, value in pairs}
            case ["name", str(text)]:
                return self._names[text]
            case ["warning", str(kind), str(text)]:
                return _WARNINGS[kind](text)
            case ["record", str(name), values] if name in RECORDS:
                return resolve_name(name)(**self.build(values))
            case ["state", record]:
                core, time = Core.from_record(self.build(record), "The state")
                self._states.append(VMCSState.from_core(core, time))
                return self._states[-1]
            case ["same state", int(number)] if 0 <= number < len(self._states):
                return self._states[number]
        raise ValueError(f"Unknown entry {str(description)[:80]}")

    def _array(self, dtype: str, shape: list[int], offset: int) -> np.ndarray:
        if np.dtype(dtype).kind not in _PLAIN_KINDS:
            raise ValueError(f"An array of {dtype} is not plain")
        return np.frombuffer(self._data, dtype, prod(shape), offset).reshape(shape)


def _name_of_type(value: object) -> str:
    return f"{type(value).__module__}:{type(value).__qualname__}"


def _fields_of(record: Any) -> dict[str, object]:
    """Return the arguments that rebuild a NamedTuple or a dataclass."""
    if is_dataclass(record):
        return {field.name: getattr(record, field.name) for field in fields(record) if field.init}
    return dict(record._asdict())


def _keys_in(value: object) -> Iterator[object]:
    """Yield the keys of all dictionaries within `value`."""
    if _name_of_type(value) in RECORDS:
        value = [*_fields_of(value).values()]
    if isinstance(value, dict):
        yield from value
        value = [*value.values()]
    if isinstance(value, list | tuple):
        for item in value:
            yield from _keys_in(item)
