"""The cost of flexibility: a genetic algorithm on AT&T's network.

The example of Martínez Alba et al., Modeling the Cost of Flexibility in Communication Networks, section IV.
"""

import time
from collections.abc import Iterator
from itertools import islice, product

import numpy as np

from optimizer.files import load_network
from optimizer.flexibility.assessment import largest_gap
from optimizer.flexibility.costs import Degradation, PhaseRates, Rates
from optimizer.flexibility.distributions import Distribution, Samples, parse_distribution, uniform
from optimizer.flexibility.example import demands, readiness_cost
from optimizer.flexibility.genetic import search
from optimizer.flexibility.model import Model
from optimizer.flexibility.simulation import simulate
from optimizer.flexibility.system import independent_system
from steadyflow.experiments import Report, Results, Row, Run

PAPER_FLEXIBILITY = {250: 0.35, 750: 0.55, 1250: 0.64, 1750: 0.7, 2250: 0.73, 2750: 0.75}
PAPER_SECONDS_PER_CANDIDATE = 0.016
PAPER_POPULATION = 1750
SMALL_POPULATIONS = (20, 80)
MEAN_FLOWS, OTHER_MEAN_FLOWS = 2.0, (1.5, 2.5)
DELAYS = 31
CORES = range(1, 33)
SERIAL_SHARE, OTHER_SERIAL_SHARES = 0.05, (0.0, 0.1)
DURATIONS = parse_distribution("lomax:10,2.25")
VIEWS = {
    "paper": "the paper's times and success",
    "mixed": "the paper's times, our success",
    "measured": "our times and success",
}


def runs(quick: bool) -> list[Run]:
    seeds, searches = (range(5), 6) if quick else (range(10), 20)
    settings = [(population, MEAN_FLOWS) for population in (*SMALL_POPULATIONS, *PAPER_FLEXIBILITY)]
    if not quick:
        settings += [(PAPER_POPULATION, mean_flows) for mean_flows in OTHER_MEAN_FLOWS]
    settings.sort(key=lambda setting: setting[1])
    return [
        Run(adapt, {"population": population, "mean_flows": mean_flows, "searches": searches}, seed)
        for (population, mean_flows), seed in product(settings, seeds)
    ]


def adapt(seed: int, population: int, mean_flows: float, searches: int) -> Iterator[Row]:
    """Search for a state, and price it under the demands that follow. All populations get the same ones."""
    network = load_network("topozoo/AttMpls", capacity_mbps=1).network
    stream = demands(network, mean_flows, np.random.default_rng([seed, 0]))
    rng = np.random.default_rng([seed, 1])
    costs, seconds = [], []
    for _ in range(searches):
        flows, *later = islice(stream, DELAYS)
        started = time.process_time()
        state = search(network, flows, population, rng)
        seconds.append(time.process_time() - started)
        if met := len(state.paths) == len(flows):
            costs.append([readiness_cost(state, demand) for demand in (flows, *later)])
        yield {"met": met, "links": len(state.links), "generations": state.generations, "cpu_s": seconds[-1]}
    if not costs:
        return
    degradation = Degradation(np.mean(costs, axis=0).tolist())
    for delay, cost in enumerate(degradation.costs):
        yield {"delay": delay, "cost_at_delay": cost}
    success = len(costs) / searches
    models = {"measured": _model(Samples(seconds), success)}
    if population in PAPER_FLEXIBILITY:
        models |= {"mixed": _model(_paper_times(population), success), "paper": _paper_model(population)}
    for view, model in models.items():
        yield {"view": view, "readiness": model.readiness_cost(degradation)}


def summarise(results: Results, report: Report) -> None:
    report.text(
        "Demands last Lomax(10, 2.25) seconds. A second earns 71, and costs 11 for each link that is on and "
        "10 for each flow without a path. The paper gives neither its number of flows nor its genetic "
        "operators, and its degradation and speed-up curves only as pictures. So the demands here are "
        f"synthetic, with {MEAN_FLOWS:g} flows on average, and the degradation is that of our own algorithm."
    )
    main = results.where(mean_flows=MEAN_FLOWS)
    _check_model(report, _degradation(main, PAPER_POPULATION))
    _describe_algorithm(report, main)
    _choose_population(report, main)
    _choose_cores(report, _degradation(main, PAPER_POPULATION))
    if len(results.distinct("mean_flows")) > 1:
        report.heading("How much the number of flows matters")
        report.summary(
            f"Readiness cost per second at population {PAPER_POPULATION}, with {VIEWS['paper']}",
            results.where(population=PAPER_POPULATION, view="paper"),
            ["mean_flows"],
            {"readiness": "Readiness cost"},
        )


