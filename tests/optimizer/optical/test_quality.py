import random

import pytest

from optimizer.optical.grid import Change, Grid
from tests.optimizer.optical.cases import MODES, grid_of, light, polska


def test_a_near_neighbour_hurts_more_than_a_far_one_and_one_on_another_fibre_not_at_all():
    def beside(demand, first_slot):
        grid = grid_of("a-b:400 b-c:400", "a-b:1 b-c:1", modes=MODES)
        victim = light(grid, 0, "wide", 0)
        alone_db = grid.quality.osnr_db(victim)
        light(grid, demand, "wide", first_slot)
        return alone_db - grid.quality.osnr_db(victim)

    assert beside(0, 4) > 5 * beside(0, 40) > 0
    assert beside(1, 4) == 0


def test_updates_agree_with_recomputing_everything():
    grid, rng = Grid(polska(line={"slots": 96}).section("optical")), random.Random(0)
    for step in range(600):
        demand = rng.randrange(len(grid.routes))
        route = rng.choice(grid.routes[demand])
        if new := grid.first_fit(demand, route, rng.choice(route.modes)):
            old = rng.choice([None, None, *grid.of_demand[demand]])
            grid.apply(Change("upgrade" if old else "add", new, old))
        if step % 50 == 49:
            grid.undo_to(len(grid.changes) - 3)
    lit = grid.lightpaths()
    updated = [grid.quality.osnr_db(each) for each in lit]
    grid.quality.recompute()
    assert len(lit) > 64  # the arrays have had to grow
    assert updated == pytest.approx([grid.quality.osnr_db(each) for each in lit], abs=1e-9)


def test_a_place_is_tolerable_exactly_when_lighting_it_leaves_all_above_threshold():
    probe = grid_of("a-b:800", "a-b:1", modes=MODES)
    for first_slot in range(300, 380, 4):
        light(probe, 0, "wide", first_slot)
    tight_db = probe.quality.osnr_db(light(probe, 0, "wide", 100)) - 1.02
    modes = [*MODES, {"name": "tight", "rate_gbps": 400, "width_ghz": 50, "min_osnr_db": tight_db}]
    grid = grid_of("a-b:800", "a-b:1", modes=modes)
    for first_slot in range(300, 380, 4):
        light(grid, 0, "wide", first_slot)
    light(grid, 0, "tight", 100)
    free = [*range(97), *range(104, 297)]
    for mode in grid.problem.modes[1:]:
        expected = []
        for first_slot in free:
            light(grid, 0, mode.label, first_slot)
            if all(grid.quality.osnr_db(each) >= each.mode.min_osnr_db + 1 for each in grid.lightpaths()):
                expected.append(first_slot)
            grid.undo_to(len(grid.changes) - 1)
        assert 0 < len(expected) < len(free)
        assert grid.quality.tolerable(grid.routes[0][0], mode, free) == expected


@pytest.mark.parametrize("km", [100, 700, 3000])
def test_the_fastest_safe_mode_fills_the_band(km):
    grid = grid_of(f"a-b:{km}", "a-b:1")
    route = grid.routes[0][0]
    while new := grid.first_fit(0, route, route.safe_modes[-1]):
        grid.apply(Change("add", new))
    assert len(grid.lightpaths()) == grid.slots // route.safe_modes[-1].slots
