"""Why a chain cannot be placed."""

from collections.abc import Iterable

from optimizer.chains.layout import Layout
from optimizer.chains.room import Room, processing_ms
from optimizer.errors import unknown
from optimizer.model import Refusal, Service, link_name


def beyond_any_load(layout: Layout, service: Service) -> Refusal | None:
    """The refusal that the chain would get even on an empty network, where that is plain."""
    network = layout.network
    for name in service.functions:
        if name not in layout.function_index:
            return Refusal("UNKNOWN_FUNCTION", unknown("function", name, layout.function_index))
    if service.max_delay_ms is not None:
        links_ms = layout.least_delay_ms.item(
            network.node_index[service.src], network.node_index[service.dst]
        )
        inside_ms = processing_ms(network, service)
        if links_ms + inside_ms > service.max_delay_ms + 1e-9:
            return Refusal(
                "DELAY_BOUND",
                f"the quickest path takes {links_ms:.4g} ms and the functions {inside_ms:.4g} ms, "
                f"but the bound is {service.max_delay_ms:g} ms",
            )
    return None


def no_cores(room: Room, positions: Iterable[int]) -> Refusal:
    """No server takes the function at one position, or the servers cannot take several together."""
    layout, service = room.layout, room.service
    if not layout.has_server.any():
        return Refusal("NO_CORES", "no node has cores; give `cores` to some, or to the whole network")
    names = list(dict.fromkeys(service.functions[position] for position in positions))
    if len(names) != 1:
        return Refusal("NO_CORES", f"the servers in reach have no room for all of {', '.join(names)}")
    takes = zip(layout.needs[:, layout.function_index[names[0]]], layout.resources, strict=True)
    return Refusal(
        "NO_CORES",
        f"no server in reach has room for {service.mbps:g} Mbit/s more of {names[0]}; "
        f"an instance takes {' and '.join(f'{need:g} {resource}' for need, resource in takes if need)}",
    )


def too_slow(room: Room, links_ms: float) -> Refusal:
    total_ms = links_ms + processing_ms(room.layout.network, room.service)
    return Refusal(
        "DELAY_BOUND",
        f"the quickest walk found through servers with room takes {total_ms:.4g} ms, "
        f"but the bound is {room.service.max_delay_ms:g} ms",
    )


def no_capacity(room: Room, arcs: Iterable[int]) -> Refusal:
    bottleneck = tuple(room.layout.network.arcs[arc] for arc in arcs)
    where = ", ".join(f"{tail} -> {head}" for tail, head in bottleneck)
    detail = f"no walk through servers with room has {room.service.mbps:g} Mbit/s free for each crossing"
    return Refusal("NO_CAPACITY", f"{detail}; it lacks room on {where}" if where else detail, bottleneck)


def no_backup(room: Room, arc: int) -> Refusal:
    link = room.layout.network.links[arc // 2].key
    return Refusal(
        "NO_BACKUP_CAPACITY",
        f"no detour around {link_name(link)} reaches the chain's servers with room and within its bound",
        (link,),
    )
