"""Link failures under real packets. Gaps are timed in benchmarks/lab_failover.py, not here."""

import time
from itertools import pairwise

import pytest

from emulation.system import wait_until
from tests.lab.traffic import admit, measure, path_of, probe

RING = "a-b b-c c-d a-e e-f f-g g-d"
"""From b and from c, the only way round leads back through the ingress."""


@pytest.fixture(scope="module")
def shared(start_shared_lab):
    return start_shared_lab(RING, settings={"hold_down_s": 0.2})


@pytest.fixture
def lab(shared):
    shared.reset()
    return shared


def two_flows(lab):
    protected = admit(lab, "protected", "a", "d", 4, 5001, guarantee="survivable")
    unprotected = admit(lab, "unprotected", "a", "d", 1, 5002)
    assert path_of(protected) == path_of(unprotected) == "abcd"
    return protected, unprotected


def wait_for_packets(lab, service):
    wait_until(lambda: measure(lab, service, seconds=0.05)[0].lost == 0, "packets to arrive again", 10)


@pytest.mark.parametrize("link", list(pairwise("abcd")), ids="-".join)
def test_switches_alone_survive_a_cut_with_bulk_on_the_backup(lab, link):
    protected, unprotected = two_flows(lab)
    floods = [lab.flood(*ends, 15) for ends in ("af", "fd", "ca")]
    with lab.controller.frozen():
        with probe(lab, protected) as across:
            time.sleep(0.3)
            lab.cut(*link)
            time.sleep(0.7)
        kept, broken = measure(lab, protected, unprotected)
    assert across.result.lost < across.result.sent / 5
    assert kept.lost == 0
    assert broken.received == 0
    assert all(flood.stop().lost for flood in floods)


def test_repair_and_the_way_back_lose_nothing(lab):
    services = two_flows(lab)
    before = [len(rules) for rules in lab.tables().values()]
    lab.cut("b", "c")
    lab.settle()
    protected, unprotected = (lab.api.service(service["id"]) for service in services)
    assert path_of(protected) == path_of(unprotected) == "aefgd"
    assert (protected["state"], unprotected["state"]) == ("degraded", "active")  # no second way is left

    with probe(lab, protected) as first, probe(lab, unprotected) as second:
        time.sleep(0.2)
        lab.restore("b", "c")
        lab.settle()
        time.sleep(0.2)
    assert (first.result.lost, second.result.lost) == (0, 0)
    assert [(path_of(each), each["state"]) for each in lab.api.services()] == [("abcd", "active")] * 2
    assert [len(rules) for rules in lab.tables().values()] == before


def test_without_bfd_a_silent_failure_goes_unnoticed(lab):
    protected, _ = two_flows(lab)
    lab.cut("b", "c", silently=True)
    time.sleep(0.7)
    assert measure(lab, protected)[0].received == 0


def test_bfd_catches_a_silent_failure(start_lab):
    lab = start_lab(RING, bfd_ms=100, settings={"hold_down_s": 0.2})
    protected, unprotected = two_flows(lab)
    with lab.flood("a", "d", 20):
        assert measure(lab, protected, seconds=1)[0].lost == 0  # a full link is not a failed one
    with lab.controller.frozen():
        lab.cut("b", "c", silently=True)
        wait_for_packets(lab, protected)
        kept, broken = measure(lab, protected, unprotected)
    assert (kept.lost, broken.received) == (0, 0)
    lab.settle()
    assert measure(lab, unprotected)[0].lost == 0
    lab.restore("b", "c")
    lab.settle()
    assert path_of(lab.api.service("protected")) == "abcd"


def test_under_scfp_it_is_the_controller_that_switches_over(start_lab):
    lab = start_lab(RING, settings={"policy": "scfp"})
    service = admit(lab, "video", "a", "d", 4, 5001)
    assert path_of(service) == "abcd"
    assert measure(lab, service)[0].lost == 0
    with lab.controller.frozen():
        lab.cut("b", "c")
        assert measure(lab, service)[0].received == 0
    wait_for_packets(lab, service)
    with lab.flood("a", "f", 15):
        assert measure(lab, service, seconds=1)[0].lost == 0
    assert path_of(lab.api.service("video")) == "aefgd"
