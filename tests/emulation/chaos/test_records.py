"""The packet log, the pauses that a witness shows, and the tally of verdicts."""

from types import SimpleNamespace

import pytest

from emulation import probe_agent
from emulation.chaos import judge
from emulation.chaos.pauses import INTERVAL_S, Pauses
from emulation.chaos.tally import MOST_BREACHES, Tally
from emulation.chaos.timeline import Packet
from emulation.frames import Frames

HOST = {"ip": "10.0.0.1", "mac": "02:00:0a:00:00:01", "interface": "h1-eth0"}


@pytest.mark.parametrize(("anywhere", "stragglers"), [(False, []), (True, [(1, 9.0, 9.0, "h3-eth0")])])
def test_a_logged_stream_hands_each_packet_over_once_and_misses_no_late_leak(
    monkeypatch, anywhere, stragglers
):
    monkeypatch.setattr(probe_agent, "time", SimpleNamespace(time=iter([1.0, 2.0, 3.0]).__next__))
    stream = probe_agent.LoggedStream(SimpleNamespace(send=len), Frames(1, HOST, HOST, {}, 100, 1), anywhere)
    for _ in range(3):
        stream.send()
    stream.arrive(0, 1.5, "h1-eth0")
    stream.arrive(2, 3.5, "h1-eth0")
    assert stream.take(2.5) == [(0, 1.0, 1.5, "h1-eth0"), (1, 2.0, None, None)]
    stream.arrive(1, 9.0, "h3-eth0")
    assert stream.take(10) == [*stragglers, (2, 3.0, 3.5, "h1-eth0")]
    assert stream.take(20) == []


@pytest.mark.parametrize("held_up", ["nothing", "switch", "sender"])
def test_the_witness_shows_a_pause_of_the_switch_or_of_the_sender(held_up):
    packets = []
    for number in range(500):
        due = number * INTERVAL_S
        resumed = 0.5 if 0.4 <= due < 0.5 and held_up != "nothing" else due
        packets.append(Packet(number, resumed if held_up == "sender" else due, resumed + 0.0002))
    pauses = Pauses()
    pauses.read(packets[:220])
    pauses.read(packets[220:])
    length_s = 0 if held_up == "nothing" else 0.1
    assert pauses.count == bool(length_s)
    assert (pauses.longest_s, pauses.total_s) == pytest.approx((length_s, length_s), abs=0.003)
    assert pauses.within(0.45, 1) == pytest.approx(length_s / 2, abs=0.003)
    assert pauses.extend(0.3, 0.15) == pytest.approx(0.45 + length_s, abs=0.003)


def test_neighbouring_packets_make_one_breach_and_excused_ones_none():
    tally = Tally(origin=100)
    for number in (3, 4, 5, 9, 500):
        tally.packet("video", Packet(number, 100 + number / 100), "lost", judge.UNTOUCHED, None)
    tally.packet("video", Packet(600, 106), "lost", judge.PAUSED, None)
    tally.packet("video", Packet(601, 106), "lost", judge.Verdict("excused", "link down"), None)
    report = tally.describe()
    assert [(each["numbers"], each["from_s"], each["to_s"]) for each in report["breaches"]] == [
        ([[3, 5], [9, 9]], 0.03, 0.09),
        ([[500, 500]], 5, 5),
    ]
    assert [report["packets"][key] for key in ("breach", "paused", "excused")] == [5, 1, 1]


def test_breaches_beyond_those_listed_are_still_counted():
    tally = Tally(origin=0)
    for number in range(1000):
        tally.packet(f"s{number}", Packet(0, number), "lost", judge.UNTOUCHED, None)
    assert (len(tally.breaches), tally.breach_count) == (MOST_BREACHES, 1000)
