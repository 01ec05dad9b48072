"""The `optical` section, and mode tables."""

import pytest

from optimizer.errors import InputError
from optimizer.files import Document, load_scenario, read_scenario
from optimizer.optical.modes import read_modes, synthetic_modes
from tests.optimizer.optical.cases import MODES, planned, polska

HEADER = "name,rate_gbps,width_ghz,min_osnr_db\n"


def section_of(network="ring:4", **section):
    scenario = read_scenario(Document.from_data({"network": network, "optical": section}, "s.yaml"))
    return scenario.section("optical"), scenario.warnings


def test_there_are_26_synthetic_modes_near_the_examples_of_table_3_1():
    needs_db = {(mode.rate_gbps, mode.width_ghz): mode.min_osnr_db for mode in synthetic_modes()}
    printed_db = {(100, 50): 10.5, (250, 37.5): 19.8, (400, 62.5): 24, (600, 75): 29}
    assert len(needs_db) == 26
    assert {key: needs_db[key] for key in printed_db} == pytest.approx(printed_db, abs=1)


def test_a_table_is_read_as_a_data_sheet_gives_it_and_replaces_the_modes(tmp_path):
    (tmp_path / "modes.csv").write_text(
        "Data Rate (Tbit/s);Modulation Format;Bandwidth (GHz);Optical Reach (km);Minimum OSNR (dB)\n"
        "0,2;QPSK;62,5 GHz;-;13,5 dB\n0,4;16QAM;75;900;21\n",
        encoding="utf-16",
    )
    (tmp_path / "s.yaml").write_text("network: ring:3\noptical: {modes: modes.csv, years: 4}\n")
    scenario = load_scenario(tmp_path / "s.yaml")
    found = [(m.label, m.slots, m.min_osnr_db, m.reach_km) for m in scenario.section("optical").modes]
    assert found == [("200G/62.5 QPSK", 5, 13.5, None), ("400G/75 16QAM", 6, 21, 900)]
    assert {each["mode"] for each in planned(scenario).details["lightpaths"].values()} == {
        f[0] for f in found
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "a,100,50,10\nb,200,40,15\n", ":3: .*multiple of 12.5, not 40"),
        (HEADER + "a,fast,50,10\n", ":2: rate_gbps: expected a number"),
        (HEADER + "a,0,50,10\n", ":2: rate_gbps"),
        (HEADER + "a,100,50,\n", ":2: min_osnr_db: the cell is empty"),
        (HEADER + "a,100,50,nan\n", ":2: min_osnr_db"),
        (HEADER + "a,100,-50,10\n", ":2: width_ghz: cannot be negative"),
        (HEADER + "a,100,50,10\n\na,200,50,15\n", ":4: mode 'a' is listed twice"),
        (HEADER + "a,100,500,10\n", ":2: 500 GHz is wider than the band"),
        (HEADER + "a,100,50,10\nTotal,100,50,10\n", ":3: name: this looks like a row of totals"),
        (HEADER, "the table has no modes"),
        ("rate_gbps,width_ghz\n100,50\n", ":1: the header has no column 'min_osnr_db'"),
        ("rate_gbps,width (nm),min_osnr_db\n100,50,10\n", ":1: width_ghz: give it in GHz"),
        ("rate_gbps,width_ghz,min_osnr_db,gbaud\n100,50,10,64\n", ":2: .*64 GBd do not fit in 50 GHz"),
    ],
)
def test_a_bad_table_is_refused_with_its_row(tmp_path, text, message):
    (tmp_path / "modes.csv").write_text(text)
    with pytest.raises(InputError, match=f"modes.csv.*{message}"):
        read_modes(tmp_path / "modes.csv", 32)


DEMAND = {"id": "d", "src": "Warsaw", "dst": "Gdansk", "gbps": 10}


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({"yeras": 3}, "did you mean 'years'"),
        ({"years": 0}, "optical.years"),
        ({"objective": "cheap"}, "optical.objective"),
        ({"line": {"slots": 2}}, "optical.line.slots: the band is narrower"),
        ({"modes": 7}, "optical.modes: expected the name of a CSV file"),
        ({"modes": "absent.csv"}, "absent.csv: no such file"),
        ({"modes": [MODES[0], {**MODES[1], "width_ghz": 30}]}, r"optical.modes\[1\].*multiple of 12.5"),
        ({"demands": [DEMAND, DEMAND]}, r"demands\[1\].id: demand 'd' is listed twice"),
        ({"demands": [{**DEMAND, "dst": "Gdnsk"}]}, r"demands\[0\].dst: unknown node"),
        ({"demands": [{**DEMAND, "dst": "Warsaw"}]}, "src and dst are both"),
    ],
)
def test_a_bad_section_is_refused_with_its_place(section, message):
    with pytest.raises(InputError, match=message):
        section_of("sndlib/polska", **section)


def test_a_bare_network_gets_synthetic_traffic_in_its_own_proportions():
    scenario = load_scenario("sndlib/nobel-germany")
    demands = scenario.section("optical").demands
    assert sum(demand.gbps for demand in demands) == pytest.approx(150 * 121)
    assert demands[0].gbps / demands[1].gbps == pytest.approx(
        scenario.demands[0].mbps / scenario.demands[1].mbps
    )
    assert "traffic is synthetic" in scenario.warnings[-1]


def test_missing_lengths_and_demands_are_filled_in_with_a_warning():
    problem, warnings = section_of("ring:30")
    assert ({link.length_km for link in problem.network.links}, len(problem.demands)) == ({80}, 200)
    assert any("taken as 80 km" in line for line in warnings)
    problem, _ = section_of({"source": "ring:4", "delay_ms": 2})
    assert ({link.length_km for link in problem.network.links}, len(problem.demands)) == ({400}, 6)


def test_a_files_demands_keep_their_rates_and_both_directions_share_lightpaths(tmp_path):
    (tmp_path / "d.csv").write_text(
        "src,dst,demand (Gbit/s)\nWarsaw,Lodz,100\nLodz,Warsaw,250\nWarsaw,Lodz,20\n"
    )
    (tmp_path / "s.yaml").write_text("network: sndlib/polska\ndemands: d.csv\n")
    assert [demand.gbps for demand in load_scenario(tmp_path / "s.yaml").section("optical").demands] == [250]


def test_traffic_stays_near_the_forecast_and_never_falls():
    problem = polska(years=8, growth_pct=10).section("optical")
    traffic = problem.traffic(3)
    shares = [
        gbps / d.gbps / 1.1**y for y in range(8) for gbps, d in zip(traffic[y], problem.demands, strict=True)
    ]
    assert 0.85 <= min(shares) < 0.87
    assert 1.13 < max(shares) <= 1.15
    assert traffic[0] == [demand.gbps for demand in problem.demands]
    assert all(list(years) == sorted(years) for years in zip(*traffic, strict=True))
