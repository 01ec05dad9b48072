"""One year of a plan as a packet network, whose links are the lightpaths."""

from itertools import pairwise

from optimizer.errors import InputError
from optimizer.files.draft import validated
from optimizer.geo import FIBRE_KM_PER_MS
from optimizer.model import Link, LinkKey, Network, link_key, link_name
from optimizer.planning import Plan


def links_by_fibre(plan: Plan, year: int) -> dict[LinkKey, frozenset[LinkKey]]:
    """For each lit fibre, the links of that year's network that a cut takes down."""
    found: dict[LinkKey, set[LinkKey]] = {}
    for path, _ in _lit(plan, year):
        for arc in pairwise(path):
            found.setdefault(link_key(*arc), set()).add(link_key(path[0], path[-1]))
    return {fibre: frozenset(links) for fibre, links in found.items()}


def lightpath_network(plan: Plan, year: int) -> Network:
    """Years count from 1. Links that share a fibre fail together.

    The lightpaths between two nodes are one link, with their total rate and their longest delay. It counts as
    lost when any of them is, which errs on the safe side where they take different routes.
    """
    mbps: dict[LinkKey, float] = {}
    km: dict[LinkKey, float] = {}
    for path, gbps in _lit(plan, year):
        key = link_key(path[0], path[-1])
        mbps[key] = mbps.get(key, 0.0) + 1000 * gbps
        km[key] = max(
            km.get(key, 0.0), sum(plan.network.link(*arc).length_km or 0.0 for arc in pairwise(path))
        )
    links = tuple(
        validated(
            Link,
            f"link {link_name(key)}",
            a=key[0],
            b=key[1],
            capacity_mbps=mbps[key],
            delay_ms=round(km[key] / FIBRE_KM_PER_MS, 6),
            length_km=round(km[key], 3),
        )
        for key in sorted(mbps)
    )
    riding = links_by_fibre(plan, year)
    cuts = [*([link.key] for link in plan.network.links), *plan.network.fail_together]  # Ducts count too.
    groups = dict.fromkeys(frozenset(link for fibre in cut for link in riding.get(fibre, ())) for cut in cuts)
    name = f"{plan.network.name[:150]} lightpaths, year {year}".strip()
    return Network(plan.network.nodes, links, name, fail_together=tuple(g for g in groups if len(g) > 1))


def _lit(plan: Plan, year: int) -> list[tuple[list[str], float]]:
    """The path and the Gbit/s of each lightpath."""
    if plan.kind != "optical":
        raise InputError(f"this is a plan for {plan.kind}, not an optical one")
    years, modes = plan.details["years"], plan.details["inputs"]["modes"]
    if not 1 <= year <= len(years):
        raise InputError(f"there is no year {year}; the plan has years 1 to {len(years)}")
    lit = [plan.details["lightpaths"][name] for name in years[year - 1]["osnr_db"]]
    return [(lightpath["path"], modes[lightpath["mode"]]["rate_gbps"]) for lightpath in lit]
