"""Short ways to say what lab tests send."""

import time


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
