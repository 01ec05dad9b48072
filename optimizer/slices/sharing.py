"""The best cores for a whole solution, where slices may compete for an edge server."""

from dataclasses import replace

from optimizer.slices.cores import cores_for
from optimizer.slices.problem import SLACK, Problem, Slice, Solution, cores_by_node


def with_best_cores(problem: Problem, solution: Solution) -> list[Slice]:
    """The same paths and hosts at the least objective: in closed form, or by an LP if a server is full."""
    transits = problem.transit_ms(solution)
    allowed_ms = [limit - transit for limit, transit in zip(problem.thresholds_ms, transits, strict=True)]
    best = [
        replace(chosen, cores=cores_for(problem.services, allowed, problem.core_cost))
        for chosen, allowed in zip(solution, allowed_ms, strict=True)
    ]
    if any(used > problem.node_cores[node] + SLACK for node, used in cores_by_node(best).items()):
        _share(problem, best, allowed_ms)
    return best


def _share(problem: Problem, slices: list[Slice], allowed_ms: list[float]) -> None:
    from optimizer.lp import Program

    program, services = Program(primal_feasibility_tolerance=1e-9), problem.services
    at_no_cores_ms = sum(service.delay_ms(0.0) for service in services)
    columns: dict[int, list[int]] = {}
    hosted: dict[str, dict[int, float]] = {}
    for index, chosen in enumerate(slices):
        if set(chosen.hosts).issubset(problem.datacenters):
            continue
        own = columns[index] = [
            program.add_column(problem.core_cost, s.min_cores, s.max_cores) for s in services
        ]
        saved_ms = {column: service.ms_per_core for column, service in zip(own, services, strict=True)}
        # What the cores do not save is violation (eq. 16).
        program.add_row({**saved_ms, program.add_column(1.0): 1.0}, lower=at_no_cores_ms - allowed_ms[index])
        for column, host in zip(own, chosen.hosts, strict=True):
            hosted.setdefault(host, {})[column] = 1.0
    for host, terms in hosted.items():
        program.add_row(terms, upper=problem.node_cores[host])  # eq. 6
    values = program.solve().values
    for index, own in columns.items():
        cores = (
            min(max(float(values[c]), s.min_cores), s.max_cores) for c, s in zip(own, services, strict=True)
        )
        slices[index] = replace(slices[index], cores=tuple(cores))
