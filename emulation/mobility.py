"""A mobility plan on real switches, in compressed time, with requests sent throughout.

A handover makes before it breaks: the new radio link, the way back from the new data centre, the way there,
and then the user's own route. What is old goes once its last request has been answered.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from typing import Any

from emulation.callers import INTERVAL_S, Caller, Exchange
from emulation.lab import Lab
from emulation.roaming import Roamer, prepare_host
from optimizer.mobility.addresses import service_address, user_address
from optimizer.model import Allocation, Booking, Match, Service, Tunnel
from optimizer.planfile import stage_to_data
from optimizer.planning import Plan, Stage

MOST_USERS = 8
SLOT_S = 1.0
REQUEST_MBPS = 0.1
"""Booked each way in place of the planned rate: it carries the requests, and old and new fit side by side."""
_CACHE_S = 0.1
"""Open vSwitch confirms a rule just before its cache catches up."""
_PLAN_URL = "/v1/plans/mobility"

Path = tuple[str, ...]


@dataclass(eq=False)
class _Session:
    """One service of one user. `routes` has the plan's route for each slot of its trip."""

    user: str
    service: str
    address: str
    routes: dict[int, Mapping[str, Any]]
    roamer: Roamer
    caller: Caller
    counted: int = 0
    answers: dict[int, tuple[slice, slice]] = field(default_factory=dict)
    """By slot: all its requests, and those after its handover."""


Paths = dict[_Session, Path]


