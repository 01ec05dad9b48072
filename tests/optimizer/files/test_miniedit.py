"""MiniEdit's files, with their hosts and cables."""

import json

import pytest

from optimizer.files import load_network, load_scenario, write_network


def node(number, name, **opts):
    return {
        "number": str(number),
        "x": "10.0",
        "y": "20.0",
        "opts": {"hostname": name, "nodeNum": number, **opts},
    }


def link(src, dest, **opts):
    return {"src": src, "dest": dest, "opts": opts}


def saved(switches=(), hosts=(), links=(), **application):
    """Two switches with a host each, and whatever is given."""
    return json.dumps(
        {
            "application": {"ipBase": "10.0.0.0/8", **application},
            "hosts": [node(2, "h2", sched="host"), node(1, "h1"), *hosts],
            "switches": [node(2, "s2", switchType="default"), node(1, "s1", controllers=["c0"]), *switches],
            "links": [link("h1", "s1"), link("s2", "h2"), link("s1", "s2", bw=10, delay="5ms"), *links],
            "version": "2",
        },
        indent=1,
    )


def test_switches_links_and_hosts_are_read(write):
    web = node(7, "web", ip="192.168.1.9/24", mac="0:0:0:0:0:AB")
    text = saved(
        [node(3, "core", dpid="00:1f")],
        [web],
        [link("web", "s1"), link("core", "s2", bw=2)],
        ipBase="10.5.0.0/16",
    )
    found = load_network(write("net.mn", text))
    assert found.network.dpids == {"s1": 1, "s2": 2, "core": 31}
    assert [(each.capacity_mbps, each.delay_ms) for each in found.network.links] == [(10, 5), (2, 0)]
    assert [
        (host.name, host.node, host.port, str(host.address), host.mac) for host in found.cabling.hosts
    ] == [
        ("h1", "s1", 1, "10.5.0.1/16", "02:00:0a:05:00:01"),
        ("h2", "s2", 1, "10.5.0.2/16", "02:00:0a:05:00:02"),
        ("web", "s1", 3, "192.168.1.9/24", "00:00:00:00:00:ab"),
    ]
    assert (found.warnings, found.cabling.notes) == ((), ())
    assert load_scenario(write("s.yaml", "network: net.mn")).network.links == found.network.links


@pytest.mark.parametrize(
    ("second", "options", "cables"),
    [
        ({"bw": 10}, {}, [(10, 5), (10, 0)]),
        ({"bw": 30, "delay": "1msec"}, {}, [(10, 5), (30, 1)]),
        ({"bw": 30}, {"capacity_mbps": 8, "delay_ms": 2}, [(2, 2), (6, 2)]),
        ({}, {"default_capacity_mbps": 4}, [(10, 5), (4, 0)]),
    ],
)
def test_parallel_cables_share_their_link(write, second, options, cables):
    found = load_network(write("net.mn", saved(links=[link("s2", "s1", **second)])), **options)
    assert [(cable.capacity_mbps, cable.delay_ms) for cable in found.cabling.cables] == cables
    assert found.network.links[0].capacity_mbps == sum(mbps for mbps, _ in cables)


@pytest.mark.parametrize(
    ("more", "said"),
    [
        (
            {"switches": [node(3, "r3", switchType="legacyRouter")], "links": [link("r3", "s1")]},
            "router 'r3' is left",
        ),
        ({"switches": [node(3, "s3", switchType="legacySwitch")]}, "become OpenFlow switches (s3)"),
        ({"switches": [node(3, "c1")]}, "datapath id is taken get another (c1)"),
        ({"hosts": [node(3, "h3")]}, "no link to a switch are left out (h3)"),
        ({"hosts": [node(3, "h3", cpu=0.5)]}, "option 'cpu' is not kept (h3)"),
        ({"hosts": [node(3, "h3", ip="10.0.0.1")], "links": [link("h3", "s1")]}, "h3 at 10.0.0.3"),
        ({"hosts": [node(3, "a;b")], "links": [link("a;b", "s1")]}, "'a;b' to h3"),
        ({"hosts": [node(3, "h3")], "links": [link("h3", "s1", bw=1)]}, "option 'bw' is not kept (h3)"),
        ({"links": [link("h1", "s2")]}, "only its first link"),
        ({"links": [link("h1", "h2")]}, "between two hosts are left out (h1 - h2)"),
        ({"links": [link("s1", "s2", loss=3)]}, "option 'loss' is not kept (s1 - s2)"),
        ({"links": [link("s1", "s2", delay="10")]}, "microseconds"),
        ({"links": [link("s1", "s1")]}, "self-loop"),
    ],
)
def test_what_is_not_kept_is_said(write, more, said):
    found = load_network(write("net.mn", saved(**more)))
    assert said in "\n".join([*found.warnings, *found.cabling.notes])


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"links": [link("s1", "s9")]}, "links[3]: unknown node 's9'"),
        ({"links": [link("s1", "s2", bw="fast")]}, "links[3]: bw: expected a number"),
        ({"links": [link("s1", "s2", bw=0)]}, "bw must be above 0"),
        ({"links": [link("s1", "s2", delay="-1ms")]}, "delay: cannot be negative"),
        ({"links": [link("s1", "s2", port1=1)]}, "port 1 of 's1' is used twice"),
        ({"links": [{"src": "s1"}]}, "'dest' is missing"),
        ({"hosts": [node(3, "s1")]}, "'s1' is listed twice"),
        ({"hosts": [node(3, "h3", ip="10.0.0.300")]}, "hosts[2]: ip: expected an address"),
        ({"hosts": [node(3, "h3", mac="01:00:00:00:00:01")]}, "expected a host's MAC address"),
        ({"switches": [node(3, "s3", dpid="xyz")]}, "dpid: expected up to 16 hexadecimal"),
        ({"ipBase": "ten"}, "application.ipBase: expected a network"),
    ],
)
def test_bad_files_are_refused_with_the_place(refusal, more, cause):
    assert cause in refusal("net.mn", saved(**more))


def test_writing_says_that_hosts_are_lost(write):
    (warning,) = write_network(load_network(write("net.mn", saved())), "net.yaml")
    assert "hosts" in warning