def _check_model(report: Report, degradation: Degradation) -> None:
    model, rates = _paper_model(PAPER_POPULATION), Rates(degradation, PhaseRates(per_second=1))
    interrupting, persistent = (simulate(model.system, persists) for persists in (False, True))
    gap, printed = largest_gap(model, interrupting, rates), model.printed_activity().proaction_share
    report.heading("The model against simulation")
    rows = []
    for name, source, costs in (
        ("model", model, model.costs(rates)),
        ("simulated", interrupting, interrupting.costs(rates, model.system.holdings)),
        ("persistent", persistent, persistent.costs(rates, model.system.holdings)),
    ):
        busy = source.activity.proaction_share
        rows.append([name, source.ready_share, source.mean_state_delay, busy, costs.total])
        report.figure(f"solver_busy_{name}", busy)
        report.figure(f"total_cost_{name}", costs.total)
    header = ["", "Time with a state that fits", "Mean state delay", "Solver busy", "Total cost"]
    report.table(f"Population {PAPER_POPULATION}, with {VIEWS['paper']}, on one core", header, rows)
    report.text(
        f"alpha is {model.alpha:.4f} and beta {model.beta:.4f}. Model and simulation differ by at most "
        f"{gap:.2%}. Eq. 25 as printed has the solver busy {printed:.0%} of the time. The persistent "
        "network, which the paper leaves open, finishes each search and then turns to the newest demand."
    )
    figures = {
        "alpha": model.alpha,
        "beta": model.beta,
        "simulation_gap": gap,
        "solver_busy_printed": printed,
    }
    for key, value in figures.items():
        report.figure(key, value)


def _describe_algorithm(report: Report, results: Results) -> None:
    report.heading("The genetic algorithm")
    metrics = ("met", "links", "generations", "cpu_s")
    rows = []
    for (population,), found in results.summary(metrics, ["population"]).items():
        paper_s = PAPER_SECONDS_PER_CANDIDATE * population / 2 if population in PAPER_FLEXIBILITY else None
        met, links, generations, cpu_s = (found[metric] for metric in metrics)
        rows.append([population, met, PAPER_FLEXIBILITY.get(population), cpu_s, paper_s, links, generations])
        report.figure(f"max_flexibility_{population}", met)
        report.figure(f"links_{population}", links)
    header = ["Population", "Demands met", "In the paper", "CPU s", "In the paper", "Links on", "Generations"]
    report.table("One search", header, rows)
    labels = {"xlabel": "State delay (demands)", "ylabel": "Readiness cost per second"}
    report.lines("Readiness degradation (Fig. 4)", results, "delay", "cost_at_delay", "population", **labels)


def _choose_population(report: Report, results: Results) -> None:
    report.heading("The choice of population size")
    costs = results.estimates("readiness", ["view", "population"])
    rows = []
    for population in results.distinct("population"):
        row = [population, *(costs.get((view, population)) for view in VIEWS)]
        if population in PAPER_FLEXIBILITY:
            test = _paper_model(population).readiness_test(Rates(_degradation(results, population)))
            rows.append([*row, test.left, test.right, test.holds])
            report.figure(f"readiness_cost_{population}", costs["paper", population])
        else:
            rows.append([*row, None, None, None])
    header = ["Population", *(text.capitalize() for text in VIEWS.values()), "Eq. 21, left", "Right", "Holds"]
    report.table("Readiness cost per second, and the test of Fig. 5 for the first column", header, rows)
    for view, text in VIEWS.items():
        means = {population: cost.mean for (name, population), cost in costs.items() if name == view}
        best, earning = min(means, key=means.__getitem__), [size for size in means if means[size] < 0]
        report.figure(f"best_population_{view}", best)
        report.figure(f"profitable_populations_{view}", len(earning))
        report.text(f"With {text}, {best} costs least. Profitable: {', '.join(map(str, earning)) or 'none'}.")
    report.text("The paper finds 1250, 1750 and 2250 profitable, and goes on with 1750.")
    report.text(
        "The intervals in the table are wide because demands differ from seed to seed. All populations get "
        "the same demands, so their differences, plotted below, are far more certain."
    )
    title = "Readiness cost above that of the largest population, were it never late"
    labels = {"xlabel": "Population", "ylabel": "Extra cost per second"}
    report.lines(title, _extra_costs(results), "population", "extra", "view", **labels)


