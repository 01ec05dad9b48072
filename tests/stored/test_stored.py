"""What users stored with an earlier release must open whole. Add files to this folder; never change one."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from optimizer.files import read_document
from steadyflow.planners import KINDS, verified_plan
from tests.controller.rig import Rig
from tests.controller.test_plans_and_chains import with_servers

HERE = Path(__file__).parent


def test_a_store_of_version_1_gives_the_same_services_under_the_same_labels(tmp_path):
    rig = Rig(tmp_path, with_servers("a-b b-c c-d d-a b-d a-c", "d"))
    rig.set_link("a", "c", up=False)
    rig.settings = rig.settings.model_copy(update={"store": tmp_path / "old.db"})
    with closing(sqlite3.connect(rig.settings.store)) as database:
        database.executescript((HERE / "store-1.sql").read_text())
    rig.runner.start("d", "FW"), rig.runner.start("d", "NAT"), rig.runner.start("d", "MME")
    rig.restart(connect=False)
    stored = list(rig.core.store.services())
    for node in rig.dpids:
        rig.connect(node)
    rig.catch_up()
    for (booking, numbers), (old_booking, old_numbers) in zip(rig.core.store.services(), stored, strict=True):
        # Packets in flight carry labels, and a new meter would bring a new burst. Groups may be replaced.
        kept = {name: number for name, number in old_numbers.items() if name.startswith(("labels", "meters"))}
        assert (booking, numbers.items() >= kept.items()) == (old_booking, True)
    assert list(rig.bookings) == ["protected", "split", "chain", "plain", "planned"]
    assert (rig.booking("protected").home.tunnels[0].path, rig.booking("planned").plan) == (
        ("a", "c"),
        "night",
    )
    for name, booking in rig.bookings.items():
        assert rig.walk(rig.probe(name)) == booking.allocation.tunnels[0].path
    rig.core.close()


@pytest.mark.parametrize("kind", KINDS)
def test_a_plan_of_version_1_opens_and_holds(kind):
    plan = verified_plan(read_document(HERE / f"{kind}-1.json"))
    assert (plan.kind, bool(plan.timeline), plan.objective > 0) == (kind, True, True)
