"""Meters, queues, failover, a split, chains and link delay on the kernel datapath, all in one lab.

test_kernel_datapath.py runs this file, if need be in a guest with one slow CPU. So rates are low, waits are
long, and no check depends on how soon something happens.
"""

import re
import time

import pytest

from emulation.system import batch, run, wait_until
from optimizer.model import Link, Network, Node
from tests.lab.traffic import admit, path_of, probe, udp

PATIENCE_S = 180
SETTINGS = {"hold_down_s": 0.2, "deadline_s": 100, "switch_timeout_s": 100, "lost_after_s": 100}
"""The guest may need many seconds just to import the chains' solver, and be paused at any time."""
IDLE_S = 8
LONG_DELAY_MS = 80
FRAME_BYTES = 1000
NETWORK = Network(
    (Node(name="a"), Node(name="b", cores=32), Node(name="c"), Node(name="d"), Node(name="e")),
    (
        *(Link(a=a, b=b, capacity_mbps=2, delay_ms=1) for a, b in ("ab", "bc", "ac", "cd", "ad")),
        Link(a="d", b="e", capacity_mbps=2, delay_ms=LONG_DELAY_MS),
    ),
)


@pytest.fixture(scope="module")
def shared(start_shared_lab):
    return start_shared_lab(NETWORK, datapath="kernel", settings=SETTINGS)


@pytest.fixture
def lab(shared):
    """The lab with no services. Fails unless the kernel's datapath is what forwards the test's packets."""
    shared.reset()
    for switch in shared.switches.values():
        assert shared.ovs.vsctl("get", "Bridge", switch, "datapath_type").strip() == "system"
    before = kernel_hits(shared)
    yield shared
    assert kernel_hits(shared) > before, "no packet passed the kernel's datapath"
    assert "Traceback" not in shared.controller.log()


def dpctl(lab, command):
    """Ask the kernel itself about its datapath."""
    return run("ovs-dpctl", command, "system@ovs-system", env=lab.ovs.env)


def kernel_hits(lab):
    return int(re.search(r"lookups: hit:(\d+)", dpctl(lab, "show"))[1])


def send(lab, service, mbps=0.2, packets=25, connections=1, patience_s=1):
    """Send at least so many packets, wait up to `patience_s` for the last, and return the measurement."""
    with probe(lab, service, mbps, frame_bytes=FRAME_BYTES, connections=connections) as stream:
        wait_until(lambda: stream.result.sent >= packets, "the packets to be sent", PATIENCE_S)
        stream.set_rate(0)
        due = time.monotonic() + patience_s
        while stream.result.lost and time.monotonic() < due:
            time.sleep(0.05)
    return stream.result


def assert_carried(lab, service):
    """Wait until the service's packets arrive, and then check that every one does."""
    wait_until(lambda: not send(lab, service, packets=3).lost, f"{service['id']} to be carried", PATIENCE_S)
    result = send(lab, service, patience_s=10)
    assert (result.lost, result.duplicates) == (0, 0)


def admit_chain(lab, **more):
    ends = {"src": "a", "dst": "d"}
    return lab.api.admit(id="chain", kind="chain", mbps=0.5, functions=["FW", "TM"], **ends, **more)


def counters(lab, function):
    (row,) = (r for r in lab.functions.counters() if r["function"] == function and r["state"] == "running")
    return row


def youngest_rule_s(lab):
    """The age of the newest rule on each switch."""
    dumps = {node: lab.ovs.ofctl("dump-flows", switch) for node, switch in lab.switches.items()}
    return {node: min(map(float, re.findall(r"duration=([\d.]+)s", dump))) for node, dump in dumps.items()}


def test_a_meter_passes_the_rate_and_drops_the_excess(lab):
    """The link could carry all that is sent, so only the meter can hold it back."""
    service = admit(lab, "metered", "a", "c", 0.4, 5001)
    assert_carried(lab, service)
    with probe(lab, service, 1.6, frame_bytes=FRAME_BYTES) as stream:
        # The kernel forgets a flow soon after its last packet, so look while they pass.
        wait_until(lambda: "meter(" in dpctl(lab, "dump-flows"), "the kernel to meter", PATIENCE_S)
        wait_until(lambda: stream.result.overdue >= 300, "the meter to drop the excess", PATIENCE_S)
        wait_until(lambda: stream.result.received >= 200, "more than the meter's burst to pass", PATIENCE_S)
    assert stream.result.delivered_mbps < 0.6  # the meter's burst comes on top
    assert lab.api.resize("metered", 0.5).expect(200)["mbps"] == 0.5  # which reads the kernel's counters


