"""The scenario's `optical` section. It imports no solver."""

import random
from collections import Counter
from dataclasses import replace
from statistics import fmean
from typing import Any

from optimizer.files import Scenario
from optimizer.files.draft import validated
from optimizer.files.messages import counted
from optimizer.files.networks import FileName
from optimizer.files.rules import distinct
from optimizer.geo import FIBRE_KM_PER_MS
from optimizer.model import LinkKey, Network, link_key
from optimizer.optical.modes import Mode, check_modes, read_modes, synthetic_modes
from optimizer.optical.problem import Demand, Gbps, Problem, Settings

MEAN_GBPS = 150.0
SYNTHETIC_PAIRS = 200


class _Section(Settings):
    modes: Any = None
    demands: tuple[Demand, ...] | None = None
    mean_gbps: Gbps | None = None


def read_section(scenario: Scenario) -> Problem:
    """The problem that a scenario states, with defaults for what it leaves out."""
    section = scenario.document.parse(_Section, "optical")
    settings = Settings(**{key: getattr(section, key) for key in Settings.model_fields})
    network = _with_lengths(scenario, section.line.span_km)
    return Problem(network, _demands(scenario, section), _modes(scenario, section), settings)


def _with_lengths(scenario: Scenario, span_km: float) -> Network:
    network = scenario.network
    unknown = [link for link in network.links if link.length_km is None]
    if timed := sum(link.delay_ms > 0 for link in unknown):
        scenario.warnings.append(
            f"optical: {counted(timed, 'link')} without a length: it comes from the delay"
        )
    if rest := len(unknown) - timed:
        scenario.warnings.append(
            f"optical: {counted(rest, 'link')} with neither a length nor a delay: taken as {span_km:g} km"
        )
    lengths = {link.key: link.delay_ms * FIBRE_KM_PER_MS or span_km for link in unknown}
    links = (
        link.model_copy(update={"length_km": lengths.get(link.key, link.length_km)}) for link in network.links
    )
    return replace(network, links=tuple(links))


def _modes(scenario: Scenario, section: _Section) -> tuple[Mode, ...]:
    document, slots = scenario.document, section.line.slots
    if section.modes is None:
        modes = tuple(mode for mode in synthetic_modes() if mode.slots <= slots)
        if not modes:
            raise document.error("the band is narrower than every mode", "optical", "line", "slots")
        return modes
    if isinstance(section.modes, str):
        path = document.path(document.parse(FileName, "optical", "modes"))
        with document.at("optical", "modes"):
            modes, warnings = read_modes(path, slots)
        scenario.warnings.extend(f"{path.name}: {line}" for line in warnings)
        return modes
    if not isinstance(section.modes, list) or not section.modes:
        raise document.error("expected the name of a CSV file, or a list of modes", "optical", "modes")
    modes = document.parse(tuple[Mode, ...], "optical", "modes")
    check_modes(modes, [document.place("optical", "modes", index) for index in range(len(modes))], slots)
    return modes


def _demands(scenario: Scenario, section: _Section) -> tuple[Demand, ...]:
    """The section's own; else the scenario's; else synthetic ones, shaped like its network's, if any."""
    mean_gbps = section.mean_gbps
    if section.demands is not None:
        _check_listed(scenario, section.demands)
        found = [dict(demand) for demand in section.demands]
    else:
        found = _duplex(scenario) or _any_pairs(scenario.network)
        if "demands" not in scenario.document.data:
            mean_gbps = mean_gbps or MEAN_GBPS
            shape = "in proportion to the network's own" if scenario.demands else "all equal"
            scenario.warnings.append(
                f"optical: traffic is synthetic: {counted(len(found), 'demand')}, {shape}, "
                f"with a mean of {mean_gbps:g} Gbit/s in the first year"
            )
    scale = mean_gbps / fmean(item["gbps"] for item in found) if mean_gbps and found else 1.0
    return tuple(
        validated(
            Demand,
            f"{scenario.document.place('optical')}: demand {item['id']!r}",
            **{**item, "gbps": max(1e-6, round(item["gbps"] * scale, 6))},
        )
        for item in found
    )


def _check_listed(scenario: Scenario, demands: tuple[Demand, ...]) -> None:
    seen: set[str] = set()
    for index, demand in enumerate(demands):
        keys = ("optical", "demands", index)
        if demand.id in seen:
            raise scenario.document.error(f"demand {demand.id!r} is listed twice", *keys, "id")
        seen.add(demand.id)
        for end in ("src", "dst"):
            with scenario.document.at(*keys, end):
                scenario.network.node(getattr(demand, end))


def _duplex(scenario: Scenario) -> list[dict[str, Any]]:
    """A file's demands run one way. Those between two nodes become one, as large as the busier direction."""
    mbps: Counter[tuple[str, str]] = Counter()
    pairs: dict[LinkKey, dict[str, Any]] = {}
    for demand in scenario.demands:
        mbps.update({(demand.src, demand.dst): demand.mbps})
        pair = pairs.setdefault(link_key(demand.src, demand.dst), demand.model_dump(exclude={"mbps"}))
        pair["gbps"] = max(mbps[demand.src, demand.dst], mbps[demand.dst, demand.src]) / 1000
    return list(pairs.values())


def _any_pairs(network: Network) -> list[dict[str, Any]]:
    """Every pair of nodes, or a fixed sample where they are too many."""
    names, rng = list(network.node_index), random.Random(0)
    pairs: set[tuple[int, ...]] = set()
    while len(pairs) < min(SYNTHETIC_PAIRS, len(names) * (len(names) - 1) // 2):
        pairs.add(tuple(sorted(rng.sample(range(len(names)), 2))))
    ends = [(names[a], names[b]) for a, b in sorted(pairs)]
    ids = distinct([f"{src[:90]}-{dst[:90]}" for src, dst in ends])
    return [
        {"id": name, "src": src, "dst": dst, "gbps": 1.0} for name, (src, dst) in zip(ids, ends, strict=True)
    ]
