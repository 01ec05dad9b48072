"""The noise on every lit lightpath, kept up to date: a change touches only those that share its fibres."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from optimizer.optical.modes import Mode
from optimizer.optical.physics import Floats, Physics, osnr_db
from optimizer.optical.routes import Lightpath, Route

_FIRST_COLUMNS = 64
_SIFT_ABOVE = 1500
_TIGHTEST = 3


class Quality:
    """Each lit lightpath has a column in the arrays, which is used again once it is dropped."""

    def __init__(self, physics: Physics, lengths_km: Sequence[float]) -> None:
        self.physics = physics
        self._weights = np.array([physics.span_weight(km) for km in lengths_km])
        self._columns: dict[Lightpath, int] = {}
        self._spare = list(range(_FIRST_COLUMNS))
        self._crosses = np.zeros((len(lengths_km), _FIRST_COLUMNS), dtype=bool)
        self._noise, self._amplifiers, self._limit = np.zeros((3, _FIRST_COLUMNS))
        self._centre, self._shape = np.zeros((2, _FIRST_COLUMNS), dtype=np.intp)

    def osnr_db(self, lightpath: Lightpath) -> float:
        return osnr_db(lightpath.mode, self._noise[self._columns[lightpath]])

    def light(self, lightpath: Lightpath) -> None:
        if not self._spare:
            self._grow()
        physics, route, mode, centre = self.physics, lightpath.route, lightpath.mode, lightpath.centre
        shape = physics.shape[mode.signal_ghz]
        others, shared = self._neighbours(route)
        shapes, distance = self._shape[others], abs(self._centre[others] - centre)
        self._noise[others] += shared * physics.coupling[shapes, shape, distance]
        column = self._columns[lightpath] = self._spare.pop()
        self._crosses[route.links, column] = True
        self._centre[column], self._shape[column] = centre, shape
        self._limit[column] = physics.noise_limit(mode)
        self._amplifiers[column] = route.amplifier_noise_per_hz * physics.centre_hz[centre]
        own = self._amplifiers[column] + route.span_weight * physics.self_coupling(mode)
        self._noise[column] = own + shared @ physics.coupling[shape, shapes, distance]

    def drop(self, lightpath: Lightpath) -> None:
        column = self._columns.pop(lightpath)
        self._spare.append(column)
        self._crosses[lightpath.route.links, column] = False
        others, shared = self._neighbours(lightpath.route)
        distance = abs(self._centre[others] - lightpath.centre)
        coupling = self.physics.coupling[self._shape[others], self._shape[column], distance]
        self._noise[others] -= shared * coupling

    def tolerable(self, route: Route, mode: Mode, first_slots: Sequence[int]) -> list[int]:
        """Those of the free places at which a new lightpath, and every lit one, would keep its threshold."""
        physics, shape = self.physics, self.physics.shape[mode.signal_ghz]
        others, shared = self._neighbours(route)
        centres = 2 * np.asarray(first_slots, dtype=np.intp) + mode.slots
        shapes, lit_centres = self._shape[others], self._centre[others]
        room = (self._limit[others] - self._noise[others]) / shared
        # In a crowded band, the few neighbours with the least room rule out most places.
        many = len(centres) * len(others) > _SIFT_ABOVE
        for victims in (room.argsort()[:_TIGHTEST], slice(None)) if many else (slice(None),):
            distance = abs(lit_centres[victims] - centres[:, None])
            centres = centres[
                (physics.coupling[shapes[victims], shape, distance] <= room[victims]).all(axis=1)
            ]
            if not len(centres):
                return []
        noise = physics.coupling[shape, shapes, abs(lit_centres - centres[:, None])] @ shared
        noise += route.amplifier_noise_per_hz * physics.centre_hz[centres]
        noise += route.span_weight * physics.self_coupling(mode)
        return ((centres[noise <= physics.noise_limit(mode)] - mode.slots) // 2).tolist()

    def recompute(self) -> None:
        """Work out every lightpath's noise afresh. Once a year, this sheds the updates' rounding errors."""
        self._noise = self._amplifiers.copy()
        for crossing, weight in zip(self._crosses, self._weights, strict=True):
            lit = crossing.nonzero()[0]
            shapes, centres = self._shape[lit], self._centre[lit]
            coupling = self.physics.coupling[shapes[:, None], shapes, abs(centres[:, None] - centres)]
            self._noise[lit] += weight * coupling.sum(axis=1)

    def _neighbours(self, route: Route) -> tuple[NDArray[np.intp], Floats]:
        """The columns of the lightpaths that share spans with a route, and the weight of those spans."""
        shared = self._weights.take(route.links) @ self._crosses.take(route.links, axis=0)
        others = (shared > 0).nonzero()[0]
        return others, shared[others]

    def _grow(self) -> None:
        columns = len(self._noise)
        more = columns // 4
        self._spare.extend(range(columns, columns + more))
        wider = (0, 0), (0, more)
        self._crosses = np.pad(self._crosses, wider)
        self._noise, self._amplifiers, self._limit = np.pad(
            [self._noise, self._amplifiers, self._limit], wider
        )
        self._centre, self._shape = np.pad([self._centre, self._shape], wider)
