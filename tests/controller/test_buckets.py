"""What resizes let into a link's queue, with meters that start full as a switch's do."""

import random
from itertools import cycle

import pytest

from controller.compiler.meters import FRAME_KBIT
from controller.rules import Meter, MeterCount

QUEUE_KBIT = 1.5 * 250 * 10 + 64 * 12
STEP_S = 0.002


class Link:
    """Fluid senders, their token buckets, and the queue of one 10 Mbit/s link from a to b.

    A sender that has one of the `shapes` takes from it a factor on its rate for each step.
    """

    def __init__(self, rig):
        self.rig, self.sending_mbps, self.meters = rig, {}, {}
        self.backlog_kbit = self.peak_kbit = 0.0
        self.lost_kbit, self.shapes, self._matches = {}, {}, {}
        rig.switches.count_meter, rig.switches.queue_s = self._count, 0.001
        rig.loop.repeat(self._step)

    def add(self, name, mbps, sending_mbps, **more):
        self.rig.add(name, "a", "b", mbps, **more)
        self._matches[name] = self.rig.booking(name).service.match
        self.sending_mbps[name], self.lost_kbit[name] = sending_mbps, 0.0

    def resize(self, name, mbps):
        self.rig.loop.wait(self.rig.concurrent.change(name, {"mbps": mbps}))

    def meter_of(self, name):
        return self.rig.send("a", "b", self._matches[name]).meter

    async def _step(self):
        started = self.rig.clock.time
        await self.rig.loop.sleep(STEP_S)
        ms, now = 1000 * (self.rig.clock.time - started), self.rig.clock.time
        present = [entry for entry in self.rig.switches.tables[1].values() if isinstance(entry, Meter)]
        self.meters = {meter: self._state(meter) for meter in present}
        for meter, state in self.meters.items():
            state["tokens"] = min(state["tokens"] + meter.kbps * ms / 1000, meter.burst_kbit)
            state["now"] = now
        for name, mbps in self.sending_mbps.items():
            state = self.meters[self.meter_of(name)]
            offered = mbps * ms * next(self.shapes.get(name, iter(())), 1)
            passed = min(offered, state["tokens"])
            state["tokens"] -= passed
            state["passed"] += passed
            state["dropped"] += passed < offered
            self.lost_kbit[name] += offered - passed
            self.backlog_kbit += passed
        self.backlog_kbit = max(0.0, self.backlog_kbit - 10 * ms)
        self.peak_kbit = max(self.peak_kbit, self.backlog_kbit)
        self.rig.switches.queue_s = 0.001 + self.backlog_kbit / 10_000

    def _state(self, meter):
        now = self.rig.clock.time
        fresh = {"tokens": meter.burst_kbit, "born": now, "now": now, "passed": 0.0, "dropped": 0}
        return self.meters.setdefault(meter, fresh)

    def _count(self, dpid, meter):
        state = self._state(meter)
        return MeterCount(state["now"] - state["born"], state["passed"], state["dropped"])


@pytest.mark.parametrize(
    ("excess", "pause_s", "resizes"),
    [(2, 0, 60), (2, 0.3, 12), (1.1, 0.05, 80), (1.1, 1.5, 8), (20, 0.01, 60)],
)
def test_no_series_of_resizes_overflows_a_fully_reserved_link(make_rig, excess, pause_s, resizes):
    link, chance = Link(make_rig("a-b")), random.Random(1)
    link.add("other", 2, 2)
    link.add("greedy", 8, 0)
    link.rig.run(3)
    link.sending_mbps["greedy"] = 8 * excess
    link.rig.run(0.5)
    for _ in range(resizes):
        link.resize("greedy", chance.uniform(7.95, 8))
        link.rig.run(pause_s)
    assert 1000 < link.peak_kbit < 1.5 * 2000


def test_nor_does_releasing_a_service_and_asking_for_it_again(make_rig):
    link = Link(make_rig("a-b"))
    link.add("other", 5, 5)
    for _ in range(8):
        link.add("greedy", 5, 50)
        link.rig.run(0.1)
        del link.sending_mbps["greedy"]
        link.rig.loop.wait(link.rig.concurrent.remove("greedy"))
    assert 1000 < link.peak_kbit < QUEUE_KBIT


def test_nor_does_handing_the_capacity_round_among_greedy_flows(make_rig):
    link, names = Link(make_rig("a-b")), "pqrs"
    link.add("other", 1.7, 1.7)
    for name in names:
        link.add(name, 0.1, 20)
    for name in 2 * names:
        link.resize(name, 8)
        link.rig.run(0.5)
        link.resize(name, 0.1)
    assert 1000 < link.peak_kbit < 3750


def test_an_express_flow_gets_no_more_than_its_burst_and_a_few_frames_from_any_resizes(make_rig):
    link = Link(make_rig("a-b"))
    link.add("other", 1, 1, max_delay_ms=40)
    link.add("greedy", 9, 20, max_delay_ms=40)
    for number in range(30):
        link.rig.run(0.15 * (number % 3 == 0))
        link.resize("greedy", 9 - number % 2 / 100)
    assert 150 < link.peak_kbit < 9 * 20 + 48


