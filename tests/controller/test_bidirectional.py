"""A bidirectional service is one service to its user, with a reservation each way."""

import pytest

from controller.health import health
from controller.rules import Meter
from optimizer.model import Match
from tests.controller.switches import Crash
from tests.controller.test_host_ends import client_of, post, shown
from tests.controller.test_plans_and_chains import visits, with_servers

MATCH = {"protocol": "udp", "dst_port": 5001}
VIDEO = {"id": "video", "src": "a", "dst": "c", "mbps": 4, "bidirectional": True, "match": MATCH}


def both_ways(rig):
    return rig.send("a", "c", Match(**MATCH)), rig.send("c", "a", ip_proto=17, udp_src=5001)


def rates(rig):
    return [packet.meter and packet.meter.kbps for packet in both_ways(rig)]


@pytest.fixture
def rig(make_rig):
    return make_rig(with_servers("a-b b-c a-c", "b"))


def test_it_is_admitted_resized_and_released_as_one(rig):
    client, empty = client_of(rig), rig.snapshot()
    answer = post(rig, VIDEO).json
    assert (answer["bidirectional"], answer["moved"], answer["steps"]) == (True, [], 1)
    assert (answer["back"]["tunnels"], rates(rig)) == ([{"path": ["c", "a"], "mbps": 4}], [4000, 4000])
    assert rig.send("c", "a", Match(**MATCH)).meter is None
    assert [service["id"] for service in client.get("/v1/services?brief=true").json["services"]] == ["video"]
    assert (health(rig.core, "model")["services"], post(rig, VIDEO).status_code) == (1, 200)
    resized = client.patch("/v1/services/video", json={"mbps": 6, "guarantee": "survivable"}).json
    assert (resized["state"], len(resized["back"]["backups"]), rates(rig)) == ("active", 1, [6000, 6000])
    rig.catch_up(after_s=1)
    messages = rig.switches.messages
    rig.restart()
    client = client_of(rig)
    assert (shown(rig)["state"], rig.switches.messages) == ("active", messages)
    assert client.delete("/v1/services/video").json["moved"] == []
    rig.catch_up(after_s=1)
    assert (rig.bookings, rig.snapshot()) == ({}, empty)


def test_the_way_back_has_no_id_that_users_can_name(rig):
    post(rig, VIDEO)
    client = client_of(rig)
    for ask in (client.get, client.delete):
        assert ask("/v1/services/video (back)").status_code == 404
    one_way = {"id": "video (back)", "src": "a", "dst": "b", "mbps": 1}
    assert post(rig, one_way).json["reason"] == "DUPLICATE_ID"
    assert post(rig, {**one_way, "bidirectional": True}).json["reason"] == "INVALID"
    assert post(rig, {**one_way, "id": "talk (back)"}).status_code == 201
    assert post(rig, {**VIDEO, "id": "talk", "match": None}).json["reason"] == "DUPLICATE_ID"


def test_a_way_back_that_does_not_fit_refuses_both(make_rig):
    rig = make_rig("a-c:10")
    rig.add("other", "c", "a", 7, "tcp")
    refusal = post(rig, VIDEO).json
    assert (refusal["reason"], refusal["bottleneck"]) == ("NO_CAPACITY", [["c", "a"]])
    assert (refusal["detail"].startswith("on the way back"), list(rig.bookings)) == (True, ["other"])
    post(rig, {**VIDEO, "mbps": 3})
    assert client_of(rig).patch("/v1/services/video", json={"mbps": 4}).status_code == 409
    assert rates(rig) == [3000, 3000]


def test_a_conflict_or_a_switchs_refusal_on_the_way_back_leaves_nothing(rig):
    rig.add("other", "c", "a", 1)
    before = rig.snapshot()
    assert post(rig, VIDEO).json["reason"] == "MATCH_CONFLICT"
    rig.switches.refuses = lambda dpid, mod: dpid == rig.dpids["b"] and isinstance(mod.entry, Meter)
    assert post(rig, {**VIDEO, "dst": "b"}).json["reason"] == "SWITCH_ERROR"
    rig.catch_up(after_s=1)
    assert (list(rig.bookings), rig.snapshot()) == (["other"], before)


@pytest.mark.parametrize("messages", [0, 5, 10])
def test_a_crash_leaves_both_ways_or_neither(rig, messages):
    rig.switches.crash_after = messages
    with pytest.raises(Crash):
        rig.add("video", "a", "c", 4, bidirectional=True, match=Match(**MATCH))
    rig.restart()
    rig.catch_up(after_s=3)
    assert rates(rig) in ([4000, 4000], [None, None])


def test_it_is_active_only_while_both_ways_are(make_rig):
    rig = make_rig("a-b:10 b-c:10 a-c:10")
    post(rig, VIDEO)
    rig.add("other", "c", "b", 10, "tcp")
    (outcome,) = client_of(rig).get("/v1/what-if?a=a&b=c").json["services"]
    assert (outcome["id"], outcome["tunnels"][0]["path"], outcome["back"]) == (
        "video",
        list("abc"),
        {"tunnels": []},
    )
    rig.set_link("a", "c", up=False)
    rig.catch_up(after_s=2)
    view = shown(rig)
    assert (view["state"], view["granted"]) == ("degraded", "best-effort")
    assert view["degraded"] == outcome["degraded"] == "on the way back, it has no route with enough capacity"
    rig.set_link("a", "c", up=True)
    rig.catch_up(after_s=3)
    assert (shown(rig)["state"], rates(rig)) == ("active", [4000, 4000])


def test_a_chain_passes_its_functions_in_reverse_unless_one_keeps_state(rig):
    chain = {**VIDEO, "kind": "chain"}
    refusal = post(rig, {**chain, "functions": ["FW", "NAT"]}).json
    assert (refusal["reason"], "NAT keeps state" in refusal["detail"]) == ("UNSUPPORTED", True)
    post(rig, {**chain, "functions": ["FW", "TM"]})
    there = [("b", "FW"), ("b", "TM")]
    assert [visits(rig, packet) for packet in both_ways(rig)] == [there, there[::-1]]
