"""The rules on outages, over seeded networks. Set STEADYFLOW_HISTORIES to a number for a longer search."""

import os
import random
from itertools import combinations, permutations

import pytest

from optimizer.admission import Admission
from optimizer.flows.default import DefaultPolicy
from optimizer.model import Event
from optimizer.model.codec import booking_from_data, booking_to_data
from optimizer.simulation import play
from tests.helpers import admit
from tests.outages import check_event, check_switches_alone, random_history, random_network, random_service

SEEDS = range(int(os.environ.get("STEADYFLOW_HISTORIES", 12)))
MOSTLY_SURVIVABLE = ("survivable", "survivable", "survivable", "migratable")


def admission_of(network, policy="default", bookings=None):
    admission = Admission(network, DefaultPolicy(20_000) if policy == "default" else policy, deadline_s=600)
    admission.commit([bookings or {}])
    return admission


def filled(draw, network, policy="default", switches=0.0):
    admission = admission_of(network, policy)
    for number in range(12):
        admit(admission, random_service(draw, network, f"s{number}", MOSTLY_SURVIVABLE, switches))
    return admission.ledger.bookings


def check_history(network, events, policy="default"):
    admission, before = admission_of(network, policy), {}
    ledger = admission.ledger
    for outcome in play(admission, events):
        check_event(network, outcome.event, outcome.decision.refusal, before, ledger.bookings, ledger.down)
        before = dict(ledger.bookings)
        for name, booking in before.items():
            if booking.degraded:
                assert booking_from_data(booking_to_data(booking)) == booking
                assert not admission.reroute(name, search=False).steps, "free room has been offered"
                assert not admission.protect(name, search=False).steps, "free room has been offered"


@pytest.mark.parametrize("switches", [0.0, 0.5])
@pytest.mark.parametrize("seed", sorted({*SEEDS, 27, 53, 207}))
def test_an_outage_takes_nothing_for_good(seed, switches):
    draw = random.Random(seed)
    network = random_network(draw, groups=seed % 2, servers=3 * (seed % 3 == 0), key_links=seed % 7 == 2)
    check_history(network, random_history(draw, network, 36, switches=switches))


@pytest.mark.parametrize("policy", ["cfp", "mcfp", "scfp", "scfp-heuristic", "holu", "cpvnf", "bcsp"])
@pytest.mark.parametrize("seed", SEEDS[::12])
def test_nor_does_it_under_the_papers_policies(policy, seed):
    draw = random.Random(seed)
    network = random_network(draw, groups=seed % 5 == 1, servers=3)
    check_history(network, random_history(draw, network, 24), policy)


def check_each_order(network, bookings, protected, orders, policy="default"):
    """After each report has been acted on, the switches alone would carry the rest of the failure."""
    for order in orders:
        admission = admission_of(network, policy, bookings)
        for _ in play(admission, [Event(fail=link) for link in order]):
            now = admission.ledger.bookings
            if policy == "default":
                check_switches_alone(network, now, protected, frozenset(order))
            assert all(now[name].allocation.during(frozenset(order)) for name in protected)


@pytest.mark.parametrize(
    ("policy", "seed"), [*(("default", s) for s in SEEDS), *(("scfp", s) for s in SEEDS[::6])]
)
def test_a_group_is_survived_in_every_order_of_its_reports(policy, seed):
    draw = random.Random(seed)
    network = random_network(draw, groups=1, servers=2 * (seed % 4 == 1))
    bookings = filled(draw, network, policy)
    protected = {name for name, booking in bookings.items() if booking.service.guarantee == "survivable"}
    check_each_order(network, bookings, protected, permutations(sorted(network.fail_together[0])), policy)


@pytest.mark.parametrize("seed", sorted({*SEEDS, 494}))
def test_a_transit_switch_is_survived_with_or_without_a_controller(seed):
    draw = random.Random(seed)
    network = random_network(draw, servers=2 * (seed % 4 == 1), key_links=seed % 3 == 2)
    bookings = filled(draw, network, switches=0.6)
    for node, failure in network.switch_failures.items():
        services = (booking.service for booking in bookings.values())
        protected = {s.id for s in services if s.protect == "switches" and node not in (s.src, s.dst)}
        for count in range(1, len(failure) + 1):
            for down in combinations(failure, count):
                check_switches_alone(network, bookings, protected, set(down), arrive=count == len(failure))
        order = draw.sample(sorted(failure), len(failure))
        check_each_order(network, bookings, protected, [order])
