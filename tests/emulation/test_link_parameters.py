"""What a SteadyflowLink makes of TCLink's parameters, before it touches the machine."""

import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from emulation.link import SteadyflowLink
from emulation.link_parameters import read_direction, strangers
from emulation.shaping import Shaper
from optimizer.errors import InputError


@pytest.mark.parametrize(
    ("typed", "ms"), [("5ms", 5), ("0.5s", 500), ("250us", 0.25), ("3msec", 3), (2000, 2), ("", 0), (None, 0)]
)
def test_delays_are_read_as_tc_reads_them(typed, ms):
    assert read_direction({"delay": typed}, "link").delay_ms == ms


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"bw": "10M"}, r"bw must be a number .*Mbit/s.*'10M'"),
        ({"bw": 0}, "bw must be"),
        ({"bw": float("nan")}, "bw must be"),
        ({"params2": {"bw": -1}}, "bw must be"),
        ({"delay": "5ms; reboot"}, "delay must be a time"),
        ({"jitter": "1.2.3ms"}, "jitter must be a time"),
        ({"loss": 101}, "loss must be"),
        ({"max_queue_size": 0}, "max_queue_size must be"),
        ({"mtu": 70_000}, "mtu must be"),
        ({"shape_edge": "perhaps"}, "shape_edge must be"),
        ({"use_tbf": True}, "use_tbf cannot be kept"),
        ({"txo": True}, "txo cannot be kept"),
        ({"cls1": object}, "cls1 cannot be kept"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(params, cause):
    with pytest.raises(InputError, match=f"^link a - b: {cause}"):
        SteadyflowLink(SimpleNamespace(name="a"), SimpleNamespace(name="b"), **params)


def test_a_misspelt_parameter_is_named():
    assert strangers({"use_htb": True, "dely": "1ms"}) == ["unknown parameter 'dely'; did you mean 'delay'?"]


def test_jitter_and_loss_go_to_netem():
    shaper = Shaper(250, priority=False, delays=True)
    first = shaper.commands("s1-eth1", 10, 5, jitter_ms=1, loss_percent=2)[0]
    assert "netem delay 5.000ms 1.000ms loss 2.00000% limit" in first


def test_the_link_imports_no_package_but_mininet():
    script = """
import sys, mininet.link, mininet.nodelib
before = set(sys.modules)
import emulation.link
print(*sorted({name.partition(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names))
"""
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert done.stdout.split() == ["emulation", "optimizer"], done.stderr
