"""Repair on 50 real switches: under load, during a long search, and when a switch loses power.

    sudo .venv/bin/python benchmarks/lab_repair.py [--services 2000] [--cuts 5] [--release-cuts 3]

The network is germany50 and the flows are synthetic; every fourth is survivable. The link that most services
cross is cut under a probe in an unprotected flow, which was admitted last, and under unreserved packets
between the same hosts. Then all but three services are released, and the same link is cut again. Release
09d91b0, taken from this clone's history, then gets the same services and the same cut.

Exits with 1 unless, by the medians:
- the flow's gap under load is at most 3 times that under three services;
- all services are routed and protected again 4 times sooner than in release 09d91b0;
- the gap of a cut during a search, or of a transit switch's loss of power, is at most twice a plain cut's;
- and the event loop never stalls for over 100 ms.
"""

import argparse
import json
import socket
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise
from pathlib import Path
from statistics import median
from urllib.parse import urlsplit

from lab_support import WATCHED, Json, Targets, Watch, admit_all, germany50, remove_all, synthetic_flows, udp

from emulation.control import export_release
from emulation.lab import Lab
from emulation.system import LabError, network_namespace, run, wait_until
from optimizer.model import LinkKey, link_key, link_name
from optimizer.paths import plain_path

RELEASE = "09d91b0"
MBPS = 0.1
PROBE_MBPS, FRAME_BYTES = 1.0, 125  # one packet each millisecond
SETTINGS = {"hold_down_s": 0.1}
SEARCH_S = 2
POLL_S = 0.25
TIMEOUT_S = 120

SLOW_POLICY = """
import pathlib, time
from optimizer.flows.default import DefaultPolicy
from optimizer.model import Refusal

class Slow(DefaultPolicy):
    def admit(self, ledger, service, deadline):
        if service.id != "slow":
            return super().admit(ledger, service, deadline)
        if time.monotonic() < deadline:
            pathlib.Path(__file__).with_name("searching").touch()
        while time.monotonic() < deadline:
            pass
        return Refusal("TIMEOUT", "the search found nothing")
"""

# The release needs minutes to admit thousands of flows over REST, so its own code writes them to its store.
FILL_RELEASE_STORE = """
import json, pathlib, sys
from controller.settings import read_settings
from controller.store import Store
from optimizer.admission import Admission
from optimizer.files import read_document
from optimizer.model import Service

settings = read_settings(read_document(sys.argv[1]))
admission = Admission(settings.network)
for flow in json.load(sys.stdin):
    admission.commit(admission.add(Service(**flow)).steps)
store = Store(settings.store)
store.write({name: (booking, {}) for name, booking in admission.ledger.bookings.items()}, {})
store.close()
"""


@dataclass(frozen=True)
class Trial:
    """The link to cut, the probed flow's request, and an end of the link that the flow passes through."""

    link: LinkKey
    flow: Json
    transit: str


@dataclass(frozen=True)
class Outage:
    """What one failure cost. `repair_s` lasts until the last service changed state."""

    gap_ms: float
    unreserved_gap_ms: float
    repair_s: float


def links_of(service: Json) -> set[LinkKey]:
    return {link_key(*hop) for tunnel in service["tunnels"] for hop in pairwise(tunnel["path"])}


def choose_trial(lab: Lab, services: list[Json]) -> Trial:
    """Find the busiest link, and admit a flow to probe that crosses it, as its plain path does too."""
    crossings = Counter(link for service in services for link in sorted(links_of(service)))
    [(link, _)] = crossings.most_common(1)
    for src, dst in sorted({(each["src"], each["dst"]) for each in services if link in links_of(each)}):
        plain = plain_path(lab.network, src, dst)
        transits = [node for node in link if node not in (src, dst)]
        if plain and transits and link in {link_key(*hop) for hop in pairwise(plain)}:
            flow = {"id": "probed", "src": src, "dst": dst, "mbps": PROBE_MBPS, "match": udp(5001)}
            if link in links_of(lab.api.admit(**flow)):
                return Trial(link, flow, transits[0])
            lab.api.remove("probed").expect(200, 204)
    raise LabError(f"no flow to probe crosses {link_name(link)}; try more services")


