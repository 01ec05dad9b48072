"""What a schedule costs: VMs (4.1), routing (4.2 or 4.3) and migrations (4.17)."""

import math
from collections.abc import Sequence

from optimizer.mobility.instance import SLACK, Instance, Placement, Schedule, SlotPlan


def vms_for(mbps: float, vm_mbps: float) -> int:
    return math.ceil(mbps / vm_mbps - SLACK) or int(mbps > 1e-6)


def migrations(before: Sequence[int], after: Sequence[int]) -> int:
    """Eq. 4.19, given one service's VMs at each data centre: those that appear, less the growth in all.

    >>> migrations([1, 0, 0], [0, 1, 1]), migrations([0, 1, 1], [1, 0, 0])
    (1, 1)
    """
    appearing = sum(new - old for old, new in zip(before, after, strict=True) if new > old)
    return appearing - max(0, sum(after) - sum(before))


def moved_vms(instance: Instance, before: Placement | None, after: Placement) -> list[int]:
    """The migrations of each service."""
    step = len(instance.services)
    return [migrations(before[k::step], after[k::step]) if before else 0 for k in range(step)]


def migration_cost(instance: Instance, before: Placement | None, after: Placement) -> float:
    moved = zip(instance.services, moved_vms(instance, before, after), strict=True)
    return sum(count * instance.problem.migration_cost(service) for service, count in moved)


def vm_cost(instance: Instance, vms: Placement) -> float:
    services = instance.services
    return sum(count * services[pool % len(services)].vm_cost for pool, count in enumerate(vms))


def routing_cost(instance: Instance, plan: SlotPlan) -> float:
    link_cost, routes = instance.problem.link_cost, plan.routes
    if instance.problem.pricing == "per-link":
        radios = {(user, route.access.name): route.access.cost for (user, _), route in routes.items()}
        return sum(radios.values()) + link_cost * len(
            {arc for route in routes.values() for arc in route.arcs}
        )
    return sum(
        instance.services[service].mbps
        * (access.cost / access.mbps + sum(link_cost / instance.capacities_mbps[arc] for arc in arcs))
        for (_, service), (access, arcs, _) in routes.items()
    )


def total_cost(instance: Instance, schedule: Schedule) -> float:
    """Eq. 4.20."""
    total, before = 0.0, instance.before.vms if instance.before else None
    for plan in schedule.values():
        total += routing_cost(instance, plan) + vm_cost(instance, plan.vms)
        total, before = total + migration_cost(instance, before, plan.vms), plan.vms
    return total


def fits(instance: Instance, vms: Sequence[int]) -> bool:
    """Whether every data centre has the cores for its VMs (4.7)."""
    step = len(instance.services)
    return all(
        datacenter.cores is None
        or sum(vms[j * step + k] * s.vm_cores for k, s in enumerate(instance.services)) <= datacenter.cores
        for j, datacenter in enumerate(instance.problem.datacenters)
    )
