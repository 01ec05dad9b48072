"""Functions that die, in the model of the tables: how that is noticed, and where packets go meanwhile."""

import os
from contextlib import suppress

import pytest

from controller.errors import InstanceError, Refused, Unavailable
from controller.health import health, trouble_of
from controller.sites import LONGEST_TRIAL_GAP_S, PORT_WAIT_S
from optimizer.verify import Verifier
from tests.controller.rig import HOST_PORT
from tests.controller.switches import Crash, is_flooding
from tests.outages import with_servers

LINKS = "a-b b-c c-d d-z a-z"
NOTICED_S, BACK_S = 1.5, LONGEST_TRIAL_GAP_S + 4


@pytest.fixture
def rig(make_rig):
    return make_rig(with_servers(LINKS, "bcd", cores=16))


def add_chain(rig, name, *functions):
    rig.add(name, "a", "z", 1, kind="chain", functions=functions)
    return passed(rig, name)


def visits(rig, packet):
    sites = {rig.runner.end(*site): site for site in rig.runner.ports}
    return [sites[dpid, port] for dpid, port, _ in packet.hops if (dpid, port) in sites]


def passed(rig, name):
    """The sites that a delivered packet has passed, or else its fate."""
    packet = rig.probe(name)
    return visits(rig, packet) if isinstance(packet.fate, tuple) else packet.fate


def problems(rig):
    return health(rig.core, "model")["problems"]


def lose_carrier(rig, site):
    rig.runner.set_carrier(*site, up=False)


def crash_for_good(rig, site):
    rig.runner.broken.add(site)
    rig.runner.kill(*site)


def mend(rig, site):
    rig.runner.broken.discard(site)
    if site in rig.runner.ports and rig.runner.end(*site) in rig.switches.dead_ports:
        rig.runner.set_carrier(*site, up=True)


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(
    ("fault", "why"),
    [(lose_carrier, "the port of FW on {} is down"), (crash_for_good, "FW is not running on {}")],
)
def test_a_chain_moves_off_a_dead_function_and_returns(rig, fault, why, restart):
    empty = rig.snapshot()
    [home] = add_chain(rig, "x", "FW")
    before = rig.booking("x")
    fault(rig, home)
    assert passed(rig, "x") == "dropped"
    rig.catch_up(after_s=NOTICED_S)
    [away] = passed(rig, "x")
    if restart:
        tables = rig.snapshot(but=is_flooding)  # the port of an instance that has exited is any port
        rig.restart()
        assert rig.snapshot(but=is_flooding) == tables
    rig.catch_up(after_s=30)
    assert (away != home, passed(rig, "x"), problems(rig)) == (True, [away], [why.format(home[0])])
    mend(rig, home)
    rig.catch_up(after_s=BACK_S)
    assert (passed(rig, "x"), rig.booking("x"), problems(rig)) == ([home], before, [])
    rig.requests.remove("x")
    assert (rig.runner.ports, rig.snapshot()) == ({}, empty)


@pytest.mark.parametrize("fault", [lose_carrier, crash_for_good])
def test_a_function_that_died_while_no_controller_ran_is_found(rig, fault):
    [home] = add_chain(rig, "x", "FW")
    rig.catch_up(after_s=NOTICED_S)
    fault(rig, home)
    rig.restart()
    rig.catch_up(after_s=PORT_WAIT_S + NOTICED_S)
    assert [site != home for site in passed(rig, "x")] == [True]


def test_a_chain_whose_port_was_deleted_while_no_controller_ran_is_never_called_active(rig):
    [home] = add_chain(rig, "x", "FW")
    rig.catch_up(after_s=NOTICED_S)
    rig.runner.unplugged.add(end := rig.runner.end(*home))
    rig.switches.loopbacks.discard(end)
    rig.restart(connect=False)
    for node in rig.dpids:
        rig.connect(node)
    assert rig.loop.run_until(lambda: rig.core.recovered, at_most_s=5)
    assert f"the port of FW on {home[0]} is gone" in problems(rig)
    for _ in range(50):
        assert trouble_of(rig.core, rig.booking("x")) or passed(rig, "x") != "dropped"
        rig.run(0.01)
    assert ([site != home for site in passed(rig, "x")], trouble_of(rig.core, rig.booking("x"))) == (
        [True],
        None,
    )