@contextmanager
def state_changes(lab: Lab) -> Iterator[list[float]]:
    """Listen to the event stream. After the block, the list has the times when services changed state."""
    times: list[float] = []
    address = urlsplit(lab.api.url)
    with socket.create_connection((address.hostname, address.port)) as stream, ThreadPoolExecutor(1) as pool:
        stream.sendall(f"GET /v1/events HTTP/1.0\r\nHost: {address.netloc}\r\n\r\n".encode())
        reading = pool.submit(lambda: b"".join(iter(partial(stream.recv, 1 << 16), b"")))
        try:
            yield times
        finally:
            stream.shutdown(socket.SHUT_RDWR)
    for line in reading.result().split(b"\n")[:-1]:  # the last one may be cut short
        if line.startswith(b"data:") and (event := json.loads(line[5:]))["type"] == "state":
            times.append(event["time"])


def wait_settled(lab: Lab) -> None:
    """Wait until the controller has acted on every failure and recovery. Asks seldom, to add no load."""
    wanted = {"settled": True, "links": len(lab.network.links) - len(lab.fabric.links_cut)}

    def is_settled() -> bool:
        time.sleep(POLL_S)
        return wanted.items() <= lab.api.health().items()

    wait_until(is_settled, "the controller to settle", TIMEOUT_S)


def check_repaired(lab: Lab, link: LinkKey) -> None:
    """Raise unless every service avoids the link, and has every backup that the network still allows."""
    for service in lab.api.services():
        whole = service["state"] == "active" or service["degraded"].startswith("no backup can cover")
        if not whole or link in links_of(service):
            raise LabError(f"the controller has settled, but {service['id']} is not repaired: {service}")


def suffer(lab: Lab, trial: Trial, fail: Callable[[], None]) -> Outage:
    """Cause a failure under both probes, and wait for the repair."""
    ends = trial.flow["src"], trial.flow["dst"]
    if trial.link not in links_of(lab.api.service("probed")):
        raise LabError(f"the probed flow does not cross {link_name(trial.link)}")
    with state_changes(lab) as changes:
        reserved = lab.probe(*ends, PROBE_MBPS, trial.flow["match"], frame_bytes=FRAME_BYTES)
        unreserved = lab.probe(*ends, PROBE_MBPS, frame_bytes=FRAME_BYTES)
        time.sleep(0.3)
        failed_at = time.time()
        fail()
        wait_settled(lab)
        time.sleep(0.2)
        lab.traffic.stop_all()
    repair_s = max(changes) - failed_at if changes else float("nan")
    return Outage(reserved.result.longest_gap_ms, unreserved.result.longest_gap_ms, repair_s)


def cut(lab: Lab, trial: Trial, watch: Watch, name: str) -> Outage:
    with watch.phase(name):
        outage = suffer(lab, trial, partial(lab.cut, *trial.link))
    check_repaired(lab, trial.link)
    with watch.phase(f"{name}: link back"):
        lab.restore(*trial.link)
        wait_settled(lab)
    return outage


def cut_during_search(lab: Lab, trial: Trial, watch: Watch, searching: Path) -> Outage:
    """Cut the link while the policy computes for another request. It makes the file `searching` meanwhile."""
    searching.unlink(missing_ok=True)
    with watch.phase("cut during a search"), ThreadPoolExecutor(1) as client:
        client.submit(lab.api.add, **{**trial.flow, "id": "slow", "match": udp(5002)})
        wait_until(searching.exists, "the search to start")
        outage = suffer(lab, trial, partial(lab.cut, *trial.link))
    lab.restore(*trial.link)
    wait_settled(lab)
    return outage


def lose_power(lab: Lab, trial: Trial, watch: Watch) -> Outage:
    with watch.phase("transit switch loses power"):
        outage = suffer(lab, trial, partial(lab.power_off, trial.transit))
    with watch.phase("transit switch loses power: back"):
        lab.power_on(trial.transit)
        lab.wait_ready()
        wait_until(lambda: trial.link in links_of(lab.api.service("probed")), "the probed flow to go back")
        wait_settled(lab)
    return outage


def keep_three(lab: Lab, trial: Trial, services: list[Json]) -> None:
    """Release all but the probed flow and two that cross the link, one of each guarantee where there is."""
    crossing = [each for each in services if trial.link in links_of(each)]
    kept = {each["guarantee"]: each["id"] for each in crossing}.values()
    remove_all(lab, [each for each in services if each["id"] not in kept])
    wait_settled(lab)


def describe_load(lab: Lab, trial: Trial) -> str:
    services = lab.api.services()
    crossing = sum(trial.link in links_of(service) for service in services)
    return f"{crossing} of {len(services)} services cross {link_name(trial.link)}"


