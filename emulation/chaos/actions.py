"""Draws a chaos run's requests and faults from a seed.

The draw never looks at an answer or a clock, so a seed gives the same actions on every machine.
"""

import random
import statistics
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from optimizer.model import Network
from optimizer.model.service import MIN_MBPS

SERVICES = 16
"""About how many services stand at a time, the refused ones included."""
FIRST_PORT, PORTS = 20001, 10_000
_USUAL_S = {"settle": 1.2, "start_controller": 2.0, "add": 0.2, "remove": 0.3}
"""What actions take beside the wait that follows them, to reckon a run's length."""
_SERVICE_TYPES: tuple[dict[str, Any], ...] = (
    {"guarantee": "best-effort"},
    {"guarantee": "basic"},
    {"guarantee": "migratable"},
    {"guarantee": "migratable"},
    {"guarantee": "migratable"},
    {"guarantee": "migratable"},
    {"guarantee": "survivable"},
    {"guarantee": "survivable"},
    {"guarantee": "survivable", "protect": "switches"},
    {"guarantee": "migratable", "max_delay_ms": None},
    {"guarantee": "survivable", "max_delay_ms": None},
    {"guarantee": "best-effort", "kind": "chain"},
    {"guarantee": "migratable", "kind": "chain"},
    {"guarantee": "survivable", "kind": "chain"},
)
_CHAINS = (["FW"], ["FW"], ["FW", "TM"], ["NAT", "FW"])
_BOUNDS_MS = (60, 150, 400, 1000)
_DELETIONS = ("flows", "service flows", "label flows", "groups", "meters")


@dataclass(frozen=True)
class Action:
    """One thing that the driver does, and how long it waits afterwards."""

    kind: str
    arguments: dict[str, Any] = field(default_factory=dict)
    wait_s: float = 0.0


def draw_actions(network: Network, seed: int, seconds: float) -> Iterator[Action]:
    """Whole rounds of trouble, each of which ends with all mended, until they last about `seconds`."""
    draw, elapsed_s = _Draw(network, random.Random(seed)), 0.0
    actions = [draw.add() for _ in range(SERVICES)]
    while elapsed_s < seconds:
        actions += draw.round()
        elapsed_s += sum(action.wait_s + _USUAL_S.get(action.kind, 0.05) for action in actions)
        yield from actions
        actions = []


