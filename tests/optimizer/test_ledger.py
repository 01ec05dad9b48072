"""A ledger made by `without` copies its bookings late, and must never show it."""

import random

import pytest

from optimizer.admission import Admission
from optimizer.ledger import Ledger
from optimizer.model import Allocation, Booking, Placement, Tunnel
from tests.helpers import admit, flow, network_of

NETWORK = network_of("a-b b-c c-d d-a a-c", capacity_mbps=1000)
NAMES = [f"s{number}" for number in range(6)]


@pytest.fixture(scope="module")
def versions():
    """For each name, bookings of every kind that the ledger sums up differently."""
    chance, found = random.Random(0), {name: [] for name in NAMES}
    for name in NAMES:
        for guarantee in ("best-effort", "migratable", "survivable"):
            admission = Admission(NETWORK)
            admit(admission, flow(name, *chance.sample("abcd", 2), chance.randint(1, 9), guarantee=guarantee))
            found[name].append(admission.ledger.bookings[name])
        chain = flow(name, "a", "c", chance.randint(1, 9), kind="chain", functions=("FW", "NAT"))
        tunnel = Tunnel(("a", "b", "c"), chain.mbps, (Placement("FW", 1), Placement("NAT", 2, cores=2)))
        found[name].append(Booking(chain, chain, Allocation((tunnel,))))
    return found


def eagerly_without(ledger, name):
    twin = ledger.copy()
    twin.apply({name: None})
    return twin


def sums(ledger):
    """All that can be asked without reading the bookings."""
    vectors = (ledger.working_mbps, ledger.backup_mbps, ledger.chain_walks, ledger.free_mbps())
    during = [ledger.free_mbps_during(frozenset([link.key])) for link in NETWORK.links]
    return [vector.tolist() for vector in (*vectors, *during)], ledger.function_mbps, ledger.dedicated_cores


def answers(ledger):
    return list(ledger.bookings.items()), ledger.usage, ledger.movable(), sums(ledger)


def filled(versions):
    ledger = Ledger(NETWORK)
    ledger.apply({name: versions[name][number % 4] for number, name in enumerate(NAMES)})
    return ledger


@pytest.mark.parametrize("seed", range(20))
def test_it_answers_as_an_eager_copy_whenever_it_is_read_and_whichever_ledger_changes(versions, seed):
    chance, pairs = random.Random(seed), [(filled(versions), filled(versions))]
    for _ in range(80):
        (lazy, eager), name, choice = chance.choice(pairs), chance.choice(NAMES), chance.random()
        if choice < 0.4 and name in eager.bookings:
            pairs.append((lazy.without(name), eagerly_without(eager, name)))
        elif choice < 0.5:
            pairs.append((lazy.copy(), eager.copy()))
        elif choice < 0.8:
            step = {name: chance.choice([None, *versions[name]])}
            lazy.apply(step)
            eager.apply(step)
        elif choice < 0.9:  # one half is then copied, and the other is not
            half = chance.choice(["bookings", "usage"])
            assert getattr(lazy, half) == getattr(eager, half)
        else:
            assert sums(lazy) == sums(eager)
    for lazy, eager in pairs:
        assert answers(lazy) == answers(eager)


def test_reading_its_sums_copies_no_booking(versions):
    ledger = filled(versions)
    twin = ledger.without("s2")
    assert sums(twin) == sums(eagerly_without(ledger, "s2")) != sums(ledger)
    assert vars(twin).keys().isdisjoint({"bookings", "usage"})


def test_without_a_service_that_is_not_booked_it_is_the_same_ledger(versions):
    twin = filled(versions).without("s1")
    assert twin.without("s1") is twin
