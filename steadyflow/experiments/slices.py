"""Latency and energy-aware network slices (Borylo et al.)."""

import time
from collections.abc import Iterable, Iterator, Mapping

from optimizer.files import Document, read_scenario
from optimizer.planning import Budget, NoneFound
from optimizer.slices.names import CONFIGURATIONS
from steadyflow.experiments import Report, Results, Row, Run
from steadyflow.planners import make_plan

PAPER_METHODS = ("reference", *CONFIGURATIONS)
TABLE_3 = {
    ("polska", "m1"): (3800.30, 728.18, 688.60, 672.88, 728.18, 688.60, 672.88, 841.18),
    ("polska", "m2"): (3800.30, 676.52, 708.46, 676.52, 676.52, 708.46, 685.33, 838.07),
    ("nobel-us", "m1"): (5028.43, 716.41, 755.21, 755.21, 716.41, 755.21, 755.21, 773.07),
    ("nobel-us", "m2"): (5028.43, 687.31, 691.27, 687.31, 687.31, 691.27, 687.31, 760.38),
    ("nobel-eu", "m1"): (20075.73, 3320.92, 3475.23, 3521.79, 3320.92, 3475.23, 3475.23, 4366.50),
    ("nobel-eu", "m2"): (20075.73, 3157.96, 3293.69, 3157.96, 3157.96, 3293.69, 3293.69, 4338.63),
    ("germany50", "m1"): (35104.49, 4552.27, 5983.59, 8281.90, 6255.37, 5983.59, 5983.59, 8208.25),
    ("germany50", "m2"): (35104.49, 4339.28, 4421.58, 4339.28, 6014.49, 5347.09, 5347.09, 8172.04),
}
"""The paper's objectives, in the order of `PAPER_METHODS`."""
CPLEX = {
    ("polska", "m1"): 506.38,
    ("polska", "m2"): 479.12,
    ("nobel-us", "m1"): 613.85,
    ("nobel-us", "m2"): 591.77,
    ("nobel-eu", "m1"): 2117.69,
    ("nobel-eu", "m2"): 1984.03,
}
"""Table 6, after 17 to 48 hours. On germany50 CPLEX found nothing."""
TIME_LIMIT_S = 40.0
QUICK_REROUTES = 200_000
DETAILS = {
    "power_w": "power (W)",
    "violation_ms": "violation (ms)",
    "cores": "cores",
    "edge_servers": "edge servers",
    "mean_hops": "mean hops",
    "link_mbps": "load (Mbit/s)",
}


def planned(
    seed: int, network: str, model: str, method: str, seconds: float, reroutes: int | None = None
) -> Row:
    if method == "default":  # so that the first run on a machine is like any other
        from optimizer.slices.search.compiled import prepare

        prepare()
    data = {"network": f"sndlib/{network}", "slices": {"model": model, "max_reroutes": reroutes}}
    scenario, started = read_scenario(Document.from_data(data)), time.monotonic()
    try:
        plan = make_plan("slices", scenario, method, Budget(seconds), seed)
    except NoneFound:
        return {"objective": None}
    took_s = time.monotonic() - started
    return {"objective": plan.objective, "bound": plan.bound, "took_s": took_s, **plan.details["figures"]}


def runs(quick: bool) -> Iterable[Run]:
    search = {"seconds": TIME_LIMIT_S, "reroutes": QUICK_REROUTES if quick else None}
    methods: dict[str, Mapping[str, float | None]] = {
        "default": search,
        **{method: {"seconds": 600.0} for method in PAPER_METHODS},
    }
    return [
        Run(planned, {"network": network, "model": model, "method": method, **limits}, 0)
        for method, limits in methods.items()
        for network, model in TABLE_3
    ]


def summarise(results: Results, report: Report) -> None:
    ours = {(row["network"], row["model"], row["method"]): row["objective"] for row in results}
    report.text(
        "The objective is power / 20 W plus the ms by which slices exceed 20 ms; lower is better. Every plan "
        "is verified. Demand scales and edge cores are not in the paper: they are recovered from its tables."
    )
    report.heading("The default search")
    header = [
        "network",
        "model",
        "ours",
        "lower bound",
        "seconds",
        "CPLEX",
        "ours / CPLEX",
        "paper's heuristic",
    ]
    report.table("Against Table 6", header, list(_against_cplex(results, report)))
    rows = ([row["network"], row["model"], *map(row.get, DETAILS)] for row in results.where(method="default"))
    report.table("What the plans use", ["network", "model", *DETAILS.values()], rows)
    with report.axes("Objective, relative to the paper's best heuristic") as axes:
        series: dict[str, Mapping[tuple[str, str], float | None]] = {
            "CPLEX, 17 to 48 hours": CPLEX,
            "our default": {case: ours.get((*case, "default")) for case in TABLE_3},
        }
        for shift, (label, values) in zip((-0.2, 0.2), series.items(), strict=True):
            heights = [(values.get(case) or 0.0) / min(TABLE_3[case]) for case in TABLE_3]
            axes.bar([place + shift for place in range(len(heights))], heights, 0.4, label=label)
        axes.set_xticks(range(len(TABLE_3)), ["\n".join(case) for case in TABLE_3], fontsize=8)
        axes.set(ylabel="objective / paper's best heuristic", ylim=(0, 1.1))
        axes.legend(ncols=2)
    report.heading("The paper's heuristic and reference approach")
    report.text(
        "The paper leaves the heuristic's weight factors open, so its values do not repeat exactly. "
        "In the reference approach only ties between shortest paths are open."
    )
    table: dict[tuple[str, str], list[float | None]] = {}
    for case, printed in TABLE_3.items():
        for method, value in zip(PAPER_METHODS, printed, strict=True):
            table.setdefault((case[0], method), []).extend([ours.get((*case, method)), value])
        configured = filter(None, (ours.get((*case, method)) for method in CONFIGURATIONS))
        report.figure(_key(case, "reference"), ours.get((*case, "reference")))
        report.figure(_key(case, "heuristic"), min(configured, default=None))
    header = ["network", "method", "m1 ours", "m1 paper", "m2 ours", "m2 paper"]
    report.table("Against Table 3", header, ([*names, *values] for names, values in table.items()))
    errors = [
        abs(found / TABLE_3[case][0] - 1) for case in TABLE_3 if (found := ours.get((*case, "reference")))
    ]
    report.figure("reference_worst_error", max(errors, default=None))


def _against_cplex(results: Results, report: Report) -> Iterator[list[object]]:
    ratios = []
    for row in results.where(method="default"):
        case, found = (str(row["network"]), str(row["model"])), row["objective"]
        ratio = float(found) / CPLEX[case] if found and case in CPLEX else None
        ratios.append(ratio)
        report.figure(_key(case, "default"), float(found) if found else None)
        yield [*case, found, row.get("bound"), row.get("took_s"), CPLEX.get(case), ratio, min(TABLE_3[case])]
    report.figure("default_over_cplex_worst", max(filter(None, ratios), default=None))


def _key(case: tuple[str, str], method: str) -> str:
    return "_".join((*case, method)).replace("-", "_")
