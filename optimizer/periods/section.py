"""Reading a scenario's `periods` section. It imports no solver."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

from pydantic import ValidationError

from optimizer.errors import InputError, unknown
from optimizer.files import Document, Scenario, explain
from optimizer.model import Network, link_key
from optimizer.model.fields import Record
from optimizer.model.service import MIN_MBPS
from optimizer.periods.epc import Workload, epc_workload
from optimizer.periods.problem import CORES, Chain, Demand, Function, LinkCards, Problem, Rules
from optimizer.periods.schema import ChainEntry, DemandEntry, Epc, FunctionEntry, NodeEntry, Options
from optimizer.periods.sites import only_sites, server_at, with_local_networks

KEY = "periods"
MOST_BRANCHES = 1000
R = TypeVar("R", bound=Record)


@dataclass(frozen=True)
class Section:
    """`network` has the local networks. `rounds` bounds the work of the default method."""

    network: Network
    problem: Problem
    rounds: int | None = None


def read_section(scenario: Scenario) -> Section:
    """With neither functions nor demands of the user's own, the workload is the EPC. Raises InputError."""
    document = scenario.document
    options = document.parse(Options, KEY)
    if options.protection != "none" and (
        scenario.network.key_links is not None or scenario.network.fail_together
    ):
        scenario.warnings.append("periods protects each link alone: it ignores key_links and fail_together")
    _check_nodes(document, scenario.network, options.sites, "sites")
    sites = network = only_sites(scenario.network, set(options.sites or scenario.network.node_index))
    generated = _generated(scenario, options, sites)
    local = options.local_networks
    if local is None:
        local = bool(options.functions or generated.functions) and not any(n.cores for n in sites.nodes)
    if local:
        with document.at(KEY, "local_networks"):
            network = with_local_networks(sites, options.local_mbps)
    lone_servers = {server_at(site.name) for site in sites.nodes if local}
    problem = Problem(
        **{name: getattr(options, name) for name in Rules.model_fields},
        **_equipment(document, options, network, lone_servers),
        **_workload(document, options, network, generated),
    )
    return Section(network, problem, options.rounds)


def _check_nodes(document: Document, network: Network, names: Sequence[str], *keys: str) -> None:
    for index, name in enumerate(names):
        with document.at(KEY, *keys, index):
            network.node(name)


def _generated(scenario: Scenario, options: Options, sites: Network) -> Workload:
    if options.epc is None and (options.functions or options.demands):
        return Workload()
    epc, document = options.epc or Epc(), scenario.document
    _check_nodes(document, sites, epc.taps, "epc", "taps")
    _check_nodes(document, sites, epc.ixps, "epc", "ixps")
    traffic_mbps: dict[str, float] = {}
    for demand in scenario.demands:
        for end in (demand.src, demand.dst):
            traffic_mbps[end] = traffic_mbps.get(end, 0.0) + demand.mbps
    with document.at(KEY, "epc"):
        return epc_workload(epc, sites, traffic_mbps, len(options.hours))


def _equipment(document: Document, options: Options, network: Network, lone: set[str]) -> dict[str, Any]:
    for name in options.nodes:
        with document.at(KEY, "nodes", name):
            network.node(name)
    routers, servers = {}, {}
    for node in network.nodes:
        entry = options.nodes.get(node.name) or NodeEntry()
        with document.at(KEY, "nodes", node.name):
            if entry.forwards and node.name not in lone:
                routers[node.name] = _laid_over(options.router, entry.router)
            if node.cores:
                servers[node.name] = _laid_over(options.server, entry.server)
    cards = {link.key: LinkCards(a=link.a, b=link.b, **dict(options.cards)) for link in network.links}
    for index, given in enumerate(options.links):
        with document.at(KEY, "links", index):
            network.link(given.a, given.b)
        key = link_key(given.a, given.b)
        cards[key] = _laid_over(cards[key], given)
    return {"routers": routers, "servers": servers, "cards": tuple(cards.values())}


def _laid_over(usual: R, given: Record) -> R:
    try:
        return type(usual)(**{**dict(usual), **given.model_dump(exclude_unset=True)})
    except ValidationError as error:
        raise InputError(explain(error, type(usual))) from None


def _workload(document: Document, options: Options, network: Network, generated: Workload) -> dict[str, Any]:
    functions: dict[str, Function] = {}
    demands: dict[str, Demand] = {}
    chains: dict[str, Chain] = {}
    readers: dict[str, tuple[dict[str, Any], Any]] = {
        "functions": (functions, lambda entry: _function(entry, options, network)),
        "demands": (demands, lambda entry: _demand(entry, options, network, functions)),
        "chains": (chains, lambda entry: _chain(entry, demands, functions)),
    }
    for key, (found, read) in readers.items():
        own = getattr(options, key)
        for index, entry in enumerate([*own, *getattr(generated, key)]):
            with document.at(KEY, *((key, index) if index < len(own) else ("epc",))):
                if entry.id in found:
                    raise InputError(f"the id {entry.id!r} is used twice")
                found[entry.id] = read(entry)
    return {key: tuple(found.values()) for key, (found, _) in readers.items()}


