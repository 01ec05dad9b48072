"""Synthetic chain requests, drawn from the catalogue's mix (Section 2.6.1)."""

import random

from optimizer.errors import InputError
from optimizer.model import Match, Network, Service


def draw_requests(network: Network, count: int, seed: int) -> list[Service]:
    """Requests between random pairs of nodes, each with a port of its own.

    A longer list from the same seed starts with the shorter.
    """
    if len(network.nodes) < 2:
        raise InputError("synthetic requests need a network of at least two nodes")
    chance, mix = random.Random(seed), network.catalogue.mix
    names, shares = [node.name for node in network.nodes], [kind.share for kind in mix.values()]
    requests = []
    for number in range(1, count + 1):
        [name] = chance.choices(list(mix), shares)
        src, dst = chance.sample(names, 2)
        requests.append(
            Service(
                id=f"{name[:180]}-{number}",
                kind="chain",
                src=src,
                dst=dst,
                mbps=round(chance.uniform(*mix[name].mbps), 3),
                match=Match(protocol="udp", dst_port=10_000 + number % 50_000),
                functions=mix[name].functions,
                max_delay_ms=mix[name].max_delay_ms,
            )
        )
    return requests
