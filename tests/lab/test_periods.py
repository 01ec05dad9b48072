"""The periods of a saved plan, played on real switches under traffic."""

import json
import subprocess
import sys
import time
from itertools import pairwise

from optimizer.files import read_document
from steadyflow.examples import example_path
from steadyflow.planners import verified_plan
from tests.lab.traffic import udp


def steadyflow(*arguments):
    command = [sys.executable, "-m", "steadyflow", *map(str, arguments), "--json"]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def test_a_day_loses_no_guaranteed_packet_and_sleeping_links_carry_nothing(start_lab, tmp_path):
    saved = tmp_path / "day.json"
    steadyflow("plan", "periods", example_path("periods-day"), "--save", saved)
    plan = verified_plan(read_document(saved))
    lab = start_lab(plan.network)
    booked = [{booking.service.id: booking for booking in stage.bookings} for stage in plan.timeline]
    all_day = [name for name in booked[0] if all(name in stage for stage in booked)]
    assert any(len({stage[name].allocation.tunnels[0].path for stage in booked}) > 1 for name in all_day)
    assert len({stage.asleep for stage in plan.timeline}) == 3

    def mbps(name, *numbers):
        return 0.9 * min(booked[number][name].service.mbps for number in numbers)

    def probe(name, number):
        service = booked[number][name].service
        return lab.probe(service.src, service.dst, mbps(name, number), udp(service.match.dst_port))

    def go_to(number):
        assert steadyflow("apply", saved, "--api", lab.api.url, "--stage", number + 1)["accepted"]

    def sent_bytes(links):
        return [lab.sent_bytes(*ends) for a, b in sorted(links) for ends in ((a, b), (b, a))]

    go_to(0)
    probes = {name: probe(name, 0) for name in all_day}
    unreserved = lab.probe("a", "c", 0.2, udp(7000))
    results = {}
    for before, now in pairwise((0, 1, 2, 0)):
        for name in all_day:  # the lower of the two rates is the one that holds throughout the change
            probes[name].set_rate(mbps(name, before, now))
        go_to(now)
        paths = {service["id"]: tuple(service["tunnels"][0]["path"]) for service in lab.api.services()}
        assert paths == {name: booking.allocation.tunnels[0].path for name, booking in booked[now].items()}
        sent = sent_bytes(plan.timeline[now].asleep)
        for name in all_day:
            probes[name].set_rate(mbps(name, now))
        brief = {name: probe(name, now) for name in booked[now] if name not in all_day}
        time.sleep(1.5)
        results |= {name: each.stop() for name, each in brief.items()}
        assert sent_bytes(plan.timeline[now].asleep) == sent
    results |= {name: each.stop() for name, each in probes.items()}
    lost = {name: result.lost for name, result in results.items()}
    assert lost == dict.fromkeys(["inbound", "filtered", "office", "payroll", "video"], 0)
    assert min(result.sent for result in results.values()) > 100
    assert unreserved.stop().delivered_mbps > 0.1
    (firewall,) = (row for row in lab.functions.counters() if row["function"] == "firewall")
    assert firewall["packets"] == results["inbound"].sent
