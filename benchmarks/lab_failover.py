"""The gap at a link cut: protection, a bare failover group, and repair by the controller, side by side.

    sudo .venv/bin/python benchmarks/lab_failover.py [--cuts 30] [--bfd-ms N]

Each link of a three-hop path across NSFNet is cut in turn, under three probes at once. The bare group is the
floor for this machine: it sits right at the cut, and chooses between that link and one fixed way round.
Exits with 1 unless protection's median is at most twice the bare group's and its p95 is under 50 ms.
"""

import argparse
import sys
import time
from itertools import cycle, islice, pairwise

import numpy as np

from emulation.lab import Lab
from emulation.options import LabOptions
from emulation.system import network_namespace
from optimizer.files import load_network
from optimizer.model import link_key
from optimizer.paths import plain_path

SRC, DST = "Palo-Alto", "Atlanta"
MBPS, FRAME_BYTES = 1.0, 125  # one packet each millisecond


def udp(port: int) -> dict[str, object]:
    return {"protocol": "udp", "dst_port": port}


def install_bare_group(lab: Lab, a: str, b: str, number: int) -> None:
    """Rules above the controller's, for UDP port `number` from a's host to b's."""

    def port(tail: str, head: str) -> str:
        return lab.fabric.ports[tail, head].rpartition("eth")[2]

    def rule(node: str, action: str) -> None:
        lab.ovs.ofctl("add-flow", lab.switches[node], f"priority=60000,udp,tp_dst={number},actions={action}")

    around = plain_path(lab.network, a, b, {link_key(a, b)})
    assert around
    buckets = ",".join(f"bucket=watch_port:{out},output:{out}" for out in (port(a, b), port(a, around[1])))
    lab.ovs.ofctl("add-group", lab.switches[a], f"group_id={number},type=ff,{buckets}")
    rule(a, f"group:{number}")
    for tail, head in pairwise(around[1:]):
        rule(tail, f"output:{port(tail, head)}")
    rule(b, "output:1")


def measure(lab: Lab, cuts: int) -> dict[str, list[tuple[float, int]]]:
    """For each kind of flow, the longest gap and the packets lost at every cut."""
    flow = {"src": SRC, "dst": DST, "mbps": MBPS}
    protected = lab.api.admit(id="protected", guarantee="survivable", match=udp(5001), **flow)
    unprotected = lab.api.admit(id="unprotected", match=udp(5002), **flow)
    assert protected["tunnels"] == unprotected["tunnels"]
    hops = list(enumerate(pairwise(protected["tunnels"][0]["path"]), start=1))
    for number, link in hops:
        install_bare_group(lab, *link, number)

    seen: dict[str, list[tuple[float, int]]] = {}
    for number, link in islice(cycle(hops), cuts):
        assert all(service["tunnels"] == protected["tunnels"] for service in lab.api.services())
        probes = {
            "bare failover group": lab.probe(*link, MBPS, udp(number), frame_bytes=FRAME_BYTES),
            "survivable flow": lab.probe(SRC, DST, MBPS, udp(5001), frame_bytes=FRAME_BYTES),
            "repair by the controller": lab.probe(SRC, DST, MBPS, udp(5002), frame_bytes=FRAME_BYTES),
        }
        time.sleep(0.2)
        lab.cut(*link, silently=bool(lab.options.bfd_ms))
        lab.settle()
        time.sleep(0.2)
        lab.traffic.stop_all()
        for name, probe in probes.items():
            seen.setdefault(name, []).append((probe.result.longest_gap_ms, probe.result.lost))
        lab.restore(*link)
        lab.settle()
    return seen


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cuts", type=int, default=30)
    parser.add_argument("--bfd-ms", type=int, help="cut silently, with BFD at this interval")
    arguments = parser.parse_args()
    network = load_network("sndlib/nobel-us", capacity_mbps=10, delay_ms=0).network
    options = LabOptions(bfd_ms=arguments.bfd_ms)
    with network_namespace(), Lab(network, options, settings={"hold_down_s": 0.1}) as lab:
        print(f"{arguments.cuts} cuts, {lab.ovs.datapath} datapath")
        seen = measure(lab, arguments.cuts)

    print(f"{'gap in ms':26}{'median':>8}{'p95':>8}{'max':>8}{'median packets lost':>22}")
    gaps = {name: np.percentile([gap for gap, _ in rows], [50, 95, 100]) for name, rows in seen.items()}
    for name, rows in seen.items():
        figures = "".join(f"{gap:8.1f}" for gap in gaps[name])
        print(f"{name:26}{figures}{np.median([lost for _, lost in rows]):22g}")
    median, p95, _ = gaps["survivable flow"]
    ratio = median / gaps["bare failover group"][0]
    print(f"median: {ratio:.2f} times the bare group's (target: at most 2)")
    print(f"p95: {p95:.1f} ms (target: under 50)")
    return 0 if ratio <= 2 and p95 < 50 else 1


if __name__ == "__main__":
    sys.exit(main())
