"""The functions on frames alone. The packet library that os-ken brings works out the right checksums."""

import random
from ipaddress import IPv4Address

import pytest
from os_ken.lib.packet import arp, ethernet, icmp, ipv4, packet, tcp, udp

from emulation.functions.builtin import built_in
from emulation.functions.nat import Nat

HOST, SERVER, PUBLIC = "10.0.0.1", "10.0.0.9", "10.200.0.2"
HOST_MAC, SERVER_MAC, NAT_MAC = "02:00:00:00:00:01", "02:00:00:00:00:09", "02:00:0a:c8:00:02"


def frame(protocol, src, dst, ports=(5000, 80), macs=(HOST_MAC, SERVER_MAC), data=b"x" * 31):
    if protocol == "icmp":
        number, layers = 1, [icmp.icmp(8 if dst == SERVER else 0, data=icmp.echo(max(ports), 1, data))]
    else:
        number, layers = (6, [tcp.tcp(*ports), data]) if protocol == "tcp" else (17, [udp.udp(*ports), data])
    return built(macs, 0x0800, ipv4.ipv4(proto=number, src=src, dst=dst), *layers)


def built(macs, ethertype, *layers):
    whole = packet.Packet()
    for layer in (ethernet.ethernet(macs[1], macs[0], ethertype), *layers):
        whole.add_protocol(layer)
    whole.serialize()
    return bytearray(whole.data)


@pytest.mark.parametrize("protocol", ["tcp", "udp", "icmp"])
def test_the_nat_translates_both_ways_with_right_checksums(protocol):
    chance, nat = random.Random(1), Nat(IPv4Address(PUBLIC), range(7000, 7001))
    for _ in range(50):
        port, data = chance.randint(1000, 65535), chance.randbytes(chance.randint(20, 99))
        out = nat.forward(frame(protocol, HOST, SERVER, (port, 80), data=data))
        assert out == frame(protocol, PUBLIC, SERVER, (7000, 80), data=data)
        back = nat.receive(frame(protocol, SERVER, PUBLIC, (80, 7000), (SERVER_MAC, NAT_MAC), data))
        assert back == frame(protocol, SERVER, HOST, (80, port), (NAT_MAC, HOST_MAC), data)


def test_hosts_with_the_same_port_are_kept_apart_and_strangers_out():
    nat = built_in("NAT", 2, [])
    ports = [
        int.from_bytes(nat.forward(frame("udp", host, SERVER))[34:36], "big") for host in (HOST, "10.0.0.2")
    ]
    assert ports[0] == 5000 != ports[1]
    assert nat.receive(frame("udp", SERVER, PUBLIC, (80, ports[1])))[30:34] == bytes([10, 0, 0, 2])
    assert nat.receive(frame("tcp", SERVER, PUBLIC, (80, 5000))) is None


def test_a_reply_finds_its_way_back_through_two_nats():
    first, second = built_in("NAT", 2, []), built_in("NAT", 3, [])
    second.forward(first.forward(frame("tcp", HOST, SERVER)))
    between = second.receive(frame("tcp", SERVER, "10.200.0.3", (80, 5000)))
    assert between[:6].hex(":") == NAT_MAC
    assert first.receive(between) == frame("tcp", SERVER, HOST, (80, 5000), (NAT_MAC, HOST_MAC))


def test_an_icmp_error_is_translated_with_the_packet_that_it_quotes():
    def unreachable(dst, macs, cause):
        message = icmp.icmp(3, 3, data=icmp.dest_unreach(data=bytes(cause[14:])))
        return built(macs, 0x0800, ipv4.ipv4(proto=1, src=SERVER, dst=dst), message)

    nat, sent = Nat(IPv4Address(PUBLIC), range(7000, 7001)), frame("udp", HOST, SERVER)
    error = unreachable(PUBLIC, (SERVER_MAC, NAT_MAC), nat.forward(sent.copy()))
    assert nat.receive(error) == unreachable(HOST, (NAT_MAC, HOST_MAC), sent)


def test_the_nat_answers_arp_for_its_own_address_only():
    def asking(address):
        request = arp.arp_ip(1, SERVER_MAC, SERVER, "00:00:00:00:00:00", address)
        return built((SERVER_MAC, "ff:ff:ff:ff:ff:ff"), 0x0806, request)

    nat = built_in("NAT", 2, [])
    reply = built((NAT_MAC, SERVER_MAC), 0x0806, arp.arp_ip(2, NAT_MAC, PUBLIC, SERVER_MAC, SERVER))
    assert nat.receive(asking(PUBLIC)) == reply[:42]
    assert nat.receive(asking(HOST)) is None


@pytest.mark.parametrize(
    ("rule", "dropped"),
    [
        ({"dst_port": 80}, {"tcp", "udp"}),
        ({"protocol": "tcp", "dst_port": 80}, {"tcp"}),
        ({"protocol": "icmp"}, {"icmp"}),
        ({"src_ip": "10.0.0.0/30", "dst_ip": SERVER}, {"tcp", "udp", "icmp"}),
        ({"dst_ip": HOST}, set()),
    ],
)
def test_the_firewall_drops_what_fits_a_rule(rule, dropped):
    firewall = built_in("FW", 1, [rule])
    assert {p for p in ("tcp", "udp", "icmp") if firewall.forward(frame(p, HOST, SERVER)) is None} == dropped


def test_damaged_frames_crash_no_function():
    chance = random.Random(2)
    functions = [built_in("NAT", 2, []), built_in("TM", 2, []), built_in("FW", 2, [{"dst_port": 23}])]
    samples = [frame(p, HOST, dst) for p in ("tcp", "udp", "icmp") for dst in (SERVER, PUBLIC)]
    for _ in range(3000):
        damaged = chance.choice(samples)[: chance.randint(14, 90)]
        damaged[chance.randrange(len(damaged))] = chance.choice([0, 3, 0x4F, chance.randrange(256)])
        for function in functions:
            assert len(function.forward(damaged.copy()) or damaged) == len(damaged)
            function.receive(damaged.copy())
