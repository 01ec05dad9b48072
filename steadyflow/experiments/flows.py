"""Critical flows: what each guarantee costs in acceptance, throughput and time.

Section VII of Yu, Xue and Zhang, "The Critical Network Flow Problem", with policy `default` added.
"""

import time
from collections.abc import Iterator
from statistics import fmean
from typing import Any

from optimizer.admission import Admission
from optimizer.files import load_network
from optimizer.flows import workload
from optimizer.flows.best_effort import best_effort_rates
from optimizer.model import Guarantee, Network
from optimizer.simulation import play
from steadyflow.experiments import Report, Results, Row, Run

SCHEMES: dict[str, tuple[str, Guarantee]] = {
    "cfp": ("cfp", "basic"),
    "mcfp": ("mcfp", "migratable"),
    "default-migratable": ("default", "migratable"),
    "scfp": ("scfp", "survivable"),
    "scfp-heuristic": ("scfp-heuristic", "survivable"),
    "default-survivable": ("default", "survivable"),
}
PROTECTING = [scheme for scheme, (_, guarantee) in SCHEMES.items() if guarantee == "survivable"]
NSFNET = "sndlib/nobel-us"
NETWORKS = [NSFNET, "sndlib/polska", "sndlib/geant"]
SWEEPS: dict[str, tuple[str, list[float], list[float]]] = {
    "nodes": ("Nodes", [10, 15, 20, 25, 30], [10, 18]),
    "connectivity": ("Waxman alpha and beta", [0.4, 0.5, 0.6, 0.7, 0.8], [0.5, 0.7]),
    "critical_ratio": ("Share of critical requests", [0.1, 0.3, 0.5, 0.7, 0.9], [0.3, 0.7]),
    "demand_mbps": ("Mean demand (Mbit/s)", [55, 110, 165, 220, 275], [110, 220]),
    "key_ratio": ("Share of links protected", [0.2, 0.4, 0.6, 0.8, 1.0], [0.2, 0.6, 1.0]),
}
"""For each parameter of the random networks: its label, its values, and those of a quick run."""
ACCEPTED, TIME = "Accepted (%)", "CPU time for a request (ms)"


def runs(quick: bool) -> Iterator[Run]:
    def run(part: str, function: Any, seed: int, **parameters: Any) -> Run:
        return Run(function, parameters, seed, labels={"part": part, **parameters})

    for scheme in SCHEMES:
        for network in NETWORKS[:1] if quick else NETWORKS:
            for seed in range(2 if quick else 20):
                yield run(
                    "online", online, seed, scheme=scheme, network=network, requests=300 if quick else 500
                )
        for name, (_, values, quick_values) in SWEEPS.items():
            if name != "key_ratio" or scheme in PROTECTING:
                for value in quick_values if quick else values:
                    for seed in range(1 if quick else 5):
                        yield run(
                            name, online, seed, scheme=scheme, requests=80 if quick else 500, **{name: value}
                        )
    for scheme in PROTECTING:
        for network in NETWORKS[:1] if quick else [*NETWORKS, "waxman"]:
            for load in (0.2, 0.4, 0.6, 0.8, 1.0):
                for seed in range(2 if quick else 20):
                    yield run(
                        "offline",
                        offline,
                        seed,
                        scheme=scheme,
                        network=network,
                        load=load,
                        requests=20 if quick else 50,
                    )


def online(
    seed: int,
    scheme: str,
    requests: int,
    network: str = "waxman",
    nodes: int = 15,
    connectivity: float | None = None,
    critical_ratio: float = 0.5,
    demand_mbps: float = 165,
    key_ratio: float = 1.0,
) -> Row:
    """Requests come and go. Poisson arrivals see time averages, so every fifth samples the throughput."""
    policy, guarantee = SCHEMES[scheme]
    graph = workload.with_key_links(_network(network, seed, nodes, connectivity), seed, key_ratio)
    demands = (demand_mbps * 30 / 165, demand_mbps * 300 / 165)
    events = workload.online_events(
        graph, seed, requests, critical_ratio=critical_ratio, demand_mbps=demands, guarantee=guarantee
    )
    admission = Admission(graph, policy)
    reasons, cpu_ms, sharing, not_sharing, arrivals = [], [], [], [], 0
    started = time.process_time()
    for outcome in play(admission, events):
        if request := outcome.event.add:
            if request.guaranteed:
                cpu_ms.append(1000 * (time.process_time() - started))
                reasons.append(outcome.decision.refusal and outcome.decision.refusal.reason)
            arrivals += 1
            if arrivals % 5 == 0 and network != "waxman":
                sharing.append(sum(best_effort_rates(admission.ledger).values()))
                if scheme in PROTECTING:
                    not_sharing.append(sum(best_effort_rates(admission.ledger, lend_backup=False).values()))
        started = time.process_time()
    return {
        "accepted_percent": _mean([100.0 * (reason is None) for reason in reasons]),
        "timeouts": reasons.count("TIMEOUT"),
        "cpu_ms": _mean(cpu_ms),
        "best_effort_mbps": _mean(sharing),
        "best_effort_unshared_mbps": _mean(not_sharing),
    }


