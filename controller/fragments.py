"""The rules for fragments after the first, which carry no ports and so miss every rule that names one.

A switch cannot tell which datagram such a fragment belongs to. So all that fit the rest of a service's match
go with that service: always for a chain, whose packets must not get past it, and for a flow only once its own
datagrams have been seen in fragments, as other traffic's fragments then count against its rate.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

from controller.books import claim_of
from controller.compiler.parts import ServiceRules
from controller.rules import LATER_FRAGMENT, Flow, Key, Rule, where
from controller.updater import Updater
from optimizer.model import Service

FLOW_PRIORITY, CHAIN_PRIORITY = 150, 200
_PORTS = ("tcp_src", "tcp_dst", "udp_src", "udp_dst")
_CURE = "Send datagrams that fit the MTU, or match on addresses and not on ports"


@dataclass(slots=True)
class _Ends:
    """The services between two nodes that have a say in later fragments, and the rules made for them."""

    services: dict[str, ServiceRules] = field(default_factory=dict)
    rules: dict[Key, Flow] = field(default_factory=dict)
    carried: dict[str, Key] = field(default_factory=dict)
    dropped: set[str] = field(default_factory=set)


class Fragments:
    """`seen` are the services whose own datagrams have been seen in fragments."""

    def __init__(self, updater: Updater) -> None:
        self.seen: set[str] = set()
        self._updater = updater
        self._between: dict[Hashable, _Ends] = {}

    def note(self, rules: ServiceRules) -> bool:
        """Say that a first fragment has hit this service's rule. True if that is news, and matters."""
        service = rules.booking.request
        if (
            service.id in self.seen
            or not _names_ports(service)
            or not (service.guaranteed or _is_chain(rules))
        ):
            return False
        self.seen.add(service.id)
        self.follow(rules, rules)
        return True

    def follow(self, old: ServiceRules | None, new: ServiceRules | None) -> list[Rule]:
        """Go with a service's switch-over. Returns the rules that this adds, changes or removes."""
        changed: list[Rule] = []
        for rules in filter(None, (old, new)):
            name, dpid = rules.booking.request.id, rules.ingress[0]
            if not (name in self.seen or _is_chain(rules)):
                continue
            ends = self._between.setdefault(key := _ends_of(rules), _Ends())
            if rules is new:
                ends.services[name] = rules
            elif new and _ends_of(new) == key and (name in self.seen or _is_chain(new)):
                continue
            else:
                ends.services.pop(name, None)
            changed += self._rewrite(dpid, ends)
            if not ends.services:
                del self._between[key]
        if old and not new:
            self.seen.discard(old.booking.request.id)
        return changed

    def key_of(self, rules: ServiceRules) -> Key | None:
        """The rule that carries this service's later fragments, if one does."""
        ends = self._between.get(_ends_of(rules)) if self._between else None
        return ends.carried.get(rules.booking.request.id) if ends else None

    def warnings(self, rules: ServiceRules) -> list[str]:
        service = rules.booking.request
        if not (service.id in self.seen or _is_chain(rules)) or not (
            ends := self._between.get(_ends_of(rules))
        ):
            return []
        if service.id in ends.dropped:
            why = "they carry no ports, and chains with different functions could claim them"
            return [f"Fragments after the first are dropped: {why}. {_CURE}."]
        if service.id not in self.seen:
            return []
        if service.id in ends.carried:
            what = f"other traffic's fragments from {service.src} to {service.dst} count against its rate too"
        else:
            what = "they miss its rule, as another service could claim them"
        return [f"Its datagrams come in fragments. Those after the first carry no ports, so {what}. {_CURE}."]

    def _rewrite(self, dpid: int, ends: _Ends) -> list[Rule]:
        """Where services could claim the same fragments, a chain beats a flow, and then the oldest wins."""
        chains = [rules.booking.request for rules in ends.services.values() if _is_chain(rules)]
        chained = {chain.match and chain.match.protocol for chain in chains}
        functions: dict[object, set[tuple[str, ...]]] = {}
        for chain in filter(_names_ports, chains):
            functions.setdefault(chain.match and chain.match.protocol, set()).add(chain.functions)
        before, ends.rules, ends.carried, ends.dropped = ends.rules, {}, {}, set()
        for name, rules in ends.services.items():
            service = rules.booking.request
            protocol = service.match and service.match.protocol
            if not _names_ports(service) or (not _is_chain(rules) and chained & {protocol, None}):
                continue
            flow = _for_later_fragments(rules)
            if _is_chain(rules) and len(functions[protocol]) > 1:
                flow = Flow(flow.table, flow.priority, flow.match, wave=flow.wave, guards=True)
                ends.dropped.add(name)
            if ends.rules.setdefault(flow.key, flow) is flow:
                ends.carried[name] = flow.key
        for key in (*ends.rules, *before):
            self._updater.of(dpid).set(key, ends.rules.get(key))
        return [(dpid, flow) for flow in (before | ends.rules).values()]


def _for_later_fragments(rules: ServiceRules) -> Flow:
    ingress = rules.ingress[1]
    assert isinstance(ingress, Flow)
    fields = {name: value for name, value in ingress.match if name not in _PORTS}
    priority = (CHAIN_PRIORITY if _is_chain(rules) else FLOW_PRIORITY) + len(fields)
    return replace(ingress, priority=priority, match=where(**fields, ip_frag=LATER_FRAGMENT))


def _ends_of(rules: ServiceRules) -> Hashable:
    return claim_of(rules.booking.request)[0]


def _is_chain(rules: ServiceRules) -> bool:
    return rules.booking.request.is_chained


def _names_ports(service: Service) -> bool:
    return bool(service.match and (service.match.src_port or service.match.dst_port))
