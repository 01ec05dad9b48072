"""Services that follow moving users (Varasteh, chapters 4 and 5)."""

import math
import random
import time
from collections.abc import Iterable, Iterator, Sequence
from importlib.util import find_spec
from typing import Any

from optimizer.files import Document, load_scenario, read_scenario
from optimizer.mobility import methods
from optimizer.mobility.delay import rules
from optimizer.mobility.delay.literal import literal_homa
from optimizer.mobility.delay.room import total_ms
from optimizer.mobility.figo.agent import STEPS, train_agent
from optimizer.mobility.instance import Instance, Outcome
from optimizer.mobility.plans import plan_of
from optimizer.mobility.section import Section
from optimizer.planning import Budget
from steadyflow.examples import example_path
from steadyflow.experiments import Report, Results, Row, Run
from steadyflow.planners import make_plan, planner

COST_METHODS = ("exact", "default", "static", "ubu", "tbt", "baseline")
DELAY_METHODS = ("exact", "default", "homa", "md", "mc", "tbr")
TIME_LIMIT_S = 300.0
_QUICK_LIMIT_S = 60.0


def section_of(objective: str, seed: int, flights: int, slots: int | None = None, **keys: Any) -> Section:
    """The paper's setting on cost266. Its factor on reconfiguration delays is drawn between 0 and 2."""
    keys = {"reconfiguration_factor": random.Random(seed).uniform(0, 2), **keys}
    keys |= {"objective": objective, "seed": seed, "flights": {"count": flights, "slots": slots}}
    data = {"network": {"source": "sndlib/cost266", "capacity_mbps": 2000}, "mobility": keys}
    return read_scenario(Document.from_data(data)).section("mobility")


def _instance(section: Section) -> Instance:
    return Instance(section.network, section.forecasts(section.keys.objective or "cost")[0][1])


def _verified(instance: Instance, outcome: Outcome, method: str) -> Row:
    plan = plan_of(instance, outcome, method, None)
    planner("mobility").verify(plan)
    return {"method": method, "objective": plan.objective, "bound": plan.bound, **plan.details["figures"]}


def _compared(section: Section, names: Sequence[str], seconds: float) -> Iterator[Row]:
    """Gaps count from the bound that the first method, the exact one, has proved."""
    bound = None
    for name in names:
        instance, budget, started = _instance(section), Budget(seconds), time.monotonic()
        method = methods.method_named(name, instance.problem.objective, section, budget, 0)
        outcome = method(instance, budget, 0)
        took_s, row = time.monotonic() - started, _verified(instance, outcome, name)
        bound = row["bound"] if name == "exact" else bound
        yield {**row, "took_s": took_s, "gap_pct": _gap_pct(row["objective"], bound)}


def _gap_pct(objective: float, bound: float | None) -> float | None:
    return round(100 * (objective / bound - 1), 6) + 0.0 if bound else None


def least_cost(
    seed: int, part: str, flights: int, slots: int, weight: float, seconds: float
) -> Iterator[Row]:
    section = section_of("cost", seed, flights, slots, migration_weight=weight)
    return _compared(section, COST_METHODS if part == "cost" else ("exact", "static"), seconds)


def least_delay(seed: int, part: str, flights: int, capacity: str, seconds: float) -> Iterator[Row]:
    section = section_of("delay", seed, flights, datacenter_capacity=capacity)
    yield from (rows := list(_compared(section, DELAY_METHODS, seconds)))
    looser = section_of("delay", seed, flights, datacenter_capacity=capacity, threshold_ms=40)
    for row in _compared(looser, ["tbr"], seconds):
        yield {**row, "method": "tbr at 40 ms", "gap_pct": _gap_pct(row["objective"], rows[0]["bound"])}


def homa_speed(seed: int, part: str, flights: int, capacity: str = "medium") -> Row:
    """CPU times. Homa's includes finding the stations in range, as the literal one's does."""
    section = section_of("delay", seed, flights, datacenter_capacity=capacity)
    problem, started = section.forecasts("delay")[0][1], time.process_time()
    schedule = methods.homa(instance := Instance(section.network, problem))
    fast_s, started = time.process_time() - started, time.process_time()
    literal_ms, sequences = literal_homa(section.network, problem)
    literal_s = time.process_time() - started
    ours = [
        [problem.datacenters[plan.routes[user, 0].datacenter].node for plan in schedule.values()]
        for user in range(flights)
    ]
    same = ours == sequences and math.isclose(total_ms(instance, schedule), literal_ms)
    return {"homa_s": fast_s, "literal_s": literal_s, "speedup": literal_s / fast_s, "same": int(same)}


def figo(seed: int, part: str, move_ms: float, steps: int) -> Iterator[Row]:
    """On 100 flights between pairs of airports that the training leaves out."""
    section = section_of("delay", seed, 100, reconfiguration_ms=move_ms, reconfiguration_factor=0)
    instance, agent = _instance(section), train_agent(section, steps, seed)
    bound = methods.least_delay(instance, Budget(TIME_LIMIT_S), seed).bound
    for name, rule in (("figo", agent.choose), ("greedy", rules.greedy)):
        row = _verified(instance, Outcome(rules.follow(instance, rule)), name)
        yield {**row, "gap_pct": _gap_pct(row["objective"], bound)}


