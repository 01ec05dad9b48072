"""Verdicts on made-up timelines. The service runs over a - b - c, with a backup over a - d - c."""

from dataclasses import replace
from math import inf

import pytest

from emulation.chaos import judge
from emulation.chaos.judge import Judge, Verdict
from emulation.chaos.pauses import Pauses
from emulation.chaos.timeline import Contract, Fault, Packet, Poll, Span, Status, Timeline


def links(text):
    return frozenset(tuple(word) for word in text.split())


GROUP = links("ab ef")
HOME = Status(links=links("ab bc"), backup_links=links("ad cd"), servers=frozenset("b"))
AWAY = Status(links=links("ad cd"), backup_links=links("ae ce"))
NO_ROUTE = Status("degraded", "it has no route with enough capacity")
NO_BACKUP = Status("degraded", "it has no backup for a further failure", links("ad cd"))


def excused(why):
    return Verdict("excused", why)


class Run:
    """A service that is admitted at 1 s, and seen at home until a test says otherwise."""

    def __init__(self, guarantee="migratable", **terms):
        self.contract = Contract("video", "a", "c", guarantee, Span(1), **terms)
        failures = {GROUP, *(links(word) for word in ("ab", "bc", "ad", "cd", "ae", "ce", "ef"))}
        self.timeline = Timeline(frozenset(failures), {"video": self.contract})
        self.pauses = Pauses()
        self.judge = Judge(self.timeline, self.pauses)
        self.says(HOME, 1, 10)

    def says(self, status, start, end=100):
        self.contract.note(start, status)
        self.contract.note(end, status)

    def fault(self, kind, at, cut="", **more):
        self.timeline.faults.append(Fault(kind, at, at + 0.01, links=links(cut), **more))

    def lost(self, at):
        ((_, harm, verdict),) = self.judge.packets(self.contract, [Packet(7, at)])
        assert harm == "lost"
        return verdict

    def delayed(self, at, delay_s):
        return [verdict for *_, verdict in self.judge.packets(self.contract, [Packet(7, at, at + delay_s)])]

    def leaked(self, at):
        ((_, harm, verdict),) = self.judge.blocked(
            self.contract, [Packet(6, at), Packet(7, at, at + 0.01, "f")]
        )
        assert harm == "let through"
        return verdict


@pytest.mark.parametrize("guarantee", ["basic", "migratable", "survivable"])
def test_a_loss_with_no_fault_is_a_breach(guarantee):
    assert Run(guarantee).lost(5) == judge.UNTOUCHED


def test_best_effort_is_promised_nothing():
    assert Run("best-effort").lost(5) == excused("best-effort")


@pytest.mark.parametrize(
    ("guarantee", "verdict"), [("basic", excused("basic, during an update")), ("migratable", judge.UNTOUCHED)]
)
def test_an_update_excuses_only_a_basic_service(guarantee, verdict):
    run = Run(guarantee)
    run.timeline.requests.append(Span(5, 5.1))
    assert (run.lost(5.05), run.lost(8)) == (verdict, judge.UNTOUCHED)


@pytest.mark.parametrize(
    ("kind", "where"),
    [
        ("controller", {}),
        ("link", {"cut": "ef"}),
        ("link", {"cut": "ad"}),
        ("rules", {"node": "e"}),
        ("server", {"node": "e"}),
    ],
)
def test_a_fault_elsewhere_is_no_excuse_even_if_the_controller_says_degraded(kind, where):
    run = Run()
    run.fault(kind, 10, **where)
    run.says(NO_ROUTE, 10.1)
    assert {run.lost(10.05), run.lost(12)} == {judge.UNTOUCHED}


def test_a_senders_own_excess_excuses_its_losses_while_it_lasts():
    run = Run()
    run.contract.overloads.append(Span(4, 6))
    assert [run.lost(at) for at in (3, 5, 6.1)] == [
        judge.UNTOUCHED,
        excused("sent above its rate"),
        judge.UNTOUCHED,
    ]


def test_a_cut_excuses_the_packets_that_were_queued_before_it_and_no_earlier_ones():
    run = Run()
    run.fault("link", 10, "bc")
    assert run.lost(9.8) == judge.UNTOUCHED
    assert run.delayed(9.79, 0.2) == []
    assert run.lost(9.8) == excused("link down")


