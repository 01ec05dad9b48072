"""Service chains: power, acceptance, path stretch, delay tolerance and time on nobel-eu.

The evaluation of Varasteh, Design, Implementation, and Evaluation of Network Resource Allocation and
Reconfiguration Algorithms, Section 2.6, with synthetic requests.
"""

import resource
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from statistics import fmean

from optimizer.admission import Admission
from optimizer.chains.bound import most_accepted
from optimizer.chains.layout import Layout
from optimizer.chains.planner import delay_ms, plan_chains
from optimizer.chains.power import cores_in_use, network_power_w, power_w, server_power_w
from optimizer.chains.room import processing_ms
from optimizer.chains.workload import draw_requests
from optimizer.files import load_network
from optimizer.ledger import Ledger
from optimizer.model import Network, Service
from optimizer.model.functions import Catalogue, HoluOptions
from optimizer.planning import Budget
from steadyflow.experiments import Report, Results, Row, Run
from steadyflow.planners.chains import verify

POLICIES = ("default", "holu", "cpvnf", "bcsp")
METHODS = ("exact", *POLICIES)
LOADS = (25, 50, 100, 200, 300, 400, 500)
BOUNDS_MS = (10, 15, 20, 30, 40, 60, 80, 100, 150)
"""The paper starts at 80 ms, where nothing binds on links of 5 microseconds a kilometre."""
TOLERANCE_MBPS = 4.0
VARIANT_BOUND_MS = 15
EXACT_LIMIT_S = 60


def runs(quick: bool) -> Iterator[Run]:
    for requests, seed in product((10, 25) if quick else (5, 10, 15, 25), range(30)):
        yield Run(few_requests, {"requests": requests}, seed)
    for seed in range(5 if quick else 30):
        yield Run(saturation, {}, seed)
    for requests, seed in product((100,) if quick else (25, 100, 500), range(2)):
        yield from (Run(tolerance, {"requests": requests, "bound_ms": bound}, seed) for bound in BOUNDS_MS)
    for seed in range(3 if quick else 10):
        yield Run(holu_variants, {}, seed)


def few_requests(seed: int, requests: int) -> Iterator[Row]:
    """Every method beside the exact model's bound."""
    network = _network(seed)
    chains = draw_requests(network, requests, seed)
    started = time.process_time()
    plan = plan_chains(network, chains, "exact", Budget(EXACT_LIMIT_S))
    cpu_s = time.process_time() - started
    verify(plan)
    assert plan.bound
    best = Ledger(network)
    best.apply({booking.service.id: booking for booking in plan.timeline[0].bookings})
    race = _Race(network)
    race.offer(chains)
    exact = {"method": "exact", **_state(best, requests), "request_ms": 1000 * cpu_s / requests}
    for row in ({**exact, "proved": plan.objective == plan.bound}, *race.rows()):
        yield {"part": "few", **row, "above_optimum_pct": 100 * (row["power_w"] / plan.bound - 1)}


def saturation(seed: int) -> Iterator[Row]:
    network = _network(seed)
    chains, race = draw_requests(network, LOADS[-1], seed), _Race(network)
    for load in LOADS:
        race.offer(chains[race.offered : load])
        allowed = most_accepted(Layout(network), chains) if load == LOADS[-1] else None
        for row in race.rows():
            share = (
                {"cores_allow": allowed, "of_allowed_pct": 100 * row["accepted"] / allowed} if allowed else {}
            )
            yield {"part": "load", "requests": load, **row, **share, "peak_mb": _peak_mb()}


def tolerance(seed: int, requests: int, bound_ms: float) -> Iterator[Row]:
    network = _network(seed)
    race, terms = _Race(network), {"mbps": TOLERANCE_MBPS, "max_delay_ms": bound_ms}
    race.offer([chain.model_copy(update=terms) for chain in draw_requests(network, requests, seed)])
    return ({"part": "tolerance", **row} for row in race.rows())


def holu_variants(seed: int) -> Iterator[Row]:
    """Under a tight bound, as the selection matters only once a first choice of servers has failed."""
    network = _network(seed)
    terms = {"max_delay_ms": VARIANT_BOUND_MS}
    chains = [chain.model_copy(update=terms) for chain in draw_requests(network, 50, seed)]
    for centrality, selection in product(("closeness", "betweenness", "katz"), ("lsd", "hnr")):
        options = HoluOptions.model_validate({"centrality": centrality, "selection": selection})
        race = _Race(replace(network, catalogue=Catalogue(holu=options)), ["holu"])
        race.offer(chains)
        yield {"part": "variants", "centrality": centrality, "selection": selection, **next(race.rows())}


class _Race:
    """The policies take each request in turn, so that a busy machine slows them alike."""

    def __init__(self, network: Network, policies: Sequence[str] = POLICIES) -> None:
        self.offered = 0
        self._admissions = {policy: Admission(network, policy) for policy in policies}
        self._cpu_s = dict.fromkeys(policies, 0.0)

    def offer(self, chains: Sequence[Service]) -> None:
        turns = list(self._admissions.items())
        for chain in chains:
            self.offered += 1
            turns.append(turns.pop(0))  # whoever goes first meets the coldest caches
            for policy, admission in turns:
                started = time.process_time()
                decision = admission.add(chain)
                self._cpu_s[policy] += time.process_time() - started
                admission.commit(decision.steps)

    def rows(self) -> Iterator[Row]:
        for policy, admission in self._admissions.items():
            request_ms = 1000 * self._cpu_s[policy] / self.offered
            yield {"method": policy, **_state(admission.ledger, self.offered), "request_ms": request_ms}


