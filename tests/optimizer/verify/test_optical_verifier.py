"""Each way to spoil an optical plan is caught, from the plan alone."""

import copy
from dataclasses import replace

import pytest

from optimizer.verify import Violation
from steadyflow.planners.optical import verify
from tests.optimizer.optical.cases import MODES, planned, scenario_of


@pytest.fixture(scope="module")
def sound():
    """Two lightpaths share a-b. In year 2 one of them is upgraded, and c-d is short of spectrum."""
    links, demands = "a-b:400 b-c:400 c-d:100", "a-b:90 a-c:30 c-d:600"
    plan = planned(scenario_of(links, demands, 8, modes=MODES, years=2, growth_pct=100))
    verify(plan)
    return plan


def lightpath(details, demand):
    return next(item for item in details["lightpaths"].values() if item["demand"] == demand)


def upgrade(details):
    return next(change for change in details["years"][1]["changes"] if change["action"] == "upgrade")


def overlap(details):
    lightpath(details, "ac")["first_slot"] = lightpath(details, "ab")["first_slot"] + 1


def overlap_only_while_both_are_lit(details):
    change, lightpaths = upgrade(details), details["lightpaths"]
    change.pop("bridge", None)
    lightpaths[change["new"]]["first_slot"] = lightpaths[change["old"]]["first_slot"]


def hurt_by_a_later_neighbour(details):
    """The threshold of a-c's lightpath lies just under its first year's OSNR, which the upgrade lowers."""
    name = next(name for name, item in details["lightpaths"].items() if item["demand"] == "ac")
    modes = details["inputs"]["modes"]
    modes["touchy"] = {**modes["narrow"], "min_osnr_db": details["years"][0]["osnr_db"][name] - 1.002}
    details["lightpaths"][name]["mode"] = "touchy"


SPOILERS = [
    (overlap, r"year 1: lp\d overlaps lp\d on a - b"),
    (overlap_only_while_both_are_lit, r"year 2: lp\d overlaps"),
    (hurt_by_a_later_neighbour, r"year 2: once (lp\d) is lit, (?!\1)lp\d is .* below its threshold"),
    (lambda d: d["inputs"]["modes"]["wide"].update(min_osnr_db=40), "below its threshold"),
    (lambda d: d["inputs"]["modes"]["narrow"].update(reach_km=500), "beyond the reach"),
    (lambda d: d["inputs"]["modes"]["narrow"].update(gbaud=30), "does not fit its slots"),
    (lambda d: lightpath(d, "ac").update(path=["a", "c"]), "not continuous"),
    (lambda d: lightpath(d, "ac").update(path=["a", "b"]), "does not join the ends"),
    (lambda d: lightpath(d, "ac").update(path=list("ababc")), "simple path"),
    (lambda d: lightpath(d, "ac").update(first_slot=7), "not on the band"),
    (lambda d: lightpath(d, "ac").update(first_slot=-1), "not on the band"),
    (lambda d: d["inputs"]["line"].update(noise_figure_db=5.6), "the OSNR of"),
    (lambda d: d["inputs"]["power"].update(lightpath_w=100), "power_kw is given as"),
    (lambda d: d["years"][0]["changes"].pop(), "disagree on"),
    (lambda d: upgrade(d).update(old=upgrade(d)["new"], bridge=None, interrupts=True), "is not lit"),
    (lambda d: upgrade(d).update(new=upgrade(d)["old"], old=upgrade(d)["new"]), "cannot carry the traffic"),
    (lambda d: upgrade(d).update(interrupts=True, bridge=None), "interruptions is given as 0"),
    (lambda d: d["years"][1]["blocked"].clear(), "'cd' must have a reason"),
    (lambda d: d["years"][1]["blocked"][0].update(gbps=1), "the blocked traffic"),
    (lambda d: d["figures"].update(served_tbps=9), "served_tbps is given as 9"),
    (lambda d: d["years"].pop(), "1 years and 2 stages"),
]


@pytest.mark.parametrize(("spoil", "message"), SPOILERS)
def test_a_spoilt_plan_is_refused(sound, spoil, message):
    details = copy.deepcopy(sound.details)
    spoil(details)
    with pytest.raises(Violation, match=message):
        verify(replace(sound, details=details))


def test_the_objective_the_bound_and_the_timeline_are_checked(sound):
    dark = [replace(stage, link_use={}) for stage in sound.timeline]
    for change, message in (
        (("objective", 5), "objective"),
        (("bound", 0.1), "bound"),
        (("timeline", dark), "use of"),
    ):
        with pytest.raises(Violation, match=message):
            verify(replace(sound, **dict([change])))
