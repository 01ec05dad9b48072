"""No packet that a chain could claim gets around it, whatever the switches and hosts do meanwhile."""

import struct
from ipaddress import IPv4Address

import pytest

from controller.rules import Flow, Table
from optimizer.model import Match
from tests.controller.rig import HOST_PORT
from tests.controller.test_plans_and_chains import visits, with_servers

STRANGER, BROADCAST = "02:00:00:00:aa:aa", "ff:ff:ff:ff:ff:ff"
PORT = 53
LATER = {"ip_frag": 3, "ip_proto": 17}
"""A UDP fragment after the first, as the model's switches see it."""


@pytest.fixture(params=range(3))
def rig(make_rig, request):
    """A firewall chain from a to c for one UDP port. Plain traffic has a link of its own."""
    rig = make_rig(with_servers("a-b b-c a-c c-d", "b"), seed=request.param)
    add_chain(rig, "guard", PORT, "FW")
    return rig


def add_chain(rig, name, port, *functions):
    match = Match(protocol="udp", dst_port=port)
    rig.add(name, "a", "c", 1, kind="chain", functions=functions, match=match)


def watch_for_leaks(rig, **fields):
    """After every message, the chain's packets must pass the firewall or reach no host of c."""
    match = rig.booking("guard").service.match

    def check():
        for packet in (rig.send("a", "c", match, **fields), rig.send("a", "c", **LATER, **fields)):
            assert packet.fate[0] != rig.dpids["c"] or visits(rig, packet) == [("b", "FW")]

    rig.switches.after_message = check


def wipe(rig, node):
    for key in list(rig.switches.tables[rig.dpids[node]]):
        rig.switches.erase(rig.dpids[node], key)


def frame(src_mac, dst_mac, dst_ip, port=PORT, offset=0):
    ip = struct.pack("!B5xHxB2x4s4s", 0x45, offset, 17, bytes([10, 0, 0, 1]), IPv4Address(dst_ip).packed)
    return bytes.fromhex(f"{dst_mac}{src_mac}0800".replace(":", "")) + ip + struct.pack("!HH4x", 999, port)


def relayed(rig, data):
    """What the controller sends first to whom, when a's switch hands it a frame of a host."""
    sent, topology = {}, rig.core.topology
    for switch in topology.switches.values():
        switch.ports[HOST_PORT].probed_at = 0
    discovery = rig.discovery(lambda dpid, _, out: sent.setdefault(rig.names[dpid], out))
    discovery.receive((rig.dpids["a"], HOST_PORT), data, rig.clock.now())
    return {node: "same" if out == data else "ARP" for node, out in sent.items() if node != "a"}


@pytest.mark.parametrize(
    ("to", "dst_ip", "more", "expected"),
    [
        ("c", "10.0.0.3", {}, {}),
        ("c", "10.0.0.3", {"port": 80, "offset": 185}, {}),
        ("c", "10.0.0.3", {"port": 80}, {"c": "same"}),
        ("d", "10.0.0.4", {}, {"d": "same"}),
        ("02:00:00:00:bb:bb", "10.0.0.77", {}, dict.fromkeys("bcd", "ARP")),
        ("02:00:00:00:bb:bb", "10.0.0.77", {"port": 80}, dict.fromkeys("bcd", "ARP")),
        (BROADCAST, "10.0.0.3", {}, {}),
        (BROADCAST, "10.255.255.255", {}, dict.fromkeys("bd", "same")),
    ],
)
def test_the_controller_relays_no_packet_that_the_chain_could_claim(rig, to, dst_ip, more, expected):
    dst_mac = rig.mac(to) if to in rig.dpids else to
    assert relayed(rig, frame(STRANGER, dst_mac, dst_ip, **more)) == expected


@pytest.mark.parametrize("node", "abc")
@pytest.mark.parametrize("with_controller", [False, True])
def test_nothing_gets_past_while_a_switch_restarts_alone_or_with_the_controller(rig, node, with_controller):
    watch_for_leaks(rig)
    wipe(rig, node)
    if with_controller:
        rig.restart()
    else:
        rig.core.switch_left(rig.dpids[node])
        rig.connect(node)
    rig.catch_up(after_s=1)
    rig.teach()
    rig.catch_up(after_s=5)
    assert visits(rig, rig.probe("guard")) == [("b", "FW")]


