"""SteadyflowLink gives a network of stock Mininet classes every guarantee, with no `tc` by hand."""

import json
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest
from mininet.link import Link
from mininet.node import OVSBridge
from mininet.topo import Topo

from emulation.link import SteadyflowLink
from emulation.system import run, wait_until
from optimizer.nameplate import Nameplate
from tests.lab.stock import Stock
from tests.lab.traffic import admit


class Triangle(Topo):
    """Host hN is on switch sN, and h4 is beside h1."""

    def build(self):
        for number in (1, 2, 3):
            self.addLink(self.addHost(f"h{number}"), self.addSwitch(f"s{number}"))
        self.addLink(self.addHost("h4"), "s1")
        for a, b in ("12", "23", "13"):
            self.addLink(f"s{a}", f"s{b}")


def nameplate(port):
    return Nameplate.from_mac(json.loads(run("ip", "-json", "link", "show", port.name))[0]["address"])


def queues(port):
    return port.node.pexec(["tc", "qdisc", "show", "dev", port.name])[0]


class TestUnderLoad:
    @pytest.fixture(scope="class")
    def triangle(self):
        with Stock(Triangle(), link=partial(SteadyflowLink, bw=10)) as stock:
            stock.start(links=3)
            yield stock

    @pytest.fixture
    def stock(self, triangle):
        yield triangle
        triangle.traffic.stop_all()
        for service in triangle.api.services():
            triangle.api.remove(service["id"]).expect(200, 204)
        triangle.controller.wait_for(settled=True)

    @pytest.mark.parametrize(("flood_mbps", "frame_bytes"), [(30, 1514), (6, 100)])
    def test_floods_from_its_sender_and_to_its_receiver_cost_a_flow_nothing(
        self, stock, flood_mbps, frame_bytes
    ):
        admit(stock, "video", "s1", "s3", 8, 5001)
        assert stock.api.add(id="wide", src="s2", dst="s1", mbps=11).status == 409
        with (
            stock.send("h1", "h3", flood_mbps, frame_bytes=frame_bytes) as flood,
            stock.send("h2", "h3", 12, frame_bytes=1514),
            stock.send("h1", "h3", 7.9, 5001) as video,
        ):
            time.sleep(2)
        assert video.result.sent > 500
        assert video.result.lost == 0
        assert flood.result.lost > flood.result.sent / 4

    def test_a_service_that_sends_too_much_costs_a_flow_on_another_link_nothing(self, stock):
        admit(stock, "greedy", "s1", "s2", 10, 5001)
        admit(stock, "modest", "s2", "s3", 8, 5002)
        with stock.send("h1", "h2", 12, 5001) as greedy, stock.send("h2", "h3", 7.9, 5002) as modest:
            time.sleep(4)
        assert greedy.result.lost > 0
        assert modest.result.sent > 1000
        assert modest.result.lost == 0

    def test_a_bounded_flow_passes_a_full_queue(self, stock):
        bounded = admit(stock, "bounded", "s1", "s3", 1, 5001, max_delay_ms=60)
        admit(stock, "bulky", "s1", "s3", 9, 5002)
        with stock.send("h1", "h3", 1, 5001) as quick, stock.send("h4", "h3", 18, 5002) as slow:
            time.sleep(2)
        assert bounded["warnings"] == []
        assert quick.result.delay_ms < 20
        assert slow.result.longest_delay_ms > 120

    def test_bfd_stays_up_under_a_flood(self, stock):
        ports = [link.name for link in stock.net["s1"].connectionsTo(stock.net["s3"])[0]]

        def bfd(key):
            return [stock.ovs.vsctl("get", "Interface", port, f"bfd_status:{key}").strip() for port in ports]

        for port in ports:
            stock.ovs.vsctl("set", "Interface", port, "bfd:enable=true", "bfd:min_tx=100", "bfd:min_rx=100")
        wait_until(lambda: bfd("forwarding") == ['"true"'] * 2, "BFD to come up")
        stock.controller.wait_for(links=3, settled=True)
        time.sleep(1.5)  # the controller's hold-down
        admit(stock, "video", "s1", "s3", 8, 5001, guarantee="survivable")
        flaps = bfd("flap_count")
        with stock.send("h4", "h3", 40, frame_bytes=1514), stock.send("h1", "h3", 7.9, 5001) as video:
            time.sleep(3)
        assert video.result.sent > 1000
        assert (video.result.lost, bfd("flap_count")) == (0, flaps)


def test_a_script_with_mixed_links_jumbo_frames_and_a_late_link():
    with Stock() as stock:
        net = stock.net
        s1, s2, s3 = (net.addSwitch(f"s{number}") for number in (1, 2, 3))
        h1, h2, h3 = (net.addHost(f"h{number}") for number in (1, 2, 3))
        first = net.addLink(s1, s2, cls=SteadyflowLink, bw=10, max_queue_size=33)
        unrated = net.addLink(s2, s3, cls=SteadyflowLink)
        edge = net.addLink(h1, s1, cls=SteadyflowLink, bw=10, mtu=9000)
        net.addLink(h2, s2, cls=Link)
        held = net.addLink(h3, s3, cls=SteadyflowLink, bw=50, mtu=9000, shape_edge=True)
        to_bridge = net.addLink(
            s2, net.addSwitch("s9", OVSBridge, datapath=s1.datapath), cls=SteadyflowLink, bw=5
        )
        stock.start(links=2)

        assert [nameplate(link.intf1) for link in (first, unrated, to_bridge)] == [
            Nameplate(10),
            Nameplate(100),
            None,
        ]
        assert "limit 33p" in queues(first.intf2)
        assert ["htb" in queues(link.intf1) for link in (edge, held, to_bridge)] == [False, True, False]
        assert run("ip", "-6", "address", "show", "dev", first.intf1.name) == ""
        assert h2.pexec(["ethtool", "-k", "h2-eth0"])[0].count("tx-checksumming: off") == (
            s1.datapath == "user"
        )
        stock.api.admit(id="jumbo", src="s1", dst="s3", mbps=5)
        assert h1.pexec(["ping", "-c1", "-W5", "-Mdo", "-s8972", h3.IP()])[2] == 0

        late = net.addLink(s1, s3, cls=SteadyflowLink, bw=20, delay="2ms")
        s1.attach(late.intf1)
        s3.detach(late.intf2.name)
        s3.attach(late.intf2.name)
        stock.controller.wait_for(links=3)
        assert (nameplate(late.intf2), late.mtu) == (Nameplate(20, 2), 9000)
        assert all("htb" in queues(port) for port in (late.intf1, late.intf2, first.intf1))
        late.intf1.config(bw=5)
        assert nameplate(late.intf1) == Nameplate(5)
        assert len(stock.ovs.vsctl("--bare", "--columns=type", "list", "QoS").split()) == 1


def test_the_systems_mn_takes_the_link(tmp_path):
    """After an error `mn` kills by name and empties /tmp, so it gets namespaces of its own for all that."""
    mn = shutil.which("mn", path="/usr/bin:/usr/local/bin") or pytest.skip("the system has no mn")
    custom = run(sys.executable, "-m", "steadyflow", "mn-custom").strip()
    inside = [sys.executable, Path(__file__).with_name("run_mn.py"), mn, custom]
    alone = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc", "--mount", "--net"]
    done = subprocess.run([*alone, *inside], capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stdout + done.stderr
    for line in ("not held to bw", "0% dropped", "3 received", "3 pkt", Nameplate(10).as_mac()):
        assert line in done.stdout
