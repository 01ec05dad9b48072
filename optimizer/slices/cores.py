"""How many cores each service should get, once paths and hosts are fixed."""

from collections.abc import Mapping, Sequence

from optimizer.slices.problem import Computing


def by_efficiency(services: Sequence[Computing]) -> list[int]:
    """The services' positions, starting with the one that saves most time for a core."""
    return sorted(range(len(services)), key=lambda position: -services[position].ms_per_core)


def cores_for(
    services: Sequence[Computing],
    allowed_ms: float,
    worth_ms: float = 0.0,
    hosts: Sequence[str] = (),
    free: Mapping[str, float] | None = None,
) -> tuple[float, ...]:
    """The fewest cores that process within `allowed_ms`, or come closest to it.

    A core that saves no more than `worth_ms` is not taken. With `hosts`, each service shares the `free` cores
    of its host; the caller sees to it that the minimum fits.

    >>> from optimizer.slices.problem import SERVICES
    >>> cores_for(SERVICES, 7.0)
    (2.0, 1.0, 16.0)
    """
    cores = [service.min_cores for service in services]
    excess_ms = sum(service.max_ms for service in services) - allowed_ms
    for position in by_efficiency(services):
        service = services[position]
        if excess_ms <= 0 or service.ms_per_core <= worth_ms:
            break
        more = min(service.spare_cores, excess_ms / service.ms_per_core)
        if free is not None:
            taken = sum(given for given, host in zip(cores, hosts, strict=True) if host == hosts[position])
            more = max(0.0, min(more, free[hosts[position]] - taken))
        cores[position] += more
        excess_ms -= more * service.ms_per_core
    return tuple(cores)
