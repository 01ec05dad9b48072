"""A lower bound on the power of a set of chains, from a model that forgets delay and link capacity.

What is awake must join each chain's ends, so it holds a Steiner forest. Each tree of the forest needs the
instances for its own chains, at best pooled without waste on the largest servers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np

from optimizer.chains.layout import Layout
from optimizer.ledger import EPSILON
from optimizer.lp import Program
from optimizer.model import Service
from optimizer.planning import Budget


@dataclass(frozen=True)
class Outline:
    """`bound_w` is infinite if no placement exists. `trees` gives each tree's nodes and number of servers."""

    bound_w: float
    trees: Sequence[tuple[list[int], int]] = ()


def outline(layout: Layout, chains: Sequence[Service], budget: Budget, deadline: float = math.inf) -> Outline:
    power, size, index = layout.power, len(layout.names), layout.network.node_index
    pairs = nx.Graph((index[chain.src], index[chain.dst]) for chain in chains)
    groups = sorted(map(sorted, nx.connected_components(pairs)), key=len, reverse=True)
    count, roots = len(groups), [group[0] for group in groups]
    program = Program(mip_rel_gap=0.0)

    # Each tree grows from the root of its first group. An arc pays for its link and the switch it enters.
    arcs = program.add_columns(
        np.full(len(layout.tail), 2 * power.port_w + power.switch_w), upper=1, integer=True
    )
    joins = program.add_columns(power.switch_w * np.eye(count), upper=np.tri(count), integer=True)
    leads, each = joins.diagonal(), np.arange(count)
    program.add_rows(count, [(each[:, None], joins, 1)], 1, 1)
    program.add_rows(size, [(layout.head, arcs, 1), (roots, leads, 1)], upper=1)
    for number, group in enumerate(groups):
        program.add_rows(
            number, [(each[:number], joins[number, :number], 1), (each[:number], leads[:number], -1)], upper=0
        )
        for node in group:
            flow = program.add_columns(np.zeros(len(arcs)))
            arrives = 1.0 * (np.arange(size) == node)
            balance: list[Any] = [(layout.head, flow, 1), (layout.tail, flow, -1), (roots, joins[number], 1)]
            program.add_rows(size, balance, arrives, arrives)
            rows = np.arange(len(arcs))
            program.add_rows(len(arcs), [(rows, flow, 1), (rows, arcs, -1)], upper=0)

    servers = _add_servers(program, layout, _loads_mbps(layout, chains, groups), joins)
    solution = program.solve(deadline, budget)
    if not solution.found:
        return Outline(max(solution.bound, 0.0))
    chosen = solution.values[arcs] > 0.5
    forest = nx.Graph(zip(layout.tail[chosen].tolist(), layout.head[chosen].tolist(), strict=True))
    trees = [
        (sorted(nx.node_connected_component(forest, root)), round(solution.values[server]))
        for root, lead, server in zip(roots, leads, servers, strict=True)
        if solution.values[lead] > 0.5
    ]
    return Outline(max(solution.bound, 0.0), trees)


def _loads_mbps(layout: Layout, chains: Sequence[Service], groups: list[list[int]]) -> np.ndarray:
    """By group and function."""
    group_of = {layout.names[node]: number for number, group in enumerate(groups) for node in group}
    loads = np.zeros((len(groups), len(layout.function_index)))
    for chain in chains:
        for name in chain.functions:
            loads[group_of[chain.src], layout.function_index[name]] += chain.mbps
    return loads


def _add_servers(program: Program, layout: Layout, loads_mbps: np.ndarray, joins: np.ndarray) -> np.ndarray:
    """Add each tree's instances and servers, and return the columns that count the servers."""
    power, trees = layout.power, len(joins)
    servers = program.add_columns(np.full(trees, power.server_w), integer=True)
    instances = program.add_columns(np.tile(power.core_w * layout.needs[0], (trees, 1)), integer=True)
    offers = layout.offers[:, layout.has_server]
    for tree in range(trees):
        program.add_row({servers[tree]: 1, joins[tree, tree]: -1}, lower=0)
        for function, column in enumerate(instances[tree]):
            users = np.flatnonzero(loads_mbps[:, function])
            served = {joins[group, tree]: -loads_mbps[group, function] for group in users}
            program.add_row(
                {column: layout.instance_mbps.item(function), **served}, lower=-EPSILON
            )  # eq. 2.7
            for group in users:
                program.add_row({column: 1, joins[group, tree]: -1}, lower=0)  # eq. 2.11
        for needs, largest in zip(layout.needs, offers.max(axis=1, initial=0.0), strict=True):
            program.add_row(
                {**dict(zip(instances[tree], needs, strict=True)), servers[tree]: -largest}, upper=0
            )
    program.add_row(dict.fromkeys(servers, 1), upper=offers.shape[1])
    for needs, total in zip(layout.needs, offers.sum(axis=1), strict=True):
        program.add_rows(1, [(0, instances, needs)], upper=total)
    return servers


def most_accepted(layout: Layout, chains: Sequence[Service]) -> int:
    """How many of the chains the resources allow: the best choice in hindsight, all servers pooled as one."""
    program = Program(maximize=True, mip_rel_gap=0.0)
    taken = program.add_columns(np.ones(len(chains)), upper=1)
    instances = program.add_columns(np.zeros(len(layout.function_index)), integer=True)
    for (name, function), column in zip(layout.function_index.items(), instances, strict=True):
        loads_mbps = [chain.mbps * chain.functions.count(name) for chain in chains]
        program.add_rows(1, [(0, taken, loads_mbps), (0, column, -layout.instance_mbps[function])], upper=0)
    for needs, offers in zip(layout.needs, layout.offers, strict=True):
        program.add_rows(1, [(0, instances, needs)], upper=offers.sum())
    return math.floor(program.solve().objective + 1e-6)
