import doctest
import math
import subprocess
import sys
import time

import numpy as np
import pytest

from optimizer import lp
from optimizer.lp import Program, SolverError
from optimizer.planning import Budget


def market_split():
    """A MIP that no solver closes in hours, though it is easy to find a point: slacks absorb any miss."""
    weights = np.random.default_rng(1).integers(0, 100, (6, 50))
    program = Program()
    chosen = program.add_columns(np.zeros(50), upper=1, integer=True)
    over, under = program.add_columns(np.ones((2, 6)))
    rows, half = np.arange(6), weights.sum(axis=1) // 2
    program.add_rows(6, [(rows[:, None], chosen, weights), (rows, over, -1), (rows, under, 1)], half, half)
    return program


def test_the_example_runs():
    assert doctest.testmod(lp) == (0, 5)


def test_columns_join_old_and_new_rows():
    program = Program()
    demand = program.add_row({}, lower=4)
    program.add_column(cost=5, rows={demand: 1})
    assert program.solve().duals[demand] == 5
    limit = program.add_row({}, upper=3)
    cheap = program.add_column(cost=1, rows={demand: 1, limit: 1})
    assert program.solve().objective == 8
    program.set_row_bounds([limit], 0, 1)
    assert program.solve().objective == 16
    program.set_bounds([cheap], 0, 0)
    program.set_costs([0], 2)
    assert program.solve().objective == 8


def test_verdicts():
    assert Program().solve().status == "optimal"
    program = Program(maximize=True)
    row = program.add_row({}, lower=1)
    assert program.solve().status == "infeasible"
    column = program.add_column(cost=1, rows={row: 1})
    assert program.solve().status == "unbounded"
    program.set_bounds([column], 0, 0.5)
    solution = program.solve()
    assert (solution.status, solution.found) == ("infeasible", False)


def test_integers_after_the_relaxation():
    program = Program(maximize=True)
    columns = program.add_columns([5, 4])
    program.add_rows(2, [([[0], [1]], columns, [[6, 4], [1, 2]])], upper=[24, 6])
    assert program.solve().objective == pytest.approx(21)
    program.set_integer(columns)
    solution = program.solve()
    assert (solution.objective, solution.bound) == pytest.approx((20, 20))


def test_a_second_objective_keeps_the_first():
    program = Program()
    columns = program.add_columns([1, 1, 2])
    program.add_row(dict.fromkeys(columns, 1), lower=3)
    program.hold_optimum(program.solve())
    program.set_costs(columns, [0, -1, -9])
    assert list(program.solve().values) == [0, 3, 0]


def test_an_interrupt_keeps_the_incumbent_and_the_bound():
    heard = []
    budget = Budget(math.inf, lambda text: (heard.append(text), budget.interrupt()))
    solution = market_split().solve(budget=budget)
    assert (solution.status, solution.found) == ("stopped", True)
    assert solution.bound < solution.objective
    assert heard[0].startswith("best ")


def test_bounds_are_reported_during_the_search():
    bounds, budget = [], Budget(math.inf)
    solution = market_split().solve(budget=budget, on_bound=lambda x: (bounds.append(x), budget.interrupt()))
    assert solution.status == "stopped"
    assert bounds == pytest.approx([0])


def test_a_start_is_the_first_incumbent():
    program = Program(maximize=True, presolve="off")
    columns = program.add_columns([5, 4, 3], upper=1, integer=True)
    program.add_row(dict(zip(columns, [4, 3, 2], strict=True)), upper=5)
    solution = program.solve(deadline=0, start={0: 0, 1: 1, 2: 0})
    assert (solution.status, solution.objective) == ("stopped", 4)
    assert solution.bound >= 7
    assert program.solve().objective == 7


def test_a_deadline_stops_a_search():
    assert market_split().solve(deadline=time.monotonic() + 0.05).status == "stopped"


def test_mistakes_are_errors():
    with pytest.raises(SolverError, match="no_such_option"):
        Program(no_such_option=1)
    program = Program()
    program.add_row({3: 1.0})
    with pytest.raises(SolverError):
        program.solve()


@pytest.mark.parametrize("order", [1, -1])
def test_highspy_and_ortools_load_in_either_order(order):
    uses = [
        "from optimizer.lp import Program; p = Program(); p.add_column(1, 2);assert p.solve().objective == 2",
        "from ortools.linear_solver.pywraplp import Solver; s = Solver.CreateSolver('GLOP');"
        "s.Minimize(s.NumVar(2, 3, 'x')); assert s.Solve() == s.OPTIMAL",
    ]
    subprocess.run([sys.executable, "-c", "\n".join(uses[::order])], check=True, timeout=120)
