import random

from optimizer.chains.room import Walk
from optimizer.chains.routing import larac


def test_larac_finds_a_timely_walk_whenever_there_is_one_and_no_price_of_delay_gives_a_cheaper():
    for seed in range(200):
        chance = random.Random(seed)
        walks = [Walk([], [], chance.uniform(1, 99), chance.uniform(1, 99)) for _ in range(12)]
        budget_ms = chance.uniform(1, 60)

        def search(per_cost, per_ms, walks=walks):
            return min(walks, key=lambda one: per_cost * one.cost + per_ms * one.delay_ms)

        found = larac(search, budget_ms)
        assert (found.delay_ms <= budget_ms) == any(walk.delay_ms <= budget_ms for walk in walks)
        priced = (search(1, 1.3**power) for power in range(-20, 20))
        assert all(found.cost <= walk.cost for walk in priced if walk.delay_ms <= budget_ms)