def _by_period(key: str, values: tuple[float, ...], live: Sequence[bool]) -> tuple[float, ...]:
    if len(values) not in (1, len(live)):
        raise InputError(f"{key} has {len(values)} numbers, and there are {len(live)} periods")
    return tuple(values[period % len(values)] if on else 0.0 for period, on in enumerate(live))


def _function(entry: FunctionEntry, options: Options, network: Network) -> Function:
    periods = len(options.hours)
    last = entry.last or periods
    if entry.id in network.node_index:
        raise InputError(f"{entry.id!r} is the name of a node")
    if not entry.first <= last <= periods:
        raise InputError(f"first and last must be in order, among the periods 1 to {periods}")
    if CORES in entry.resources:
        raise InputError("give cores beside resources, not among them")
    cores = _by_period(CORES, entry.cores, [entry.first <= n <= last for n in range(1, periods + 1)])
    if not any(cores):
        raise InputError("cores must be above 0 in some period of the function's life")
    live = [amount > 0 for amount in cores]
    needs = {CORES: cores, **{name: _by_period(name, need, live) for name, need in entry.resources.items()}}
    deviation = options.deviation if entry.deviation is None else entry.deviation
    return Function(id=entry.id, needs=needs, delay_ms=entry.delay_ms, deviation=deviation)


def _demand(entry: DemandEntry, options: Options, network: Network, known: Mapping[str, Function]) -> Demand:
    for end in (entry.src, entry.dst):
        if end not in known and end not in network.node_index:
            raise InputError(unknown("node or function", end, [*known, *network.node_index]))
    if entry.src == entry.dst:
        raise InputError(f"src and dst are both {entry.src!r}")
    if any(0 < mbps < MIN_MBPS for mbps in entry.mbps):
        raise InputError(f"mbps must be 0 or at least {MIN_MBPS}")
    cores = [known[end].needs[CORES] for end in (entry.src, entry.dst) if end in known]
    live = [all(need[period] for need in cores) for period in range(len(options.hours))]
    if not any(live):
        raise InputError(f"{entry.src!r} and {entry.dst!r} never run in the same period")
    deviation = options.deviation if entry.deviation is None else entry.deviation
    return Demand(**{**dict(entry), "mbps": _by_period("mbps", entry.mbps, live), "deviation": deviation})


def _chain(entry: ChainEntry, demands: Mapping[str, Demand], functions: Mapping[str, Function]) -> Chain:
    for name in (*entry.demands, *(name for branch in entry.branches for name in branch)):
        if name not in demands:
            raise InputError(unknown("demand", name, demands))
    for branch in entry.branches:
        for before, after in pairwise(branch):
            if demands[before].dst != demands[after].src:
                raise InputError(f"{after!r} does not start where {before!r} ends")
        if repeated := [name for name, count in Counter(branch).items() if count > 1]:
            raise InputError(f"a branch lists {repeated[0]!r} twice")
    branches = entry.branches or _branches(
        [demands[name] for name in dict.fromkeys(entry.demands)], functions
    )
    return Chain(id=entry.id, branches=branches, max_delay_ms=entry.max_delay_ms)


def _branches(demands: Sequence[Demand], functions: Mapping[str, Function]) -> tuple[tuple[str, ...], ...]:
    """Every way through the demands. One goes on through a node too, unless that would close a loop."""
    leaving: dict[str, list[Demand]] = {}
    for demand in demands:
        leaving.setdefault(demand.src, []).append(demand)
    fed = {demand.dst for demand in demands}
    branches: list[tuple[str, ...]] = []
    covered: set[str] = set()
    for start in sorted(demands, key=lambda demand: (demand.src in fed, demand.src in functions)):
        growing = [] if start.id in covered else [[start]]
        while growing:
            branch = growing.pop()
            end, passed = branch[-1].dst, {demand.src for demand in branch}
            if end in passed and end in functions:
                raise InputError(f"the demands form a loop through {end!r}; list the branches instead")
            if end in leaving and end not in passed:
                growing += [[*branch, demand] for demand in leaving[end]]
                continue
            branches.append(tuple(demand.id for demand in branch))
            covered.update(branches[-1])
            if len(branches) > MOST_BRANCHES:
                raise InputError(f"the chain has more than the limit of {MOST_BRANCHES:,} branches")
    return tuple(branches)
