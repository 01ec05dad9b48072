"""Services whose `src` or `dst` is a host's address: finding the host's node, and following it to another."""

import logging
from functools import partial

from controller.core import Core
from controller.decider import Job, Rank
from controller.errors import Refused
from controller.fences import nodes_now
from controller.hosts import may_be_bound
from controller.schedule import Kind
from controller.tasks import Signal
from controller.wiring import Wiring
from optimizer.admission import Decision
from optimizer.admission.condition import NO_ROUTE
from optimizer.admission.two_way import find, way_back_of
from optimizer.errors import InputError, unknown
from optimizer.model import Allocation, Booking, Refusal, Service
from optimizer.model.match import address_in

RETRY_S = 1.0
"""How soon a service that could not follow its host tries again."""
SOUGHT_AT_ONCE = 20


class HostEnds:
    """A service follows a host as it would recover from a failure.

    It is booked between its new nodes with no route, and the repairer finds it one. `books.astray` says of
    each service that has not got so far what keeps it.
    """

    def __init__(self, core: Core) -> None:
        self._core, self._astray = core, core.books.astray
        self._fences = core.forwarding.pairs.fences
        self._by_address: dict[str, dict[str, None]] = {}
        self._moving: set[str] = set()
        self._news = Signal()
        for name, booking in core.books.ledger.bookings.items():
            self._booked(name, None, booking)
        core.books.watchers.append(self._booked)
        core.wiring_watchers.append(self._rewired)
        core.loop.repeat(self._seek)

    async def locate(self, request: Service) -> Service:
        """The request with each host's address replaced by its node. Raises Refused if one is absent."""
        if request.src_host or request.dst_host:
            raise InputError("request: give a host's address as src or dst, not as src_host or dst_host")
        core, nodes = self._core, self._core.wiring.network.node_index
        given = {"src": request.src, "dst": request.dst}
        hosts = {end: ip for end, text in given.items() if text not in nodes and (ip := address_in(text))}
        for end, text in given.items():
            if end not in hosts and text not in nodes:
                raise InputError(
                    f"{unknown('node', text, core.wiring.network.dpids)} (a host goes by its IP address)"
                )
            if end in hosts and not may_be_bound(str(hosts[end])):
                raise InputError(
                    f"{text} cannot be {end}: hosts are not known by group or link-local addresses"
                )
        if not hosts:
            return request
        request = Service(**{**dict(request), **{f"{end}_host": ip for end, ip in hosts.items()}})
        if booked := core.books.ledger.bookings.get(request.id):  # a repeated request, or else a duplicate
            return request.model_copy(update={end: getattr(booked.request, end) for end in hosts})
        searches = {end: core.loop.spawn(core.find_host(str(ip))) for end, ip in hosts.items()}
        for end, search in searches.items():
            if (host := await search) is None or host.dpid not in core.wiring.nodes:
                detail = f"no host has answered for {hosts[end]}; check that it is up, or name its node"
                raise Refused(Refusal("UNKNOWN_HOST", detail))
            given[end] = core.wiring.nodes[host.dpid]
        if given["src"] == given["dst"]:
            raise Refused(Refusal("SAME_SWITCH", _on_one_switch(request, given["src"])))
        return request.model_copy(update=given)

    async def _seek(self) -> None:
        """Ask for the hosts that chains are closed for. Their traffic is dropped, and starts no search."""
        await self._core.loop.sleep(RETRY_S)
        for address in sorted(self._fences.sought())[:SOUGHT_AT_ONCE]:
            self._core.ask_for(address)

    def _booked(self, name: str, old: Booking | None, new: Booking | None) -> None:
        service = next((booking.request for booking in (new, old) if booking), None)
        if not (service and (service.src_host or service.dst_host)):
            return
        if old and not new:
            self._forget(service)
        elif not old:
            if service.is_chained:
                self._fences.guard(name, service)
            for address in _addresses(service):
                self._by_address.setdefault(address, {})[service.public_id] = None
        if new:
            self._check(service.public_id)

    def _forget(self, service: Service) -> None:
        self._fences.guard(service.id, None)
        self._astray.pop(service.id, None)
        for address in _addresses(service):
            self._by_address.get(address, {}).pop(service.id, None)
            if not self._by_address.get(address):
                self._by_address.pop(address, None)

    def _rewired(self, old: Wiring, new: Wiring) -> None:
        for address, names in self._by_address.items() if old.hosts != new.hosts else ():
            before, after = (host and host.dpid for host in (old.host_with(address), new.host_with(address)))
            for name in names if before != after else ():
                self._check(name)
        self._news.notify()

    def _check(self, name: str) -> None:
        if name not in self._moving and (service := self._left_behind(name)):
            self._moving.add(name)
            self._astray.setdefault(name, f"it has yet to follow {_moves(self._core.wiring, service)}")
            self._core.loop.spawn(self._follow(name))

    def _left_behind(self, name: str) -> Service | None:
        """The service, if it is booked between other nodes than its hosts are at."""
        booking = find(self._core.books.ledger.bookings, name)
        is_behind = booking and nodes_now(self._core.wiring, booking.request) != _nodes(booking.request)
        return booking.request if booking and is_behind else None

    async def _follow(self, name: str) -> None:
        core = self._core
        while service := self._left_behind(name):
            why = self._obstacle(service) or await self._move(service)
            if why and self._left_behind(name):
                if self._astray.get(name) != why:
                    self._astray[name] = why
                    core.events.publish(
                        "state", f"{name} is degraded: {why}", logging.WARNING, id=name, degraded=why
                    )
                await core.loop.first(self._news.next(), timeout_s=RETRY_S)
        self._astray.pop(name, None)
        self._moving.discard(name)

    def _obstacle(self, service: Service) -> str | None:
        """Why a service cannot be booked between the nodes where its hosts are now."""
        wiring, books = self._core.wiring, self._core.books
        moved = _relocated(wiring, service)
        if moved.src == moved.dst:
            why = _on_one_switch(service, moved.src)
        elif others := [o.public_id for way in moved.ways for o in books.claims.clashing_with(way)]:
            why = f"there, {others[0]} claims the same packets"
        else:
            return None
        dropped = "; its packets are dropped" if service.is_chained else ""
        return f"it cannot follow {_moves(wiring, service)}: {why}{dropped}"

    async def _move(self, service: Service) -> str | None:
        """Book a service between its hosts' nodes. Returns what went wrong, if anything did."""
        core, moves = self._core, _moves(self._core.wiring, service)
        ask = partial(self._decision, service.id)
        job = core.decider.submit(Job(ask, Rank.RELEASE, Kind.REPAIR, core.repairer.request_undone))
        await core.loop.first(job.outcome)
        if job.outcome.error:
            return f"it cannot follow {moves}: {job.outcome.error}"
        for update in job.outcome.result().updates:
            await core.loop.first(update.confirmed)
            if error := update.confirmed.error:
                return f"it cannot follow {moves}: {str(error) or 'a failure has come between'}"
            core.events.publish("moved", f"{service.id} has followed {moves}", id=service.id)
            for name in update.steps[0] if service.is_chained else ():
                if name in core.books.ledger.bookings and (carried := core.executor.confirmed.get(name)):
                    self._fences.guard(name, carried.request)
        return None

    def _decision(self, name: str) -> Decision:
        wiring, ledger = self._core.wiring, self._core.books.ledger
        service = self._left_behind(name)
        if not service or self._obstacle(service):
            return Decision()
        _relocated(wiring, service).check_against(ledger.network)
        step = {}
        for old in filter(None, (ledger.bookings[name], way_back_of(ledger.bookings, name))):
            request, promise = (_relocated(wiring, s) for s in (old.request, old.service.without_backups()))
            step[request.id] = Booking(request, promise, Allocation(), NO_ROUTE)
        return Decision([step])


def _addresses(service: Service) -> list[str]:
    return [str(address) for address in (service.src_host, service.dst_host) if address]


def _nodes(service: Service) -> tuple[str, str]:
    return service.src, service.dst


def _relocated(wiring: Wiring, service: Service) -> Service:
    src, dst = nodes_now(wiring, service)
    return service.model_copy(update={"src": src, "dst": dst})


def _moves(wiring: Wiring, service: Service) -> str:
    """A phrase such as "10.0.0.1 to s3"."""
    ends = zip(service.given_ends, _nodes(service), nodes_now(wiring, service), strict=True)
    return " and ".join(f"{host} to {new}" for host, old, new in ends if old != new)


def _on_one_switch(service: Service, node: str) -> str:
    src, dst = service.given_ends
    return f"{src} and {dst} are both at {node}, so no link between switches carries their packets"
