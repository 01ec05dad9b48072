"""Matches with prefixes and IPv6: the narrowest service takes a packet, and chains stay closed."""

import random
import struct
from dataclasses import replace
from ipaddress import IPv6Address, ip_network
from itertools import permutations

import pytest

from controller.cautions import Cautions
from controller.claims import Claims
from controller.errors import Refused
from controller.measurements import Measurements
from controller.packets import ip_header
from controller.rules import IPV6
from optimizer.model import Match, Service
from optimizer.model.match import Pattern
from tests.controller.test_plans_and_chains import visits, with_servers

NESTED = {"all": None, "wide": "10.0.0.0/8", "narrow": "10.0.0.0/24", "one": "10.0.0.1"}
RATES = {"all": 1, "wide": 2, "narrow": 3, "one": 4}
SENDERS = {"all": "11.0.0.1", "wide": "10.1.0.1", "narrow": "10.0.0.9", "one": "10.0.0.1"}
DNS = {"ip_proto": 17, "udp_dst": 53}
LATER_IPV6 = {"ip_frag": 3, "ip_proto": 44}


def send6(rig, src="fd00::1", **fields):
    ipv6 = {"eth_type": IPV6, "ipv6_src": src, "ipv6_dst": "fd00::3", "ipv4_src": 0, "ipv4_dst": 0}
    return rig.send("a", "c", **ipv6, **fields)


def frame6(next_header, rest):
    addresses = IPv6Address("fd00::1").packed + IPv6Address("fd00::3").packed
    return bytes(12) + struct.pack("!HB5xBx", IPV6, 0x60, next_header) + addresses + rest


def chain(rig, name, function="FW", guarantee="migratable", **match):
    rig.add(name, "a", "c", 1, kind="chain", functions=(function,), guarantee=guarantee, match=Match(**match))


@pytest.fixture
def rig(make_rig):
    return make_rig(with_servers("a-b b-c a-c", "b"))


@pytest.mark.parametrize("order", list(permutations(NESTED))[::5])
def test_the_longest_prefix_takes_a_packet_in_any_order_of_admission(rig, order):
    empty = rig.snapshot()
    for name in order:
        rig.add(name, "a", "c", RATES[name], match=Match(src_ip=NESTED[name]))
    rig.requests.change("one", {"mbps": 5})
    got = {name: rig.send("a", "c", ipv4_src=ip).meter.kbps for name, ip in SENDERS.items()}
    assert got == {"all": 1000, "wide": 2000, "narrow": 3000, "one": 5000}
    messages = rig.switches.messages
    rig.restart()
    assert rig.switches.messages == messages
    for name in order:
        rig.requests.remove(name)
    assert rig.snapshot() == empty


def test_a_chain_for_one_address_stays_closed_while_a_prefix_comes_and_goes(rig):
    chain(rig, "guard", src_ip="10.0.0.1", protocol="udp", dst_port=53)
    before = rig.snapshot()

    def check():
        for fields in (DNS, {"ip_frag": 3, "ip_proto": 17}):
            assert visits(rig, rig.send("a", "c", **fields)) == [("b", "FW")]

    rig.switches.after_message = check
    rig.add("subnet", "a", "c", 2, match=Match(src_ip="10.0.0.0/24"))
    assert rig.send("a", "c").meter.kbps == 2000
    rig.requests.remove("subnet")
    assert rig.snapshot() == before


def test_a_service_within_a_prefix_is_measured_at_the_rule_that_gets_its_packets(rig):
    rig.add("one", "a", "c", 1, match=Match(src_ip="10.0.0.1"))
    rig.add("subnet", "a", "c", 2, match=Match(src_ip="10.0.0.0/24"))
    flows = [key for key in rig.switches.tables[rig.dpids["a"]] if key[0] == "flow"]
    hit = max((key for key in flows if ("ipv4_src", "10.0.0.1") in key[3]), key=lambda key: key[2])
    counters = lambda dpid: ({**dict.fromkeys(flows, 0), hit: int(rig.clock.now() * 125_000)}, {})  # noqa: E731
    measurements = Measurements(rig.core, counters)
    for _ in range(2):
        measurements.sample()
        rig.run(1)
    assert measurements.of_service("one") == pytest.approx(1, rel=0.01)


def test_overlaps_that_a_switch_cannot_order_are_refused(rig):
    rig.add("from", "a", "c", 1, match=Match(src_ip="10.0.0.0/24"))
    with pytest.raises(Refused, match="claim the same packets"):
        rig.add("to", "a", "c", 1, match=Match(src_ip="10.0.0.0/16", dst_ip="10.0.0.3"))


def test_ipv6_and_ipv4_have_services_of_their_own(rig):
    for mbps, src_ip in enumerate((None, "::/0", "fd00::/64", "fd00::1"), start=1):
        rig.add(f"s{mbps}", "a", "c", mbps, match=Match(src_ip=src_ip))
    packets = [rig.send("a", "c"), *(send6(rig, src) for src in ("fe80::1", "fd00::2", "fd00::1"))]
    assert [(rig.walk(p), p.meter.kbps) for p in packets] == [(("a", "c"), 1000 * n) for n in (1, 2, 3, 4)]


