"""What every comparison shares: its command line and its resumable data file."""

import argparse
import json
import multiprocessing
import os
import platform
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any, TypeAlias
from unittest import mock

import numpy as np

HERE = Path(__file__).parent
PACKAGES = ("netket-vmcs", "netket", "jax", "qutip", "numpy", "scipy", "numba")
PACKAGES += ("dynamiqs", "physics-tenpy", "bloqade-ppvm", "quimb", "mqt.yaqs", "emu-mps")

Point: TypeAlias = dict[str, Any]
Measurement: TypeAlias = Callable[..., Point]


def versions() -> dict[str, Any]:
    """The machine and the installed packages that a figure depends on."""
    found = {
        "python": platform.python_version(),
        "cores": len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count(),
    }
    for package in PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return found


class Study:
    """A script's results, written as they come so that a stopped run resumes.

    A full run writes `data/<name>.json` and its figures into `docs/figures/`.
    A quick run writes into a temporary folder, unless `--out` names one.
    `--fresh` and `--only` apply only if it `is_selective`.
    """

    def __init__(self, name: str, description: str | None, is_selective: bool = True) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="tiny sizes, to test the script")
        parser.add_argument("--fresh", action="store_true", help="measure stored points again")
        parser.add_argument("--only", default="", help="measure only the points containing this")
        parser.add_argument("--out", type=Path, help="folder for the data and the figures")
        args = parser.parse_args()
        self.name, self.quick, self._fresh, self._only = name, args.quick, args.fresh, args.only
        if not is_selective:
            self._fresh, self._only = False, ""

        out = args.out or (Path(mkdtemp(prefix="vmcs-")) if args.quick else None)
        self.figures = out or HERE.parent / "docs" / "figures"
        self._path = (out or HERE / "data") / f"{name}.json"
        self.points = self._read()

    def point(self, function: Measurement, **settings: Any) -> Point:
        """`function(**settings)`, from the file if it is there. Empty if `--only` skips it."""
        return self._point(function.__name__, settings, lambda: function(**settings))

    def isolated(self, function: Measurement, **settings: Any) -> Point:
        """A `point` with its peak memory, from a new process unless the study is quick."""

        def measure() -> Point:
            if self.quick:
                return _with_peak_memory(function, settings)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                return pool.submit(_with_peak_memory, function, settings).result()

        return self._point(function.__name__, settings, measure)

    def uncached(self, function: Measurement, **settings: Any) -> Point:
        """`isolated`, in a process that compiles its loops anew."""
        with TemporaryDirectory() as path, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=path):
            return self.isolated(function, **settings)

    def save_figure(self, figure: Any) -> None:
        self.figures.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.figures / f"{self.name}.png", dpi=110, bbox_inches="tight")

    def _point(self, name: str, settings: dict[str, Any], measure: Callable[[], Point]) -> Point:
        key = " ".join([name, *(f"{k}={v}" for k, v in settings.items())])
        if self._only in key and (self._fresh or key not in self.points):
            print("measuring", key, flush=True)
            found = _plain({**settings, **measure(), "versions": versions()})
            # Another process may be measuring other points of the same study.
            self.points = self._read() | {key: found}
            self._write()
        return self.points.get(key, {})

    def _read(self) -> dict[str, Any]:
        return json.loads(self._path.read_text())["points"] if self._path.exists() else {}

    def _write(self) -> None:
        rows = ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in self.points.items())
        self._path.parent.mkdir(parents=True, exist_ok=True)
        partial = self._path.with_suffix(".partial")
        partial.write_text(f'{{"format": 1, "points": {{\n{rows}\n}}}}\n')
        partial.replace(self._path)


def _with_peak_memory(function: Measurement, settings: dict[str, Any]) -> Point:
    result = function(**settings)
    if sys.platform != "linux":
        return {**result, "peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9}
    # On Linux, `ru_maxrss` of a new process starts at the peak of its parent.
    status = Path("/proc/self/status").read_text()
    return {**result, "peak_gb": int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9}


def largest_error(values: dict[str, Any], exact: dict[str, Any], length: int = 0) -> float:
    """Over the times and the observables that both have, or those with names of `length`."""
    names = [name for name in values.keys() & exact.keys() if length in (0, len(name))]
    return max(float(np.abs(np.subtract(values[name], exact[name])).max()) for name in names)


def table(header: list[str], rows: list[list[Any]]) -> None:
    """Print a Markdown table."""
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in row), "|")


def stored(name: str, prefix: str = "") -> list[Point]:
    """The committed points of another script, whose keys start with `prefix`."""
    points = json.loads((HERE / "data" / f"{name}.json").read_text())["points"]
    return [point for key, point in points.items() if key.startswith(prefix)]


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(np.asarray(value).tolist())
    return float(f"{value:.7g}") if isinstance(value, float) else value