def test_a_function_whose_port_is_deleted_gets_a_new_one(rig):
    [home] = add_chain(rig, "x", "FW")
    rig.runner.unplug(*home)
    rig.catch_up()
    assert (problems(rig), passed(rig, "x") != [home]) == ([f"the port of FW on {home[0]} is gone"], True)
    rig.catch_up(after_s=BACK_S)
    assert (passed(rig, "x"), problems(rig)) == ([home], [])


def test_a_process_that_restarts_at_once_moves_nothing(rig):
    [home] = add_chain(rig, "x", "FW")
    heard = []
    rig.core.events.listeners.append(heard.append)
    rig.runner.kill(*home)
    rig.catch_up(after_s=NOTICED_S)
    assert (passed(rig, "x"), heard) == ([home], [])


def test_a_repair_tries_each_server_and_then_says_what_is_dead(rig):
    [home] = add_chain(rig, "x", "FW")
    rig.runner.broken = {(node, "FW") for node in "bcd"}
    rig.runner.kill(*home)
    rig.catch_up(after_s=10)
    why = "FW is dead on b, c, d, and it has no route through another server"
    assert (passed(rig, "x"), trouble_of(rig.core, rig.booking("x"))) == ("dropped", why)
    rig.runner.broken.remove(spare := max(rig.runner.broken - {home}))
    rig.catch_up(after_s=BACK_S)
    assert (passed(rig, "x"), trouble_of(rig.core, rig.booking("x"))) == ([spare], None)


def test_a_working_nat_keeps_its_process_while_the_firewall_beside_it_moves(rig):
    nat, firewall = add_chain(rig, "x", "NAT", "FW")
    port = rig.runner.ports[nat]
    rig.runner.broken = {(node, "FW") for node in "bcd"}
    lose_carrier(rig, firewall)
    rig.catch_up(after_s=10)
    assert passed(rig, "x") == "dropped"
    rig.runner.broken = set()
    rig.catch_up(after_s=BACK_S)
    same_nat, new_firewall = passed(rig, "x")
    assert (same_nat, rig.runner.ports[nat], new_firewall != firewall) == (nat, port, True)


def test_a_dead_function_that_no_chain_wants_is_found_to_work_again(make_rig):
    rig = make_rig(with_servers("a-b b-z", "b"))
    rig.runner.broken = {"FW"}
    with pytest.raises(InstanceError, match="FW did not start on b"):
        add_chain(rig, "x", "FW")
    with pytest.raises(Refused, match="FW is dead on b"):
        add_chain(rig, "x", "FW")
    rig.runner.broken = set()
    rig.catch_up(after_s=BACK_S)
    assert (problems(rig), rig.runner.ports) == ([], {})
    assert add_chain(rig, "x", "FW") == [("b", "FW")]


def test_a_runner_that_does_not_answer_condemns_no_server(rig, monkeypatch):
    def silent(*_):
        raise InstanceError("the instance runner does not answer")

    sites = add_chain(rig, "x", "FW")
    monkeypatch.setattr(rig.runner, "start", silent)
    monkeypatch.setattr(rig.runner, "running", silent)
    with pytest.raises(InstanceError):
        add_chain(rig, "y", "TM")
    rig.catch_up(after_s=5)
    assert (passed(rig, "x"), problems(rig)) == (sites, [])


def test_a_flapping_port_is_held_down_for_ever_longer(rig):
    [home] = add_chain(rig, "x", "FW")
    for _ in range(3):
        lose_carrier(rig, home)
        rig.run(0.5)
        mend(rig, home)
        rig.run(0.5)
        assert passed(rig, "x") != [home]
    rig.run(3)
    assert passed(rig, "x") != [home]
    rig.catch_up(after_s=1)
    assert passed(rig, "x") == [home]


