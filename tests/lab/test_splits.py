"""How a split flow's connections are divided among its tunnels."""

import socket

import pytest

from emulation.frames import SMALLEST_BYTES, TRAILER, read_trailer
from emulation.system import wait_until
from tests.lab.traffic import SO_RCVBUFFORCE, arrivals, probe

CONNECTIONS = 2000
EVERY_PROTOCOL = 0x0003


def tap(lab, a, b):
    """A socket that gets a copy of every frame that switch `b` receives from `a`."""
    opened = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    opened.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 24)
    opened.bind((lab.fabric.ports[b, a], EVERY_PROTOCOL))
    return opened


def connections_in(frames):
    trailers = (read_trailer(frame[-TRAILER.size :]) for frame in frames)
    return {number % CONNECTIONS for _, number in trailers if number >= 0}


def test_a_thin_tunnel_gets_its_share_of_many_tcp_connections(start_lab):
    lab = start_lab("a-z:14.5 a-m:1.5 m-z")
    match = {"protocol": "tcp", "dst_port": 8443}
    flow = lab.api.admit(id="wide", src="a", dst="z", mbps=16, split=True, match=match)
    rates = {"".join(tunnel["path"]): tunnel["mbps"] for tunnel in flow["tunnels"]}
    assert rates == pytest.approx({"az": 14.5, "amz": 1.5})  # halfway between one and two sixteenths
    with tap(lab, "a", "z") as direct, tap(lab, "m", "z") as roundabout:
        with probe(lab, flow, 0.4, frame_bytes=SMALLEST_BYTES, connections=CONNECTIONS) as sender:
            wait_until(lambda: sender.result.received > CONNECTIONS * 1.2, "a packet of each connection")
        thick, thin = (connections_in(arrivals(each, quiet_s=0.05)) for each in (direct, roundabout))
    assert len(thick | thin) > CONNECTIONS * 0.9
    assert thick.isdisjoint(thin)
    # Addresses and ports are fixed, so the hash gives the same share in every run.
    assert len(thin) / len(thick | thin) == pytest.approx(1.5 / 16, abs=1 / 64)
