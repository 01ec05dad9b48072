"""On a user's own Mininet, cables are doubled, shaped, moved and led through learning switches."""

import time
from functools import partial

import pytest
from mininet.link import TCLink

from emulation.link import SteadyflowLink
from emulation.system import wait_until
from tests.lab.own_network import (
    Sketch,
    packets_sent,
    reaches,
    run_another,
    sent_for,
    start_silently,
    until_problem,
    until_reached,
)
from tests.lab.stock import Stock
from tests.lab.traffic import udp

SOON = {"forget_after_s": 3, "lost_after_s": 1}
TWICE = {
    "nodes": [{"name": "s1"}, {"name": "s2"}],
    "links": [{"a": "s1", "b": "s2", "capacity_mbps": 5}] * 2,
}


def links_of(stock):
    return {(link["a"], link["b"]): link for link in stock.api.get("/v1/network")["links"]}


@pytest.mark.parametrize("settings", [{}, {"network": TWICE}], ids=["found", "declared"])
def test_parallel_cables_are_all_used_and_one_backs_up_the_other(settings):
    with Stock(Sketch("h1-s1 s1-s2 s1-s2 s2-h2"), settings, link=partial(SteadyflowLink, bw=5)) as stock:
        stock.start(links=2)
        api = stock.api
        assert [cable["capacity_mbps"] for cable in links_of(stock)["s1", "s2"]["cables"]] == [5, 5]
        assert api.add(id="wide", src="s1", dst="s2", mbps=6).status == 409
        for port in (5001, 5002):
            api.admit(id=str(port), src="s1", dst="s2", mbps=4, match=udp(port))
        with stock.send("h1", "h2", 4, 5002) as on_second:
            with stock.send("h1", "h2", 4, 5001) as on_first:
                time.sleep(1)
            stock.net["s1"].cmd("ip link set s1-eth2 down")
            stock.controller.wait_for(links=1, settled=True)
            assert [api.service(name)["state"] for name in ("5001", "5002")] == ["degraded", "active"]
            assert reaches(stock, "h1", "h2")
        assert (on_first.result.lost, on_second.result.lost) == (0, 0)

        stock.net["s1"].cmd("ip link set s1-eth2 up")
        stock.controller.wait_for(links=2, settled=True)
        for name in ("5001", "5002"):
            api.remove(name)
        safe = api.admit(id="safe", src="s1", dst="s2", mbps=4, guarantee="survivable", match=udp(9))
        assert [(backup["cable"], backup["tunnels"][0]["cables"]) for backup in safe["backups"]] == [(1, [2])]
        with stock.controller.frozen():
            stock.net["s1"].cmd("ip link set s1-eth2 down")
            time.sleep(0.3)
            assert sent_for(stock, "h1", "h2", 4).lost == 0


def test_a_link_that_is_shaped_without_priority_is_reported():
    with Stock(Sketch("h1-s1 s1-s2 s2-h2"), link=partial(TCLink, bw=10)) as stock:
        start_silently(stock, links=1)
        until_problem(stock, "shaped with no priority for guaranteed traffic: s1 - s2")
        assert "no priority" in stock.api.admit(id="v", src="s1", dst="s2", mbps=1)["warnings"][0]


def test_a_learning_switch_in_the_middle_carries_hosts_and_services():
    with Stock(Sketch("h1-s1 s1-x1 x1-s2 x1-s3 s2-h2 s3-h3 x1-h4")) as stock:
        start_silently(stock, links=3)
        assert stock.net.pingAll(timeout="3") == 0
        stock.controller.wait_for(settled=True, hosts=4)
        service = stock.api.admit(id="v", src="s2", dst="s3", mbps=1, match=udp(9))
        wait_until(
            lambda: "learning switch" in str(stock.api.service(service["id"])["warnings"]), "a warning"
        )
        with stock.controller.frozen():
            assert stock.net.pingAll(timeout="3") == 0
            result = sent_for(stock, "h2", "h3", 1)
        assert (result.lost, result.duplicates) == (0, 0)


def test_a_loop_through_a_learning_switch_is_blocked_until_it_is_needed():
    with Stock(Sketch("h1-s1 s1-x1 x1-s2 s1-s2 s2-h2 x1-h3")) as stock:
        stock.net.addLink("s2", "s2", port1=8, port2=9)
        start_silently(stock, links=1)
        until_problem(stock, "these ports are blocked")
        for state in ("up", "down", "up"):
            stock.net.configLinkStatus("s1", "s2", state)
            time.sleep(1.5)
            stock.controller.wait_for(links=1, settled=True)
            assert stock.net.pingAll(timeout="3") == 0
        assert packets_sent("s1-eth2") < 1000  # a storm makes that many in a fraction of a second


