"""Line cards and routers as a part of a program (eqs. 13 to 15 and 17 to 19), and their best schedule."""

import time
from collections.abc import Sequence
from itertools import pairwise

from optimizer.lp import Program
from optimizer.periods.draft import Draft, Schedule, network_wh
from optimizer.periods.instance import Instance

SCHEDULING_S = 1.0


class Hardware:
    """Columns by period and link: `cards` at either end, and whether the link is `awake` at all."""

    def __init__(self, program: Program, instance: Instance, periods: Sequence[int]) -> None:
        self.cards: dict[int, list[int]] = {}
        self.awake: dict[int, list[int]] = {}
        routers = {period: self._add_period(program, instance, period) for period in periods}
        for before, period in pairwise(periods):
            for name, router in instance.problem.routers.items():  # a router is woken (17)
                woken = program.add_column(router.wake_h * router.power_w)
                program.add_row({woken: 1, routers[period][name]: -1, routers[before][name]: 1}, lower=0)
        # No card is woken too often (18, 19). Cards take turns, so only a link's total matters.
        for link, most in enumerate(instance.most_cards if len(periods) > 1 else ()):
            rises = {}
            for before, period in pairwise(periods):
                rises[rise := program.add_column()] = 1.0
                program.add_row({rise: 1, self.cards[period][link]: -1, self.cards[before][link]: 1}, lower=0)
            program.add_row(rises, upper=most * instance.problem.reactivations)

    def _add_period(self, program: Program, instance: Instance, period: int) -> dict[str, int]:
        hours, network = instance.hours[period], instance.network
        routers = {
            name: program.add_column(hours * router.power_w, upper=1, integer=True)
            for name, router in instance.problem.routers.items()
        }
        self.cards[period], self.awake[period] = [], []
        for link, most in enumerate(instance.most_cards):  # one count serves both ends (14)
            cards = program.add_column(hours * instance.card_pair_w[link], upper=most, integer=True)
            awake = program.add_column(upper=1, integer=True)
            program.add_row({cards: 1, awake: -1}, lower=0)
            program.add_row({cards: 1, awake: -most}, upper=0)
            for end in network.arcs[2 * link]:  # a card needs its router (15)
                if end in routers:
                    program.add_row({awake: 1, routers[end]: -1}, upper=0)
            self.cards[period].append(cards)
            self.awake[period].append(awake)
        for name, router in routers.items():  # a router without a card sleeps (13)
            links = {self.awake[period][arc >> 1]: -1.0 for _, arc in network.arcs_from[name]}
            program.add_row({router: 1, **links}, upper=0)
        return routers


def best_schedule(draft: Draft) -> Schedule:
    """The cards of least energy for fixed routes. Idle ones may stay awake, to spare a router a wake-up."""
    instance, greedy = draft.instance, draft.schedule()
    unavoidable_wh = sum(instance.hours[loads.period] * loads.power_w for loads in draft.loads)
    if (greedy_wh := sum(network_wh(instance, greedy))) <= unavoidable_wh + 1e-6:
        return greedy
    program = Program(mip_rel_gap=0.0)
    cards = Hardware(program, instance, instance.periods).cards
    for loads in draft.loads:
        program.set_bounds(cards[loads.period], loads.cards, instance.most_cards)
    solution = program.solve(time.monotonic() + SCHEDULING_S)
    if not solution.found or solution.objective >= greedy_wh - 1e-6:
        return greedy
    return [[round(solution.values[column]) for column in cards[period]] for period in instance.periods]
