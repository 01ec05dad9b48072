"""What every problem shares: the network, services, allocations and events. Plain data, quick to import."""

from optimizer.model.allocation import Allocation, Booking, Detour, Placement, Refusal, Step, Tunnel
from optimizer.model.events import Event, Outage
from optimizer.model.match import Match
from optimizer.model.network import Arc, Failure, Link, LinkKey, Network, Node, link_key, link_name
from optimizer.model.service import Guarantee, PartlyProtected, Service

__all__ = [
    "Allocation",
    "Arc",
    "Booking",
    "Detour",
    "Event",
    "Failure",
    "Guarantee",
    "Link",
    "LinkKey",
    "Match",
    "Network",
    "Node",
    "Outage",
    "PartlyProtected",
    "Placement",
    "Refusal",
    "Service",
    "Step",
    "Tunnel",
    "link_key",
    "link_name",
]
