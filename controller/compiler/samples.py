"""The rules that show the controller a few of the packets that services may miss.

Hosts send with a hop limit of 64, so a packet that enters a switch with 63 has just left a router. Link-local
IPv6 is shown too, as hosts are not known by those addresses. A sampled packet goes its way like any other,
and then to the controller if the meter for samples allows.
"""

from collections.abc import Mapping

from controller.compiler.matches import ETH_TYPES
from controller.rules import IPV6, SAMPLING_PRIORITY, Flow, Table, where
from optimizer.model.match import Address

HOSTS_HOP_LIMIT = 64
_GO_ON = (("set", "reg3", 1), ("resubmit", Table.LOCATE))
_THEN_SHOW = (("set", "reg1", 0), ("set", "reg2", 2))  # with reg1 set, it would enter its tunnel again


def standing(dpid: int) -> list[Flow]:
    """What each switch samples: packets that have passed one router, and those for link-local addresses."""
    routed = ({"eth_type": eth_type, "nw_ttl": HOSTS_HOP_LIMIT - 1} for eth_type in ETH_TYPES.values())
    link_local = _sampling(dpid, SAMPLING_PRIORITY - 1, {"eth_type": IPV6, "ipv6_dst": ("fe80::", "ffc0::")})
    return [*(_sampling(dpid, SAMPLING_PRIORITY, match) for match in routed), link_local]


def tracing(dpid: int, src: Address, dst: Address) -> Flow:
    """Sample the packets between two addresses, wherever a host or a router hands them to this switch."""
    return _sampling(dpid, SAMPLING_PRIORITY + 1, _between(src, dst))


def muting(src: Address, dst: Address) -> Flow:
    """Sample none of the packets between two addresses."""
    return Flow(Table.LOCATE, SAMPLING_PRIORITY + 2, where(**_between(src, dst), reg3=0), _GO_ON)


def _sampling(dpid: int, priority: int, match: Mapping[str, object]) -> Flow:
    """The sample's metadata is its own switch, where no service that starts there can end."""
    actions = (*_GO_ON, *_THEN_SHOW)
    return Flow(Table.LOCATE, priority, where(**match, reg3=0), actions, metadata=dpid, goto=Table.SPLIT)


def _between(src: Address, dst: Address) -> dict[str, object]:
    version = src.version
    return {"eth_type": ETH_TYPES[version], f"ipv{version}_src": str(src), f"ipv{version}_dst": str(dst)}