class Journey:
    """With `break_first`, what is old goes before the new is there: that shows what the order is worth."""

    def __init__(self, lab: Lab, plan: Plan, slot_s: float = SLOT_S, break_first: bool = False) -> None:
        self._lab, self._plan, self._slot_s, self._break_first = lab, plan, slot_s, break_first
        self._sessions: list[_Session] = []

    def play(self, on_slot: Callable[[int], None] = lambda slot: None) -> list[dict[str, Any]]:
        """A row for each slot, user and service. A lab takes one journey only."""
        with ExitStack() as closing:
            self._set_up(closing)
            paths: Paths = {}
            for slot in range(len(self._plan.timeline)):
                wanted = {s: tuple(s.routes[slot]["path"]) for s in self._sessions if slot in s.routes}
                if wanted != paths:
                    self._hand_over(paths, wanted)
                if paths := wanted:
                    on_slot(slot)
                    self._stay(slot, paths)
            self._hand_over(paths, {})
        self._lab.api.request("DELETE", _PLAN_URL).expect(200, 204, 404)
        return sorted(self._rows(), key=lambda row: row["slot"])

    def _set_up(self, closing: ExitStack) -> None:
        inputs, lab = self._plan.details["inputs"], self._lab
        services = {each["name"]: str(service_address(k)) for k, each in enumerate(inputs["services"])}
        trips: dict[str, dict[str, dict[int, Any]]] = {
            user["id"]: {name: {} for name in services} for user in inputs["users"][:MOST_USERS]
        }
        for slot, data in enumerate(self._plan.details["slots"]):
            for route in (route for route in data["routes"] if route["user"] in trips):
                trips[route["user"]][route["service"]][slot] = route
        self._exchange = Exchange(closing)
        datacenters = {datacenter["node"] for datacenter in inputs["datacenters"]}
        for node, host in lab.hosts.items():
            prepare_host(lab, node, services.values() if node in datacenters else ())
            for address in services.values() if node in datacenters else ():
                self._exchange.add_server(host.namespace, address, node)
        for number, (user, trip) in enumerate(trips.items()):
            own = {name: str(user_address(number, k, len(services))) for k, name in enumerate(services)}
            nodes = {route["path"][0] for routes in trip.values() for route in routes.values()}
            roamer = Roamer(lab, number, own.values(), nodes, closing)
            for name, routes in trip.items():
                caller = self._exchange.add_caller(roamer.namespace, own[name], services[name])
                self._sessions.append(_Session(user, name, own[name], routes, roamer, caller))
        self._exchange.start()

    def _hand_over(self, old: Paths, new: Paths) -> None:
        for session in old.keys() - new.keys():
            session.caller.calling = False
        if self._break_first:
            self._break(old, {})
            old = {}
        self._make(old, new)
        time.sleep(_CACHE_S)
        self._exchange.await_answers()
        self._break(old, new)

    def _make(self, old: Paths, new: Paths) -> None:
        for roamer, node in _radios(new) - _radios(old):
            roamer.switch_on(node)
        for session, node in _attachments(new) - _attachments(old):
            session.roamer.deliver(node, session.address, True)
        self._book(there=[old], back=[old, new])
        self._book(there=[old, new], back=[old, new])
        time.sleep(_CACHE_S)
        for session, path in new.items():
            was = old.get(session, ())
            if (len(path) > 1) != (was[:1] == path[:1] and len(was) > 1):
                session.roamer.pass_on(path[0], session.address, len(path) > 1)
            if was[:1] != path[:1]:
                session.roamer.send_by(path[0], session.caller.target)
            session.caller.calling = True

    def _break(self, old: Paths, new: Paths) -> None:
        for session, node in _attachments(old) - _attachments(new):
            session.roamer.deliver(node, session.address, False)
            if len(old[session]) > 1:
                session.roamer.pass_on(node, session.address, False)
        self._book(there=[new], back=[new])
        for roamer, node in _radios(old) - _radios(new):
            roamer.switch_off(node)

    def _book(self, there: Iterable[Paths], back: Iterable[Paths]) -> None:
        """Of two paths of a session from one node, the later replaces the earlier in one switch-over."""
        bookings = {}
        for way, listed in (("there", there), ("back", back)):
            for session, path in (entry for paths in listed for entry in paths.items() if len(entry[1]) > 1):
                walk = path if way == "there" else path[::-1]
                service = Service(
                    id=f"{session.user}/{session.service} {way} from {self._lab.switches[walk[0]]}",
                    src=walk[0],
                    dst=walk[-1],
                    mbps=REQUEST_MBPS,
                    match=Match(src_ip=IPv4Address(session.address)) if way == "there" else None,
                    address=IPv4Address(session.caller.target if way == "there" else session.address),
                )
                bookings[service.id] = Booking(service, service, Allocation((Tunnel(walk, REQUEST_MBPS),)))
        stage = Stage("", list(bookings.values()))
        self._lab.api.request("PUT", _PLAN_URL, stage_to_data(stage)).expect(200)

    def _stay(self, slot: int, sessions: Iterable[_Session]) -> None:
        settled = {session: len(session.caller.answers) for session in sessions}
        time.sleep(self._slot_s)
        while any(len(session.caller.answers) == first for session, first in settled.items()):
            time.sleep(INTERVAL_S)
        for session, first in settled.items():
            session.caller.calling = slot + 1 in session.routes
            sent = len(session.caller.answers)
            session.answers[slot] = slice(session.counted, sent), slice(first, sent)
            session.counted = sent
        self._exchange.await_answers()

    def _rows(self) -> Iterator[dict[str, Any]]:
        for session in self._sessions:
            for slot, (whole, settled) in session.answers.items():
                route, answers = session.routes[slot], session.caller.answers
                yield {
                    "slot": slot + 1,
                    "user": session.user,
                    "service": session.service,
                    "address": session.caller.target,
                    "access": route["access"],
                    "attached": route["path"][0],
                    "planned": route["path"][-1],
                    "answered_by": dict(Counter(filter(None, answers[settled]))),
                    "sent": len(answers[whole]),
                    "lost": answers[whole].count(None),
                }


def _attachments(paths: Paths) -> set[tuple[_Session, str]]:
    return {(session, path[0]) for session, path in paths.items()}


def _radios(paths: Paths) -> set[tuple[Roamer, str]]:
    return {(session.roamer, path[0]) for session, path in paths.items()}
