"""Small networks and requests for tests."""

from optimizer.model import Link, Network, Node, Service


def network_of(links, capacity_mbps=10, **more):
    """A network from text such as "a-b b-c:20", where a number after the colon is that link's capacity."""
    built = []
    for item in links.split():
        ends, _, capacity = item.partition(":")
        a, b = ends.split("-")
        built.append(Link(a=a, b=b, capacity_mbps=float(capacity or capacity_mbps)))
    names = dict.fromkeys(end for link in built for end in (link.a, link.b))
    return Network(tuple(Node(name=name) for name in names), tuple(built), **more)


def flow(name, src, dst, mbps, **more):
    return Service(id=name, src=src, dst=dst, mbps=mbps, **more)


def admit(admission, service):
    """Decide and commit, and return the decision."""
    decision = admission.add(service)
    admission.commit(decision.steps)
    return decision
