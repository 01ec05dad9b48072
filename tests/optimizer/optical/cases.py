"""Small optical scenarios."""

from optimizer.files import Document, read_scenario
from optimizer.optical.grid import Change, Grid
from optimizer.optical.routes import Lightpath
from optimizer.planning import Budget
from steadyflow.planners import make_plan

MODES = [
    {"name": "narrow", "rate_gbps": 100, "width_ghz": 25, "min_osnr_db": 10},
    {"name": "wide", "rate_gbps": 300, "width_ghz": 50, "min_osnr_db": 15},
]


def scenario_of(links, demands, slots=384, line=None, **section):
    """Links are text such as "a-b:100 b-c:250", in km; demands are such as "a-c:400", in Gbit/s."""

    def parsed(text):
        return [(*ends.split("-"), float(n)) for ends, n in (item.split(":") for item in text.split())]

    fibres = [{"a": a, "b": b, "length_km": km, "capacity_mbps": 1} for a, b, km in parsed(links)]
    nodes = [{"name": name} for name in dict.fromkeys(fibre[end] for fibre in fibres for end in "ab")]
    listed = [{"id": a + b, "src": a, "dst": b, "gbps": gbps} for a, b, gbps in parsed(demands)]
    section = {"deviation_pct": 0, "demands": listed, "line": {"slots": slots, **(line or {})}, **section}
    return read_scenario(
        Document.from_data({"network": {"nodes": nodes, "links": fibres}, "optical": section})
    )


def polska(**section):
    """A real network whose narrow band fills up within five years."""
    section = {"years": 5, "mean_gbps": 150, "line": {"slots": 64}, **section}
    return read_scenario(Document.from_data({"network": "sndlib/polska", "optical": section}))


def planned(scenario, method="default", seed=0):
    return make_plan("optical", scenario, method, Budget(3600), seed)


def grid_of(*arguments, **section):
    return Grid(scenario_of(*arguments, **section).section("optical"))


def light(grid, demand, mode, first_slot, route=0):
    """Put a lightpath in place, with no check."""
    chosen = next(each for each in grid.problem.modes if each.label == mode)
    lightpath = Lightpath(demand, grid.routes[demand][route], chosen, first_slot)
    grid.apply(Change("add", lightpath))
    return lightpath


def ducted_plan():
    """Lightpaths a-c and a-b both use the fibre a-b, so a backup for a-c must avoid b and go by d and e."""
    return planned(
        scenario_of(
            "a-b:100 b-c:100 a-d:150 d-e:150 e-c:150",
            "a-c:100 a-b:100 b-c:100 a-d:100 d-e:100 e-c:100",
            years=1,
        )
    )
