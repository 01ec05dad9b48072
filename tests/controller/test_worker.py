"""The solver in a process of its own."""

import pytest

from controller import worker
from controller.errors import SolverError
from controller.worker import Solver
from optimizer.errors import InputError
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
        if service.id == "die":
            os._exit(1)
        if service.id == "raise":
            raise KeyError("oops")
        return [{service.id: Allocation((Tunnel(("a", "b"), service.mbps),))}]
"""


def test_the_worker_outlives_whatever_a_policy_does(tmp_path, monkeypatch):
    (tmp_path / "moody.py").write_text(POLICY)
    solver, bookings = Solver(str(tmp_path / "moody.py"), deadline_s=0.1), {}

    def add(name, mbps=1, dst="b"):
        return solver.ask(NETWORK, bookings, frozenset(), frozenset(), "add", flow(name, "a", dst, mbps))

    try:
        bookings.update(add("first", 6).steps[0])
        with monkeypatch.context() as patch:
            patch.setattr(worker, "SLACK_S", 0.1)
            assert add("hang").refusal.reason == "TIMEOUT"
        with pytest.raises(SolverError, match="died"):
            add("die")
        with pytest.raises(SolverError, match="KeyError: 'oops'"):
            add("raise")
        with pytest.raises(InputError, match="unknown node"):
            add("x", dst="z")
        with pytest.raises(SolverError, match="would carry 12 of 10"):  # it still knows what is booked
            add("too much", 6)
        assert add("fits", 4).steps
    finally:
        solver.close()


def test_a_policy_that_does_not_load_stops_the_start(tmp_path):
    (tmp_path / "broken.py").write_text("import nothing_of_the_kind")
    with pytest.raises(InputError, match="nothing_of_the_kind"):
        Solver(str(tmp_path / "broken.py"), deadline_s=1).start()
