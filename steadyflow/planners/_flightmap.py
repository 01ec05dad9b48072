"""Pictures of a mobility plan."""

from collections import defaultdict
from itertools import cycle, pairwise

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from optimizer.mobility.problem import SATELLITE
from optimizer.model import link_key
from optimizer.planning import Plan
from steadyflow.netplot import draw_network

_MOST_USERS = 30
_GREY = "#8a97a3"
_TITLES = {"delay_ms": "mean delay (ms)"}


def draw_map(axes: Axes, plan: Plan) -> None:
    """Each position has the colour of the data centre that serves the user's first service there."""
    inputs, slots = plan.details["inputs"], plan.details["slots"]
    colours = dict(
        zip((each["node"] for each in inputs["datacenters"]), cycle(colormaps["tab10"](range(10))))
    )
    paths = {tuple(route["path"]) for slot in slots for route in slot["routes"]}
    widths = {link.key: 0.4 for link in plan.network.links}
    widths.update((link_key(*arc), 1.8) for path in paths for arc in pairwise(path))
    points = draw_network(
        axes, plan.network, link_widths=widths, node_colours=dict.fromkeys(plan.network.node_index, _GREY)
    )
    stations = [(station["lon"], station["lat"]) for station in inputs["stations"]]
    lons, lats = np.reshape(stations, (-1, 2)).T
    axes.scatter(lons, lats, s=7, marker="^", color="#c3cbd3", zorder=0)
    for node, colour in colours.items():
        axes.scatter(*points[node], s=130, marker="s", color=colour, edgecolors="black", zorder=3)
    served = defaultdict(list)
    for route in (route for slot in slots for route in slot["routes"]):
        if route["service"] == inputs["services"][0]["name"]:
            served[route["user"]].append((colours[route["path"][-1]], route["access"] == SATELLITE))
    for user in inputs["users"][:_MOST_USERS]:
        lons, lats = np.transpose(user["positions"])
        lons, states = np.unwrap(lons, period=360), served[user["id"]]
        axes.plot(lons, lats, color="#444444", linewidth=0.7, linestyle=":", zorder=3)
        faces = ["white" if by_satellite else colour for colour, by_satellite in states]
        axes.scatter(
            lons, lats, s=30, facecolors=faces, edgecolors=[colour for colour, _ in states], zorder=4
        )
    keys = {
        "data centre": {"marker": "s", "color": "black"},
        "user, by ground station": {"marker": "o", "color": "black"},
        "user, by satellite": {"marker": "o", "color": "black", "markerfacecolor": "white"},
        "ground station": {"marker": "^", "color": "#c3cbd3"},
    }
    handles = [Line2D([], [], linestyle="", label=label, **style) for label, style in keys.items()]  # type: ignore[arg-type]
    axes.legend(handles=handles, loc="upper left", fontsize=8, frameon=False)
    some = f" (the first {_MOST_USERS})" if len(inputs["users"]) > _MOST_USERS else ""
    axes.set_title(f"Users{some} in the colour of their data centre", fontsize=10)


def draw_chart(axes: Axes, plan: Plan, name: str) -> None:
    slots = range(1, len(plan.timeline) + 1)
    for key, label, style in ((name, plan.method, "o-"), (f"static_{name}", "each slot on its own", "x--")):
        if key in plan.timeline[0].figures:
            axes.plot(
                slots, [stage.figures[key] for stage in plan.timeline], style, markersize=4, label=label
            )
    axes.set(xlabel="slot", ylabel=_TITLES.get(name, name))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(fontsize=8, frameon=False)
