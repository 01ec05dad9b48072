"""The check of a multi-period energy plan: every constraint and the objective, from the plan's data alone."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

from optimizer.model import Arc, LinkKey, Network, link_key, link_name
from optimizer.verify.violation import Violation

Data = Mapping[str, Any]
Term = tuple[float, float]
"""An amount, and the share by which it may deviate."""
_SLACK = 1e-6


def check_periods(network: Network, details: Data, objective: float) -> None:
    """Raises Violation. `details` has the plan's `inputs`, `placement` and `periods`."""
    inputs, placement = details["inputs"], details["placement"]
    if len(details["periods"]) != len(inputs["hours"]):
        raise Violation(f"the plan has {len(details['periods'])} periods, not {len(inputs['hours'])}")
    if placement.keys() != {function["id"] for function in inputs["functions"]}:
        raise Violation("the functions placed are not those of the inputs")
    for function, server in placement.items():  # one server, for good (10)
        if server not in inputs["servers"] or not network.node(server).cores:
            raise Violation(f"{function} is on {server}, which is no server")
    periods = [_Period(network, details, number) for number in range(len(inputs["hours"]))]
    total_wh = 0.0
    for before, period in pairwise([periods[0], *periods]):
        period.check()
        total_wh += (energy_wh := period.energy_wh(before))
        if not math.isclose(energy_wh, period.plan["energy_wh"], rel_tol=1e-9, abs_tol=_SLACK):
            raise period.violation(f"the energy is {energy_wh:.10g} Wh, not {period.plan['energy_wh']:.10g}")
    for link, fitted in periods[0].fitted.items():  # no card is woken too often (18, 19)
        woken = sum(max(0, now.cards[link] - before.cards[link]) for before, now in pairwise(periods))
        if woken > (allowed := fitted["count"] * inputs["reactivations"]):
            raise Violation(f"the cards of {link_name(link)} are reactivated {woken} times, over {allowed}")
    if not math.isclose(total_wh, objective, rel_tol=1e-9, abs_tol=_SLACK):
        raise Violation(f"the plan uses {total_wh:.10g} Wh, not {objective:.10g}")


