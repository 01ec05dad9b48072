"""Energy-efficient, protected placement over the periods of a day."""

import time
from collections.abc import Iterable, Iterator
from typing import Any

from optimizer.files import Document, read_document, read_scenario
from optimizer.planning import Budget, NoneFound
from steadyflow.examples import example_path
from steadyflow.experiments import Report, Results, Row, Run
from steadyflow.planners import make_plan

PROTECTIONS = ("none", "dedicated", "shared")
HEURISTICS = ("single-period", "single-period-warm")
LARGER = {"26 sites": "sndlib/janos-us", "39 sites": "sndlib/janos-us-ca"}
THESIS = {
    "26 sites": "in five hours, only the heuristics found a plan, and only without protection",
    "39 sites": "in five hours, no plan even without protection",
}
THESIS_SHARED_OVER_DEDICATED = 88_530 / 96_210
"""Table 10, for a small example whose links are not listed."""
SITE_MBPS, THIN_SITE_MBPS, THIN_LOCAL_MBPS = 40_000, 24, 60
PARTS = ("servers", "routers", "links")
UNHURRIED_S = 900.0
"""For runs that a count of rounds ends, so that they repeat exactly."""


def planned(seed: int, study: str, instance: str, method: str, seconds: float, **section: Any) -> Row:
    """`study` only labels the row. `section` is laid over the instance's own settings."""
    data = read_document(example_path("periods-epc")).data
    if instance in LARGER:
        data = {"network": {"source": LARGER[instance], "capacity_mbps": SITE_MBPS}, "periods": {}}
    elif instance == "thin links":
        data["network"]["capacity_mbps"], data["periods"]["local_mbps"] = THIN_SITE_MBPS, THIN_LOCAL_MBPS
    data["periods"] |= section
    scenario, started = read_scenario(Document.from_data(data)), time.monotonic()
    try:
        plan = make_plan("periods", scenario, method, Budget(seconds), seed)
    except NoneFound:
        return {"verified": 0, "energy_wh": None}
    inputs, awake = plan.details["inputs"], plan.details["figures"]
    totals = {
        "servers": len(inputs["servers"]),
        "routers": len(inputs["routers"]),
        "links": len(inputs["cards"]),
    }
    return {
        "verified": 1,
        "energy_wh": plan.objective,
        "bound_wh": plan.bound,
        "took_s": time.monotonic() - started,
        "chains": len(inputs["chains"]),
        "greedy_periods": sum("greedily" in warning for warning in scenario.warnings),
        **{part: 100 * awake[f"{part}_awake"] / total for part, total in totals.items()},
    }


def runs(quick: bool) -> Iterable[Run]:
    def run(study: str, instance: str, seconds: float, method: str = "default", **section: Any) -> Run:
        named = {"study": study, "instance": instance, "method": method, "seconds": seconds}
        return Run(planned, {**named, "protection": "shared", "deviation": 0.0, **section})

    limit_s, rounds = (15.0, 300) if quick else (60.0, 2000)
    for instance in ["39 sites"] if quick else LARGER:
        yield run("size", instance, limit_s)
    for method in (HEURISTICS[0], "default") if quick else (*HEURISTICS, "exact", "default"):
        for protection in PROTECTIONS:
            yield run("methods", "11 sites", limit_s, method, protection=protection)
    for protection in PROTECTIONS:
        for deviation in (0.0, 0.3) if quick else (0.0, 0.1, 0.2, 0.3):
            yield run(
                "protection",
                "11 sites",
                UNHURRIED_S,
                protection=protection,
                deviation=deviation,
                rounds=rounds,
            )
        yield run("protection", "thin links", UNHURRIED_S, protection=protection, rounds=rounds)
    for gamma in () if quick else (0, 1, 2, 4, 8, 16, 32):
        yield run("gamma", "11 sites", UNHURRIED_S, deviation=0.3, gamma=gamma, rounds=rounds)


