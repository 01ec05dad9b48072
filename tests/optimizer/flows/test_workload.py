from statistics import fmean

import pytest

from optimizer.flows import workload
from tests.helpers import network_of

RING = network_of(" ".join(f"{node}-{(node + 1) % 200}" for node in range(200)))


def test_online_events_follow_the_papers_distributions():
    events = workload.online_events(RING, 1, 2000, guarantee="survivable")
    assert [event.at for event in events] == sorted(event.at for event in events)
    added = {event.add.id: event for event in events if event.add}
    critical = [event.add for event in added.values() if event.add.guaranteed]
    assert len(critical) == pytest.approx(1000, rel=0.1)
    assert all(30 <= flow.mbps <= 300 and flow.guarantee == "survivable" for flow in critical)
    assert added["f1999"].at / 2000 == pytest.approx(25, rel=0.1)
    assert fmean(e.at - added[e.remove].at for e in events if e.remove) == pytest.approx(1000, rel=0.1)


def test_a_seed_fixes_the_workload():
    assert workload.online_events(RING, 1, 20) == workload.online_events(RING, 1, 20)
    assert workload.online_events(RING, 1, 20) != workload.online_events(RING, 2, 20)


def test_networks():
    assert all(100 <= link.capacity_mbps <= 1000 for link in workload.with_random_capacities(RING, 1).links)
    few, many = (workload.with_key_links(RING, 1, ratio).key_links for ratio in (0.2, 0.5))
    assert few < many
    assert (len(few), len(many)) == (40, 100)
    for load in (0.2, 0.8, 1.0):
        left = [link.capacity_mbps for link in workload.with_background_load(RING, 1, load).links]
        assert fmean(left) == pytest.approx(10 * (1 - load), abs=0.3)
        assert min(left) > 0
