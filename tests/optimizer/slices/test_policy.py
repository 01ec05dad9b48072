import random
from dataclasses import replace

import pytest

from optimizer.admission import Admission
from optimizer.chains.power import cores_in_use
from optimizer.files import load_network
from optimizer.model import Node, Service
from tests.helpers import admit, flow, network_of


def admission_on(links, **cores):
    network = network_of(links)
    nodes = tuple(Node(name=node.name, cores=cores.get(node.name, 0)) for node in network.nodes)
    return Admission(replace(network, nodes=nodes))


def a_slice(name="s", src="a", dst="c", mbps=2, **more):
    return Service(id=name, kind="slice", src=src, dst=dst, mbps=mbps, **more)


def tunnel_of(admission, name="s"):
    return admission.ledger.bookings[name].allocation.tunnels[0]


def test_a_slice_goes_to_a_server_and_takes_the_cores_for_20_ms():
    admission = admission_on("a-b b-c a-c", b=16)
    admit(admission, a_slice())
    tunnel = tunnel_of(admission)
    assert tunnel.path == ("a", "b", "c")
    assert [place.cores for place in tunnel.functions] == pytest.approx([1, 1, 1 + (69.4 - 20) * 15 / 59.5])
    assert admit(admission, a_slice("second")).refusal.reason == "NO_CORES"
    admission.commit(admission.remove("s").steps)
    assert cores_in_use(admission.ledger) == {}


def test_a_server_off_the_way_is_reached_by_a_walk():
    admission = admission_on("a-b b-c b-x", x=32)
    admit(admission, a_slice())
    assert tunnel_of(admission).path == tuple("abxbc")


def test_services_spread_over_small_servers():
    admission = admission_on("a-b b-c", a=1, b=1, c=1)
    admit(admission, a_slice())
    assert cores_in_use(admission.ledger) == {"a": 1, "b": 1, "c": 1}


def test_a_second_slice_shares_what_is_awake():
    admission = admission_on("a-b b-c a-d d-c", b=64, d=64)
    admit(admission, a_slice())
    admit(admission, a_slice("second"))
    assert tunnel_of(admission).path == tunnel_of(admission, "second").path


def test_a_delay_bound_of_its_own_is_met_or_refused():
    assert not admit(admission_on("a-b b-c", b=8), a_slice()).refusal
    assert admit(admission_on("a-b b-c", b=8), a_slice(max_delay_ms=20)).refusal.reason == "DELAY_BOUND"
    admission = admission_on("a-b b-c", b=32)
    admit(admission, a_slice(max_delay_ms=1.9))
    assert cores_in_use(admission.ledger) == {"b": pytest.approx(22)}


def test_refusals_name_their_cause():
    assert "no node has cores" in admit(admission_on("a-b b-c"), a_slice()).refusal.detail
    admission = admission_on("a-b b-c", b=32)
    admit(admission, flow("f", "b", "c", 9))
    refusal = admit(admission, a_slice()).refusal
    assert (refusal.reason, refusal.bottleneck) == ("NO_CAPACITY", (("b", "c"),))
    assert admit(admission, a_slice(functions=("NAT",))).refusal.reason == "UNKNOWN_FUNCTION"
    assert not admit(admission, a_slice(guarantee="best-effort")).refusal
    stub = admission_on("a-b b-c a-c b-x", x=32)
    assert admit(stub, a_slice(guarantee="survivable")).refusal.reason == "NO_BACKUP"


def test_a_survivable_slice_has_a_detour_from_every_hop():
    admission = admission_on("a-b b-c a-c", b=32)
    admit(admission, a_slice(guarantee="survivable", max_delay_ms=20))
    assert [detour.path for detour in tunnel_of(admission).detours] == [tuple("acbc"), tuple("bac")]


def test_a_resized_slice_stays_where_it_is():
    admission = admission_on("a-b b-c a-d d-c", b=17, d=17)
    admit(admission, a_slice())
    path = tunnel_of(admission).path
    assert not admit(admission, a_slice(mbps=7)).refusal
    assert (tunnel_of(admission).path, tunnel_of(admission).mbps) == (path, 7)


def test_a_failure_moves_a_slice_to_another_server():
    admission = admission_on("a-b b-c a-d d-c", b=32, d=32)
    admit(admission, a_slice())
    admission.set_outage(tunnel_of(admission).links)
    admission.commit(admission.repair().steps)
    assert list(cores_in_use(admission.ledger)) == [tunnel_of(admission).path[1]]
    assert admission.ledger.down.isdisjoint(tunnel_of(admission).links)


def test_random_requests_and_failures_all_pass_the_verifier():
    rng = random.Random(5)
    network = load_network("sndlib/polska", capacity_mbps=20, cores=20).network
    admission, outcomes = Admission(network), set()
    for number in range(80):
        src, dst = rng.sample(list(network.node_index), 2)
        guarantee = rng.choice(["best-effort", "basic", "migratable", "survivable"])
        request = a_slice(
            f"s{number % 25}",
            src,
            dst,
            rng.choice([1, 6, 11]),
            guarantee=guarantee,
            max_delay_ms=rng.choice([None, 25]),
        )
        refusal = admit(admission, request).refusal
        outcomes.add(refusal and refusal.reason)
        if number % 20 == 19:
            admission.set_outage([rng.choice(network.links).key])
            admission.commit(admission.repair().steps)
    assert {None, "DELAY_BOUND", "NO_BACKUP"} <= outcomes
