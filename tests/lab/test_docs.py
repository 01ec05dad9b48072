"""The commands in the exercises, and in the page on one's own Mininet, print what the pages say."""

import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from emulation.control import Controller
from emulation.ovs import OpenVSwitch
from emulation.system import network_namespace, wait_until
from emulation.workspace import Workspace, one_at_a_time

ROOT = Path(__file__).parents[2]


def transcript(page, prompt):
    """Each command of the page's console blocks, with the lines shown below it."""
    blocks = "".join(re.findall(r"```console\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL))
    return [(item.splitlines()[0], item.splitlines()[1:]) for item in f"\n{blocks}".split(f"\n{prompt} ")[1:]]


def test_the_exercises(tmp_path):
    arguments = re.search(r"\./run (lab .*)", (ROOT / "docs/exercises.md").read_text())[1].split()
    arguments[1] = str(ROOT / arguments[1])
    with network_namespace():
        lab = subprocess.Popen([sys.executable, "-m", "steadyflow", *arguments], cwd=tmp_path)
        try:
            wait_until((tmp_path / "lab.json").exists, "the lab", 120)
            steps = transcript("exercises.md", "$")
            for command, lines in steps:
                script = f"export no_proxy='*'; exec 2>&1; {command}"
                done = subprocess.run(["bash", "-c", script], cwd=tmp_path, stdout=subprocess.PIPE, text=True)
                assert lines or done.returncode == 0, command
                assert all(line in done.stdout.replace(".0,", ",") for line in lines), (
                    f"{command}\n{done.stdout}"
                )
        finally:
            lab.terminate()
            lab.wait(60)
    assert len(steps) > 15


def test_ones_own_mininet(tmp_path):
    steps = transcript("own-mininet.md", "mininet>")
    (tmp_path / "commands").write_text("".join(f"{command}\n" for command, _ in steps))
    # Mininet's own start would change sysctls of the whole machine.
    start = "import runpy, sys, mininet.net as m; m.Mininet.inited = True; runpy.run_path(sys.argv.pop(1))"
    with network_namespace(), ExitStack() as stack:
        with one_at_a_time():
            workspace = Workspace()
        stack.callback(workspace.close)
        ovs = OpenVSwitch(workspace)
        controller = Controller(tmp_path, {}, workspace.env)
        controller.start()
        controller.wait_for()
        command = [sys.executable, "-c", start, ROOT / "examples/own_mininet.py", tmp_path / "commands"]
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        done = subprocess.run(
            command, env={**ovs.env, "no_proxy": "*"}, stdin=subprocess.PIPE, timeout=120, **output
        )
    assert [line for _, lines in steps for line in lines if line not in done.stdout] == [], done.stdout
