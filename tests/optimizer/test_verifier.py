"""The verifier must refuse every way of breaking a guarantee."""

import pytest

from optimizer.model import Allocation, Booking, Detour, Tunnel
from optimizer.verify import Verifier, Violation
from tests.helpers import flow, network_of

NETWORK = network_of("a-b b-z a-c c-z a-d d-z")
AB, BZ = frozenset([("a", "b")]), frozenset([("b", "z")])


def booked(name, mbps, *tunnels, recovery=None, **more):
    service = flow(name, "a", "z", mbps, **more)
    tunnels = tuple(Tunnel(tuple(t), mbps) if isinstance(t, str) else t for t in tunnels)
    return {name: Booking(service, service, Allocation(tunnels, recovery or {}))}


def protected(name, mbps, via, backup, **more):
    detours = (Detour(0, ("a", backup, "z")), Detour(1, (via, "a", backup, "z")))
    return booked(name, mbps, Tunnel(("a", via, "z"), mbps, detours=detours), guarantee="survivable", **more)


def back(mbps):
    service = flow("back", "b", "a", mbps)
    return {"back": Booking(service, service, Allocation((Tunnel(("b", "a"), mbps),)))}


SWAP = [booked("x", 8, "abz") | booked("y", 8, "acz"), booked("x", 8, "acz") | booked("y", 8, "abz")]
LOOSE_SWAP = [
    booked("x", 8, first, guarantee="basic") | booked("y", 8, second, guarantee="basic")
    for first, second in (("abz", "acz"), ("acz", "abz"))
]
VIA_B = (Tunnel(tuple("abz"), 1),)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([booked("x", 6, "abz"), booked("y", 4.00001, "abz")], "would carry"),
        ([booked("x", 6, "ababz")], "12 of 10"),
        (SWAP, "during a step"),
        ([booked("x", 1, "az")], "no link"),
        ([booked("x", 1, "ab")], "does not run from a to z"),
        ([booked("x", 1)], "0 tunnels"),
        ([booked("x", 2, Tunnel(tuple("abz"), 1))], "instead of 2"),
        ([booked("x", 2, Tunnel(tuple("abz"), 1), Tunnel(tuple("acz"), 1))], "split is false"),
        ([booked("x", 2, Tunnel(tuple("abz"), 3), Tunnel(tuple("acz"), -1), split=True)], "rate of -1"),
        ([booked("x", 2, Tunnel(tuple("abz"), float("nan")))], "rate of nan"),
        ([booked("x", 1, "abz", guarantee="survivable")], "no backup"),
        ([booked("x", 1, "abz", guarantee="survivable", recovery={AB: VIA_B, BZ: VIA_B})], "failed link"),
        ([booked("x", 1, "abz", recovery={AB: VIA_B})], "only a survivable service"),
        ([protected("x", 1, "b", "c", unprotected=[("a", "b")])], "does not concern it"),
        ([protected("x", 6, "b", "c"), booked("y", 6, "acz")], "under a failure"),
        ([back(6), protected("x", 6, "b", "c")], "b -> a .* under a failure"),
    ],
)
def test_a_broken_guarantee_is_refused(steps, message):
    with pytest.raises(Violation, match=message):
        Verifier(NETWORK).check(steps)


@pytest.mark.parametrize(
    "steps",
    [
        [booked("x", 6, "abz"), booked("y", 4, "abz"), back(10)],
        [SWAP[0], booked("x", 8, "adz"), booked("y", 8, "abz"), booked("x", 8, "acz")],
        LOOSE_SWAP,
        [booked("x", 6, "abz"), booked("x", 10, "abz")],
        [protected("x", 10, "b", "d"), protected("y", 10, "c", "d")],
        [booked("x", 10, "abz"), booked("y", 99, "abz", guarantee="best-effort")],
    ],
)
def test_what_keeps_the_guarantees_passes_and_leaves_no_trace(steps):
    verifier = Verifier(NETWORK)
    verifier.check(steps)
    verifier.check([booked(via, 10, f"a{via}z") for via in "bcd"])
    with pytest.raises(Violation):
        verifier.check([*steps, booked("more", 11, "abz")])


def test_neither_a_tunnel_nor_a_backup_may_use_a_link_that_is_down():
    for step in (booked("x", 1, "acz"), protected("x", 1, "b", "c")):
        with pytest.raises(Violation, match="which is down"):
            Verifier(NETWORK).check([step], down=[("c", "z")])
