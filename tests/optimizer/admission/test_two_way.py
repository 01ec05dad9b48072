"""Bidirectional services, and hosts' addresses, in scenarios and simulations."""

import random

import pytest

from optimizer.admission import Admission
from optimizer.chains.planner import standing_services
from optimizer.errors import InputError
from optimizer.files import load_scenario
from optimizer.model import Event, Service
from optimizer.model.codec import booking_from_data, booking_to_data
from optimizer.simulation import play
from optimizer.summary import Summary
from optimizer.trace import trace_record
from tests.helpers import network_of

CALL = {"id": "call", "src": "a", "dst": "c", "mbps": 4, "bidirectional": True}


def test_the_way_back_mirrors_the_match():
    match = {"protocol": "tcp", "src_ip": "10.0.0.0/24", "dst_port": 80}
    _, back = Service(**CALL, match=match).ways
    mirrored = {"protocol": "tcp", "dst_ip": "10.0.0.0/24", "src_port": 80}
    assert (back.src, back.dst, back.match.model_dump(mode="json", exclude_none=True)) == ("c", "a", mirrored)


def test_a_simulation_shows_one_service_with_both_ways():
    admission, summary = Admission(network_of("a-b:10 b-c:10 a-c:10")), Summary()
    other = {"id": "other", "src": "c", "dst": "b", "mbps": 10}
    events = [{"add": CALL}, {"add": other}, {"resize": {"id": "call", "mbps": 5}}, {"fail": ("a", "c")}]
    records = []
    for outcome in play(admission, [Event(**event) for event in events]):
        summary.add(outcome)
        records.append(trace_record(outcome, admission.ledger))
    both = [{"path": ["a", "c"], "mbps": 5}, {"path": ["c", "a"], "mbps": 5, "back": True}]
    assert [state["call"] for state in records[2]["steps"]] == [both]
    figures = summary.figures(admission)
    assert (figures["accepted"], list(figures["degraded"])) == (2, ["call"])
    assert records[3]["degraded"] == {"call": "on the way back, it has no route with enough capacity"}
    (outcome,) = play(admission, [Event(remove="call")])
    assert (outcome.describe(admission.ledger), list(admission.ledger.bookings)) == ("released", ["other"])


def test_a_service_that_is_made_one_way_gives_up_its_way_back():
    admission = Admission(network_of("a-c:10"))
    for bidirectional in (True, False):
        admission.commit(admission.add(Service(**CALL | {"bidirectional": bidirectional})).steps)
    assert (list(admission.ledger.bookings), admission.ledger.working_mbps.sum()) == (["call"], 4)


@pytest.mark.parametrize("policy", ["default", "mcfp"])
def test_both_ways_keep_the_same_terms_through_a_crowded_history(policy):
    draw, admission = random.Random(3), Admission(network_of("a-b:10 b-c:10 c-d:10 d-a:10 a-c:10"), policy)
    refused = 0
    for _ in range(60):
        name, (src, dst) = f"s{draw.randrange(8)}", draw.sample("abcd", 2)
        old = admission.ledger.bookings.get(name)
        fresh = {"id": name, "src": src, "dst": dst, "bidirectional": draw.random() < 0.7}
        request = Service(**(dict(old.request) if old else fresh) | {"mbps": draw.randint(1, 8)})
        decision = admission.remove(name) if draw.random() < 0.2 else admission.add(request)
        admission.commit(decision.steps)
        refused += bool(decision.refusal)
        booked = {name: booking.request for name, booking in admission.ledger.bookings.items()}
        assert booked == {way.id: way for r in booked.values() if not r.is_way_back for way in r.ways}
    assert refused
    assert all(booking_from_data(booking_to_data(b)) == b for b in admission.ledger.bookings.values())


def test_a_planner_gets_each_way_as_a_service():
    ways = standing_services([Event(add=CALL)])
    assert [(s.id, s.src, s.bidirectional) for s in ways] == [
        ("call", "a", False),
        ("call (back)", "c", False),
    ]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("id: x, src: 10.0.0.1", "10.0.0.1 is a host's address, which only a request to a live controller"),
        ("id: x, src: a, src_host: 10.0.0.1", "give a host's address as match.src_ip"),
        ("id: x (back), src: a, bidirectional: true", "cannot end with"),
        (f"id: {'x' * 195}, src: a, bidirectional: true", "193 characters at most"),
        ("id: x, src: a, bidirectional: true, address: 10.9.9.9", "address cannot be bidirectional"),
        ("id: x, src: a, bidirectional: true, kind: slice", "slice cannot be bidirectional"),
    ],
)
def test_a_scenario_names_what_it_cannot_take(tmp_path, keys, cause):
    path = tmp_path / "scenario.yaml"
    network = "network: {nodes: [{name: a}, {name: c}], links: [{a: a, b: c, capacity_mbps: 10}]}"
    path.write_text(f"{network}\nevents:\n- add: {{{keys}, dst: c, mbps: 1}}\n")
    with pytest.raises(InputError, match=f"scenario.yaml:3.*{cause}"):
        load_scenario(path)
