"""What best-effort flows can get from the capacity that guaranteed services leave."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from optimizer.ledger import Ledger, Vector
from optimizer.lp import Program
from optimizer.model import Service


def best_effort_flows(ledger: Ledger) -> list[Service]:
    services = (booking.service for booking in ledger.bookings.values())
    return [service for service in services if not service.guaranteed and service.kind == "flow"]


def best_effort_rates(ledger: Ledger, lend_backup: bool = True) -> dict[str, float]:
    """The rates in Mbit/s, by service id, that give best-effort flows their greatest total (objective 1a).

    A flow's `mbps` caps its rate, unless it is 0. As in the paper, a flow may take any paths and may get
    nothing, so the total is an upper limit for switches that send such traffic along one path.
    """
    if not best_effort_flows(ledger):
        return {}
    idle_mbps = np.maximum(ledger.capacity_mbps - ledger.working_mbps, 0.0) * ledger.up
    program = Program(presolve="off")
    columns = add_best_effort(program, ledger, idle_mbps if lend_backup else ledger.free_mbps())
    values = program.solve().values
    return {name: max(0.0, float(values[column])) for name, column in columns.items()}


def add_best_effort(
    program: Program,
    ledger: Ledger,
    room_mbps: Vector,
    rivals: Sequence[Mapping[int, float]] = (),
    most_mbps: float = math.inf,
) -> dict[str, int]:
    """Add the ledger's best-effort flows to a minimisation, and return the column of each one's rate.

    `rivals` gives, for each arc, the terms of other load that shares its room, and `most_mbps` caps every
    rate. Flows from one source are one commodity, which changes no rate and makes the program smaller.
    """
    flows, index = best_effort_flows(ledger), ledger.network.node_index
    sources = {src: number for number, src in enumerate(dict.fromkeys(flow.src for flow in flows))}
    rates = program.add_columns(
        -np.ones(len(flows)), upper=[min(flow.mbps or math.inf, most_mbps) for flow in flows]
    )
    loads = program.add_columns(np.zeros((len(sources), len(room_mbps))))
    # Flow is conserved (1b), and what arrives is the rate (1d).
    first_row = len(index) * np.arange(len(sources))[:, None]
    tails, heads = (np.array([index[arc[end]] for arc in ledger.network.arcs], dtype=int) for end in (0, 1))
    terms = [
        (first_row + tails, loads, 1),
        (first_row + heads, loads, -1),
        ([sources[flow.src] * len(index) + index[flow.src] for flow in flows], rates, -1),
        ([sources[flow.src] * len(index) + index[flow.dst] for flow in flows], rates, 1),
    ]
    program.add_rows(len(sources) * len(index), terms, 0, 0)
    # All flows share each arc (1e).
    for arc, columns in enumerate(loads.T.tolist()):
        program.add_row(
            {**dict.fromkeys(columns, 1.0), **(rivals[arc] if rivals else {})}, upper=room_mbps[arc]
        )
    return {flow.id: column for flow, column in zip(flows, rates.tolist(), strict=True)}