def _extra_costs(results: Results) -> Results:
    prompt = results.where(population=max(PAPER_FLEXIBILITY), delay=0)
    floor = {row["seed"]: row["cost_at_delay"] for row in prompt}
    rows = [
        {**row, "view": VIEWS[row["view"]], "extra": row["readiness"] - floor[row["seed"]]}
        for row in results
        if "view" in row
    ]
    return Results(lambda: ([row] for row in rows))


def _choose_cores(report: Report, degradation: Degradation) -> None:
    report.heading("The choice of core count")
    report.text(
        f"Population {PAPER_POPULATION}, with {VIEWS['paper']}. A core costs 1 for each second of deciding. "
        "The speed-up follows Amdahl's law. The paper finds 7 cores best."
    )
    rows = []
    for serial in sorted((SERIAL_SHARE, *OTHER_SERIAL_SHARES)):
        curves = _costs_by_cores(degradation, serial)
        best = {name: CORES[int(np.argmin(total))] for name, (_, total) in curves.items()}
        rows.append([f"{serial:.0%}", *(v for name in curves for v in (best[name], min(curves[name][1])))])
        if serial == SERIAL_SHARE:
            report.figure("best_cores", best["correct"])
            report.figure("best_cores_printed", best["as printed"])
            title = f"Cost against cores, with {serial:.0%} of the work serial (Figs. 7 and 8)"
            with report.axes(title, columns=2) as (left, right):
                for name, (proaction, total) in curves.items():
                    left.plot(CORES, proaction, label=name)
                    right.plot(CORES, total, marker="o", markevery=[CORES.index(best[name])])
                left.set(xlabel="Cores", ylabel="Proaction cost per second")
                right.set(xlabel="Cores", ylabel="Readiness and proaction cost")
                left.legend()
    header = ["Serial share", "Best cores", "Total cost", "Best cores, as printed", "Total cost, as printed"]
    report.table(f"The best of 1 to {CORES[-1]} cores", header, rows)


def _costs_by_cores(degradation: Degradation, serial: float) -> dict[str, tuple[list[float], list[float]]]:
    """The proaction cost and the total for each count of cores, by the correct and the printed formula."""
    curves: dict[str, tuple[list[float], list[float]]] = {"correct": ([], []), "as printed": ([], [])}
    for cores in CORES:
        model = _paper_model(PAPER_POPULATION, speed_up=1 / (serial + (1 - serial) / cores))
        rates = Rates(degradation, PhaseRates(per_second=cores))
        for (proaction, total), activity in zip(
            curves.values(), (None, model.printed_activity()), strict=True
        ):
            costs = model.costs(rates, activity)
            proaction.append(costs.proaction)
            total.append(costs.total)
    return curves


def _degradation(results: Results, population: int) -> Degradation:
    found = results.where(population=population).estimates("cost_at_delay", ["delay"])
    return Degradation([found[(delay,)].mean for delay in range(DELAYS)])


def _paper_times(population: int, speed_up: float = 1) -> Distribution:
    return uniform(0, PAPER_SECONDS_PER_CANDIDATE * population / speed_up)


def _paper_model(population: int, speed_up: float = 1) -> Model:
    return _model(_paper_times(population, speed_up), PAPER_FLEXIBILITY[population])


def _model(action_times: Distribution, max_flexibility: float) -> Model:
    return Model(independent_system(DURATIONS, action_times, max_flexibility))
