"""The network that a plan is for: the chosen sites, and a local network at each (Section 5.2)."""

from collections.abc import Collection
from dataclasses import replace

import networkx as nx

from optimizer.model import Link, Network, Node

SERVER_CORES = 64


def only_sites(network: Network, sites: Collection[str]) -> Network:
    """Those nodes and the links between them, each of which can fail alone."""
    nodes = tuple(node for node in network.nodes if node.name in sites)
    links = tuple(link for link in network.links if link.a in sites and link.b in sites)
    return replace(network, nodes=nodes, links=links, key_links=None, fail_together=())


def server_at(site: str) -> str:
    return f"{site[:190]}-server"


def with_local_networks(network: Network, capacity_mbps: float) -> Network:
    """Join each site through two routers to a server, which takes over the site's cores if it has any."""
    sites = [node.model_copy(update={"cores": 0, "resources": {}}) for node in network.nodes]
    longitudes = [node.lon for node in sites if node.lon is not None] or [0.0]
    step = 0.012 * (max(longitudes) - min(longitudes))
    local, links = [], list(network.links)
    for site in network.nodes:
        server = Node(name=server_at(site.name), cores=site.cores or SERVER_CORES, resources=site.resources)
        for number, east in ((1, -step), (2, step)):
            router = Node(name=f"{site.name[:190]}-r{number}")
            local.append(_beside(site, router, east, step))
            links += [Link(a=end.name, b=router.name, capacity_mbps=capacity_mbps) for end in (site, server)]
        local.append(_beside(site, server, 0.0, 2 * step))
    return replace(network, nodes=(*sites, *local), links=tuple(links))


def graph_of(network: Network) -> nx.Graph:
    graph = nx.Graph()
    graph.add_nodes_from(network.node_index)
    graph.add_edges_from((link.a, link.b, {"delay_ms": link.delay_ms}) for link in network.links)
    return graph


def zones(network: Network, protected: bool) -> dict[str, int]:
    """A number for each node, equal for those that a path joins, or two link-disjoint ones if `protected`."""
    graph = graph_of(network)
    if protected:
        graph.remove_edges_from(list(nx.bridges(graph)))
    return {node: number for number, zone in enumerate(nx.connected_components(graph)) for node in zone}


def _beside(site: Node, node: Node, east: float, south: float) -> Node:
    """Coordinates serve only the drawing."""
    if site.lon is None or site.lat is None:
        return node
    lon, lat = max(-180.0, min(180.0, site.lon + east)), max(-90.0, site.lat - south)
    return node.model_copy(update={"lon": round(lon, 4), "lat": round(lat, 4)})