@pytest.mark.parametrize(
    ("status", "verdict"),
    [(AWAY, judge.DELIVERS), (NO_BACKUP, judge.DELIVERS), (NO_ROUTE, excused("link down"))],
)
def test_after_the_grace_time_a_service_must_deliver_unless_it_is_said_to_have_no_route(status, verdict):
    run = Run()
    run.fault("link", 10, "bc")
    run.says(status, 10.2)
    assert (run.lost(14), run.lost(16)) == (excused("link down"), verdict)


def test_the_grace_time_ends_early_once_the_controller_has_settled():
    run = Run()
    run.fault("link", 10, "bc")
    run.says(AWAY, 10.2)
    run.timeline.polls += [Poll(10.02, True), Poll(10.6, False), Poll(11, True)]
    assert (run.lost(11.2), run.lost(12)) == (excused("link down"), judge.DELIVERS)


def test_a_fault_excuses_nothing_once_the_network_has_recovered():
    run = Run()
    run.fault("link", 10, "bc", end=12, recovered_at=14)
    run.says(NO_ROUTE, 10.2)
    assert (run.lost(13), run.lost(14.1)) == (excused("link down"), judge.UNTOUCHED)


def test_a_survivable_service_loses_only_a_short_gap_whatever_the_controller_says():
    run = Run("survivable")
    run.fault("controller", 9)
    run.fault("link", 10, "bc")
    run.says(NO_ROUTE, 10.1)
    assert [run.lost(at) for at in (10.1, 10.4, 20)] == [
        excused("failover gap"),
        judge.SURVIVES,
        judge.SURVIVES,
    ]


def test_backups_that_need_the_controller_are_not_promised_without_it():
    run = Run("survivable", switches_fail_over=False)
    run.fault("link", 10, "bc")
    assert (run.lost(10.8), run.lost(11.2)) == (excused("failover gap"), judge.SURVIVES)
    run.fault("controller", 9)
    assert run.lost(11.2) == excused("link down")


@pytest.mark.parametrize(
    ("protect", "node", "verdict"),
    [
        ("switches", "b", judge.SURVIVES),
        ("links", "b", excused("switch down")),
        ("switches", "c", excused("switch down")),
    ],
)
def test_only_protect_switches_covers_a_switch_and_only_one_in_transit(protect, node, verdict):
    run = Run("survivable", protect=protect)
    run.fault("switch", 10, "ab bc" if node == "b" else "bc cd", node=node)
    assert run.lost(11) == verdict


@pytest.mark.parametrize(("group", "verdict"), [(GROUP, judge.SURVIVES), (None, excused("link down"))])
def test_two_cuts_are_one_failure_only_in_a_shared_risk_group(group, verdict):
    run = Run("survivable")
    run.fault("link", 10, "ef", group=group)
    run.fault("link", 10.3, "ab", group=group)
    assert run.lost(11) == verdict


@pytest.mark.parametrize(("status", "verdict"), [(AWAY, judge.SURVIVES), (NO_BACKUP, excused("link down"))])
def test_a_service_that_is_said_to_be_protected_again_must_outlive_the_next_cut(status, verdict):
    run = Run("survivable")
    run.fault("link", 10, "bc")
    run.says(status, 10.2)
    run.fault("link", 20, "cd")
    assert (run.lost(20.1).outcome, run.lost(21)) == ("excused", verdict)


def test_a_cut_in_the_middle_of_an_update_is_not_covered():
    run = Run("survivable")
    run.fault("link", 10, "bc", mid_update=True)
    assert run.lost(11) == excused("link down")


@pytest.mark.parametrize(
    ("mid_update", "verdict"),
    [(False, judge.UNTOUCHED), (True, excused("others' detours at an uncovered failure"))],
)
def test_a_neighbours_detour_may_harm_a_service_only_at_an_uncovered_failure(mid_update, verdict):
    run = Run()
    other = run.timeline.contracts["other"] = Contract("other", "e", "f", "survivable", Span(1))
    other.note(1, Status(links=links("ef"), backup_links=links("ae ab bf")))
    run.fault("link", 10, "ef", mid_update=mid_update)
    assert (run.lost(10.1), run.lost(16)) == (verdict, judge.UNTOUCHED)


def test_deleted_rules_are_back_within_five_seconds_of_a_running_controller():
    run = Run("survivable")
    run.fault("rules", 10, node="b", end=10.01)
    run.says(NO_ROUTE, 10.1)
    assert (run.lost(14.9), run.lost(15.1)) == (excused("rules deleted"), judge.RULES_RETURN)
    run.fault("controller", 11, end=13)
    assert (run.lost(17.9), run.lost(18.1)) == (excused("rules deleted"), judge.RULES_RETURN)


