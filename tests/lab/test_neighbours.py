"""Guarantees beside neighbours that send too much, and for traffic that is awkward to classify."""

import time

from emulation.system import wait_until
from tests.lab.traffic import admit, arrivals, path_of, probe, udp_socket

FIVE_HOPS_OR_SIX = "a-b:4 b-c:4 c-d:4 d-e:4 e-z:4 a-p p-q q-r r-s s-t t-z"


def test_a_flow_moved_off_five_full_queues_loses_nothing(start_lab):
    lab = start_lab(FIVE_HOPS_OR_SIX)
    flow = admit(lab, "moved", "a", "z", 1, 5001)
    assert path_of(flow) == "abcdez"
    with probe(lab, flow, 0.99) as moved:  # first, so that the links are full and no burst drains away
        for number, (src, dst) in enumerate(("ab", "bc", "cd", "de", "ez")):
            probe(lab, admit(lab, f"greedy{number}", src, dst, 3, 6000 + number), 6)
        time.sleep(1)
        assert path_of(lab.api.resize("moved", 2).expect(200)) == "apqrstz"
        lab.settle()
    assert moved.result.longest_delay_ms > 500  # so the queues were longer than one `drain_ms`
    assert moved.result.lost == 0


def test_on_a_quiet_network_a_drain_does_not_wait_for_a_timer(start_lab):
    lab = start_lab("a-b a-c:6 c-b:6", settings={"drain_ms": 20_000})
    small = admit(lab, "small", "a", "b", 5, 5001)
    with probe(lab, small, 4) as moved:
        big = admit(lab, "big", "a", "b", 8, 5002)
    assert (big["moved"], moved.result.lost) == (["small"], 0)
    assert big["install_ms"] < 20_000


def test_a_flow_of_fragmented_datagrams_keeps_its_guarantee_under_a_flood_and_warns(start_lab):
    lab = start_lab("a-b")
    admit(lab, "large", "a", "b", 4, 5001)
    with (
        udp_socket(lab, "a") as sender,
        udp_socket(lab, "b", 5001) as receiver,
        lab.flood("a", "b", 40) as flood,
    ):

        def delivered(count):
            for _ in range(count):
                sender.sendto(bytes(2800), (lab.hosts["b"].ip, 5001))
                time.sleep(0.01)
            return len(arrivals(receiver))

        assert lab.api.service("large").get("warnings", []) == []
        delivered(20)
        assert delivered(100) == 100
    assert flood.result.lost > 0
    wait_until(lambda: "fragments" in lab.api.service("large")["warnings"][0], "a warning")
