"""Keeps a chain's packets from getting around it in broadcast or multicast frames, which switches flood.

At the chain's first switch such frames go to the controller. It relays them to all but the chain's hosts.
"""

from controller.compiler.matches import match_fields
from controller.rules import CONTROLLER, GROUP_MACS, INGRESS, LATER_FRAGMENT, Flow, Table, where
from optimizer.model import Service

_PRIORITY, _TO_RELAY = 140, 3


def relay_rules(meter: int | None) -> list[Flow]:
    """What every switch holds. Deleting the meter deletes the first rule, and the second then drops."""
    marked = where(reg2=_TO_RELAY)
    return [
        Flow(Table.FORWARD, 71, marked, (("output", CONTROLLER),), meter),
        Flow(Table.FORWARD, 70, marked),
    ]


def group_guards(service: Service) -> list[Flow]:
    """None are needed for an `address`, whose packets are caught whatever frame they come in."""
    if not service.is_chained or service.address:
        return []
    fields = match_fields(service)
    matches = [fields]
    if (
        portless := {name: value for name, value in fields.items() if name[:4] not in ("tcp_", "udp_")}
    ) != fields:
        matches.append({**portless, "ip_frag": LATER_FRAGMENT})
    return [
        Flow(
            Table.LOCATE,
            _PRIORITY,
            where(**match, eth_dst=GROUP_MACS),
            (("set", "reg2", _TO_RELAY),),
            goto=Table.FORWARD,
            wave=INGRESS,
            guards=True,
        )
        for match in matches
    ]