class _Period:
    def __init__(self, network: Network, details: Data, number: int) -> None:
        self.network, self.number = network, number
        self.inputs, self.placement = details["inputs"], details["placement"]
        self.plan = details["periods"][number]
        self.fitted = {link_key(cards["a"], cards["b"]): cards for cards in self.inputs["cards"]}
        self.cards: Counter[LinkKey] = Counter()
        for entry in self.plan["cards"]:
            link = network.link(*entry["link"]).key
            if link in self.cards or entry["awake"] not in range(1, self.fitted[link]["count"] + 1):  # (15)
                raise self.violation(f"{link_name(link)} cannot have {entry['awake']} cards awake")
            self.cards[link] = entry["awake"]
        # A router is awake just when a card of it is (13, 15), and a server when a function runs (11, 12).
        self.routers = {node for link in self.cards for node in link if node in self.inputs["routers"]}
        self.running: defaultdict[str, list[Data]] = defaultdict(list)
        for function in self.inputs["functions"]:
            if function["needs"]["cores"][number]:
                self.running[self.placement[function["id"]]].append(function)
        self.demands = {demand["id"]: demand for demand in self.inputs["demands"] if demand["mbps"][number]}

    def violation(self, text: str) -> Violation:
        return Violation(f"period {self.number + 1}: {text}")

    def check(self) -> None:
        for name, functions in self.running.items():  # resources suffice (9)
            node = self.network.node(name)
            for resource in {resource for function in functions for resource in function["needs"]}:
                has = node.cores if resource == "cores" else node.resources.get(resource, 0.0)
                if (need := self._need(name, resource)) > has + _SLACK:
                    raise self.violation(f"{name} needs {need:g} {resource} and has {has:g}")
        if odd := self.demands.keys() ^ self.plan["routes"].keys():
            raise self.violation(f"{min(odd)} must have a route just when it has traffic")
        for name, demand in self.demands.items():
            self._check_paths(demand, self.plan["routes"][name])
        self._check_capacities()
        for chain in self.inputs["chains"]:
            self._check_delays(chain)

    def energy_wh(self, before: "_Period") -> float:
        """The objective of Table 3. The first period is its own `before`, so nothing is woken for it."""
        hours, parts = self.inputs["hours"][self.number], []
        for link, awake in self.cards.items():  # both ends have as many cards awake (14)
            parts.append(hours * 2 * awake * self.fitted[link]["power_w"])
        for name in self.routers:
            router = self.inputs["routers"][name]
            parts.append(
                (hours + (name not in before.routers) * router["wake_h"]) * router["power_w"]
            )  # (17)
        for name in self.running:
            server, busy = (
                self.inputs["servers"][name],
                self._need(name, "cores") / self.network.node(name).cores,
            )
            parts.append(hours * (server["idle_w"] + (server["max_w"] - server["idle_w"]) * busy))
            parts.append((name not in before.running) * server["wake_h"] * server["max_w"])  # (16)
        return math.fsum(parts)

    def _worst(self, terms: Iterable[Term]) -> float:
        """The sum, when as many terms as the plan is robust against deviate in the worst way."""
        total, rises = 0.0, []
        for amount, deviation in terms:
            total += amount
            rises.append(amount * deviation)
        left = math.inf if self.inputs["gamma"] is None else self.inputs["gamma"]
        for rise in sorted(rises, reverse=True):
            total += rise * max(0.0, min(1.0, left))
            left -= 1
        return total

    def _need(self, server: str, resource: str) -> float:
        needing = (function for function in self.running[server] if resource in function["needs"])
        return self._worst((f["needs"][resource][self.number], f["deviation"]) for f in needing)

    def _mbps(self, names: Iterable[str]) -> float:
        """A demand that is named several times counts as often, and deviates as one term."""
        counted = ((self.demands[name], times) for name, times in Counter(names).items())
        return self._worst(
            (times * demand["mbps"][self.number], demand["deviation"]) for demand, times in counted
        )

    def _check_paths(self, demand: Data, paths: Mapping[str, Sequence[str]]) -> None:
        name, ends = demand["id"], [self.placement.get(demand[end], demand[end]) for end in ("src", "dst")]
        if paths.keys() != ({"primary"} if self.inputs["protection"] == "none" else {"primary", "backup"}):
            raise self.violation(f"{name} lacks the paths that {self.inputs['protection']} protection takes")
        for path in paths.values():
            if [*path[:1], *path[-1:]] != ends or len(set(path)) != len(path):  # (21) to (36)
                raise self.violation(f"{name} has no simple path from {ends[0]} to {ends[1]}")
            for node in path[1:-1]:  # (37, 38)
                if node not in self.inputs["routers"]:
                    raise self.violation(f"{name} passes through {node}, which does not forward")
            for link in _links(path):
                if not self.cards[link]:
                    raise self.violation(f"{name} uses {link_name(link)}, which is not awake")
        if both := _links(paths["primary"]) & _links(paths.get("backup", ())):  # (39, 40)
            raise self.violation(f"both paths of {name} cross {link_name(min(both))}")

    def _check_capacities(self) -> None:
        routes = self.plan["routes"]
        using: dict[str, defaultdict[Arc, list[str]]] = {
            "primary": defaultdict(list),
            "backup": defaultdict(list),
        }
        passing: defaultdict[str, list[str]] = defaultdict(list)
        for name, paths in routes.items():
            for role, path in paths.items():
                for arc in pairwise(path):
                    using[role][arc].append(name)
                    for node in arc:
                        passing[node].append(name)
        for arc, names in using["primary"].items():  # (41)
            self._check_arc(arc, names, "utilisation", "")
        for arc, backups in using["backup"].items():
            called_on: defaultdict[str, list[str]] = defaultdict(list)
            for name in backups:
                if self.inputs["protection"] == "dedicated":  # (42)
                    called_on[" with its backups"].append(name)
                else:  # (47, 48)
                    for link in _links(routes[name]["primary"]):
                        called_on[f" when {link_name(link)} fails"].append(name)
            for when, names in called_on.items():
                self._check_arc(arc, using["primary"][arc] + names, "failure_utilisation", when)
        for node in self.routers:  # (43)
            limit = self.inputs["routers"][node]["capacity_mbps"]
            if limit is not None and (mbps := self._mbps(passing[node])) > limit + _SLACK:
                raise self.violation(f"the router {node} handles {mbps:g} of {limit:g} Mbit/s")

    def _check_arc(self, arc: Arc, names: Iterable[str], share: str, when: str) -> None:
        link = self.network.link(*arc)
        limit = (
            self.inputs[share] * link.capacity_mbps * self.cards[link.key] / self.fitted[link.key]["count"]
        )
        if (mbps := self._mbps(names)) > limit + _SLACK:
            raise self.violation(f"{arc[0]} -> {arc[1]} carries {mbps:g} of {limit:g} Mbit/s{when}")

    def _check_delays(self, chain: Data) -> None:
        """The slower path of each demand counts, which covers any mixture of primaries and backups."""
        processing_ms = {function["id"]: function["delay_ms"] for function in self.inputs["functions"]}
        for branch in chain["branches"]:
            so_far_ms = None
            for name in branch:
                if name not in self.demands:
                    so_far_ms = None
                    continue
                demand, paths = self.demands[name], self.plan["routes"][name]
                path_ms = {
                    role: sum(self.network.link(*arc).delay_ms for arc in pairwise(path))
                    for role, path in paths.items()
                }
                if path_ms["primary"] > path_ms.get("backup", math.inf) + _SLACK:  # (46)
                    raise self.violation(f"the primary path of {name} is slower than its backup")
                if so_far_ms is None:
                    so_far_ms = processing_ms.get(demand["src"], 0.0)
                so_far_ms += max(path_ms.values()) + processing_ms.get(demand["dst"], 0.0)
                if (
                    bound_ms := chain["max_delay_ms"]
                ) is not None and so_far_ms > bound_ms + _SLACK:  # (44, 45)
                    raise self.violation(
                        f"{chain['id']} takes {so_far_ms:g} ms, over its bound of {bound_ms:g}"
                    )


def _links(path: Sequence[str]) -> set[LinkKey]:
    return {link_key(a, b) for a, b in pairwise(path)}
