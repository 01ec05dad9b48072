"""Runs the `mn` command with our link under a controller, and prints all that it says.

Run it with the paths of `mn` and of the custom file, as the first process of new PID, mount and network
namespaces. All that it starts ends with it.
"""

import os
import subprocess
import sys
from pathlib import Path

from emulation.control import Controller
from emulation.ovs import OpenVSwitch
from emulation.system import run
from emulation.workspace import Workspace, one_at_a_time

COMMANDS = """\
sh until curl -s 127.0.0.1:8080/v1/health | jq -e '.ready and .links == 2'; do sleep 0.2; done
pingall
sh curl -s 127.0.0.1:8080/v1/services -d '{"id": "video", "src": "s1", "dst": "s3", "mbps": 8}'
h1 ping -c 3 -i 0.2 h3
sh tc -s class show dev s1-eth2 classid 1:10
sh ip link show s1-eth2
"""


def shield_the_machine():
    """Mininet raises sysctls as it starts, and its clean-up deletes files in the home folder."""
    assert os.getpid() == 1
    run("mount", "--bind", "-o", "ro", "/proc/sys", "/proc/sys")
    run("mount", "-t", "tmpfs", "none", "/run")
    os.environ.update(HOME="/run", TMPDIR="/run", no_proxy="*")
    run("ip", "link", "set", "lo", "up")


def main(mn, custom):
    shield_the_machine()
    with one_at_a_time():
        workspace = Workspace()
    ovs = OpenVSwitch(workspace)
    controller = Controller(workspace.folder, {}, workspace.env)
    controller.start()
    controller.wait_for()
    run("mount", "--bind", "-o", "ro", "/tmp", "/tmp")  # the clean-up deletes here too; ovsdb-server writes
    Path("/run/commands").write_text(COMMANDS)
    flags = f"--link steadyflow,bw=10 --topo linear,3 --switch ovs,datapath={ovs.datapath}"
    command = [mn, "--custom", custom, *flags.split(), "--controller", "remote", "--post", "/run/commands"]
    env = {name: value for name, value in ovs.env.items() if name != "PYTHONPATH"}
    subprocess.run([*command, "--test", "build"], env=env, cwd="/", stderr=subprocess.STDOUT, check=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