def test_a_chain_on_a_dead_server_may_not_go_on_saying_active():
    run = Run("survivable")
    run.fault("server", 10, node="b")
    assert (run.lost(12), run.lost(16)) == (excused("server down"), judge.DELIVERS)


def test_a_packet_is_late_only_beyond_its_flows_bound():
    run = Run(max_delay_ms=50)
    assert (run.delayed(5, 0.049), run.delayed(5, 0.051)) == ([], [judge.IN_TIME])
    assert Run().delayed(5, 2) == []


def test_a_pause_explains_as_much_delay_as_it_lasted_and_only_then():
    run = Run(max_delay_ms=50)
    run.pauses.spans.append(Span(5, 5.1))
    assert run.delayed(5, 0.14) == [judge.PAUSED]
    assert run.delayed(5, 0.16) == run.delayed(6, 0.06) == [judge.IN_TIME]


@pytest.mark.parametrize(("pause_s", "verdict"), [(0.05, judge.UNTOUCHED), (0.3, judge.PAUSED)])
def test_a_pause_explains_a_loss_only_if_its_backlog_strains_the_meter(pause_s, verdict):
    run = Run()
    run.pauses.spans.append(Span(5, 5 + pause_s))
    assert (run.lost(5 + pause_s), run.lost(4), run.lost(6)) == (verdict, judge.UNTOUCHED, judge.UNTOUCHED)


def test_a_pause_explains_losses_only_until_its_backlog_is_worked_off():
    run = Run(burst_s=0.03)
    run.pauses.spans.append(Span(5, 5.1))
    assert (run.lost(5.2), run.lost(5.3)) == (judge.PAUSED, judge.UNTOUCHED)


def test_a_pause_prolongs_a_failover_gap_and_is_reported_apart():
    run = Run("survivable")
    run.fault("link", 10, "bc")
    run.pauses.spans.append(Span(10.02, 10.12))
    assert (run.lost(10.3), run.lost(10.4)) == (judge.PAUSED, judge.SURVIVES)


@pytest.mark.parametrize("guarantee", ["best-effort", "survivable"])
def test_a_blocked_packet_may_arrive_under_no_fault(guarantee):
    run = Run(guarantee)
    run.fault("link", 10, "ab")
    run.fault("switch", 10, "ab ad", node="a")
    run.fault("server", 10, node="b")
    run.fault("rules", 10, node="b")
    run.pauses.spans.append(Span(10, 12))
    assert run.leaked(11) == judge.FAILS_CLOSED
    run.fault("rules", 20, node="a")
    assert run.leaked(21) == judge.FAILS_CLOSED


def test_a_firewall_holds_from_the_admission_to_the_removal():
    run = Run()
    run.contract.life.end = 9
    assert [run.leaked(at).outcome for at in (0.9, 1.001, 8.9, 9.1)] == [
        "excused",
        "breach",
        "breach",
        "excused",
    ]


@pytest.mark.parametrize(
    ("mended_at", "settled", "found"),
    [(12, True, ("degraded", judge.RECOVERS)), (12, False, None), (18, True, None), (inf, True, None)],
)
def test_degraded_is_a_breach_once_all_is_mended_and_settled(mended_at, settled, found):
    run = Run()
    run.fault("link", 10, "bc", end=mended_at)
    run.says(NO_BACKUP, 10.2, 20)
    run.timeline.polls += [Poll(at, settled) for at in range(11, 21)]
    assert run.judge.status(run.contract) == found


def test_a_service_that_vanishes_is_a_breach():
    run = Run("best-effort")
    assert run.judge.status(run.contract) is None
    run.says(Status("missing"), 11)
    assert run.judge.status(run.contract) == ("missing", judge.STAYS)


def test_a_long_timeline_forgets_all_but_what_a_standing_fault_needs():
    run = Run()
    for at in range(11, 1000):
        run.says(replace(HOME, degraded=str(at)), at, at)
        run.timeline.polls.append(Poll(at, True))
        run.timeline.requests.append(Span(at, at))
        run.contract.overloads.append(Span(at, at))
        run.fault("link", at, "ef", end=at, recovered_at=inf if at == 980 else at)
    run.timeline.forget(995)
    kept = (run.timeline.polls, run.timeline.requests, run.contract.overloads, run.contract.statuses)
    assert all(25 <= len(each) <= 27 for each in kept)
    assert [fault.start for fault in run.timeline.faults] == [980, *range(995, 1000)]
