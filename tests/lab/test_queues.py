"""Delay bounds, meters' bursts and full-size frames: what the links' queues and MTU have to allow."""

import time

from emulation.system import batch, run, wait_until
from optimizer.model import Link, Network, Node
from tests.lab.traffic import admit, path_of, probe, udp, udp_socket

BOUND_MS = 60
AUDIT_S = 3.5


def queue_drops(lab, a, b):
    """Packets that the queues of guaranteed traffic have refused."""
    shown = run("tc", "-s", "class", "show", "dev", lab.fabric.ports[a, b], "classid", "1:10")
    return int(shown.partition("dropped ")[2].partition(",")[0])


def test_a_bounded_flow_passes_full_queues_on_its_path_and_on_its_backup(start_lab):
    """The median is judged, as a machine that stands still makes any packet late."""
    lab = start_lab("a-z:10 a-b:10 b-z:10")
    bounded = admit(lab, "bounded", "a", "z", 1, 5001, max_delay_ms=BOUND_MS, guarantee="survivable")
    assert (path_of(bounded), bounded["warnings"]) == ("az", [])
    neighbours = [admit(lab, a + b, a, b, 9, 6000) for a, b in ("az", "ab", "bz")]
    with probe(lab, bounded) as on_path, probe(lab, neighbours[0], 18) as waiting:
        time.sleep(2)
    with lab.controller.frozen():
        lab.cut("a", "z")
        with (
            probe(lab, bounded) as on_backup,
            probe(lab, neighbours[1], 18) as waiting_too,
            probe(lab, neighbours[2], 18),
        ):
            time.sleep(2)
    for quick, slow in ((on_path, waiting), (on_backup, waiting_too)):
        assert quick.result.delay_ms < BOUND_MS / 3
        assert slow.result.longest_delay_ms > 2 * BOUND_MS


def test_guaranteed_tcp_keeps_its_rate_beside_a_bounded_flow(start_lab):
    lab = start_lab("a-z:10")
    bounded = admit(lab, "bounded", "a", "z", 1, 5001, max_delay_ms=BOUND_MS)
    lab.api.admit(id="tcp", src="a", dst="z", mbps=9, match={"protocol": "tcp"})
    with probe(lab, bounded) as quick, lab.flood("a", "z", 12):
        assert any(lab.tcp_mbps("a", "z", seconds=4) > 0.85 * 9 for _ in range(3))
    assert quick.result.delay_ms < BOUND_MS / 3


def test_resizing_a_flow_that_sends_too_much_costs_its_neighbour_nothing(start_lab):
    lab = start_lab("a-z:10")
    untouched, greedy = admit(lab, "untouched", "a", "z", 2, 5001), admit(lab, "greedy", "a", "z", 8, 5002)
    with probe(lab, untouched, 1.98) as quiet, probe(lab, greedy, 20) as flood:
        for number in range(24):
            time.sleep(0.3 if number < 8 else 0)
            lab.api.resize("greedy", 7.99 if number % 2 == 0 else 8).expect(200)
    assert flood.result.lost > 0
    assert (quiet.result.lost, queue_drops(lab, "a", "z")) == (0, 0)
    wait_until(lambda: lab.api.service("greedy")["warnings"] == [], "the burst to come back")
    wait_until(lambda: any("burst_size=2000" in line for line in lab.dump("a", "meters")), "the whole burst")


def test_two_flows_that_send_too_much_trade_capacity_and_their_neighbour_loses_nothing(start_lab):
    lab = start_lab("a-z:10")
    untouched = admit(lab, "untouched", "a", "z", 2, 5001)
    large, small = admit(lab, "large", "a", "z", 7, 5002), admit(lab, "small", "a", "z", 1, 5003)
    with (
        probe(lab, untouched, 1.98) as quiet,
        probe(lab, large, 14) as one,
        probe(lab, small, 14) as other,
    ):
        giver, taker = "large", "small"
        for pause_s, least_mbps in 8 * [(0.3, 1)] + 4 * [(1, 0.1)]:
            time.sleep(pause_s)
            lab.api.resize(giver, least_mbps).expect(200)
            lab.api.resize(taker, 8 - least_mbps).expect(200)
            giver, taker = taker, giver
    assert min(one.result.lost, other.result.lost) > 0
    assert (quiet.result.lost, queue_drops(lab, "a", "z")) == (0, 0)


def test_full_size_frames_pass_every_kind_of_service_at_mtu_1500(start_lab):
    nodes = (Node(name="a"), Node(name="b"), Node(name="s", cores=32), Node(name="z"))
    links = tuple(Link(a=a, b=b, capacity_mbps=10) for a, b in ("ab", "bz", "az", "bs"))
    lab = start_lab(Network(nodes, links))
    batch("ip", (f"link set {port} mtu 1500" for port in lab.fabric.ports.values()))
    chain = {"kind": "chain", "functions": ["FW", "NAT"]}
    kinds = [
        {"guarantee": "best-effort"},
        {"guarantee": "survivable"},
        chain,
        {**chain, "guarantee": "best-effort"},
        {"max_delay_ms": 100},
    ]
    for port, kind in enumerate(kinds, start=5001):
        lab.api.admit(id=str(port), src="a", dst="z", mbps=1, match=udp(port), **kind)
        with udp_socket(lab, "a") as sender, udp_socket(lab, "z", port) as receiver:
            sender.settimeout(20)
            receiver.settimeout(20)
            sender.sendto(bytes(1472), (lab.hosts["z"].ip, port))
            data, origin = receiver.recvfrom(2000)
            assert len(data) == 1472
            assert (origin[0] != lab.hosts["a"].ip) == ("functions" in kind)
            receiver.sendto(b"back", origin)
            assert sender.recv(2000) == b"back"
    time.sleep(AUDIT_S)
    assert "missing, altered" not in lab.controller.log()
