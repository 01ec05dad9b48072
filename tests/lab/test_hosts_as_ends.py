"""Services for hosts, prefixes and IPv6, both ways and across a router, on stock Mininet classes."""

import json
import re
from contextlib import suppress

import pytest
from mininet.topo import Topo

from emulation.system import LabError, run, wait_until
from tests.lab.stock import Stock
from tests.lab.test_chains_fail_closed import NETWORK

PINGS, FRAME_BYTES = 20, 142
"""Each ping is sent in a frame of this size, by which the rules' counters tell it from other traffic."""
PING = {"mbps": 1, "match": {"protocol": "icmp"}}


class Line(Topo):
    """s1 - s2 - s3. Hosts h1 and h2 are at s1, and h3 at s3; h4, also there, is on another subnet."""

    def build(self):
        s1, s2, s3 = (self.addSwitch(f"s{number}") for number in (1, 2, 3))
        self.addLink(s1, s2)
        self.addLink(s2, s3)
        for number, switch in ((1, s1), (2, s1), (3, s3)):
            self.addLink(
                self.addHost(f"h{number}", ip=f"10.0.0.{number}/24", defaultRoute="via 10.0.0.254"), switch
            )
        self.addLink(self.addHost("h4", ip="10.0.1.4/24", defaultRoute="via 10.0.1.254"), s3)
        router = self.addHost("r1", ip="10.0.0.254/24")
        self.addLink(router, s2)
        self.addLink(router, s2, params1={"ip": "10.0.1.254/24"})


@pytest.fixture(scope="module")
def line():
    with Stock(Line()) as stock:
        for number in (1, 2, 3):
            host = stock.net[f"h{number}"]
            host.cmd(f"sysctl -w net.ipv6.conf.{host.defaultIntf()}.disable_ipv6=0")
            host.cmd(f"ip address add fd00::{number}/64 dev {host.defaultIntf()} nodad")
        stock.net["r1"].cmd("sysctl -w net.ipv4.ip_forward=1")
        stock.start(links=2)
        yield stock


@pytest.fixture
def stock(line):
    yield line
    for service in line.api.services():
        line.api.remove(service["id"]).expect(200)
    line.controller.wait_for(settled=True)


def ping(stock, host, address, count=PINGS, size=None):
    """How many answers came. The kernel counts them, as ping waits only two round trips for the last."""
    size = size or FRAME_BYTES - (62 if ":" in address else 42)
    node = stock.net[host]

    def answers():
        counters = node.cmd("nstat --ignore --noupdate --zeros IcmpInEchoReps Icmp6InEchoReplies")
        return sum(map(int, re.findall(r"InEchoRep\w+ +(\d+)", counters)))

    before = answers()
    node.cmd(f"ping -c {count} -i 0.01 -W 1 -s {size} {address}")
    with suppress(LabError):
        wait_until(lambda: answers() - before >= count, "the last answers", timeout_s=2)
    return answers() - before


