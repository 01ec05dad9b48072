"""Short ways to say what lab tests send."""

import socket
import time
from contextlib import suppress

from emulation.system import network_namespace

SO_RCVBUFFORCE = 33


def udp(port):
    return {"protocol": "udp", "dst_port": port}


def admit(lab, name, src, dst, mbps, port, **more):
    return lab.api.admit(id=name, src=src, dst=dst, mbps=mbps, match=udp(port), **more)


def probe(lab, service, mbps=None, **shape):
    """Packets for an admitted service, at its rate unless told otherwise."""
    return lab.probe(service["src"], service["dst"], mbps or service["mbps"], service["match"], **shape)


def measure(lab, *services, seconds=0.4):
    """Send each service's rate for a while, and return the measurements."""
    probes = [probe(lab, service) for service in services]
    time.sleep(seconds)
    for each in probes:
        each.set_rate(0)
    results = [each.stop() for each in probes]
    assert all(result.sent for result in results)
    return results


def path_of(service):
    (tunnel,) = service["tunnels"]
    return "".join(tunnel["path"])


def udp_socket(lab, node, port=0):
    """A socket in a node's host, whose own stack fragments and reassembles."""
    with network_namespace(lab.hosts[node].namespace):
        opened = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    opened.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 22)
    opened.bind((lab.hosts[node].ip, port))
    return opened


def arrivals(receiver, quiet_s=0.3):
    """All that a socket receives until nothing has come for a while."""
    received = []
    receiver.settimeout(quiet_s)
    with suppress(TimeoutError):
        while True:
            received.append(receiver.recv(65_536))
    return received
