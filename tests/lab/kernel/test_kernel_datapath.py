"""Runs checks.py on this machine's kernel if it has Open vSwitch and netem, and otherwise in a guest."""

import subprocess
import sys
from pathlib import Path

import pytest

from emulation.system import has_kernel_datapath, succeeds
from tests.lab.kernel import guest

CHECKOUT = Path(__file__).parents[3]
CHECKS = Path(__file__).with_name("checks.py")
PYTEST = [sys.executable, "-m", "pytest", CHECKS, "-v", "--tb=short", "--color=no", "--durations=5"]
TIMEOUT_S = 1800


def has_netem():
    return succeeds("unshare", "--net", "tc", "qdisc", "add", "dev", "lo", "root", "netem", "delay", "1ms")


def run_here(command):
    """Return a command's exit status and output. A late one is interrupted, so that it removes its lab."""
    limit = ["timeout", "--foreground", "--signal=INT", "--kill-after=60", str(TIMEOUT_S)]
    done = subprocess.run(
        [*limit, *command], cwd=CHECKOUT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    return done.returncode, done.stdout


def test_the_checks_pass_on_the_kernel_datapath(tmp_path):
    # CI makes a skipped check fail. Other packages' plugins would only slow the start.
    variables = ["CI=true", "PYTEST_DISABLE_PLUGIN_AUTOLOAD=1", f"PYTHONPATH={CHECKOUT}"]
    command = ["env", *variables, *PYTEST, "-p", "no:cacheprovider"]
    if has_kernel_datapath() and has_netem():
        where = "on this machine's kernel"
        status, output = run_here(command)
    elif guest.is_installed():
        where = "in User-mode Linux"
        status, output = guest.run_in_guest(command, CHECKOUT, tmp_path, TIMEOUT_S)
    else:
        pytest.skip(
            "this kernel cannot load both openvswitch and sch_netem, and there is no user-mode-linux to "
            "stand in; scripts/install.sh --test installs that package where the distribution has it"
        )
    if status != 0:
        pytest.fail(f"{CHECKS.name} did not pass {where}:\n{output}", pytrace=False)
    print(f"{CHECKS.name} passed {where}:\n{output}")
