"""Keep Numba's compiled code on disk, safely for processes that start together.

Numba's own cache numbers its files through an index that two processes can write at once, so that
one function may get the code of another. It also overlooks changes in inlined functions, and lets
an error of the disk end the computation. Here each file is named after all that its code depends
on, there is no index, and a file that cannot be read or written only costs a compilation.
"""

import hashlib
import os
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_DIGEST_LENGTH = 20


class DiskCache(FunctionCache):
    """The compiled forms of one function, in the folder that Numba would use."""

    def __init__(self, function: Callable) -> None:
        super().__init__(function)
        self._cache_file = _Files(Path(self._cache_path), self._impl.filename_base)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


class _Files:
    """A file for each signature and processor. It begins with a digest of its content."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name

    def load(self, key: object) -> object:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        digest, code = content[:_DIGEST_LENGTH], content[_DIGEST_LENGTH:]
        return pickle.loads(code) if digest == _digest(code).encode() else None

    def save(self, key: object, data: object) -> None:
        for other in self._folder.glob(f"{self._name}.*.nbc"):
            if source_digest() not in other.name:
                other.unlink(missing_ok=True)
        path, code = self._path(key), dumps(data)
        partial = path.with_suffix(f".{uuid.uuid4().hex[:8]}")
        try:
            partial.write_bytes(_digest(code).encode() + code)
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)

    def _path(self, key: object) -> Path:
        return self._folder / f"{self._name}.{source_digest()}.{_digest(repr(key).encode())}.nbc"


@cache
def source_digest() -> str:
    """Hash Numba's version and all of this package, since a loop inlines code from other files."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return _digest(b"".join([numba.__version__.encode(), *map(Path.read_bytes, files)]))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_DIGEST_LENGTH]
