"""Makes `import ryu` work: genuine Ryu where it is installed, and otherwise its maintained fork, os-ken.

Import this before anything from `ryu`. Users' own apps, written for Ryu, then run on either engine.
STEADYFLOW_ENGINE=ryu or os-ken forces the choice.
"""

import importlib
import importlib.abc
import importlib.machinery
import importlib.util
import os
import sys
from types import ModuleType
from typing import Any

import eventlet.wsgi

from optimizer.errors import InputError, unknown


class _Alias(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Answers an import of `ryu.x` with the very module `os_ken.x`."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        if name.partition(".")[0] != "ryu":
            return None
        if importlib.util.find_spec(_forked(name)) is None:
            raise ModuleNotFoundError(f"os-ken has no {name}; it needs genuine Ryu", name=name)
        return importlib.machinery.ModuleSpec(name, self)

    def exec_module(self, module: ModuleType) -> None:
        real = sys.modules[module.__name__] = importlib.import_module(_forked(module.__name__))
        for name in [name for name in vars(real) if name.startswith("OSKen")]:
            setattr(real, name.replace("OSKen", "Ryu"), getattr(real, name))


def _forked(name: str) -> str:
    return "os_ken" + name.removeprefix("ryu")


def _choose() -> str:
    installed = importlib.util.find_spec("ryu") is not None
    name = os.environ.get("STEADYFLOW_ENGINE") or ("ryu" if installed else "os-ken")
    if name == "os-ken":
        os.environ["OSKEN_HUB_TYPE"] = "eventlet"
        sys.meta_path.insert(0, _Alias())
    elif name != "ryu":
        raise InputError(f"STEADYFLOW_ENGINE: {unknown('engine', name, ['ryu', 'os-ken'])}")
    elif not installed:
        raise InputError("STEADYFLOW_ENGINE asks for Ryu, which is not installed")
    elif not hasattr(eventlet.wsgi, "ALREADY_HANDLED"):
        eventlet.wsgi.ALREADY_HANDLED = None  # Ryu 4.34 imports this name, which eventlet has dropped
    return name


ENGINE = _choose()