@pytest.mark.parametrize("guarantee", ["migratable", "best-effort"])
def test_an_ipv6_chain_gets_its_packets_and_the_later_fragments(rig, guarantee):
    empty = rig.snapshot()
    chain(rig, "guard", guarantee=guarantee, src_ip="::/0", protocol="udp")
    for packet in (send6(rig, **DNS), send6(rig, **LATER_IPV6)):
        assert (packet.fate[0], visits(rig, packet)) == (rig.dpids["c"], [("b", "FW")])
        assert packet.fields["eth_dst"] == rig.mac("c")
    assert visits(rig, send6(rig, ip_proto=6)) == visits(rig, rig.send("a", "c", **DNS)) == []
    chain(rig, "other", "TM", src_ip="::/0")
    assert send6(rig, **LATER_IPV6).fate == "dropped"
    for name in ("guard", "other"):
        rig.requests.remove(name)
    assert rig.snapshot() == empty


def test_an_ipv6_flow_gets_later_fragments_once_it_has_sent_some(rig):
    rig.add("video", "a", "c", 2, match=Match(protocol="udp", dst_port=53, dst_ip="fd00::3"))
    assert send6(rig, **LATER_IPV6).meter is None
    first = frame6(44, struct.pack("!BxH4xHH4x", 17, 1, 999, 53))
    rig.core.fragment_seen(rig.dpids["a"], rig.dpids["c"], first)
    rig.catch_up()
    assert send6(rig, **LATER_IPV6).meter.kbps == 2000


def test_a_chain_warns_of_ipv6_beside_it_until_that_has_a_service(rig):
    chain(rig, "guard", protocol="udp", dst_port=53)
    cautions = Cautions(rig.core)
    assert cautions.about(rig.booking("guard")) == []
    hosts = rig.core.topology.hosts
    hosts.update({mac: replace(host, ipv6=(f"fd00::{host.dpid}",)) for mac, host in hosts.items()})
    rig.core.notice()
    rig.catch_up()
    (warning,) = cautions.about(rig.booking("guard"))
    advice = Match.model_validate_json(warning[warning.index("{") : warning.index("}") + 1])
    chain(rig, "guard6", **dict(advice))
    assert (cautions.about(rig.booking("guard")), visits(rig, send6(rig, **DNS))) == ([], [("b", "FW")])


@pytest.mark.parametrize(
    ("next_header", "rest", "protocol", "dst_port", "could_be_dns"),
    [
        (17, struct.pack("!HH", 999, 53), "udp", 53, True),
        (6, struct.pack("!HH", 999, 53), "tcp", 53, False),
        (58, bytes(8), "icmp", None, False),
        (0, struct.pack("!BB14xHH", 17, 1, 999, 80), "udp", 80, False),
        (44, struct.pack("!BxH4xHH", 6, 185 << 3, 999, 80), None, None, True),
        (60, b"\x11", None, None, True),
    ],
)
def test_ipv6_headers_are_read_past_their_extensions(next_header, rest, protocol, dst_port, could_be_dns):
    header = ip_header(frame6(next_header, rest))
    match = Match(protocol="udp", dst_port=53, src_ip="fd00::/64")
    dns = Service(id="x", src="a", dst="b", mbps=1, match=match)
    assert (header.protocol, header.dst_port, header.could_belong_to(dns)) == (
        protocol,
        dst_port,
        could_be_dns,
    )
    assert not header.could_belong_to(Service(id="x", src="a", dst="b", mbps=1))


def test_the_index_finds_the_same_clashes_as_comparing_every_pair():
    draw, claims, booked = random.Random(1), Claims(), {}

    def prefix():
        return ip_network((draw.getrandbits(5) << 27, draw.choice([0, 2, 3, 4, 5, 32])), strict=False)

    for number in range(600):
        match = Match(protocol=draw.choice([None, "udp", "tcp"]), src_ip=prefix(), dst_ip=prefix())
        service = Service(id=str(number), src="a", dst="b", mbps=1, match=match)
        clashing = {other.id for other in claims.clashing_with(service)}
        assert clashing == {name for name, other in booked.items() if service.clashes_with(other)}
        for name in clashing if number % 3 == 0 else ():
            claims.remove(booked.pop(name))
        if booked.keys().isdisjoint(clashing):
            claims.add(booked.setdefault(service.id, service))


def test_a_check_for_clashes_looks_at_no_service_that_is_out_of_the_way(monkeypatch):
    def service(**match):
        return Service(id=str(match), src="a", dst="b", mbps=1, match=match)

    claims, cuts, cut_to = Claims(), [], Pattern.cut_to
    for number in range(500):
        claims.add(service(src_ip=f"10.{number >> 8}.{number & 255}.0/24", protocol="udp"))
    assert not list(claims.clashing_with(service(src_ip="11.0.0.1")))
    monkeypatch.setattr(Pattern, "cut_to", lambda *arguments: cuts.append(1) or cut_to(*arguments))
    assert (len(list(claims.clashing_with(service(src_ip="10.0.7.1")))), len(cuts)) == (1, 1)