def test_a_guaranteed_flow_loses_nothing_beside_a_flood(lab):
    service = admit(lab, "video", "a", "c", 1, 5002)
    assert_carried(lab, service)
    with lab.flood("a", "c", 4) as flood:
        wait_until(lambda: flood.result.overdue, "the flood to fill the link", PATIENCE_S)
        assert send(lab, service, 0.5, packets=100, patience_s=10).lost == 0


def test_switches_alone_fail_over(lab):
    protected = admit(lab, "protected", "a", "c", 0.5, 5003, guarantee="survivable")
    unprotected = admit(lab, "unprotected", "a", "c", 0.5, 5004)
    assert path_of(protected) == path_of(unprotected) == "ac"
    assert_carried(lab, protected)
    lab.settle()
    with lab.controller.frozen():
        lab.cut("a", "c")
        assert_carried(lab, protected)
        assert send(lab, unprotected, packets=5).received == 0


def test_an_unprotected_flow_is_carried_again_after_a_cut(lab):
    service = admit(lab, "rerouted", "a", "c", 0.5, 5005)
    assert path_of(service) == "ac"
    assert_carried(lab, service)
    lab.cut("a", "c")
    lab.settle()
    moved = lab.api.service("rerouted")
    assert moved["state"] == "active"
    assert path_of(moved) in ("abc", "adc")
    assert_carried(lab, service)


def test_a_split_flow_uses_every_tunnel(lab):
    service = admit(lab, "split", "a", "c", 4, 5006, split=True)
    first_hops = [tunnel["path"][:2] for tunnel in service["tunnels"]]
    assert len(first_hops) > 1
    assert_carried(lab, service)
    before = [lab.sent_bytes(*hop) for hop in first_hops]
    result = send(lab, service, 0.5, packets=200, connections=199, patience_s=10)
    assert (result.lost, result.duplicates) == (0, 0)
    for hop, start in zip(first_hops, before, strict=True):
        assert lab.sent_bytes(*hop) - start > result.sent * FRAME_BYTES / 10


def test_a_chain_filters_and_counts(lab):
    chain = admit_chain(lab)
    web, telnet = ({**chain, "match": udp(port)} for port in (80, 23))
    wait_until(
        lambda: send(lab, web, packets=3).received and counters(lab, "TM")["packets"],
        "packets to pass the functions",
        PATIENCE_S,
    )
    assert_carried(lab, web)
    blocked = send(lab, telnet, packets=10)
    assert blocked.received == 0
    wait_until(lambda: counters(lab, "FW")["dropped"] == blocked.sent, "the firewall's count", PATIENCE_S)


def test_a_best_effort_chain_passes_full_frames_at_mtu_1500(lab):
    batch("ip", (f"link set {port} mtu 1500" for port in lab.fabric.ports.values()))
    chain = {**admit_chain(lab, guarantee="best-effort"), "match": udp(80)}
    with probe(lab, chain, 0.1, frame_bytes=1514) as stream:
        wait_until(lambda: stream.result.received >= 5, "full frames to arrive", PATIENCE_S)
    assert counters(lab, "TM")["packets"] >= 5


def test_a_bounded_flow_takes_the_express_queue(lab):
    service = admit(lab, "bounded", "a", "c", 0.5, 5010, max_delay_ms=2000)
    assert_carried(lab, service)
    shown = run("tc", "-s", "class", "show", "dev", lab.fabric.ports["a", "c"], "classid", "1:5")
    assert int(re.search(r"(\d+) pkt", shown)[1]) >= 25


def test_netem_delays_a_link(lab):
    """A slow machine only adds delay, so there is no upper bound."""
    service = admit(lab, "far", "d", "e", 0.5, 5007)
    assert "netem" in run("tc", "qdisc", "show", "dev", lab.fabric.ports["d", "e"])
    assert_carried(lab, service)
    assert send(lab, service, patience_s=10).delay_ms >= LONG_DELAY_MS - 1


def test_no_rule_is_rewritten_while_nothing_happens(lab):
    """A controller that misreads what a switch reports would write the same rules again and again."""
    protected = admit(lab, "protected", "a", "c", 0.5, 5008, guarantee="survivable")
    admit(lab, "split", "c", "a", 3, 5009, split=True)
    admit_chain(lab)
    assert_carried(lab, protected)
    lab.settle()
    tables, before = lab.tables(), youngest_rule_s(lab)
    time.sleep(IDLE_S)
    for node, age_s in youngest_rule_s(lab).items():
        assert age_s > before[node] + IDLE_S - 0.1, f"a rule of {node} was rewritten"
    assert lab.tables() == tables
