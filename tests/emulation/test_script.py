"""What the lab decides before it starts anything: options, ports and scale."""

import pytest

from emulation.control import describe
from emulation.options import read_options
from emulation.script import FIRST_PORT, LIMITS, prepare
from optimizer.errors import InputError
from optimizer.files import Document, read_scenario


def scenario_of(capacity_mbps=10, events=(), **more):
    links = [{"a": a, "b": b, "capacity_mbps": capacity_mbps} for a, b in ("ab", "bc")]
    network = {"nodes": [{"name": name} for name in "abc"], "links": links}
    return read_scenario(Document.from_data({"network": network, "events": list(events), **more}, "s.yaml"))


def script_of(*arguments, with_traffic=True, **more):
    scenario = scenario_of(*arguments, **more)
    return prepare(scenario, read_options(scenario), "user", with_traffic)


def add(name, mbps, **more):
    return {"add": {"id": name, "src": "a", "dst": "c", "mbps": mbps, **more}}


def test_a_network_that_fits_is_left_alone():
    script = script_of(100, [add("video", 60)])
    assert (script.scale, script.notes, script.events[0].add.mbps) == (1, (), 60)


def test_a_fast_network_is_scaled_with_everything_that_is_a_rate():
    lab = {"floods": [{"src": "a", "dst": "b", "mbps": 3000}], "send_mbps": {"video": 5000}}
    events = [add("video", 4000), add("tiny", 0.002), {"resize": {"id": "video", "mbps": 2000}}]
    script = script_of("10 Gbps", events, lab=lab)
    assert script.scale == 0.01
    assert [link.capacity_mbps for link in script.network.links] == [100, 100]
    assert [(event.add or event.resize).mbps for event in script.events] == [40, 0.001, 20]
    assert (script.options.floods[0].mbps, script.send_mbps(script.events[0].add)) == (30, 50)
    assert script.network.catalogue.functions["FW"].mbps == 4
    assert "scaled by 0.01" in script.notes[0]
    assert "1 kbit/s" in script.notes[1]


def test_it_is_the_traffic_at_one_time_that_must_fit():
    together = [add(f"f{number}", 50) for number in range(8)]
    in_turn = [event for each in together for event in (each, {"remove": each["add"]["id"]})]
    assert script_of(100, in_turn).scale == 1
    script = script_of(100, together)
    assert script.scale == 0.2
    assert script.peak()[0] <= LIMITS["user"].forwarded_mbps


def test_a_held_lab_keeps_real_rates_unless_asked():
    script = script_of(1000, with_traffic=False)
    assert script.scale == 1
    assert "scale: 0.1" in script.notes[0]
    assert script_of(1000, with_traffic=False, lab={"scale": 0.02}).network.links[0].capacity_mbps == 20


def test_services_without_a_match_get_ports_that_no_other_has():
    own = add("own", 1, match={"protocol": "udp", "dst_port": FIRST_PORT})
    script = script_of(10, [add("one", 1), add("two", 1), own])
    assert len({event.add.match.dst_port for event in script.events}) == 3
    assert script.events[2].add.match.dst_port == FIRST_PORT


@pytest.mark.parametrize(
    ("lab", "message"),
    [
        ({"flods": []}, "did you mean 'floods'"),
        ({"floods": [{"src": "a", "dst": "x", "mbps": 1}]}, r"lab.floods\[0\].dst: unknown node 'x'"),
        ({"floods": [{"src": "a", "dst": "a", "mbps": 1}]}, "both 'a'"),
        ({"floods": [{"src": "a", "dst": "b", "mbps": 0}]}, r"lab.floods\[0\].mbps"),
        ({"send_mbps": {"vidoe": 1}}, "did you mean 'video'"),
        ({"scale": 0}, "lab.scale"),
        ({"bfd_ms": True}, "lab.bfd_ms"),
    ],
)
def test_bad_options_name_the_file_and_the_place(lab, message):
    with pytest.raises(InputError, match=f"^s.yaml: .*{message}"):
        script_of(10, [add("video", 1)], lab=lab)


def test_the_controller_is_given_the_same_network_and_catalogue():
    network = scenario_of(chains={"functions": {"FW": {"block": []}, "VOC": None}}).network
    again = read_scenario(Document.from_data(describe(network))).network
    assert (again.nodes, again.links, again.catalogue) == (network.nodes, network.links, network.catalogue)