class _Draw:
    def __init__(self, network: Network, dice: random.Random) -> None:
        self._network, self._dice = network, dice
        self._nodes = list(network.node_index)
        self._servers = [node.name for node in network.nodes if node.cores]
        self._link_mbps = statistics.median(link.capacity_mbps for link in network.links)
        self._numbers = count(1)
        self._standing: dict[str, dict[str, Any]] = {}
        self._types = self._deck([each for each in _SERVICE_TYPES if self._servers or "kind" not in each])
        faults = ["cut", "cut", "power_off", "kill_controller", "delete_rules"]
        faults += ["cut_group"] * bool(network.fail_together)
        faults += ["unplug_server", "kill_functions"] * bool(self._servers)
        self._faults = self._deck(faults)

    def round(self) -> list[Action]:
        """Requests under heavy traffic; one or two faults; more requests before and after the mending."""
        dice = self._dice
        actions = [self._flood() for _ in range(dice.choice((0, 1, 2)))]
        if dice.random() < 0.6:
            actions += self._overload()
        actions += self._requests(3)
        kinds = dict.fromkeys(next(self._faults) for _ in range(2 if dice.random() < 0.35 else 1))
        if dice.random() < 0.85:  # otherwise the fault may strike in the middle of an update
            actions.append(Action("finish_updates"))
        mending: list[Action] = []
        for kind in kinds:
            breaks, mends = self._fault(kind)
            actions += breaks
            mending += mends
        if "cut" in kinds and dice.random() < 0.3:
            breaks, mends = self._fault("cut")
            actions += breaks
            mending += mends
        if "kill_controller" in kinds:
            actions.append(Action("start_controller"))
        actions += self._requests(2)
        if dice.random() < 0.2:  # long enough for every grace time to run out
            actions.append(Action("wait", wait_s=5.0))
        dice.shuffle(mending)
        return [*actions, *mending, *self._requests(1), Action("settle")]

    def add(self) -> Action:
        number, request = next(self._numbers), dict(next(self._types))
        src, dst = self._dice.sample(self._nodes, 2)
        port = FIRST_PORT + number % PORTS
        request = {"id": f"s{number}", "src": src, "dst": dst, "mbps": self._rate(), **request}
        if "kind" in request:  # its match leaves the destination port open, for the firewall to judge
            request["functions"] = self._dice.choice(_CHAINS)
            request["match"] = {"protocol": "tcp", "src_port": port}
        else:
            request["match"] = {"protocol": "udp", "dst_port": port}
        if "max_delay_ms" in request:
            request["max_delay_ms"] = self._dice.choice(_BOUNDS_MS)
        self._standing[request["id"]] = request
        return Action("add", request, self._wait(0, 0.1))

    def _requests(self, how_many: int) -> list[Action]:
        actions = []
        for _ in range(how_many):
            name = self._dice.choice(list(self._standing))
            if self._dice.random() < 0.35:
                actions += self._resizes(name, self._dice.choice((1, 1, 4)))
            elif len(self._standing) < SERVICES + self._dice.randint(-2, 3):
                actions.append(self.add())
            else:
                del self._standing[name]
                actions.append(Action("remove", {"id": name}))
        return actions

    def _resizes(self, name: str, how_many: int) -> list[Action]:
        return [Action("resize", {"id": name, "mbps": self._rate()}) for _ in range(how_many)]

    def _flood(self) -> Action:
        src, dst = self._dice.sample(self._nodes, 2)
        return Action("flood", {"src": src, "dst": dst, "mbps": 1.2 * self._link_mbps})

    def _overload(self) -> list[Action]:
        """A guaranteed service sends twice what a link carries, and may be resized meanwhile."""
        guaranteed = [name for name, each in self._standing.items() if each["guarantee"] != "best-effort"]
        name = self._dice.choice(guaranteed or list(self._standing))
        overload = Action("overload", {"id": name, "mbps": 2 * self._link_mbps}, self._wait(0.3, 0.8))
        return [overload, *self._resizes(name, self._dice.choice((0, 0, 1, 6)))]

    def _fault(self, kind: str) -> tuple[list[Action], list[Action]]:
        """The actions that make a fault, and those that mend it."""
        dice, wait_s = self._dice, self._dice.choice((0.05, 0.8, 1.5, 2.0))
        if kind in ("cut", "cut_group"):
            single = frozenset([dice.choice(self._network.links).key])
            group = sorted(single if kind == "cut" else dice.choice(self._network.fail_together))
            links = dice.sample(group, len(group))
            waits_s = [*(dice.choice((0, 0.05, 0.6)) for _ in links[1:]), wait_s]
            named = {"group": group} if kind == "cut_group" else {}
            return (
                [Action("cut", {"link": link, **named}, s) for link, s in zip(links, waits_s, strict=True)],
                [Action("restore", {"link": link}, self._wait(0, 0.3)) for link in links],
            )
        if kind == "kill_controller":
            resize = self._resizes(dice.choice(list(self._standing)), 1)[0].arguments
            interrupting = {**resize, "after_s": self._wait(0, 0.06)} if dice.random() < 0.5 else {}
            return [Action(kind, interrupting, min(wait_s, 0.8))], []
        if kind == "delete_rules":
            return [
                Action(kind, {"node": dice.choice(self._nodes), "what": dice.choice(_DELETIONS)}, wait_s)
            ], []
        where = {"node": dice.choice(self._nodes if kind == "power_off" else self._servers)}
        mends = {"power_off": [Action("power_on", where)], "unplug_server": [Action("plug_server")]}
        return [Action(kind, where, wait_s)], mends.get(kind, [])

    def _rate(self) -> float:
        return max(MIN_MBPS, round(self._link_mbps * self._dice.uniform(0.1, 0.55), 3))

    def _wait(self, least_s: float, most_s: float) -> float:
        return round(self._dice.uniform(least_s, most_s), 3)

    def _deck(self, cards: list[Any]) -> Iterator[Any]:
        """Every card once, in random order, again and again: so that even a short run meets most."""
        while True:
            yield from self._dice.sample(cards, len(cards))
