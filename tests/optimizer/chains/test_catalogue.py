from collections import Counter

import pytest
from pydantic import ValidationError

from optimizer.chains.workload import draw_requests
from optimizer.model import Allocation, Booking, Placement, Tunnel
from optimizer.model.functions import Catalogue
from optimizer.verify import Verifier, Violation
from tests.optimizer.chains.cases import chain, served


def test_entries_are_laid_over_the_defaults_and_survive_a_dump():
    changes = {
        "FW": {"block": []},
        "NAT": {"stateful": False},
        "VOC": None,
        "OWN": {"cores": 1, "mbps": "1 Gbps"},
    }
    catalogue = Catalogue(functions=changes)
    assert (catalogue.functions["FW"].cores, catalogue.functions["FW"].block) == (8, ())
    assert "VOC" not in catalogue.functions
    assert Catalogue(**catalogue.model_dump(mode="json", exclude_defaults=True)) == catalogue


@pytest.mark.parametrize(
    "section",
    [
        {"functions": {"OWN": {"cores": 1}}},
        {"functions": {"OWN": None}},
        {"functions": {"FW": {"mbps": 0}}},
        {"functions": {"FW": {"command": "rm file"}}},
        {"functions": {"FW": {"command": ["x"], "block": [{}]}}},
        {"functions": {"VOC": None}, "workload": {"requests": 1}},
        {"mix": {"x": {"functions": ["DPI"], "mbps": [1, 2]}}},
        {"mix": {}},
        {"holu": {"centrality": "degree"}},
    ],
)
def test_bad_sections_are_refused(section):
    with pytest.raises(ValidationError):
        Catalogue(**section)


def test_requests_follow_the_mix():
    network = served("a-b b-c", {})
    requests = draw_requests(network, 2000, seed=1)
    shares = Counter(request.id.partition("-")[0] for request in requests)
    assert shares["streaming"] / 2000 == pytest.approx(0.699, abs=0.03)
    assert all(24 <= request.mbps <= 40 for request in requests if request.id.startswith("streaming"))
    assert draw_requests(network, 10, seed=1) == requests[:10]


@pytest.mark.parametrize(
    ("service", "places", "words"),
    [
        (chain("x", "a", "c", "NAT TM"), [("TM", 1), ("NAT", 1)], "in order"),
        (chain("x", "a", "c", "NAT TM"), [("NAT", 2), ("TM", 1)], "in order"),
        (chain("x", "a", "c", "DPI"), [("DPI", 1)], "not in the catalogue"),
        (chain("x", "a", "c", "TM"), [("TM", 0)], "has no cores"),
        (chain("x", "a", "c", "TM", 100, max_delay_ms=2.49), [("TM", 1)], "2.5 ms"),
        (chain("x", "a", "c", "NAT NAT", 251), [("NAT", 1), ("NAT", 1)], "needs 4 cores"),
        (chain("x", "a", "c", "VOC"), [("VOC", 1)], "needs 5 ram_gb"),
        (chain("x", "a", "c", "NAT own"), [("NAT", 1), ("own", 1, 1.5)], "needs 3.5 cores"),
    ],
)
def test_the_verifier_catches(service, places, words):
    functions = {"VOC": {"resources": {"ram_gb": 5}}}
    network = served("a-b b-c", {"b": 3, "c": 3}, 1000, {"b": {"ram_gb": 4}}, functions=functions)
    walk = Tunnel(("a", "b", "c"), service.mbps, tuple(Placement(*place) for place in places))
    with pytest.raises(Violation, match=words):
        Verifier(network).check([{"x": Booking(service, service, Allocation((walk,)))}])
