"""Random histories of requests, resizes, failures and restores. `Admission` verifies every step."""

import random

import networkx as nx
import pytest

from optimizer.admission import Admission
from optimizer.files import load_network
from optimizer.flows import workload
from optimizer.flows.default import DefaultPolicy
from optimizer.model import Event, link_key
from optimizer.simulation import play
from optimizer.verify import Verifier
from tests.helpers import flow
from tests.optimizer.flows.default.oracles import network_from

GUARANTEES = ("best-effort", "basic", "migratable", "migratable", "survivable", "survivable")
GRAPHS = [graph for graph in nx.graph_atlas_g() if 3 <= len(graph) <= 6 and nx.is_connected(graph)]


def history(graph, seed, length):
    draw = random.Random(seed)
    keys = [link_key(f"n{a}", f"n{b}") for a, b in graph.edges]
    network = network_from(
        graph,
        draw,
        fail_together=tuple(frozenset(draw.sample(keys, 2)) for _ in range(draw.choice((0, 0, 2)))),
        key_links=draw.choice((None, None, frozenset(draw.sample(keys, len(keys) // 2)))),
    )
    events, live, down = [], [], []
    for number in range(length):
        chance, mbps = draw.random(), draw.choice((draw.randint(1, 6), draw.uniform(0.01, 9)))
        if chance < 0.6 or not live:
            guarantee, ends = draw.choice(GUARANTEES), draw.sample([node.name for node in network.nodes], 2)
            bare = draw.sample(keys, guarantee == "survivable" and draw.random() < 0.2)
            live.append(f"f{number}")
            terms = {"guarantee": guarantee, "split": draw.random() < 0.5, "unprotected": bare}
            events.append(Event(add=flow(live[-1], *ends, mbps, **terms)))
        elif chance < 0.7:
            events.append(Event(remove=live.pop(draw.randrange(len(live)))))
        elif chance < 0.84:
            events.append(Event(resize={"id": draw.choice(live), "mbps": mbps}))
        elif chance < 0.91 or not down:
            down.append(draw.choice(keys))
            events.append(Event(fail=down[-1]))
        else:
            events.append(Event(restore=down.pop()))
    return network, events


def played(network, events, work=60_000):
    admission = Admission(network, DefaultPolicy(work), deadline_s=600)
    decisions = []
    for outcome in play(admission, events):
        decisions.append((outcome.decision.steps, outcome.decision.refusal))
        for booking in (new for step in outcome.decision.steps for new in step.values() if new):
            assert not booking.allocation.recovery
            assert all(t.mbps >= booking.service.mbps / 1024 - 1e-6 for t in booking.allocation.tunnels)
        if (refusal := outcome.decision.refusal) and refusal.reason != "NO_PATH":
            assert refusal.reason in ("NO_CAPACITY", "NO_BACKUP_CAPACITY", "BRIDGE")
            assert refusal.bottleneck
    Verifier(network).check([admission.ledger.bookings], admission.ledger.down)
    return decisions


@pytest.mark.parametrize("number", range(len(GRAPHS)))
def test_every_small_graph(number):
    assert played(*history(GRAPHS[number], number, length=14))


def test_long_histories_move_flows_and_repeat_exactly():
    moves = 0
    for seed in range(2):
        network, events = history(nx.petersen_graph(), seed, length=50)
        decisions = played(network, events)
        assert decisions == played(network, events)
        moves += sum(len(steps) > 1 for event, (steps, _) in zip(events, decisions, strict=True) if event.add)
    assert moves >= 3


def accepted_percent(policy, guarantee, requests):
    network = workload.with_random_capacities(load_network("sndlib/nobel-us").network, 0)
    events = workload.online_events(network, 0, requests, guarantee=guarantee)
    outcomes = play(Admission(network, policy, deadline_s=600), events)
    verdicts = [not one.decision.refusal for one in outcomes if one.event.add and one.event.add.guaranteed]
    return 100 * sum(verdicts) / len(verdicts)


def test_moving_flows_admits_more_than_the_papers_program_2():
    assert accepted_percent("default", "migratable", 200) > accepted_percent("mcfp", "migratable", 200)


def test_detours_admit_about_as_much_as_the_papers_program_5():
    assert accepted_percent("default", "survivable", 120) >= accepted_percent("scfp", "survivable", 120) - 5
