"""Atomic, versioned files of arrays: NumPy archives without pickles."""

import json
import os
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Any

import netket as nk
import numpy as np

from netket_vmcs.operators.representatives import Representatives
from netket_vmcs.operators.types import Hilbert

FORMAT_VERSION = 4
"""This is the newest file format. A record is written in the oldest one that can hold it."""


def write_record(path: str | os.PathLike[str], kind: str, record: dict[str, Any]) -> None:
    """Write the arrays of `record`, and the rest as JSON. A failure keeps the old file."""
    path = Path(path)
    arrays = {name: value for name, value in record.items() if isinstance(value, np.ndarray)}
    header = {name: value for name, value in record.items() if name not in arrays}
    text = json.dumps({**header, "format": f"netket-vmcs {kind}"})
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".partial-") as folder:
        partial = Path(folder) / "file"
        with partial.open("wb") as file:
            np.savez_compressed(file, allow_pickle=False, header=np.array(text), **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)


def read_record(path: str | os.PathLike[str], kind: str) -> dict[str, Any]:
    """Read a file from `write_record`, checking its `kind` and its format version."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                record = dict(archive)
            record |= json.loads(str(record.pop("header")))
        except (
            zipfile.BadZipFile, zlib.error, EOFError, OSError, KeyError, ValueError, TypeError,
            NotImplementedError,
        ) as error:  # fmt: skip
            raise ValueError(
                f"{path} is truncated, damaged, or not a netket-vmcs {kind}. Check the path, or "
                "restore the file from a copy."
            ) from error
    if record.get("format") != f"netket-vmcs {kind}":
        raise ValueError(f"{path} is not a netket-vmcs {kind}. Check the path.")
    require_known_version(record.get("version"), str(path))
    return record


def require_known_version(version: object, source: str) -> None:
    """Raise a ValueError that names `source` unless this release can read the format `version`."""
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{source} has the format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. If a newer release wrote it, upgrade netket-vmcs."
        )


def describe_space(hilbert: Hilbert) -> dict[str, Any]:
    """Describe a Hilbert space as data that JSON can hold."""
    if isinstance(hilbert, Representatives):
        spaces = [describe_space(space) for space in hilbert.spaces]
        return {"kind": "Ensembles", "spaces": spaces, "counts": [*hilbert.counts]}
    if isinstance(hilbert, nk.hilbert.Spin):
        inverted = bool(hilbert.local_states[0] < 0)
        return {
            "kind": "Spin",
            "sites": hilbert.size,
            "dim": hilbert.shape[0],
            "inverted": inverted,
        }
    if isinstance(hilbert, nk.hilbert.Qubit | nk.hilbert.Fock):
        kind = "Qubit" if isinstance(hilbert, nk.hilbert.Qubit) else "Fock"
        return {"kind": kind, "sites": hilbert.size, "dim": hilbert.shape[0]}
    if isinstance(hilbert, nk.hilbert.TensorHilbert):
        return {"kind": "Tensor", "factors": [describe_space(part) for part in hilbert.subspaces]}
    raise TypeError(f"Cannot save a state on {hilbert}. Use Spin, Qubit, Fock or their products.")


def build_space(description: dict[str, Any]) -> Hilbert:
    """Rebuild a Hilbert space from the result of `describe_space`."""
    match description:
        case {"kind": "Spin", "sites": n, "dim": dim, "inverted": inverted}:
            return nk.hilbert.Spin((dim - 1) / 2, n, inverted_ordering=inverted)
        case {"kind": "Qubit", "sites": n}:
            return nk.hilbert.Qubit(n)
        case {"kind": "Fock", "sites": n, "dim": dim}:
            return nk.hilbert.Fock(dim - 1, n)
        case {"kind": "Ensembles", "spaces": spaces, "counts": counts}:
            return Representatives([*map(build_space, spaces)], counts)
        case {"kind": "Tensor", "factors": factors}:
            return nk.hilbert.TensorHilbert(*map(build_space, factors))
    raise ValueError(f"Unknown Hilbert space {description}.")
