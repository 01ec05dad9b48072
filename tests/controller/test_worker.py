"""A solver in a process of its own."""

import pytest

from controller import worker
from controller.errors import Overran, SolverError
from controller.worker import Call, Question, WorkerProcess
from optimizer.errors import InputError
from optimizer.model import Allocation, Booking, Tunnel
from tests.helpers import flow, network_of

NETWORK = network_of("a-b")
POLICY = """
import os, time
from optimizer.model import Allocation, Refusal, Tunnel
from optimizer.policy import Policy

class Moody(Policy):
    def admit(self, ledger, service, deadline):
        print("a policy may print")
        if service.id == "hang":
            time.sleep(600)
        if service.id == "slow":
            time.sleep(0.05)
        if service.id == "die":
            os._exit(1)
        if service.id == "raise":
            raise KeyError("oops")
        return [{service.id: Allocation((Tunnel(("a", "b"), service.mbps),))}]
"""


@pytest.fixture
def process(tmp_path):
    (tmp_path / "moody.py").write_text(POLICY)
    process = WorkerProcess(str(tmp_path / "moody.py"), deadline_s=0.1)
    yield process
    process.close()


def ask(process, *calls, changes=None, down=()):
    fresh = not process.running
    process.start()
    question = Question(NETWORK if fresh else None, changes or {}, frozenset(down), frozenset(), calls)
    return [answer.outcome for answer in process.answers(question)]


def add(name, mbps=1, dst="b"):
    return Call("add", (flow(name, "a", dst, mbps),))


def test_the_worker_outlives_whatever_a_policy_does(process, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(worker, "SLACK_S", 0.1)
        (hung,) = ask(process, add("hang"), add("behind it"))
    assert (type(hung), hung.reason) == (Overran, "TIMEOUT")
    assert ask(process, add("first", 7))[0].steps
    for call, kind, text in (
        (add("raise"), SolverError, "KeyError: 'oops'"),
        (add("x", dst="z"), InputError, "unknown node"),
        (add("too much", 5), SolverError, "would carry 12 of 10"),  # it still knows what is booked
        (add("die"), SolverError, "died"),
    ):
        (error,) = ask(process, call)
        assert (type(error), text in str(error)) == (kind, True)
    assert ask(process, add("fits", 4))[0].steps


def test_after_a_slow_call_the_rest_of_a_question_is_left_for_later(process):
    assert [list(decision.steps[0]) for decision in ask(process, add("slow"), add("next"))] == [["slow"]]


def test_a_large_step_arrives_whole(process):
    services = [flow(f"s{number}", "a", "b", 0.01) for number in range(250)]
    bookings = {s.id: Booking(s, s, Allocation((Tunnel(("a", "b"), s.mbps),))) for s in services}
    (decision,) = ask(process, Call("acknowledge"), changes=bookings, down=[("a", "b")])
    assert [list(step) for step in decision.steps] == [list(bookings)]


def test_a_policy_that_does_not_load_stops_the_start(tmp_path):
    (tmp_path / "broken.py").write_text("import nothing_of_the_kind")
    with pytest.raises(InputError, match="nothing_of_the_kind"):
        WorkerProcess(str(tmp_path / "broken.py"), deadline_s=1).start()
