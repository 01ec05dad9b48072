"""Probe packets and their arithmetic, with no network."""

import struct
from types import SimpleNamespace

import pytest

from emulation import probe_agent
from emulation.frames import SMALLEST_BYTES, TRAILER, Frames, read_trailer
from emulation.probes import Measurement

A = {"ip": "10.0.0.1", "mac": "02:00:0a:00:00:01", "interface": "h1-eth0"}
B = {"ip": "10.0.0.2", "mac": "02:00:0a:00:00:02", "interface": "h2-eth0"}


@pytest.mark.parametrize(("protocol", "number"), [("icmp", 1), ("tcp", 6), ("udp", 17)])
@pytest.mark.parametrize("size", [SMALLEST_BYTES, 1514])
def test_a_frame_has_its_size_its_number_and_a_sound_header(protocol, number, size):
    frame = Frames(7, A, B, {"protocol": protocol}, size, 1).numbered(41)
    assert (len(frame), frame[23], struct.unpack("!H", frame[16:18])[0]) == (size, number, size - 14)
    assert sum(struct.unpack("!10H", frame[14:34])) % 0xFFFF == 0
    assert read_trailer(frame[-TRAILER.size :]) == (7, 41)


def test_connections_differ_in_their_source_port_unless_the_match_fixes_it():
    def ports(**match):
        frames = Frames(1, A, B, {"protocol": "udp", "dst_port": 5001, **match}, 100, 8)
        return {struct.unpack("!HH", frames.numbered(number)[34:38]) for number in range(20)}

    assert len(ports()) == 8
    assert ports(src_port=53) == {(53, 5001)}


@pytest.mark.parametrize(
    ("arrived", "gap_ms"),
    [("1111111111", 10), ("1110000111", 50), ("0001111111", 32), ("1111110000", 38), ("0000000000", 90)],
)
def test_the_longest_gap_counts_silence_at_either_end(monkeypatch, arrived, gap_ms):
    """A packet leaves every 10 ms, and takes 2 ms."""
    stream = probe_agent.Stream(SimpleNamespace(send=len), Frames(1, A, B, {}, 125, 1))
    stream.interval_s = 0.01
    for number, mark in enumerate(arrived):
        now = 100 + number / 100
        monkeypatch.setattr(probe_agent, "time", SimpleNamespace(time=lambda now=now: now))
        stream.send()
        for _ in range(2 * int(mark)):
            stream.arrive(number, now + 0.002)
    result = Measurement(**stream.counts())
    assert (result.lost, result.duplicates) == (arrived.count("0"), arrived.count("1"))
    assert result.longest_gap_ms == pytest.approx(gap_ms)
    assert result.delivered_mbps == pytest.approx(arrived.count("1") / 100)
    assert result.delay_ms == (2 if "1" in arrived else None)