def runs(quick: bool) -> Iterable[Run]:
    seeds, limit = range(2 if quick else 10), {"seconds": _QUICK_LIMIT_S if quick else TIME_LIMIT_S}
    for seed in seeds:
        for flights in (5, 20) if quick else (5, 10, 20):
            yield Run(
                least_cost, {"part": "cost", "flights": flights, "slots": 7, "weight": 0.5, **limit}, seed
            )
        for slots in (3, 7):
            for weight in (0.1, 0.4, 1.0):
                sizes = {"flights": 3 if quick else 10, "slots": slots}
                yield Run(least_cost, {"part": "weights", **sizes, "weight": weight, **limit}, seed)
        for flights, capacity in ((20, "low"), (50, "low"), (100, "low"), (50, "medium"), (50, "high")):
            yield Run(least_delay, {"part": "delay", "flights": flights, "capacity": capacity, **limit}, seed)
    yield Run(homa_speed, {"part": "speed", "flights": 50})
    if find_spec("torch") and find_spec("gymnasium"):
        for seed in range(1 if quick else 3):
            for move_ms in (25,) if quick else (5, 25):
                yield Run(
                    figo, {"part": "figo", "move_ms": move_ms, "steps": STEPS // 2 if quick else STEPS}, seed
                )


def summarise(results: Results, report: Report) -> None:
    report.text(
        "The core is cost266. Flights and ground stations are synthetic. Every plan has been verified, and "
        "a gap counts from a proved bound, so it is never understated."
    )
    _cost(results, report)
    _delay(results, report)
    report.heading("Three flights")
    from steadyflow.planners._flightmap import draw_map

    with report.axes("Least cost on the map") as axes:
        axes.figure.set_size_inches(9, 7)
        draw_map(
            axes, make_plan("mobility", load_scenario(example_path("mobility-cost")), "exact", Budget(60))
        )


def _bars(report: Report, title: str, results: Results, x: str, y: str, **settings: str) -> None:
    """With few seeds the intervals are wide, so the axis fits the values."""
    top = 1.2 * max(results.values(y), default=0) or 1
    report.bars(title, results, x, y, "method", **settings, ylim=(0, top))


def _cost(results: Results, report: Report) -> None:
    cost, weights = results.where(part="cost"), results.where(part="weights")
    for method in ("default", "ubu", "tbt"):
        key = "cost_gap_pct" if method == "default" else f"{method}_gap_pct"
        report.figure(key, cost.where(flights=20, method=method).mean("gap_pct"))
    report.heading("Least cost")
    metrics = {"objective": "cost", "gap_pct": "gap (%)", "vm_cost": "VMs", "routing_cost": "routing"}
    metrics |= {"migrations": "migrations", "took_s": "seconds"}
    report.summary("Long flights", cost, by=["flights", "method"], metrics=metrics)
    _bars(report, "Cost above the optimum", cost, "flights", "gap_pct", ylabel="gap (%)", yscale="symlog")
    _bars(report, "Cost of VMs", cost, "flights", "vm_cost", ylabel="cost")
    _bars(report, "Cost of routing", cost, "flights", "routing_cost", ylabel="cost")
    for metric, label in (("gap_pct", "cost above the optimum (%)"), ("migrations", "migrations")):
        title = f"Static against mobility-aware, on flights of 3 and 7 slots: {label}"
        report.lines(
            title, weights, "weight", metric, ["method", "slots"], xlabel="migration weight", ylabel=label
        )


def _delay(results: Results, report: Report) -> None:
    delay, speed, learnt = (results.where(part=part) for part in ("delay", "speed", "figo"))
    low, fifty = delay.where(capacity="low"), delay.where(flights=50)
    report.figure("delay_gap_pct", low.where(method="default").mean("gap_pct"))
    report.figure("homa_gap_pct", low.where(method="homa").mean("gap_pct"))
    report.figure("homa_speedup", speed.mean("speedup"))
    report.figure("homa_equals_literal", speed.mean("same"))
    for method in ("figo", "greedy"):
        report.figure(f"{method}_gap_pct", learnt.where(method=method).mean("gap_pct"))
    report.heading("Least delay")
    metrics = {
        "delay_ms": "mean delay (ms)",
        "gap_pct": "gap (%)",
        "reconfigurations": "moves",
        "took_s": "seconds",
    }
    report.summary("Six data centres", delay, by=["capacity", "flights", "method"], metrics=metrics)
    _bars(report, "Delay at low capacity", low, "flights", "delay_ms", ylabel="mean delay (ms)")
    _bars(report, "Delay above the optimum, 50 flights", fifty, "capacity", "gap_pct", ylabel="gap (%)")
    _bars(report, "Reconfigurations, 50 flights", fifty, "capacity", "reconfigurations")
    times = {"literal_s": "literal (s)", "homa_s": "Homa (s)", "speedup": "ratio"}
    report.summary("Homa beside a literal Algorithm 5", speed, by=["flights"], metrics=times)
    if learnt.values("gap_pct"):
        labels = {"xlabel": "reconfiguration delay (ms)", "ylabel": "gap (%)"}
        report.bars("Figo on flights that it has not seen", learnt, "move_ms", "gap_pct", "method", **labels)
        report.summary("Figo", learnt, by=["move_ms", "method"], metrics={"gap_pct": "gap (%)"})
    else:
        report.text("Figo is left out: pip install '.[rl]' in the clone adds it.")
