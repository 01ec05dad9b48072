"""A drain ends when markers have passed every link of the old path, one after another."""

import pytest

from controller.drains import CACHE_S
from controller.tasks import Future

LONG_WAY_ROUND = "a-b:5 b-c:5 c-z:5 a-d d-e e-f f-g g-z"


def seconds_to_drain(rig):
    """Move a flow off its three links by a resize, and time its old capacity's release."""
    rig.add("x", "a", "z", 4)
    rig.loop.wait(rig.concurrent.change("x", {"mbps": 8}))
    started = rig.clock.time
    assert rig.loop.run_until(lambda: not rig.core.schedule.open, 60)
    return rig.clock.time - started


@pytest.mark.parametrize("queue_s", [0.002, 0.35])
def test_a_drain_takes_as_long_as_the_old_paths_queues_do(make_rig, queue_s):
    rig = make_rig(LONG_WAY_ROUND)
    rig.switches.queue_s = queue_s
    assert seconds_to_drain(rig) == pytest.approx(CACHE_S + 3 * queue_s, abs=0.002)
    assert list(dict.fromkeys(rig.switches.marked)) == [
        rig.ends[arc] for arc in map(tuple, ("ab", "bc", "cz"))
    ]


def test_a_lost_marker_is_sent_again(make_rig):
    rig = make_rig(LONG_WAY_ROUND)
    rig.switches.queue_s, mark, fates = 0.01, rig.switches.mark, iter([False, False, True, True, True])
    rig.switches.mark = lambda dpid, port: mark(dpid, port) if next(fates) else Future()
    assert seconds_to_drain(rig) == pytest.approx(CACHE_S + 0.1 + 0.2 + 0.03, abs=0.002)


def test_a_link_that_passes_no_marker_counts_as_empty_after_the_longest_that_its_queue_could_take(make_rig):
    rig = make_rig(LONG_WAY_ROUND, drain_ms=100, burst_ms=100)
    rig.switches.mark = lambda dpid, port: Future()
    assert seconds_to_drain(rig) == pytest.approx(3 * 0.5, abs=0.35)
