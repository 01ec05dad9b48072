"""Which lightpaths to add for one demand: the integer programs 3.7 to 3.10, by dynamic programming."""

import math
from collections.abc import Mapping

from optimizer.optical.problem import Objective


def choose_rates(
    spectrum_by_rate: Mapping[int, int], needed_gbps: float, overprovision_gbps: float, objective: Objective
) -> list[int]:
    """The rates of the new lightpaths, highest first. Each rate comes with the spectrum that it takes.

    They add up to at least what is needed (eq. 3.5), and exceed it by no more than allowed (eq. 3.6). If no
    sum lies between the two, the least sum above is taken. The paper leaves ties open: least spectrum wins.

    >>> choose_rates({100: 3, 400: 6}, 420, 150, "min-lp")
    [400, 100]
    """
    unit = math.gcd(*spectrum_by_rate)
    lowest, highest = math.ceil(needed_gbps / unit), math.floor((needed_gbps + overprovision_gbps) / unit)
    counted = int(objective != "max-dr")
    best = {0: (0, 0, 0)}  # For each sum in units: lightpaths, spectrum, and the last rate.
    for total in range(1, max(highest, lowest + min(spectrum_by_rate) // unit) + 1):
        ways = [
            (before[0] + counted, before[1] + spectrum, rate)
            for rate, spectrum in spectrum_by_rate.items()
            if (before := best.get(total - rate // unit))
        ]
        if ways:
            best[total] = min(ways)

    def rank(total: int) -> tuple[int, ...]:
        count, spectrum, _ = best[total]
        if objective == "min-lp":
            return count, spectrum, total
        return (count, -total) if objective == "min-lp-max-dr" else (-total,)

    enough = [total for total in best if total >= lowest]
    total = min((total for total in enough if total <= highest), key=rank, default=enough[0])
    rates = []
    while total:
        rates.append(best[total][2])
        total -= rates[-1] // unit
    return sorted(rates, reverse=True)
