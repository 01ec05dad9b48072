from contextlib import closing

import pytest

from optimizer.admission import Admission
from optimizer.errors import InputError
from optimizer.flexibility.assessment import largest_gap
from optimizer.flexibility.costs import Rates
from optimizer.flexibility.measured import systems_from
from optimizer.flexibility.model import Model
from optimizer.flexibility.records import Change, Recorder, read_changes
from optimizer.flexibility.simulation import simulate
from optimizer.model import Event
from optimizer.simulation import play
from tests.helpers import flow, network_of

EVENTS = [
    Event(at=0, add=flow("x", "a", "c", 8)),
    Event(at=1, add=flow("y", "a", "c", 8)),
    Event(at=2, fail=("a", "b")),
    Event(at=3, restore=("a", "b")),
    Event(at=4, remove="x"),
]


def record(path, policy):
    admission = Admission(network_of("a-b b-c"), policy)
    with closing(Recorder(path, policy)) as recorder:
        for outcome in play(admission, EVENTS):
            event = outcome.event
            recorder.note(event.at, event.action, event.service_id, outcome.decision, admission.ledger)


def change(at, **more):
    return Change(**{"policy": "p", "at": at, "met": True, "decision_ms": 1000, **more})


def test_records_say_what_was_met_and_held(tmp_path):
    record(tmp_path / "log", "default")
    changes = list(read_changes(tmp_path / "log"))
    assert [one.met for one in changes] == [True, False, False, True, True]
    assert [one.carried_mbps for one in changes] == [8, 8, 0, 8, 0]
    assert changes[0].reserved_mbps == 16


def test_a_request_served_without_its_guarantee_is_not_met(tmp_path):
    record(tmp_path / "log", "shortest-path")
    assert not next(read_changes(tmp_path / "log")).met


def test_a_line_torn_by_a_crash_costs_only_that_line(tmp_path):
    path, warnings = tmp_path / "log", []
    record(path, "default")
    path.write_bytes(path.read_bytes()[:-20])
    record(path, "default")
    changes = list(read_changes(path, warnings.append))
    assert (len(changes), len({one.run for one in changes})) == (9, 2)
    assert warnings == [f"{path}, line 5: skipped, as its writer did not finish it"]


@pytest.mark.parametrize("content", ["version: 1\n", '{"version": 1, "network": "ring:3"}\n'])
def test_another_kind_of_file_is_left_alone(tmp_path, content):
    (tmp_path / "scenario").write_text(content)
    with pytest.raises(InputError, match="other than records"):
        Recorder(tmp_path / "scenario", "default")
    assert (tmp_path / "scenario").read_text() == content


def test_a_line_of_version_1_stays_readable(tmp_path):
    (tmp_path / "log").write_text('{"version":1,"policy":"p","at":2,"met":true,"decision_ms":3,"later":0}\n')
    assert list(read_changes(tmp_path / "log")) == [change(2, decision_ms=3)]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("hello", "not a line of JSON"),
        ('{"at": 0}', "no version"),
        ('{"version": 2}', "this release reads 1"),
        ('{"version": 1, "policy": "p", "at": 0, "met": true, "decision_ms": -1}', "decision_ms"),
        ('{"version": 1, "policy": "p", "at": NaN, "met": true, "decision_ms": 1}', "at"),
    ],
)
def test_bad_records(tmp_path, line, message):
    (tmp_path / "log").write_text(f"\n{line}\n")
    with pytest.raises(InputError, match=f"line 2: .*{message}"):
        list(read_changes(tmp_path / "log"))


def test_durations_stay_within_their_run_and_weigh_what_was_held():
    times = [0, 1, 10, 11, 20, 21, 30]
    changes = [change(at + 1000 * run, run=run, power_w=100 * (at % 10)) for at in times for run in (0, 1)]
    system = systems_from(changes)["p"]
    assert system.durations.mean == 5
    assert system.holdings.power_w == pytest.approx(90)
    assert Model(system).costs(Rates(per_watt=2)).readiness == pytest.approx(180)


def test_slow_refusals_do_not_count_against_quick_successes():
    changes = [change(10 * n, met=n % 2 == 0, decision_ms=50_000 if n % 2 else 1000) for n in range(20)]
    system = systems_from(changes, step_s=1)["p"]
    assert (Model(system).max_flexibility, Model(system).alpha) == pytest.approx((0.5, 0.8))
    assert largest_gap(Model(system), simulate(system, persistent=False, demands=20_000)) < 0.01


@pytest.mark.parametrize(
    ("times", "message"), [([], "no records"), (range(5), "too few samples"), ([0] * 20, "at one time")]
)
def test_records_that_say_too_little(times, message):
    with pytest.raises(InputError, match=message):
        systems_from(map(change, times))