def spend(link, name, kbit):
    """Let a flow that sends at its rate get this far ahead of it."""
    link.shapes[name] = iter([1 + kbit / (link.sending_mbps[name] * 1000 * STEP_S)])
    link.rig.run(2 * STEP_S)


@pytest.mark.parametrize(("mbps", "burst_kbit"), [(9, 180), (2, 48)])
@pytest.mark.parametrize("share", [0.2, 0.5, 0.8])
def test_an_express_flow_that_has_lost_nothing_gets_only_the_rest_of_its_burst(
    make_rig, mbps, burst_kbit, share
):
    link = Link(make_rig("a-b"))
    link.add("other", 10 - mbps, 10 - mbps, max_delay_ms=40)
    link.add("early", mbps, mbps, max_delay_ms=40)
    spend(link, "early", share * burst_kbit)
    link.resize("early", mbps - 0.001)
    assert link.lost_kbit["early"] == 0
    link.sending_mbps["early"] = 50
    link.rig.run(0.1)
    assert 0.8 * burst_kbit < link.peak_kbit < burst_kbit + FRAME_KBIT


@pytest.mark.parametrize("resized_before", [False, True])
def test_a_quiet_past_does_not_hide_that_an_express_flow_runs_ahead_now(make_rig, resized_before):
    link = Link(make_rig("a-b"))
    link.add("other", 1, 1, max_delay_ms=40)
    link.add("early", 9, 1, max_delay_ms=40)
    link.rig.run(0.1)
    if resized_before:
        link.resize("early", 8.999)
    link.rig.run(0.5)
    link.sending_mbps["early"] = 10
    link.rig.run(0.15)
    assert link.lost_kbit["early"] == 0
    link.resize("early", 8.998)
    link.sending_mbps["early"] = 50
    link.rig.run(0.05)
    assert 150 < link.peak_kbit < 180 + FRAME_KBIT


@pytest.mark.parametrize(("mbps", "bound_ms"), [(8, 100), (8, 250), (1, 100)])
@pytest.mark.parametrize("load", [0.9, 0.99])
def test_an_express_flow_that_sends_in_bursts_within_its_rate_loses_nothing(make_rig, mbps, bound_ms, load):
    link, chance = Link(make_rig("a-b")), random.Random(1)
    link.add("bursty", mbps, 0, max_delay_ms=bound_ms)
    steps = round(0.8 * bound_ms / 2 / 1000 / STEP_S)
    link.shapes["bursty"] = cycle([steps] + (steps - 1) * [0])
    link.sending_mbps["bursty"] = load * mbps
    for number in range(12):
        link.rig.run(chance.uniform(0, 0.3))
        link.resize("bursty", mbps + number % 2 / 1000 + 0.001)
    assert link.lost_kbit["bursty"] == 0


def test_a_drop_long_ago_does_not_slow_an_express_flow(make_rig):
    link = Link(make_rig("a-b"))
    link.add("reformed", 1, 2, max_delay_ms=40)
    link.rig.run(0.1)
    link.sending_mbps["reformed"] = 0
    link.rig.run(0.5)
    link.sending_mbps["reformed"], link.lost_kbit["reformed"] = 1.1, 0
    link.resize("reformed", 2)
    assert (link.lost_kbit["reformed"], link.meter_of("reformed").kbps) == (0, 2000)


def test_a_small_flow_cannot_borrow_its_least_burst_again_and_again(make_rig):
    link = Link(make_rig("a-b"))
    link.add("other", 9.9, 9.9)
    link.add("greedy", 0.1, 30)
    for number in range(12):
        link.resize("greedy", 0.1 - number % 2 / 1000)
        link.rig.run(0.02)
    assert 48 < link.peak_kbit < 5 * 48


@pytest.mark.parametrize("more", [{}, {"max_delay_ms": 100}])
def test_a_flow_within_its_rate_keeps_its_whole_burst(make_rig, more):
    link = Link(make_rig("a-b"))
    link.add("other", 2, 4)
    link.add("steady", 8, 7.9, **more)
    for number in range(30):
        link.resize("steady", mbps := 7.9 + number % 2 / 10)
        assert link.meter_of("steady").burst_kbit == round(mbps * (50 if more else 250))
    assert link.lost_kbit["steady"] == 0


def test_the_burst_comes_back_once_the_sender_has_paused_and_a_warning_lasts_until_then(make_rig):
    link = Link(make_rig("a-b"))
    buckets = link.rig.core.installer.buckets
    link.add("other", 2, 2)
    link.add("greedy", 7.9, 16)
    link.rig.run(1)
    link.resize("greedy", 8)
    link.rig.run(3)
    assert (link.meter_of("greedy").kbps, link.meter_of("greedy").burst_kbit) == (8000, 80)
    assert "sent above its rate" in buckets.warnings("greedy")[0]
    link.sending_mbps["greedy"] = 4
    link.rig.run(3)
    assert (link.meter_of("greedy").burst_kbit, buckets.warnings("greedy")) == (2000, [])
    assert not buckets._accounts
