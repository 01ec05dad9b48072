"""The delay of a flow with and without `max_delay_ms`, across five links that guaranteed TCP fills.

    sudo .venv/bin/python benchmarks/lab_delay.py [--seconds 10]

Each link has 10 Mbit/s. Two flows of 0.5 Mbit/s cross all five, side by side, and one of them has a bound. On
each link a TCP connection has reserved the rest. An unreserved flood runs from end to end.

Exits with 1 unless no packet of the bounded flow is lost or late, and each connection's goodput is at least
85% of its reservation.
"""

import argparse
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

from lab_support import Targets, udp

from emulation.lab import Lab
from emulation.system import network_namespace
from optimizer.model import Link, Network, Node

NODES = "abcdef"
BOUND_MS, FLOW_MBPS, TCP_MBPS = 50, 0.5, 9


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=int, default=10)
    seconds, targets, hops = parser.parse_args().seconds, Targets(), list(pairwise(NODES))
    links = tuple(Link(a=a, b=b, capacity_mbps=10) for a, b in hops)
    network, ends = Network(tuple(Node(name=name) for name in NODES), links), (NODES[0], NODES[-1])
    with network_namespace(), Lab(network) as lab, ThreadPoolExecutor(len(hops)) as clients:
        flow = {"src": ends[0], "dst": ends[1], "mbps": FLOW_MBPS}
        lab.api.admit(id="bounded", match=udp(5001), max_delay_ms=BOUND_MS, **flow)
        lab.api.admit(id="unbounded", match=udp(5002), **flow)
        for a, b in hops:
            lab.api.admit(id=a + b, src=a, dst=b, mbps=TCP_MBPS, match={"protocol": "tcp", "dst_port": 5201})
        with (
            lab.probe(*ends, FLOW_MBPS, udp(5001)) as bounded,
            lab.probe(*ends, FLOW_MBPS, udp(5002)) as unbounded,
            lab.flood(*ends, 12),
        ):
            goodputs = list(clients.map(lambda hop: lab.tcp_mbps(*hop, seconds=seconds), hops))
    print(f"{'delay, ms':16}{'median':>8}{'longest':>9}{'sent':>7}{'lost':>6}")
    for name, result in (("bounded", bounded.result), ("unbounded", unbounded.result)):
        print(f"{name:16}{result.delay_ms:8.1f}{result.longest_delay_ms:9.1f}{result.sent:7}{result.lost:6}")
    targets.at_most("the bounded flow's longest delay, ms", bounded.result.longest_delay_ms or 0, BOUND_MS)
    targets.at_most("its lost packets", bounded.result.lost, 0)
    targets.at_least("TCP's least goodput, % of its reservation", 100 * min(goodputs) / TCP_MBPS, 85)
    return targets.exit_status


if __name__ == "__main__":
    sys.exit(main())
