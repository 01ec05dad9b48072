"""A service whose packets pass a router says how to reserve them, and its advice works."""

import json
import struct
from ipaddress import IPv4Address

import pytest

from controller.routers import REMEMBERED_S, REST_S
from controller.rules import Flow, Table
from tests.controller.test_host_ends import NEW_PORT, client_of, put_host
from tests.controller.test_plans_and_chains import visits, with_servers

SENDER, RECEIVER = "10.0.0.1", "10.0.0.4"
NEAR_SIDE, FAR_SIDE = "02:00:00:00:aa:01", "02:00:00:00:aa:02"
VIDEO = {"id": "video", "src": SENDER, "dst": RECEIVER, "mbps": 4, "match": {"protocol": "udp"}}


class Routed:
    """The hosts of a and d, with a router between them whose two sides are at these nodes."""

    def __init__(self, make_rig, near, far):
        self.rig = rig = make_rig(with_servers("a-b b-c c-d", "a"))
        self.client = client_of(rig)
        put_host(rig, NEAR_SIDE, near, "10.0.0.254")
        put_host(rig, FAR_SIDE, far, "10.0.1.254")
        self._legs = [("a", 1, rig.mac("a"), NEAR_SIDE, 64), (far, NEW_PORT, FAR_SIDE, rig.mac("d"), 63)]

    def add(self, body):
        assert self.client.post("/v1/services", json=body).status_code == 201

    def warnings(self, name="video"):
        return self.client.get(f"/v1/services/{name}").json["warnings"]

    def is_sampled(self, node, hop_limit):
        fields = {
            "eth_type": 0x0800,
            "ipv4_src": SENDER,
            "ipv4_dst": RECEIVER,
            "nw_ttl": hop_limit,
            "reg3": 0,
        }
        flows = [e for e in self.rig.switches.tables[self.rig.dpids[node]].values() if isinstance(e, Flow)]
        fits = [f for f in flows if f.table == Table.LOCATE and fields.items() >= set(f.match)]
        return max(fits, key=lambda flow: flow.priority).goto == Table.SPLIT

    def send(self):
        """Send a few packets over both legs, and show the controller those that the switches sample."""
        rig = self.rig
        for node, _, _, receiver, hop_limit in self._legs * 3:
            addresses = IPv4Address(SENDER).packed + IPv4Address(RECEIVER).packed
            packet = struct.pack("!B7xBB2x", 0x45, hop_limit, 17) + addresses + struct.pack("!HH4x", 1, 2)
            frame = bytes.fromhex(receiver.replace(":", "")) + bytes(6) + b"\x08\x00" + packet
            rig.run(0.3)
            for watcher in rig.core.sample_watchers if self.is_sampled(node, hop_limit) else ():
                watcher(rig.dpids[node], rig.dpids[node], frame)
        rig.run(0.3)
        fields = {"ipv4_src": SENDER, "ip_proto": 17}
        legs = self._legs
        return [rig.send(n, "d", in_port=p, eth_src=a, eth_dst=b, **fields) for n, p, a, b, _ in legs]


@pytest.mark.parametrize(
    "more",
    [{}, {"src": "a", "dst": "d"}, {"bidirectional": True}, {"kind": "chain", "functions": ["FW"]}],
    ids=["hosts", "nodes", "bidirectional", "chain"],
)
def test_the_advice_reserves_every_leg(make_rig, more):
    routed = Routed(make_rig, "b", "c")
    routed.send()
    routed.add(VIDEO | more)
    assert [packet.meter for packet in routed.send()] == [None, None]
    (warning,) = routed.warnings()
    assert warning.startswith("Packets from 10.0.0.1 to 10.0.0.4 pass the router 10.0.0.254")
    routed.client.delete("/v1/services/video")
    for body in json.loads(warning[warning.index("[") :]):
        routed.add(body)
    packets = routed.send()
    assert [(routed.rig.walk(p), p.meter.kbps) for p in packets] == [(("a", "b"), 4000), (("c", "d"), 4000)]
    assert visits(routed.rig, packets[0]) == [("a", name) for name in more.get("functions", ())]
    assert routed.warnings("video-1") == routed.warnings("video-2") == []
    assert len(routed.rig.bookings) == (4 if more.get("bidirectional") else 2)


def test_a_router_at_the_first_switch_needs_no_warning(make_rig):
    routed = Routed(make_rig, "a", "a")
    routed.add(VIDEO)
    assert (routed.send()[1].meter.kbps, routed.warnings()) == (4000, [])


def test_a_router_that_bypasses_every_link_leaves_nothing_to_reserve(make_rig):
    routed = Routed(make_rig, "a", "d")
    routed.add(VIDEO)
    routed.send()
    assert "need no reservation" in routed.warnings()[0]


def test_a_service_for_other_addresses_gets_no_warning(make_rig):
    routed = Routed(make_rig, "b", "c")
    routed.add({**VIDEO, "src": "a", "match": {"src_ip": "10.9.0.0/16"}})
    routed.send()
    assert routed.warnings() == []


def test_sampling_stops_once_the_way_is_known_and_the_warning_ends_with_the_traffic(make_rig):
    routed = Routed(make_rig, "b", "c")
    routed.add(VIDEO)
    routed.rig.catch_up()
    before = routed.rig.snapshot()
    routed.send()
    assert (routed.is_sampled("a", 64), routed.is_sampled("c", 63)) == (False, False)
    routed.rig.run(REST_S)
    assert (routed.rig.snapshot(), len(routed.warnings())) == (before, 1)
    routed.rig.clock.advance(REMEMBERED_S)
    assert routed.warnings() == []
