"""What a seed draws."""

import subprocess
import sys

import pytest

from emulation.chaos.actions import SERVICES, draw_actions
from emulation.chaos.network import BUILT_IN
from tests.helpers import network_of


def draw(seed, seconds=60, network=BUILT_IN):
    return list(draw_actions(network, seed, seconds))


def test_a_seed_draws_the_same_actions_in_every_process_and_a_longer_run_only_adds_to_them():
    code = "from emulation.chaos import actions, network\n"
    code += "print(list(actions.draw_actions(network.BUILT_IN, 5, 60)))"
    env = {"PYTHONHASHSEED": "1", "PYTHONPATH": ":".join(sys.path)}
    printed = subprocess.run(
        [sys.executable, "-c", code], env=env, capture_output=True, text=True, check=True
    )
    assert printed.stdout.strip() == str(draw(5)) != str(draw(6))
    assert draw(5, 600)[: len(draw(5))] == draw(5)


@pytest.mark.parametrize("seed", range(5))
def test_two_minutes_hold_every_kind_of_action_and_of_service(seed):
    actions = draw(seed, 120)
    assert {action.kind for action in actions} >= {
        *("add", "resize", "remove", "flood", "overload", "cut", "power_off", "delete_rules"),
        *("unplug_server", "kill_functions", "kill_controller"),
    }
    assert any("group" in action.arguments for action in actions)
    requests = [action.arguments for action in actions if action.kind == "add"]
    assert len({request["guarantee"] for request in requests}) == 4
    assert {key for request in requests for key in request} >= {"protect", "functions", "max_delay_ms"}


@pytest.mark.parametrize("network", [BUILT_IN, network_of("a-b")])
def test_each_round_mends_all_that_it_broke_and_services_do_not_pile_up(network):
    mends = {"restore": "cut", "power_on": "power_off", "plug_server": "unplug_server"}
    mends |= {"start_controller": "kill_controller", "remove": "add"}
    standing = dict.fromkeys(mends.values(), 0)
    for action in draw(1, 3600, network):
        if action.kind in standing:
            standing[action.kind] += 1
        elif action.kind in mends:
            standing[mends[action.kind]] -= 1
        elif action.kind == "settle":
            assert {kind for kind, number in standing.items() if number} == {"add"}
            assert abs(standing["add"] - SERVICES) <= 3
        assert action.kind not in ("add", "resize", "remove") or not standing["kill_controller"]
    assert action.kind == "settle"


def test_a_network_without_servers_gets_no_chains():
    actions = draw(1, 600, network_of("a-b b-c"))
    assert not [each for each in actions if "functions" in each.arguments or each.kind == "unplug_server"]
