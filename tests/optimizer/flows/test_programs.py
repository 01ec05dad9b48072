"""The policies against the literal LPs, on seeded random networks and histories."""

import random
from unittest import mock

import networkx as nx
import pytest

from optimizer.admission import Admission
from optimizer.flows.best_effort import best_effort_rates
from optimizer.flows.paper import Cfp, Mcfp, Scfp, ScfpHeuristic
from optimizer.flows.programs import working
from optimizer.flows.programs.literal import solve_literally
from optimizer.model import Link, Network, Node, Service
from tests.helpers import admit

POLICIES = {"cfp": Cfp, "mcfp": Mcfp, "scfp": Scfp, "scfp-heuristic": ScfpHeuristic}


def random_network(draw, scale=1.0):
    """Whole numbers make ties and full links, and fractions make rounding."""
    shape = nx.connected_watts_strogatz_graph(draw.randint(5, 7), 4, 0.4, seed=draw.randrange(10**6))
    number = draw.choice([draw.randint, draw.uniform])
    costs = draw.choice([[1], [1, 2, 5], [0, 1, 1, 2.5]])
    links = tuple(
        Link(a=a, b=b, capacity_mbps=scale * number(3, 20), migration_cost=draw.choice(costs))
        for a, b in shape.edges
    )
    keys = [link.key for link in links]
    return Network(
        tuple(Node(name=node) for node in shape),
        links,
        key_links=draw.choice([None, None, frozenset(draw.sample(keys, len(keys) // 2))]),
        fail_together=tuple(frozenset(draw.sample(keys, 2)) for _ in range(draw.choice([0, 0, 2]))),
    )


def random_history(admission, draw, length, scale=1.0, best_effort=0.0, failures=True):
    """Yields requests, new ones and changes of rate. In between, flows leave and links fail and return."""
    ledger, number = admission.ledger, draw.choice([draw.randint, draw.uniform])
    keys = [link.key for link in ledger.network.links]
    for count in range(length):
        chance, booked = draw.random(), list(ledger.bookings)
        src, dst = draw.sample(list(ledger.network.node_index), 2)
        mbps = scale * number(1, 9)
        if booked and chance < 0.15 + len(booked) / 80:
            admission.commit(admission.remove(draw.choice(booked)).steps)
        elif failures and chance > 0.94:
            admission.set_outage([] if ledger.down else [draw.choice(keys)])
            admission.commit(admission.repair().steps)
        elif draw.random() < best_effort:
            limit = draw.choice([0, mbps])
            admit(admission, Service(id=count, src=src, dst=dst, mbps=limit, guarantee="best-effort"))
        elif booked and chance > 0.8 and (old := ledger.bookings[draw.choice(booked)].request).guaranteed:
            yield old.model_copy(update={"mbps": mbps})
        else:
            skipped = draw.sample(keys, draw.choice([0, 0, 2]))
            yield Service(id=count, src=src, dst=dst, mbps=mbps, guarantee="survivable", unprotected=skipped)


def has_loop(arcs):
    return not nx.is_directed_acyclic_graph(nx.DiGraph(arcs))


def compare(name, seed, best_effort):
    """The verdict is always the literal one. So are both objectives, unless an LP optimum held a loop."""
    draw = random.Random(seed)
    network = random_network(draw)
    admission = Admission(network, POLICIES[name](exact_ties=True), deadline_s=600)
    # After a failure the heuristic also admits beside backups that are no longer in its own form.
    history = random_history(admission, draw, 30, best_effort=best_effort, failures=name != "scfp-heuristic")
    equal = []
    for request in history:
        if any(booking.home for booking in admission.ledger.bookings.values()):
            admit(admission, request)  # the paper holds nothing for services that a failure has displaced
            continue
        optimum = solve_literally(admission.ledger, admission.policy.terms(request), name, best_effort > 0)
        with mock.patch.object(working, "tunnels_of", wraps=working.tunnels_of) as decompose:
            decision = admit(admission, request)
        assert (decision.refusal is None) == (optimum is not None)
        if optimum:
            ours = decision.migration_cost, sum(best_effort_rates(admission.ledger).values())
            equal.append(ours == pytest.approx((optimum.migration_cost, optimum.best_effort_mbps), abs=1e-5))
            loads = [call.args[2] for call in decompose.call_args_list]
            flows = [[network.arcs[arc] for arc, mbps in load.items() if mbps > 1e-6] for load in loads]
            assert equal[-1] or any(map(has_loop, flows + optimum.working_arcs))
    assert equal.count(False) <= 3


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("name", POLICIES)
def test_verdict_and_cost_equal_the_literal_program(name, seed):
    compare(name, seed, best_effort=0.0)


@pytest.mark.parametrize("seed", range(20, 24))
@pytest.mark.parametrize("name", POLICIES)
def test_both_layers_equal_the_literal_program(name, seed):
    compare(name, seed, best_effort=0.4)


@pytest.mark.parametrize("scale", [0.001, 1e5])
@pytest.mark.parametrize("name", POLICIES)
def test_answers_pass_the_verifier_from_kilobits_to_terabits(name, scale):
    stress(name, scale, seed=1, length=100)


def stress(name, scale, seed, length):
    draw = random.Random(seed)
    admission = Admission(random_network(draw, scale), name, deadline_s=600)
    decisions = [
        admit(admission, new) for new in random_history(admission, draw, length, scale, best_effort=0.2)
    ]
    bookings = [booking for decision in decisions for step in decision.steps for booking in step.values()]
    assert bookings
    for booking in bookings:
        for tunnels in (booking.allocation.tunnels, *booking.allocation.recovery.values()):
            assert sum(tunnel.mbps for tunnel in tunnels) == booking.service.mbps
            assert all(len(set(tunnel.path)) == len(tunnel.path) for tunnel in tunnels)
            assert min(tunnel.mbps for tunnel in tunnels) > 1e-6 * scale


def test_the_heuristic_shares_no_backup_capacity():
    draw = random.Random(3)
    admission = Admission(random_network(draw), "scfp-heuristic", deadline_s=600)
    ledger = admission.ledger
    for request in random_history(admission, draw, 60, failures=False):
        admit(admission, request)
        reserved = ledger.working_mbps.copy()
        for usage in ledger.usage.values():
            for arc in range(len(reserved)):
                reserved[arc] += max((extra.get(arc, 0) for extra in usage.extra.values()), default=0)
        assert all(reserved <= ledger.capacity_mbps + 1e-6)
    assert ledger.backup_mbps.any()
