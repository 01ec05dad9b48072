"""Requests on 50 real switches: the time to confirmation, the rate under 20 clients, and memory.

    sudo .venv/bin/python benchmarks/lab_requests.py [--few 100] [--many 10000] [--samples 80]

The network is germany50 and the flows are synthetic; every fourth is survivable. Times are what the REST
client sees. After each timed request, a bare Ryu app in another process sends the same messages and barriers
to the same switches, under another cookie and other ids. Rates are measured among the many services.

Exits with 1 unless:
- the median request among many services takes at most 1.5 times that among few, and 3 times the bare app's;
- 20 clients add, resize and delete at 1.5 times a lone client's rate of adds, or more;
- the event loop never stalls for over 100 ms, and the controller and its workers stay under 1 GB;
- a sample of the flows then loses no packet.
"""

import argparse
import random
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
from lab_support import (
    CLIENTS,
    WATCHED,
    Json,
    Targets,
    Watch,
    admit_all,
    germany50,
    peak_mb,
    rate_per_s,
    remove_all,
    synthetic_flows,
)

from emulation.api import Api
from emulation.lab import Lab
from emulation.system import LabError, network_namespace

MBPS = 0.02
PAUSE_S = 0.02
"""Before each timed request, so that the switches have finished with the one before."""
LONE_ADDS = "1 client adding"


def start_bare_app(lab: Lab) -> Api:
    bare = lab.add_controller(start=False)
    bare.app = str(Path(__file__).resolve().with_name("lab_bare_app.py"))
    bare.env = {name: value for name, value in bare.env.items() if name not in WATCHED}
    bare.start()
    bare.wait_for(switches=len(lab.switches))
    return bare.api


def time_ms(request: Callable[[], object]) -> float:
    time.sleep(PAUSE_S)
    started = time.perf_counter()
    request()
    return (time.perf_counter() - started) * 1000


def time_requests(lab: Lab, watch: Watch, bare: Api, flows: list[Json]) -> dict[str, list[float]]:
    """Time each flow's admission and then its replay, in ms. Both are undone, so the tables do not grow."""
    times: dict[str, list[float]] = defaultdict(list)
    for flow in flows:
        lab.settle()
        watch.ask("/record")
        taken_ms = time_ms(partial(lab.api.admit, **flow))
        if not (waves := watch.ask("/waves")):
            raise LabError(f"no OpenFlow message was recorded for {flow['id']}")
        times["all flows"].append(taken_ms)
        times[flow["guarantee"]].append(taken_ms)
        bare.request("POST", "/load", waves).expect(200)
        times["bare Ryu app"].append(time_ms(lambda: bare.request("POST", "/send").expect(200)))
        bare.request("POST", "/undo").expect(200)
        lab.api.remove(flow["id"]).expect(200, 204)
    return dict(sorted(times.items()))


def measure_rates(lab: Lab, watch: Watch, flows: Iterator[Json], requests: int) -> dict[str, float]:
    """One round of requests a second, by kind. It leaves the services as it found them."""
    few, many = list(islice(flows, max(1, requests // 2))), list(islice(flows, requests))

    def resize(flow: Json) -> None:
        lab.api.resize(flow["id"], 2 * MBPS).expect(200)

    loads: dict[str, Callable[[], float]] = {
        LONE_ADDS: lambda: admit_all(lab, few, clients=1),
        f"{CLIENTS} clients adding": lambda: admit_all(lab, many),
        f"{CLIENTS} clients resizing": lambda: rate_per_s(resize, many),
        f"{CLIENTS} clients deleting": lambda: remove_all(lab, [*few, *many]),
    }
    rates = {}
    for name, load in loads.items():
        with watch.phase(name):
            rates[name] = load()
            lab.settle()
    return rates


def lost_packets(lab: Lab, flows: list[Json]) -> int:
    """Send the rates of ten of the flows for a second, and count what is lost."""
    sample = random.Random(1).sample(flows, min(len(flows), 10))
    probes = [lab.probe(flow["src"], flow["dst"], flow["mbps"], flow["match"]) for flow in sample]
    time.sleep(1)
    lab.traffic.stop_all()
    return sum(probe.result.lost for probe in probes)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--few", type=int, default=100, help="services at the first measurement")
    parser.add_argument("--many", type=int, default=10_000, help="services at the second")
    parser.add_argument("--samples", type=int, default=80, help="timed requests at each")
    parser.add_argument("--requests", type=int, default=400, help="requests of each kind in a round of rates")
    parser.add_argument("--rounds", type=int, default=3, help="rounds of rates")
    arguments = parser.parse_args()
    if not 0 < arguments.few < arguments.many:
        parser.error("--few must be above 0 and below --many")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    network, watch, targets = germany50(), Watch(), Targets()
    flows = synthetic_flows(network, MBPS)
    samples = list(islice(flows, arguments.samples))  # the same requests at both sizes
    admitted: list[Json] = []
    times = {}
    with network_namespace(), Lab(network, env=WATCHED) as lab:
        print(f"{len(lab.switches)} switches, {lab.ovs.datapath} datapath", flush=True)
        bare = start_bare_app(lab)
        for size in (arguments.few, arguments.many):
            more = list(islice(flows, size - len(admitted)))
            with watch.phase(f"filling to {size} services"):
                print(f"filled to {size} services at {admit_all(lab, more):.0f} a second", flush=True)
            admitted += more
            with watch.phase(f"single requests among {size}"):
                times[size] = time_requests(lab, watch, bare, samples)
        rounds = [measure_rates(lab, watch, flows, arguments.requests) for _ in range(arguments.rounds)]
        lost = lost_packets(lab, admitted)
        peaks = peak_mb(lab.controller.pid)

    print(f"\n{'request to confirmed, ms':44}{'median':>8}{'p95':>8}{'max':>8}")
    for size, by_kind in times.items():
        for kind, taken in by_kind.items():
            figures = "".join(f"{ms:8.1f}" for ms in np.percentile(taken, [50, 95, 100]))
            print(f"{f'among {size}: {kind}':44}{figures}")
    few_ms, many_ms = (np.median(by_kind["all flows"]) for by_kind in times.values())
    targets.at_most(f"among {arguments.many}, times that among {arguments.few}", many_ms / few_ms, 1.5)
    bare_ms = np.median(times[arguments.many]["bare Ryu app"])
    targets.at_most(f"among {arguments.many}, times the bare app's", many_ms / bare_ms, 3)

    print(f"\n{'requests a second (aim: 200)':44}{'median':>8}{'min':>8}{'max':>8}")
    rates = {name: np.percentile([each[name] for each in rounds], [50, 0, 100]) for name in rounds[0]}
    for name, figures in rates.items():
        print(f"{name:44}" + "".join(f"{rate:8.1f}" for rate in figures))
    lone_rate = rates.pop(LONE_ADDS)[0]
    for name, figures in rates.items():
        targets.at_least(f"{name}, times a lone client's adds", figures[0] / lone_rate, 1.5)

    targets.stalls(watch.stalls)
    print()
    targets.memory("peak memory", peaks)
    targets.at_most("packets lost by a sample of the flows", lost, 0)
    return targets.exit_status


if __name__ == "__main__":
    sys.exit(main())
