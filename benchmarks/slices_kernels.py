"""The slice search's inner loop, interpreted and compiled, on the same moves. Times are CPU times."""

import os
import tempfile
import time

from optimizer.files import load_scenario
from optimizer.slices.search import compiled, moves
from optimizer.slices.search.tables import Tables
from optimizer.slices.section import PAPER_INSTANCES

REROUTES = 5000


def microseconds_each(anneal: compiled.Anneal, tables: Tables) -> float:
    started = time.process_time()
    routed = anneal(tables, REROUTES, 1.0, False)
    return (time.process_time() - started) / routed * 1e6


def main() -> None:
    with tempfile.TemporaryDirectory() as empty_cache:
        os.environ["XDG_CACHE_HOME"] = empty_cache
        started = time.process_time()
        machine_code = compiled.prepare()
    print(f"compiling: {time.process_time() - started:.1f} s")
    for name in PAPER_INSTANCES:
        problem = load_scenario(name).section("slices")
        slow = microseconds_each(moves.anneal, Tables.of(problem, 0))
        fast = microseconds_each(machine_code, compiled.as_arrays(Tables.of(problem, 0)))
        print(f"{name}: {slow:.0f} µs a reroute interpreted, {fast:.1f} compiled: {slow / fast:.0f} times")


if __name__ == "__main__":
    main()
