"""One user's trip as a Gymnasium episode. Capacities play no part, as in the paper."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from optimizer.mobility.delay.room import routing_ms
from optimizer.mobility.figo.observation import LIMIT, SCALE_MS, Observer
from optimizer.mobility.instance import Instance

Observation = NDArray[np.float32]


class TripEnv(gymnasium.Env[Observation, np.int64]):
    """`reset` draws a user from one of the instances, which share a network and its data centres.

    An action names the data centre for the slot. The reward is the least routing delay that there was, less
    the routing and reconfiguration delays of the action (5.20), in tens of milliseconds.
    """

    def __init__(self, instances: Sequence[Instance]) -> None:
        self._instances, self._observer = instances, Observer(instances[0])
        self.observation_space = gymnasium.spaces.Box(-LIMIT, LIMIT, (self._observer.size,), np.float32)
        self.choices = len(instances[0].sites)
        self.action_space = gymnasium.spaces.Discrete(self.choices)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        instance = self._instances[int(self.np_random.integers(len(self._instances)))]
        number = int(self.np_random.integers(len(instance.problem.users)))
        user, self._moves_ms = instance.problem.users[number], instance.reconfiguration_ms
        self._routing_ms = [
            routing_ms(instance.accesses[slot][number], instance.quickest) for slot in user.slots
        ]
        self._positions, self._step = user.positions, 0
        self._home: int | None = None
        return self._observe(), {}

    def step(self, action: np.int64) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        chosen, delays_ms = int(action), self._routing_ms[self._step]
        delay_ms = delays_ms[chosen] + (0.0 if self._home is None else self._moves_ms[self._home][chosen])
        landed = self._step == len(self._positions) - 1
        self._home, self._step = chosen, self._step + (not landed)
        reward = max(-10 * LIMIT, (min(delays_ms) - delay_ms) / SCALE_MS)
        return self._observe(), reward, landed, False, {"delay_ms": delay_ms}

    def _observe(self) -> Observation:
        return self._observer.see(self._positions[self._step :], self._home, self._routing_ms[self._step])
