"""A standby's takeover on 50 real switches: how soon the API is back, and whether a packet is lost.

    sudo .venv/bin/python benchmarks/lab_standby.py [--services 3 1000] [--takeovers 3]

The network is germany50 and the flows are synthetic; every fourth is survivable. The master is killed under
probes in three flows. Its standby shares its API port, and a new standby is started after each takeover.

Exits with 1 unless the API shows a service again within 2 s, and no packet or service is lost.
"""

import argparse
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from statistics import median

from lab_support import Json, Targets, admit_all, germany50, synthetic_flows

from emulation.control import Controller
from emulation.lab import Lab
from emulation.system import LabError, network_namespace, wait_until

MBPS = 0.1
POLL_S = 0.02
TIMEOUT_S = 60


def seconds_until(succeeds: Callable[[], bool], since: float) -> float:
    while time.monotonic() < since + TIMEOUT_S:
        with suppress(LabError):
            if succeeds():
                return time.monotonic() - since
        time.sleep(POLL_S)
    raise LabError(f"the standby has not taken over within {TIMEOUT_S} s")


def take_over(lab: Lab, standby: Controller, probed: list[Json], newcomer: Json) -> dict[str, float]:
    """Kill the master. Afterwards the standby is the lab's controller, with the same services."""
    standby.start()
    wait_until(lambda: standby.connected_switches() == len(lab.switches), "the standby's switches", TIMEOUT_S)
    before = {service["id"]: service["tunnels"] for service in lab.api.services()}
    probes = [lab.probe(flow["src"], flow["dst"], 0.9 * MBPS, flow["match"]) for flow in probed]
    time.sleep(2)
    killed = time.monotonic()
    lab.controller.kill()
    lab.use_controller(standby)
    shows_s = seconds_until(lambda: lab.api.service(probed[0]["id"])["state"] == "active", killed)
    admits_s = seconds_until(lambda: lab.api.add(**newcomer).status == 201, killed)
    lab.api.remove(newcomer["id"]).expect(200)
    lab.settle()
    lab.traffic.stop_all()
    after = {service["id"]: service["tunnels"] for service in lab.api.services()}
    return {
        "shows a service, s": shows_s,
        "has admitted one, s": admits_s,
        "packets lost": sum(probe.result.lost for probe in probes),
        "services changed": sum(after.get(name) != tunnels for name, tunnels in before.items()),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--services", type=int, nargs="+", default=[3, 1000])
    parser.add_argument("--takeovers", type=int, default=3, help="at each number of services")
    arguments = parser.parse_args()
    network, targets = germany50(), Targets()
    flows, admitted = synthetic_flows(network, MBPS), []
    with network_namespace(), Lab(network, settings={"standby": True}) as lab:
        idle = lab.add_controller(start=False, api_port=lab.controller.settings["api_port"])
        for size in sorted(arguments.services):
            admit_all(lab, more := list(islice(flows, size - len(admitted))))
            admitted += more
            runs = []
            for _ in range(arguments.takeovers):
                standby, idle = idle, lab.controller
                runs.append(take_over(lab, standby, admitted[:3], next(flows)))
            print(f"\n{f'{size} services':30}{'median':>8}{'max':>8}")
            for name in runs[0]:
                figures = [run[name] for run in runs]
                print(f"{name:30}{median(figures):8.2f}{max(figures):8.2f}")
            targets.at_most("API back, s", max(run["shows a service, s"] for run in runs), 2)
            for name in ("packets lost", "services changed"):
                targets.at_most(name, sum(run[name] for run in runs), 0)
    return targets.exit_status


if __name__ == "__main__":
    sys.exit(main())
