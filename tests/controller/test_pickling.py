import pickle

from controller.pickling import dumps
from optimizer.model import Allocation, Booking, Detour, Match, Placement, Service, Tunnel


def booking(name):
    match = Match(protocol="udp", dst_port=53, src_ip="10.1.2.3")
    request = Service(id=name, kind="chain", src="a", dst="c", mbps=2, functions=["FW"], match=match)
    service = request.model_copy(update={"guarantee": "survivable", "unprotected": (("a", "b"),)})
    detour = Detour(1, tuple("badc"), (Placement("FW", 2),))
    tunnel = Tunnel(tuple("abc"), 2.0, (Placement("FW", 2, 0.5),), (detour,))
    recovery = {frozenset([("b", "c")]): (Tunnel(tuple("adc"), 2.0),)}
    return Booking(request, service, Allocation((tunnel,), recovery), "why", Allocation((tunnel,)), "plan")


def test_a_booking_comes_back_equal_and_knows_which_fields_were_given():
    sent = booking("x")
    received = pickle.loads(dumps({"x": sent}))["x"]
    assert received == sent
    assert received.request.model_dump(exclude_unset=True) == sent.request.model_dump(exclude_unset=True)


def test_bookings_share_their_paths_and_a_changed_copy_leaves_the_others_alone():
    one, other = (pickle.loads(dumps(booking(name))) for name in "xy")
    assert one.allocation.tunnels[0].path is other.allocation.tunnels[0].path
    assert "split" in one.request.model_copy(update={"split": True}).model_fields_set
    assert "split" not in other.request.model_fields_set
