"""The kernels as machine code.

Numba takes many seconds to compile them and cannot be interrupted. So a child process does it, into the
user's cache folder, while the search goes on interpreted. `python -m optimizer.slices.search.compiled` fills
the cache ahead of time.
"""

import hashlib
import inspect
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from optimizer.model import Link, Network, Node
from optimizer.slices import problem
from optimizer.slices.search import moves, routes, state, tables
from optimizer.slices.search.tables import Tables

Anneal = Callable[[Tables, int, float, bool], int]
LOAD_S = 1.5
COMPILE_S = 15.0
"""With less time left than these, it is not worth beginning."""
_OPTIONS: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True, "error_model": "numpy"}
"""Without Numba's runtime no references are counted, which would take most of the time."""
_READY = "ready"
_loaded: list[Anneal] = []


class Compiler(ExitStack):
    """Leaving the context ends a compilation that is still under way."""

    folder: Path | None = None
    child: subprocess.Popen[bytes] | None = None

    def poll(self, left_s: float) -> Anneal | None:
        """The compiled `anneal`, if it is to be had now. The first call with time enough asks for it."""
        if _loaded or left_s < LOAD_S:
            return next(iter(_loaded), None)
        if self.folder is None:
            self.folder = _cache_folder() or Path(self.enter_context(tempfile.TemporaryDirectory()))
            if left_s >= COMPILE_S and not (self.folder / _READY).exists():
                self._start(self.folder)
        return _load(self.folder) if (self.folder / _READY).exists() else None

    def _start(self, folder: Path) -> None:
        self.child = child = subprocess.Popen(
            [sys.executable, "-m", __name__, str(folder)],
            cwd=Path(__file__).parents[3],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self.callback(child.wait)
        self.callback(child.kill)


def as_arrays(lists: Tables) -> Tables:
    import numpy as np

    def converted(part: Any) -> Any:
        return type(part)(*(np.array(value) if isinstance(value, list) else value for value in part))

    return Tables(*map(converted, lists))


def is_cached() -> bool:
    folder = _cache_folder()
    return bool(_loaded) or (folder is not None and (folder / _READY).exists())


def prepare() -> Anneal:
    """Wait for the compiled `anneal`. Every later search in this process starts with it."""
    with tempfile.TemporaryDirectory() as spare:
        return _load(_cache_folder() or Path(spare))


def _load(folder: Path) -> Anneal:
    """Read the machine code from that folder, or compile it and write it there."""
    import numba
    from numba.extending import register_jitable

    if not _loaded:
        for module in (routes, state, moves):
            for function in vars(module).values():
                if inspect.isfunction(function) and function.__module__ == module.__name__:
                    register_jitable(**_OPTIONS)(function)
        config: Any = numba.config
        usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            anneal = numba.njit(cache=True, **_OPTIONS)(moves.anneal)
        finally:
            config.CACHE_DIR = usual
        network = Network((Node(name="a"), Node(name="b")), (Link(a="a", b="b", capacity_mbps=1),))
        sample = problem.Problem(network, (problem.Demand(id="d", src="a", dst="b", mbps=1),))
        anneal(as_arrays(Tables.of(sample, 0)), 0, 0.0, False)
        _loaded.append(anneal)
        (folder / _READY).touch()
    return _loaded[0]


@cache
def _fingerprint() -> str:
    """Of all that makes machine code stale. Numba itself watches only the file of `anneal`."""
    digest = hashlib.sha256(f"{sys.version} {version('numba')} {_processor()}".encode())
    for module in (problem, routes, tables, state, moves):
        path = Path(inspect.getfile(module))
        digest.update(f"{path} {path.stat().st_mtime}".encode() + path.read_bytes())
    return digest.hexdigest()[:16]


def _processor() -> str:
    """A home folder may be shared by machines that cannot run each other's code."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        return str(sorted({line for line in lines if line.startswith(("model name", "flags", "Features"))}))
    return platform.machine()


def _cache_folder() -> Path | None:
    """None if the user has no cache folder that can be written to."""
    try:
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute()
        folder = root / "steadyflow" / f"slices-{_fingerprint()}"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


if __name__ == "__main__":
    if sys.argv[1:]:
        _load(Path(sys.argv[1]))
    else:
        prepare()
