"""Figo's environment, its training and its weights."""

import json
import sys

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from optimizer.errors import InputError, SteadyflowError
from optimizer.mobility.figo.agent import Agent, practice, train_agent
from optimizer.mobility.figo.environment import TripEnv
from optimizer.mobility.figo.training import Replay
from optimizer.mobility.instance import Instance
from tests.optimizer.mobility.cases import europe, planned, scenario_of, visiting


def test_the_environment_rewards_by_equation_5_20():
    scenario = scenario_of(objective="delay", tracks=visiting(u="abc"), reconfiguration_ms=2)
    env = TripEnv([Instance(scenario.network, scenario.section("mobility").forecasts("delay")[0][1])])
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    steps = [env.step(action) for action in (0, 1, 1)]
    assert [step[1] for step in steps] == pytest.approx([0, (13 - 14 - 9) / 10, 0])
    assert [step[2] for step in steps] == [False, False, True]


def test_replay_prefers_large_errors_and_weighs_them_less():
    replay, state = Replay(4, 1, np.random.default_rng(0)), np.zeros(1, np.float32)
    for _ in range(2):
        replay.add(state, 0, 0, state, False)
    replay.update(np.arange(2), np.array([0.1, 10]))
    chosen, weights = replay.sample(1000, 1.0)
    assert 0.9 < (chosen == 1).mean() < 0.98
    assert weights[chosen == 1].max() < 0.1


def test_it_learns_to_beat_the_greedy_rule_on_unseen_flights(tmp_path):
    keys = {"objective": "delay", "reconfiguration_ms": 25, "reconfiguration_factor": 0}
    scenario = europe(**keys, flights={"count": 40}, weights=str(tmp_path / "w.json"))
    section = scenario.section("mobility")
    practised = {user.positions for day in practice(section, 0) for user in day.problem.users}
    assert practised.isdisjoint(user.positions for user in section.forecasts("delay")[0][1].users)
    train_agent(section, 8000, 0).save(tmp_path / "w.json")
    figo, greedy, best = (planned(scenario, method).objective for method in ("figo", "greedy", "default"))
    assert figo < min(greedy, 1.06 * best)


def test_a_seed_fixes_the_weights(tmp_path):
    section, saved = scenario_of(tracks=visiting(u="abc"), satellite=False).section("mobility"), []
    for seed in (1, 1, 2):
        train_agent(section, 200, seed).save(tmp_path / "w.json")
        saved.append((tmp_path / "w.json").read_text())
    assert saved[0] == saved[1] != saved[2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "reads version 1"),
        ({"datacenters": ["a", "b"]}, "trained for a, b, not for a, c"),
        ({"layers": [{"weights": [[0], [0]], "biases": [0, 0]}]}, "expected 10 weights"),
        ({"layers": []}, "one bias for each data centre"),
    ],
)
def test_wrong_weights(tmp_path, change, message):
    Agent("ac", [(np.zeros((2, 10)), np.zeros(2))]).save(path := tmp_path / "w.json")
    path.write_text(json.dumps({**json.loads(path.read_text()), **change}))
    with pytest.raises(InputError, match=message):
        Agent.load(path, "ac")


def test_without_the_extra_weights_still_plan_within_capacity(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "torch", None)
    keys = {"tracks": visiting(u="a", v="a"), "datacenter_capacity": "low", "folder": tmp_path}
    with pytest.raises(SteadyflowError, match=r"pip install '\.\[rl\]'"):
        planned(scenario_of(**keys), "figo")
    Agent("ac", [(np.zeros((2, 10)), [0, 1])]).save(tmp_path / "w.json")
    plan = planned(scenario_of(**keys, weights="w.json"), "figo")
    assert [marker.served_by for marker in plan.timeline[0].markers] == ["c", "a"]
