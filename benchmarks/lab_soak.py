"""A soak of the live controller: many clients, some invalid requests, and links failing among them.

    sudo .venv/bin/python benchmarks/lab_soak.py [--requests 10000] [--clients 20]

Exits with 1 if a link is ever overbooked, a rule is left behind, an answer is a server error, or memory
grows by more than a tenth over the last three quarters of the run.
"""

import argparse
import random
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise

import psutil

from emulation.lab import Lab
from emulation.system import network_namespace
from optimizer.files import load_network

CAPACITY_MBPS = 20
FLAWS = (
    {"mbps": -1},
    {"src": "Atlantis"},
    {"guarantee": "gold"},
    {"colour": "red"},
    {"match": {"dst_port": 1}},
)


def client(lab: Lab, number: int, requests: int, answers: Counter[int]) -> None:
    chance, nodes, mine = random.Random(number), sorted(lab.hosts), []
    for turn in range(requests):
        choice = chance.random()
        src, dst = chance.sample(nodes, 2)
        service = {
            "id": f"c{number}-{turn}",
            "src": src,
            "dst": dst,
            "mbps": chance.randint(1, 6),
            "guarantee": chance.choice(["migratable", "survivable", "best-effort"]),
            "split": chance.random() < 0.3,
            "match": {"protocol": "udp", "dst_port": 1 + number * requests + turn},
        }
        if choice < 0.1:
            reply = lab.api.add(**{**service, **chance.choice(FLAWS)})
        elif mine and choice < 0.2:
            reply = lab.api.resize(chance.choice(mine), service["mbps"])
        elif mine and choice < 0.3:
            reply = lab.api.request("GET", f"/v1/services/{chance.choice(mine)}")
        elif len(mine) > 2 or (mine and choice < 0.5):
            reply = lab.api.remove(mine.pop(chance.randrange(len(mine))))
        elif (reply := lab.api.add(**service)).status == 201:
            mine.append(service["id"])
        answers[reply.status] += 1


def fullest_link(lab: Lab) -> float:
    """The greatest share of a link that is promised, under any failure, counted from the listed tunnels."""

    def load(tunnels: list[dict]) -> Counter:
        total: Counter = Counter()
        for tunnel in tunnels:
            for arc in pairwise(tunnel["path"]):
                total[arc] += tunnel["mbps"]
        return total

    working: Counter = Counter()
    extra: dict[str, Counter] = {"": Counter()}
    for service in lab.api.services():
        if service["granted"] != "best-effort":
            working.update(own := load(service["tunnels"]))
            for backup in service["backups"]:
                extra.setdefault(str(backup["link"]), Counter()).update(load(backup["tunnels"]) - own)
    return max(max((working + more).values(), default=0) for more in extra.values()) / CAPACITY_MBPS


def memory_mb(lab: Lab) -> float:
    controller = psutil.Process(lab.controller.pid)
    return sum(process.memory_info().rss for process in (controller, *controller.children())) / 1e6


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--requests", type=int, default=10_000)
    parser.add_argument("--clients", type=int, default=20)
    arguments = parser.parse_args()
    network = load_network("sndlib/nobel-us", capacity_mbps=CAPACITY_MBPS, delay_ms=0).network
    settings = {
        "drain_ms": 1,
        "hold_down_s": 0.1,
        "deadline_s": 0.2,
    }  # no traffic runs, so nothing has to drain
    answers: Counter[int] = Counter()
    chance, cuts, fullest, memory = random.Random(0), 0, 0.0, []
    with (
        network_namespace(),
        Lab(network, settings=settings) as lab,
        ThreadPoolExecutor(arguments.clients) as pool,
    ):
        empty, started, cut = lab.tables(), time.monotonic(), None
        each = arguments.requests // arguments.clients
        clients = [pool.submit(client, lab, number, each, answers) for number in range(arguments.clients)]
        while wait(clients, timeout=1.5).not_done:
            fullest = max(fullest, fullest_link(lab))
            memory.append((answers.total(), memory_mb(lab)))
            if cut:
                lab.restore(*cut)
                cut = None
            else:
                lab.cut(*(cut := chance.choice(network.links).key))
                cuts += 1
        for finished in clients:
            finished.result()
        seconds = time.monotonic() - started
        lab.reset()
        leaked = sum(len(set(rules) ^ set(empty[node])) for node, rules in lab.tables().items())
        tracebacks = lab.controller.log().count("Traceback")
    statuses = dict(sorted(answers.items()))
    early, late = next(mb for done, mb in memory if done >= arguments.requests / 4), memory[-1][1]
    print(f"{answers.total()} requests in {seconds:.0f} s, with {cuts} cuts; answers: {statuses}")
    print(f"fullest link: {fullest:.2%}; rules leaked: {leaked}; tracebacks: {tracebacks}")
    print(f"controller and worker: {early:.0f} MB after a quarter, {late:.0f} MB at the end")
    errors = sum(count for status, count in answers.items() if status >= 500)
    return int(fullest > 1 + 1e-6 or bool(leaked or errors or tracebacks) or late > 1.1 * early)


if __name__ == "__main__":
    sys.exit(main())