def test_a_switch_that_is_gone_is_forgotten_and_one_that_only_lacks_its_controller_is_not():
    with Stock(Sketch("h1-s1 s1-s2 s2-h2 s2-s3 s1-s4 s4-h4"), SOON) as stock:
        start_silently(stock, links=3)
        assert stock.net.pingAll(timeout="3") == 0
        stock.api.admit(id="v", src="s1", dst="s2", mbps=1)
        stock.ovs.vsctl("set-controller", "s4", "tcp:127.0.0.1:1")
        stock.ovs.vsctl("del-br", "s3")
        wait_until(lambda: len(stock.api.get("/v1/network")["nodes"]) == 3, "s3 to be forgotten")
        time.sleep(3)
        assert ("s1", "s4") in links_of(stock)
        assert reaches(stock, "h1", "h4")
        stock.net["s4"].stop()
        stock.controller.wait_for(ready=True, switches=2, problems=[])


def test_a_service_outlives_recabling():
    with Stock(Sketch("h1-s1 s1-s2 s2-s3 s3-h3"), SOON, link=partial(SteadyflowLink, bw=10)) as stock:
        stock.start(links=2)
        net = stock.net
        stock.api.admit(id="v", src="s1", dst="s3", mbps=4, match=udp(9))
        net.delLinkBetween(net["s2"], net["s3"])
        net.addLink(net["s1"], net["s3"], bw=6)
        wait_until(lambda: set(links_of(stock)) == {("s1", "s2"), ("s1", "s3")}, "the old link to go")
        stock.controller.wait_for(ready=True, settled=True, problems=[])
        assert (links_of(stock)["s1", "s3"]["capacity_mbps"], sent_for(stock, "h1", "h3", 4).lost) == (6, 0)


def test_another_mininet_needs_no_restart_and_its_narrower_links_are_not_overbooked():
    with Stock(Sketch("h1-s1 s1-s2 s2-s3 s3-h3"), SOON, link=partial(SteadyflowLink, bw=10)) as stock:
        stock.start(links=2)
        for name, port in (("old", 9), ("young", 10)):
            stock.api.admit(id=name, src="s1", dst="s3", mbps=4, match=udp(port))
        run_another(stock, Sketch("h1-s1 s1-s3 s3-h3"), link=partial(SteadyflowLink, bw=5))
        until_reached(stock, "h1", "h3")
        wait_until(lambda: [s["state"] for s in stock.api.services()] == ["active", "degraded"], "the repair")
        assert (links_of(stock)["s1", "s3"]["capacity_mbps"], sent_for(stock, "h1", "h3", 4).lost) == (5, 0)
        stock.api.remove("young")
        stock.controller.wait_for(ready=True, switches=2, problems=[])


def test_two_switches_with_one_datapath_id_are_reported_and_the_first_keeps_working():
    with Stock(Sketch("h1-c1 h2-c1 h3-a1 h4-a1 a1-c1")) as stock:
        stock.net.start()
        until_problem(stock, "both have datapath id 1")
        assert not stock.api.health()["ready"]
        [node] = stock.api.get("/v1/network")["nodes"]
        until_reached(stock, *(("h1", "h2") if node["name"] == "c1" else ("h3", "h4")))
        stock.ovs.vsctl("set", "Bridge", "a1", "other_config:datapath-id=0000000000000002")
        stock.controller.wait_for(ready=True, switches=2, links=1)
        until_reached(stock, "h1", "h4")


def test_shaped_links_to_a_learning_switch_and_to_a_host_are_not_overbooked_in_silence():
    link = partial(SteadyflowLink, bw=2, shape_edge=True)
    with Stock(Sketch("h1-s1 s1-x1 x1-s2 s2-h2"), link=link) as stock:
        stock.start(links=1)
        assert stock.api.add(id="v", src="s1", dst="s2", mbps=5).status == 409
        warnings = stock.api.admit(id="v", src="s1", dst="s2", mbps=1)["warnings"]
        assert "s2 port 2 (2 Mbit/s) are shaped" in " ".join(warnings)
        group = stock.api.admit(id="tv", src="s2", dst="s1", mbps=1, match={"dst_ip": "239.1.1.1"})
        assert "multicast" in " ".join(group["warnings"])


def test_a_switch_that_speaks_only_openflow_1_0_is_reported():
    with Stock(Sketch("h1-s1")) as stock:
        stock.net["s1"].protocols = "OpenFlow10"
        stock.net.start()
        until_problem(stock, "lacks OpenFlow 1.3")
