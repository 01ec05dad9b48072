"""Lets a service for one IPv4 address take its packets from a service for a prefix around that address.

The first has its rules on the coarse scale of priorities, and the second on the higher, fine one: see
`compiler.matches`. So while two ends have a service with a prefix, each of their rules that names an address
has a copy on the fine scale. The copies are in place before such a service's rule, and outlast it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from controller.compiler.matches import has_ipv4_prefix, may_lie_within_prefix, on_fine_scale
from controller.rules import Flow, Key, Rule
from controller.updater import Updater


@dataclass(slots=True)
class _Towards:
    """At one switch and for one last node: how many rules have a prefix, and which name an address.

    `laying` are the copies that the first prefix has called for, and that the switch may not have yet.
    """

    prefixes: int = 0
    laying: list[Rule] = field(default_factory=list)
    exact: dict[Key, Flow] = field(default_factory=dict)


class Precedence:
    def __init__(self, updater: Updater) -> None:
        self._updater = updater
        self._towards: dict[tuple[int, int], _Towards] = {}

    def hold(self, ingress: Rule) -> list[Rule]:
        """Prepare for a service's ingress rule. Returns the copies that must be in place before it."""
        if not has_ipv4_prefix(dict(_flow(ingress).match)):
            return []
        towards = self._towards.setdefault(_place(ingress), _Towards())
        towards.prefixes += 1
        tables = self._updater.of(ingress[0])
        if towards.prefixes == 1:
            towards.laying = [(ingress[0], on_fine_scale(flow)) for flow in towards.exact.values()]
            for _, copy in towards.laying:
                tables.set(copy.key, copy)
        towards.laying = [rule for rule in towards.laying if rule[1].key in tables.actual]
        return towards.laying

    def release(self, ingress: Rule) -> list[Rule]:
        """Undo a `hold`, once the ingress rule has gone. Returns the copies that are no longer wanted."""
        if not has_ipv4_prefix(dict(_flow(ingress).match)):
            return []
        towards = self._towards[place := _place(ingress)]
        towards.prefixes -= 1
        copies = [] if towards.prefixes else [on_fine_scale(flow) for flow in towards.exact.values()]
        for copy in copies:
            self._updater.of(ingress[0]).set(copy.key, None)
        self._forget_if_empty(place)
        return [(ingress[0], copy) for copy in copies]

    def follow(self, changed: Iterable[Rule]) -> list[Rule]:
        """Go with services' rules that have been added, changed or removed. Returns their copies."""
        copies: list[Rule] = []
        for rule in changed:
            if not may_lie_within_prefix(flow := _flow(rule)):
                continue
            tables = self._updater.of(rule[0])
            towards = self._towards.setdefault(place := _place(rule), _Towards())
            if isinstance(wanted := tables.wanted.get(flow.key), Flow):
                towards.exact[flow.key] = flow = wanted
            else:
                towards.exact.pop(flow.key, None)
            if towards.prefixes:
                copy = on_fine_scale(flow)
                tables.set(copy.key, copy if wanted else None)
                copies.append((rule[0], copy))
            self._forget_if_empty(place)
        return copies

    def counting(self, dpid: int, key: Key) -> Key:
        """The key of the rule that gets the packets of this one: its copy, if it has one."""
        flow = self._updater.of(dpid).wanted.get(key)
        if isinstance(flow, Flow) and may_lie_within_prefix(flow):
            towards = self._towards.get(_place((dpid, flow)))
            return on_fine_scale(flow).key if towards and towards.prefixes else key
        return key

    def _forget_if_empty(self, place: tuple[int, int]) -> None:
        if not (self._towards[place].prefixes or self._towards[place].exact):
            del self._towards[place]


def _flow(rule: Rule) -> Flow:
    assert isinstance(rule[1], Flow)
    return rule[1]


def _place(rule: Rule) -> tuple[int, int]:
    return rule[0], dict(_flow(rule).match)["metadata"]
