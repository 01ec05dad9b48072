"""Runs a command in User-mode Linux: a kernel that is an ordinary process, with modules of its own.

The guest sees the host's files and cannot change them. It has no network device, and one slow CPU.
"""

import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

KERNEL = "linux.uml"
MODULES = Path("/usr/lib/uml/modules")
INIT = Path(__file__).with_name("init.sh")
MEMORY = "2G"
KEPT_VARIABLES = ("PATH", "PYTHONPATH", "LD_LIBRARY_PATH", "HOME", "LANG", "CI")


def is_installed():
    return bool(shutil.which(KERNEL)) and any(MODULES.glob("*/kernel/net/openvswitch/openvswitch.ko*"))


def run_in_guest(command, cwd, scratch, timeout_s):
    """Boot, run `command` in `cwd`, and return its exit status and all that the console showed.

    The status is None if the guest crashed or ran out of time. `scratch` is an empty folder.
    """
    variables = [f"{name}={os.environ[name]}" for name in KEPT_VARIABLES if name in os.environ]
    start = scratch / "start.sh"  # the kernel's command line is too short for all this
    start.write_text(shlex.join(map(str, ["exec", "/usr/bin/env", *variables, "bash", INIT, cwd, *command])))
    memory = scratch / "memory"
    memory.mkdir()

    # The guest is many processes. In a PID namespace they all end with `unshare`, and that ends with us.
    confine = ["setpriv", "--pdeathsig=KILL", "unshare", "--net", "--mount", "--pid", "--kill-child"]
    # Its memory is a file in TMPDIR. /dev/shm will not do where it is small or mounted noexec.
    with_memory = ["sh", "-c", f'mount -t tmpfs -o size={MEMORY} tmpfs "$TMPDIR" && "$@"; exit', "sh"]
    root = ["root=/dev/root", "rootfstype=hostfs", "rootflags=/", "ro"]
    console = ["quiet", "console=tty0", "con=null", "con0=null,fd:1"]
    kernel = [KERNEL, f"mem={MEMORY}", f"uml_dir={scratch}", *root, *console, "init=/bin/sh", "--", start]

    log = scratch / "console.log"
    with log.open("ab") as output:
        try:
            subprocess.run(
                [*confine, *with_memory, *kernel],
                env={**os.environ, "TMPDIR": str(memory)},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                timeout=timeout_s,
                start_new_session=True,  # as it halts, the kernel signals its whole process group
            )
        except subprocess.TimeoutExpired:
            output.write(f"\nThe guest was stopped after {timeout_s} s.\n".encode())
    shown = log.read_text(errors="replace")
    ended = re.search(r"guest exit status: (\d+)", shown)
    return (int(ended[1]) if ended else None), shown
