"""Seeded networks and histories with outages, and the rules that hold in them, simulated or live."""

from collections import Counter
from dataclasses import replace
from itertools import combinations, pairwise

from optimizer.model import Event, Link, Network, Node, Service, link_key
from optimizer.verify import Verifier
from tests.helpers import network_of

GUARANTEES = ("best-effort", "basic", "migratable", "migratable", "survivable", "survivable", "survivable")


def with_servers(links, nodes, cores=8):
    network = network_of(links)
    servers = (node.model_copy(update={"cores": cores * (node.name in nodes)}) for node in network.nodes)
    return replace(network, nodes=tuple(servers))


def with_group(links, group):
    return network_of(links, fail_together=(frozenset(link.key for link in network_of(group).links),))


def random_network(draw, groups=0, servers=0, key_links=False):
    """A ring with chords, so that no one link or switch parts it."""
    names = [f"n{number}" for number in range(draw.randint(5, 7))]
    ring = {link_key(*ends) for ends in pairwise([*names, names[0]])}
    chords = [ends for ends in combinations(names, 2) if ends not in ring]
    keys = sorted([*ring, *draw.sample(chords, draw.randint(2, 5))])
    hosts = draw.sample(names, servers)
    return Network(
        tuple(Node(name=name, cores=4 * (name in hosts)) for name in names),
        tuple(Link(a=a, b=b, capacity_mbps=draw.choice((10, 10, 14))) for a, b in keys),
        fail_together=tuple(frozenset(draw.sample(keys, draw.choice((2, 2, 3)))) for _ in range(groups)),
        key_links=frozenset(draw.sample(keys, len(keys) // 2)) if key_links else None,
    )


def random_service(draw, network, name, guarantees=GUARANTEES, switches=0.0):
    """`switches` is the share of survivable flows that ask for `protect: switches`."""
    src, dst = draw.sample([node.name for node in network.nodes], 2)
    terms = {
        "guarantee": draw.choice(guarantees),
        "match": {"protocol": "udp", "dst_port": int(name[1:]) + 1},
    }
    if any(node.cores for node in network.nodes) and draw.random() < 0.3:
        terms |= {"kind": "chain", "functions": draw.choice((["NAT"], ["TM", "NAT"], ["TM"]))}
    else:
        terms["split"] = draw.random() < 0.2
        if terms["guarantee"] == "survivable" and draw.random() < switches:
            terms["protect"] = "switches"
    return Service(id=name, src=src, dst=dst, mbps=draw.randint(1, 8), **terms)


def random_history(draw, network, length, nodes_fail=True, switches=0.0):
    """Requests between failures and restores. At its end all links are up."""
    names, failed = [], []
    for number in range(length):
        chance = draw.random()
        if number < 8 or chance < 0.35:
            names.append(f"s{number}")
            yield Event(add=random_service(draw, network, names[-1], switches=switches))
        elif chance < 0.42:
            yield Event(remove=draw.choice(names))
        elif chance < 0.57:
            yield Event(resize={"id": draw.choice(names), "mbps": draw.randint(1, 8)})
        elif chance < 0.6:
            yield Event(consolidate=True)
        elif len(failed) < 3 and (chance < 0.84 or not failed):
            whole_node = nodes_fail and draw.random() < 0.25
            failed.append(draw.choice(network.nodes).name if whole_node else draw.choice(network.links).key)
            yield Event(fail=failed[-1])
        else:
            yield Event(restore=failed.pop(draw.randrange(len(failed))))
    yield from (Event(restore=subject) for subject in failed)


def nat_server(booking):
    places = ((tunnel, place) for tunnel in booking.allocation.tunnels for place in tunnel.functions)
    return next((tunnel.path[place.hop] for tunnel, place in places if place.name == "NAT"), None)


def check_event(network, event, refused, before, after, down):
    """The rules on outages, for the bookings before and after one event."""
    Verifier(network).check([after], down)
    if (
        event.resize
        and event.resize.id in before
        and event.resize.mbps <= before[event.resize.id].request.mbps
    ):
        assert not refused, "a lower rate is always granted"
    if not down:
        assert not [name for name, booking in after.items() if booking.degraded], "all is as promised"
    for name, booking in after.items():
        old = before.get(name)
        if old and nat_server(old) and old.allocation.during(down):
            assert nat_server(booking) in (nat_server(old), None), "a working NAT stays"
        for tunnel in booking.allocation.tunnels if booking.home and not booking.allocation.recovery else ():
            cuts = [0, *(place.hop for place in tunnel.functions), len(tunnel.path) - 1]
            segments = (tunnel.path[start : end + 1] for start, end in pairwise(cuts))
            is_straight = all(len(set(segment)) == len(segment) for segment in segments)
            assert is_straight or (tunnel.detours and booking.degraded), "no useless there-and-back"


def follow_packets(tunnel, down):
    """The arcs that packets cross with no controller, and whether they arrive."""
    arcs, detours = [], {detour.hop: detour.path for detour in tunnel.detours}
    for hop, arc in enumerate(pairwise(tunnel.path)):
        if link_key(*arc) in down:
            for turn in pairwise(detours.get(hop, arc)):
                if link_key(*turn) in down:
                    return arcs, False
                arcs.append(turn)
            return arcs, True
        arcs.append(arc)
    return arcs, True


def check_switches_alone(network, bookings, names, down, arrive=True):
    """With these links down and no controller, the named services arrive over links with room."""
    load, used = Counter(), set()
    for name, booking in bookings.items():
        for tunnel in booking.allocation.tunnels if booking.service.guaranteed else ():
            arcs, arrives = follow_packets(tunnel, down)
            for arc in arcs:
                load[arc] += tunnel.mbps
            if name in names:
                assert arrives or not arrive, f"{name} is lost"
                used.update(arcs if arrives else ())
    assert all(bookings[name].allocation.tunnels for name in names)
    ends = set.intersection(*map(set, down)) if not arrive else set()  # a dead switch's own links
    overloaded = [arc for arc in used if load[arc] > network.link(*arc).capacity_mbps + 1e-6]
    assert not [arc for arc in overloaded if ends.isdisjoint(arc)]
