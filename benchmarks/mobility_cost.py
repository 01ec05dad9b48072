"""Least cost on 20 long flights: each method above the bound that the exact program proves.

    python benchmarks/mobility_cost.py [--seeds 10]

Exits with 1 if the default is more than 2% above on average, or ever worse than UbU or TbT.
"""

import argparse
import sys
from statistics import fmean

from steadyflow.experiments.mobility import COST_METHODS, least_cost


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    runs = []
    for seed in range(parser.parse_args().seeds):
        runs.append({row["method"]: row for row in least_cost(seed, "cost", 20, 7, 0.5, 300)})
        print(seed, ", ".join(f"{name} {row['gap_pct']:.2f}%" for name, row in runs[-1].items()), flush=True)
    for method in COST_METHODS:
        gaps, seconds = ([run[method][key] for run in runs] for key in ("gap_pct", "took_s"))
        print(f"{method}: mean {fmean(gaps):.2f}%, worst {max(gaps):.2f}%, {fmean(seconds):.2f} s")
    ahead = all(run["default"]["objective"] <= run[m]["objective"] for run in runs for m in ("ubu", "tbt"))
    return 0 if ahead and fmean(run["default"]["gap_pct"] for run in runs) <= 2 else 1


if __name__ == "__main__":
    sys.exit(main())
