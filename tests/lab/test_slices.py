"""A saved plan of slices on real switches."""

import json
import subprocess
import sys

from optimizer.files import load_scenario
from steadyflow.examples import example_path
from tests.lab.traffic import admit, measure, udp


def steadyflow(*arguments):
    command = [sys.executable, "-m", "steadyflow", *map(str, arguments), "--json"]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def test_a_plan_is_refused_whole_or_carries_its_slices_while_links_sleep(start_lab, tmp_path):
    saved = tmp_path / "plan.json"
    plan = steadyflow("plan", "slices", example_path("slices"), "--save", saved)
    scenario = load_scenario(example_path("slices"))
    lab = start_lab(scenario.network)

    # Only one of the four slices lacks room.
    admit(lab, "hog", "core", "city", 8, 6000)
    tables = lab.tables()
    (outcome,) = steadyflow("apply", saved, "--api", lab.api.url)["stages"]
    assert (outcome["accepted"], outcome["reason"]) == (False, "PLAN_DOES_NOT_FIT")
    assert [service["id"] for service in lab.api.services()] == ["hog"]
    assert (lab.tables(), lab.functions.running()) == (tables, [])
    lab.api.remove("hog")

    assert steadyflow("apply", saved, "--api", lab.api.url)["accepted"]
    slices = [lab.api.service(item["id"]) for item in plan["slices"]]
    assert [service["tunnels"][0]["path"] for service in slices] == [item["path"] for item in plan["slices"]]
    asleep = plan["timeline"][0]["asleep"]
    assert asleep == [["city", "harbour"], ["city", "stadium"]]
    # A slice that is posted now, and traffic with no reservation, both go round the sleeping links.
    slices.append(lab.api.admit(id="late", kind="slice", src="city", dst="stadium", mbps=1, match=udp(5005)))
    unreserved = {"src": "harbour", "dst": "city", "mbps": 0.5, "match": udp(7000)}

    def sent_while_asleep():
        return [lab.sent_bytes(*ends) for a, b in asleep for ends in ((a, b), (b, a))]

    before = sent_while_asleep()
    results = measure(
        lab, *({**service, "mbps": 0.9 * service["mbps"]} for service in slices), unreserved, seconds=2
    )
    assert [result.lost for result in results] == [0] * 6
    assert sent_while_asleep() == before

    counted = {(row["node"], row["function"]): row["packets"] for row in lab.functions.counters()}
    expected = dict.fromkeys(counted, 0)
    for service, result in zip(slices, results, strict=False):
        (tunnel,) = service["tunnels"]
        for function in tunnel["functions"]:
            expected[tunnel["path"][function["hop"]], function["name"]] += result.sent
    assert counted == expected