def test_a_switch_that_refuses_the_chains_rule_lets_no_host_in(rig):
    watch_for_leaks(rig)
    rig.switches.refuses = lambda dpid, mod: (
        isinstance(mod.entry, Flow) and mod.entry.table == Table.CLASSIFY and mod.entry.guards
    )
    wipe(rig, "a")
    rig.run(8)
    assert rig.probe("guard").fate == "controller"
    rig.switches.refuses = lambda dpid, mod: False
    rig.catch_up(after_s=8)
    assert visits(rig, rig.probe("guard")) == [("b", "FW")]


@pytest.mark.parametrize("first_switch", ["slow", "silent"])
def test_a_host_that_moves_behind_the_chain_gets_nothing_around_it(rig, first_switch):
    rig.core.topology.add_host(STRANGER, (rig.dpids["d"], 9), "10.0.0.99")
    rig.core.notice()
    rig.catch_up()
    watch_for_leaks(rig, eth_dst=STRANGER)
    getattr(rig.switches, first_switch).add(rig.dpids["a"])
    rig.core.topology.add_host(STRANGER, (rig.dpids["c"], 9), "10.0.0.99")
    rig.core.notice()
    rig.run(12)
    rig.switches.silent.clear()
    rig.catch_up(after_s=12)
    packet = rig.send("a", "c", rig.booking("guard").service.match, eth_dst=STRANGER)
    assert (packet.fate, visits(rig, packet)) == ((rig.dpids["c"], 9), [("b", "FW")])


def warnings(rig, name):
    return " ".join(rig.core.installer.fragments.warnings(rig.core.installer.installed[name]))


def show_fragment(rig, src, dst, port):
    rig.core.fragment_seen(
        rig.dpids[src], rig.dpids[dst], frame(rig.mac(src), rig.mac(dst), rig.ip(dst), port)
    )
    rig.catch_up()


def test_later_fragments_take_the_chain_or_are_dropped_where_another_could_claim_them(rig):
    assert (visits(rig, rig.send("a", "c", **LATER)), warnings(rig, "guard")) == ([("b", "FW")], "")
    add_chain(rig, "other", 80, "TM")
    assert rig.send("a", "c", **LATER).fate == "dropped"
    assert all("are dropped" in warnings(rig, name) for name in ("guard", "other"))
    rig.requests.remove("guard")
    assert (visits(rig, rig.send("a", "c", **LATER)), warnings(rig, "other")) == ([("b", "TM")], "")


def test_a_flow_gets_later_fragments_once_it_has_sent_some_and_no_chain_could_claim_them(rig):
    rig.requests.remove("guard")
    empty = rig.snapshot()
    rig.add("video", "a", "c", 2, match=Match(protocol="udp", dst_port=5004))
    show_fragment(rig, "a", "c", 5005)
    assert (rig.send("a", "c", **LATER).meter, warnings(rig, "video")) == (None, "")
    show_fragment(rig, "a", "c", 5004)
    rig.requests.change("video", {"mbps": 3})
    assert rig.send("a", "c", **LATER).meter.kbps == 3000
    assert "count against its rate" in warnings(rig, "video")
    add_chain(rig, "guard", PORT, "FW")
    assert visits(rig, rig.send("a", "c", **LATER)) == [("b", "FW")]
    assert "miss its rule" in warnings(rig, "video")
    for name in ("guard", "video"):
        rig.requests.remove(name)
    assert rig.snapshot() == empty


@pytest.mark.parametrize("kind", ["meter", "group", "table"])
def test_deleting_meters_groups_or_the_services_table_at_the_first_switch_opens_no_way_round(make_rig, kind):
    rig = make_rig(with_servers("a-b b-c a-c", "b"))
    rig.add("guard", "a", "c", 1, kind="chain", functions=("FW",), guarantee="survivable")

    def check():
        packet = rig.probe("guard")
        assert packet.fate == "dropped" or visits(rig, packet) == [("b", "FW")]

    for key in list(rig.switches.tables[rig.dpids["a"]]):
        if key[0] == kind or (kind == "table" and key[:2] == ("flow", Table.CLASSIFY)):
            rig.switches.erase(rig.dpids["a"], key)
    assert rig.probe("guard").fate == "dropped"
    rig.switches.after_message = check
    rig.catch_up(after_s=4)
    assert visits(rig, rig.probe("guard")) == [("b", "FW")]
