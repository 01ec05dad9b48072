"""Synthetic networks. The same options and seed give the same network on every machine."""

import math
import random
from collections.abc import Callable, Iterable, Mapping
from itertools import combinations, product
from typing import Annotated

from pydantic import Field

from optimizer.files import limits
from optimizer.files.draft import Draft, DraftLink, DraftNode
from optimizer.geo import FIBRE_KM_PER_MS
from optimizer.model.fields import Count, Number, Record

Points = Mapping[str, tuple[float, float]]
Shape = tuple[Points, Iterable[tuple[str, str]]]
WAXMAN_SIDE_KM = 1000.0


class Generator(Record):
    def draft(self, name: str, rng: random.Random) -> Draft:
        """Links have no capacity yet."""
        points, pairs = self.shape(rng)
        draft = Draft(name, name, directed=False, geographic=False, quiet=True)
        for node, (x, y) in points.items():
            draft.add_node(DraftNode(node, name, None, x, y))
        for a, b in pairs:
            length_km = self.length_km(points[a], points[b])
            draft.add_link(
                DraftLink(a, b, name, None, round((length_km or 0) / FIBRE_KM_PER_MS, 6), length_km)
            )
        return draft

    def shape(self, rng: random.Random) -> Shape:
        raise NotImplementedError

    def length_km(self, a: tuple[float, float], b: tuple[float, float]) -> float | None:
        return None


class Waxman(Generator):
    """Random points in a square. Two at distance d are joined with probability beta * exp(-d / (alpha * L)),
    where L is the largest distance. Parts left apart are then joined by the shortest links that do it.
    """

    nodes: Annotated[Count, Field(ge=2, le=2000)] = 15
    alpha: Annotated[Number, Field(ge=0.001)] = 0.5
    beta: Annotated[Number, Field(gt=0, le=1)] = 0.6

    def shape(self, rng: random.Random) -> Shape:
        points = {
            f"n{index + 1}": (rng.random() * WAXMAN_SIDE_KM, rng.random() * WAXMAN_SIDE_KM)
            for index in range(self.nodes)
        }

        def distance(pair: tuple[str, str]) -> float:
            return math.dist(points[pair[0]], points[pair[1]])

        reach = self.alpha * max(map(distance, combinations(points, 2)))
        pairs = [
            pair
            for pair in combinations(points, 2)
            if rng.random() < self.beta * math.exp(-distance(pair) / reach)
        ]
        return points, pairs + _joins(points, pairs, distance)

    def length_km(self, a: tuple[float, float], b: tuple[float, float]) -> float:
        return round(math.dist(a, b), 3)


class Ring(Generator):
    nodes: Annotated[Count, Field(ge=3, le=limits.NODES)] = 6

    def shape(self, rng: random.Random) -> Shape:
        names = [f"n{index + 1}" for index in range(self.nodes)]
        turn = 2 * math.pi / self.nodes
        points = {name: (math.sin(index * turn), math.cos(index * turn)) for index, name in enumerate(names)}
        return points, zip(names, names[1:] + names[:1], strict=True)


class Grid(Generator):
    rows: Annotated[Count, Field(ge=1, le=1000)] = 3
    columns: Annotated[Count, Field(ge=1, le=1000)] = 3

    def shape(self, rng: random.Random) -> Shape:
        limits.check_count(self.rows * self.columns, limits.NODES, "nodes", "grid")
        names = {
            cell: f"r{cell[0] + 1}c{cell[1] + 1}" for cell in product(range(self.rows), range(self.columns))
        }
        pairs = [
            (name, names[beside])
            for (row, column), name in names.items()
            for beside in ((row, column + 1), (row + 1, column))
            if beside in names
        ]
        return {name: (column, -row) for (row, column), name in names.items()}, pairs


class FatTree(Generator):
    """The switches of a fat tree with k pods: k * k / 4 in the core, and k / 2 in each layer of each pod."""

    k: Annotated[Count, Field(ge=2, le=64, multiple_of=2)] = 4

    def shape(self, rng: random.Random) -> Shape:
        half = self.k // 2
        points = {f"core{index + 1}": (2 * index + 0.5, 2.0 * half) for index in range(half * half)}
        pairs = []
        for pod, index in product(range(self.k), range(half)):
            aggregation = f"agg{pod + 1}-{index + 1}"
            points[aggregation] = (pod * half + index, half)
            points[f"edge{pod + 1}-{index + 1}"] = (pod * half + index, 0)
            pairs += [(f"core{index * half + up + 1}", aggregation) for up in range(half)]
            pairs += [(aggregation, f"edge{pod + 1}-{down + 1}") for down in range(half)]
        return points, pairs


GENERATORS: dict[str, type[Generator]] = {"waxman": Waxman, "ring": Ring, "grid": Grid, "fat-tree": FatTree}


def _joins(
    nodes: Iterable[str], pairs: list[tuple[str, str]], distance: Callable[[tuple[str, str]], float]
) -> list[tuple[str, str]]:
    """The shortest links that make the network connected (Kruskal)."""
    part = {node: [node] for node in nodes}

    def join(a: str, b: str) -> bool:
        small, large = sorted((part[a], part[b]), key=len)
        if small is large:
            return False
        large += small
        part.update(dict.fromkeys(small, large))
        return True

    for pair in pairs:
        join(*pair)
    apart = [(a, b) for a, b in combinations(part, 2) if part[a] is not part[b]]
    return [pair for pair in sorted(apart, key=distance) if join(*pair)]
