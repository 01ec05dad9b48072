"""A trained Figo: its decisions, its weights as JSON, and how it comes by them."""

import json
import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from importlib import import_module
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from optimizer.errors import SteadyflowError
from optimizer.files import read_document, write_text
from optimizer.mobility.delay.room import Room, Trip, routing_ms
from optimizer.mobility.figo.observation import Observer
from optimizer.mobility.instance import Instance
from optimizer.mobility.schema import Flights
from optimizer.mobility.section import Section
from optimizer.model.fields import Name, Number, Record
from optimizer.planning import Budget

VERSION = 1
STEPS = 40_000
_DAYS, _FLIGHTS_A_DAY = 20, 100
_observer = lru_cache(maxsize=1)(Observer)


class _Layer(Record):
    weights: list[list[Number]]
    biases: list[Number]


class _Weights(Record):
    version: int
    datacenters: tuple[Name, ...]
    layers: list[_Layer]


class Agent:
    def __init__(self, datacenters: Sequence[str], layers: Sequence[tuple[ArrayLike, ArrayLike]]) -> None:
        self.datacenters = tuple(datacenters)
        self._layers = [(np.array(weights, float), np.array(biases, float)) for weights, biases in layers]

    def choose(self, room: Room, trip: Trip, slot: int, home: int | None, offers_ms: list[float]) -> int:
        """A `rules.Rule`: the data centre of the highest value among those with room."""
        instance, user = room.instance, room.instance.problem.users[trip.request[0]]
        delays_ms = routing_ms(instance.accesses[slot][trip.request[0]], instance.quickest)
        values: ArrayLike = _observer(instance).see(user.positions[slot - user.first_slot :], home, delays_ms)
        for depth, (weights, biases) in enumerate(self._layers):
            values = weights @ (np.maximum(values, 0) if depth else values) + biases
        return max(
            (j for j, ms in enumerate(offers_ms) if ms < math.inf), key=np.ravel(values).tolist().__getitem__
        )

    def save(self, path: Path) -> None:
        layers = [
            {"weights": weights.tolist(), "biases": biases.tolist()} for weights, biases in self._layers
        ]
        write_text(path, json.dumps({"version": VERSION, "datacenters": self.datacenters, "layers": layers}))

    @classmethod
    def load(cls, path: Path, datacenters: Sequence[str]) -> "Agent":
        """Raises InputError unless the file holds weights for these data centres."""
        document = read_document(path)
        document.check_version()
        found, width = document.parse(_Weights), 6 + 2 * len(datacenters)
        if found.datacenters != tuple(datacenters):
            raise document.error(
                f"trained for {', '.join(found.datacenters)}, not for {', '.join(datacenters)}"
            )
        for index, layer in enumerate(found.layers):
            if not layer.biases or [len(row) for row in layer.weights] != [width] * len(layer.biases):
                raise document.error(f"expected {width} weights for each bias", "layers", index)
            width = len(layer.biases)
        if width != len(datacenters):
            raise document.error("the last layer needs one bias for each data centre", "layers")
        return cls(datacenters, [(layer.weights, layer.biases) for layer in found.layers])


def agent_for(section: Section, budget: Budget, seed: int) -> Agent:
    """From the section's `weights`, or else trained now for as long as the budget allows."""
    if section.weights:
        return Agent.load(section.weights, _datacenters(section))

    def carry_on(step: int) -> bool:
        budget.progress(f"training Figo: {step:,} of {STEPS:,} steps")
        if budget.spent and step < STEPS:
            section.warn(f"Figo had time for {step:,} of its {STEPS:,} steps; see `steadyflow train --help`")
        return not budget.spent

    return train_agent(section, STEPS, seed, carry_on)


def check_extra() -> None:
    try:
        for module in ("gymnasium", "torch"):
            import_module(module)
    except ImportError as error:
        raise SteadyflowError(f"training Figo needs {error.name}: pip install '.[rl]' in the clone") from None


def train_agent(section: Section, steps: int, seed: int, carry_on: Callable[[int], bool] = bool) -> Agent:
    check_extra()
    from optimizer.mobility.figo.environment import TripEnv
    from optimizer.mobility.figo.training import train

    return Agent(_datacenters(section), train(TripEnv(practice(section, seed)), steps, seed, carry_on))


def practice(section: Section, seed: int) -> list[Instance]:
    """Days of synthetic flights as long as the scenario's trips, each day with its own congestion.

    No flight joins the same two places as a trip of the scenario, so those stay unseen. Where that leaves
    nothing, or no satellite covers flights that the user never planned, the scenario's own trips serve.
    """
    problem, days = section.forecasts("delay")[0][1], []
    known = {(user.positions[0], user.positions[-1]) for user in problem.users}
    covered = problem.satellite is not None and problem.satellite.range_km is None and len(section.places) > 1
    for day in range(_DAYS if covered else 0):
        slots = min(len(problem.users[day % len(problem.users)].positions), 100)
        drawn = section.synthetic_users(Flights(count=_FLIGHTS_A_DAY, slots=slots), "delay", f"{seed} {day}")
        if users := tuple(user for user in drawn if (user.positions[0], user.positions[-1]) not in known):
            changed = {"users": users, "stations": section.stations(slots, {}, f"{seed} {day}")}
            days.append(Instance(section.network, problem.model_copy(update=changed)))
    days = days or [Instance(section.network, problem)]
    for instance in days:
        instance.check_reach()
    return days


def _datacenters(section: Section) -> list[str]:
    return [datacenter.node for datacenter in section.forecasts("delay")[0][1].datacenters]
