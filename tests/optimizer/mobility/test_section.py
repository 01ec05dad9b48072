"""The `mobility` section, and tracks as people write them."""

import gzip
import json
import subprocess
import sys
from itertools import pairwise

import pytest

from optimizer.errors import InputError
from optimizer.files import Document, load_scenario, read_scenario
from optimizer.geo import great_circle_km
from optimizer.mobility.airports import AIRPORTS
from steadyflow.examples import example_path
from tests.optimizer.mobility.cases import SITES, europe, planned, scenario_of, visiting

HEADER = "id,time,lat,lon\n"
RECORDS = [
    {
        "timestamp": 1572773290000 + 3_600_000 * n,
        "callsign": "u",
        "latitude": 0,
        "longitude": 5 * n,
        "track": 90,
    }
    for n in range(2)
]


def problem_of(scenario, objective="cost"):
    return scenario.section("mobility").forecasts(objective)[-1][1]


@pytest.fixture
def read(tmp_path):
    def read(content, name="u.csv", **keys):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return scenario_of(folder=tmp_path, tracks=name, **keys)

    return read


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("t.csv", HEADER + "u,0,0,0\nu,0,0,0\nu,1800,,\nu,3600,0,5\n"),
        ("t.csv", "Flight;Time (min);Latitude (°);Longitude (°)\nu;0;0,0;0\nu;60;0;5,000\n".encode("utf-16")),
        ("t.csv", HEADER + "u,2024-05-17T23:30:00Z,0,0\nu,2024-05-18 02:30:00+02:00,0,5\n"),
        ("u.csv", "time_min,lat,lon\n0,0,0\n60,0,5\n"),
        ("t.csv", HEADER + "u,9:00,0,0\nu,10:00:00,0,5\n"),
        ("t.json", json.dumps({"tracks": RECORDS})),
        ("t.json.gz", gzip.compress(json.dumps(RECORDS).encode())),
    ],
    ids=range(7),
)
def test_forms_of_one_track(read, name, content):
    (user,) = problem_of(read(content, name)).users
    assert (user.id, user.positions) == ("u", ((0, 0), (2.5, 0), (5, 0)))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("u,0,95,0", r"u.csv:2: latitude: 95 is not between -90 and 90"),
        ("u,0,0,-181", r"u.csv:2: longitude: -181"),
        ("u,0,nan,0", r"u.csv:2: latitude: expected a number"),
        ("u,0,,3", r"u.csv:2: latitude of 'u' is missing"),
        ("u,60,0,0\nv,0,0,0\nu,30,0,0", r"u.csv:4: times of 'u' are out of order"),
        ("u,0,0,0\nu,0,1,1", r"u.csv:3: 'u' is in two places"),
        ("u,01/02/2024,0,0", r"u.csv:2: time: .*2024-05-17"),
        ("u,2024-13-01,0,0", r"u.csv:2: time: .* is no date"),
        (",0,0,0", r"u.csv:2: id"),
        ("u,0,0,0\nv,99999999,0,0", "'v' ends .* align_tracks"),
        ("", "there is no position"),
    ],
)
def test_bad_tracks_are_named(read, rows, message):
    with pytest.raises(InputError, match=message):
        read(HEADER + rows)


def test_times_in_another_unit_are_warned_of(read):
    (warning,) = read(HEADER + "u,0,0,0\nu,60,0,5").warnings
    assert "plain times count as seconds" in warning


def test_a_bad_record_is_named(read):
    with pytest.raises(InputError, match=r"t.json:\d+: \[1\]: latitude: 100"):
        read(json.dumps([RECORDS[0], {**RECORDS[1], "latitude": 100}], indent=1), "t.json")


def test_users_keep_their_start_times_unless_aligned(read):
    rows = HEADER + "u,0,0,0\nv,5400,0,0\nv,7200,0,1"
    assert [user.slots for user in problem_of(read(rows)).users] == [range(1), range(3, 5)]
    assert [user.slots for user in problem_of(read(rows, align_tracks=True)).users] == [range(1), range(2)]


def test_a_track_across_the_date_line(read):
    stations = {"sites": [{"name": "edge", "lon": -179.9, "lat": 0}], "congestion": 0, "range_km": 600}
    scenario = read(HEADER + "u,0,0,175\nu,3600,0,-175", stations=stations, satellite=False)
    assert [abs(lon) for lon, _ in problem_of(scenario).users[0].positions] == [175, 180, 175]
    assert {slot["routes"][0]["access"] for slot in planned(scenario, "homa").details["slots"]} == {"edge"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"stations": {"sites": SITES[:1]}},
            r"user 'u' has no coverage at 0:00 .* is 1,112 km away, and there is no",
        ),
        ({"stations": {"sites": SITES, "congestion": 1}}, "'near-b', is congested"),
        (
            {"stations": {"count": 0}, "satellite": {"gateway": "a", "range_km": 5}},
            "satellite is out of range",
        ),
        ({"services": [{"name": "s", "mbps": 80}]}, "a station carries 75 of its 80 Mbit/s"),
        ({"datacenters": ["a", "x"]}, r"mobility.datacenters\[1\]: unknown node 'x'"),
        ({"datacenters": ["a", "a"]}, "data centre 'a' is used twice"),
        ({"satellite": {"gateway": "x"}}, "satellite.gateway: unknown node"),
        ({"flights": {"routes": [["LIS", "HELL"]]}}, "did you mean 'HEL'"),
        ({"flights": {"count": 100_000, "slots": 2000}}, "more than 500,000 requests"),
        (
            {"objective": "delay", "services": [{"name": "s", "mbps": 1, "max_delay_ms": 9}]},
            "promises no bound",
        ),
        ({"datacenter_capacity": "huge"}, "datacenter_capacity"),
        ({"pricng": "per-link"}, "did you mean 'pricing'"),
        ({"tracks": "missing.csv"}, "mobility.tracks: missing.csv: no such file"),
    ],
)
def test_bad_sections(keys, message):
    with pytest.raises(InputError, match=message):
        scenario_of(**{"tracks": visiting(u="b"), "satellite": False, **keys})


def test_a_network_needs_coordinates():
    with pytest.raises(InputError, match="lon and lat"):
        read_scenario(Document.from_data({"network": "ring:4", "mobility": {}}))


def test_without_a_section_flights_join_real_airports_on_great_circles():
    problem = problem_of(load_scenario("sndlib/cost266"))
    assert (len(problem.users), len(problem.stations), problem.satellite.gateway) == (20, 295, "Rome")
    assert problem == problem_of(europe()) != problem_of(europe(seed=1))
    assert 0.17 < sum(len(station.congested) for station in problem.stations) / (295 * 7) < 0.23
    for user in problem.users:
        start, end = (AIRPORTS[code] for code in user.id.split()[1].split("-"))
        flown_km = sum(great_circle_km(*a, *b) for a, b in pairwise([start, *user.positions, end]))
        assert flown_km == pytest.approx(great_circle_km(*start, *end), abs=0.1)
        assert 1600 < flown_km < 2900


def test_another_continent_has_defaults_too():
    plan = planned(load_scenario("sndlib/nobel-us"), "homa")
    assert len(plan.details["inputs"]["datacenters"]) == 6
    assert any(route["access"] != "satellite" for route in plan.details["slots"][0]["routes"])


def test_reading_loads_no_solver():
    code = "import sys; from optimizer.files import load_scenario; load_scenario(sys.argv[1]); "
    code += "sys.exit(bool({'highspy', 'ortools', 'torch'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code, example_path("mobility")], check=True)
