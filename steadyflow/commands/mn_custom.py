"""`steadyflow mn-custom`."""

from pathlib import Path

import emulation
from steadyflow.output import JsonFlag, Output


def command(as_json: JsonFlag = False) -> None:
    """Print the path of the file for `mn --custom`, which adds `--link steadyflow,bw=10`."""
    path = str(Path(emulation.__file__).resolve().with_name("mn_custom.py"))
    if as_json:
        Output(as_json).document({"path": path})
    else:
        print(path)