def offline(seed: int, scheme: str, network: str, load: float, requests: int) -> Row:
    """Each request is tried alone on the same loaded network."""
    policy, guarantee = SCHEMES[scheme]
    graph = workload.with_background_load(_network(network, seed), seed, load)
    admission = Admission(graph, policy)
    tries = workload.random_requests(graph, seed, requests, guarantee=guarantee)
    return {"accepted_percent": fmean(100.0 * (admission.add(request).refusal is None) for request in tries)}


def summarise(results: Results, report: Report) -> None:
    report.text(
        "The workload is synthetic: links of 100 to 1000 Mbit/s, Poisson arrivals, and flows that are "
        "best-effort or else split, at 30 to 300 Mbit/s. Named networks are SNDlib's; NSFNet is nobel-us."
    )
    _summarise_online(results.where(part="online"), report)
    for name, (label, _, _) in SWEEPS.items():
        sweep = results.where(part=name)
        report.heading(f"Random networks: {label}")
        report.summary(label, sweep, [name, "scheme"], {"accepted_percent": ACCEPTED, "cpu_ms": TIME})
        report.lines(
            f"Acceptance by {name}", sweep, name, "accepted_percent", "scheme", xlabel=label, ylabel=ACCEPTED
        )
        report.lines(
            f"Time by {name}", sweep, name, "cpu_ms", "scheme", xlabel=label, ylabel=TIME, yscale="log"
        )
    by_ratio = results.where(part="key_ratio").estimates("accepted_percent", ["scheme", "key_ratio"])
    for (scheme, ratio), estimate in by_ratio.items():
        report.figure(_key(scheme, f"key_links_{100 * ratio:.0f}_accepted_percent"), estimate)
    report.heading("Offline: one request at a time on a loaded network")
    loaded = results.where(part="offline")
    report.summary(
        "Offline acceptance", loaded, ["network", "load", "scheme"], {"accepted_percent": ACCEPTED}
    )
    for network in loaded.distinct("network"):
        rows = loaded.where(network=network)
        report.bars(
            f"Offline acceptance on {network}",
            rows,
            "load",
            "accepted_percent",
            "scheme",
            ylabel=ACCEPTED,
            ylim=(0, 100),
        )
    for (scheme,), estimate in loaded.where(network=NSFNET).estimates("accepted_percent", ["scheme"]).items():
        report.figure(_key(scheme, "offline_accepted_percent"), estimate)


def _summarise_online(results: Results, report: Report) -> None:
    metrics = {
        "accepted_percent": ACCEPTED,
        "cpu_ms": TIME,
        "timeouts": "Timeouts",
        "best_effort_mbps": "Best-effort (Mbit/s)",
        "best_effort_unshared_mbps": "Without sharing (Mbit/s)",
    }
    report.heading("Online: requests come and go")
    report.summary("Named networks", results, ["network", "scheme"], metrics)
    report.bars(
        "Acceptance", results, "network", "accepted_percent", "scheme", ylabel=ACCEPTED, ylim=(0, 100)
    )
    report.text(
        "Best-effort throughput is the most that the capacity left over could carry. Without sharing it "
        "leaves idle backups alone, as under scfp-ns and scfp-heuristic-ns, which admit the same flows."
    )
    bars = [
        [{"scheme": row["scheme"], "backups": label, "mbps": row[metric]}]
        for row in results.where(network=NSFNET)
        if row["scheme"] in PROTECTING
        for label, metric in (("lent", "best_effort_mbps"), ("not lent", "best_effort_unshared_mbps"))
    ]
    report.bars(
        "Best-effort throughput on NSFNet",
        Results(lambda: bars),
        "scheme",
        "mbps",
        "backups",
        ylabel="Mbit/s",
        ylim=(0, None),
    )
    for (scheme,), estimates in results.where(network=NSFNET).summary(list(metrics), ["scheme"]).items():
        for metric, estimate in estimates.items():
            report.figure(_key(scheme, metric), estimate)


def _network(source: str, seed: int, nodes: int = 15, connectivity: float | None = None) -> Network:
    shape = {"nodes": nodes, "alpha": connectivity or 0.5, "beta": connectivity or 0.6, "seed": seed}
    return workload.with_random_capacities(
        load_network(source, **shape if source == "waxman" else {}).network, seed
    )


def _key(scheme: str, metric: str) -> str:
    return f"{scheme.replace('-', '_')}_{metric}"


def _mean(values: list[float]) -> float | None:
    return fmean(values) if values else None
