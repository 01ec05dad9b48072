"""Double deep Q-learning with prioritised replay (sections 5.7.4 and 5.7.5)."""

import copy
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray

from optimizer.mobility.figo.environment import Observation, TripEnv

Layers = list[tuple[NDArray[np.float32], NDArray[np.float32]]]
HIDDEN = 64
DISCOUNT = 0.9
LEARNING_RATE = 2e-3
"""It falls to 0 over the training."""
BATCH, LEARN_EVERY, COPY_EVERY = 128, 8, 500
FINAL_EXPLORATION, EXPLORING_SHARE = 0.02, 0.3
PRIORITY_POWER, FIRST_CORRECTION = 0.6, 0.4
MEMORY = 50_000


class Replay:
    """Transitions, drawn more often the larger their last error was."""

    def __init__(self, capacity: int, width: int, draw: np.random.Generator) -> None:
        self.states = np.zeros((2, capacity, width), np.float32)
        self.actions = np.zeros(capacity, np.int64)
        self.rewards, self.goes_on = np.zeros((2, capacity), np.float32)
        self._priorities, self._highest = np.zeros(capacity), 1.0
        self._added, self._draw = 0, draw

    def add(self, state: Observation, action: int, reward: float, after: Observation, ended: bool) -> None:
        at, self._added = self._added % len(self.actions), self._added + 1
        self.states[:, at], self.actions[at], self.rewards[at] = (state, after), action, reward
        self.goes_on[at], self._priorities[at] = not ended, self._highest

    def sample(self, count: int, correction: float) -> tuple[NDArray[np.int64], NDArray[np.float32]]:
        """Indices, and weights that undo the bias of the draw as `correction` nears 1."""
        ends = self._priorities[: self._added].cumsum()
        chosen = ends.searchsorted(self._draw.random(count) * ends[-1])
        weights = self._priorities[chosen] ** -correction
        return chosen, (weights / weights.max()).astype(np.float32)

    def update(self, chosen: NDArray[np.int64], errors: NDArray[np.float32]) -> None:
        self._priorities[chosen] = (np.abs(errors) + 1e-3) ** PRIORITY_POWER
        self._highest = max(self._highest, float(self._priorities[chosen].max()))


def train(env: TripEnv, steps: int, seed: int, carry_on: Callable[[int], bool]) -> Layers:
    """Each layer's weights and biases. `carry_on` is told the steps so far, and can end the training."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            network = _train(env, steps, seed, carry_on)
    finally:
        torch.set_num_threads(threads)
    linear = [layer for layer in network if isinstance(layer, torch.nn.Linear)]
    return [(layer.weight.detach().numpy(), layer.bias.detach().numpy()) for layer in linear]


def _train(env: TripEnv, steps: int, seed: int, carry_on: Callable[[int], bool]) -> torch.nn.Sequential:
    state, draw = env.reset(seed=seed)[0], np.random.default_rng(seed + 1)
    linear, relu = torch.nn.Linear, torch.nn.ReLU
    online = torch.nn.Sequential(
        linear(len(state), HIDDEN), relu(), linear(HIDDEN, HIDDEN), relu(), linear(HIDDEN, env.choices)
    )
    target, optimiser = copy.deepcopy(online), torch.optim.Adam(online.parameters(), fused=True)
    replay = Replay(min(steps, MEMORY), len(state), draw)
    for step in range(1, steps + 1):
        done = step / steps
        if draw.random() < max(FINAL_EXPLORATION, 1 - done / EXPLORING_SHARE):
            action = int(draw.integers(env.choices))
        else:
            with torch.no_grad():
                action = int(online(torch.from_numpy(state)).argmax())
        after, reward, ended, _, _ = env.step(np.int64(action))
        replay.add(state, action, reward, after, ended)
        state = env.reset()[0] if ended else after
        if step % LEARN_EVERY == 0 and step >= BATCH:
            optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - done)
            _learn(online, target, optimiser, replay, FIRST_CORRECTION + (1 - FIRST_CORRECTION) * done)
        if step % COPY_EVERY == 0:
            target.load_state_dict(online.state_dict())
            if not carry_on(step):
                break
    return online


def _learn(
    online: torch.nn.Module,
    target: torch.nn.Module,
    optimiser: torch.optim.Optimizer,
    replay: Replay,
    correction: float,
) -> None:
    """The online network picks the next action, and the target network says what it is worth."""
    chosen, weights = replay.sample(BATCH, correction)
    states, later = torch.from_numpy(replay.states[:, chosen])
    actions, rewards, goes_on = (
        torch.from_numpy(column[chosen]) for column in (replay.actions, replay.rewards, replay.goes_on)
    )
    with torch.no_grad():
        ahead = target(later).gather(1, online(later).argmax(dim=1, keepdim=True))[:, 0]
    errors = online(states).gather(1, actions[:, None])[:, 0] - (rewards + DISCOUNT * goes_on * ahead)
    optimiser.zero_grad()
    (torch.from_numpy(weights) * errors**2).mean().backward()
    optimiser.step()
    replay.update(chosen, errors.detach().numpy())
