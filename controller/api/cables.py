"""Parallel cables as the API shows them: as one link with several `cables`, and with no midpoints."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

from controller.cabling import Cable, cables_of
from controller.wiring import Wiring
from optimizer.model import Arc, Failure, LinkKey, Network, Tunnel, link_key
from optimizer.model.network import describe_failure

Rates = dict[str, float | None]


def describe_tunnel(tunnel: Tunnel, network: Network) -> dict[str, Any]:
    """A tunnel that takes any cable but a link's first also has `cables`: a number for each hop."""
    shown = tunnel.describe()
    if network.midpoints.isdisjoint(tunnel.path):
        return shown
    numbers = {cable.name: cable.number for cable in cables_of(network)}
    kept = [hop for hop, node in enumerate(tunnel.path) if node not in network.midpoints]
    shown["path"] = [tunnel.path[hop] for hop in kept]
    shown["cables"] = [numbers[tunnel.path[hop + 1]] if then > hop + 1 else 1 for hop, then in pairwise(kept)]
    for function in shown.get("functions", ()):
        function["hop"] = kept.index(function["hop"])
    return shown


def describe_cut(failure: Failure, network: Network) -> dict[str, Any]:
    """The failure of one of several cables also has that `cable`'s number."""
    shown = describe_failure(failure, network)
    if not network.midpoints:
        return shown
    cut = [cable for cable in cables_of(network) if cable.links <= failure]
    links = frozenset(link_key(cable.a, cable.b) for cable in cut)
    shown = describe_failure(links, network) | ({"node": shown["node"]} if "node" in shown else {})
    has_siblings = len(cut) == 1 and len(cables_of(network, min(links))) > 1
    return shown | ({"cable": cut[0].number} if has_siblings else {})


def describe_links(wiring: Wiring, rates: Callable[[Arc], Rates]) -> list[dict[str, Any]]:
    """Each link once. With several cables, it has their sums, and is up while any of them is."""
    network, further = wiring.network, dict[LinkKey, list[Cable]]()
    for cable in cables_of(network) if network.midpoints else ():
        if cable.number > 1:
            further.setdefault((cable.a, cable.b), []).append(cable)
    links = []
    for link in (link for link in network.links if network.midpoints.isdisjoint(link.key)):
        each = [
            {
                "capacity_mbps": network.link(link.a, there).capacity_mbps,
                "up": link_key(link.a, there) not in wiring.failed,
                "a_to_b": rates((link.a, there)),
                "b_to_a": rates((link.b, back)),
            }
            for there, back in [(link.b, link.a), *((c.name, c.name) for c in further.get(link.key, ()))]
        ]
        shown = {"a": link.a, "b": link.b, "delay_ms": link.delay_ms, "asleep": link.key in wiring.asleep}
        if link.key in further:
            numbers = [1, *(cable.number for cable in further[link.key])]
            shown["cables"] = [
                {"cable": number, **cable} for number, cable in zip(numbers, each, strict=True)
            ]
        links.append(shown | _together(each))
    return links


def _together(cables: list[dict[str, Any]]) -> dict[str, Any]:
    if len(cables) == 1:
        return cables[0]
    total = {"capacity_mbps": sum(c["capacity_mbps"] for c in cables), "up": any(c["up"] for c in cables)}
    for way in ("a_to_b", "b_to_a"):
        known = {key: [c[way][key] for c in cables if c[way][key] is not None] for key in cables[0][way]}
        total[way] = {key: round(sum(rates), 6) if rates else None for key, rates in known.items()}
    return total
