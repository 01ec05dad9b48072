"""The paper's heuristics for least cost: UbU, TbT and the baseline (Algorithms 1 to 4)."""

import math
from collections.abc import Sequence

from optimizer.mobility.cost.layout import Layout
from optimizer.mobility.cost.prices import fits, vms_for
from optimizer.mobility.instance import Instance, Request, Route, Schedule, SlotPlan
from optimizer.planning import NoneFound


def timeslot_by_timeslot(instance: Instance) -> Schedule:
    """Algorithm 3: each request goes where routing and VMs add least. Migrations are only counted."""
    schedule = {}
    for slot in instance.slots:
        layout = Layout(instance, slot)
        for request in instance.requests(slot):
            layout.add(request, _route(layout, request, layout.vm_prices(request[1])))
        schedule[slot] = layout.plan()
    return schedule


def user_by_user(instance: Instance) -> Schedule:
    """Algorithms 1 and 2. A later user shares a VM, keeps its own where it is, or migrates it."""
    layouts = {slot: Layout(instance, slot) for slot in instance.slots}
    for number, request in enumerate(_trips(instance)):
        moving = instance.problem.migration_cost(instance.services[request[1]])
        trip = [layouts[slot] for slot in instance.slots_of(request[0])]
        home = _home(instance, request)
        if number < len(instance.services) and home is None:
            _first_user(trip, request, moving)
            continue
        for layout in trip:
            prices = enumerate(layout.vm_prices(request[1]))
            fees = [price + moving if price and home not in (None, j) else price for j, price in prices]
            layout.add(request, route := _route(layout, request, fees))
            home = route.datacenter
    return {slot: layout.plan() for slot, layout in layouts.items()}


def baseline(instance: Instance) -> Schedule:
    """Algorithm 4: each request has VMs of its own, which move only when they must."""
    layouts = {slot: Layout(instance, slot) for slot in instance.slots}
    vms = {slot: list(layout.vms) for slot, layout in layouts.items()}
    for request in _trips(instance):
        service, home = instance.services[request[1]], _home(instance, request)
        for slot in instance.slots_of(request[0]):
            grown = [list(vms[slot]) for _ in instance.sites]
            for j, counts in enumerate(grown):
                counts[j * len(instance.services) + request[1]] += vms_for(service.mbps, service.vm_mbps)
            fees = [0.0 if fits(instance, counts) else math.inf for counts in grown]
            stay = None if home is None else layouts[slot].cheapest(request, _only(fees, home), share=False)
            route = stay[1] if stay else _route(layouts[slot], request, fees, share=False)
            layouts[slot].add(request, route)
            home, vms[slot] = route.datacenter, grown[route.datacenter]
    return {slot: SlotPlan(layout.routes, tuple(vms[slot])) for slot, layout in layouts.items()}


def _first_user(trip: list[Layout], request: Request, moving: float) -> None:
    """Algorithm 1: a stretch of slots shares one data centre, until a migration would be cheaper."""
    offers = []
    for layout in trip:
        prices = layout.vm_prices(request[1])
        _route(layout, request, prices)
        offers.append([layout.cheapest(request, _only(prices, j)) for j in range(len(prices))])
    chosen: list[int] = []
    start, totals = 0, [0.0] * len(offers[0])
    for index, options in enumerate(offers):
        now = [offer[0] if offer else math.inf for offer in options]
        shared = [total + price for total, price in zip(totals, now, strict=True)]
        start, totals = (start, shared) if min(shared) < min(totals) + min(now) + moving else (index, now)
        chosen[start:] = [totals.index(min(totals))] * (index + 1 - start)
    for layout, options, datacenter in zip(trip, offers, chosen, strict=True):
        offer = options[datacenter]
        assert offer
        layout.add(request, offer[1])


def _trips(instance: Instance) -> list[Request]:
    users = (user for user in range(len(instance.problem.users)) if instance.slots_of(user))
    return [(user, service) for user in users for service in range(len(instance.services))]


def _home(instance: Instance, request: Request) -> int | None:
    route = instance.before.routes.get(request) if instance.before else None
    return route.datacenter if route else None


def _only(fees: Sequence[float], datacenter: int) -> list[float]:
    return [fee if j == datacenter else math.inf for j, fee in enumerate(fees)]


def _route(layout: Layout, request: Request, fees: Sequence[float], share: bool = True) -> Route:
    if found := layout.cheapest(request, fees, share=share):
        return found[1]
    what = layout.instance.describe(request, layout.slot)
    raise NoneFound(f"earlier requests have left no link or data centre with room for {what}")
