"""`--topo` and `--custom`, as far as they go without a lab."""

import json
import sys
from pathlib import Path

import pytest

from steadyflow.cli import main

CUSTOM = """
from pathlib import Path
from mininet.node import Node
from mininet.topo import Topo

Path("ran").touch()
print("chatter")

class Router(Node):
    pass

class Pair(Topo):
    def build(self, bw=1):
        self.addLink(self.addSwitch("left1"), self.addSwitch("right2"), bw=bw, delay="3ms", port1=7)
        self.addLink(self.addHost("web", ip="10.1.0.5/24"), "left1")
        self.addLink(self.addHost("gate", cls=Router), "left1")

topos = {"pair": Pair, "broken": lambda: 1 / 0, "number": lambda: 4}

if __name__ == "__main__":
    raise SystemExit("run as a script")
"""


@pytest.fixture
def steadyflow(monkeypatch, capsys, tmp_path):
    """Runs the command beside a custom file, and gives its status, its output and its errors."""
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(CUSTOM)
    Path("empty.py").touch()
    Path("events.yaml").write_text("events: [{add: {id: v, src: left1, dst: right2, mbps: 1}}]")
    Path("whole.yaml").write_text("network: ring:3")

    def call(words):
        monkeypatch.setattr(sys, "argv", ["steadyflow", *words.split()])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return call


def test_a_built_in_topo(steadyflow):
    status, out, _ = steadyflow("topology --topo tree,2,fanout=3 --capacity-mbps 10")
    assert status == 0
    assert all(text in out for text in ("4 nodes, 3 links", "10 Mbit/s", "9: h1 (10.0.0.1) on s2"))


def test_a_custom_topo_with_arguments(steadyflow):
    found = json.loads(steadyflow("topology --custom mine.py --topo pair,bw=25 --json")[1])
    assert found["links"] == [{"a": "left1", "b": "right2", "capacity_mbps": 25, "delay_ms": 3}]
    assert found["summary"]["cables"][0]["port_a"] == 7
    assert {host["name"]: host["address"] for host in found["summary"]["hosts"]} == {
        "gate": "10.0.0.1/8",
        "web": "10.1.0.5/24",
    }
    assert found["warnings"] == ["in the lab, the class Router is replaced by the lab's own (gate)"]


@pytest.mark.parametrize("command", ["topology", "lab", "check"])
def test_a_program_is_run_only_when_asked(steadyflow, command):
    status, _, err = steadyflow(f"{command} mine.py")
    assert (status, Path("ran").exists()) == (2, False)
    assert "--custom" in err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("topology", "or else --topo"),
        ("topology ring:3 --topo tree", "or else --topo"),
        ("topology --topo trea", "did you mean 'tree'"),
        ("topology --topo torus,1,1", "--topo torus,1,1: Exception: Please use 3x3"),
        ("topology --custom gone.py", "--custom gone.py: No such file"),
        ("topology --custom empty.py", "offers no Topo"),
        ("topology --custom mine.py", "one of pair, broken, number"),
        ("topology --custom mine.py --topo broken", "mine.py:18: ZeroDivisionError"),
        ("topology --custom mine.py --topo number", "expected a Mininet Topo"),
        ("topology --custom mine.py --topo pair,fast", "bw: expected a number"),
        ("lab whole.yaml --topo tree", "no network of its own"),
        ("lab ring:3 --topo tree", "no scenario file"),
        ("lab ring:3 --capacity-mbps 5", "needs --topo"),
        ("lab events.yaml --custom mine.py --topo pair", "'right2', which has no host"),
    ],
)
def test_bad_input_gets_one_line(steadyflow, words, message):
    status, _, err = steadyflow(words)
    assert status == 2
    assert message in err.splitlines()[-1]


def test_the_custom_file_is_where_the_command_says(steadyflow):
    assert "SteadyflowLink" in Path(steadyflow("mn-custom")[1].strip()).read_text()
