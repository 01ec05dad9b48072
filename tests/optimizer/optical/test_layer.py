"""A year of a plan as a network for the rest of the product."""

from dataclasses import replace
from itertools import pairwise

import pytest

from optimizer.admission import Admission
from optimizer.errors import InputError
from optimizer.files import NetworkFile, load_network, write_network
from optimizer.model import link_key
from optimizer.optical.layer import lightpath_network, links_by_fibre
from tests.helpers import admit, flow
from tests.optimizer.optical.cases import ducted_plan, planned, polska, scenario_of


def test_parallel_lightpaths_are_one_link_and_each_year_has_its_own():
    plan = planned(scenario_of("a-b:100 b-c:300", "a-c:1000", years=2, growth_pct=100))
    for year, stated in enumerate(plan.details["years"], 1):
        (link,) = lightpath_network(plan, year).links
        assert stated["figures"]["lightpaths"] > 1
        assert (link.key, link.length_km, link.delay_ms) == (("a", "c"), 400, 2)
        assert link.capacity_mbps == pytest.approx(stated["figures"]["capacity_tbps"] * 1e6)
    with pytest.raises(InputError, match="there is no year 3"):
        lightpath_network(plan, 3)


def test_links_fail_together_by_fibre_and_by_duct():
    plan = ducted_plan()
    ab, ac, bc, de = ("a", "b"), ("a", "c"), ("b", "c"), ("d", "e")
    assert lightpath_network(plan, 1).fail_together == ({ab, ac}, {ac, bc})
    ducted = replace(plan, network=replace(plan.network, fail_together=(frozenset([ab, de]),)))
    assert {ab, ac, de} in lightpath_network(ducted, 1).fail_together


def paths_while_down(admission, name, down):
    """The detours in the switches that avoid those links; or the working path, if it does."""
    allocation = admission.ledger.bookings[name].allocation
    return [walk.path for walk in allocation.during(down)]


def crosses(path, links):
    return any(link_key(*arc) in links for arc in pairwise(path))


def test_a_survivable_flow_outlives_every_fibre_cut(tmp_path):
    plan = planned(polska(years=2, line={"slots": 384}))
    write_network(NetworkFile(lightpath_network(plan, 2)), tmp_path / "year.yaml")
    admission = Admission(load_network(tmp_path / "year.yaml").network, deadline_s=600)
    assert admit(admission, flow("video", "Gdansk", "Krakow", 40_000, guarantee="survivable")).refusal is None
    (working,) = paths_while_down(admission, "video", frozenset())
    cuts = links_by_fibre(plan, 2).values()
    assert sum(crosses(working, down) for down in cuts) > 1
    for down in cuts:
        (path,) = paths_while_down(admission, "video", down)
        assert (path[0], path[-1]) == ("Gdansk", "Krakow")
        assert not crosses(path, down)


def test_without_the_groups_the_backup_would_lie_in_the_same_fibre():
    network = lightpath_network(ducted_plan(), 1)
    for known, backup in ((network, "adec"), (replace(network, fail_together=()), "abc")):
        admission = Admission(known, deadline_s=600)
        admit(admission, flow("video", "a", "c", 10, guarantee="survivable"))
        assert paths_while_down(admission, "video", frozenset([("a", "c")])) == [tuple(backup)]
