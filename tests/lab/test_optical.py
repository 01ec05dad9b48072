"""A network of lightpaths under real packets: one cut fibre takes down several links at once."""

from dataclasses import replace

from optimizer.optical.layer import lightpath_network, links_by_fibre
from tests.lab.traffic import admit, measure, path_of
from tests.optimizer.optical.cases import ducted_plan


def test_a_survivable_flow_outlives_a_fibre_cut_with_the_controller_frozen(start_lab):
    plan = ducted_plan()
    network = lightpath_network(plan, 1)
    slow = tuple(link.model_copy(update={"capacity_mbps": 10, "delay_ms": 0}) for link in network.links)
    lab = start_lab(replace(network, links=slow))
    protected = admit(lab, "protected", "a", "c", 2, 5001, guarantee="survivable")
    unprotected = admit(lab, "unprotected", "a", "c", 1, 5002)
    assert path_of(protected) == path_of(unprotected) == "ac"
    down = links_by_fibre(plan, 1)["a", "b"]
    assert down == {("a", "b"), ("a", "c")}
    with lab.controller.frozen():
        for link in down:
            lab.cut(*link)
        measure(lab, protected)  # until the switches have seen the carriers go
        kept, broken = measure(lab, protected, unprotected)
    assert (kept.lost, broken.received) == (0, 0)