def summarise(results: Results, report: Report) -> None:
    report.text(
        "The workload is the thesis's: mobile-core chains over four periods, on SNDlib's janos-us networks. "
        "It does not say which sites it used, nor the power of its equipment there, so energies can be "
        "compared with its own only as ratios. Every plan is verified."
    )
    _sizes(results.where(study="size"), report)
    _methods(results.where(study="methods"), report)
    _protection(results.where(study="protection"), report)
    gammas = results.where(study="gamma")
    if list(gammas):
        report.heading("Γ-robustness, which the thesis leaves open")
        report.lines(
            "Energy at 30% deviation", gammas, "gamma", "energy_wh", xlabel="Γ", ylabel="energy (Wh)"
        )


def _sizes(results: Results, report: Report) -> None:
    report.heading("Shared protection where the thesis found no plan")
    report.figure("large_shared_verified", int(any(results.where(instance="39 sites").values("verified"))))
    for row in results.where(instance="39 sites"):
        report.figure("large_shared_wh", row["energy_wh"])
        report.figure("large_shared_seconds", row.get("took_s"))
    rows = (
        [row["instance"], *map(row.get, ("chains", "energy_wh", "took_s")), THESIS[row["instance"]]]
        for row in results
    )
    report.table("The default method", ["network", "chains", "energy (Wh)", "seconds", "the thesis"], rows)


def _methods(results: Results, report: Report) -> None:
    report.heading("Methods on 11 sites, with the same time limit")
    report.text(
        "The thesis gave CPLEX 15 to 60 minutes. Where HiGHS finds nothing for a period in its share of the "
        "limit, the heuristic gets a greedy plan for it in place of none. The exact program starts from a "
        "short run of the default search."
    )
    columns = ("protection", "method", "energy_wh", "bound_wh", "took_s", "greedy_periods")
    header = ["protection", "method", "energy (Wh)", "bound (Wh)", "seconds", "greedy periods"]
    report.table(
        "Energy", header, sorted(([*map(row.get, columns)] for row in results), key=lambda row: row[:2])
    )
    energies = {(row["protection"], row["method"]): row["energy_wh"] for row in results}
    ratios = []
    for protection in PROTECTIONS:
        theirs = min(
            filter(None, (energies.get((protection, method)) for method in HEURISTICS)), default=None
        )
        if theirs and (ours := energies.get((protection, "default"))):
            ratios.append(ours / theirs)
            report.figure(f"ours_over_single_period_{protection}", ratios[-1])
    report.figure("ours_over_single_period", max(ratios, default=None))


def _protection(results: Results, report: Report) -> None:
    report.heading("The cost of protection and of robustness")
    energies = {(row["instance"], row["deviation"], row["protection"]): row["energy_wh"] for row in results}

    def ratios(instance: str, above: str, below: str) -> Iterator[float]:
        for (name, deviation, protection), energy_wh in energies.items():
            if (
                (name, protection) == (instance, above)
                and energy_wh
                and (base := energies.get((name, deviation, below)))
            ):
                yield energy_wh / base

    sharing = {
        name: max(ratios(name, "shared", "dedicated"), default=None) for name in ("11 sites", "thin links")
    }
    dedicated = next(ratios("11 sites", "dedicated", "none"), None)
    report.figure("shared_over_dedicated", max(filter(None, sharing.values()), default=None))
    report.figure("shared_over_dedicated_thin_links", sharing["thin links"])
    report.figure("dedicated_over_unprotected", dedicated)
    report.text(
        "On the thesis's links one card carries all traffic, so sharing has nothing to save. Thin links, of "
        f"{THIN_SITE_MBPS} Mbit/s between sites and {THIN_LOCAL_MBPS} within them, make the cards count."
    )
    rows = [
        ["dedicated / unprotected", dedicated, "under 1.5"],
        ["shared / dedicated", sharing["11 sites"], "above 1: its solver ran out of time"],
        [
            "shared / dedicated, thin links",
            sharing["thin links"],
            f"{THESIS_SHARED_OVER_DEDICATED:.2f} (Table 10)",
        ],
    ]
    for row in results.where(instance="11 sites", protection="dedicated", deviation=0.0):
        for part, printed in zip(PARTS, (30, 40, 30), strict=True):
            rows.append([f"{part} awake with protection (%)", row.get(part), f"about {printed} at best"])
    report.table("Against Section 5.4", ["figure", "ours", "the thesis"], rows)
    eleven = results.where(instance="11 sites")
    report.bars("Energy on 11 sites", eleven, "deviation", "energy_wh", "protection", ylabel="energy (Wh)")
