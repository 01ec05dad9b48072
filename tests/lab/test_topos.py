"""The lab builds a Mininet Topo and a MiniEdit file, with the user's hosts and cables."""

import json
import subprocess
import sys

from emulation.api import Api
from emulation.system import run, wait_until
from optimizer.nameplate import Nameplate
from tests.lab.traffic import udp

LAB = [sys.executable, "-m", "steadyflow", "lab"]
CAMPUS = """
from mininet.topo import Topo

class Campus(Topo):
    def build(self, bw):
        east, core, west = (self.addSwitch(name) for name in ("east1", "core2", "west3"))
        self.addLink(east, core, bw=bw)
        self.addLink(core, east, bw=2 * bw)
        self.addLink(core, west, bw=bw, port2=9)
        self.addLink(self.addHost("web", ip="192.168.7.1/24", mac="00:00:00:00:07:01"), east)
        self.addLink(self.addHost("db", ip="192.168.7.2/24"), east)
        self.addLink(self.addHost("client", ip="192.168.7.3/24"), west)

topos = {"campus": Campus}
"""


def test_a_topo_keeps_its_hosts_names_and_parallel_cables(tmp_path):
    (tmp_path / "campus.py").write_text(CAMPUS)
    flags = ["--custom", "campus.py", "--topo", "campus,5", "--hold", "--info", "lab.json"]
    with subprocess.Popen([*LAB, *flags], cwd=tmp_path) as lab:
        try:
            wait_until(lambda: (tmp_path / "lab.json").exists() or lab.poll() is not None, "the lab", 90)
            info = json.loads((tmp_path / "lab.json").read_text())
            hosts = info["all_hosts"]
            assert {name: host["node"] for name, host in hosts.items()} == {
                "client": "west3",
                "db": "east1",
                "web": "east1",
            }
            in_web = ["nsenter", "-t", hosts["web"]["pid"], "-n"]
            shown = run(*in_web, "ip", "address", "show", "web-eth0")
            assert "192.168.7.1/24" in shown
            assert "00:00:00:00:07:01" in shown
            for other in ("192.168.7.2", "192.168.7.3"):
                run(*in_web, "ping", "-c1", "-W5", other)
            ports = [link["interfaces"][1] for link in info["links"]]
            addresses = [json.loads(run("ip", "-json", "link", "show", port))[0]["address"] for port in ports]
            assert sorted(Nameplate.from_mac(mac).capacity_mbps for mac in addresses) == [5, 5, 10]
            assert "west3-eth9" in ports
            api = Api(info["api"])
            assert api.health()["problems"] == []
            asked = [
                api.add(id=f"{mbps}", src="east1", dst="core2", mbps=mbps, match=udp(mbps))
                for mbps in (11, 10, 5, 1)
            ]
            assert [reply.status for reply in asked] == [409, 201, 201, 409]
        finally:
            lab.terminate()
    assert "east1" not in run("ip", "link", "show")


def test_a_scenario_plays_on_a_miniedit_file(tmp_path):
    cables = [("s1", "s2", {"bw": 4}), ("s2", "s3", {"bw": 4, "loss": 1}), ("h7", "s1", {}), ("s3", "h8", {})]
    drawn = {
        "hosts": [{"number": number, "opts": {}} for number in "78"],
        "switches": [{"number": number, "opts": {}} for number in "123"],
        "links": [{"src": src, "dest": dest, "opts": opts} for src, dest, opts in cables],
    }
    (tmp_path / "line.mn").write_text(json.dumps(drawn))
    (tmp_path / "s.yaml").write_text(
        "network: line.mn\nevents: [{add: {id: video, src: s1, dst: s3, mbps: 3}}]\n"
        "lab: {floods: [{src: s1, dst: s3, mbps: 5}], tail_s: 1}"
    )
    done = subprocess.run(
        [*LAB, "s.yaml", "--json"], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    (video,), (flood,) = report["services"], report["floods"]
    assert (video["sent"] > 100, video["lost"], flood["lost"] > 0) == (True, 0, True)
    assert "'loss' is not kept (s2 - s3)" in done.stderr
