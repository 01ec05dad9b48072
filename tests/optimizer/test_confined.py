import math
import threading

import pytest

from optimizer.confined import Part, confined
from optimizer.planning import Budget, Infeasible


def deaf(number, budget, so_far):
    so_far(number + 1)
    budget.progress("stuck")
    threading.Event().wait()


def refusing(name, budget, so_far):
    raise Infeasible(name)


@pytest.fixture(autouse=True)
def importable(monkeypatch, request):
    monkeypatch.setenv("PYTHONPATH", str(request.config.rootpath))


def test_a_solver_that_ignores_an_interrupt_is_ended_and_its_last_answer_stands():
    budget = Budget(math.inf, lambda text: text == "stuck" and budget.interrupt())
    assert confined(deaf, 1, Part(budget, math.inf)) == 2


def test_a_solvers_error_is_raised_here():
    with pytest.raises(Infeasible, match="d1"):
        confined(refusing, "d1", Budget(math.inf))
