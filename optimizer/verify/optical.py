"""The check of an optical plan. It replays every change from dark fibre, so the states between hold too."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from optimizer.model import LinkKey, Network, link_name
from optimizer.verify.optical_signal import Fibres
from optimizer.verify.violation import Violation

Data = Mapping[str, Any]
Shown = tuple[Mapping[str, float], Mapping[LinkKey, float]]
"""A stage's figures, and the share of each fibre's spectrum that it shows as lit."""
REASONS = ("NO_PATH", "NO_REACH", "NO_SPECTRUM", "LOW_OSNR", "METHOD_LIMIT")


def check_optical(
    network: Network, details: Data, objective: float, bound: float | None, stages: Sequence[Shown]
) -> None:
    """Raises Violation, with the year, unless every constraint holds and every figure is as stated."""
    if not 0 < len(details["years"]) == len(stages):
        raise Violation(f"the plan has {len(details['years'])} years and {len(stages)} stages")
    replay = _Replay(network, details)
    totals: Counter[str] = Counter()
    for index, (year, stage) in enumerate(zip(details["years"], stages, strict=True)):
        try:
            counts = replay.changes(year["changes"])
            state = replay.state(index, year)
            _check_figures(year["figures"], {**state, **counts})
            _check_figures(stage[0], {**state, **counts})
            for number, link in enumerate(network.links):
                share = replay.fibres.share_in_use(number)
                _same(f"the use of {link_name(link.key)}", stage[1].get(link.key, 0.0), share)
        except Violation as error:
            raise Violation(f"year {index + 1}: {error}") from None
        totals.update(counts)
    _check_figures(details["figures"], {**state, **totals})
    _same("the objective", objective, state["served_tbps"])
    if bound is not None and objective > bound * (1 + 1e-6) + 1e-9:
        raise Violation(f"the objective, {objective:g}, is above its bound, {bound:g}")


class _Replay:
    def __init__(self, network: Network, details: Data) -> None:
        self.lightpaths, self.inputs = details["lightpaths"], details["inputs"]
        self.demands = {demand["id"]: demand for demand in details["demands"]}
        if len(self.demands) < len(details["demands"]):
            raise Violation("two demands have the same id")
        self.fibres = Fibres(network, self.inputs, self.lightpaths)
        for name, lightpath in self.lightpaths.items():
            demand, path = self.demands[lightpath["demand"]], lightpath["path"]
            if (path[0], path[-1]) != (demand["src"], demand["dst"]):
                raise Violation(f"{name} does not join the ends of demand {demand['id']!r}")

    def gbps(self, name: str) -> float:
        return self.inputs["modes"][self.lightpaths[name]["mode"]]["rate_gbps"]

    def changes(self, changes: Sequence[Data]) -> dict[str, int]:
        light, drop = self.fibres.light, self.fibres.drop
        for change in changes:
            new, old, bridge = change["new"], change.get("old"), change.get("bridge")
            if old is None:
                if change["action"] != "add" or bridge or change.get("interrupts"):
                    raise Violation(f"{new} replaces nothing, so it can only be a plain addition")
                light(new)
                continue
            self._check_successors(change)
            if change.get("interrupts"):
                order = [(drop, old), (light, new)]
            elif bridge:
                order = [(light, bridge), (drop, old), (light, new), (drop, bridge)]
            else:
                order = [(light, new), (drop, old)]
            for act, name in order:
                act(name)
        actions = Counter(change["action"] for change in changes)
        return {
            "additions": actions["add"],
            "upgrades": actions["upgrade"],
            "reroutes": actions["reroute"],
            "bridges": sum(bool(change.get("bridge")) for change in changes),
            "interruptions": sum(bool(change.get("interrupts")) for change in changes),
        }

    def _check_successors(self, change: Data) -> None:
        """No change takes capacity from a demand."""
        old = change["old"]
        if change["action"] not in ("upgrade", "reroute") or (
            change.get("bridge") and change.get("interrupts")
        ):
            raise Violation(f"the change to {old} is of no known kind")
        for name in filter(None, (change["new"], change.get("bridge"))):
            same_demand = self.lightpaths[name]["demand"] == self.lightpaths[old]["demand"]
            if not same_demand or self.gbps(name) < self.gbps(old):
                raise Violation(f"{name} cannot carry the traffic of {old}")

    def state(self, index: int, year: Data) -> dict[str, float]:
        lit = self.fibres.lit
        if differing := lit.symmetric_difference(year["osnr_db"]):
            raise Violation(f"the changes and the list of lit lightpaths disagree on {min(differing)}")
        capacity = dict.fromkeys(self.demands, 0.0)
        for name, stated_db in year["osnr_db"].items():
            _same(f"the OSNR of {name}", stated_db, self.fibres.osnr_db(name), 1e-3)
            capacity[self.lightpaths[name]["demand"]] += self.gbps(name)
        offered = {name: demand["gbps"][index] for name, demand in self.demands.items()}
        short = {name: gbps - capacity[name] for name, gbps in offered.items() if gbps > capacity[name]}
        named = {item["demand"]: item["gbps"] for item in year["blocked"] if item["reason"] in REASONS}
        if differing := short.keys() ^ named.keys():
            raise Violation(f"demand {min(differing)!r} must have a reason if, and only if, it is blocked")
        for name, gbps in short.items():
            _same(f"the blocked traffic of {name!r}", named[name], gbps)
        served_gbps = sum(min(gbps, capacity[name]) for name, gbps in offered.items())
        power = self.inputs["power"]
        power_w = power["lightpath_w"] * len(lit) + power["w_per_gbps"] * sum(capacity.values())  # eq. 3.3
        return {
            "offered_tbps": sum(offered.values()) / 1e3,
            "served_tbps": served_gbps / 1e3,
            "capacity_tbps": sum(capacity.values()) / 1e3,
            "lightpaths": len(lit),
            "power_kw": power_w / 1e3,
            "w_per_gbps": power_w / served_gbps if lit else 0.0,
            "blocked_demands": len(short),
        }


def _check_figures(stated: Mapping[str, float], found: Mapping[str, float]) -> None:
    for name, value in stated.items():
        _same(name, value, found[name])


def _same(what: str, stated: float, found: float, tolerance: float = 1e-6) -> None:
    if not math.isclose(stated, found, rel_tol=1e-6, abs_tol=tolerance):
        raise Violation(f"{what} is given as {stated:.8g}, but is {found:.8g}")
