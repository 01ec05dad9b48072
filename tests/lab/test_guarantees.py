"""Each guarantee with real packets, and beside it the same run with its mechanism taken away."""

import time

import pytest

from tests.lab.traffic import admit, path_of, probe

NETWORK = "a-c:10 a-b:5 b-c:5 c-d:10"


@pytest.fixture(scope="module")
def shared(start_shared_lab):
    return start_shared_lab(NETWORK)


@pytest.fixture
def lab(shared):
    shared.reset()
    return shared


def make_room_under_floods(lab):
    video = admit(lab, "video", "a", "c", 4, 5001)
    floods = [lab.flood(*ends, 15) for ends in ("ac", "ab", "bc")]
    with probe(lab, video) as moved:
        time.sleep(0.5)
        newcomer = admit(lab, "newcomer", "a", "c", 9, 5002)
        with probe(lab, newcomer) as new:
            time.sleep(1)
    assert (path_of(video), path_of(lab.api.service("video")), newcomer["moved"]) == ("ac", "abc", ["video"])
    assert all(flood.stop().lost > flood.result.sent / 4 for flood in floods)
    return moved.result, new.result


def test_making_room_loses_nothing_while_both_paths_are_flooded(lab):
    for result in make_room_under_floods(lab):
        assert result.sent > 100
        assert (result.lost, result.duplicates) == (0, 0)


def test_without_priority_the_floods_take_their_share(start_lab):
    results = make_room_under_floods(start_lab(NETWORK, priority=False))
    assert sum(result.lost for result in results) > sum(result.sent for result in results) / 10


def move_while_packets_queue(lab):
    """A burst on a full link leaves a queue of 0.1 s, so packets are on the old path when the flow moves."""
    video, growing = admit(lab, "video", "a", "d", 4, 5001), admit(lab, "growing", "a", "c", 6, 5002)
    assert (path_of(video), path_of(growing)) == ("acd", "ac")
    with probe(lab, video) as moved, probe(lab, growing):
        with probe(lab, growing, 12):
            time.sleep(0.12)
        assert lab.api.resize("growing", 9).expect(200)["moved"] == ["video"]
        time.sleep(0.3)
    return moved.result


def test_the_old_path_stays_until_it_has_drained(lab):
    assert move_while_packets_queue(lab).lost == 0


def test_changing_all_at_once_loses_the_packets_on_their_way(start_lab):
    assert move_while_packets_queue(start_lab(NETWORK, settings={"careful_updates": False})).lost > 0


def send_above_the_rate(lab):
    modest, greedy = admit(lab, "modest", "a", "c", 6, 5001), admit(lab, "greedy", "a", "c", 4, 5002)
    assert path_of(modest) == path_of(greedy)
    with probe(lab, modest) as victim, probe(lab, greedy, 20) as hog:
        time.sleep(2)
        victim.set_rate(0)
    return victim.result, hog.result


def test_a_sender_above_its_rate_harms_no_other_service(lab):
    victim, hog = send_above_the_rate(lab)
    assert victim.lost == 0
    assert 3.8 < hog.delivered_mbps < 5


def test_without_meters_it_does(start_lab):
    victim, _ = send_above_the_rate(start_lab(NETWORK, settings={"meters": False}))
    assert victim.lost > victim.sent / 20


def test_guaranteed_tcp_gets_most_of_its_rate_through_a_flood(lab):
    lab.api.admit(id="copy", src="a", dst="c", mbps=8, match={"protocol": "tcp", "dst_port": 5201})
    with lab.flood("a", "c", 20):
        assert lab.tcp_mbps("a", "c", 5201, seconds=4) >= 0.85 * 8


def test_unreserved_tcp_does_not(lab):
    with lab.flood("a", "c", 12):
        assert lab.tcp_mbps("a", "c", 5202, seconds=2) < 0.5 * 8


def test_a_link_is_shaped_to_its_capacity_and_serves_guaranteed_packets_first(lab):
    video = admit(lab, "video", "a", "c", 7, 5001)
    with probe(lab, video) as first, lab.flood("a", "c", 30) as rest:
        time.sleep(1.5)
        first.set_rate(0)
    assert first.result.lost == 0
    assert 9 < first.result.delivered_mbps + rest.result.delivered_mbps < 10.6


def test_the_configured_capacity_counts_and_not_the_port_speed(lab):
    assert "10GB" in lab.ovs.ofctl("dump-ports-desc", lab.switches["a"])
    assert lab.api.add(id="big", src="a", dst="c", mbps=11).expect(409)["reason"] == "NO_CAPACITY"


def test_a_rate_counts_whole_frames_however_small(lab):
    """The link is fully reserved too, so it has to carry the tags on top of its capacity."""
    full, small = admit(lab, "full", "a", "c", 9, 5001), admit(lab, "small", "a", "c", 1, 5002)
    assert path_of(full) == path_of(small)
    with probe(lab, full, frame_bytes=400) as beside, probe(lab, small, frame_bytes=70) as exact:
        time.sleep(1.5)
    assert (exact.result.lost, beside.result.lost) == (0, 0)
    with probe(lab, small, 70 / (70 - 42), frame_bytes=70) as by_payload:
        time.sleep(1.5)
    assert by_payload.result.delivered_mbps < 1.25


@pytest.mark.parametrize("match", [{"protocol": "icmp"}, {"protocol": "tcp", "src_port": 80, "dst_port": 81}])
def test_other_protocols_are_guaranteed_too(lab, match):
    service = lab.api.admit(id="other", src="a", dst="c", mbps=3, match=match)
    with lab.flood("a", "c", 20), probe(lab, service) as packets:
        time.sleep(0.5)
    assert packets.result.received == packets.result.sent > 0
