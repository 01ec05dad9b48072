"""How much quicker is updating signal quality after one change than recomputing it for the whole network?

Both are timed on the default method's last year, in turns, and must agree. The peak memory of planning and
verifying those ten years is reported too. Usage: python benchmarks/optical_quality.py [NETWORK]
"""

import resource
import sys
import time
from statistics import median

from optimizer.files import load_scenario
from optimizer.optical.default import DefaultMethod
from optimizer.optical.grid import Grid
from optimizer.planning import Budget
from steadyflow.planners import make_plan

ROUNDS = 9
RECOMPUTATIONS = 30


def main(network: str = "sndlib/nobel-eu") -> None:
    scenario, started = load_scenario(network), time.process_time()
    make_plan("optical", scenario, "default", Budget(3600))
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{network}: planned and verified in {time.process_time() - started:.1f} s, peak {peak_mb:.0f} MB")

    problem = scenario.section("optical")
    grid = Grid(problem)
    method = DefaultMethod(grid, Budget(3600))
    for year, traffic in enumerate(problem.traffic(0)):
        method.plan_year(year, traffic)
    quality, lit = grid.quality, grid.lightpaths()
    updates_s, wholes_s = [], []
    for _ in range(ROUNDS):
        started = time.process_time()
        for lightpath in lit:
            quality.drop(lightpath)
            quality.light(lightpath)
        updates_s.append((time.process_time() - started) / (2 * len(lit)))
        updated_db = [quality.osnr_db(lightpath) for lightpath in lit]
        started = time.process_time()
        for _ in range(RECOMPUTATIONS):
            quality.recompute()
        wholes_s.append((time.process_time() - started) / RECOMPUTATIONS)
        error_db = max(abs(db - quality.osnr_db(each)) for each, db in zip(lit, updated_db, strict=True))
        assert error_db < 1e-9, error_db
    update_s, whole_s = median(updates_s), median(wholes_s)
    print(
        f"{len(lit)} lightpaths: lighting or dropping one {1e6 * update_s:.1f} µs, all {1e6 * whole_s:.0f} µs"
    )
    print(f"the update is {whole_s / update_s:.0f} times as fast")


if __name__ == "__main__":
    main(*sys.argv[1:])
