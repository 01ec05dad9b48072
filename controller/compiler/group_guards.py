"""Keeps a chain's packets from getting around it in broadcast or multicast frames, which switches flood.

At the chain's first switch such frames go to the controller. It relays them to all but the chain's hosts.
"""

from controller.compiler.matches import match_fields
from controller.rules import GROUP_MACS, INGRESS, LATER_FRAGMENT, Flow, Table, where
from optimizer.model import Service

_PRIORITY = 140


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
            goto=Table.RELAY,
            wave=INGRESS,
            guards=True,
        )
        for match in matches
    ]
