"""Planning again when a track changes or a station fails."""

import pytest

from optimizer.errors import InputError
from tests.optimizer.mobility.cases import planned, scenario_of, served_at, visiting

METHODS = [("delay", m) for m in ("default", "exact", "homa", "md", "mc", "tbr", "greedy")]
METHODS += [("cost", m) for m in ("default", "exact", "static", "ubu", "tbt", "baseline")]
ONE = [{"name": "s", "mbps": 1}]


@pytest.mark.parametrize(("objective", "method"), METHODS)
def test_the_past_stands_and_the_rest_avoids_a_failed_station(objective, method):
    keys = {"objective": objective, "tracks": visiting(u="abbc", v="dd"), "services": ONE}
    changes = [{"at_min": 45, "station_fails": "near-b"}, {"at_min": 180, "tracks": visiting(6, late="cc")}]
    before, after = (
        planned(scenario_of(**keys), method),
        planned(scenario_of(**keys, changes=changes), method),
    )
    assert after.details["slots"][:2] == before.details["slots"][:2]
    assert after.details["slots"][2]["routes"][0]["access"] == "satellite"
    assert [len(stage.markers) for stage in after.timeline] == [2, 2, 1, 1, 0, 0, 1, 1]
    assert after.bound is None


@pytest.mark.parametrize("objective", ["cost", "delay"])
@pytest.mark.parametrize("method", ["default", "exact"])
@pytest.mark.parametrize(("rest", "route"), [("c", "aaa"), ("cccc", "aacccc")])
def test_a_diversion_is_not_foreseen_and_a_move_is_paid_for(objective, method, rest, route):
    """The move costs more than it saves in one slot, and less than in four."""
    keys = {"reconfiguration_factor": 1.5, "migration_weight": 0.6, "services": ONE, "satellite": False}
    changes = [{"at_min": 60, "tracks": visiting(2, u=rest)}]
    scenario = scenario_of(objective=objective, tracks=visiting(u="aaaa"), changes=changes, **keys)
    assert served_at(planned(scenario, method)) == route


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"station_fails": "near-x"}, r"changes\[0\].station_fails: unknown station 'near-x'"),
        ({"station_fails": "near-b"}, "user 'u' has no coverage at 0:30"),
        ({"tracks": visiting(u="a")}, "the new track of 'u' ends before it is announced"),
        ({"tracks": visiting(5, u="a")}, "the trip of 'u' is over"),
        ({}, "give station_fails or tracks"),
    ],
)
def test_bad_changes(change, message):
    with pytest.raises(InputError, match=message):
        scenario_of(tracks=visiting(u="ab"), satellite=False, changes=[{"at_min": 30, **change}])
