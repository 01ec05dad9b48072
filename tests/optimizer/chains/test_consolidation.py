from optimizer.admission import Admission
from optimizer.chains.power import cores_in_use, network_power_w, power_w
from optimizer.chains.workload import draw_requests
from optimizer.files import load_network
from tests.helpers import admit
from tests.optimizer.chains.cases import chain, served, servers_of, tunnel_of


def consolidated(admission):
    decision = admission.consolidate()
    admission.commit(decision.steps)
    return decision.steps


def half_empty_servers(light):
    admission = Admission(
        served("a-b b-c", {"b": 10, "c": 10}, functions={"FW": {"stateful": True}}), deadline_s=600
    )
    admit(admission, chain("brief", "a", "b", "IDPS"))
    for name in ("one", "two"):
        admit(admission, chain(name, "a", "c", light))
    admit(admission, chain("heavy", "a", "c", "FW"))
    admission.commit(admission.remove("brief").steps)
    return admission


def test_a_server_sleeps_once_all_its_chains_have_moved_though_no_single_move_saves_anything():
    admission = half_empty_servers("VOC")
    before_w = power_w(admission.ledger)
    assert len(consolidated(admission)) == 2
    assert cores_in_use(admission.ledger) == {"c": 10}
    assert power_w(admission.ledger) == before_w - 299
    assert not consolidated(admission)


def test_stateful_functions_stay():
    admission = half_empty_servers("NAT")
    assert not consolidated(admission)
    assert servers_of(tunnel_of(admission, "one")) == ["b"]


def test_links_and_switches_sleep():
    admission = Admission(served("a-b b-c a-c", {"a": 1}, 10), deadline_s=600)
    admit(admission, chain("brief", "a", "c", "TM", 10))
    admit(admission, chain("x", "a", "c", "TM", 10))
    assert not consolidated(admission)
    admission.commit(admission.remove("brief").steps)
    consolidated(admission)
    assert network_power_w(admission.ledger) == 2 * 315 + 110


def test_it_saves_power_after_departures_on_nobel_eu():
    network = load_network("sndlib/nobel-eu", capacity_mbps=6000, cores=16).network
    admission, requests = Admission(network, deadline_s=600), draw_requests(network, 80, seed=1)
    for request in requests:
        admit(admission, request)
    for request in requests:
        if request not in requests[::5]:
            admission.commit(admission.remove(request.id).steps)
    before_w = power_w(admission.ledger)
    consolidated(admission)
    assert power_w(admission.ledger) < 0.9 * before_w
    assert len(admission.ledger.bookings) == 16
