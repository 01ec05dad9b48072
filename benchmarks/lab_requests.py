"""From request to confirmation on 50 real switches, and the controller's memory with 1,000 flows.

    sudo .venv/bin/python benchmarks/lab_requests.py [--flows 1000]

The network is germany50 and the flows are synthetic; every fourth is survivable. The time is what the REST
client sees. Exits with 1 unless the controller and its worker together stay under 500 MB.
"""

import argparse
import random
import re
import sys
import time
from pathlib import Path

import numpy as np

from emulation.lab import Lab
from emulation.system import network_namespace
from optimizer.files import load_network

LIMIT_MB = 500


def peak_mb(pid: int) -> list[float]:
    """The peak resident memory of a process and of each of its descendants."""
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    peaks = [int(found[1]) * 1024 / 1e6] if found else []
    for entry in Path("/proc").glob("[0-9]*/status"):
        try:
            is_child = f"\nPPid:\t{pid}\n" in entry.read_text()
        except OSError:
            continue
        if is_child:
            peaks += peak_mb(int(entry.parent.name))
    return peaks


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--flows", type=int, default=1000)
    flows = parser.parse_args().flows
    network = load_network("sndlib/germany50", capacity_mbps=100).network
    draw = random.Random(1)
    times: dict[str, list[float]] = {"migratable": [], "survivable": []}
    started = time.monotonic()
    with network_namespace(), Lab(network) as lab:
        print(f"50 switches ready in {time.monotonic() - started:.1f} s, {lab.ovs.datapath} datapath")
        for number in range(flows):
            src, dst = draw.sample(list(network.node_index), 2)
            guarantee = "survivable" if number % 4 == 3 else "migratable"
            match = {"protocol": "udp", "dst_port": 20000 + number}
            started = time.monotonic()
            lab.api.admit(id=f"f{number}", src=src, dst=dst, mbps=0.2, guarantee=guarantee, match=match)
            times[guarantee].append((time.monotonic() - started) * 1000)
        sample = draw.sample(lab.api.services(), min(flows, 10))
        probes = [lab.probe(each["src"], each["dst"], each["mbps"], each["match"]) for each in sample]
        time.sleep(1)
        lab.traffic.stop_all()
        sent, lost = (sum(getattr(probe.result, count) for probe in probes) for count in ("sent", "lost"))
        peaks = peak_mb(lab.controller.pid)

    print(f"{'request to confirmed, ms':26}{'median':>8}{'p95':>8}{'max':>8}{'median of last tenth':>22}")
    for guarantee, taken in times.items():
        if taken:
            figures = "".join(f"{ms:8.1f}" for ms in np.percentile(taken, [50, 95, 100]))
            print(f"{guarantee:26}{figures}{np.median(taken[len(taken) * 9 // 10 :]):22.1f}")
    print(f"{len(sample)} flows at random then lost {lost} of {sent} packets")
    parts = " + ".join(f"{peak:.0f}" for peak in peaks)
    print(f"peak memory with {flows} flows: {parts} = {sum(peaks):.0f} MB (target: under {LIMIT_MB})")
    return 0 if sum(peaks) < LIMIT_MB and not lost else 1


if __name__ == "__main__":
    sys.exit(main())