def measure_current(
    flows: list[Json], cuts: int, watch: Watch, folder: Path
) -> tuple[Trial, dict[str, list[Outage]]]:
    seen: dict[str, list[Outage]] = {}
    with network_namespace(), Lab(germany50(), settings=SETTINGS, env=WATCHED) as lab:
        with watch.phase("filling"):
            admit_all(lab, flows)
        services = lab.api.services()
        trial = choose_trial(lab, services)
        print(f"{lab.ovs.datapath} datapath; {describe_load(lab, trial)}")
        print(f"probed: {trial.flow['src']} to {trial.flow['dst']}; loses power: {trial.transit}", flush=True)
        wait_settled(lab)
        seen["cut under load"] = [cut(lab, trial, watch, "cut under load") for _ in range(cuts)]
        with watch.phase("releasing"):
            keep_three(lab, trial, services)
        seen["cut under three"] = [cut(lab, trial, watch, "cut under three") for _ in range(cuts)]

        (folder / "slow.py").write_text(SLOW_POLICY)
        lab.controller.settings.update(policy=str(folder / "slow.py"), deadline_s=SEARCH_S)
        lab.controller.restart()
        failures = {
            "plain cut": partial(cut, lab, trial, watch, "plain cut"),
            "cut during a search": partial(cut_during_search, lab, trial, watch, folder / "searching"),
            "transit switch loses power": partial(lose_power, lab, trial, watch),
        }
        for _ in range(cuts):
            for name, failure in failures.items():
                seen.setdefault(name, []).append(failure())
    return trial, seen


def measure_release(flows: list[Json], cuts: int, trial: Trial, source: Path) -> list[Outage]:
    with network_namespace(), Lab(germany50(), settings=SETTINGS, env=WATCHED, source=source) as lab:
        lab.controller.kill()  # its store now knows the cables and hosts
        command = [sys.executable, "-c", FILL_RELEASE_STORE, lab.workspace.folder / "settings.json"]
        run("env", "--chdir", source, *command, stdin=json.dumps([*flows, trial.flow]), timeout_s=600)
        lab.controller.start()
        lab.controller.wait_for(TIMEOUT_S, ready=True, settled=True, services=len(flows) + 1)
        print(f"release {RELEASE}: {describe_load(lab, trial)}", flush=True)
        return [cut(lab, trial, Watch(), RELEASE) for _ in range(cuts)]


def report(seen: dict[str, list[Outage]], targets: Targets) -> None:
    gap_ms = {name: median(each.gap_ms for each in outages) for name, outages in seen.items()}
    repair_s = {name: median(each.repair_s for each in outages) for name, outages in seen.items()}
    print(f"\n{'medians':30}{'gap, ms':>10}{'unreserved':>12}{'repaired, s':>13}   each gap")
    for name, outages in seen.items():
        unreserved_ms = median(each.unreserved_gap_ms for each in outages)
        gaps = " ".join(f"{each.gap_ms:.0f}" for each in outages)
        print(f"{name:30}{gap_ms[name]:10.1f}{unreserved_ms:12.1f}{repair_s[name]:13.2f}   {gaps}")
    under_load = gap_ms["cut under load"] / gap_ms["cut under three"]
    targets.at_most("gap under load, times that under three services", under_load, 3)
    if RELEASE in seen:
        sooner = repair_s[RELEASE] / repair_s["cut under load"]
        targets.at_least(f"all protected again, times sooner than {RELEASE}", sooner, 4)
    for name in ("cut during a search", "transit switch loses power"):
        targets.at_most(f"{name}, times a plain cut's gap", gap_ms[name] / gap_ms["plain cut"], 2)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--services", type=int, default=2000)
    parser.add_argument("--cuts", type=int, default=5, help="failures of each kind")
    parser.add_argument("--release-cuts", type=int, default=3, help=f"cuts under {RELEASE}; 0 leaves it out")
    arguments = parser.parse_args()
    flows = list(islice(synthetic_flows(germany50(), MBPS), arguments.services - 1))
    watch, targets = Watch(), Targets()
    with tempfile.TemporaryDirectory() as folder:
        source = export_release(RELEASE, Path(folder, "release")) if arguments.release_cuts else None
        trial, seen = measure_current(flows, arguments.cuts, watch, Path(folder))
        if source:
            seen[RELEASE] = measure_release(flows, arguments.release_cuts, trial, source)
    report(seen, targets)
    targets.stalls(watch.stalls)
    return targets.exit_status


if __name__ == "__main__":
    sys.exit(main())