def _network(seed: int) -> Network:
    return load_network("sndlib/nobel-eu", capacity_mbps=[6000, 10_000], cores=16, seed=seed).network


def _state(ledger: Ledger, offered: int) -> Row:
    network, accepted = ledger.network, len(ledger.bookings)
    least_ms, index = Layout(network).least_delay_ms, network.node_index
    stretches_ms = [
        delay_ms(network, booking)
        - processing_ms(network, booking.service)
        - least_ms.item(index[booking.service.src], index[booking.service.dst])
        for booking in ledger.bookings.values()
    ]
    return {
        "accepted": accepted,
        "accepted_pct": 100 * accepted / offered,
        "power_w": power_w(ledger),
        "server_w": server_power_w(ledger),
        "network_w": network_power_w(ledger),
        "w_per_chain": power_w(ledger) / accepted if accepted else None,
        "servers": len(cores_in_use(ledger)),
        "stretch_ms": fmean(stretches_ms) if accepted else None,
        "most_stretch_ms": max(stretches_ms, default=None),
    }


def _peak_mb() -> float:
    """Of the whole worker, with whatever it has run before."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def summarise(results: Results, report: Report) -> None:
    few, load, tight = (results.where(part=part) for part in ("few", "load", "tolerance"))
    full = load.where(requests=LOADS[-1])
    _figures(few, full, tight, report)

    report.heading("Power")
    report.text(
        "Each method beside the exact model's proved bound. The paper's Holu is 19.3% above its optimum."
    )
    metrics = {"power_w": "Total (W)", "network_w": "Network (W)", "server_w": "Servers (W)"}
    metrics |= {"servers": "Servers", "above_optimum_pct": "Above the optimum (%)"}
    report.summary("Power", few, by=["requests", "method"], metrics=metrics)
    report.bars("Power above the optimum", few, "requests", "above_optimum_pct", "method", ylabel="%")
    report.lines("Power for each accepted chain", load, "requests", "w_per_chain", "method", ylabel="W")

    report.heading("Acceptance")
    report.lines("Accepted requests", load, "requests", "accepted_pct", "method", ylabel="Accepted (%)")
    metrics = {
        "accepted": "Accepted",
        "of_allowed_pct": "Of what the cores allow (%)",
        "power_w": "Power (W)",
    }
    report.summary(f"Of {LOADS[-1]} requests", full, by=["method"], metrics=metrics)

    report.heading("Path stretch")
    report.text("A chain's delay on links, less that of the quickest path between its ends.")
    metrics = {"stretch_ms": "Mean (ms)", "most_stretch_ms": "Largest (ms)"}
    report.summary("Path stretch at 25 requests", few.where(requests=25), by=["method"], metrics=metrics)

    report.heading("Delay tolerance")
    report.text(
        f"Every request has {TOLERANCE_MBPS:g} Mbit/s and the same bound. The tightest lie below many paths."
    )
    for requests in tight.distinct("requests"):
        labels = {"xlabel": "Delay bound (ms)", "ylabel": "Accepted (%)"}
        title = f"Acceptance of {requests} requests"
        report.lines(title, tight.where(requests=requests), "bound_ms", "accepted_pct", "method", **labels)

    report.heading("Time")
    report.text("CPU time from a request to its verified allocation, as the mean over all requests so far.")
    report.lines("Time for a request", load, "requests", "request_ms", "method", ylabel="ms")
    report.summary(
        "Time at 25 requests", few.where(requests=25), ["method"], {"request_ms": "A request (ms)"}
    )

    report.heading("Holu's variants")
    metrics = {
        "accepted_pct": "Accepted (%)",
        "w_per_chain": "Power a chain (W)",
        "request_ms": "A request (ms)",
    }
    title = f"50 requests with a bound of {VARIANT_BOUND_MS} ms"
    report.summary(title, results.where(part="variants"), by=["centrality", "selection"], metrics=metrics)


def _figures(few: Results, full: Results, tight: Results, report: Report) -> None:
    for method, requests in product(METHODS, (10, 25)):
        rows = few.where(method=method, requests=requests)
        report.figure(f"{method}_power_w_{requests}", rows.mean("power_w"))
        report.figure(f"{method}_above_optimum_pct_{requests}", rows.mean("above_optimum_pct"))
    for method in METHODS:
        report.figure(f"{method}_stretch_ms", few.where(method=method, requests=25).mean("stretch_ms"))
        report.figure(
            f"{method}_request_ms_first_25", few.where(method=method, requests=25).mean("request_ms")
        )
    report.figure("exact_proved_pct", 100 * few.mean("proved"))
    report.figure("cores_allow_500", full.mean("cores_allow"))
    for policy in POLICIES:
        rows = full.where(method=policy)
        report.figure(f"{policy}_accepted_500", rows.mean("accepted"))
        report.figure(f"{policy}_of_allowed_pct", rows.mean("of_allowed_pct"))
        report.figure(f"{policy}_request_ms", rows.mean("request_ms"))
        report.figure(
            f"{policy}_accepted_pct_at_15_ms", tight.where(method=policy, bound_ms=15).mean("accepted_pct")
        )
    report.figure("peak_mb", max(full.values("peak_mb"), default=None))