@pytest.mark.parametrize("seed", range(int(os.environ.get("STEADYFLOW_HISTORIES", 8))))
def test_no_packet_gets_round_a_function_among_faults_requests_and_crashes(make_rig, seed):
    rig = make_rig(with_servers(f"{LINKS} b-z a-c", "bcd", cores=12), seed=seed)
    draw, empty, admitted = rig.random, rig.snapshot(), []
    sites = [(node, function) for node in "bcd" for function in ("NAT", "FW", "TM")]

    def check_packets():
        """A crash may leave a chain in the store whose rules are still to come, and that got no answer."""
        for booking in map(rig.booking, admitted):
            packet = rig.probe(booking.service.id)
            if packet.fate == (rig.dpids["z"], HOST_PORT):
                assert tuple(function for _, function in visits(rig, packet)) == booking.service.functions

    def run(seconds):
        rig.loop.delay_s = lambda: draw.choice([0, 0, 0.01, 0.25])
        try:
            rig.run(seconds)
        except Crash:
            rig.restart()

    async def add(name):
        functions = draw.choice([("FW",), ("NAT", "FW"), ("TM", "NAT")])
        guarantee = draw.choice(["best-effort", "migratable", "survivable"])
        with suppress(Refused, Unavailable):
            request = rig.request(name, "a", "z", 1, kind="chain", functions=functions, guarantee=guarantee)
            await rig.concurrent.add(request)
            admitted.append(name)

    rig.clock.on_advance = check_packets
    for turn in range(40):
        chance, running = draw.random(), sorted(rig.runner.running())
        if chance < 0.2 or not running:
            rig.loop.begin(add(f"s{turn}"))
        elif chance < 0.5:
            fault = draw.choice([lose_carrier, crash_for_good, lambda rig, site: rig.runner.unplug(*site)])
            fault(rig, draw.choice(running))
        elif chance < 0.55:
            rig.runner.broken.add(draw.choice(sites))
        elif chance < 0.8:
            for site in draw.sample(sites, 4):
                mend(rig, site)
        elif chance < 0.9:
            link = min(rig.down) if rig.down else draw.choice(rig.network.links).key
            rig.set_link(*link, up=bool(rig.down))
        else:
            rig.switches.crash_after = draw.randrange(10)
        run(draw.choice([0, 0.01, 0.1, 0.5, 2]))
    rig.switches.crash_after = None
    rig.catch_up(after_s=15, at_most_s=30)
    Verifier(rig.network).check([rig.bookings], rig.down, rig.core.wiring.dead)
    for name, booking in rig.bookings.items():
        assert (passed(rig, name) == "dropped") == (not booking.allocation.tunnels)
    for site in sites:
        mend(rig, site)
    for link in list(rig.down):
        rig.set_link(*link, up=True)
    rig.catch_up(after_s=60)
    assert (problems(rig), [name for name in rig.bookings if passed(rig, name) == "dropped"]) == ([], [])
    rig.clock.on_advance = lambda: None
    for name in list(rig.bookings):
        rig.requests.remove(name)
    for site in list(rig.runner.killed):  # a controller that has restarted never hears of these
        rig.runner.stop(*site)
    rig.catch_up(after_s=2)
    assert (rig.runner.ports, rig.snapshot()) == ({}, empty)


@pytest.mark.parametrize("guarantee", ["migratable", "best-effort"])
def test_a_nat_stays_on_a_switch_that_is_only_out_of_reach_and_leaves_one_that_is_down(rig, guarantee):
    rig.add("x", "a", "z", 1, kind="chain", functions=("NAT",), guarantee=guarantee)
    [(server, _)] = home = passed(rig, "x")
    rig.switches.silent.add(rig.dpids[server])
    rig.core.switch_left(rig.dpids[server])
    rig.catch_up(after_s=10)
    assert passed(rig, "x") == home
    assert "out of reach" in trouble_of(rig.core, rig.booking("x"))
    rig.set_power(server, on=False)
    rig.catch_up(after_s=10)
    [(elsewhere, _)] = passed(rig, "x")
    assert elsewhere != server