def metered(stock, switch):
    """How many packets each service's meter at a switch has seen, by its rate in Mbit/s."""
    rates = re.findall(r"meter=(\d+) kbps.*\n.*rate=(\d+)", stock.ovs.ofctl("dump-meters", switch))
    stats = stock.ovs.ofctl("meter-stats", switch)
    counts = dict(re.findall(r"meter:(\d+) .*packet_in_count:(\d+)", stats))
    return {int(kbps) // 1000: int(counts[number]) for number, kbps in rates}


def reached(stock, host, address):
    wait_until(lambda: ping(stock, host, address, 1), f"{host} to reach {address}")
    settle(stock)


def settle(stock):
    """Wait for the controller, and empty the switches' caches, which follow their rules a moment late."""
    stock.controller.wait_for(settled=True)
    run("ovs-appctl", "revalidator/purge", env=stock.ovs.env)


def test_the_longest_prefix_takes_a_packet(stock):
    for host in ("h1", "h2"):
        reached(stock, host, "10.0.0.3")
    for mbps, src_ip in enumerate((None, "10.0.0.1", "10.0.0.0/8", "10.0.0.0/30"), start=1):
        stock.api.admit(id=str(mbps), src="s1", dst="s3", mbps=mbps, match={"src_ip": src_ip})
    settle(stock)
    assert (ping(stock, "h1", "10.0.0.3"), ping(stock, "h2", "10.0.0.3", 5)) == (PINGS, 5)
    assert metered(stock, "s1") == {1: 0, 2: PINGS, 3: 0, 4: 5}


def test_ipv6_has_services_of_its_own_and_its_fragments_follow(stock):
    reached(stock, "h1", "fd00::3")
    stock.api.admit(id="four", src="s1", dst="s3", mbps=2)
    stock.api.admit(id="six", src="s1", dst="s3", mbps=3, match={"protocol": "icmp", "dst_ip": "fd00::/64"})
    settle(stock)
    assert ping(stock, "h1", "fd00::3") == PINGS
    assert metered(stock, "s1")[2] == 0
    assert metered(stock, "s1")[3] >= PINGS
    wait_until(
        lambda: ping(stock, "h1", "fd00::3", 1, 2000) and stock.api.service("six")["warnings"], "a warning"
    )
    settle(stock)
    before = metered(stock, "s1")[3]
    assert ping(stock, "h1", "fd00::3", size=2000) == PINGS
    assert metered(stock, "s1")[3] - before >= 2 * PINGS


@pytest.mark.parametrize("prefix", ["10.0.0.", "fd00::"])
def test_a_bidirectional_service_is_for_its_two_hosts_alone(stock, prefix):
    for host in ("h1", "h2"):
        reached(stock, host, f"{prefix}3")
    view = stock.api.admit(id="call", src=f"{prefix}1", dst=f"{prefix}3", bidirectional=True, **PING)
    assert (view["src"], view["src_node"], view["dst_node"]) == (f"{prefix}1", "s1", "s3")
    settle(stock)
    assert (ping(stock, "h1", f"{prefix}3"), ping(stock, "h2", f"{prefix}3")) == (PINGS, PINGS)
    for switch in ("s1", "s3"):  # IPv6's neighbour discovery is ICMP too
        assert PINGS <= metered(stock, switch)[1] < PINGS + 5


@pytest.mark.parametrize(("src", "dst"), [("10.0.0.1", "10.0.1.4"), ("s1", "s3")])
def test_a_service_across_a_router_gives_advice_that_works(stock, src, dst):
    reached(stock, "h1", "10.0.1.4")
    stock.api.admit(id="call", src=src, dst=dst, bidirectional=True, **PING)

    def warnings():
        assert ping(stock, "h1", "10.0.1.4", 5) == 5
        return stock.api.service("call")["warnings"]

    (warning,) = wait_until(warnings, "the warning", 10)
    assert "pass the router 10.0." in warning
    stock.api.remove("call").expect(200)
    for body in json.loads(warning[warning.index("[") :]):
        assert stock.api.admit(**body)["warnings"] == []
    settle(stock)
    assert ping(stock, "h1", "10.0.1.4") == PINGS
    assert [metered(stock, switch) for switch in ("s1", "s2", "s3")] == [{1: PINGS}] * 3


def test_a_service_follows_its_host_to_another_switch_also_after_a_restart(stock):
    reached(stock, "h2", "10.0.0.3")
    stock.api.admit(id="call", src="10.0.0.2", dst="10.0.0.3", **PING)
    stock.controller.restart()
    port = stock.net["h2"].defaultIntf().link.intf2.name
    stock.ovs.vsctl("del-port", "s1", port, "--", "add-port", "s2", port)

    def followed():
        view = stock.api.service("call")
        return ping(stock, "h2", "10.0.0.3", 1) and (view["src_node"], view["state"]) == ("s2", "active")

    stock.net["h2"].cmd("ip neighbour flush all")
    wait_until(followed, "the service to follow")
    settle(stock)
    before = metered(stock, "s2")[1]
    assert ping(stock, "h2", "10.0.0.3") == PINGS
    assert (metered(stock, "s2"), metered(stock, "s1")) == ({1: before + PINGS}, {})


class TestChains:
    """Functions need the lab, which starts them."""

    @pytest.fixture(scope="class")
    def shared(self, start_shared_lab):
        lab = start_shared_lab(NETWORK)
        for number, node in enumerate("ac", start=1):
            interface = lab.hosts[node].interface
            lab.run(node, "ip", "address", "add", f"fd00::{number}/64", "dev", interface, "nodad")
        return lab

    @pytest.fixture
    def lab(self, shared):
        yield shared
        shared.reset()

    def answers(self, lab, address, count=PINGS):
        output = lab.run("a", "sh", "-c", f"ping -c {count} -i 0.01 -W 1 {address}; true")
        return int(re.search(r"(\d+) received", output)[1])

    def passed(self, lab):
        return sum(
            instance["packets"] for instance in lab.functions.counters() if instance["state"] == "running"
        )

    @pytest.mark.parametrize("guarantee", ["migratable", "best-effort"])
    def test_an_ipv6_chain_passes_its_function_both_ways(self, lab, guarantee):
        wait_until(lambda: self.answers(lab, "fd00::2", 1), "IPv6 to work")
        chain = {"kind": "chain", "functions": ["TM"], "guarantee": guarantee, "bidirectional": True}
        lab.api.admit(id="watch", src="a", dst="c", mbps=1, match={"src_ip": "fd00::/64"}, **chain)
        assert self.answers(lab, "fd00::2") == PINGS
        assert self.passed(lab) >= 2 * PINGS

    def test_a_prefix_around_a_chains_address_opens_no_way_past_it(self, lab):
        src, dst = lab.hosts["a"].ip, lab.hosts["c"].ip
        lab.api.admit(id="watch", kind="chain", functions=["TM"], src=src, dst=dst, mbps=1)
        probe = lab.probe("a", "c", 0.2, {"protocol": "udp", "src_ip": "10.0.0.0/8"})
        for _ in range(3):
            lab.api.admit(id="subnet", src="a", dst="c", mbps=1, match={"src_ip": "10.0.0.0/8"})
            lab.api.remove("subnet").expect(200)
        result = probe.stop()
        assert (result.lost, self.passed(lab)) == (0, result.sent)
        assert result.sent

    def test_a_chain_warns_of_link_local_packets_beside_it(self, lab):
        for number, node in enumerate("ad", start=1):
            lab.run(
                node, "ip", "address", "add", f"fe80::{number}/64", "dev", lab.hosts[node].interface, "nodad"
            )
        chain = lab.api.admit(id="guard", kind="chain", functions=["FW"], src="a", dst="d", mbps=1)
        assert chain["warnings"] == []
        wait_until(lambda: self.answers(lab, f"fe80::2%{lab.hosts['a'].interface}", 1), "IPv6 to work")
        (warning,) = wait_until(lambda: lab.api.service("guard")["warnings"], "the warning", 10)
        assert "It takes only IPv4" in warning
