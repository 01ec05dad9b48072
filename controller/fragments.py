"""The rules for fragments after the first, which carry no ports and so miss every rule that names one.

A switch cannot tell which datagram such a fragment belongs to. So all that fit the rest of a service's match
go with that service: always for a chain, whose packets must not get past it, and for a flow only once its own
datagrams have been seen in fragments, as other traffic's fragments then count against its rate. In IPv6
those fragments do not show their protocol either.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

from controller.claims import claim_of
from controller.compiler.matches import CHAIN_FRAGMENTS, FLOW_FRAGMENTS, priority_of
from controller.compiler.parts import ServiceRules
from controller.precedence import Precedence
from controller.rules import IPV6, LATER_FRAGMENT, Flow, Key, Rule, where
from controller.updater import Updater
from optimizer.model import Service

_PORTS = ("tcp_src", "tcp_dst", "udp_src", "udp_dst")
_CURE = "Send datagrams that fit the MTU, or match on addresses and not on ports"
_IPV6_CURE = "Send datagrams that fit the MTU, or match on addresses alone"


@dataclass(slots=True)
class _Ends:
    """The services between two nodes that have a say in later fragments, and the rules made for them."""

    services: dict[str, ServiceRules] = field(default_factory=dict)
    rules: dict[Key, Flow] = field(default_factory=dict)
    carried: dict[str, Key] = field(default_factory=dict)
    dropped: set[str] = field(default_factory=set)


class Fragments:
    """`seen` are the services whose own datagrams have been seen in fragments."""

    def __init__(self, updater: Updater, precedence: Precedence) -> None:
        self.seen: set[str] = set()
        self._updater, self._precedence = updater, precedence
        self._between: dict[Hashable, _Ends] = {}

    def note(self, rules: ServiceRules) -> bool:
        """Say that a first fragment has hit this service's rule. True if that is news, and matters."""
        service = rules.booking.request
        if (
            service.id in self.seen
            or not _misses_later_fragments(service)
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
        lack, cure = ("ports", _CURE) if service.traffic.version == 4 else ("protocol", _IPV6_CURE)
        if service.id in ends.dropped:
            why = f"they carry no {lack}, and chains with different functions could claim them"
            return [f"Fragments after the first are dropped: {why}. {cure}."]
        if service.id not in self.seen:
            return []
        if service.id in ends.carried:
            what = f"other traffic's fragments from {service.src} to {service.dst} count against its rate too"
        else:
            what = "they miss its rule, as another service could claim them"
        return [f"Its datagrams come in fragments. Those after the first carry no {lack}, so {what}. {cure}."]

    def _rewrite(self, dpid: int, ends: _Ends) -> list[Rule]:
        """Where services could claim the same fragments, a chain beats a flow, and then the oldest wins."""
        chains = [rules.booking.request for rules in ends.services.values() if _is_chain(rules)]
        chained = set(map(_shown_protocol, chains))
        functions: dict[str | None, set[tuple[str, ...]]] = {}
        for chain in chains:
            if _misses_later_fragments(chain) or chain.traffic.version == 6:
                functions.setdefault(_shown_protocol(chain), set()).add(chain.functions)
        before, ends.rules, ends.carried, ends.dropped = ends.rules, {}, {}, set()
        for name, rules in ends.services.items():
            service = rules.booking.request
            protocol = _shown_protocol(service)
            if not _misses_later_fragments(service) or (not _is_chain(rules) and chained & {protocol, None}):
                continue
            flow = _for_later_fragments(rules)
            if _is_chain(rules) and len(functions[protocol]) > 1:
                flow = Flow(flow.table, flow.priority, flow.match, wave=flow.wave, guards=True)
                ends.dropped.add(name)
            if ends.rules.setdefault(flow.key, flow) is flow:
                ends.carried[name] = flow.key
        for key in (*ends.rules, *before):
            self._updater.of(dpid).set(key, ends.rules.get(key))
        changed: list[Rule] = [(dpid, flow) for flow in (before | ends.rules).values()]
        return [*changed, *self._precedence.follow(changed)]


def _for_later_fragments(rules: ServiceRules) -> Flow:
    ingress = rules.ingress[1]
    assert isinstance(ingress, Flow)
    hidden = (*_PORTS, "ip_proto") if ("eth_type", IPV6) in ingress.match else _PORTS
    fields = {name: value for name, value in ingress.match if name not in hidden}
    priority = priority_of(fields, CHAIN_FRAGMENTS if _is_chain(rules) else FLOW_FRAGMENTS)
    return replace(ingress, priority=priority, match=where(**fields, ip_frag=LATER_FRAGMENT))


def _ends_of(rules: ServiceRules) -> Hashable:
    return claim_of(rules.booking.request).ends


def _is_chain(rules: ServiceRules) -> bool:
    return rules.booking.request.is_chained


def _misses_later_fragments(service: Service) -> bool:
    match = service.traffic
    return bool(match.src_port or match.dst_port or (match.protocol and match.version == 6))


def _shown_protocol(service: Service) -> str | None:
    """The protocol by which a switch can know the service's later fragments."""
    return service.traffic.protocol if service.traffic.version == 4 else None
